"""From rows of cells to a dataset: which rows hold data, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.files import cells
from missingdyn.files.bookkeeping import NO_STATE
from missingdyn.files.choices import Reading, with_choices
from missingdyn.files.containers import EXACT_INTEGERS, distinct
from missingdyn.files.names import is_label_name
from missingdyn.files.notes import noted, quoted
from missingdyn.files.readers import monthly
from missingdyn.files.readers.header import Header, Row, as_wide_as, find_header, header_at
from missingdyn.files.readers.settings import apart_from_settings, declared_start, declared_step
from missingdyn.files.sentinels import marks_for
from missingdyn.support.arrays import Floats, evenly
from missingdyn.support.errors import InputError, spelled

__all__ = ["NoNumbers", "Row", "dataset_of"]
_SAMPLED_ROWS = 200
_MOST_SETTINGS = 5  # rows that look like data
_MOSTLY = 0.6  # the share of values that makes a column one of data


class NoNumbers(InputError):
    """The text holds no rows of data, at least as it was cut into cells."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} has no rows of numbers. Give a table with one row for each time.")


class _Shape:
    """The usual width of the rows, and the columns that usually hold values."""

    def __init__(self, rows: list[Row]) -> None:
        sample = [rows[k].cells for k in evenly(np.arange(len(rows)), _SAMPLED_ROWS)]
        sample = sample[len(sample) // 4 :]  # the first rows may be titles
        if sample:
            self.width = Counter(map(len, sample)).most_common(1)[0][0]
        else:
            self.width = 0
        sample = [row for row in sample if len(row) == self.width]
        shares = [np.mean([cells.is_data(row[k]) for row in sample]) for k in range(self.width)]
        self.columns = [k for k, share in enumerate(shares) if share > _MOSTLY]

    def holds_data(self, row: Row) -> bool:
        present = [row.cells[k] for k in self.columns if k < len(row.cells)]
        values = sum(map(cells.is_value, present))
        odd = [cell for cell in present if not cells.is_data(cell)]
        # A spoilt number among good ones is to be reported, not taken for a title or a header.
        plausible = values >= len(odd) and all(re.search(r"^#|\d", cell) for cell in odd)
        return len(row.cells) >= self.width and plausible and (self.width == 1 or values > 0)

    def is_clean(self, row: Row) -> bool:
        cleanly = all(cells.is_data(row.cells[k]) for k in self.columns if k < len(row.cells))
        return cleanly and self.holds_data(row)

    def holds_names(self, row: Row) -> bool:
        return len(row.cells) >= self.width > 1 and not any(map(cells.is_data, row.cells))

    def begins_as_data(self, row: Row) -> bool:
        """Enough for a row that follows others: it may hold any code, as long as a value leads."""
        return len(row.cells) >= self.width and cells.is_value(row.cells[self.columns[0]])


def dataset_of(rows: list[Row], path: Path, options: Reading, delimiter: str = ",") -> xr.Dataset:
    """Find the table among the rows of a file, name its columns, and note what was skipped."""
    rows, beside = apart_from_settings(rows)
    plain = [row for row in rows if row.comment is None]
    shape = _Shape(plain)
    first, stop = _extent(plain, shape, options, path)
    above = [row for row in rows if row.line < plain[first].line]
    header = _header(above, plain[first], delimiter == " ", options, path)
    data = _without_interruptions(plain[first:stop], header, shape)
    below = plain[stop:]
    width = max(shape.width, len(header.names))
    _pad(data, width, delimiter == " ", path)
    dataset = _columns(data, header, width, options, delimiter)
    if step := declared_step(above + beside):
        dataset = _with_declared_times(dataset, step, declared_start(above + beside))
    by_month = monthly.unfolded(dataset, [row.cells for row in below], options, path)
    remarks = len([row for row in above if row.line not in header.lines and row.comment is None])
    within = stop - first - len(data)
    if by_month is not None:
        dataset = by_month
    if not (remarks or within or below):
        return noted(dataset)
    note = f"skipped {remarks} lines above the table, {within} within it and {len(below)} below"
    return noted(dataset, note)


def _with_declared_times(dataset: xr.Dataset, step: float, start: float | None) -> xr.Dataset:
    """If the header gives the start too, a first column that goes 0, 1, 2 only counts the rows."""
    dataset.attrs["declared_step"] = step
    first = dataset[next(iter(dataset.data_vars))]
    if start is not None:
        dataset.attrs["declared_start"] = start
        if first.dtype.kind == "f" and step != 1 and (np.diff(first.values) == 1).all():
            first.attrs[NO_STATE] = "a clock or a counter"
    return dataset


def _extent(plain: list[Row], shape: _Shape, options: Reading, path: Path) -> tuple[int, int]:
    """The first row of data, and the one after the last."""
    after = options.header if isinstance(options.header, int) else 0
    if shape.columns:
        later = [k for k, row in enumerate(plain) if row.line > after]
    else:
        later = []
    first = next((k for k in later if shape.is_clean(plain[k])), None)
    if first is None:
        first = next((k for k in later if shape.holds_data(plain[k])), None)
    if first is None:
        raise NoNumbers(path)
    # Numbers just above a row of names are settings, unless those names came before.
    for k in range(first + 1, min(first + _MOST_SETTINGS, len(plain) // 2)):
        is_new = all(plain[k].cells != row.cells for row in plain[:first])
        if not after and is_new and shape.holds_names(plain[k]) and shape.holds_data(plain[k + 1]):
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
        if shape.holds_data(plain[stop - 1]) or _has_a_code(plain[stop - 1], shape):
            break
        stop -= 1
    return first, stop


def _has_a_code(row: Row, shape: _Shape) -> bool:
    coded = all(cells.is_data(cell) or cells.may_be_code(cell) for cell in row.cells)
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
            if not (resumed and kept and shape.width > 1 and row.cells[0] == kept[-1].cells[0]):
                kept.append(row)
            resumed = False
    return kept


def _is_prose(row: Row) -> bool:
    words = [cell for cell in row.cells if not cells.is_data(cell)]
    return not cells.is_data(row.cells[0]) and 2 * len(words) >= len(row.cells)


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
) -> xr.Dataset:
    """A variable for each column. One that shows no decimal mark takes that of the others."""
    columns = list(zip(*(row.cells for row in data), strict=True))
    # A separator at the end of every line leaves a column with neither a name nor a cell.
    while len(columns) > 1 and not any([*header.names[len(columns) - 1 : width], *columns[-1]]):
        columns.pop()
    sample = evenly(np.arange(len(data)), 10 * _SAMPLED_ROWS)
    marks = [cells.decimal_marks(column[k] for k in sample) for column in columns]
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
        mark = options.decimal or (next(iter(shown)) if len(shown) == 1 else None)
        if not shown:
            mark = mark or usual
        values, attrs = _column(name, columns[k], mark, data, options, coded)
        if units[k].strip("-"):
            attrs["units"] = units[k]
        variables[name] = ("row", values, attrs)
    notes = [
        f"took {' and '.join(map(repr, codes))} in {quoted(names)} for a missing value; otherwise "
        f"give {spelled('missing', 'none')}"
        for codes, names in coded.items()
    ]
    attrs = {"table": 1, "notes": notes}
    if header.names and not header.names[0]:
        attrs["index_column"] = "1"  # as pandas and R write it
    dataset = xr.Dataset(variables, {"line": ("row", [row.line for row in data])}, attrs)
    decimal = next(iter(in_any_column)) if len(in_any_column) == 1 else None
    return with_choices(dataset, decimal=decimal, missing=sum(coded, ()))


def _as_written(name: str, column: Sequence[str], values: Floats, options: Reading) -> np.ndarray:
    """Labels such as 007 stay text, and whole numbers that are too long for a float stay whole."""
    is_long = bool((np.abs(values) >= EXACT_INTEGERS).any())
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
    try:
        values = cells.numbers(column, decimal, given[1] if given else ())
    except cells.BadCell as bad:
        failure = bad
    else:
        values = _as_written(name, column, values, options)
        return values, {NO_STATE: "text"} if values.dtype == object else {}
    if (switch := cells.switch(column)) is not None:
        return switch, {NO_STATE: "a switch"}
    if given and (codes := cells.codes_in(column)):
        try:
            values = cells.numbers(column, decimal, [*codes, *given[1]])
        except cells.BadCell as bad:
            failure = bad
        else:
            coded.setdefault(tuple(codes), []).append(name)
            return values, {}
    problem = f"line {data[failure.index].line}: {column[failure.index]!r} {failure.reason}"
    attrs: dict[str, Any] = {"problem": problem}
    if not any(map(cells.is_value, column[:_SAMPLED_ROWS])):  # labels, and not spoilt numbers
        attrs = {NO_STATE: "text"}
    return np.array(column, dtype=object), attrs
