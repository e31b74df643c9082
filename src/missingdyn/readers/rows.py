"""From rows of cells to a table: which rows hold data, and what each column holds.

Around the data stand the names and units of the columns, and an instrument's settings. Climate
indices come with a row for each year and a column for each month, and are unfolded.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, evenly
from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.in_memory import EXACT_INTEGERS, distinct
from missingdyn.readers.missing_values import marks_for
from missingdyn.readers.names import (
    CLOCK,
    MISSING,
    PLAIN_UNIT,
    BadCell,
    booleans,
    codes_in,
    decimal_marks,
    is_data,
    is_label_name,
    is_number,
    is_time_name,
    is_value,
    may_be_code,
    numbers,
)
from missingdyn.readers.table import GUESSED, NO_STATE, Reading, Table, quoted

_UNIT = re.compile(rf"[(\[].*[)\]]|[-%1]?|.*[/°^].*|deg\w*|{PLAIN_UNIT}|UTC|TS|RN|Sequence")
_LIST_OF_NAMES = re.compile(r"\W*(fields|columns?|variables)\b\s*[:=]?\s*(.+)", re.IGNORECASE)
_GRACE_LABEL = re.compile(r'@\s*(?:xaxis\s+label|s(\d+)\s+legend)\s+"(.*)"')
_GRACE_Y_UNIT = re.compile(r'@\s*yaxis\s+label\s+".*\((.*)\)"')
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_NEAREST_ROWS = 4  # names, units and two more lines of remarks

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

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SEASONS = ("djf", "jfm", "fma", "mam", "amj", "mjj", "jja", "jas", "aso", "son", "ond", "ndj")
_EARLIEST_YEAR = 1500  # below this, an unnamed first column is more likely a counter
# Twelve different quantities would differ more in their spread than the months of one do.
_MOST_SPREAD_RATIO = 10

_SAMPLED_ROWS = 200
_MOST_COLUMNS = 20_000
_JUDGED_CELLS = 200  # of a row, to tell what kind it is
_MOST_SETTINGS = 5  # rows that look like data
_MOSTLY = 0.6  # the share of values that makes a column one of data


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
    fewest = max(filled - 1, min(2, filled) if spaced else 1)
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
        split_time = re.fullmatch(CLOCK, data[1], re.IGNORECASE)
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
    first = next((k for k, row in enumerate(rows) if is_number(row.cells[0])), 0)
    if first < 2:
        return rows, []
    names, units = rows[first - 2 : first]
    data = rows[first:][:_MOST_ROWS] + rows[first:][-_MOST_ROWS:]
    width = max(k for row in data for k, cell in enumerate(row.cells, 1) if cell or k == 1)
    pairs = list(zip(names.cells[width:], filter(None, units.cells[width:]), strict=False))
    if not pairs or not all(name and is_number(value) for name, value in pairs):
        return rows, []
    table = [row._replace(cells=row.cells[:width]) for row in rows]
    return table, [Row(names.line, list(pair)) for pair in pairs]


def _apart_from_the_left(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The table's rows, and the settings that stand in columns to its left."""
    later = [row.cells for row in rows[_MOST_ROWS:][:_MOST_ROWS] if row.comment is None]
    empty = min((next((k for k, cell in enumerate(row) if cell), 0) for row in later), default=0)

    def stands_beside_values(row: Row) -> bool:
        rest = [cell for cell in row.cells[empty:] if cell]
        is_text = not is_data(row.cells[0])
        return is_text and bool(rest) and all(map(is_value, rest))

    # One such column is that of times which were not written; settings have a name and a value.
    if empty < 2 or not any(map(stands_beside_values, rows[:_MOST_ROWS])):
        return rows, []
    table = [row._replace(cells=row.cells[empty:]) for row in rows if any(row.cells[empty:])]
    return table, [row._replace(cells=row.cells[:empty]) for row in rows[:_MOST_ROWS]]


def unfolded(table: Table, below: list[list[str]], options: Reading, path: Path) -> Table:
    """One monthly variable, called `value`, if the table has a column for each month."""
    columns = table.dataset
    names = [str(name) for name in columns.data_vars]
    asked = options.table == "year-by-month"
    if options.table == "plain" or (options.time is not None and not asked):
        return table
    if len(names) < 13 or not _has_years(columns, names):
        if asked:
            raise InputError(
                f"{path} has no column of rising years followed by twelve of numbers. Leave out "
                f"{spelled('table')}."
            )
        return table
    years = columns[names[0]].values.astype(int)
    values = np.stack([columns[name].values for name in names[1:13]], axis=1)
    if not (asked or _are_months(names, years, values)):
        return table
    months = (12 * (years[:, None] - 1970) + np.arange(12)).ravel()
    rest = _unfinished_year(below, years[-1] + 1)
    months = np.concatenate([months, months[-1] + 1 + np.arange(len(rest))])
    dates = months.astype("datetime64[M]").astype("datetime64[s]")
    dataset = xr.Dataset({"value": ("time", np.append(values, rest))}, {"time": dates})
    # NOAA writes the code for a missing value alone on the line below the table.
    codes = [row[0] for row in below[:2] if len(row) == 1 and is_number(row[0])]
    monthly = Table(dataset, notes=table.notes, choices=table.choices)
    monthly = replace(monthly, declared_missing=numbers(codes, "."))
    note = f"took each row for a year of months; otherwise give {spelled('table', 'plain')}"
    return monthly if asked else monthly.noted(note)


def _has_years(table: xr.Dataset, names: list[str]) -> bool:
    if any(table[name].dtype.kind != "f" for name in names[:13]):
        return False
    years = table[names[0]].values
    return bool((years % 1 == 0).all() and (np.diff(years) > 0).all() and 0 < years[0] < 3000)


def _are_months(names: list[str], years: np.ndarray, values: np.ndarray) -> bool:
    stems = tuple(name.lower()[:3] for name in names[1:13])
    if stems in (_MONTHS, _SEASONS):
        return True
    are_years = years[0] >= _EARLIEST_YEAR and (np.diff(years) == 1).all()
    if not are_years or len(names) > 14 or not all(name.isdigit() for name in names[1:13]):
        return False
    low, high = np.nanquantile(values, [0.25, 0.75], axis=0)
    return bool((high - low).max() <= _MOST_SPREAD_RATIO * (high - low).min())


def _unfinished_year(below: list[list[str]], year: int) -> np.ndarray:
    is_short_row = below and below[0][0] == str(year) and all(map(is_number, below[0]))
    return numbers(below[0][1:13] if is_short_row else [], ".")


class NoNumbers(InputError):
    """The text holds no rows of data, at least as it was cut into cells."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} has no rows of numbers. Give a table with one row for each time.")


class _Shape:
    """The usual width of the rows, and the columns that usually hold values."""

    def __init__(self, rows: list[Row]) -> None:
        sample = [rows[k].cells for k in evenly(np.arange(len(rows)), _SAMPLED_ROWS)]
        sample = sample[len(sample) // 4 :]  # the first rows may be titles
        self.width = mode(map(len, sample)) if sample else 0
        whole = (row[:_JUDGED_CELLS] for row in sample if len(row) == self.width)
        columns = zip(*whole, strict=True)
        # Empty cells say nothing: a column of remarks is mostly those.
        filled = ([cell for cell in column if cell.lower() not in MISSING] for column in columns)
        self.columns = [
            k for k, cells in enumerate(filled) if sum(map(is_value, cells)) > _MOSTLY * len(cells)
        ]

    def present(self, row: Row) -> list[str]:
        return [row.cells[k] for k in self.columns if k < len(row.cells)]

    def is_full(self, row: Row) -> bool:
        return 2 * sum(map(is_value, self.present(row))) > len(self.columns)

    def holds_data(self, row: Row) -> bool:
        present = self.present(row)
        values = sum(map(is_value, present))
        odd = [cell for cell in present if not is_data(cell)]
        # A spoilt number among good ones is to be reported, not taken for a title or a header.
        plausible = values >= len(odd) and all(re.search(r"^#|\d", cell) for cell in odd)
        return len(row.cells) >= self.width and plausible and (self.width == 1 or values > 0)

    def is_clean(self, row: Row) -> bool:
        return all(map(is_data, self.present(row))) and self.holds_data(row)

    def holds_names(self, row: Row) -> bool:
        present = self.present(row)
        return len(row.cells) >= self.width > 1 and not any(map(is_data, present))

    def begins_as_data(self, row: Row) -> bool:
        """Enough for a row that follows others: it may hold any code, as long as a value leads."""
        return len(row.cells) >= self.width and is_value(row.cells[self.columns[0]])


def table_of(rows: list[Row], path: Path, options: Reading, delimiter: str = ",") -> Table:
    """Find the table among the rows of a file, name its columns, and note what was skipped."""
    rows, beside = apart_from_settings(_with_labels_kept(rows))
    plain = [row for row in rows if row.comment is None]
    shape = _Shape(plain)
    first, stop = _extent(plain, shape, options, path)
    above = [row for row in rows if row.line < plain[first].line]
    header = _header(above, plain[first], delimiter == " ", options, path)
    data = _without_interruptions(plain[first:stop], header, shape)
    below = plain[stop:]
    width = max(shape.width, len(header.names))
    if width > _MOST_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns; the limit is {_MOST_COLUMNS:,}. If time runs along "
            "them, transpose it. Give a field as netCDF or as an array."
        )
    _pad(data, width, delimiter == " ", path)
    table = _columns(data, header, width, options, delimiter)
    if step := declared_step(above + beside):
        table = _with_declared_times(table, step, declared_start(above + beside))
    table = unfolded(table, [row.cells for row in below], options, path)
    remarks = len([row for row in above if row.line not in header.lines and row.comment is None])
    within = stop - first - len(data)
    note = f"skipped {remarks} lines above the table, {within} within it and {len(below)} below"
    return table.noted(note) if remarks or within or below else table


def _with_labels_kept(rows: list[Row]) -> list[Row]:
    """A row whose label is like #2 or @home is no comment, unless it is a known label hidden so."""
    marked = {row.line: row for row in rows if re.match(r"[#@%!][^\s,;|]", row.comment or "")}
    if not marked:
        return rows
    plain = [row for row in rows if row.comment is None]
    shape = _Shape(plain)
    if 0 in shape.columns:
        return rows
    if not shape.columns:  # then every label may be such a one
        shape = _Shape(list(marked.values()))
    labels = {row.cells[0] for row in plain}
    for line, row in marked.items():
        if len(row.cells) == shape.width and shape.is_full(row) and row.cells[0] not in labels:
            label = str(row.comment)[0] + row.cells[0].lstrip("@")
            marked[line] = Row(line, [label, *row.cells[1:]])
    return [marked.get(row.line, row) for row in rows]


def _with_declared_times(table: Table, step: float, start: float | None) -> Table:
    """If the header gives the start too, a first column that goes 0, 1, 2 only counts the rows."""
    first = next(iter(table.variables.values()))
    counts = first.dtype.kind == "f" and (np.diff(first.values) == 1).all()
    if start is not None and step != 1 and counts:
        first.attrs[NO_STATE] = "a clock or a counter"
    return replace(table, declared_step=step, declared_start=start)


def _extent(plain: list[Row], shape: _Shape, options: Reading, path: Path) -> tuple[int, int]:
    """The first row of data, and the one after the last."""
    after = options.header if isinstance(options.header, int) else 0
    later = [k for k, row in enumerate(plain) if shape.columns and row.line > after]
    first = next((k for k in later if shape.is_clean(plain[k])), None)
    if first is None:
        first = next((k for k in later if shape.holds_data(plain[k])), None)
    if first is None:
        raise NoNumbers(path)
    # Numbers just above a row of names are settings, unless those names came before.
    full = 0
    for k in range(first, 0 if after else min(first + _MOST_ROWS, len(plain) - 1)):
        full += shape.is_full(plain[k])
        if full > min(_MOST_SETTINGS, (len(plain) - k) // 2):
            break
        is_new = all(plain[k].cells != row.cells for row in plain[:first])
        if is_new and shape.holds_names(plain[k]) and shape.holds_data(plain[k + 1]):
            first = k + 1
    while first > later[0] and shape.holds_data(plain[first - 1]):  # a number may be spoilt
        first -= 1
    if options.header is None and _numbers_the_columns(plain[first], plain[-1]):
        first += 1
    else:
        while first > 1 and plain[first - 1].line > after and _has_a_code(plain[first - 1], shape):
            first -= 1
    stop = len(plain)
    while stop > first + 1:
        last = plain[stop - 1]
        is_summary = _SUMMARY.fullmatch(last.cells[0]) and last.cells[0] != plain[stop - 2].cells[0]
        if not is_summary and (shape.holds_data(last) or _has_a_code(last, shape)):
            break
        stop -= 1
    return first, stop


def _has_a_code(row: Row, shape: _Shape) -> bool:
    coded = all(is_data(cell) or may_be_code(cell) for cell in row.cells)
    return len(row.cells) == shape.width and shape.begins_as_data(row) and coded


def _numbers_the_columns(row: Row, last: Row) -> bool:
    """The header that pandas writes for an array: 0,1,2, or ,0,1 with an index."""
    names = row.cells[1:] if row.cells[0] == "" else row.cells
    counts_up = len(row.cells) > 1 and names == [str(k) for k in range(len(names))]
    return counts_up and any("." in cell for cell in last.cells) and row is not last


def _header(above: list[Row], data: Row, spaced: bool, options: Reading, path: Path) -> Header:
    if options.header == "none":
        return Header([])
    if options.header is None:
        return find_header(above, data.cells, spaced)
    header = header_at([as_wide_as(row, data.cells) for row in above], options.header)
    if header is None:
        raise InputError(
            f"{path} has no names on line {options.header}. Give {spelled('header')} the number "
            "of a line above the data, counting from 1."
        )
    return header


def _without_interruptions(rows: list[Row], header: Header, shape: _Shape) -> list[Row]:
    """A log that was resumed has text, the header again, and often its last time again."""
    kept: list[Row] = []
    resumed = False
    for row in rows:
        if row.cells == header.names:
            while kept and not shape.holds_data(kept[-1]):
                kept.pop()
            resumed = True
        elif len(row.cells) != shape.width and _is_prose(row):
            continue
        elif resumed and not shape.holds_data(row) and not shape.begins_as_data(row):
            continue  # the units, again
        else:
            # If the two rows before begin alike, that is a label and no time.
            firsts = [each.cells[0] for each in kept[-2:]] if resumed and shape.width > 1 else []
            if not firsts[-1:] == row.cells[:1] != firsts[:1]:
                kept.append(row)
            resumed = False
    return kept


def _is_prose(row: Row) -> bool:
    words = [cell for cell in row.cells if not is_data(cell)]
    return not is_data(row.cells[0]) and 2 * len(words) >= len(row.cells)


def _pad(data: list[Row], width: int, spaced: bool, path: Path) -> None:
    for row in data:
        if len(row.cells) != width:
            if any(row.cells[width:]) or (len(row.cells) < width and spaced):
                raise InputError(
                    f"{path}, line {row.line}: {len(row.cells)} cells where the table has {width}. "
                    "Correct the line, with NA for a missing value."
                )
            row.cells[:] = (row.cells + [""] * width)[:width]


def _names(header: Header, width: int) -> list[str]:
    given = [*header.names, *[""] * width][:width]
    names = distinct([name or str(k) for k, name in enumerate(given, 1)])
    return [f"{name}_" if name in ("row", "line") else name for name in names]


def _columns(
    data: list[Row], header: Header, width: int, options: Reading, delimiter: str
) -> Table:
    """A variable for each column. One that shows no decimal mark takes that of the others."""
    columns = list(zip(*(row.cells for row in data), strict=True))
    # A separator at the end of every line leaves a column with neither a name nor a cell.
    while len(columns) > 1 and not any([*header.names[len(columns) - 1 : width], *columns[-1]]):
        columns.pop()
    marks = [decimal_marks(column[:: 1 + len(data) // (10 * _SAMPLED_ROWS)]) for column in columns]
    in_any_column = set().union(*marks)
    # Where commas part the cells, 1.234 has a decimal point, whatever other files have.
    if delimiter != "," or options.usual.decimal == ".":
        usual = options.usual.decimal
    else:
        usual = None
    units = [*header.units, *[""] * width]
    variables = {}
    coded: dict[tuple[str, ...], list[str]] = {}
    for k, name in enumerate(_names(header, len(columns))):
        shown = marks[k] or in_any_column
        mark: str | None = options.decimal or (next(iter(shown)) if len(shown) == 1 else None)
        if not shown:
            mark = mark or usual
        values, attrs = _column(name, columns[k], mark, data, options, coded)
        if units[k].strip("-"):
            attrs["units"] = units[k]
        variables[name] = xr.Variable(("row",), values, attrs, fastpath=True)
    notes = [
        f"took {' and '.join(map(repr, codes))} in {quoted(names)} for a missing value; otherwise "
        f"give {spelled('missing', 'none')}"
        for codes, names in coded.items()
    ]
    dataset = xr.Dataset(variables, {"line": ("row", [row.line for row in data])})
    index_column = "1" if header.names and not header.names[0] else None
    table = Table(dataset, has_columns=True, index_column=index_column).noted(*notes)
    decimal = next(iter(in_any_column)) if len(in_any_column) == 1 else None
    return table.with_choices(decimal=decimal, missing=sum(coded, ()))


def _as_written(name: str, column: Sequence[str], values: Floats, options: Reading) -> np.ndarray:
    """Labels such as 007 stay text, and whole numbers that are too long for a float stay whole."""
    is_long = np.fmax.reduce(np.abs(values)) >= EXACT_INTEGERS
    if is_long:
        with suppress(ValueError, OverflowError):
            return np.array(column, dtype=np.int64)
    is_label = is_label_name(name) or name in (options.runs, options.usual.runs)
    if is_label and (is_long or any(re.fullmatch(r"0\d+", cell) for cell in set(column))):
        return np.array(column, dtype=object)
    return values


def _column(
    name: str,
    column: Sequence[str],
    decimal: str | None,
    data: list[Row],
    options: Reading,
    coded: dict[tuple[str, ...], list[str]],
) -> tuple[np.ndarray, dict[str, Any]]:
    """`coded` gathers, for any codes that stand for missing values, the columns that have them."""
    given = marks_for(options)
    if options.is_input(name) and {cell.lower() for cell in column} - {""} == {"none"}:
        return np.array(column, dtype=object), {NO_STATE: "text"}  # it is a level of a category
    try:
        values = numbers(column, decimal, given[1] if given else ())
    except BadCell as bad:
        failure = bad
    else:
        values = _as_written(name, column, values, options)
        return values, {NO_STATE: "text"} if values.dtype == object else {}
    if (switch := booleans(column)) is not None:
        return switch, {NO_STATE: "a switch"}
    if given and (codes := codes_in(column)):
        try:
            values = numbers(column, decimal, [*codes, *given[1]])
        except BadCell as bad:
            failure = bad
        else:
            codes = [code for code in codes if code not in given[1]]
            coded.setdefault(tuple(codes), []).append(name)
            return values, {GUESSED: ",".join(codes)}
    problem = f"line {data[failure.index].line}: {column[failure.index]!r} {failure.reason}"
    attrs: dict[str, Any] = {"problem": problem}
    if not any(map(is_value, column[:_SAMPLED_ROWS])):  # labels, and not spoilt numbers
        attrs = {NO_STATE: "text"}
    return np.array(column, dtype=object), attrs
