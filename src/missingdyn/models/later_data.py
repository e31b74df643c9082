"""Read the data that a model is applied to: one series or many, with any later inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.clock import UNTIMED
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.series import Series, later_series
from missingdyn.data.stacking import long_table_series, stacked
from missingdyn.files import trajectories
from missingdyn.files.joining import files_named_by
from missingdyn.files.names import find_name
from missingdyn.files.options import ReadOptions
from missingdyn.files.reading import datasets_of, is_list_of_data, read
from missingdyn.models.fitted import Fitted, fingerprints
from missingdyn.stepping import filtering
from missingdyn.stepping.dynamics import OBSERVED
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.progress import log

_MANY = 10  # frames, which are then quicker to read as one long table
_OWNER = "missingdyn series"


def series_for(fitted: Fitted, data: Any, future: Any = None) -> Series:
    layout = fitted.data
    bridged = 0 if fitted.observation_noise is None else filtering.SHORT_GAP
    table, series = _as_one_table(data, layout.width), None
    if table is not None and future is None and not bridged:
        series = long_table_series(_with_unused_y(fitted, table), layout, fitted.clock)
    if series is None:
        if table is None or is_list_of_data(data):
            datasets = datasets_of(data, ReadOptions(), layout.width)
        else:
            datasets = trajectories.split(table)
        parts = [_one_series(fitted, dataset, bridged) for dataset in datasets]
        labels = labels_of(datasets)
        if future is not None:
            futures = _futures(fitted, future, labels)
            parts = [_with_future(fitted, *pair) for pair in zip(parts, futures, strict=True)]
        series = parts[0] if len(parts) == 1 else stacked(parts, labels)
    for note in series.notes:
        log.info("%s.", note)
    return series


def labels_of(datasets: Sequence[xr.Dataset]) -> list[Any]:
    """Their own, if each has one that no other has; otherwise their places."""
    own = [dataset.attrs.get("series") for dataset in datasets]
    return own if None not in own and len(set(own)) == len(own) else list(range(len(own)))


def _as_one_table(data: Any, width: int) -> xr.Dataset | None:
    """None for a list or a pattern, unless that is of many frames of one form."""
    if not is_list_of_data(data):
        return None if files_named_by(data) else read(data, ReadOptions(), width)
    if len(data) == 1:
        return _as_one_table(data[0], width)
    if len(data) < _MANY or not all(isinstance(each, pd.DataFrame) and len(each) for each in data):
        return None
    first = data[0]
    if not all(
        f.columns.equals(first.columns) and f.index.dtype == first.index.dtype for f in data
    ):
        return None
    whole = pd.concat(data, ignore_index=isinstance(first.index, pd.RangeIndex))
    whole[_OWNER] = np.repeat(np.arange(len(data)), list(map(len, data)))
    return read(whole, ReadOptions(runs=_OWNER), width)


def _one_series(fitted: Fitted, dataset: xr.Dataset, bridged: int) -> Series:
    series = later_series([_with_unused_y(fitted, dataset)], fitted.data, fitted.clock, bridged)
    if series.doubts == [UNTIMED] and _begins_as_training_did(fitted, series.record):
        return replace(series, doubts=[])
    return series


def _futures(fitted: Fitted, future: Any, labels: Sequence[Any]) -> list[xr.Dataset]:
    """That of each series. A single one serves them all."""
    if not fitted.data.inputs:
        raise InputError(f"The model has no inputs. Leave out {spelled('future')}.")
    width = sum(variable.size for variable in fitted.data.inputs)
    datasets = datasets_of(future, ReadOptions(), width)
    if len(datasets) == 1:
        return datasets * len(labels)
    by_label = dict(zip(labels_of(datasets), datasets, strict=True))
    if len(labels) > 1 and by_label.keys() >= set(labels):
        return [by_label[label] for label in labels]
    if len(datasets) == len(labels) and "series" not in datasets[0].attrs:
        return datasets
    raise InputError(
        f"{spelled('future')} holds {len(datasets)} trajectories, which are not those of the data. "
        "Give one, or one for each series under its label."
    )


def _begins_as_training_did(fitted: Fitted, record: Record) -> bool:
    rows = record.at_times(slice(1 if record.n_inputs else 0, None))  # see `later_series`
    return bool(np.isin(fingerprints(rows)[:1], fitted.landmarks[:1]).any())


def _with_unused_y(fitted: Fitted, dataset: xr.Dataset) -> xr.Dataset:
    """A closure that never looks back at y does not need it in the data."""
    closure, nx, ny = fitted.closure, fitted.layout.nx, fitted.layout.ny
    reads_y = np.isin(closure.mean.embedding.channels, range(nx, nx + ny)).any()
    if fitted.source != OBSERVED or closure.warm_up or closure.rule.depth or reads_y:
        return dataset
    for variable in fitted.data.y:
        if find_name(variable.name, dataset.variables) is None:
            dims = ["time", *(f"{variable.key}_axis_{k}" for k in range(len(variable.shape)))]
            zeros = np.zeros((dataset.sizes["time"], *variable.shape))
            dataset = dataset.assign({variable.name: (dims, zeros)})
    return dataset


def _with_future(fitted: Fitted, series: Series, future: xr.Dataset) -> Series:
    """Append the inputs of a second file. Without times, its rows follow the last known x."""
    inputs, record, timeline = fitted.data.inputs, series.record, series.timeline
    parts = [later_series([future], Layout((variable,), ()), fitted.clock) for variable in inputs]
    if parts[0].timeline.step and timeline.step and parts[0].misfits != series.misfits:
        raise InputError(
            f"The times of {spelled('future')} cannot be set beside those of the data. Give both "
            "the same kind of time axis, calendar and zone."
        )
    last = int(np.flatnonzero(record.x_known).max(initial=0))
    ahead = np.round(timeline.steps_to(parts[0].timeline, last))
    rows = [
        p.record.values[:, 0].repeat(max(1, record.sites // len(p.record.values)), 0) for p in parts
    ]
    values = np.concatenate(rows).reshape(record.n_inputs, record.sites, -1)
    usable = (
        (ahead > 0) & (ahead <= len(ahead) + record.length) & np.isfinite(values).all(axis=(0, 1))
    )
    extra = max(0, last + int(ahead[usable].max(initial=0)) + 1 - record.length)
    position = np.append(timeline.position, timeline.position[-1] + np.arange(1, extra + 1))
    longer = np.pad(record.values, [(0, 0), (0, 0), (0, extra)], constant_values=np.nan)
    record = replace(record, values=longer, clock=fitted.clock.readings(position))
    record.inputs[..., last + ahead[usable].astype(int) - 1] = values[..., usable]
    return replace(series, record=record)
