"""Run a model from new data, and label the result as the data were labelled.

Sum up the members of a forecast: as quantiles, or as a table.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats, Ints, stream
from missingdyn._util.errors import check_values, listed, spelled
from missingdyn.closure.closure import Closure
from missingdyn.closure.ensemble import NEVER
from missingdyn.closure.run import Run, run
from missingdyn.data.clock import Timeline
from missingdyn.data.layout import making_room_for
from missingdyn.data.record import Angle
from missingdyn.dynamics.integrate import INCREMENT
from missingdyn.model.apply_closure import Case
from missingdyn.model.fitted_closure import Fitted
from missingdyn.scores.forecast import angle_of, mean_and_quantiles

_TIMES = ("start_time", "valid_time", "local_time")
_RECENT_SAMPLES = 400  # of the history that a forecast carries for its plot
_RECENT_VALUES = 6  # of each of those samples

_USUAL_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_ROW_DIMS = ("series", "start", "lead")
LABEL_COLUMNS = ("series", "start_time", "start", "lead", "valid_time", "local_time")


class Owners(NamedTuple):
    """The number of the series of each start, and their labels if there are several."""

    of_starts: Ints
    labels: Sequence[Any]


def check_size(case: Case, runs: int, steps: int) -> None:
    size = runs * (steps + 1) * sum(variable.size for variable in case.fitted.data.x)
    remedy = f"Lower {listed('steps', 'members')}, or raise {spelled('every')}."
    check_values(size, "The forecast", remedy)


def restored_run(
    case: Case,
    closure: Closure,
    starts: Ints,
    steps: int,
    members: int,
    noisy: bool,
    seed: int,
    purpose: str,
    with_y: bool = False,
) -> Run:
    """A run whose x is the data's: (value, 1, start, member, lead), with any trend and patterns."""
    check_size(case, len(starts) * members, steps)
    result = run(
        closure,
        case.setup.dynamics,
        case.record,
        starts,
        steps,
        stream(seed, purpose),
        members=members,
        noise=noisy,
        y_every=1 if with_y else None,
        histories=case.histories(closure, starts, members, seed),
        label="forecasting",
    )
    fitted = case.fitted
    clock = case.clock(starts, steps)[:, None]
    x = result.x.reshape(-1, *result.x.shape[2:])
    y = result.y
    if y is not None and fitted.preparation.trend:
        y = y + fitted.trend_in_y(clock).reshape(*y.shape[:2], *clock.shape)
    return replace(result, x=fitted.preparation.restored(x, clock)[:, None], y=y)


def closure_forecast(
    case: Case, starts: Ints, steps: int, members: int, noisy: bool, seed: int, with_y: bool = False
) -> xr.Dataset:
    """Run from each start, and label the states with the data's own names and times."""
    check_size(case, members, steps)
    fitted = case.fitted
    starts = case.driven(starts, steps)
    # Every series gets as many starts in the result as the one that has most.
    starts_of_each = np.bincount(case.owners(starts))
    check_size(case, len(starts_of_each) * int(starts_of_each.max()) * members, steps)
    leads = np.arange(steps + 1)
    valid_times = case.series.timeline.after(starts, leads, case.record.dt)
    case.warn_if_not_spun_up(starts)
    case.warn_if_beyond_the_inputs(starts, steps)
    result = restored_run(
        case, fitted.closure, starts, steps, members, noisy, seed, "forecast", with_y
    )
    if fitted.source == INCREMENT and with_y:
        also_run = fitted.data.y
    else:
        also_run = ()
    dataset = result.labelled(replace(fitted.layout, x=fitted.data.x + also_run), leads, leads)
    mark_angles(dataset, fitted)
    dataset = dataset.assign_attrs(dt=fitted.dt, **_recent(case, starts[-1]))
    case.require_each_series(starts, "enough history")
    series = Owners(case.owners(starts), case.series.labels)
    return with_times(dataset, case.series.timeline, starts, valid_times, series)


def with_times(
    dataset: xr.Dataset, timeline: Timeline, starts: Ints, valid_times: np.ndarray, series: Owners
) -> xr.Dataset:
    """Label the starts, which are samples of the timeline, and the times (start, lead)."""
    lost = dataset["diverged_at"].values
    if (lost != NEVER).any():
        warnings.warn(
            f"{(lost != NEVER).sum()} of {lost.size} members diverged, the first at step "
            f"{lost[lost != NEVER].min()}. They are NaN from then on; see diverged_at.",
            stacklevel=4,
        )
    dataset = dataset.assign_coords(start=timeline.labels(timeline.times[starts], "start"))
    dataset = dataset.assign_coords(_valid_times(timeline, valid_times))
    dataset["start"].attrs |= {
        "standard_name": "forecast_reference_time",
        "long_name": "time of the last observation used",
    }
    dataset["member"].attrs["standard_name"] = "realization"
    if series.labels:
        return _by_series(dataset, series)
    return dataset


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


def angles_by_key(fitted: Fitted) -> dict[str, Angle]:
    """The variables that wrap around."""
    layout = fitted.layout
    of_values = [variable.key for variable in layout.x for _ in range(variable.size)]
    found: dict[str, Angle] = {}
    for angle in fitted.preparation.rules.angles:
        found |= dict.fromkeys(of_values[angle.channel * layout.sites :][: layout.sites], angle)
    return found


def mark_angles(dataset: xr.Dataset, fitted: Fitted) -> None:
    """Give each variable that wraps its range, for the statistics and plots that follow."""
    for key, angle in angles_by_key(fitted).items():
        if key in dataset:
            dataset[key].attrs |= {"full_turn": angle.turn, "range_start": angle.start}


def _valid_times(timeline: Timeline, times: np.ndarray) -> dict[str, xr.Variable]:
    dims = ("start", "lead")
    coordinates = {"valid_time": timeline.labels(times, dims)}
    coordinates["valid_time"].attrs |= {
        "standard_name": "time",
        "long_name": "time that is forecast",
    }
    if timeline.zone and not timeline.as_written:
        attrs = {"long_name": f"valid time on the clocks of {timeline.zone}"}
        coordinates["local_time"] = xr.Variable(dims, timeline.local(times), attrs)
    return coordinates


def _recent(case: Case, start: int) -> dict[str, Floats]:
    """The recent past of the first few variables, as attributes: it is no part of the forecast."""
    record = case.series.record
    clock = record.time_of(np.arange(start + 1))[-_RECENT_SAMPLES:]
    breaks = np.flatnonzero(np.abs(np.diff(clock) / record.dt - 1) > 0.5)
    count = len(clock) - (breaks[-1] + 1 if len(breaks) else 0)
    values = record.x[..., start + 1 - count : start + 1].reshape(-1, count)
    firsts = np.cumsum([0, *(variable.size for variable in case.fitted.data.x)])[:-1]
    return {f"history_{k}": values[first] for k, first in enumerate(firsts[:_RECENT_VALUES])}


def as_quantiles(result: xr.Dataset, levels: Sequence[float]) -> xr.Dataset:
    """With a dimension `quantile` in place of `member`. Diverged members are left out."""
    result = making_room_for("quantile", result)
    summed = result.drop_dims("member").assign_coords(quantile=list(levels))
    for name, array in result.data_vars.items():
        axis = array.dims.index("member")
        members = np.moveaxis(array.values, axis, 0)
        quantiles = mean_and_quantiles(members, levels, angle_of(array))[1:]
        dims = ["quantile" if dim == "member" else dim for dim in array.dims]
        summed[name] = (dims, np.moveaxis(quantiles, 0, axis), array.attrs)
    return summed


def as_table(result: xr.Dataset) -> pd.DataFrame:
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
