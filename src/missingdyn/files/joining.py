"""One record that is split over several files."""

import glob
import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.files.local_time import WALL, with_even_clock
from missingdyn.files.notes import noted, notes_of, source_of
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
    """As one, if they come from files of one form, each of which goes on where another ends."""
    from_files = all("source" in each.attrs and "time" in each.coords for each in datasets)
    if len(datasets) < 2 or not from_files or len(set(map(_form, datasets))) > 1:
        return list(datasets)
    if any(each.sizes["time"] == 0 or "series" in each.attrs for each in datasets):
        return list(datasets)
    parts = sorted(datasets, key=lambda each: each["time"].values[0])
    if not all(_goes_on(*pair) for pair in pairwise(parts)):
        return list(datasets)
    parts = [_by_the_wall(part) for part in parts]
    try:
        whole = xr.concat(parts, "time", "minimal", "minimal", "equals", join="exact")
    except ValueError:  # their other axes differ, which is reported when they are compared
        return list(datasets)
    notes = dict.fromkeys(note for part in parts for note in notes_of(part))
    source = f"{source_of(parts[0])} to {source_of(parts[-1])}"
    whole = whole.assign_attrs(parts[0].attrs | {"source": source, "notes": list(notes)})
    return [noted(with_even_clock(whole, None), f"joined {len(parts)} files into one record")]


def _form(dataset: xr.Dataset) -> Any:
    time = dataset["time"]
    calendar = getattr(time.values[0], "calendar", None) if time.size else None
    variables = frozenset((name, v.dims, str(v.attrs.get("units"))) for name, v in dataset.items())
    kind = "f" if time.dtype.kind in "iu" else time.dtype.kind
    return variables, kind, calendar, str(time.attrs.get("units")), time.attrs.get("time_zone")


def _goes_on(first: xr.Dataset, second: xr.Dataset) -> bool:
    """The second may begin by repeating the last row, as a restarted simulation does."""
    times = np.concatenate([first["time"].values, second["time"].values])
    steps, at = np.diff(times), first.sizes["time"] - 1
    usual = np.sort(steps)[len(steps) // 2]
    if times[at] == times[at + 1]:
        ends = first.isel(time=-1), second.isel(time=0)
        return ends[0].reset_coords(drop=True).equals(ends[1].reset_coords(drop=True))
    return bool(times[at] < times[at + 1] and steps[at] < _LONGEST_STEP * usual)


def _by_the_wall(dataset: xr.Dataset) -> xr.Dataset:
    """Daylight saving that was guessed in one file must be guessed again for the whole."""
    if WALL not in dataset.coords:
        return dataset
    if "time_zone" in dataset["time"].attrs:
        return dataset.drop_vars(WALL)
    return dataset.assign_coords(time=dataset[WALL].values).drop_vars(WALL)
