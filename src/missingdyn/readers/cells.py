"""What the cells of a text table mean: numbers in either decimal convention, dates, or nothing."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from missingdyn.arrays import Floats

MISSING = {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none"}
MISSING |= {"missing", "#n/a", "#na", "#div/0!", "#value!", "#num!", "<na>", "nat"}
CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]\d\d:?\d\d))?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?/\d{{4}}"
    rf"|(\d\d?[-/ ])?{_MONTH}[-/ ](\d\d?,? )?\d{{2,4}})(,?[ t]+{CLOCK})?",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"[+\-−]?((\d[\d.,'\u00a0\u202f]*|[.,]\d+)([ed][+\-−]?\d+)?|inf(inity)?)", re.I
)
_CLOCK = re.compile(CLOCK, re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d*)?") for mark in ".,"
}
_TIDY = str.maketrans({"−": "-", "d": "e", "'": "", "\u00a0": "", "\u202f": ""})
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")


class BadCell(Exception):
    def __init__(self, index: int, reason: str) -> None:
        self.index, self.reason = index, reason


def is_value(cell: str) -> bool:
    return any(p.fullmatch(cell) for p in (_NUMBER, DATE, _CLOCK, _SPACED_THOUSANDS))


def is_data(cell: str) -> bool:
    return cell.lower() in MISSING or is_value(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal: 1,5 and 1.234,5 do; 1,234 does not."""
    marks = set()
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and _NUMBER.fullmatch(cell.replace(" ", "")) and cell.count(cell[last]) == 1:
            both = "." in cell and "," in cell
            if both or not _GROUPED[cell[last]].fullmatch(cell):
                marks.add(cell[last])
    return marks


def numbers(cells: Sequence[str], decimal: str | None) -> Floats:
    """Parse a column. With no known decimal mark, a comma is ambiguous."""
    lowered = ["nan" if (low := cell.lower()) in MISSING else low for cell in cells]
    if decimal != ",":
        try:
            return np.array(lowered, dtype=float)
        except ValueError:
            pass
    thousands, values = "." if decimal == "," else ",", np.empty(len(cells))
    for index, cell in enumerate(lowered):
        cell = cell.translate(_TIDY)
        if _SPACED_THOUSANDS.fullmatch(cell):
            cell = cell.replace(" ", "")
        if _GROUPED[thousands].fullmatch(cell):
            if decimal is None:
                raise BadCell(index, "could have a decimal comma or not. Give --decimal , or .")
            cell = cell.replace(thousands, "")
        try:
            if thousands in cell:
                raise ValueError(cell)
            values[index] = float(cell.replace(",", "."))
        except ValueError:
            raise BadCell(index, "is not a number. Correct it, or write NA there.") from None
    return values
