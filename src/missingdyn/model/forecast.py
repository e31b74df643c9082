"""Run a model from new data, and label the result: as members, as quantiles or as a table."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError, check_values, listed, spelled
from missingdyn.closure.ensemble import NEVER
from missingdyn.data.clock import Clock, Timeline
from missingdyn.data.layout import Layout, Variable, first_values, making_room_for
from missingdyn.options import ReadOptions
from missingdyn.readers.sources import read_tables
from missingdyn.readers.table import Reading, Table, choices_in
from missingdyn.scores.forecast import angle_of, mean_and_quantiles

_TIMES = ("start_time", "valid_time", "local_time")
RECENT_SAMPLES = 400  # of the history that a forecast carries for its plot
_RECENT_VALUES = 6  # of each of those samples

_USUAL_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_ROW_DIMS = ("series", "start", "lead")
LABEL_COLUMNS = ("series", "start_time", "start", "lead", "valid_time", "local_time")


class Leads(NamedTuple):
    """How far to forecast, by `steps` or `at` given times, and from the last start or `every`."""

    steps: int | None
    at: Any = None
    every: int | None = None


class Owners(NamedTuple):
    """The number of the series of each start, and their labels if there are several."""

    of_starts: Ints
    labels: Sequence[Any]


class Forecasts(NamedTuple):
    """What a model makes of some starts, before it gets the data's times.

    Attributes:
        states: On (start, member, lead), with the data's own names.
        starts: Samples of the timeline.
        valid_times: (start, lead).
        history: (value, time), up to the last start, for a plot.
    """

    states: xr.Dataset
    timeline: Timeline
    starts: Ints
    valid_times: np.ndarray
    series: Owners
    history: Floats


class Trained(Protocol):
    """What every model keeps of its training data."""

    @property
    def data(self) -> Layout: ...

    @property
    def clock(self) -> Clock: ...


def history_tables(model: Trained, data: Any, options: ReadOptions) -> list[Table]:
    """Read as the training data were, wherever the options do not say otherwise."""
    layout = model.data
    return read_tables(data, _reading(options, layout.x + layout.y + layout.inputs, model))


def future_tables(
    model: Trained, future: Any, history: Sequence[Table], options: ReadOptions
) -> list[Table]:
    """Read as the history was, so that the same column labels their series."""
    if not model.data.inputs:
        raise InputError(f"The model has no inputs. Leave out {spelled('future')}.")
    reading = _reading(options, model.data.inputs, model)
    usual = choices_in(history).completed_by(reading.usual)
    return read_tables(future, replace(reading, usual=usual, role="future"))


def _reading(options: ReadOptions, variables: Sequence[Variable], model: Trained) -> Reading:
    layout = model.data
    sizes = {variable.name: variable.size for variable in variables}  # a category counts once
    known = {"usual": layout.choices, "variables": tuple(sizes), "width": sum(sizes.values())}
    known["knows_zone"] = bool(model.clock.zone or model.clock.shifts)
    return Reading.of(options, inputs=tuple(v.name for v in layout.inputs), **known)


def check_size(values: int, runs: int, steps: int) -> None:
    remedy = f"Lower {listed('steps', 'members')}, or raise {spelled('every')}."
    check_values(runs * (steps + 1) * values, "The forecast", remedy)


def forecast_dataset(forecasts: Forecasts, data: Layout, dt: float) -> xr.Dataset:
    """With the data's times and series. The history is no part of a forecast, so an attribute."""
    dataset, timeline, starts, valid_times, series, history = forecasts
    shown = first_values(data.x)[:_RECENT_VALUES]
    recent = {f"history_{k}": history[first] for k, first in enumerate(shown)}
    dataset = dataset.assign_attrs(dt=dt, **recent)
    lost = dataset["diverged_at"].values
    if (lost != NEVER).any():
        warnings.warn(
            f"{(lost != NEVER).sum()} of {lost.size} members diverged, the first at step "
            f"{lost[lost != NEVER].min()}. They are NaN from then on; see diverged_at.",
            stacklevel=4,
        )
    dataset = dataset.assign_coords(start=timeline.labels(timeline.times[starts], "start"))
    dataset = dataset.assign_coords(_valid_times(timeline, valid_times))
    dataset["start"].attrs["long_name"] = "time of the last observation used"
    if valid_times.dtype.kind in "MO":  # to CF, only dates are times
        dataset["start"].attrs["standard_name"] = "forecast_reference_time"
        dataset["valid_time"].attrs["standard_name"] = "time"
    dataset["member"].attrs["standard_name"] = "realization"
    if series.labels:
        return _by_series(dataset, series)
    return dataset


def with_coordinates_of(tables: Sequence[Table], result: xr.Dataset) -> xr.Dataset:
    """Those that are no axis and that all the data share, such as a curved grid's latitudes."""
    first, *others = (table.dataset for table in tables)
    for name, coordinate in first.coords.items():
        fits = all(dim != "time" and dim in result.dims for dim in coordinate.dims)
        shared = all(name in each.coords and each[name].equals(coordinate) for each in others)
        if fits and shared and name not in (*result.variables, *result.dims):
            result = result.assign_coords({name: coordinate.reset_coords(drop=True)})
    return result


def _by_series(dataset: xr.Dataset, series: Owners) -> xr.Dataset:
    """`start` then counts each series' starts, whose times are `start_time`.

    A series with fewer starts than another is filled up with NaN.
    """
    counts = np.bincount(series.of_starts)
    places = np.arange(counts.max())
    is_real = xr.Variable(("series", "start"), places < counts[:, None])
    index = (np.cumsum(counts) - counts)[:, None] + np.minimum(places, counts[:, None] - 1)
    flat = (
        making_room_for("series", dataset).rename(start="start_time").swap_dims(start_time="each")
    )
    result = flat.isel(each=xr.Variable(is_real.dims, index))
    if not is_real.all():
        times = {n: result.variables[n].where(is_real) for n in _TIMES if n in result.coords}
        result = result.where(is_real).assign_coords(times)
    return result.assign_coords(series=list(series.labels), start=places)


def _valid_times(timeline: Timeline, times: np.ndarray) -> dict[str, xr.Variable]:
    dims = ("start", "lead")
    coordinates = {"valid_time": timeline.labels(times, dims)}
    coordinates["valid_time"].attrs["long_name"] = "time that is forecast"
    if timeline.zone and not timeline.as_written:
        attrs = {"long_name": f"valid time on the clocks of {timeline.zone}"}
        coordinates["local_time"] = xr.Variable(dims, timeline.local(times), attrs)
    return coordinates


def as_quantiles(result: xr.Dataset, levels: Sequence[float]) -> xr.Dataset:
    """With a dimension `quantile` in place of `member`."""
    result = making_room_for("quantile", result)
    summed = result.drop_dims("member").assign_coords(quantile=list(levels))
    for name, array in result.data_vars.items():
        axis = array.dims.index("member")
        members = np.moveaxis(array.values, axis, 0)
        quantiles = mean_and_quantiles(members, levels, angle_of(array))[1:]
        dims = ["quantile" if dim == "member" else dim for dim in array.dims]
        summed[name] = (dims, np.moveaxis(quantiles, 0, axis), array.attrs)
    return summed


def as_frame(result: xr.Dataset) -> pd.DataFrame:
    """One row for each start and valid time. An ensemble becomes its mean and its quantiles."""
    if "series" in result.dims and "start_time" not in result.coords:
        result = making_room_for("series", result)  # it is an axis of the user's own variables
    if "series" in result.dims:
        result = result.drop_vars("start", errors="ignore")  # it only counts
    elif "start" not in result.dims:
        result = result.expand_dims("start")
    rows = {dim: result.sizes[dim] for dim in _ROW_DIMS if dim in result.dims}
    columns = [
        (
            "start" if name == "start_time" else name,
            result.variables[name].set_dims(rows).values.ravel(),
        )
        for name in LABEL_COLUMNS
        if name in result.coords
    ]
    across = "member" if "member" in result.dims else "quantile"
    for name, array in result.data_vars.items():
        array = array.transpose(across, *rows, ...)
        own_dims = array.dims[1 + len(rows) :]
        values = array.values.reshape(len(array), len(columns[0][1]), -1)
        for cell, place in enumerate(product(*(array[dim].values for dim in own_dims))):
            if own_dims:
                label = f"{name}[{' '.join(map(str, place))}]"
            else:
                label = str(name)
            if not np.isnan(values[:, :, cell]).all():
                columns += _columns(label, values[:, :, cell], array)
    table = pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
    return table[pd.notna(dict(columns)["start"])]


def _columns(label: str, values: Floats, array: xr.DataArray) -> list[tuple[str, Floats]]:
    """`values` is (member or quantile, row)."""
    if "quantile" in array.dims:
        return list(zip(_names(label, array["quantile"].values), values, strict=True))
    if len(values) == 1:
        return [(label, values[0])]
    names = [f"{label}_mean", *_names(label, _USUAL_QUANTILES)]
    summed = mean_and_quantiles(values, _USUAL_QUANTILES, angle_of(array))
    return list(zip(names, summed, strict=True))


def _names(label: str, levels: Sequence[float] | Floats) -> list[str]:
    return [f"{label}_q{round(100 * level, 10):02g}" for level in levels]
