"""From a file or a container in memory to a dataset whose time dimension is called `time`."""

import os
from collections.abc import Collection, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files import readers, sentinels, trajectories
from missingdyn.files.cells import SPLIT_COMPLEX
from missingdyn.files.containers import from_array, from_arrays, from_frame
from missingdyn.files.joining import files_named_by, joined_if_consecutive
from missingdyn.files.local_time import has_dates, with_even_clock
from missingdyn.files.notes import noted
from missingdyn.files.options import ReadOptions
from missingdyn.files.time_axis import with_time
from missingdyn.support.errors import InputError, warn_unused

_BOUNDS_SUFFIXES = ("_bnds", "_bounds")


def read(data: Any, options: ReadOptions, width: int | None = None) -> xr.Dataset:
    """`width` is how many values each time should have, if a model says so."""
    if files := files_named_by(data):
        first, *others = joined_if_consecutive([read(file, options, width) for file in files])
        if others:
            raise InputError(
                f"The {len(files)} files of {data} do not follow one another in time, so they are "
                "not one record. Read each by itself, or give the pattern to fit or forecast."
            )
        return first
    used: Collection[str] = ()
    if isinstance(data, str | os.PathLike):
        data, used = readers.read_file(Path(data), options, str(data))
    for name in sorted({*readers.FILE_OPTIONS} - {*used}):
        if getattr(options, name) is not None:
            warn_unused(name, "data of this kind have no use for it")
    dataset = _as_dataset(data, options, width)
    dataset = with_time(_without_bounds(dataset), options)
    for name in ("dates", "time_zone", "weekends"):
        if getattr(options, name) is not None and not has_dates(dataset):
            warn_unused(name, "the times are not dates of the ordinary calendar")
    dataset = with_even_clock(_without_empty_rows(dataset), options.time_zone)
    dataset = trajectories.with_runs(dataset, options.runs)
    if options.weekends:
        dataset = dataset.assign_attrs(weekends=options.weekends)
    return sentinels.masked(dataset, options.missing)


def datasets_of(data: Any, options: ReadOptions, width: int | None = None) -> list[xr.Dataset]:
    """One dataset for each trajectory."""
    data = files_named_by(data) or data
    if is_list_of_data(data):
        if not len(data):
            raise InputError("There are no data. Give at least one trajectory.")
        parts = [dataset for each in data for dataset in datasets_of(each, options, width)]
        return joined_if_consecutive(parts)
    return trajectories.split(read(data, options, width))


def is_list_of_data(data: Any) -> bool:
    """And not a list of numbers, or of their rows."""
    return isinstance(data, list | tuple) and not (
        data and isinstance(data[0], Number | list | tuple)
    )


def _as_dataset(data: Any, options: ReadOptions, width: int | None) -> xr.Dataset:
    if hasattr(data, "to_pandas") and not isinstance(data, xr.Dataset | xr.DataArray):
        data = _as_pandas(data)
    if isinstance(data, readers.BareArray):
        return from_array(data.values, options, width).assign_attrs(source=data.source)
    if isinstance(data, pd.Series):
        data = data.to_frame("x" if data.name is None else data.name)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if isinstance(data, Mapping):
        return from_arrays(data)
    if hasattr(data, "__len__") and np.iscomplexobj(data[:1] if isinstance(data, list) else data):
        raise InputError(f"The array is complex. {SPLIT_COMPLEX}")
    try:
        if not getattr(getattr(data, "dtype", None), "names", None):
            data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A {type(data).__name__} is not data. Give a path, a table or an array of numbers."
        ) from error
    return from_array(data, options, width)


def _as_pandas(table: Any) -> Any:
    """From Arrow or Polars."""
    try:
        return table.to_pandas()
    except ImportError:  # Polars needs Arrow for that
        frame = table.to_frame() if hasattr(table, "to_frame") else table
        return pd.DataFrame(frame.to_dict(as_series=False))


def _without_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """The edges of cells and of averaging periods are not variables."""
    named = {
        str(source[key])
        for variable in dataset.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if key in source
    }
    bounds = [
        name
        for name, variable in dataset.variables.items()
        if variable.ndim > 1 and (name in named or str(name).endswith(_BOUNDS_SUFFIXES))
    ]
    return dataset.drop_vars(bounds)


def _without_empty_rows(dataset: xr.Dataset) -> xr.Dataset:
    """Rows with neither a time nor a value were never written."""
    if "time" not in dataset.coords:
        return dataset
    empty = pd.isna(dataset["time"].values)
    for variable in dataset.data_vars.values() if empty.any() else ():
        if "time" in variable.dims and variable.dtype.kind == "f":
            others = [dim for dim in variable.dims if dim != "time"]
            empty = empty & variable.isnull().all(others).values
    if not empty.any():
        return dataset
    return noted(dataset.isel(time=~empty), f"left out {empty.sum()} rows with no time or value")
