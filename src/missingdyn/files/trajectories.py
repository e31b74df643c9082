"""Several trajectories in one dataset. Its attribute `runs` names what tells them apart."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files.choices import Reading, with_choices
from missingdyn.files.names import find_name, is_label_name, is_run_name
from missingdyn.files.notes import noted, source_of
from missingdyn.support.arrays import Ints
from missingdyn.support.errors import InputError, spelled

PLACE = "missingdyn place"  # a column that only counts the items of a list

_MEMBER_NAME = re.compile(r"(ens(emble)?_?)?(member)?s?|batch|trial", re.I)
_SHORTEST_RUN = 3
_MOST_COLUMNS_TRIED = 20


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
