"""Text tables: find the encoding, the delimiter, the header and the rows of data."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from missingdyn.errors import InputError
from missingdyn.readers import cells
from missingdyn.readers.time_axis import is_time_name
from missingdyn.record import evenly

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = ("#", "%", "!", "//")
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "+-.0123456789"}  # full-width forms
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


def read(path: Path, decimal: str | None, encoding: str | None) -> xr.Dataset:
    notes: list[str] = []
    lines = re.split(r"\r\n|\n|\r", _decode(path, encoding, notes).rstrip("\x1a"))
    delimiter = _delimiter(lines)
    rows = _rows(lines, delimiter, path)
    names, data = _table(rows, delimiter, path, notes)
    columns = list(zip(*(row.cells for row in data), strict=True))
    sample = evenly(np.arange(len(data)), 2000)
    marks = [cells.decimal_marks(column[k] for k in sample) for column in columns]
    dataset = xr.Dataset(attrs={"table": 1, "notes": notes})
    dataset.coords["line"] = ("row", [row.line for row in data])
    for name, column, own in zip(names, columns, marks, strict=True):
        shown = own or set().union(*marks)
        try:
            mark = decimal or (shown.copy().pop() if len(shown) == 1 else None)
            dataset[name] = ("row", cells.numbers(column, mark))
        except cells.BadCell as bad:
            problem = f"line {data[bad.index].line}: {column[bad.index]!r} {bad.reason}"
            dataset[name] = ("row", np.array(column, dtype=object), {"problem": problem})
    return dataset


def _decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:400].count(0) > len(raw[:400]) // 3:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"{encoding!r} is not an encoding. Try cp1252 or cp1251.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not in {encoding}. Give another --encoding.") from error
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        notes.append("not UTF-8: read as cp1252; give --encoding if the names look wrong")
        text = raw.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(
            f"{path} is not text, netCDF, HDF5, .mat, .npy or .npz. Convert it to one of these."
        )
    return text.lstrip("\ufeff").translate(_NARROW)


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        parts = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [part.strip().strip("'\u200b") for part in parts]


def _delimiter(lines: Sequence[str]) -> str:
    """The one that turns the largest share of the text into values."""
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith(_COMMENT)]
    sample = [filled[k][:20_000] for k in evenly(np.arange(len(filled)), 60)]
    sample = sample[len(sample) // 4 :]

    def merit(delimiter: str) -> tuple[bool, float]:
        split = [_split(line, delimiter) for line in sample]
        width = Counter(map(len, split)).most_common(1)[0][0]
        share = float(np.mean([cells.is_data(cell) for row in split for cell in row]))
        # A tab, semicolon or bar on every line is there for nothing else, unless cells hold spaces.
        rare = delimiter in _DELIMITERS[:3] and share >= 0.5
        return width > 1 and share > 0, 1.0 if rare else round(share, 1)

    return max(_DELIMITERS, key=merit) if sample else ","


def _rows(lines: Sequence[str], delimiter: str, path: Path) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        comment = line.lstrip().startswith(_COMMENT) and not line.lower().startswith("#n/a")
        try:
            parts = _split(line.lstrip("#%!/ ") if comment else line, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Correct the line.") from error
        if any(parts) or line.strip() == '""':
            rows.append(Row(number, parts, comment))
    return rows


def _table(
    rows: list[Row], delimiter: str, path: Path, notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The names of the columns, and the rows of data with one cell for each."""
    plain = [row for row in rows if not row.comment]
    sample = [plain[k].cells for k in evenly(np.arange(len(plain)), 200)][
        min(len(plain), 200) // 4 :
    ]
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    sample = [row for row in sample if len(row) == width]
    numeric = [k for k in range(width) if np.mean([cells.is_data(r[k]) for r in sample]) > 0.6]

    def holds_data(row: Row) -> bool:
        present = [row.cells[k] for k in numeric if k < len(row.cells)]
        values = sum(map(cells.is_value, present))
        odd = [cell for cell in present if not cells.is_data(cell)]
        # A spoilt number among good ones is to be reported, not taken for a title or a header.
        plausible = values >= len(odd) and all(re.search(r"^#|\d", cell) for cell in odd)
        return len(row.cells) >= width and plausible and (width == 1 or values > 0)

    first = next((k for k, row in enumerate(plain) if numeric and holds_data(row)), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers. Give a table with one row for each time.")
    if width > 1 and plain[first].cells == [str(k) for k in range(width)] and len(plain) > 1:
        first += any("." in cell for cell in plain[-1].cells)  # the header that pandas writes
    last = next(k for k in range(len(plain), 0, -1) if k <= first + 1 or holds_data(plain[k - 1]))
    above = [row for row in rows[:1000] if row.line < plain[first].line]
    header = _header(above, plain[first].cells, delimiter)
    data = [row for row in plain[first:last] if row.cells != header]
    skipped = len(above) - bool(header), len(plain) - last
    if any(skipped):
        notes.append("skipped {} lines above the table and {} below".format(*skipped))
    width = max(width, len(header))
    for row in data:
        if any(row.cells[width:]) or (len(row.cells) < width and delimiter == " "):
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} cells where the table has {width}. "
                "Correct the line, with NA for a missing value."
            )
        row.cells[:] = (row.cells + [""] * width)[:width]
    names = [(header[k : k + 1] or [""])[0] or str(k + 1) for k in range(width)]
    repeats = Counter(names)
    unique = [f"{n} (column {k})" if repeats[n] > 1 else n for k, n in enumerate(names, 1)]
    return [f"{name}_" if name in ("row", "line") else name for name in unique], data


def _header(above: list[Row], data: list[str], delimiter: str) -> list[str]:
    """The names in the last full row above the data, or in the one before if that holds units."""
    width = len(data)
    filled = max(k for k, cell in enumerate(data, 1) if cell or k == 1)
    full = [
        row.cells
        for row in above[-3:]
        if sum(map(bool, row.cells)) >= max(filled - 1, min(2, filled))
        and (delimiter != " " or len(row.cells) <= width)
        and any(re.search(r"\w", cell) for cell in row.cells)
    ]
    if not full:
        return []
    header = full[-1]
    if len(full) > 1 and not any(map(is_time_name, header)):
        bracketed = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in header)
        if bracketed or any(map(is_time_name, full[-2])):
            header = full[-2]
    if len(header) == width - 1 and data[-1]:  # a time in two cells, or R's row names
        split_time = re.fullmatch(cells.CLOCK, data[1], re.IGNORECASE)
        return [header[0], "clock", *header[1:]] if split_time else ["index", *header]
    return header
