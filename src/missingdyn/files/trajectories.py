"""Several trajectories in one dataset. Its attribute `runs` names what tells them apart."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files.names import find_name
from missingdyn.files.notes import noted, source_of
from missingdyn.support.errors import InputError, spelled

_RUN_NAME = re.compile(r"(run|traj(ectory|ectories)?|reali[sz]ation|replica(te)?|episode)s?", re.I)
_MEMBER_NAME = re.compile(r"(ens(emble)?_?)?(member)?s?|batch|trial", re.I)
_SERIES_NAME = re.compile(r"((unique|series|item|station)_?)?id|series", re.I)
_SHORTEST_RUN = 3
_MOST_COLUMNS_TRIED = 20


def is_run_name(name: object) -> bool:
    return bool(_RUN_NAME.fullmatch(re.sub(r"[_ ]?(id|no|number)$", "", str(name), flags=re.I)))


def with_runs(dataset: xr.Dataset, choice: str | None) -> xr.Dataset:
    if choice is not None and choice.lower() == "none":
        return dataset.assign_attrs(runs="none")
    if choice is not None:
        name = find_name(choice, {*dataset.dims, *dataset.variables} - {"time"})
        if name is None:
            raise InputError(
                f"{source_of(dataset)} has no {choice!r} to tell trajectories apart. Give the "
                f"name of a column or a dimension as {spelled('runs')}."
            )
        return _marked(dataset, name)
    if "runs" in dataset.attrs:
        return dataset
    name = _run_dimension(dataset) or _run_column(dataset)
    if name is None and (restarts := _restarts(dataset)) is not None:
        name = "trajectory"
        dataset = dataset.assign_coords(trajectory=("time", restarts))
    if name is None:
        return dataset
    count = len(pd.unique(dataset[name].values))
    note = f"took {name!r} to part {count} trajectories; otherwise give {spelled('runs', 'none')}"
    return noted(_marked(dataset, name), note)


def split(dataset: xr.Dataset) -> list[xr.Dataset]:
    """Each has its label in the attribute `series`."""
    name = dataset.attrs.get("runs")
    if name in dataset.dims:
        labels = enumerate(dataset[name].values.tolist())
        return [
            dataset.isel({name: k}, drop=True).assign_attrs(series=label) for k, label in labels
        ]
    if name not in dataset.coords or dataset[name].dims != ("time",):
        return [dataset]
    run, labels = pd.factorize(dataset[name].values, use_na_sentinel=False)
    rows = np.split(np.argsort(run, kind="stable"), np.cumsum(np.bincount(run))[:-1])
    parts = zip(rows, labels.tolist(), strict=True)
    return [dataset.isel(time=own).drop_vars([name]).assign_attrs(series=k) for own, k in parts]


def _marked(dataset: xr.Dataset, name: Any) -> xr.Dataset:
    return (dataset if name in dataset.dims else dataset.set_coords(name)).assign_attrs(runs=name)


def _run_dimension(dataset: xr.Dataset) -> Any:
    has_third_axis = any(variable.ndim > 2 for variable in dataset.data_vars.values())
    for dim, size in dataset.sizes.items():
        if size > 1 and (is_run_name(dim) or (has_third_axis and _MEMBER_NAME.fullmatch(str(dim)))):
            return dim
    return None


def _run_column(dataset: xr.Dataset) -> Any:
    """A column that is called a run, or within each of whose values repeated times do not."""
    columns = [n for n, v in dataset.variables.items() if v.dims == ("time",) and n != "time"]
    repeats = "time" in dataset.coords and not dataset.indexes["time"].is_unique
    named = [name for name in columns if is_run_name(name) or _SERIES_NAME.fullmatch(str(name))]
    for name in (named + columns if repeats else named)[:_MOST_COLUMNS_TRIED]:
        run = pd.factorize(dataset[name].values, use_na_sentinel=False)[0]
        counts = np.bincount(run)
        if len(counts) < 2 or (
            counts.min() < _SHORTEST_RUN and not (repeats and name in named and counts.max() > 1)
        ):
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
    return run if run[-1] > 1 and np.bincount(run)[1:].min() >= _SHORTEST_RUN else None
