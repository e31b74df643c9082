"""What the words of a table mean: the names of variables, times and counters, and its cells.

A cell holds a number in either decimal convention, a date, or a mark for a missing value.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import spelled

# From the likeliest name of the time to the least.
TIME_NAMES = (
    *("time", "times", "datetime", "timestamp", "validtime", "date", "dates", "t", "tt", "tspan"),
    *("zeit", "datum", "temps", "tiempo", "fecha", "epoch", "elapsed", "yyyymm", "yyyymmdd"),
    *("year", "years", "month", "months", "day", "days", "hour", "hours", "second", "seconds"),
    *("step", "steps", "timestep", "sample"),
)
_OF_THE_MACHINE = re.compile(r"(wall|cpu|world|real|exec\w*)[\W_]*(clock|time)", re.IGNORECASE)
_COUNTERS = re.compile(
    r"i|n|no|index|unnamed0|seq\w*|iter\w*|counter|\w*number|\w*id"
    r"|(frame|cycle|record|row|scan)(no|nr)?|(step|sample|point)(no|nr)"
)
_RUN_NAME = re.compile(r"(run|traj(ectory|ectories)?|reali[sz]ation|replica(te)?|episode)s?", re.I)
_SERIES_NAME = re.compile(r"((unique|series|item|station)_?)?id|series", re.I)
PLAIN_UNIT = (
    r"(?i:(sec|second|min|minute|hour|day|volt|amp|ampere|watt|meter|metre)s?)"
    r"|[kcmµunpfhM]?(m|s|g|Pa|V|A|W|Hz|N|J|bar)|K|C|F|h|hr|yr|mo|dy|mn|ft|mi|nmi|kts?|pp[mb]|psu|rad"
)
_UNIT_AFTER_NAME = re.compile(rf" ?[(\[](.+)[)\]]$|(?<=.) ?/ ?({PLAIN_UNIT})$")

MISSING = {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none"}
MISSING |= {"missing", "#n/a", "#na", "#div/0!", "#value!", "#num!", "<na>", "nat"}


@lru_cache(maxsize=2**15)  # each guess asks it of every column
def stem(name: object) -> str:
    """Lower case, without a group, a unit or separators."""
    bare = re.sub(r"[(\[].*", "", str(name))
    # What follows a slash is the name within a group, unless it is the unit of a time.
    head = without_unit(bare)
    if head.lower() in TIME_NAMES or head.lower().endswith("time"):
        bare = head
    bare = bare.split("/")[-1].strip().lower()
    bare = re.sub(r"^(time|t)[_ ](?!step).*|.*[_ -](time)$|^(timestamp).*", r"\1\2\3", bare)
    return re.sub(r"[\W_]", "", bare)


def unit_in(name: object) -> str | None:
    """One that follows the name, in brackets or after a slash: time (s), or time/s."""
    found = _UNIT_AFTER_NAME.search(str(name).strip())
    return found and (found[1] or found[2])


def without_unit(name: str) -> str:
    return _UNIT_AFTER_NAME.sub("", name.strip())


def is_time_name(name: object) -> bool:
    return stem(name) in TIME_NAMES


def is_wall_time(name: object) -> bool:
    """Of how long a simulation took to run."""
    return bool(_OF_THE_MACHINE.search(str(name)))


def is_counter_name(name: object) -> bool:
    return bool(_COUNTERS.fullmatch(stem(name)))


def is_run_name(name: object) -> bool:
    return bool(_RUN_NAME.fullmatch(re.sub(r"[_ ]?(id|no|number)$", "", str(name), flags=re.I)))


def is_label_name(name: object) -> bool:
    """Of a column that says which run or series a row belongs to."""
    return is_run_name(name) or bool(_SERIES_NAME.fullmatch(str(name)))


def find_name(wanted: str, names: Iterable[Any]) -> Any | None:
    """The name itself, or else the only one that differs just in case, spacing, group or unit."""

    def folded(name: object) -> str:
        return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())

    names = list(names)
    if wanted in names:
        return wanted
    for matches in (
        lambda name: str(name) == wanted,
        lambda name: folded(name) == folded(wanted),
        lambda name: folded(name).endswith("/" + folded(wanted)),
        lambda name: folded(without_unit(str(name))) == folded(wanted),
    ):
        found = list(filter(matches, names))
        if len(found) == 1:
            return found[0]
    return None


SPLIT_COMPLEX = "Give its real and its imaginary part as two variables."
_MOST_CODES = 3  # more kinds of text in one column are labels, or errors
_LEVELS = re.compile(r"on|off|open|closed?|shut|zero|nil|dry|calm|trace|full|m(in|ax)", re.I)
_BEYOND_A_LIMIT = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]+(e[+-]?\d+)?", re.I)
# Its groups are the days, two or three fields, their fraction, the half of the day, and the zone.
CLOCK = (
    r"(?:(\d+) days?,? )?(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d+)?(?: ?([ap])m)?"
    r"(?: ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?))?"
)
DOTTED_CLOCK = r"([01]?\d|2[0-4])\.([0-5]\d)(\.[0-5]\d)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Such as 20180503:0020, and 07/14 before a time of day.
PACKED_STAMP = r"([12]\d{3}-?[01]\d-?[0-3]\d)[ tT_:@|-]([0-2]\d):?([0-5]\d):?([0-5]\d)?[zZ]?"
NO_YEAR = r"(\d\d?)([-/.])(\d\d?)\.? +(?=\d\d?:\d\d)"
DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?/\d{{4}}"
    rf"|(\d\d?[-/ ])?{_MONTH}[-/ ](\d\d?,? )?\d{{2,4}})(,?[ t_:@|-]+({CLOCK}|{DOTTED_CLOCK}))?"
    rf"|{PACKED_STAMP}|{NO_YEAR}{CLOCK}",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"[+\-−]?((\d[\d.,'\u00a0\u202f]*|[.,]\d+)([ed][+\-−]?\d+)?|inf(inity)?)", re.I
)
_COMPLEX = re.compile(r"\(?([+-]?[\d.]+(e[+-]?\d+)? ?[+-] ?)?[+-]?[\d.]+(e[+-]?\d+)?[ij]\)?", re.I)
_CLOCK = re.compile(CLOCK, re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d*)?") for mark in ".,"
}
_TIDY = str.maketrans({"−": "-", "d": "e", "'": "", "\u00a0": "", "\u202f": ""})
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")


class BadCell(Exception):
    """A cell that cannot be read as its column's other cells are."""

    def __init__(self, index: int, reason: str) -> None:
        self.index = index
        self.reason = reason


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    others = DATE, _CLOCK, _SPACED_THOUSANDS, _COMPLEX, _BEYOND_A_LIMIT
    return bool(_NUMBER.fullmatch(cell)) or any(pattern.fullmatch(cell) for pattern in others)


def is_data(cell: str) -> bool:
    return cell.lower() in MISSING or is_value(cell)


def booleans(cells: Sequence[str]) -> Floats | None:
    """1 and 0, if the cells are True and False, or missing."""
    meanings = dict.fromkeys(MISSING, np.nan) | {"true": 1.0, "false": 0.0}
    if not all(cell.lower() in meanings for cell in cells):
        return None
    return np.array([meanings[cell.lower()] for cell in cells])


def may_be_code(cell: str) -> bool:
    """Short text without a digit, such as MM or ****."""
    return bool(re.fullmatch(r"[^\d\s]{1,8}", cell))


def codes_in(cells: Sequence[str]) -> list[str]:
    """The few words, and any cells such as <0.05, that stand among numbers for missing ones.

    A word that comes once may be a slip of the hand, unless it is in capitals or signs. One such as
    "off" stands for a value.
    """
    words = Counter(cell for cell in cells if not is_data(cell))
    deliberate = all(
        may_be_code(word) and not _LEVELS.fullmatch(word) and (count > 1 or word == word.upper())
        for word, count in words.items()
    )
    if deliberate and any(map(is_number, cells)) and len(words) <= _MOST_CODES:
        return sorted({*words, *filter(_BEYOND_A_LIMIT.fullmatch, cells)})
    return []


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some cell shows to be decimal: 1,5 and 1.234,5 do; 1,234 does not."""
    whole = "".join(cells)
    possible = {mark for mark in ".," if mark in whole}
    marks: set[str] = set()
    for cell in cells:
        if marks == possible:
            break
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and _NUMBER.fullmatch(cell.replace(" ", "")) and cell.count(cell[last]) == 1:
            both = "." in cell and "," in cell
            if both or not _GROUPED[cell[last]].fullmatch(cell):
                marks.add(cell[last])
    return marks


def numbers(cells: Sequence[str], decimal: str | None, codes: Sequence[str] = ()) -> Floats:
    """Parse a column. With no known decimal mark, a comma is ambiguous."""
    missing = MISSING | {code.lower() for code in codes}
    lowered = ["nan" if (low := cell.lower()) in missing else low for cell in cells]
    if decimal != ",":
        try:
            return np.array(lowered, dtype=float)
        except ValueError:
            pass
    thousands = "." if decimal == "," else ","
    values = np.empty(len(cells))
    for index, cell in enumerate(lowered):
        cell = cell.translate(_TIDY)
        if _SPACED_THOUSANDS.fullmatch(cell):
            cell = cell.replace(" ", "")
        if _GROUPED[thousands].fullmatch(cell):
            if decimal is None:
                raise BadCell(
                    index, f"could have a decimal comma or not. Give {spelled('decimal')} , or ."
                )
            cell = cell.replace(thousands, "")
        try:
            if thousands in cell:
                raise ValueError(cell)
            values[index] = float(cell.replace(",", "."))
        except ValueError:
            if _COMPLEX.fullmatch(cell):
                raise BadCell(index, f"is complex. {SPLIT_COMPLEX}") from None
            advice = f"Write its value or, if it has none, give {spelled('missing', cells[index])}"
            raise BadCell(index, f"is not a number. {advice}.") from None
    return values
