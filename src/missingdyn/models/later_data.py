"""Read the data that a model is applied to: one series or many, with any later inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data.clock import UNTIMED
from missingdyn.data.futures import with_futures
from missingdyn.data.layout import Layout, Variable
from missingdyn.data.placing import Placed
from missingdyn.data.record import Record
from missingdyn.data.series import later_trajectories
from missingdyn.data.stacking import Series, stacked
from missingdyn.files.choices import Reading, choices_in
from missingdyn.files.names import find_name
from missingdyn.files.options import ReadOptions
from missingdyn.files.reading import datasets_of
from missingdyn.models.fitted import Fitted, fingerprints
from missingdyn.stepping import filtering
from missingdyn.stepping.dynamics import OBSERVED
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.progress import log


def history_datasets(layout: Layout, data: Any, options: ReadOptions) -> list[xr.Dataset]:
    """Read as the training data were, wherever the options do not say otherwise."""
    return datasets_of(data, _reading(options, layout.x + layout.y + layout.inputs, layout))


def future_datasets(
    layout: Layout, future: Any, history: Sequence[xr.Dataset], options: ReadOptions
) -> list[xr.Dataset]:
    """Read as the history was, so that the same column labels their series."""
    if not layout.inputs:
        raise InputError(f"The model has no inputs. Leave out {spelled('future')}.")
    reading = _reading(options, layout.inputs, layout)
    usual = choices_in(history).completed_by(reading.usual)
    return datasets_of(future, replace(reading, usual=usual, role="future"))


def trajectories_for(fitted: Fitted, data: Any, future: Any = None) -> list[Placed]:
    layout = fitted.data
    clock = fitted.clock
    bridged = _bridged(fitted)
    history = history_datasets(layout, data, ReadOptions())
    complete = [_with_unused_y(fitted, dataset) for dataset in history]
    parts = later_trajectories(complete, layout, clock, bridged)
    parts = [_without_doubt_if_training_data(fitted, part) for part in parts]
    if future is not None:
        datasets = future_datasets(layout, future, history, ReadOptions())
        futures = later_trajectories(datasets, replace(layout, x=(), y=()), clock, bridged)
        parts = with_futures(parts, futures, layout.nx)
    for note in dict.fromkeys(note for part in parts for note in part.notes):
        log.info("%s.", note)
    return parts


def series_for(fitted: Fitted, parts: Sequence[Placed]) -> Series:
    layout = fitted.data
    return stacked(parts, layout, fitted.clock, _bridged(fitted), lead_in=bool(layout.inputs))


def _bridged(fitted: Fitted) -> int:
    if fitted.observation_noise is None:
        return 0
    return filtering.SHORT_GAP


def _reading(options: ReadOptions, variables: Sequence[Variable], layout: Layout) -> Reading:
    sizes = {variable.name: variable.size for variable in variables}  # a category counts once
    return Reading.of(
        options, usual=layout.choices, variables=tuple(sizes), width=sum(sizes.values())
    )


def _without_doubt_if_training_data(fitted: Fitted, part: Placed) -> Placed:
    """Data without times are known to begin at time 0 if they begin as the training data did."""
    if part.doubt != UNTIMED:
        return part
    first = fingerprints(Record(part.values, fitted.data.nx, fitted.dt))[:1]
    if np.isin(first, fitted.landmarks[:1]).any():
        return replace(part, doubt=None)
    return part


def _with_unused_y(fitted: Fitted, dataset: xr.Dataset) -> xr.Dataset:
    """A closure that never looks back at y does not need it in the data."""
    closure = fitted.closure
    nx = fitted.layout.nx
    ny = fitted.layout.ny
    reads_y = np.isin(closure.mean.embedding.channels, range(nx, nx + ny)).any()
    if fitted.source != OBSERVED or closure.warm_up or closure.rule.depth or reads_y:
        return dataset
    for variable in fitted.data.y:
        if find_name(variable.name, dataset.variables) is None:
            dims = ["time", *(f"{variable.key}_axis_{k}" for k in range(len(variable.shape)))]
            zeros = np.zeros((dataset.sizes["time"], *variable.shape))
            dataset = dataset.assign({variable.name: (dims, zeros)})
    return dataset
