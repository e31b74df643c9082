"""Take one variable out of a dataset, and refuse it unless it is the one that is expected."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.layout import NO_UNITS, Axis, Variable
from missingdyn.data.units import same_units
from missingdyn.files.bookkeeping import NO_STATE
from missingdyn.files.cells import MISSING
from missingdyn.files.containers import CATEGORICAL, ROW_NUMBER
from missingdyn.files.local_time import WALL
from missingdyn.files.names import find_name
from missingdyn.files.notes import source_of
from missingdyn.files.sentinels import doubtful
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, spelled

_MOST_LISTED = _MOST_LEVELS = 40
_LABEL_ROUNDING = 1e-6  # labels may have been stored in single precision


def forecastable(dataset: xr.Dataset) -> list[str]:
    """The variables that are x unless the user names some."""
    return [name for name, reason in why_no_state(dataset).items() if reason is None]


def why_no_state(dataset: xr.Dataset) -> dict[str, str | None]:
    """For each variable along time, what it is if it is not fit to be x."""
    of_time, reasons = str(dataset.attrs["time_source"]).split(" and "), dict[str, str | None]()
    for name, variable in dataset.data_vars.items():
        is_empty = bool(variable.isnull().all())
        # An empty column without a name is left by a comma at each line's end.
        if (
            "time" in variable.dims
            and name not in of_time
            and not (is_empty and str(name).isdigit())
        ):
            reasons[str(name)] = "all missing" if is_empty else variable.attrs.get(NO_STATE)
            if variable.dtype.kind in "SU" or (
                CATEGORICAL in variable.attrs and variable.dtype == object
            ):
                reasons[str(name)] = "text"
    return reasons


def describe_input(dataset: xr.Dataset, name: str) -> list[Variable]:
    """A category becomes one variable for each level but the first: 1 at that level, else 0."""
    array = _found(dataset, name)
    is_text = array.dtype.kind in "SU" or array.attrs.get(NO_STATE) == "text"
    is_text = is_text or (array.dtype == object and "problem" not in array.attrs)
    if array.ndim > 1 or not (is_text or CATEGORICAL in array.attrs):
        return [describe(dataset, name)]
    levels = tuple(sorted(set(_words(array)) - {""}))
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"{source_of(dataset)}: the input {name!r} has {len(levels):,} different words, and a "
            f"category may have from 1 to {_MOST_LEVELS}. Group them, or leave it out."
        )
    return [Variable(name, name, levels=levels, level=level) for level in levels[1:] or levels]


def _words(array: xr.DataArray) -> np.ndarray:
    """The level at each time, as text; empty where it is missing."""
    codes, values = pd.factorize(array.values)
    words = [f"{v:g}" if isinstance(v, float) else str(v).strip() for v in values.tolist()]
    words = ["" if word.lower() in MISSING - {"none"} else word for word in words]
    return np.array([*words, ""])[codes]


def _indicator(dataset: xr.Dataset, expected: Variable, owner: str) -> Floats:
    words, levels = _words(_found(dataset, expected.name)), expected.levels or ()
    if len(unseen := np.setdiff1d(words, [*levels, ""])):
        raise InputError(
            f"{source_of(dataset)}: {expected.name!r} has the level {str(unseen[0])!r}, which "
            f"{owner} has not seen. Use one of {', '.join(map(repr, levels))}, or refit."
        )
    indicator = np.where(words == expected.level, 1.0, 0.0)
    indicator[words == ""] = np.nan
    return indicator[None]


def describe(dataset: xr.Dataset, name: str) -> Variable:
    array = _array(dataset, name)
    axes = tuple(_axis(array, dim) for dim in array.dims if dim != "time")
    values = array.values.reshape(-1, array.sizes["time"])
    if not np.isfinite(values).any():
        raise InputError(f"{source_of(dataset)}: every value of {name!r} is missing. Leave it out.")
    long_name, units = array.attrs.get("long_name", name), array.attrs.get("units", NO_UNITS)
    return Variable(name, str(long_name), str(units), axes, _live_cells(values))


def _live_cells(values: Floats) -> tuple[int, ...] | None:
    """A cell that is missing at most of the times when others are known is land, or ice."""
    known = np.isfinite(values).sum(axis=1)
    alive = 2 * known >= known.max()
    return None if alive.all() else tuple(np.flatnonzero(alive).tolist())


def values_of(
    dataset: xr.Dataset, expected: Variable, owner: str, same_mask: bool = False
) -> Floats:
    """(value, time), with dimensions and labels in the order that `owner` has them."""
    if expected.levels:
        return _indicator(dataset, expected, owner)
    where, name = source_of(dataset), expected.name
    array = _array(dataset, name)
    units = str(array.attrs.get("units", NO_UNITS))
    if not same_units(units, expected.units):
        raise InputError(
            f"{where}: {name!r} is in {units}, but {owner} has it in {expected.units}. "
            "Convert the data."
        )
    own_dims = [axis.name for axis in expected.axes]
    if set(array.dims) == {"time", *own_dims}:
        array = array.transpose(*own_dims, "time")
    if array.shape[:-1] != expected.shape:
        raise InputError(
            f"{where}: {name!r} has {_counted(array.shape[:-1])} values at each time, but {owner} "
            f"has {_counted(expected.shape)}. Give matching data."
        )
    values = array.values.astype(float, copy=False)
    for position, axis in enumerate(expected.axes):
        labels = _axis(array, array.dims[position]).labels
        if labels is not None and axis.labels is not None:
            values = _in_order(values, position, labels, axis, f"{where}: {name!r}", owner)
    values = values.reshape(-1, values.shape[-1])
    if same_mask and np.isfinite(values).any() and _live_cells(values) != expected.live:
        raise InputError(
            f"{where}: the masked cells of {name!r} are not those that {owner} has. Give data on "
            "the same grid, with missing values on its land and nowhere else."
        )
    values = values if expected.live is None else values[list(expected.live)]
    _check_no_sentinel(dataset, name, values)
    return values


def _counted(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "1"


def _found(dataset: xr.Dataset, name: str) -> xr.DataArray:
    where, bookkeeping = source_of(dataset), ("time", "line", ROW_NUMBER, WALL)
    along = [n for n, v in dataset.variables.items() if "time" in v.dims and n not in bookkeeping]
    found = find_name(name, along)
    if found is None:
        listed = ", ".join(repr(str(n)) for n in along[:_MOST_LISTED])
        raise InputError(f"{where} has no variable {name!r} along time. Choose from {listed}.")
    return dataset[found]


def _array(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """With time last, and without dimensions of length one."""
    where, array = source_of(dataset), _found(dataset, name)
    if array.dtype.kind not in "biuf":
        problem = array.attrs.get("problem") or (
            f"it is {array.dtype}. Give real numbers; split complex values into two variables."
        )
        raise InputError(f"{where}: cannot use {name!r}; {problem}")
    if array.ndim == 1:
        return array
    single = [dim for dim in array.dims if dim != "time" and array.sizes[dim] == 1]
    return array.squeeze(single).transpose(..., "time")


def _axis(array: xr.DataArray, dim: Any) -> Axis:
    if dim not in array.coords or array[dim].dtype.kind not in "iufUSO":
        return Axis(str(dim), array.sizes[dim])
    labels = array[dim].values
    labels = labels if labels.dtype.kind in "iuf" else labels.astype(str)
    units = array[dim].attrs.get("units")
    return Axis(str(dim), len(labels), tuple(labels.tolist()), units and str(units))


def _in_order(values: Floats, position: int, labels: Any, axis: Axis, what: str, owner: str) -> Any:
    given, wanted = np.array(labels), np.array(axis.labels)
    ours, theirs = np.argsort(given, kind="stable"), np.argsort(wanted, kind="stable")
    if given.dtype.kind == "U" or wanted.dtype.kind == "U":
        same = given[ours].astype(str) == wanted[theirs].astype(str)
    else:
        same = np.isclose(given[ours], wanted[theirs], _LABEL_ROUNDING, 0, equal_nan=True)
    if not same.all():
        at = int(np.argmin(same))
        raise InputError(
            f"{what} has other labels along {axis.name!r}: {given[ours[at]]} where {owner} has "
            f"{wanted[theirs[at]]}. Give matching data."
        )
    order = ours[np.argsort(theirs)]
    return values if (order == np.arange(len(order))).all() else values.take(order, position)


def _check_no_sentinel(dataset: xr.Dataset, name: str, values: Floats) -> None:
    mark = None if dataset.attrs.get("sentinels") == "none" else doubtful(values)
    if mark is not None:
        advice = spelled("missing", float(f"{mark:.7g}") if mark % 1 or mark > 1e9 else int(mark))
        raise InputError(
            f"{source_of(dataset)}: {name!r} holds {mark:.7g} once, far from its other values. If "
            f"that marks a missing value give {advice}; if it is real, "
            f"{spelled('missing', 'none')}."
        )
