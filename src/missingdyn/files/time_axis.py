"""Find which variable or dimension of a dataset is time."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files import dates
from missingdyn.files.containers import AXIS_WORDS, ROW_NUMBER
from missingdyn.files.local_time import WALL, from_index
from missingdyn.files.notes import noted, source_of
from missingdyn.files.options import ReadOptions
from missingdyn.support.errors import InputError, spelled

_NAMES = (
    *("time", "times", "datetime", "timestamp", "validtime", "date", "dates", "t", "tt", "tspan"),
    *("zeit", "datum", "temps", "tiempo", "fecha", "epoch", "elapsed", "yyyymm", "yyyymmdd"),
    *("year", "years", "month", "months", "day", "days", "hour", "hours", "second", "seconds"),
    *("step", "steps", "timestep", "sample"),
)
# Each part of a date, with its spellings and its greatest value. MM is a month and mm a minute.
_PARTS = {
    "year": (("year", "yr", "yyyy", "yy"), 9999),
    "month": (("month", "mon", "mo", "mm"), 12),
    "day": (("day", "dy", "dd"), 31),
    "hour": (("hour", "hr", "hh"), 24),
    "minute": (("minute", "mn", "min", "mm"), 59),
    "second": (("second", "sec", "ss"), 60),
}
_DAY_OF_YEAR = ("doy", "dayofyear", "jday", "yday")
_MOST = 0.9  # the share of the steps that must be as a time's are; the rest may be gaps
_CLEARLY_LONGER = 4  # times the next dimension, for the longest to be taken for time
Columns = dict[Any, xr.Variable]


def _stem(name: object) -> str:
    """Lower case, without a group, a unit in brackets, or separators."""
    bare = re.sub(r"[(\[].*", "", str(name)).split("/")[-1].strip().lower()
    return re.sub(r"[\W_]", "", re.sub(r"^(time|t)[_ ].*|.*[_ ](time)$", r"\1\2", bare))


def is_time_name(name: object) -> bool:
    return _stem(name) in _NAMES


def find_name(wanted: str, names: Iterable[Any]) -> Any | None:
    """The name itself, or else the only one that differs just in case, spacing or HDF5 group."""

    def folded(name: object) -> str:
        return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())

    names = list(names)
    for matches in (
        [name for name in names if str(name) == wanted],
        [name for name in names if folded(name) == folded(wanted)],
        [name for name in names if folded(name).endswith("/" + folded(wanted))],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def with_time(dataset: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    """Call the time dimension `time`, with the times as its coordinate if there are any."""
    choice = None if options.time in AXIS_WORDS else options.time
    settled = dataset.attrs.get("time_source")
    if settled and "time" in dataset.dims and (choice is None or str(choice) == settled):
        return dataset
    where = source_of(dataset)
    if not dataset.sizes or not dataset.data_vars:
        raise InputError(f"{where} holds no arrays of numbers. Give a time series.")
    columns = {
        name: _plain(variable)
        for name, variable in dataset.variables.items()
        if variable.ndim == 1 and variable.size and name != ROW_NUMBER
    }
    ignore = choice is not None and str(choice).lower() == "none"
    used, dim = _chosen(dataset, columns, None if choice is None else str(choice), ignore)
    times = _times(columns, used, options.dates, where) if used and not ignore else None
    if times is not None and choice is None and str(used[0]).isdigit():
        note = f"took column {' and '.join(used)} for the time; {spelled('time')} names another"
        dataset = noted(dataset, note)
    dataset = _renamed(dataset, dim, used)
    if times is None:
        return dataset.assign_attrs(time_source="none")
    if WALL in times.attrs:
        dataset = dataset.assign_coords({WALL: ("time", times.attrs.pop(WALL))})
    return dataset.assign_coords(time=times).assign_attrs(time_source=" and ".join(map(str, used)))


def _plain(variable: xr.Variable) -> xr.Variable:
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return from_index(pd.DatetimeIndex(variable.to_index()), str(variable.dims[0]))
    return variable


def _chosen(
    dataset: xr.Dataset, columns: Columns, choice: str | None, ignore: bool
) -> tuple[list[Any], Any]:
    """The variables that give the time, and its dimension."""
    used = []
    if choice is not None and not ignore:
        name = find_name(choice, {*columns, *dataset.dims})
        if name is None:
            listed = ", ".join(map(str, dict.fromkeys([*dataset.dims, *columns])))
            raise InputError(
                f"{source_of(dataset)} has no {choice!r} to use as time. It has: {listed}."
            )
        if name not in columns:
            return [], name
        used = [name]
    elif not ignore or len(dataset.sizes) > 1:
        used = _time_columns(dataset, columns)
    return used, columns[used[0]].dims[0] if used else _time_dimension(dataset)


def _renamed(dataset: xr.Dataset, dim: Any, used: list[Any]) -> xr.Dataset:
    """Columns without a name stay, so that the others keep their numbers."""
    where = source_of(dataset)
    if "time" in dataset.dims and dim != "time":
        dataset = dataset.rename({"time": "time_"})
    own = {dim, "time"} | {name for name in used if not str(name).isdigit()}
    dataset = dataset.drop_vars(own, errors="ignore")
    if dim not in dataset.dims:
        raise InputError(
            f"{where} has no variable along {dim!r}. Name the time axis with {spelled('time')}."
        )
    return dataset if dim == "time" else dataset.rename_dims({dim: "time"})


def _time_columns(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """The guesses, from the surest to the weakest."""
    guesses = (_marked, _written_as_dates, _named_parts, _named, _unnamed_parts, _leading)
    for guess in guesses:
        if found := guess(dataset, columns):
            return found
    return []


def _first(dataset: xr.Dataset, names: list[Any]) -> list[Any]:
    return sorted(names, key=lambda name: (name not in dataset.dims, _stem(name) != "time"))[:1]


def _marked(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    marked = [
        name
        for name, column in columns.items()
        if column.dtype.kind in "Mm"
        or hasattr(column.values[0], "calendar")
        or column.attrs.get("axis") == "T"
        or column.attrs.get("standard_name") == "time"
        or " since " in str(column.attrs.get("units"))
    ]
    dimensions = [name for name in columns if name in dataset.dims and is_time_name(name)]
    return _first(dataset, marked) or dimensions[:1]


def _written_as_dates(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """A date, a time of day, or one of each."""
    date = _first(dataset, [n for n, c in columns.items() if dates.are_dates(c.values)])
    clock = _first(dataset, [n for n, c in columns.items() if dates.are_clock_times(c.values)])
    if not date:
        named = [name for name in columns if is_time_name(name)]
        date = [name for name in named if dates.unpacked(columns[name].values) is not None][:1]
    if date and not clock and _repeats(columns[date[0]].values):
        numeric = [n for n, c in columns.items() if c.dtype.kind in "iuf" and n not in date]
        clock = [name for name in numeric if _stem(name) in ("time", *_PARTS["hour"][0])][:1]
    return date + clock


def _repeats(values: np.ndarray) -> bool:
    return bool((values[1:1000] == values[: len(values[:1000]) - 1]).any())


def _fits(column: xr.Variable, greatest: int) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    values = column.values[np.isfinite(column.values)]
    whole = greatest == _PARTS["second"][1] or (values % 1 == 0).all()
    return bool(len(values) and whole and values.min() >= 0 and values.max() <= greatest)


def _named_parts(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    def take(spellings: tuple[str, ...], greatest: int) -> bool:
        names = [name for name in columns if name not in found and _stem(name) in spellings]
        names = [name for name in names if _fits(columns[name], greatest)]
        found.extend(names[:1])
        return bool(names)

    found: list[Any] = []
    year, month, day, *of_day = _PARTS.values()
    if not take(*year):
        return []
    if take(*month):
        has_day = take(*day)
    elif not (has_day := take(_DAY_OF_YEAR, 366)):
        return []
    for part in of_day if has_day else ():
        if not take(*part):
            break
    return found


def _named(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    stems = {name: _stem(name) for name in columns}
    for stem in _NAMES:
        # `T` is as often a temperature, so a short name must also rise as time does.
        named = [name for name in columns if stems[name] == stem]
        named = [name for name in named if len(stem) > 2 or _mostly_rising(columns[name].values)]
        if named:
            return named[:1]
    return []


def _unnamed_parts(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """A year, a month and so on, in as few leading columns as give each row a time of its own."""
    names = [str(k) for k in range(1, len(_PARTS) + 1) if str(k) in columns]
    if not dataset.attrs.get("table") or not names or not _fits(columns[names[0]], 2500):
        return []
    years = columns[names[0]].values
    if np.nanmin(years) < 1000 or not _repeats(years):
        return []
    for count, (name, (_, greatest)) in enumerate(zip(names, _PARTS.values(), strict=False), 1):
        if not _fits(columns[name], greatest):
            return []
        parts = pd.MultiIndex.from_arrays([columns[n].values for n in names[:count]])
        if count > 1 and parts.duplicated().mean() < 1 - _MOST:
            return names[:count]
    return []


def _leading(dataset: xr.Dataset, columns: Columns) -> list[Any]:
    """The first column of a table, if it rises evenly or is an index that rises."""
    leading = next(iter(dataset.data_vars))
    counter = _stem(leading) in ("index", "id", "unnamed0")
    if not dataset.attrs.get("table") or len(dataset.data_vars) < 2 or counter:
        return []
    values = dataset[leading].values
    is_index = dataset.attrs.get("index_column") == leading and _mostly_rising(values)
    return [leading] if is_index or _mostly_even(values) else []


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


def _time_dimension(dataset: xr.Dataset) -> Any:
    named = [dim for dim in dataset.dims if is_time_name(dim)]
    named += [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
    longest, *others = sorted(dataset.sizes, key=dataset.sizes.__getitem__, reverse=True)
    if named:
        return named[0]
    if others and dataset.sizes[longest] < _CLEARLY_LONGER * dataset.sizes[others[0]]:
        raise InputError(
            f"{source_of(dataset)} does not say which of {longest!r} and {others[0]!r} is time. "
            f"Give {spelled('time', longest)}, or the other."
        )
    return longest


def _times(columns: Columns, names: list[Any], order: str | None, where: str) -> xr.Variable:
    first = columns[names[0]]
    values = first.values
    is_text = values.dtype.kind in "SU" or isinstance(values[0], str | bytes)
    packed = None if is_text else dates.unpacked(values)
    if is_text and dates.are_clock_times(values):
        return _past_midnight(
            dates.parse(np.char.add("1970-01-01 ", values.astype(str)), order, where)
        )
    if is_text and not dates.are_dates(values):
        problem = first.attrs.get("problem", f"it holds text. Name another with {spelled('time')}.")
        raise InputError(f"{where}: {names[0]!r} cannot be the time; {problem}")
    if is_text or packed is not None:
        return _from_date([columns[name].values for name in names], packed, order, where)
    if len(names) > 1:
        parts = list(_PARTS)
        if _stem(names[1]) in _DAY_OF_YEAR:
            parts[1:3] = ["day_of_year"]
        found = {part: columns[name].values for part, name in zip(parts, names, strict=False)}
        return xr.Variable("time", dates.from_parts(found))
    if (months := dates.from_decimal_years(values)) is not None:
        return xr.Variable("time", months)
    unit = re.search(r"[(\[](.+)[)\]]$", str(names[0]))
    attrs = ({"units": unit[1]} if unit and values.dtype.kind in "iuf" else {}) | first.attrs
    return xr.Variable("time", values, attrs, dict(first.encoding))


def _from_date(
    columns: list[np.ndarray], packed: np.ndarray | None, order: str | None, where: str
) -> xr.Variable:
    date, *clock = columns
    if clock and clock[0].dtype.kind in "OSU":
        days = date.astype(str) if packed is None else np.datetime_as_string(packed, "D")
        days = np.char.replace(days, "T00:00:00", "")  # as a spreadsheet gives a date
        return dates.parse(np.char.add(np.char.add(days, " "), clock[0].astype(str)), order, where)
    times = dates.parse(date, order, where) if packed is None else xr.Variable("time", packed)
    return times.copy(data=times.values + dates.time_of_day(clock[0])) if clock else times


def _past_midnight(times: xr.Variable) -> xr.Variable:
    """Times of day without a date go on into the next day where they fall by most of one."""
    wraps = np.diff(times.values) < -np.timedelta64(12, "h")
    days = np.concatenate([[0], np.cumsum(wraps)]).astype("timedelta64[D]")
    return times.copy(data=times.values + days)
