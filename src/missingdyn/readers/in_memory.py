"""Arrays, mappings and data frames as tables."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.errors import InputError, spelled
from missingdyn.readers import dates
from missingdyn.readers.names import SPLIT_COMPLEX
from missingdyn.readers.table import NO_STATE, Reading, Table

AXIS_WORDS = ("rows", "columns")
CATEGORICAL = "categorical"  # an attribute: even if the values are numbers, they only name levels
ROW_NUMBER = "row_number"
CLEARLY_LONGER = 4  # times the next axis, for the longest to be taken for time
_FEW_VARIABLES = 20
EXACT_INTEGERS = 2**53  # a float holds every whole number below this


def distinct(names: Sequence[str]) -> list[str]:
    """Tell columns of one name apart by their place."""
    counts = Counter(names)
    return [f"{n} (column {k})" if counts[n] > 1 else n for k, n in enumerate(names, 1)]


def from_array(array: np.ndarray, options: Reading) -> Table:
    """A bare array. The columns of a table are named by position, from 1."""
    if array.dtype.names:
        return Table(from_arrays({name: array[name] for name in array.dtype.names}))
    if not array.size:
        raise InputError(f"The array has shape {array.shape}. Give one of (time, variable).")
    array = array if array.ndim == 2 else np.atleast_1d(array.squeeze())
    if array.ndim > 2:
        return _from_block(array, options)
    table = array.reshape(len(array), -1)
    if options.time in AXIS_WORDS:
        axis = options.time
    elif table.shape.count(options.width) == 1:
        axis = "rows" if table.shape[1] == options.width else "columns"
    elif options.usual.axis in AXIS_WORDS and min(table.shape) > 1:
        axis = options.usual.axis
    elif options.width in table.shape or len(table) >= table.shape[1]:
        axis = "rows"
    elif _is_few(len(table), table.shape[1]):
        axis = "columns"
    else:
        raise InputError(
            f"An array of shape {table.shape} could have time along either axis. Give "
            f"{spelled('time', 'rows')} if each row is one time, or {spelled('time', 'columns')}."
        )
    dataset = _columns(table.T if axis == "rows" else table, ("row",))
    return Table(dataset, has_columns=True).with_choices(axis=axis)


def _is_few(variables: int, times: int) -> bool:
    """Whether they could hardly be the times of a field."""
    return variables == 1 or (variables <= _FEW_VARIABLES and times >= CLEARLY_LONGER * variables)


def _columns(columns: np.ndarray, dims: tuple[str, ...]) -> xr.Dataset:
    return xr.Dataset({str(k): (dims, column) for k, column in enumerate(columns, 1)})


def _from_block(array: np.ndarray, options: Reading) -> Table:
    """Either (run, time, variable), or a field with time along one of axis_0, axis_1 and so on."""
    dims = [f"axis_{k}" for k in range(array.ndim)]
    if options.time is not None and options.time in dims:
        return Table(xr.Dataset({"x": (dims, array)})).with_choices(axis=options.time)
    usual = options.usual.axis if options.runs is None else None
    may_be_runs = array.ndim == 3 and options.runs != "none"
    if may_be_runs and (options.runs == "axis_0" or usual == "runs"):
        axis = "runs"
    elif usual in dims:
        axis = usual
    elif len(array) == max(array.shape):
        axis = "axis_0"
    elif may_be_runs and _is_few(array.shape[2], array.shape[1]):
        axis = "runs"
    else:
        raise InputError(
            f"An array of shape {array.shape} does not say which axis is time. Name it, as in "
            f"{spelled('time', 'axis_0')}; for (run, time, variable), give "
            f"{spelled('runs', 'axis_0')}."
        )
    if axis == "runs":
        table = Table(_columns(np.moveaxis(array, 2, 0), ("axis_0", "time")), runs="axis_0")
    else:
        table = Table(xr.Dataset({"x": (["time" if dim == axis else dim for dim in dims], array)}))
    if axis == "runs" and not (usual or options.runs):
        advice = f"for a field, give {spelled('time')} an axis"
        table = table.noted(f"took {array.shape} for (trajectory, time, variable); {advice}")
    return table.with_choices(axis=axis)


def from_arrays(
    arrays: Mapping[str, Any], attributes: Mapping[str, dict[str, Any]] | None = None
) -> xr.Dataset:
    """Arrays without named axes. Axes of equal length are taken to be the same dimension."""
    variables = {}
    is_one_sample = all(np.size(value) == 1 for value in arrays.values())
    for name, value in arrays.items():
        array = np.asarray(value)
        if np.ma.is_masked(value):
            array = np.ma.filled(value.astype(float), np.nan)
        array = array.reshape(1) if is_one_sample else array.squeeze()
        is_text = array.dtype == object and array.size and isinstance(array.flat[0], str)
        if array.ndim and (is_text or array.dtype.kind in "biufcMSU"):
            dims = [f"dim_{n}" + "_" * array.shape[:k].count(n) for k, n in enumerate(array.shape)]
            variables[name] = (dims, array, (attributes or {}).get(name))
    return xr.Dataset(variables)


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    """A variable for each column. The index joins them, unless it only counts the rows."""
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    names = distinct([str(name) for name in frame.columns])
    columns = {name: _column(each) for name, (_, each) in zip(names, frame.items(), strict=True)}
    index = frame.index
    if index.name is not None or index.dtype.kind not in "iu":
        times = _column(index)
        if isinstance(index, pd.DatetimeIndex) and index.freqstr:
            hours = zip(*(getattr(index.freq, end, ()) for end in ("start", "end")), strict=True)
            opening = (f"{start:%H:%M}-{end:%H:%M}" for start, end in hours)
            times.attrs["frequency"] = " ".join([index.freqstr, *opening])
        return xr.Dataset({str(index.name or "time"): times, **columns})
    # Rows that were dropped from a frame leave holes in its index, and those are gaps.
    has_holes = index.is_monotonic_increasing and len(np.unique(np.diff(index))) > 1
    return xr.Dataset(columns, {ROW_NUMBER: ("row_", index.to_numpy())} if has_holes else {})


def _column(values: Any) -> xr.Variable:
    """From any of the types of pandas and Arrow to plain numbers, dates or words."""
    column = pd.Series(values)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _from_arrow(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return dates.from_index(pd.DatetimeIndex(column), "row_")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return xr.Variable("row_", np.asarray(column), {CATEGORICAL: 1})
    if column.dtype.kind in "iu" and not column.hasnans:
        return xr.Variable("row_", floats_if_exact(column.to_numpy()))
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
    else:
        kind = None
    is_number = kind in ("decimal", "floating", "integer", "mixed-integer-float", "boolean")
    if is_number or (column.dtype.kind in "iufb" and column.hasnans):
        return xr.Variable("row_", column.to_numpy(float, na_value=np.nan))
    if kind == "date":
        column = pd.to_datetime(column)
    is_text = pd.api.types.infer_dtype(column) == "string"
    return xr.Variable("row_", column.to_numpy(), {NO_STATE: "text"} if is_text else {})


def _from_arrow(column: pd.Series) -> pd.Series:
    """With the type that pandas would have given it without Arrow's."""
    import pyarrow as pa

    return pa.table({"column": pa.array(column)}).to_pandas(ignore_metadata=True)["column"]


def floats_if_exact(integers: np.ndarray) -> np.ndarray:
    """Long labels, and times in nanoseconds, would lose their last digits."""
    is_exact = np.abs(integers.astype(float)).max(initial=0) < EXACT_INTEGERS
    return integers.astype(float) if is_exact else integers


def as_table(data: Any, reading: Reading) -> Table:
    """From any table or array in memory."""
    if isinstance(data, Table):
        return data
    if hasattr(data, "to_pandas") and not isinstance(data, xr.Dataset | xr.DataArray):
        data = _as_pandas(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("x" if data.name is None else data.name)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return Table.of(data)
    if isinstance(data, pd.DataFrame):
        return Table(from_frame(data))
    if isinstance(data, Mapping):
        return Table(from_arrays(data))
    if hasattr(data, "__len__") and np.iscomplexobj(data[:1] if isinstance(data, list) else data):
        raise InputError(f"The array is complex. {SPLIT_COMPLEX}")
    try:
        if not getattr(getattr(data, "dtype", None), "names", None):
            data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A {type(data).__name__} is not data. Give a path, a table or an array of numbers."
        ) from error
    return from_array(data, reading)


def _as_pandas(table: Any) -> Any:
    """From Arrow or Polars."""
    try:
        return table.to_pandas()
    except ImportError:  # Polars needs Arrow for that
        frame = table.to_frame() if hasattr(table, "to_frame") else table
        return pd.DataFrame(frame.to_dict(as_series=False))
