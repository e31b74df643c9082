"""Spreadsheets and Parquet, through pandas and the libraries of the extra `formats`."""

import datetime
import zipfile
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from missingdyn.files.choices import Reading
from missingdyn.files.containers import from_frame
from missingdyn.files.notes import noted
from missingdyn.files.readers import TABLE_OPTIONS
from missingdyn.files.readers.archives import ZIP
from missingdyn.files.readers.failures import opening
from missingdyn.files.readers.table import NoNumbers, Row, dataset_of
from missingdyn.support.errors import InputError, spelled

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class ParquetReader:
    """Reads a table in Parquet."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"PAR1")

    def read(self, path: Path, options: Reading) -> xr.Dataset:
        with opening(path):
            frame = pd.read_parquet(path)
        return from_frame(frame).assign_attrs(table=1)


class SpreadsheetReader:
    """Cells are read as the text that they stand for, so a sheet may be laid out as any table."""

    options = (*TABLE_OPTIONS, "sheet")

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith((ZIP, _OLD_EXCEL))

    def read(self, path: Path, options: Reading) -> xr.Dataset:
        with opening(path):
            book = pd.ExcelFile(path, engine=_engine(path))
        with book:
            names = [str(name) for name in book.sheet_names]
            for name in _wanted(names, options.sheet, path):
                with opening(path):
                    cells = pd.read_excel(
                        book, name, header=None, dtype=object, keep_default_na=False
                    )
                rows = [Row(k, list(map(_text, row))) for k, row in enumerate(cells.values, 1)]
                try:
                    dataset = dataset_of([row for row in rows if any(row.cells)], path, options)
                except NoNumbers:
                    continue
                if options.sheet is None and len(names) > 1:
                    note = f"read the sheet {name!r} of {len(names)}; {spelled('sheet')} picks one"
                    return noted(dataset, note)
                return dataset
        raise NoNumbers(path)


def _engine(path: Path) -> Literal["xlrd", "openpyxl", "odf"]:
    with path.open("rb") as file:
        if file.read(4) == _OLD_EXCEL:
            return "xlrd"
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return "openpyxl"
        return "odf"


def _wanted(names: list[str], sheet: Any, path: Path) -> list[str]:
    if sheet is None:
        return names
    if str(sheet) in names:
        return [str(sheet)]
    if str(sheet).isdigit() and 1 <= int(sheet) <= len(names):
        return [names[int(sheet) - 1]]
    raise InputError(f"{path} has no sheet {sheet!r}. Choose from {', '.join(names)}.")


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        # A sheet holds a time as a fraction of a day, which leaves it a little off.
        return pd.Timestamp(cell).round("ms").isoformat()
    return "" if pd.isna(cell) else str(cell).strip()
