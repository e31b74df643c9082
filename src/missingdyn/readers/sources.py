"""From a path or a container in memory to a dataset, whose time axis is still to be found.

One series that a file spreads along a dimension, as with final and preliminary values.

The one way in: from files and tables in memory to datasets whose time dimension is `time`.

Training data, later data and futures all come through `datasets_of`. Its steps are: open each
source, find its times and its trajectories, join the files that go on from one another, and mask
the missing values. What one source settles holds for the others.
"""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.errors import InputError, spelled, warn_unused
from missingdyn.options import FILE_OPTIONS, ReadOptions
from missingdyn.readers import trajectories
from missingdyn.readers.dates import WALL, AmbiguousDates, has_dates, with_even_clock
from missingdyn.readers.formats import BareArray, read_file
from missingdyn.readers.in_memory import from_array, from_arrays, from_frame
from missingdyn.readers.missing_values import masked
from missingdyn.readers.names import SPLIT_COMPLEX, find_name
from missingdyn.readers.table import NO_STATE, Reading, choices_in, noted, notes_of, with_choices
from missingdyn.readers.time_column import with_time
from missingdyn.readers.trajectories import files_named_by, joined_if_consecutive

_BOUNDS_SUFFIXES = ("_bnds", "_bounds")
_LAYOUT_OPTIONS = ("header", "table", "sheet")

_VERSION_NAME = re.compile(r"\w*versions?|(exp)?ver|release|revision|vintage", re.IGNORECASE)
_MOST_VERSIONS = 4

_MANY = 10  # frames, which are then quicker to read as one long table


def opened_together(sources: Sequence[Any], reading: Reading) -> list[xr.Dataset]:
    """A text file that leaves its numbers in doubt is opened again, if another settles them."""
    parts = [_opened(source, reading) for source in sources]
    settled = reading.after(parts)
    if len(parts) == 1 or settled == reading:
        return parts
    for index, source in enumerate(sources):
        if _is_path(source) and _is_in_doubt(parts[index], settled):
            parts[index] = _opened(source, settled)
    return parts


def _is_in_doubt(dataset: xr.Dataset, settled: Reading) -> bool:
    """1.234 may be a thousand and more, and a word that comes once may be a code."""
    if settled.usual.decimal == "," and choices_in([dataset]).decimal is None:
        return True
    return any("problem" in v.attrs and NO_STATE not in v.attrs for v in dataset.values())


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _opened(source: Any, reading: Reading) -> xr.Dataset:
    used: Collection[str] = ()
    if _is_path(source):
        dataset, used = _file(source, reading)
    else:
        dataset = _as_dataset(source, reading)
    for name in sorted({*FILE_OPTIONS} - {*used}):
        if getattr(reading, name) is not None:
            warn_unused(name, "data of this kind have no use for it")
    if given := {name: getattr(reading, name) for name in used}:
        dataset = with_choices(dataset, **given)
    if reading.role:
        dataset = dataset.assign_attrs(role=reading.role)
    return _without_bounds(dataset)


def _file(path: Any, reading: Reading) -> tuple[xr.Dataset, Collection[str]]:
    """It is laid out as the training data were, unless a model's variables are then not found."""

    def read_with(options: Reading) -> tuple[xr.Dataset, Collection[str]]:
        found, used = read_file(Path(path), options, str(path))
        return _as_dataset(found, options), used

    usual = {name: getattr(reading.usual, name) for name in _LAYOUT_OPTIONS}
    usual = {name: value for name, value in usual.items() if value and not getattr(reading, name)}
    if usual:
        with suppress(InputError):
            dataset, used = read_with(Reading.of(reading, **usual))
            if any(find_name(name, dataset.variables) for name in reading.variables):
                return dataset, used
    return read_with(reading)


def _as_dataset(data: Any, reading: Reading) -> xr.Dataset:
    """From any table or array in memory."""
    if hasattr(data, "to_pandas") and not isinstance(data, xr.Dataset | xr.DataArray):
        data = _as_pandas(data)
    if isinstance(data, BareArray):
        return from_array(data.values, reading).assign_attrs(source=data.source)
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
    return from_array(data, reading)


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


def with_versions_merged(dataset: xr.Dataset, runs: str | None) -> xr.Dataset:
    """Its entries take turns: each is missing wherever another is known.

    They could also be different things, so they are merged only if the name says what they are.
    """
    for dim, size in dataset.sizes.items():
        if dim in ("time", runs, dataset.attrs.get("runs")) or not 1 < size <= _MOST_VERSIONS:
            continue
        along = {n: v for n, v in dataset.data_vars.items() if {dim, "time"} <= set(v.dims)}
        if not along or not all(_take_turns(array, dim) for array in along.values()):
            continue
        if _VERSION_NAME.fullmatch(str(dim)):
            merged = {name: array.max([dim], keep_attrs=True) for name, array in along.items()}
            note = f"merged the versions along {dim!r}; {spelled('runs', dim)} keeps them apart"
            dataset = dataset.drop_dims([dim]).assign(merged)
        else:
            note = f"the entries of {dim!r} are never known together; merge them, if they are one"
        dataset = noted(dataset, note)
    return dataset


def _take_turns(array: xr.DataArray, dim: Any) -> bool:
    if array.dtype.kind != "f" or not array.size or array.isel(time=0).count(dim).max() > 1:
        return False
    is_known = array.notnull()
    others = [other for other in array.dims if other != dim]
    return bool(is_known.sum(dim).max() == 1 and is_known.any(others).sum() > 1)


def read(data: Any, options: ReadOptions) -> xr.Dataset:
    """One record, which a pattern may spread over several files."""
    files = files_named_by(data)
    first, *others = _records(files or [data], Reading.of(options))
    if others:
        overlaps = [n for each in (first, *others) for n in notes_of(each) if "overlap" in n]
        if overlaps:
            fault = "overlap with different values"
        else:
            fault = "do not follow one another in time"
        raise InputError(
            f"The {len(others) + 1} files of {data} {fault}, so they are not one record. "
            "Read each by itself, or give the pattern to fit or forecast."
        )
    return first


def datasets_of(data: Any, options: ReadOptions) -> list[xr.Dataset]:
    """Each is one trajectory, or a long table whose attribute `runs` names its labels."""
    sources = _sources(data)
    reading = Reading.of(options)
    table = _as_one_table(sources, reading)
    records = _records(sources, reading) if table is None else [table]
    return [part for record in records for part in trajectories.split_dimension(record)]


def _sources(data: Any) -> list[Any]:
    """The files and the tables, with lists and patterns written out."""
    if files := files_named_by(data):
        return files
    is_list = isinstance(data, list | tuple)
    if is_list and not data:
        raise InputError("There are no data. Give at least one trajectory.")
    if not is_list or isinstance(data[0], Number | list | tuple):  # numbers, or rows of them
        return [data]
    return [source for each in data for source in _sources(each)]


def _records(sources: Sequence[Any], reading: Reading) -> list[xr.Dataset]:
    parts = _timed_together(opened_together(sources, reading), reading)
    return masked(joined_if_consecutive(parts), reading)


def _timed_together(parts: Sequence[xr.Dataset], reading: Reading) -> list[xr.Dataset]:
    """The longest goes first, since it shows best what its columns are."""
    by_length = sorted(range(len(parts)), key=lambda k: -max(parts[k].sizes.values(), default=0))
    timed: dict[int, xr.Dataset] = {}
    for index in by_length:
        try:
            timed[index] = _timed(parts[index], reading)
        except AmbiguousDates:  # another file may settle their order
            continue
        reading = reading.after([timed[index]])
    return [timed[k] if k in timed else _timed(part, reading) for k, part in enumerate(parts)]


def _timed(dataset: xr.Dataset, reading: Reading) -> xr.Dataset:
    """With its time axis, and with what tells its trajectories apart."""
    dataset = with_versions_merged(with_time(dataset, reading), reading.runs)
    for name in ("dates", "time_zone", "weekends"):
        if getattr(reading, name) is not None and not has_dates(dataset):
            warn_unused(name, "the times are not dates of the ordinary calendar")
    dataset = with_even_clock(_without_empty_rows(dataset), reading.time_zone)
    if reading.weekends:
        dataset = dataset.assign_attrs(weekends=reading.weekends)
    return trajectories.with_runs(dataset, reading)


def _without_empty_rows(dataset: xr.Dataset) -> xr.Dataset:
    """Rows with neither a time nor a value were never written."""
    if "time" not in dataset.coords:
        return dataset
    empty = pd.isna(dataset["time"].values)
    if empty.any():
        for variable in dataset.data_vars.values():
            if "time" in variable.dims and variable.dtype.kind == "f":
                others = [dim for dim in variable.dims if dim != "time"]
                empty = empty & variable.isnull().all(others).values
    if not empty.any():
        return dataset
    return noted(dataset.isel(time=~empty), f"left out {empty.sum()} rows with no time or value")


def _as_one_table(frames: Sequence[Any], reading: Reading) -> xr.Dataset | None:
    """Many frames of one form, end to end. It only saves time; None if they must be read singly."""
    if len(frames) < _MANY or not all(isinstance(f, pd.DataFrame) and len(f) for f in frames):
        return None
    longest = max(frames, key=len)
    for frame in frames:
        if frame.index.dtype != longest.index.dtype or not frame.dtypes.equals(longest.dtypes):
            return None
    (sample,) = _timed_together(opened_together([longest], reading), reading)
    if "runs" in sample.attrs or "time" not in sample.coords:
        return None
    whole = pd.concat(frames, ignore_index=isinstance(longest.index, pd.RangeIndex))
    whole[trajectories.PLACE] = np.repeat(np.arange(len(frames)), list(map(len, frames)))
    (table,) = _records([whole], Reading.of(reading.after([sample]), runs=trajectories.PLACE))
    if WALL in table.coords:  # each frame must undo daylight saving for itself
        return None
    for name in sample.data_vars:  # a counter begins anew in each frame
        table.variables[name].attrs = sample.variables[name].attrs
    return table
