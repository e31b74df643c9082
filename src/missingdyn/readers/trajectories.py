"""How tables map to trajectories: several in one table, or one that is split over several files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.dates import WALL, with_even_clock
from missingdyn.readers.names import find_name, is_label_name, is_run_name
from missingdyn.readers.table import Reading, Table, choices_in

PLACE = "missingdyn place"  # a column that only counts the items of a list

_MEMBER_NAME = re.compile(r"(ens(emble)?_?)?(member)?s?|batch|trial", re.I)
_SHORTEST_RUN = 3
_MOST_COLUMNS_TRIED = 20

_LONGEST_STEP = 1.5  # times the usual one; months differ by less


def with_runs(table: Table, reading: Reading) -> Table:
    """Find the column or the dimension that tells its trajectories apart."""
    choice = reading.runs
    if choice is None and table.runs is not None:
        return table
    if str(choice or reading.usual.runs or "").lower() == "none":
        return replace(table, runs="none").with_choices(runs="none")
    dataset = table.dataset
    names = {*dataset.dims, *dataset.variables} - {"time"}
    usual = find_name(reading.usual.runs, names) if reading.usual.runs else None
    if label := _label_column(dataset, usual, reading):
        table = replace(table, label=label)
    if choice is not None:
        name = find_name(choice, names)
        if name is None:
            raise InputError(
                f"{table.name} has no {choice!r} to tell trajectories apart. Give the "
                f"name of a column or a dimension as {spelled('runs')}."
            )
        return _marked(table, name)
    if usual is not None and _count(dataset, usual) > 1:
        return _marked(table, usual)
    name = _run_dimension(dataset) or _run_column(dataset, reading)
    if name is None and (restarts := _restarts(dataset)) is not None:
        name = "trajectory"
        table = table.holding(dataset.assign_coords(trajectory=("time", restarts)))
    if name is None:
        return table
    return _marked(table, name).noted(
        f"took {name!r} to part {_count(table.dataset, name)} trajectories; otherwise give "
        f"{spelled('runs', 'none')}"
    )


def split_dimension(table: Table) -> list[Table]:
    """Trajectories along a dimension, each with its label."""
    if table.runs not in table.dataset.dims:
        return [table]
    return [
        replace(table, dataset=table.dataset.isel({table.runs: k}, drop=True), series=label)
        for k, label in enumerate(plain_labels(table.dataset[table.runs].values))
    ]


def is_long_table(table: Table) -> bool:
    return table.runs in table.dataset.coords and table.dataset[table.runs].dims == ("time",)


def rows_of_each(table: Table) -> list[Ints]:
    """The rows of each trajectory, in the order in which they first appear."""
    if not is_long_table(table):
        return [np.arange(table.length)]
    run = pd.factorize(table.dataset[table.runs].values, use_na_sentinel=False)[0]
    return np.split(np.argsort(run, kind="stable"), np.cumsum(np.bincount(run))[:-1])


def split_rows(table: Table) -> list[Table]:
    """A table for each trajectory."""
    if not is_long_table(table):
        return [table]
    return [table.rows(rows) for rows in rows_of_each(table)]


def labels_at(table: Table, rows: Ints, even_of_one: bool = False) -> list[Any]:
    """The label of the trajectory that each row belongs to, or None.

    With `even_of_one`, a column of labels counts even if it parts nothing.
    """
    if table.series is not None:
        return [table.series] * len(rows)
    name = table.runs if is_long_table(table) else None
    if name in (None, PLACE):
        name = table.label if even_of_one else None
    if name not in table.dataset.variables or not table.length:
        return [None] * len(rows)
    return plain_labels(table.dataset[name].values[rows])


def plain_labels(values: np.ndarray) -> list[Any]:
    """Whole numbers are integers again, though a table has held them as floats."""
    if values.dtype.kind in "Mm":
        return list(values)
    labels = values.tolist()
    return [int(k) if isinstance(k, float) and k.is_integer() else k for k in labels]


def _marked(table: Table, name: Any) -> Table:
    if name not in table.dataset.dims:
        table = table.holding(table.dataset.set_coords(name))
    table = replace(table, runs=name)
    return table if name == PLACE else table.with_choices(runs=str(name))


def _count(dataset: xr.Dataset, name: Any) -> int:
    return len(pd.unique(dataset[name].values.ravel()))


def _columns(dataset: xr.Dataset, reading: Reading) -> list[Any]:
    """Those that could hold labels."""
    along_time = [name for name, v in dataset.variables.items() if v.dims == ("time",)]
    return [name for name in along_time if name not in ("time", PLACE, *reading.variables)]


def _label_column(dataset: xr.Dataset, usual: Any, reading: Reading) -> Any:
    """One that has the same label in all the rows of a trajectory."""
    trajectory = dataset[PLACE].values if PLACE in dataset else np.zeros(dataset.sizes["time"])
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


def joined_if_consecutive(tables: list[Table]) -> list[Table]:
    """As one, if they come from files of one form, each of which goes on where another ends.

    A file may begin with rows that the one before has too.
    """
    if len(tables) < 2 or not all(map(_is_timed_file, tables)):
        return tables
    if any(map(is_long_table, tables)):
        return _long_tables_joined(tables)
    labels = {labels_at(table, np.zeros(1, int), even_of_one=True)[0] for table in tables}
    if len(set(map(_form, tables))) > 1 or len(labels) > 1:
        return tables
    parts = sorted(map(_earliest_first, tables), key=lambda each: each.time.values[0])
    new_rows = [parts[0]]
    for first, second in pairwise(parts):
        shared = int((second.time.values <= first.time.values[-1]).sum())
        is_later = first.time.values[0] < second.time.values[0]
        if not is_later or not (shared or _goes_on(first, second)):
            return tables
        if shared and not _rows(first, slice(-shared, None)).equals(_rows(second, slice(shared))):
            note = (
                f"its times overlap with those of {first.name}, but its values differ, so "
                "the files were taken for separate trajectories; if they are one record, remove "
                "the overlap from one"
            )
            return [each.noted(note) if each.name == second.name else each for each in tables]
        new_rows.append(second.rows(slice(shared, None)))
    whole = _end_to_end(new_rows)
    return tables if whole is None else [with_even_clock(whole, None)]


def _long_tables_joined(tables: list[Table]) -> list[Table]:
    """As one, unless a label has other values at the same time in two of them."""
    name = next(filter(is_long_table, tables)).runs
    if any(name not in table.dataset.variables for table in tables):
        return tables
    marked = [_marked(table, name) for table in tables]
    if len(set(map(_form, marked))) > 1:
        return tables
    whole = _end_to_end(sorted(marked, key=lambda each: each.time.values.min()))
    if whole is None:
        return tables
    keys = pd.MultiIndex.from_arrays([whole.dataset[name].values, whole.time.values])
    again = np.flatnonzero(keys.duplicated())
    key, _ = pd.factorize(keys)
    first_with_key = np.unique(key, return_index=True)[1]
    if not _rows(whole, again).equals(_rows(whole, first_with_key[key[again]])):
        return tables
    return [whole.rows(np.sort(first_with_key))]


def _end_to_end(parts: Sequence[Table]) -> Table | None:
    """None if their other axes differ, which is reported when they are compared."""
    datasets = [_by_the_wall(part.dataset) for part in parts]
    try:
        whole = xr.concat(datasets, "time", "minimal", "minimal", "equals", join="exact")
    except ValueError:
        return None
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    source = f"{parts[0].name} to {parts[-1].name}"
    table = replace(parts[0], dataset=whole, source=source, notes=notes, choices=choices_in(parts))
    return table.noted(f"joined {len(parts)} files into one record")


def _is_timed_file(table: Table) -> bool:
    is_whole_file = table.source is not None and table.series is None
    return is_whole_file and table.has_times and table.length > 0 and not table.time.isnull().any()


def _form(table: Table) -> Any:
    time = table.time
    calendar = getattr(time.values[0], "calendar", None)
    variables = frozenset(
        (name, v.dims, str(v.attrs.get("units"))) for name, v in table.dataset.items()
    )
    kind = "f" if time.dtype.kind in "iu" else time.dtype.kind
    return variables, kind, calendar, str(time.attrs.get("units")), time.attrs.get("time_zone")


def _earliest_first(table: Table) -> Table:
    if table.dataset.indexes["time"].is_monotonic_decreasing:
        return table.rows(slice(None, None, -1))
    return table


def _rows(table: Table, index: Any) -> xr.Dataset:
    """Their times and values, without the numbers of their lines."""
    return table.dataset.isel(time=index).reset_coords(drop=True)


def _goes_on(first: Table, second: Table) -> bool:
    """Whether no more than a step lies between them."""
    steps = np.diff(np.concatenate([first.time.values, second.time.values]))
    usual = np.sort(steps)[len(steps) // 2]
    return bool(steps[first.length - 1] < _LONGEST_STEP * usual)


def _by_the_wall(dataset: xr.Dataset) -> xr.Dataset:
    """Daylight saving that was guessed in one file must be guessed again for the whole."""
    if WALL not in dataset.coords:
        return dataset
    if "time_zone" in dataset["time"].attrs:
        return dataset.drop_vars(WALL)
    return dataset.assign_coords(time=dataset[WALL].values).drop_vars(WALL)
