"""The one way in: from files and tables in memory to datasets whose time dimension is `time`.

Training data, later data and futures all come through `datasets_of`. Its steps are: open each
source, find its times and its trajectories, join the files that go on from one another, and mask
the missing values. What one source settles holds for the others.
"""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files import sentinels, trajectories
from missingdyn.files.choices import Reading
from missingdyn.files.dates import AmbiguousDates
from missingdyn.files.joining import files_named_by, joined_if_consecutive
from missingdyn.files.local_time import WALL, has_dates, with_even_clock
from missingdyn.files.notes import noted, notes_of
from missingdyn.files.opening import opened_together
from missingdyn.files.options import ReadOptions
from missingdyn.files.time_axis import with_time
from missingdyn.files.versions import with_versions_merged
from missingdyn.support.errors import InputError, warn_unused

_MANY = 10  # frames, which are then quicker to read as one long table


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
    return sentinels.masked(joined_if_consecutive(parts), reading)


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
