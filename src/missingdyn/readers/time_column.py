"""Find which columns or which dimension of a table give the time.

Other columns that only count, or tell the time again, are marked so that they are not fitted.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.errors import InputError, spelled
from missingdyn.readers import dates
from missingdyn.readers.dates import WALL, from_index
from missingdyn.readers.in_memory import AXIS_WORDS, CLEARLY_LONGER, ROW_NUMBER
from missingdyn.readers.names import (
    TIME_NAMES,
    find_name,
    is_counter_name,
    is_number,
    is_time_name,
    is_wall_time,
    stem,
    unit_in,
)
from missingdyn.readers.table import NO_STATE, Reading, Table

_CENTURIES = 200  # years; the distance between such dates nearly overflows in nanoseconds
Columns = dict[Any, xr.Variable]

_DAY = np.timedelta64(24, "h")
_IN_MINUTES = re.compile(r"(?<![:\w])m(m|in)?\s*:\s*s|\bmin(ute)?s?\b(?<!:min)(?!:)", re.IGNORECASE)
_MOSTLY = 0.8  # of the steps
_SAMPLED_ROWS = 1000

_SERIAL_DAYS = (20_000, 60_000)  # from 1954 to 2064, as a spreadsheet counts
_MOST = 0.9  # the share of the steps that must be as a time's are; the rest may be gaps
_FEWEST_TIMES = 10  # a column with fewer values may number treatments


def times_in_columns(
    columns: Columns,
    names: list[Any],
    parts: tuple[str, ...] | None,
    order: dates.Order,
    where: str,
) -> xr.Variable:
    """The times that these columns spell: as dates in text or in digits, in parts, or as numbers.

    `parts` says what each column holds, such as the year or the month. `where` is for errors.
    """
    first = columns[names[0]]
    values = first.values
    is_text = values.dtype.kind in "SU" or isinstance(values[0], str | bytes)
    absolute = dates.from_absolute(values, str(first.attrs.get("units")))
    if absolute is not None:
        return xr.Variable("time", absolute)
    packed = None if is_text else dates.unpacked(values)
    # Numbers such as 1.25 are text only if one of them is spoilt, and then they are no clock.
    if is_text and not is_number(str(values[len(values) // 2])) and dates.are_clock_times(values):
        return _from_clock(values, f"{names[0]} {first.attrs.get('units', '')}")
    if is_text and not dates.are_dates(values):
        problem = first.attrs.get("problem", f"it holds text. Name another with {spelled('time')}.")
        raise InputError(f"{where}: {names[0]!r} cannot be the time; {problem}")
    if is_text or packed is not None:
        return _from_date([columns[name].values for name in names], packed, order, where)
    if parts:
        numbers = {name: columns[name].values for name in names}
        return xr.Variable("time", dates.times_from(numbers, dict(zip(parts, names, strict=True))))
    if (months := dates.from_decimal_years(values)) is not None:
        return xr.Variable("time", months)
    unit = unit_in(names[0])
    attrs = ({"units": unit} if unit and values.dtype.kind in "iuf" else {}) | first.attrs
    if (
        values.dtype.kind == "M"
        and np.ptp(values.astype("datetime64[Y]").astype(float)) > _CENTURIES
    ):
        values = dates.in_a_unit_that_lasts(values)
    return xr.Variable("time", values, attrs, dict(first.encoding))


def _from_date(
    columns: list[np.ndarray], packed: np.ndarray | None, order: dates.Order, where: str
) -> xr.Variable:
    date, *clock = columns
    if clock and clock[0].dtype.kind in "OSU":
        if packed is None:
            days = date.astype(str)
        else:
            days = np.datetime_as_string(packed, "D")
        days = np.char.replace(days, "T00:00:00", "")  # as a spreadsheet gives a date
        return dates.parse(np.char.add(np.char.add(days, " "), clock[0].astype(str)), order, where)
    if packed is None:
        times = dates.parse(date, order, where)
    else:
        times = xr.Variable("time", packed)
    if clock:
        return times.copy(data=times.values + dates.time_of_day(clock[0]))
    return times


def _from_clock(values: np.ndarray, heading: str) -> xr.Variable:
    """Times of day or elapsed times, as dates from the start of 1970.

    They go on into the next day where they fall by most of one, unless a new run begins at zero.
    """
    cells = [cell if ":" in cell else cell.replace(".", ":") for cell in map(str, values)]
    elapsed, _ = dates.durations(cells, bool(_IN_MINUTES.search(heading)))
    steps = np.diff(elapsed)
    wraps = (steps < -_DAY / 2) & ~(elapsed > _DAY).any()
    wraps &= (elapsed[1:] > 0 * _DAY) | (steps + _DAY <= np.fmax.reduce(steps, initial=0 * _DAY))
    days = np.concatenate([[0], np.cumsum(wraps)])
    return xr.Variable("time", np.datetime64("1970-01-01") + elapsed + days * _DAY)


def _with_clocks_marked(table: Table, of_clock: Collection[Any]) -> Table:
    """`of_clock` are the columns that make up a clock, whether or not it is used."""
    dataset = table.dataset
    names = [name for name, variable in table.variables.items() if variable.dims == ("time",)]
    # In a table without names, what stands before the clock's end numbers the station or the day.
    last = max((names.index(name) for name in of_clock if name in names), default=0)
    has_dates = table.has_columns and dates.has_dates(dataset)
    fields = dates.fields_of(table.time.values[:_SAMPLED_ROWS]) if has_dates else []
    marked = {}
    for place, name in enumerate(names):
        variable = dataset.variables[name]
        if NO_STATE in variable.attrs:
            continue
        values = variable.values
        is_before = str(name).isdigit() and place < last
        is_counter = is_counter_name(name) or name == table.index_column or is_before
        is_clock = is_time_name(name) or is_wall_time(name) or _spells_dates(values)
        counts = (is_clock and _never_falls(values)) or (is_counter and _counts(values))
        if name in of_clock or counts or _follows(values, fields):
            marked[name] = variable.copy(deep=False)
            marked[name].attrs = variable.attrs | {NO_STATE: "a clock or a counter"}
    if len(marked) < len(dataset.data_vars) or of_clock:
        return table.holding(dataset.assign(marked)) if marked else table
    return table


def _follows(values: np.ndarray, fields: list[np.ndarray]) -> bool:
    """Whether a column only repeats a part of the dates, such as the month or decimal hour."""
    values = values[:_SAMPLED_ROWS]
    if not fields or values.dtype.kind not in "iuf" or (values == values[0]).all():
        return False
    return any(dates.is_same(values, field) for field in fields)


def _spells_dates(values: np.ndarray) -> bool:
    return len(values) > 0 and dates.unpacked(values[:_SAMPLED_ROWS]) is not None


def _counts(values: np.ndarray) -> bool:
    """Whole numbers that stay as they are, or mostly rise by one amount."""
    if values.dtype.kind not in "iuf" or not _never_falls(values) or (values % 1).any():
        return False
    steps = np.diff(values)
    return bool(np.mean(steps == np.median(steps)) > _MOSTLY)


def _never_falls(values: np.ndarray) -> bool:
    if values.dtype.kind == "M":
        return True
    return (
        values.dtype.kind in "iuf" and len(values) > 2 and bool((values[1:] >= values[:-1]).all())
    )


def with_time(table: Table, options: Reading) -> Table:
    """Call the time dimension `time`, with the times as its coordinate if there are any."""
    choice = None if options.time in AXIS_WORDS else options.time
    settled = table.time_source
    if settled and "time" in table.dataset.dims and (choice is None or str(choice) == settled):
        return table
    if not table.dataset.sizes or not table.dataset.data_vars:
        raise InputError(f"{table.name} holds no arrays of numbers. Give a time series.")
    if choice is None:
        table = _with_first_column_apart(table)
    columns = {
        name: _plain(variable)
        for name, variable in table.dataset.variables.items()
        if variable.ndim == 1 and variable.size and name not in (ROW_NUMBER, "line")
    }
    names = _usual_names(table.dataset, columns, options) if choice is None else [str(choice)]
    ignore = [name.lower() for name in names] == ["none"]
    if not names:
        columns = {name: c for name, c in columns.items() if name not in options.variables}
    used, dim = _chosen(table, columns, [] if ignore else names, ignore)
    if ignore:
        of_clock = _time_columns(table.dataset, columns)
        table = _with_clocks_marked(_renamed(table, dim, used), of_clock)
        return replace(table, time_source="none").with_choices(time=("none",))
    if not used:
        return _without_times(table, dim)

    parts = _date_parts(columns, used, options.usual.date_parts if names else None)
    order = dates.Order(options.dates, options.usual.dates)
    times = times_in_columns(columns, used, parts, order, table.name)
    notes = [] if names else _doubts(used, times)
    if "note" in times.encoding:
        notes.append(times.encoding.pop("note"))
    chosen = {"time": tuple(map(str, used)), "dates": times.encoding.pop("dates", None)}
    wall = {WALL: ("time", times.attrs.pop(WALL))} if WALL in times.attrs else {}
    table = _renamed(table, dim, used).noted(*notes).with_choices(date_parts=parts, **chosen)
    table = table.holding(table.dataset.assign_coords(wall | {"time": times}))
    return replace(_with_clocks_marked(table, used), time_source=" and ".join(map(str, used)))


def _usual_names(dataset: xr.Dataset, columns: Columns, options: Reading) -> list[str]:
    """What gave the time in the training data or in another file, if this has the same."""
    usual = options.usual.time or ()
    is_there = all(name in columns or name in dataset.dims for name in usual)
    if is_there or usual == ("none",):
        return list(usual)
    return []


def _without_times(table: Table, dim: Any) -> Table:
    """No column tells the time, though a header may."""
    if not str(dim).startswith(("row", "dim_", "time")):  # those are names of our own making
        table = table.with_choices(time=(str(dim),))
    table = _renamed(table, dim, [])
    step = table.declared_step
    if not step:
        return replace(_with_clocks_marked(table, []), time_source="none")
    times = (table.declared_start or 0.0) + step * np.arange(table.length)
    note = f"took the step {step:g} from the header; otherwise give {spelled('time', 'none')}"
    table = _with_clocks_marked(dates.with_times(table, times), [])
    return replace(table, time_source="the header").noted(note)


def _with_first_column_apart(table: Table) -> Table:
    """A lone matrix without named axes, whose first column rises evenly, holds its own times."""
    (name, array), *others = table.variables.items()
    if others or array.ndim != 2 or not all(str(dim).startswith("dim_") for dim in array.dims):
        return table
    rows, across = sorted(array.dims, key=array.sizes.__getitem__, reverse=True)
    first = array.isel({across: 0})
    if not (_mostly_even(first.values) and _mostly_rising(first.values)):
        return table
    rest = array.isel({across: slice(1, None)})
    note = f"took the first column of {name!r} for the time; otherwise give {spelled('time', rows)}"
    return table.holding(xr.Dataset({name: rest, "time": first})).noted(note)


def _doubts(used: list[Any], times: xr.Variable) -> list[str]:
    if all(str(name).isdigit() for name in used):
        return [f"took column {' and '.join(used)} for the time; {spelled('time')} names another"]
    names_a_date = stem(used[0]).startswith(("dat", "timestamp", "fecha"))
    names_a_time = stem(used[0]) in TIME_NAMES[:2] and "units" not in times.attrs
    if (
        (names_a_date or names_a_time)
        and times.dtype.kind in "iuf"
        and _SERIAL_DAYS[0] < times.values[0] < _SERIAL_DAYS[1]
    ):
        return [
            f"kept {used[0]!r} as numbers, though they look like a spreadsheet's serial dates; "
            "format them as dates there to get dates"
        ]
    return []


def _plain(variable: xr.Variable) -> xr.Variable:
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return from_index(pd.DatetimeIndex(variable.to_index()), str(variable.dims[0]))
    return variable


def _chosen(
    table: Table, columns: Columns, names: list[str], ignore: bool
) -> tuple[list[Any], Any]:
    """The variables that give the time, and its dimension. Without `names`, they are guessed."""
    dims = table.dataset.dims
    used = [find_name(name, {*columns, *dims}) for name in names]
    if None in used:
        listed = ", ".join(map(str, dict.fromkeys([*dims, *columns])))
        raise InputError(f"{table.name} has no {names[0]!r} to use as time. It has: {listed}.")
    if used and used[0] not in columns:
        return [], used[0]
    if not used and (not ignore or len(dims) > 1):
        used = _time_columns(table.dataset, columns) or _leading(table, columns)
    return used, columns[used[0]].dims[0] if used else _time_dimension(table)


def _renamed(table: Table, dim: Any, used: list[Any]) -> Table:
    """Columns without a name stay, so that the others keep their numbers."""
    dataset = table.dataset
    if "time" in dataset.dims and dim != "time":
        dataset = dataset.rename({"time": "time_"})
    own = {dim, "time"} | {name for name in used if not str(name).isdigit()}
    dataset = dataset.drop_vars(own, errors="ignore")
    if dim not in dataset.dims:
        raise InputError(
            f"{table.name} holds nothing beside its times. Add the variables or the inputs."
        )
    return table.holding(dataset if dim == "time" else dataset.rename_dims({dim: "time"}))


def _time_columns(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """The guesses, from the surest to the weakest."""
    for guess in (_marked, _written_as_dates, _parts_of_dates, _named, _stamps):
        if found := guess(dataset, columns):
            return found
    return []


def _first(dataset: xr.Dataset, names: list[Any]) -> list[Any]:
    return sorted(names, key=lambda name: (name not in dataset.dims, stem(name) != "time"))[:1]


def _marked(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    marked = [
        name
        for name, column in columns.items()
        if column.dtype.kind in "Mm"
        or (column.dtype == object and hasattr(column.values[0], "calendar"))
        or column.attrs.get("axis") == "T"
        or column.attrs.get("standard_name") == "time"
        or re.search(" since | as %Y", str(column.attrs.get("units", "")))
    ]
    dimensions = [name for name in columns if name in dataset.dims and is_time_name(name)]
    return _first(dataset, marked) or dimensions[:1]


def _written_as_dates(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """A date, a time of day, or one of each."""
    texts = {name: c.values for name, c in columns.items() if c.dtype.kind in "OSU"}
    date = _first(dataset, [name for name in texts if dates.are_dates(texts[name])])
    clock = _first(dataset, [name for name in texts if dates.are_clock_times(texts[name])])
    if not date:
        named = [name for name in columns if is_time_name(name)]
        date = [name for name in named if dates.unpacked(columns[name].values) is not None][:1]
    if date and not clock and _repeats(columns[date[0]].values):
        numeric = [n for n, c in columns.items() if c.dtype.kind in "iuf" and n not in date]
        clock = [name for name in numeric if stem(name) in ("time", "hour", "hr", "hh", "hhmm")][:1]
    return date + clock


def _repeats(values: np.ndarray) -> bool:
    return bool((values[1:1000] == values[: len(values[:1000]) - 1]).any())


def _parts_of_dates(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    return list(dates.date_parts(_along_one_axis(columns)).values())


def _along_one_axis(columns: Columns) -> dict[Any, np.ndarray]:
    longest = max(columns.values(), key=len, default=None)
    return {
        n: c.values for n, c in columns.items() if longest is not None and c.dims == longest.dims
    }


def _named(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    stems = {name: stem(name) for name in columns if not is_wall_time(name)}
    for wanted in TIME_NAMES:
        # `T` is as often a temperature, so a short name must also behave as time does.
        named = [name for name in stems if stems[name] == wanted]
        named = [name for name in named if len(wanted) > 2 or _counts_time(name, columns[name])]
        if named:
            return named[:1]
    return []


def _counts_time(name: Any, column: xr.Variable) -> bool:
    """It rises or, if it is a small t, would do so evenly in each series once it is sorted."""
    if _mostly_rising(column.values):
        return True
    if not str(name).startswith("t") or column.dtype.kind not in "iuf":
        return False
    if _never_falls(column.values) and np.ptp(column.values) > 0:
        return True
    distinct, counts = np.unique(column.values, return_counts=True)
    equally_often = np.mean(counts == np.median(counts)) > 0.5
    return len(distinct) >= _FEWEST_TIMES and bool(equally_often) and _mostly_even(distinct)


def _stamps(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """A column of any name whose numbers, such as 2021030100, spell out evenly rising dates."""
    for name, column in columns.items():
        times = dates.unpacked(column.values[:_SAMPLED_ROWS])
        if times is not None and _mostly_even(times.astype("datetime64[s]").astype(float)):
            return [name]
    return []


def _leading(table: Table, columns: Columns) -> list[Any]:
    """The first column of a table, if it rises evenly or is an index that rises."""
    dataset = table.dataset
    filled = (name for name, v in table.variables.items() if v[:_SAMPLED_ROWS].notnull().any())
    leading = next(filled, None) if table.has_columns else None
    counter = stem(leading) in ("index", "id", "unnamed0")
    if leading not in columns or len(dataset.data_vars) < 2 or counter:
        return []
    values = dataset[leading].values
    if NO_STATE in dataset[leading].attrs:
        return []
    is_index = table.index_column == leading and _mostly_rising(values)
    if is_index or _mostly_even(values):
        return [leading]
    return []


def _mostly_rising(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return False
    rising = np.mean(np.diff(values.astype(float)) > 0)
    return bool(rising > _MOST or (rising < 1 - _MOST and _mostly_even(values)))


def _mostly_even(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf" or len(values) < 3:
        return False
    steps = np.diff(values.astype(float))
    typical = np.nanmedian(steps) if np.isfinite(steps).any() else 0.0
    return bool(np.mean(np.abs(steps - typical) < 0.15 * abs(typical)) > _MOST)


def _time_dimension(table: Table) -> Any:
    dataset = table.dataset
    named = [dim for dim in dataset.dims if is_time_name(dim)]
    named += [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
    longest, *others = sorted(dataset.sizes, key=dataset.sizes.__getitem__, reverse=True)
    if named:
        return named[0]
    if others and dataset.sizes[longest] < CLEARLY_LONGER * dataset.sizes[others[0]]:
        raise InputError(
            f"{table.name} does not say which of {longest!r} and {others[0]!r} is time. "
            f"Give {spelled('time', longest)}, or the other."
        )
    return longest


def _date_parts(
    columns: Columns, names: list[Any], usual: tuple[str, ...] | None
) -> tuple[str, ...] | None:
    """What each column is, if together they are a year, a month and so on."""
    first = columns[names[0]].values
    if len(names) == 1 or first.dtype.kind not in "iuf" or dates.unpacked(first) is not None:
        return None
    return usual or tuple(dates.date_parts(_along_one_axis(columns)))
