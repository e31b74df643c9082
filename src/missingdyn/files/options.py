"""The options that say how to read a file."""

import math
from dataclasses import dataclass
from typing import Any

from missingdyn.support.options import (
    Choice,
    Either,
    Kind,
    ListOf,
    Number,
    Options,
    Whole,
    option,
)

_MARK = Either(Number(-math.inf), Kind())


@dataclass(frozen=True)
class ReadOptions(Options):
    """Each overrides a guess, or settles what a file leaves open."""

    time: str | None = option(
        None,
        Kind(),
        "the variable or dimension that is time; rows or columns for a bare array; "
        "none if the rows are simply consecutive",
    )
    missing: Any = option(
        (),
        Either(ListOf(_MARK), _MARK, metavar="VALUES"),
        "numbers or codes that mark missing values; none if every value is real",
    )
    decimal: str | None = option(
        None,
        Choice(".", ","),
        "the mark before the decimals; needed only if every number is like 1,234",
    )
    dates: str | None = option(
        None,
        Choice("day-first", "month-first"),
        "day-first reads 01/02/2024 as 1 February, and month-first as 2 January; needed only if "
        "no date in the file settles it",
    )
    encoding: str | None = option(None, Kind(), "the code page of a text file, such as cp1251")
    header: Any = option(
        None,
        Either(Whole(1), Choice("none")),
        "the line that holds the names of the columns, counted from 1; none if there is none",
    )
    table: str | None = option(
        None,
        Choice("plain", "year-by-month"),
        "plain if each row is one time; year-by-month if it is a year and its twelve values",
    )
    sheet: Any = option(
        None, Kind(), "the sheet of a spreadsheet, by name or from 1; or a file in an archive"
    )
    runs: str | None = option(
        None, Kind(), "the column or dimension that tells trajectories apart, or none"
    )
    time_zone: str | None = option(
        None, Kind(), "the zone of times that name none, such as Europe/Paris or UTC"
    )
    weekends: str | None = option(
        None,
        Choice("skip", "gaps"),
        "in data without weekends, skip makes Monday follow Friday, and gaps leaves two days out",
    )
