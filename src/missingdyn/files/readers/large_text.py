"""A large table that goes on as its first lines do is left to the C parser of pandas."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files import cells
from missingdyn.files.choices import Reading
from missingdyn.files.containers import floats_if_exact
from missingdyn.files.readers import table
from missingdyn.files.readers.settings import apart_from_settings
from missingdyn.support.errors import InputError

_LARGE_BYTES = 2**20  # below this, the careful way takes a fraction of a second
_HEAD_BYTES = 2**16
_MISSING = sorted(
    {f(code) for code in cells.MISSING for f in (str, str.upper, str.title)} | {"NaN"}
)


def head_of(path: Path, options: Reading) -> str | None:
    """The first whole lines, if the file is large and in UTF-8."""
    if options.encoding or path.stat().st_size < _LARGE_BYTES:
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).rpartition(b"\n")[0]
    try:
        if head and b"\x00" not in head:
            return head.decode()
        return None
    except UnicodeError:
        return None


def read(path: Path, head: list[table.Row], delimiter: str, options: Reading) -> xr.Dataset | None:
    """None as soon as anything is irregular; then the file is read cell by cell."""
    try:
        sample = table.dataset_of(head, path, options, delimiter)
    except InputError:
        return None
    if "line" not in sample.coords or apart_from_settings(head)[1]:
        return None
    names = list(sample.data_vars)
    first = int(sample["line"][0])
    marks = cells.decimal_marks(cell for row in head if row.line >= first for cell in row.cells)
    usual = {options.usual.decimal} if delimiter != "," else set()
    decimal = options.decimal or ("," if (marks or usual) == {","} else ".")
    frame = _parsed(path, delimiter, decimal, first)
    if frame is not None and frame.iloc[:, len(names) :].isna().all(axis=None):
        frame = frame.iloc[:, : len(names)]  # a separator ends every line
    if frame is None or frame.shape[1] != len(names) or frame.isna().all(axis=1).any():
        return None
    variables = {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        expected = sample[name]
        is_number = expected.dtype.kind in "fi"
        # Between spaces, an empty cell means that the row's other cells have moved.
        if is_number != (column.dtype.kind in "iufb") or (delimiter == " " and column.hasnans):
            return None
        if column.dtype.kind in "iu":
            values = floats_if_exact(column.to_numpy())
        elif is_number:
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = column.to_numpy(object, na_value="")
        # Without `fastpath`, xarray would look through all the text for dates.
        variables[name] = xr.Variable(("row",), values, expected.attrs, fastpath=True)
    lines = {"line": ("row", np.arange(first, first + len(frame)))}
    return xr.Dataset(variables, lines, sample.attrs)


def _parsed(path: Path, delimiter: str, decimal: str, first_line: int) -> pd.DataFrame | None:
    settings: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "decimal": decimal,
        "header": None,
        "skiprows": first_line - 1,
        "skip_blank_lines": False,  # so that each row keeps its line's number
        "skipinitialspace": True,
        "na_values": _MISSING,
        "compression": None,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            return pd.read_csv(path, **settings)
    except (ValueError, pd.errors.DtypeWarning):
        return None
