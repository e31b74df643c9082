"""Mark the columns that only count, or tell the time again, so that they are not fitted."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.files import date_columns, dates
from missingdyn.files.names import is_counter_name, is_time_name, is_wall_time

_MOSTLY = 0.8  # of the steps
_SAMPLED_ROWS = 1000
NO_STATE = "no_state"  # the attribute that says what such a column is instead


def with_bookkeeping_marked(dataset: xr.Dataset, of_clock: Collection[Any]) -> xr.Dataset:
    """`of_clock` are the columns that make up a clock, whether or not it is used."""
    names = [name for name, array in dataset.data_vars.items() if array.dims == ("time",)]
    # In a table without names, what stands before the clock's end numbers the station or the day.
    last = max((names.index(name) for name in of_clock if name in names), default=0)
    if "time" in dataset.coords:
        times = dataset["time"].values
    else:
        times = np.empty(0)
    marked = {}
    for place, name in enumerate(names):
        variable = dataset.variables[name]
        if NO_STATE in variable.attrs:
            continue
        values = variable.values
        is_before = str(name).isdigit() and place < last
        is_counter = is_counter_name(name) or name == dataset.attrs.get("index_column") or is_before
        is_clock = is_time_name(name) or is_wall_time(name) or _spells_dates(values)
        counts = (is_clock and _never_falls(values)) or (is_counter and _counts(values))
        in_a_table = bool(dataset.attrs.get("table"))
        if name in of_clock or counts or (in_a_table and date_columns.follows(values, times)):
            marked[name] = variable.copy(deep=False)
            marked[name].attrs = variable.attrs | {NO_STATE: "a clock or a counter"}
    if len(marked) < len(dataset.data_vars) or of_clock:
        return dataset.assign(marked)
    return dataset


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
