"""Several trajectories in one dataset. Its attribute `runs` names what tells them apart.

One record that is split over several files.
"""

import glob
import os
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.dates import WALL, with_even_clock
from missingdyn.readers.names import find_name, is_label_name, is_run_name
from missingdyn.readers.table import Reading, choices_in, noted, notes_of, source_of, with_choices

PLACE = "missingdyn place"  # a column that only counts the items of a list

_MEMBER_NAME = re.compile(r"(ens(emble)?_?)?(member)?s?|batch|trial", re.I)
_SHORTEST_RUN = 3
_MOST_COLUMNS_TRIED = 20

_LONGEST_STEP = 1.5  # times the usual one; months differ by less


def with_runs(dataset: xr.Dataset, reading: Reading) -> xr.Dataset:
    """The attribute `label` names a column of labels, even if all rows have the same one."""
    if reading.runs is None and "runs" in dataset.attrs:
        return dataset
    choice = reading.runs
    if str(choice or reading.usual.runs or "").lower() == "none":
        return with_choices(dataset.assign_attrs(runs="none"), runs="none")
    names = [name for name in (*dataset.dims, *dataset.variables) if name != "time"]
    if reading.usual.runs:
        usual = find_name(reading.usual.runs, set(names))
    else:
        usual = None
    if label := _label_column(dataset, usual, reading):
        dataset = dataset.assign_attrs(label=label)
    if choice is not None:
        name = find_name(choice, set(names))
        if name is None:
            raise InputError(
                f"{source_of(dataset)} has no {choice!r} to tell trajectories apart. Give the "
                f"name of a column or a dimension as {spelled('runs')}."
            )
        return _marked(dataset, name)
    if usual is not None and _count(dataset, usual) > 1:
        return _marked(dataset, usual)
    name = _run_dimension(dataset) or _run_column(dataset, reading)
    if name is None and (restarts := _restarts(dataset)) is not None:
        name = "trajectory"
        dataset = dataset.assign_coords(trajectory=("time", restarts))
    if name is None:
        return dataset
    note = (
        f"took {name!r} to part {_count(dataset, name)} trajectories; otherwise give "
        f"{spelled('runs', 'none')}"
    )
    return noted(_marked(dataset, name), note)


def split_dimension(dataset: xr.Dataset) -> list[xr.Dataset]:
    """Trajectories along a dimension, each with its label in the attribute `series`."""
    name = dataset.attrs.get("runs")
    if name not in dataset.dims:
        return [dataset]
    labels = enumerate(plain_labels(dataset[name].values))
    return [dataset.isel({name: k}, drop=True).assign_attrs(series=label) for k, label in labels]


def is_long_table(dataset: xr.Dataset) -> bool:
    name = dataset.attrs.get("runs")
    return name in dataset.coords and dataset[name].dims == ("time",)


def rows_of_each(dataset: xr.Dataset) -> list[Ints]:
    """The rows of each trajectory, in the order in which they first appear."""
    if not is_long_table(dataset):
        return [np.arange(dataset.sizes["time"])]
    run = pd.factorize(dataset[dataset.attrs["runs"]].values, use_na_sentinel=False)[0]
    return np.split(np.argsort(run, kind="stable"), np.cumsum(np.bincount(run))[:-1])


def labels_at(dataset: xr.Dataset, rows: Ints, even_of_one: bool = False) -> list[Any]:
    """The label of the trajectory that each row belongs to, or None.

    With `even_of_one`, a column of labels counts even if it parts nothing.
    """
    if "series" in dataset.attrs:
        return [dataset.attrs["series"]] * len(rows)
    name = dataset.attrs["runs"] if is_long_table(dataset) else None
    if name in (None, PLACE):
        name = dataset.attrs.get("label") if even_of_one else None
    if name not in dataset.variables or not dataset.sizes["time"]:
        return [None] * len(rows)
    return plain_labels(dataset[name].values[rows])


def plain_labels(values: np.ndarray) -> list[Any]:
    """Whole numbers are integers again, though a table has held them as floats."""
    if values.dtype.kind in "Mm":
        return list(values)
    labels = values.tolist()
    return [int(k) if isinstance(k, float) and k.is_integer() else k for k in labels]


def _marked(dataset: xr.Dataset, name: Any) -> xr.Dataset:
    if name not in dataset.dims:
        dataset = dataset.set_coords(name)
    dataset = dataset.assign_attrs(runs=name)
    if name == PLACE:
        return dataset
    return with_choices(dataset, runs=str(name))


def _count(dataset: xr.Dataset, name: Any) -> int:
    return len(pd.unique(dataset[name].values.ravel()))


def _columns(dataset: xr.Dataset, reading: Reading) -> list[Any]:
    """Those that could hold labels."""
    along_time = [name for name, v in dataset.variables.items() if v.dims == ("time",)]
    return [name for name in along_time if name not in ("time", PLACE, *reading.variables)]


def _label_column(dataset: xr.Dataset, usual: Any, reading: Reading) -> Any:
    """One that has the same label in all the rows of a trajectory."""
    if PLACE in dataset:
        trajectory = dataset[PLACE].values
    else:
        trajectory = np.zeros(dataset.sizes["time"])
    goes_on = np.diff(trajectory) == 0
    for name in _columns(dataset, reading):
        if name == usual or is_label_name(name):
            codes = pd.factorize(dataset[name].values)[0]
            if (codes >= 0).all() and not np.diff(codes)[goes_on].any():
                return name
    return None


def _run_dimension(dataset: xr.Dataset) -> Any:
    has_third_axis = any(variable.ndim > 2 for variable in dataset.data_vars.values())
    for dim, size in dataset.sizes.items():
        if size > 1 and (is_run_name(dim) or (has_third_axis and _MEMBER_NAME.fullmatch(str(dim)))):
            return dim
    return None


def _run_column(dataset: xr.Dataset, reading: Reading) -> Any:
    """A column that is called a run, or within each of whose values repeated times do not."""
    columns = _columns(dataset, reading)
    repeats = "time" in dataset.coords and not dataset.indexes["time"].is_unique
    named = list(filter(is_label_name, columns))
    for name in (named + columns if repeats else named)[:_MOST_COLUMNS_TRIED]:
        run = pd.factorize(dataset[name].values, use_na_sentinel=False)[0]
        counts = np.bincount(run)
        # A name is enough for short series, unless each row has its own label and its own time.
        is_named = repeats and name in named and (counts.max() > 1 or _count(dataset, "time") == 1)
        if len(counts) < 2 or (counts.min() < _SHORTEST_RUN and not is_named):
            continue
        if not repeats:
            if np.count_nonzero(np.diff(run)) == len(counts) - 1:  # each run is one block of rows
                return name
        elif name in named or dataset.indexes["time"].duplicated().sum() >= _SHORTEST_RUN:
            pairs = pd.MultiIndex.from_arrays([run, dataset["time"].values])
            if not pairs.has_duplicates:
                return name
    return None


def _restarts(dataset: xr.Dataset) -> np.ndarray | None:
    """Number the runs of a table whose time returns to its first value."""
    if "time" not in dataset.coords or not dataset.sizes["time"]:
        return None
    times = dataset["time"].values
    run = np.cumsum(times == times[0])
    if run[-1] > 1 and np.bincount(run)[1:].min() >= _SHORTEST_RUN:
        return run
    return None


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
