"""The one route from files and tables in memory to tables whose time dimension is `time`.

Training data, later data and futures all come through `read_tables`. Its steps are: open each
source, find its times and its trajectories, join the files that go on from one another, and mask
the missing values. What one source settles holds for the others.
"""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.errors import InputError, spelled, warn_unused
from missingdyn.options import FILE_OPTIONS, ReadOptions
from missingdyn.readers import trajectories
from missingdyn.readers.dates import AmbiguousDates, has_dates, with_even_clock
from missingdyn.readers.formats import read_file
from missingdyn.readers.in_memory import as_table
from missingdyn.readers.missing_values import masked
from missingdyn.readers.names import find_name
from missingdyn.readers.table import NO_STATE, Reading, Table
from missingdyn.readers.time_column import with_time
from missingdyn.readers.trajectories import files_named_by, joined_if_consecutive

_BOUNDS_SUFFIXES = ("_bnds", "_bounds")
_LAYOUT_OPTIONS = ("header", "table", "sheet")

_VERSION_NAME = re.compile(r"\w*versions?|(exp)?ver|release|revision|vintage", re.IGNORECASE)
_MOST_VERSIONS = 4

_MANY = 10  # frames, which are then quicker to read as one long table


def opened_together(sources: Sequence[Any], reading: Reading) -> list[Table]:
    """A text file that leaves its numbers in doubt is opened again, if another settles them."""
    parts = [_opened(source, reading) for source in sources]
    settled = reading.after(parts)
    if len(parts) == 1 or settled == reading:
        return parts
    for index, source in enumerate(sources):
        if _is_path(source) and _is_in_doubt(parts[index], settled):
            parts[index] = _opened(source, settled)
    return parts


def _is_in_doubt(table: Table, settled: Reading) -> bool:
    """1.234 may be a thousand and more, and a word that comes once may be a code."""
    if settled.usual.decimal == "," and table.choices.decimal is None:
        return True
    return any("problem" in v.attrs and NO_STATE not in v.attrs for v in table.variables.values())


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _opened(source: Any, reading: Reading) -> Table:
    table, used = _file(source, reading) if _is_path(source) else (as_table(source, reading), ())
    for name in sorted({*FILE_OPTIONS} - {*used}):
        if getattr(reading, name) is not None:
            warn_unused(name, "data of this kind have no use for it")
    table = table.with_choices(**{name: getattr(reading, name) for name in used})
    return replace(table, dataset=_without_bounds(table.dataset), role=reading.role or table.role)


def _file(path: Any, reading: Reading) -> tuple[Table, Collection[str]]:
    """It is laid out as the training data were, unless a model's variables are then not found."""
    usual = {name: getattr(reading.usual, name) for name in _LAYOUT_OPTIONS}
    usual = {name: value for name, value in usual.items() if value and not getattr(reading, name)}
    if usual:
        with suppress(InputError):
            table, used = read_file(
                Path(path).expanduser(), Reading.of(reading, **usual), str(path)
            )
            if any(find_name(name, table.dataset.variables) for name in reading.variables):
                return table, used
    return read_file(Path(path).expanduser(), reading, str(path))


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
    return dataset.drop_vars(bounds) if bounds else dataset


def with_versions_merged(table: Table, runs: str | None) -> Table:
    """Merge a series that is spread along a dimension, as final and preliminary values are.

    Each entry is then missing wherever another is known. They could also be different things, so
    they are merged only if the name says what they are.
    """
    for dim, size in table.dataset.sizes.items():
        dataset = table.dataset
        if dim in ("time", runs, table.runs) or not 1 < size <= _MOST_VERSIONS:
            continue
        along = {n: dataset[n] for n, v in table.variables.items() if {dim, "time"} <= set(v.dims)}
        if not along or not all(_never_overlap(array, dim) for array in along.values()):
            continue
        if _VERSION_NAME.fullmatch(str(dim)):
            merged = {name: array.max([dim], keep_attrs=True) for name, array in along.items()}
            note = f"merged the versions along {dim!r}; {spelled('runs', dim)} keeps them apart"
            table = table.holding(dataset.drop_dims([dim]).assign(merged))
        else:
            note = f"the entries of {dim!r} are never known together; merge them, if they are one"
        table = table.noted(note)
    return table


def _never_overlap(array: xr.DataArray, dim: Any) -> bool:
    if array.dtype.kind != "f" or not array.size or array.isel(time=0).count(dim).max() > 1:
        return False
    is_known = array.notnull()
    others = [other for other in array.dims if other != dim]
    return bool(is_known.sum(dim).max() == 1 and is_known.any(others).sum() > 1)


def read_record(data: Any, options: ReadOptions) -> Table:
    """One record, which a pattern may spread over several files."""
    files = files_named_by(data)
    first, *others = _records(files or [data], Reading.of(options))
    if others:
        overlaps = [n for each in (first, *others) for n in each.notes if "overlap" in n]
        if overlaps:
            fault = "overlap with different values"
        else:
            fault = "do not follow one another in time"
        raise InputError(
            f"The {len(others) + 1} files of {data} {fault}, so they are not one record. "
            "Read each by itself, or give the pattern to fit or forecast."
        )
    return first


def read_tables(data: Any, options: ReadOptions) -> list[Table]:
    """Each is one trajectory, or a long table whose column `runs` labels several."""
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


def _records(sources: Sequence[Any], reading: Reading) -> list[Table]:
    parts = _timed_together(opened_together(sources, reading), reading)
    records = joined_if_consecutive(parts)
    if len(records) < len(parts) and not reading.knows_zone:  # clocks may change between files
        records = [with_even_clock(record, None) for record in records]
    return masked(records, reading)


def _timed_together(parts: Sequence[Table], reading: Reading) -> list[Table]:
    """The longest goes first, since it shows best what its columns are."""
    lengths = [max(part.dataset.sizes.values(), default=0) for part in parts]
    timed: dict[int, Table] = {}
    for index in sorted(range(len(parts)), key=lambda k: -lengths[k]):
        try:
            timed[index] = _timed(parts[index], reading)
        except AmbiguousDates:  # another file may settle their order
            continue
        reading = reading.after([timed[index]])
    return [timed[k] if k in timed else _timed(part, reading) for k, part in enumerate(parts)]


def _timed(table: Table, reading: Reading) -> Table:
    """With its time axis, and with what tells its trajectories apart."""
    table = with_versions_merged(with_time(table, reading), reading.runs)
    for name in ("dates", "time_zone", "weekends"):
        if getattr(reading, name) is not None and not has_dates(table.dataset):
            warn_unused(name, "the times are not dates of the ordinary calendar")
    table = _without_empty_rows(table)
    if reading.time_zone or not reading.knows_zone:
        table = with_even_clock(table, reading.time_zone)
    table = replace(table, weekends=reading.weekends or table.weekends)
    return trajectories.with_runs(table, reading)


def _without_empty_rows(table: Table) -> Table:
    """Rows with neither a time nor a value were never written."""
    if not table.has_times:
        return table
    empty = pd.isna(table.time.values)
    if empty.any():
        for variable in table.variables.values():
            if "time" in variable.dims and variable.dtype.kind == "f":
                others = [dim for dim in variable.dims if dim != "time"]
                empty = empty & variable.isnull().all(others).values
    if not empty.any():
        return table
    return table.rows(~empty).noted(f"left out {empty.sum()} rows with no time or value")


def _as_one_table(frames: Sequence[Any], reading: Reading) -> Table | None:
    """Many frames of one form, end to end. It only saves time; None if they must be read singly."""
    if len(frames) < _MANY or not all(isinstance(f, pd.DataFrame) and len(f) for f in frames):
        return None
    longest = max(frames, key=len)
    for frame in frames:
        if frame.index.dtype != longest.index.dtype or not frame.dtypes.equals(longest.dtypes):
            return None
    (sample,) = _timed_together(opened_together([longest], reading), reading)
    if sample.runs is not None or not sample.has_times:
        return None
    whole = pd.concat(frames, ignore_index=isinstance(longest.index, pd.RangeIndex))
    whole[trajectories.PLACE] = np.repeat(np.arange(len(frames)), list(map(len, frames)))
    (table,) = _records([whole], Reading.of(reading.after([sample]), runs=trajectories.PLACE))
    for name in sample.dataset.data_vars:  # a counter begins anew in each frame
        table.dataset.variables[name].attrs = sample.dataset.variables[name].attrs
    return table
