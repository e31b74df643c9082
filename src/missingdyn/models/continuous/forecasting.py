"""Forecast with completed equations, at a step or at given times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.layout import UNKNOWN_UNITS, Layout, Variable, with_distinct_keys
from missingdyn.data.measured import MeasuredRun, times_on
from missingdyn.data.timeline import Timeline
from missingdyn.equations.running import Runner
from missingdyn.equations.system import variables_of
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.continuous.later_runs import labels_of, state_variables
from missingdyn.models.forecasting import Owners, with_times
from missingdyn.stepping.ensemble import NEVER
from missingdyn.stepping.known import Known
from missingdyn.stepping.runner import Run
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, listed, spelled
from missingdyn.support.limits import check_values
from missingdyn.support.progress import track
from missingdyn.support.seeds import stream

_SAME_TIME = 1e-6  # of a step
_RECENT_SAMPLES = 400  # of the history that a forecast carries for its plot
_RECENT_VALUES = 6  # of each of those samples


@dataclass(frozen=True)
class Request:
    """One forecast: from a row of the run with this number, to times in the drift's unit.

    The first of the times is that of the row. `written` has them as the data write their times.
    """

    number: int
    run: MeasuredRun
    row: int
    times: Floats
    written: np.ndarray

    @property
    def history(self) -> MeasuredRun:
        rows = self.run.rows(slice(self.row + 1))
        return replace(rows, inputs=self.run.inputs_at(rows.times))


def requests_for(
    model: Continuous, runs: Sequence[MeasuredRun], steps: int | None, at: Any, every: int | None
) -> list[Request]:
    """From the last measurement of each run, or from each `every`-th."""
    check_size(model, len(runs), (steps or 0) + 1)
    requests = []
    for number, run in enumerate(runs):
        if every is None:
            rows = run.rows_with_x[-1:]
        else:
            rows = run.rows_with_x[::every]
        check_size(model, len(rows), (steps or 0) + 1)
        if steps is None:
            own = [_at_times(model, number, run, int(rows[0]), at)]
        else:
            own = [_at_steps(model, number, run, row, steps) for row in rows.tolist()]
        requests += _driven(own, model.clock.dt)
    return requests


def check_size(model: Continuous, runs: int, leads: int) -> None:
    remedy = f"Lower {listed('steps', 'members')}, or raise {spelled('every')}."
    check_values(runs * leads * len(model.completed.noise.share), "The forecast", remedy)


class Forecaster:
    """It estimates the start of each request once, for any number of ensembles."""

    def __init__(self, model: Continuous, known: Known | None, requests: Sequence[Request]) -> None:
        self.model = model
        self.requests = requests
        self.runner = Runner(model.completed, model.system_for_members(known))
        each = track(requests, "estimating the starts")
        self.starts = [self.runner.start_of(request.history) for request in each]

    def paths(self, members: int, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        """As `Runner.paths`."""
        check_size(self.model, len(self.requests) * members, len(self.requests[0].times))
        runs = [request.run for request in self.requests]
        times = [request.times for request in self.requests]
        return self.runner.paths(self.starts, runs, times, members, rng)

    def dataset(self, members: int, noisy: bool, seed: int, with_y: bool) -> xr.Dataset:
        """In the form of a closure's forecast."""
        model = self.model
        requests = self.requests
        x, values = self.paths(members, stream(seed, "forecast") if noisy else None)
        is_lost = np.asarray(np.isnan(x).any(axis=3))
        diverged_at = np.where(is_lost.any(axis=2), is_lost.argmax(axis=2), NEVER)
        variables = state_variables(model)
        if with_y:
            x = np.concatenate([x, self._terms(x, values)], axis=3)
            names = [term.name for term in model.completed.terms]
            variables += tuple(
                Variable(name, name, UNKNOWN_UNITS, alias=_unused(name, variables))
                for name in names
            )
        run = Run(np.moveaxis(x, 3, 0)[:, None], None, diverged_at)
        dataset = run.labelled(Layout(with_distinct_keys(variables), ()), np.arange(x.shape[2]))
        dataset = dataset.assign_attrs(dt=model.clock.dt, **_recent(model, requests[-1]))

        starts = [request.run.timeline.at(np.array([request.row])) for request in requests]
        timeline = Timeline.joined(
            [replace(s, step=starts[0].step) for s in starts], model.clock.readings
        )
        is_one_kind = timeline.step is not None or starts[0].step is None
        written = np.array([each.written if is_one_kind else each.times for each in requests])
        runs = list({request.number: request.run for request in requests}.values())
        numbers = np.array([request.number for request in requests])
        series = Owners(numbers, labels_of(runs) if len(runs) > 1 else ())
        return with_times(dataset, timeline, np.arange(len(requests)), written, series)

    def _terms(self, x: Floats, values: Floats) -> Floats:
        """The unknown terms along the paths, (start, member, lead, term)."""
        y = np.empty((*x.shape[:3], len(self.runner.system.terms)))
        for start, member in np.ndindex(x.shape[:2]):
            request = self.requests[start]
            inputs = request.run.inputs_at(request.times)
            variables = variables_of(x[start, member], request.times, inputs)
            y[start, member] = self.runner.system.unknown(values[start, member])(variables)
        return y


def _unused(name: str, variables: Sequence[Variable]) -> str | None:
    """A term may have the name of the state that it changes."""
    if name in [variable.name for variable in variables]:
        return f"{name}_missing"
    return None


def _at_steps(model: Continuous, number: int, run: MeasuredRun, row: int, steps: int) -> Request:
    written = run.timeline.after(np.array([row]), np.arange(steps + 1), model.clock.dt)[0]
    return _request(model, number, run, row, written)


def _at_times(model: Continuous, number: int, run: MeasuredRun, row: int, at: Any) -> Request:
    """The start comes first, whether or not it is among the times."""
    timeline = run.timeline
    start = run.timeline.times[row : row + 1]
    try:
        wanted = _like(np.atleast_1d(np.asarray(at)), timeline)
        written = np.concatenate([start, wanted[int(wanted[0] == start[0]) :]])
        rises = len(written) > 1 and (written[1:] > written[:-1]).all()
        is_valid = rises and (written.dtype.kind != "f" or np.isfinite(written).all())
    except (TypeError, ValueError, IndexError):
        is_valid = False
    if not is_valid:
        raise InputError(
            f"{spelled('at')} must be rising times like those of the data, after the last "
            f"measurement, which is at {timeline.local(start)[0] if timeline.zone else start[0]}."
        )
    return _request(model, number, run, row, written)


def _like(times: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Numbers, or dates. Dates that name no zone are in that of the data."""
    if timeline.times.dtype.kind in "iuf":
        if times.dtype.kind in "Mm":
            raise TypeError(times.dtype)
        return times.astype(float)
    if timeline.times.dtype.kind != "M":
        return times
    if times.dtype.kind in "iuf":
        raise TypeError(times.dtype)
    dates = pd.DatetimeIndex(pd.to_datetime(times))
    if dates.tz is None and "time_zone" in timeline.attrs:
        dates = dates.tz_localize(timeline.attrs["time_zone"])
    return (dates.tz_convert(None) if dates.tz else dates).to_numpy()


def _request(
    model: Continuous, number: int, run: MeasuredRun, row: int, written: np.ndarray
) -> Request:
    times = written
    if run.timeline.step:
        times = times_on(model.clock, xr.Variable("time", written, run.timeline.attrs))
    if not (np.diff(times) > 0).all():
        raise InputError(
            f"The model's clock counts in {model.clock.tick.unit}, which cannot tell these "
            "times apart. Give times that are further apart."
        )
    return Request(number, run, row, times - times[0] + run.times[row], written)


def _driven(requests: list[Request], dt: float) -> list[Request]:
    """Those of one run whose inputs are known up to their last time."""
    run = requests[0].run
    ends = [run.times[np.isfinite(values)].max(initial=-np.inf) for values in run.inputs.T]
    end = min(ends, default=np.inf) + _SAME_TIME * dt
    if requests[0].times[-1] > end:
        first = requests[0].written[np.argmax(requests[0].times > end)]
        raise InputError(
            f"The forecast outruns its inputs: the first missing time is {first}. Add rows with "
            f"inputs and no x, give {spelled('future')}, or forecast less far."
        )
    return [request for request in requests if request.times[-1] <= end]


def _recent(model: Continuous, request: Request) -> dict[str, Floats]:
    """The recent past of the first few variables, and the leads of its samples, as attributes."""
    past = request.history.rows(slice(-_RECENT_SAMPLES, None))
    firsts = np.cumsum([0, *(variable.size for variable in model.data.x)])[:-1]
    found = {f"history_{k}": past.x[:, first] for k, first in enumerate(firsts[:_RECENT_VALUES])}
    return found | {"history_leads": (past.times - past.times[-1]) / np.diff(request.times).mean()}
