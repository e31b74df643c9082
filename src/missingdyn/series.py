"""From a user's datasets, frames, arrays or paths to one checked record."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.arrays import Floats
from missingdyn.errors import InputError
from missingdyn.readers import read
from missingdyn.readers.binary import from_array, from_arrays
from missingdyn.readers.sentinels import suspect
from missingdyn.readers.time_axis import find_name, with_time
from missingdyn.record import Layout, Record, Variable
from missingdyn.timeline import Step, step_and_gaps


@dataclass(frozen=True)
class Series:
    """`times` labels each sample of the record. `step` is None if the data have no times."""

    record: Record
    layout: Layout
    times: xr.Variable
    step: Step | None
    notes: list[str]


def datasets_of(data: Any) -> list[xr.Dataset]:
    """One dataset for each trajectory."""
    if isinstance(data, list | tuple):
        if not len(data):
            raise InputError("There are no data. Give at least one trajectory.")
        if not isinstance(data[0], Real | list | tuple):
            return [dataset for each in data for dataset in datasets_of(each)]
    if isinstance(data, str | os.PathLike):
        return [read(data)]
    if isinstance(data, pd.Series):
        data = data.to_frame("x" if data.name is None else data.name)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        data = _from_frame(data)
    elif isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = from_arrays(data)
    elif not isinstance(data, xr.Dataset):
        data = from_array(np.ma.filled(np.ma.asarray(data, dtype=float), np.nan))
    return [with_time(data)]


def _from_frame(frame: pd.DataFrame) -> xr.Dataset:
    def plain(values: Any) -> np.ndarray:
        column = pd.Series(values)
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        return (
            column.to_numpy(float, na_value=np.nan)
            if column.dtype.kind in "iu"
            else column.to_numpy()
        )

    columns = {str(name): plain(column) for name, column in frame.items()}
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        columns = {str(frame.index.name or "time"): plain(frame.index), **columns}
    return xr.Dataset({name: ("row_", values) for name, values in columns.items()})


def assemble(
    datasets: Sequence[xr.Dataset],
    x: Sequence[str],
    y: Sequence[str],
    periodic: bool,
    dt: float | None,
) -> Series:
    """Join trajectories, with one row of NaN at each gap and between each two."""
    names = [*x, *y]
    if not x or len(set(names)) < len(names):
        raise InputError("Name at least one variable in --x, and no variable twice.")
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < np.inf):
        raise InputError(f"dt must be a positive number, not {dt!r}.")
    notes: list[str] = []
    parts, labels, steps, shapes = [], [], [], []
    for dataset in datasets:
        where = dataset.attrs.get("source", "The data")
        dataset, step, gaps = _ordered(dataset, where, notes)
        variables, values = zip(*(_variable(dataset, name, where) for name in names), strict=True)
        table = np.concatenate(values)
        table[~np.isfinite(table)] = np.nan
        incomplete = int(np.isnan(table).any(axis=0).sum())
        if incomplete or len(gaps):
            notes.append(
                f"{where}: {incomplete} samples with missing values and {len(gaps)} gaps in time"
            )
        parts.append(np.insert(table, [*gaps, table.shape[1]], np.nan, axis=1))
        index = np.insert(np.arange(table.shape[1]), [*gaps, table.shape[1]], [*gaps - 1, -1])
        labels.append(dataset["time"].variable[index])
        steps.append(step)
        shapes.append(variables)
        if [v.size for v in variables] != [v.size for v in shapes[0]]:
            raise InputError(f"{where}: the variables differ in size from the first file's.")
        if bool(step) != bool(steps[0]) or (step and steps[0] and not step.matches(steps[0])):
            raise InputError(
                f"{where} has time step {step}, and the first file {steps[0]}. Resample one."
            )
    step = steps[0]
    if dt is None and step is None:
        raise InputError(f"{where} has no time axis. Give --dt, or name the axis with --time.")
    dt = float(dt) if dt is not None else step.size
    layout = _layout(shapes[0][: len(x)], shapes[0][len(x) :], periodic)
    joined = np.concatenate(parts, axis=1)[:, :-1]
    record = Record(joined.reshape(-1, layout.sites, joined.shape[1]), layout.nx, dt)
    times = labels[0][:-1] if len(labels) == 1 else xr.Variable("time", np.arange(record.length))
    return Series(record, layout, times if step else times * dt, step, notes)


def _ordered(
    dataset: xr.Dataset, where: str, notes: list[str]
) -> tuple[xr.Dataset, Step | None, Any]:
    notes += [f"{where}: {note}" for note in np.atleast_1d(dataset.attrs.get("notes", []))]
    if not dataset.sizes["time"]:
        raise InputError(f"{where} has no samples. Give a longer record.")
    if "time" not in dataset.coords or dataset.sizes["time"] < 2:
        return dataset, None, np.empty(0, int)
    if dataset.indexes["time"].is_monotonic_decreasing and dataset.indexes["time"].is_unique:
        dataset = dataset.isel(time=slice(None, None, -1))
        notes.append(f"{where}: the latest time came first, so the rows were reversed")
    return dataset, *step_and_gaps(dataset, where)


def _variable(dataset: xr.Dataset, name: str, where: str) -> tuple[Variable, Floats]:
    """The variable's description and its values, (value, time)."""
    along = [
        n for n, v in dataset.variables.items() if "time" in v.dims and n not in ("time", "line")
    ]
    found = find_name(name, along)
    if found is None:
        listed = ", ".join(repr(str(n)) for n in along[:40])
        raise InputError(f"{where} has no variable {name!r} along time. Choose from {listed}.")
    array = dataset[found]
    array = array.squeeze([d for d in array.dims if d != "time" and array.sizes[d] == 1])
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        problem = array.attrs.get("problem") or (
            f"it is {array.dtype} on {array.dims}. Give real numbers on time and at most one other "
            "dimension; split complex values into two variables."
        )
        raise InputError(f"{where}: cannot use {name!r}; {problem}")
    values = array.transpose(..., "time").values.astype(float).reshape(-1, array.sizes["time"])
    if not np.isfinite(values).any():
        raise InputError(f"{where}: every value of {name!r} is missing. Leave it out.")
    mark = None if dataset.attrs.get("sentinels") == "none" else suspect(values)
    if mark is not None:
        raise InputError(
            f"{where}: {name!r} holds {mark:.7g} ({(values == mark).sum()} times), far from its "
            f"other values. If that marks a missing value give --missing={mark:.7g}; "
            "if it is real, --missing none."
        )
    long_name, units = str(array.attrs.get("long_name", name)), str(array.attrs.get("units", "1"))
    dim = next((str(d) for d in array.dims if d != "time"), None)
    known = dim in array.coords and array[dim].dtype.kind in "iufU"
    labels = array[dim].values.tolist() if known else None
    return Variable(name, long_name, units, dim, len(values), labels), values


def _layout(x: tuple[Variable, ...], y: tuple[Variable, ...], periodic: bool) -> Layout:
    layout = Layout(x, y, periodic)
    sizes = {v.size for v in x + y}
    if periodic and (len(sizes) > 1 or layout.sites < 3 or sum(v.size for v in y) % layout.sites):
        raise InputError(
            "--periodic needs variables that share a second dimension of at least 3 sites, or one "
            "column for each site. Check the names, or leave it out."
        )
    return layout
