"""Find which variable or dimension of a dataset is time."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.errors import InputError
from missingdyn.readers import dates

_NAMES = (
    *("time", "times", "datetime", "timestamp", "validtime", "date", "dates", "t", "tt", "tspan"),
    *("zeit", "datum", "temps", "tiempo", "fecha", "epoch", "elapsed", "yyyymm", "yyyymmdd"),
    *("year", "years", "month", "months", "day", "days", "hour", "hours", "second", "seconds"),
    *("step", "steps", "timestep", "sample"),
)
_PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "mn"),
    "second": ("second", "sec"),
}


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


def with_time(
    dataset: xr.Dataset, choice: str | None = None, order: str | None = None
) -> xr.Dataset:
    """Call the time dimension `time`, with the times as its coordinate if there are any."""
    if dataset.attrs.get("time_source") and "time" in dataset.dims and choice is None:
        return dataset
    where = dataset.attrs.get("source", "The data")
    if not dataset.sizes or not dataset.data_vars:
        raise InputError(f"{where} holds no arrays of numbers. Give a time series.")
    columns = {n: v for n, v in dataset.variables.items() if v.ndim == 1 and v.size}
    ignore = choice is not None and choice.lower() == "none"
    used: list[Any] = []
    dim = None
    if choice is not None and not ignore:
        name = find_name(choice, {*columns, *dataset.dims})
        if name is None:
            listed = ", ".join(map(str, dict.fromkeys([*dataset.dims, *columns])))
            raise InputError(f"{where} has no {choice!r} to use as time. It has: {listed}.")
        used, dim = ([name], None) if name in columns else ([], name)
    elif not ignore or len(dataset.sizes) > 1:
        used = _time_columns(dataset, columns)
    dim = columns[used[0]].dims[0] if used else dim or _time_dimension(dataset, where)
    times = _times([columns[n] for n in used], used, order, where) if used and not ignore else None
    if "time" in dataset.dims and dim != "time":
        dataset = dataset.rename({"time": "time_"})
    own = {dim, "time"} | {name for name in used if not str(name).isdigit()}
    dataset = dataset.drop_vars(own, errors="ignore")
    if dim not in dataset.dims:
        raise InputError(f"{where} has no variable along {dim!r}. Name the time axis with --time.")
    dataset = dataset.rename_dims({dim: "time"}) if dim != "time" else dataset
    if times is not None:
        dataset = dataset.assign_coords(time=times)
    return dataset.assign_attrs(
        time_source="none" if times is None else " and ".join(map(str, used))
    )


def _time_columns(dataset: xr.Dataset, columns: dict[Any, xr.Variable]) -> list[Any]:
    def first(test: Any) -> list[Any]:
        found = [name for name, column in columns.items() if test(column)]
        return sorted(found, key=lambda name: (name not in dataset.dims, _stem(name) != "time"))[:1]

    marked = first(
        lambda c: (
            c.dtype.kind in "Mm"
            or hasattr(c.values[0], "calendar")
            or c.attrs.get("axis") == "T"
            or c.attrs.get("standard_name") == "time"
            or " since " in str(c.attrs.get("units"))
        )
    )
    dimensions = [n for n in columns if n in dataset.dims and is_time_name(n)]
    if marked or dimensions:
        return marked or dimensions[:1]
    date, clock = (
        first(lambda c, f=f: f(c.values)) for f in (dates.are_dates, dates.are_clock_times)
    )
    if date or clock:
        packed = [
            n for n in columns if is_time_name(n) and dates.unpacked(columns[n].values) is not None
        ]
        hours = [n for n in columns if _stem(n) in _PARTS["hour"] and not clock]
        return (date or packed[:1]) + clock + hours[:1]
    stems = {_stem(name): name for name in reversed(columns)}
    parts = [
        next((stems[s] for s in spellings if s in stems), None) for spellings in _PARTS.values()
    ]
    if parts[0] and parts[1]:
        return parts[: [*parts, None].index(None)]
    for stem in _NAMES:
        # `T` is as often a temperature, so a short name must also rise as time does.
        named = [name for name in columns if _stem(name) == stem]
        named = [name for name in named if len(stem) > 2 or _mostly_rising(columns[name].values)]
        if named:
            return named[:1]
    leading = next(iter(dataset.data_vars))
    counter = _stem(leading) in ("index", "id", "unnamed0")
    is_table = dataset.attrs.get("table") and len(dataset.data_vars) > 1 and not counter
    return [leading] if is_table and _mostly_even(dataset[leading].values) else []


def _mostly_rising(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return False
    rising = np.mean(np.diff(values.astype(float)) > 0)
    return bool(rising > 0.9 or (rising < 0.1 and _mostly_even(values)))


def _mostly_even(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf" or len(values) < 3:
        return False
    steps = np.diff(values.astype(float))
    typical = np.nanmedian(steps) if np.isfinite(steps).any() else 0.0
    return bool(np.mean(np.abs(steps - typical) < 0.15 * abs(typical)) > 0.9)


def _time_dimension(dataset: xr.Dataset, where: str) -> Any:
    named = [dim for dim in dataset.dims if is_time_name(dim)]
    named += [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
    longest, *others = sorted(dataset.sizes, key=dataset.sizes.__getitem__, reverse=True)
    if not named and others and dataset.sizes[longest] < 4 * dataset.sizes[others[0]]:
        raise InputError(
            f"{where} does not say which of {longest!r} and {others[0]!r} is time. "
            f"Give --time {longest}, or the other."
        )
    return named[0] if named else longest


def _times(
    columns: list[xr.Variable], names: list[Any], order: str | None, where: str
) -> xr.Variable:
    first, values = columns[0], columns[0].values
    text = values.dtype.kind in "SU" or isinstance(values[0], str | bytes)
    packed = None if text else dates.unpacked(values)
    if len(columns) > 1 and _stem(names[0]) in _PARTS["year"]:
        values = dates.from_parts({p: c.values for p, c in zip(_PARTS, columns, strict=False)})
    elif text and dates.are_clock_times(values):
        values = dates.parse(np.char.add("1970-01-01 ", values.astype(str)), order, where)
    elif text and not dates.are_dates(values):
        problem = first.attrs.get("problem", "it holds text. Name another with --time.")
        raise InputError(f"{where}: {names[0]!r} cannot be the time; {problem}")
    elif text or packed is not None:
        cells = values.astype(str) if packed is None else np.datetime_as_string(packed, "D")
        if len(columns) > 1 and columns[1].dtype.kind in "OSU":
            values = dates.parse(
                np.char.add(np.char.add(cells, " "), columns[1].values.astype(str)), order, where
            )
        else:
            values = dates.parse(cells, order, where) if packed is None else packed
            if len(columns) > 1:
                values = values + (columns[1].values * 3600).astype("timedelta64[s]")
    else:
        return xr.Variable("time", values, dict(first.attrs), dict(first.encoding))
    return xr.Variable("time", values)
