"""Read the data that a model in continuous time is applied to, with any later inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data.futures import matched
from missingdyn.data.layout import UNKNOWN_UNITS, Variable
from missingdyn.data.measured import MeasuredRun, measured_runs, tables_of
from missingdyn.files.names import find_name
from missingdyn.files.options import ReadOptions
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.later_data import future_datasets, history_datasets
from missingdyn.support.errors import InputError


def state_variables(model: Continuous) -> tuple[Variable, ...]:
    """The measured ones, and then the unobserved."""
    hidden = (Variable(name, name, UNKNOWN_UNITS) for name in model.completed.hidden)
    return (*model.data.x, *hidden)


def runs_for(model: Continuous, data: Any, future: Any = None) -> list[MeasuredRun]:
    """If the data hold a state that was unobserved in the fit, it counts as measured."""
    layout = replace(model.data, x=state_variables(model))
    history = history_datasets(model.data, data, ReadOptions())
    complete = [_with_every_state(dataset, model.completed.hidden) for dataset in history]
    tables = tables_of(complete, layout, "the model", to_fit=False)
    _check_clock(model, tables)
    runs = measured_runs(tables, model.clock, model.measured + len(model.completed.hidden))
    for run, label in zip(runs, labels_of(runs), strict=True):
        if not len(run.rows_with_x):
            if len(runs) > 1:
                which = f"The series {label!r} has"
            else:
                which = "The data have"
            raise InputError(f"{which} no measurement to start from. Give at least one.")
    if future is None:
        return runs
    datasets = future_datasets(model.data, future, history, ReadOptions())
    tables = tables_of(datasets, replace(layout, x=()), "the model", to_fit=False)
    futures = measured_runs(tables, model.clock, 0)
    offered, wanted = ([run.label for run in each] for each in (futures, runs))
    pairs = zip(runs, matched(futures, offered, wanted, labels_of(runs)), strict=True)
    return [_with_future(run, own, model.clock.dt) for run, own in pairs]


def labels_of(runs: Sequence[MeasuredRun]) -> list[Any]:
    """Their own, if each has one that no other has; otherwise their places."""
    own = [run.label for run in runs]
    if None not in own and len(set(own)) == len(own):
        return own
    return list(range(len(own)))


def _with_every_state(dataset: xr.Dataset, hidden: Sequence[str]) -> xr.Dataset:
    lacking = [name for name in hidden if find_name(name, dataset.variables) is None]
    return dataset.assign({n: ("time", np.full(dataset.sizes["time"], np.nan)) for n in lacking})


def _check_clock(model: Continuous, tables: Sequence[xr.Dataset]) -> None:
    """Only equations that read the time need the data to be on the model's clock."""
    if model.completed.reads_time:
        for misfit in filter(None, map(model.clock.misfit, tables)):
            raise InputError(f"This model depends on the time, and {misfit}.")


def _with_future(run: MeasuredRun, future: MeasuredRun, dt: float) -> MeasuredRun:
    """Its inputs replace those after the last measurement. Without times, they follow that."""
    last = run.rows_with_x[-1]
    times = future.times
    if not (run.timeline.step and future.timeline.step):
        times = run.times[last] + dt + times - times[0]
    usable = (times > run.times[last]) & np.isfinite(future.inputs).all(axis=1)
    every = np.union1d(run.times, times[usable])
    longer = run.rows(np.searchsorted(run.times, every, "right") - 1)
    is_new = ~np.isin(every, run.times)
    longer.x[is_new] = np.nan
    longer.repeats[is_new] = 0.0
    longer.inputs[np.searchsorted(every, times[usable])] = future.inputs[usable]
    return replace(longer, times=every)
