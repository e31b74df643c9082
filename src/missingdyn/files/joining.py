"""One record that is split over several files."""

import glob
import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files.choices import choices_in, with_choices
from missingdyn.files.local_time import WALL, with_even_clock
from missingdyn.files.notes import noted, notes_of, source_of
from missingdyn.files.trajectories import is_long_table, labels_at
from missingdyn.support.errors import InputError

_LONGEST_STEP = 1.5  # times the usual one; months differ by less


def files_named_by(data: Any) -> list[str] | None:
    """Those that a pattern such as sst_*.nc matches; None for anything but a pattern."""
    if not isinstance(data, str | os.PathLike) or os.path.exists(data):
        return None
    pattern = os.fspath(data)
    if glob.escape(pattern) == pattern:
        return None
    if not (found := sorted(glob.glob(pattern))):
        raise InputError(f"No file matches {pattern}. Check the path.")
    return found


def joined_if_consecutive(datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """As one, if they come from files of one form, each of which goes on where another ends.

    A file may begin with rows that the one before has too.
    """
    datasets = list(datasets)
    if len(datasets) < 2 or not all(map(_is_timed_file, datasets)):
        return datasets
    if any(map(is_long_table, datasets)):
        return _long_tables_joined(datasets)
    if len(set(map(_form, datasets))) > 1 or len(set(map(_label, datasets))) > 1:
        return datasets
    parts = sorted(map(_earliest_first, datasets), key=lambda each: each["time"].values[0])
    new_rows = [parts[0]]
    for first, second in pairwise(parts):
        shared = int((second["time"].values <= first["time"].values[-1]).sum())
        is_later = first["time"].values[0] < second["time"].values[0]
        if not is_later or not (shared or _goes_on(first, second)):
            return datasets
        if shared and not _rows(first, slice(-shared, None)).equals(_rows(second, slice(shared))):
            note = (
                f"its times overlap with those of {source_of(first)}, but its values differ, so "
                "the files were taken for separate trajectories; if they are one record, remove "
                "the overlap from one"
            )
            return [noted(each, note) if _is_same_file(each, second) else each for each in datasets]
        new_rows.append(second.isel(time=slice(shared, None)))
    whole = _end_to_end(new_rows)
    if whole is None:
        return datasets
    return [with_even_clock(whole, None)]


def _long_tables_joined(tables: list[xr.Dataset]) -> list[xr.Dataset]:
    """As one, unless a label has other values at the same time in two of them."""
    name = next(filter(is_long_table, tables)).attrs["runs"]
    if any(name not in table.variables for table in tables):
        return tables
    marked = [table.set_coords(name).assign_attrs(runs=name) for table in tables]
    if len(set(map(_form, marked))) > 1:
        return tables
    whole = _end_to_end(sorted(marked, key=lambda each: each["time"].values.min()))
    if whole is None:
        return tables
    keys = pd.MultiIndex.from_arrays([whole[name].values, whole["time"].values])
    again = np.flatnonzero(keys.duplicated())
    key, _ = pd.factorize(keys)
    first_with_key = np.unique(key, return_index=True)[1]
    if not _rows(whole, again).equals(_rows(whole, first_with_key[key[again]])):
        return tables
    return [whole.isel(time=np.sort(first_with_key))]


def _end_to_end(parts: Sequence[xr.Dataset]) -> xr.Dataset | None:
    """None if their other axes differ, which is reported when they are compared."""
    parts = [_by_the_wall(part) for part in parts]
    try:
        whole = xr.concat(parts, "time", "minimal", "minimal", "equals", join="exact")
    except ValueError:
        return None
    notes = dict.fromkeys(note for part in parts for note in notes_of(part))
    source = f"{source_of(parts[0])} to {source_of(parts[-1])}"
    whole = whole.assign_attrs(parts[0].attrs | {"source": source, "notes": list(notes)})
    whole = with_choices(whole, **vars(choices_in(parts)))
    return noted(whole, f"joined {len(parts)} files into one record")


def _is_timed_file(dataset: xr.Dataset) -> bool:
    is_timed = "time" in dataset.coords and dataset.sizes["time"] > 0
    if not is_timed or "source" not in dataset.attrs or "series" in dataset.attrs:
        return False
    return not pd.isna(dataset["time"].values).any()


def _is_same_file(first: xr.Dataset, second: xr.Dataset) -> bool:
    return source_of(first) == source_of(second)


def _label(dataset: xr.Dataset) -> Any:
    return labels_at(dataset, np.zeros(1, int), even_of_one=True)[0]


def _form(dataset: xr.Dataset) -> Any:
    time = dataset["time"]
    calendar = getattr(time.values[0], "calendar", None)
    variables = frozenset((name, v.dims, str(v.attrs.get("units"))) for name, v in dataset.items())
    kind = "f" if time.dtype.kind in "iu" else time.dtype.kind
    return variables, kind, calendar, str(time.attrs.get("units")), time.attrs.get("time_zone")


def _earliest_first(dataset: xr.Dataset) -> xr.Dataset:
    if dataset.indexes["time"].is_monotonic_decreasing:
        return dataset.isel(time=slice(None, None, -1))
    return dataset


def _rows(dataset: xr.Dataset, index: Any) -> xr.Dataset:
    """Their times and values, without the numbers of their lines."""
    return dataset.isel(time=index).reset_coords(drop=True)


def _goes_on(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether no more than a step lies between them."""
    steps = np.diff(np.concatenate([first["time"].values, second["time"].values]))
    usual = np.sort(steps)[len(steps) // 2]
    return bool(steps[first.sizes["time"] - 1] < _LONGEST_STEP * usual)


def _by_the_wall(dataset: xr.Dataset) -> xr.Dataset:
    """Daylight saving that was guessed in one file must be guessed again for the whole."""
    if WALL not in dataset.coords:
        return dataset
    if "time_zone" in dataset["time"].attrs:
        return dataset.drop_vars(WALL)
    return dataset.assign_coords(time=dataset[WALL].values).drop_vars(WALL)
