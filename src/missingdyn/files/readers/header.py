"""The names and the units of a table's columns, from the lines above its data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from missingdyn.files import cells
from missingdyn.files.names import PLAIN_UNIT, is_time_name

_UNIT = re.compile(rf"[(\[].*[)\]]|[-%1]?|.*[/°^].*|deg\w*|{PLAIN_UNIT}|UTC|TS|RN|Sequence")
_LIST_OF_NAMES = re.compile(r"\W*(fields|columns?|variables)\b\s*[:=]?\s*(.+)", re.IGNORECASE)
_GRACE_LABEL = re.compile(r'@\s*(?:xaxis\s+label|s(\d+)\s+legend)\s+"(.*)"')
_GRACE_Y_UNIT = re.compile(r'@\s*yaxis\s+label\s+".*\((.*)\)"')
_NEAREST_ROWS = 4  # names, units and two more lines of remarks


class Row(NamedTuple):
    """One line of a table, cut into cells."""

    line: int
    cells: list[str]
    comment: str | None = None  # the whole line, if it is a comment
    aligned: Sequence[str] = ()  # its cells if only a tab or several spaces part them


class Header(NamedTuple):
    """The columns' names and units, and the lines that gave them."""

    names: list[str]
    units: Sequence[str] = ()
    lines: Sequence[int] = ()


def find_header(above: list[Row], data: list[str], spaced: bool) -> Header:
    """`data` is the first row of data, and `spaced` says that spaces part the cells."""
    found = _grace(above, len(data)) or _declared(above, len(data))
    return found or _nearest([as_wide_as(row, data) for row in above], data, spaced)


def as_wide_as(row: Row, data: list[str]) -> Row:
    """Names may hold single spaces, where wider ones align them over the data."""
    if len(row.cells) != len(data) and len(row.aligned) == len(data):
        return row._replace(cells=list(row.aligned))
    return row


def header_at(above: list[Row], line: int) -> Header | None:
    rows = [row for row in above if row.line >= line][:2]
    if not rows or rows[0].line != line:
        return None
    return _with_units(rows[0], rows[1] if len(rows) > 1 else None)


def _grace(above: list[Row], width: int) -> Header | None:
    """GROMACS and Grace name the axis and each curve in a directive."""
    directives = [row for row in above if (row.comment or "").startswith("@")]
    if not directives:
        return None
    names = [""] * width
    units = [""] * width
    for row in directives:
        if label := _GRACE_LABEL.match(row.comment or ""):
            column = 0 if label[1] is None else int(label[1]) + 1
            if column < width:
                names[column] = label[2]
        elif y_unit := _GRACE_Y_UNIT.match(row.comment or ""):
            for curve in range(1, width):  # column 0 is the x axis
                units[curve] = y_unit[1]
    return Header(names, units, [row.line for row in directives])


def _declared(above: list[Row], width: int) -> Header | None:
    """A line such as `#! FIELDS time phi` or `# Columns: t, x`."""
    for row in above:
        if listed := _LIST_OF_NAMES.fullmatch(row.comment or " ".join(row.cells)):
            names = [name.strip('"') for name in re.split(r"[\s,;]+", listed[2].strip())]
            if len(names) == width:
                return Header(names, (), [row.line])
    return None


def _nearest(above: list[Row], data: list[str], spaced: bool) -> Header:
    """Among the last rows that are as wide as the data, the one that holds names."""
    width = len(data)
    filled = max(k for k, cell in enumerate(data, 1) if cell or k == 1)
    if not spaced:
        fewest = max(filled - 1, 1)
    else:
        fewest = max(filled - 1, min(2, filled))
    full = [
        row
        for row in above[-_NEAREST_ROWS:]
        if sum(map(bool, row.cells)) >= fewest
        and min(2, filled) <= len(row.cells)
        and (not spaced or len(row.cells) <= width)
        and any(re.search(r"\w", cell) for cell in row.cells)
    ]
    if not full:
        return Header([])
    named = [full[0], *(row for row in full[1:] if not _holds_units(row, full[0]))]
    with_time = [row for row in named if any(map(is_time_name, row.cells))]
    with_time = [row for row in with_time if len(row.cells) == len(named[-1].cells)]
    chosen = (with_time or named)[-1]
    others = [row for row in full if row.line > chosen.line] or full[: full.index(chosen)][-1:]
    header = _with_units(chosen, others[0] if others else None)
    if len(header.names) == width - 1 and data[-1]:  # a time in two cells, or R's row names
        first, *rest = header.names
        split_time = re.fullmatch(cells.CLOCK, data[1], re.IGNORECASE)
        return Header([first, "clock", *rest] if split_time else ["index", first, *rest])
    return header


def _looks_like_units(row: Row) -> bool:
    units = [cell for cell in row.cells if _UNIT.fullmatch(cell)]
    return 2 * len(units) > len(row.cells) and any(units)


def _holds_units(row: Row, earlier: Row) -> bool:
    """Names such as `t V A` pass for units, so they must follow a row that could be the names."""
    return _looks_like_units(row) and (earlier.comment is None or row.comment is not None)


def _with_units(names: Row, beside: Row | None) -> Header:
    """`beside` is the row below the names or, if there is none, the one above."""
    if beside is None or len(beside.cells) != len(names.cells) or not _looks_like_units(beside):
        return Header(names.cells, (), [names.line])
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in beside.cells]
    return Header(names.cells, units, [names.line, beside.line])
