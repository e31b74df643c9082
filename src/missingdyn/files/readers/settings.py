"""An instrument's settings, which it writes above its table or beside it."""

import re
from collections.abc import Sequence

from missingdyn.files import cells
from missingdyn.files.readers.header import Row

_NUMBER = r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)"
_STEP = r"delta ?[xt]|dt|time ?step|(?:x )?increment|sampl\w+ (?:interval|period|time)"
_RATE = r"fs|sampl\w+ (?:rate|frequency)"
_BRACKETED_UNIT = r"(?:[(\[](\w+)[)\]])?"
_DECLARED = re.compile(
    rf"\b(?:({_STEP})|{_RATE}) ?{_BRACKETED_UNIT}[ :=]*{_NUMBER} ?([a-zµ/]*)", re.IGNORECASE
)
_START = re.compile(rf"(?:start(?: time)?|[xt]0|x origin)[ :=]+([+-]?{_NUMBER})", re.IGNORECASE)
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6}
_MOST_ROWS = 40  # of settings beside a table


def declared_step(rows: Sequence[Row]) -> float | None:
    """A step or a sampling rate that these rows state; in seconds, if they give a unit."""
    for row in rows:
        if found := _DECLARED.search(" ".join(row.cells).replace("_", " ")):
            is_step = found[1]
            number = float(found[3])
            unit = (found[2] or found[4]).lower()
            size = number * (_SECONDS if is_step else _HERTZ).get(unit, 1.0)
            if size > 0:
                return size if is_step else 1 / size
    return None


def declared_start(rows: Sequence[Row]) -> float | None:
    """The time of the first sample, if one of these rows states nothing else."""
    for row in rows:
        if found := _START.fullmatch(" ".join(filter(None, row.cells))):
            return float(found[1])
    return None


def apart_from_settings(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The table, and any settings beside it, in columns that are empty further down."""
    rows, on_the_left = _apart_from_the_left(rows)
    rows, on_the_right = _apart_from_the_right(rows)
    return rows, on_the_left + on_the_right


def _apart_from_the_right(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """There a setting has its name in the row of names, and its value in the row of units."""
    first = next((k for k, row in enumerate(rows) if cells.is_number(row.cells[0])), 0)
    if first < 2:
        return rows, []
    names, units = rows[first - 2 : first]
    data = rows[first:][:_MOST_ROWS] + rows[first:][-_MOST_ROWS:]
    width = max(k for row in data for k, cell in enumerate(row.cells, 1) if cell or k == 1)
    pairs = list(zip(names.cells[width:], filter(None, units.cells[width:]), strict=False))
    if not pairs or not all(name and cells.is_number(value) for name, value in pairs):
        return rows, []
    table = [row._replace(cells=row.cells[:width]) for row in rows]
    return table, [Row(names.line, list(pair)) for pair in pairs]


def _apart_from_the_left(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The table's rows, and the settings that stand in columns to its left."""
    later = [row.cells for row in rows[_MOST_ROWS:][:_MOST_ROWS] if row.comment is None]
    empty = min((next((k for k, cell in enumerate(row) if cell), 0) for row in later), default=0)

    def stands_beside_values(row: Row) -> bool:
        rest = [cell for cell in row.cells[empty:] if cell]
        is_text = not cells.is_data(row.cells[0])
        return is_text and bool(rest) and all(map(cells.is_value, rest))

    # One such column is that of times which were not written; settings have a name and a value.
    if empty < 2 or not any(map(stands_beside_values, rows[:_MOST_ROWS])):
        return rows, []
    table = [row._replace(cells=row.cells[empty:]) for row in rows if any(row.cells[empty:])]
    return table, [row._replace(cells=row.cells[:empty]) for row in rows[:_MOST_ROWS]]
