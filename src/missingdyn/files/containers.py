"""Arrays, mappings and data frames as datasets."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files import local_time
from missingdyn.files.bookkeeping import NO_STATE
from missingdyn.files.notes import noted
from missingdyn.files.options import ReadOptions
from missingdyn.support.errors import InputError, spelled

AXIS_WORDS = ("rows", "columns")
CATEGORICAL = "categorical"  # an attribute: even if the values are numbers, they only name levels
ROW_NUMBER = "row_number"


def distinct(names: Sequence[str]) -> list[str]:
    """Tell columns of one name apart by their place."""
    counts = Counter(names)
    return [f"{n} (column {k})" if counts[n] > 1 else n for k, n in enumerate(names, 1)]


def from_array(array: np.ndarray, options: ReadOptions, width: int | None = None) -> xr.Dataset:
    """A bare array. The columns of a table are named by position, from 1."""
    if array.dtype.names:
        return from_arrays({name: array[name] for name in array.dtype.names})
    if not array.size:
        raise InputError(f"The array has shape {array.shape}. Give one of (time, variable).")
    array = array if array.ndim == 2 else np.atleast_1d(array.squeeze())
    if array.ndim > 2:
        return _from_block(array, options)
    table, notes = array.reshape(len(array), -1), []
    if options.time in AXIS_WORDS:
        along_rows = options.time == "rows"
    elif width in table.shape:
        along_rows = table.shape[1] == width
    else:
        along_rows = len(table) >= table.shape[1]
        taken, other = AXIS_WORDS if along_rows else AXIS_WORDS[::-1]
        if min(table.shape) > 1:
            notes.append(
                f"took the longer axis, its {max(table.shape)} {taken}, for time; otherwise give "
                f"{spelled('time', other)}"
            )
    return noted(_columns(table.T if along_rows else table, ("row",)), *notes)


def _columns(columns: np.ndarray, dims: tuple[str, ...]) -> xr.Dataset:
    variables = {str(k): (dims, column) for k, column in enumerate(columns, 1)}
    return xr.Dataset(variables, attrs={"table": 1})


def _from_block(array: np.ndarray, options: ReadOptions) -> xr.Dataset:
    """Either (run, time, variable), or a field with time along one of axis_0, axis_1 and so on."""
    dims = [f"axis_{k}" for k in range(array.ndim)]
    if options.time is not None and options.time in dims:
        return xr.Dataset({"x": (dims, array)})
    stacked = array.ndim == 3 and options.runs != "none" and np.argmax(array.shape) == 1
    if options.runs == "axis_0" and array.ndim == 3:
        return _columns(np.moveaxis(array, 2, 0), ("axis_0", "time")).assign_attrs(table=0)
    if stacked and options.time in (None, "none"):
        note = (
            f"took the axes of shape {array.shape} for (trajectory, time, variable); for a field "
            f"with time first, give {spelled('time', 'axis_0')}"
        )
        runs = _columns(np.moveaxis(array, 2, 0), ("axis_0", "time"))
        return noted(runs.assign_attrs(runs="axis_0", table=0), note)
    time = int(np.argmax(array.shape))
    note = (
        f"took the array of shape {array.shape} for a field x with time along {dims[time]}; "
        f"otherwise give {spelled('time')} or {spelled('runs')} another axis"
    )
    dims[time] = "time"
    return noted(xr.Dataset({"x": (dims, array)}), note)


def from_arrays(
    arrays: Mapping[str, Any], attributes: Mapping[str, dict[str, Any]] | None = None
) -> xr.Dataset:
    """Arrays without named axes. Axes of equal length are taken to be the same dimension."""
    variables = {}
    for name, value in arrays.items():
        array = np.asarray(value)
        if np.ma.is_masked(value):
            array = np.ma.filled(value.astype(float), np.nan)
        array = array.squeeze()
        is_text = array.dtype == object and array.size and isinstance(array.flat[0], str)
        if array.ndim and (is_text or array.dtype.kind in "biufcMSU"):
            dims = [f"dim_{n}" + "_" * array.shape[:k].count(n) for k, n in enumerate(array.shape)]
            variables[name] = (dims, array, (attributes or {}).get(name))
    return xr.Dataset(variables)


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    names = distinct([str(name) for name in frame.columns])
    columns = {name: _column(frame.iloc[:, k]) for k, name in enumerate(names)}
    index = frame.index
    if index.name is not None or index.dtype.kind not in "iu":
        times = _column(index)
        if isinstance(index, pd.DatetimeIndex) and index.freqstr:
            times.attrs["frequency"] = index.freqstr
        return xr.Dataset({str(index.name or "time"): times, **columns})
    # Rows that were dropped from a frame leave holes in its index, and those are gaps.
    has_holes = index.is_monotonic_increasing and len(np.unique(np.diff(index))) > 1
    return xr.Dataset(columns, {ROW_NUMBER: ("row_", index.to_numpy())} if has_holes else {})


def _column(values: Any) -> xr.Variable:
    column = pd.Series(values)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return local_time.from_index(pd.DatetimeIndex(column), "row_")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return xr.Variable("row_", np.asarray(column), {CATEGORICAL: 1})
    if column.dtype.kind in "iu" or (column.dtype.kind in "fb" and column.hasnans):
        return xr.Variable("row_", column.to_numpy(float, na_value=np.nan))
    if column.dtype == object and pd.api.types.infer_dtype(column) == "date":
        column = pd.to_datetime(column)
    is_text = pd.api.types.infer_dtype(column) == "string"
    return xr.Variable("row_", column.to_numpy(), {NO_STATE: "text"} if is_text else {})
