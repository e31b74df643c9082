"""Forecast later runs with completed equations. A lead counts samples, whatever their times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats, evenly, stream
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.parallel import track
from missingdyn.closure.ensemble import NEVER
from missingdyn.closure.run import Run
from missingdyn.data.align import distinct_labels, in_terms_of, matched
from missingdyn.data.clock import Clock, Timeline
from missingdyn.data.layout import UNKNOWN_UNITS, Layout, Variable, with_distinct_keys
from missingdyn.data.series import MeasuredRun, as_record, measured_runs, run_tables, times_on
from missingdyn.data.time_step import MONTHS
from missingdyn.dynamics.user_code import Known
from missingdyn.equations.forecast import EquationRunner
from missingdyn.equations.system import variables_of
from missingdyn.model.fitted_closure import end_of_training
from missingdyn.model.fitted_equations import FittedEquations
from missingdyn.model.forecast import (
    RECENT_SAMPLES,
    Forecasts,
    Leads,
    Owners,
    check_size,
    future_tables,
    history_tables,
)
from missingdyn.model.verify import (
    Forecaster,
    Hindcast,
    OpenLoopRun,
    held_out,
    usual_members,
)
from missingdyn.options import ReadOptions
from missingdyn.readers.table import Table

_SAME_TIME = 1e-6  # of a step

_VALUES_FOR_A_TIME = 100  # the memory that each wanted time takes beside the states
_LONG_HOLE = 3  # empty rows of an input; over more, a straight line would be made up

_MOST_STARTS = 100  # each needs a fit of its own history
_LEAD_IN = (0.1, 50)  # the share of a run that only estimates the start, and the most samples


def state_variables(model: FittedEquations) -> tuple[Variable, ...]:
    """The measured ones, and then the unobserved."""
    hidden = (Variable(name, name, UNKNOWN_UNITS) for name in model.completed.hidden)
    return (*model.data.x, *hidden)


def run_labels(runs: Sequence[MeasuredRun]) -> list[Any]:
    return distinct_labels([run.label for run in runs])


def runs_for(model: FittedEquations, data: Any, future: Any = None) -> list[MeasuredRun]:
    """If the data hold a state that was unobserved in the fit, it counts as measured."""
    layout = replace(model.data, x=state_variables(model))
    history = history_tables(model, data, ReadOptions())
    complete = [_with_every_state(table, model.completed.hidden) for table in history]
    tables = run_tables(complete, layout, "the model", to_fit=False)
    _check_clock(model, tables)
    columns = model.completed.experiment.read
    errors = [pair for pair in columns.errors if all(pair[1] in t.dataset for t in tables)]
    runs = measured_runs(
        tables, model.clock, model.completed.states, columns._replace(errors=tuple(errors))
    )
    for run, label in zip(runs, run_labels(runs), strict=True):
        if not len(run.rows_with_x):
            if len(runs) > 1:
                which = f"The series {label!r} has"
            else:
                which = "The data have"
            raise InputError(f"{which} no measurement to start from. Give at least one.")
    if future is None:
        return runs
    tables = future_tables(model, future, history, ReadOptions())
    tables = run_tables(tables, replace(layout, x=()), "the model", to_fit=False)
    futures = measured_runs(tables, model.clock, 0)
    offered, wanted = ([run.label for run in each] for each in (futures, runs))
    pairs = zip(runs, matched(futures, offered, wanted, run_labels(runs)), strict=True)
    return [_with_future(model, run, own) for run, own in pairs]


def _with_every_state(table: Table, hidden: Sequence[str]) -> Table:
    lacking = [name for name in hidden if name not in table.dataset.variables]
    unmeasured = dict.fromkeys(lacking, ("time", np.full(table.length, np.nan)))
    return table.holding(table.dataset.assign(unmeasured))


def _check_clock(model: FittedEquations, tables: Sequence[Table]) -> None:
    """Only equations that read the time need the data to be on the model's clock."""
    if model.completed.reads_time:
        datasets = (in_terms_of(model.clock, table).dataset for table in tables)
        for misfit in filter(None, map(model.clock.misfit, datasets)):
            raise InputError(f"This model depends on the time, and {misfit}.")


def _with_future(model: FittedEquations, run: MeasuredRun, future: MeasuredRun) -> MeasuredRun:
    """Its inputs replace those after the last measurement. Without times, they follow its steps."""
    last = int(run.rows_with_x[-1])
    times = future.times
    if not (run.timeline.step and future.timeline.step):
        times = _at_steps(model, 0, run, last, len(times)).times[1:]
    usable = times > run.times[last]
    longer = run.with_rows_at(times[usable])
    rows = np.searchsorted(longer.times, times[usable])
    given = future.inputs[usable]
    longer.inputs[rows] = np.where(np.isnan(given), longer.inputs[rows], given)
    return longer


@dataclass(frozen=True)
class ForecastRequest:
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
        return self.run.filled.rows(slice(self.row + 1))


def requests_for(
    model: FittedEquations,
    runs: Sequence[MeasuredRun],
    steps: int | None,
    at: Any,
    every: int | None,
    members: int,
) -> list[ForecastRequest]:
    """From the last measurement of each run, or from each `every`-th."""
    width = model.completed.states
    check_size(width + _VALUES_FOR_A_TIME, len(runs), steps or 0)
    requests: list[ForecastRequest] = []
    for number, run in enumerate(runs):
        if every is None:
            rows = run.rows_with_x[-1:]
        else:
            rows = run.rows_with_x[::every]
        check_size(width, (len(requests) + len(rows)) * members, steps or np.size(at))
        if steps is None:
            own = [_at_times(model, number, run, int(rows[0]), at)]
        else:
            own = [_at_steps(model, number, run, row, steps) for row in rows.tolist()]
        requests += _driven(own, model.clock.dt)
    if len({len(request.times) for request in requests}) > 1:
        raise InputError(
            f"Some series end at the first of the times {spelled('at')}, and others before it. "
            "Give times after the end of every series."
        )
    return requests


class Integration:
    """It estimates the start of each request once, for any number of ensembles."""

    def __init__(
        self, model: FittedEquations, known: Known | None, requests: Sequence[ForecastRequest]
    ) -> None:
        self.model = model
        self.requests = requests
        self.runner = EquationRunner(model.completed, model.system_with(known))
        each = track(requests, "estimating the starts")
        self.starts = [self.runner.start_of(request.history) for request in each]

    def paths(self, members: int, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        """As `EquationRunner.paths`."""
        steps = len(self.requests[0].times) - 1
        check_size(len(self.starts[0].state), len(self.requests) * members, steps)
        runs = [request.run for request in self.requests]
        times = [request.times for request in self.requests]
        return self.runner.paths(self.starts, runs, times, members, rng)

    def terms(self, x: Floats, values: Floats) -> Floats:
        """The unknown terms along the paths, (start, member, lead, term)."""
        y = np.empty((*x.shape[:3], len(self.runner.system.terms)))
        for start, member in np.ndindex(x.shape[:2]):
            request = self.requests[start]
            inputs = request.run.inputs_at(request.times)
            variables = variables_of(x[start, member], request.times, inputs)
            y[start, member] = self.runner.system.unknown(values[start, member])(variables)
        return y


@dataclass(frozen=True)
class EquationForecaster(Forecaster):
    """Completed equations on the runs of some later data. A lead counts samples, at any times."""

    model: FittedEquations
    known: Known | None
    runs: Sequence[MeasuredRun]

    def after_training(self) -> "EquationForecaster":
        later = []
        for run, label in zip(self.runs, self.labels, strict=True):
            rows = run.rows_with_x
            end = end_of_training(self.model.landmarks, as_record([run]))
            if end < len(rows):
                rest = run.filled.rows(slice(rows[end - 1], None)) if end else run
                later.append(replace(rest, label=label))
        return replace(self, runs=held_out(later))

    @property
    def labels(self) -> list[Any]:
        return run_labels(self.runs)

    def forecasts(
        self, leads: Leads, members: int, noise: bool | None, seed: int, with_y: bool
    ) -> Forecasts:
        model = self.model
        requests = requests_for(model, self.runs, *leads, members)
        integration = Integration(model, self.known, requests)
        noisy = members > 1 if noise is None else noise
        x, values = integration.paths(members, stream(seed, "forecast") if noisy else None)
        is_lost = np.asarray(np.isnan(x).any(axis=3))
        diverged_at = np.where(is_lost.any(axis=2), is_lost.argmax(axis=2), NEVER)
        variables = state_variables(model)
        if with_y:
            x = np.concatenate([x, integration.terms(x, values)], axis=3)
            variables += tuple(
                Variable(term.name, term.name, UNKNOWN_UNITS, alias=_unused(term.name, variables))
                for term in model.completed.terms
            )
        run = Run(np.moveaxis(x, 3, 0)[:, None], None, diverged_at)
        states = run.labelled(Layout(with_distinct_keys(variables), ()), np.arange(x.shape[2]))
        past = requests[-1].history.rows(slice(-RECENT_SAMPLES, None))
        step = np.diff(requests[-1].times).mean()
        states.attrs["history_leads"] = (past.times - past.times[-1]) / step
        starts = [request.run.timeline.at(np.array([request.row])) for request in requests]
        alike = [replace(start, step=starts[0].step) for start in starts]
        timeline = Timeline.joined(alike, model.clock.readings)
        is_one_kind = timeline.step is not None or starts[0].step is None
        written = np.array([each.written if is_one_kind else each.times for each in requests])
        series = self._owners(requests)
        return Forecasts(states, timeline, np.arange(len(requests)), written, series, past.x.T)

    def hindcasts(
        self, steps: int, members: int, seed: int
    ) -> tuple[Owners, Iterable[tuple[Hindcast, Floats]]]:
        requests = spaced_requests(self.runs, steps, _MOST_STARTS)
        check_size(self.model.completed.states, len(requests) * members, steps)
        truth = truth_of(self.model, requests)
        integration = Integration(self.model, self.known, requests)
        hindcasts = _hindcasts(integration, truth.shape, members, seed)
        return self._owners(requests), ((hindcast, truth) for hindcast in hindcasts)

    def open_loop_runs(self, members: int | None, seed: int) -> Iterable[OpenLoopRun]:
        for run in self.runs:
            (request,) = spaced_requests([run], len(run.rows_with_x) - 1 - _lead_in(run), 1)
            truth = truth_of(self.model, [request])[:, 0, 1:]
            count = members or usual_members(truth.size)
            integration = Integration(self.model, self.known, [request])
            ours = next(_hindcasts(integration, truth.shape, count, seed))
            times = run.timeline.labels(request.written[1:], "time")
            yield OpenLoopRun(truth, ours.single[:, 0, 0, 1:], ours.ensemble[:, 0, :, 1:], times)

    def _owners(self, requests: Sequence[ForecastRequest]) -> Owners:
        numbers = np.array([request.number for request in requests])
        return Owners(numbers, self.labels if len(self.runs) > 1 else ())


def _unused(name: str, variables: Sequence[Variable]) -> str | None:
    """A term may have the name of the state that it changes."""
    if name in [variable.name for variable in variables]:
        return f"{name}_missing"
    return None


def _at_steps(
    model: FittedEquations, number: int, run: MeasuredRun, row: int, steps: int
) -> ForecastRequest:
    written = run.timeline.after(np.array([row]), np.arange(steps + 1), model.clock.dt)[0]
    return _request(model, number, run, row, written)


def _at_times(
    model: FittedEquations, number: int, run: MeasuredRun, row: int, at: Any
) -> ForecastRequest:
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
    _check_days(model.clock, written)
    return _request(model, number, run, row, written)


def time_of(given: Any, run: MeasuredRun, clock: Clock, option: str) -> float:
    """In the drift's unit, from a number or a date like those of the run."""
    try:
        written = _like(np.atleast_1d(np.asarray(given)), run.timeline)
    except (TypeError, ValueError):
        raise InputError(f"{spelled(option)} must be a time like those of the data.") from None
    if not run.timeline.step:
        return float(written[0])
    _check_days(clock, np.append(run.timeline.times[:1], written))
    time = float(times_on(clock, xr.Variable("time", written, run.timeline.attrs))[0])
    return float(run.times[0]) if abs(time - run.times[0]) < _SAME_TIME * clock.dt else time


def _check_days(clock: Clock, written: np.ndarray) -> None:
    if clock.tick.unit in MONTHS and written.dtype.kind == "M":
        dates = pd.DatetimeIndex(written)
        if dates.day.nunique() > 1 and not dates.is_month_end.all():
            raise InputError(
                f"The model's clock counts whole {clock.tick.unit}. Give dates on the same day of "
                "the month as the data's."
            )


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
    model: FittedEquations, number: int, run: MeasuredRun, row: int, written: np.ndarray
) -> ForecastRequest:
    times = written
    if run.timeline.step:
        times = times_on(model.clock, xr.Variable("time", written, run.timeline.attrs))
    if not (np.diff(times) > 0).all():
        raise InputError(
            f"The model's clock counts in {model.clock.tick.unit}, which cannot tell these "
            "times apart. Give times that are further apart."
        )
    return ForecastRequest(number, run, row, times - times[0] + run.times[row], written)


def _driven(requests: list[ForecastRequest], dt: float) -> list[ForecastRequest]:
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
    for k, values in enumerate(run.inputs.T):
        known = np.flatnonzero(np.isfinite(values))
        is_hole = (np.diff(known) > _LONG_HOLE) & (np.diff(values[known]) != 0)
        is_hole &= np.diff(known) > _LONG_HOLE * np.median(np.append(np.diff(known), 1))
        begins, stops = run.times[known[:-1][is_hole]], run.times[known[1:][is_hole]]
        is_met = (stops > requests[-1].times[0]) & (begins < requests[-1].times[-1])
        if k not in run.held and is_met.any():
            raise InputError(
                f"An input is missing from the time {begins[is_met][0]:g} to {stops[is_met][0]:g}. "
                f"Fill it in, or fit with {spelled('hold')} if it keeps its value."
            )
    return [request for request in requests if request.times[-1] <= end]


def spaced_requests(runs: Sequence[MeasuredRun], steps: int, most: int) -> list[ForecastRequest]:
    """From starts that are spread over the runs, each to the next `steps` samples."""
    possible = []
    for number, run in enumerate(runs):
        rows = run.rows_with_x
        last = len(rows) - 1 - steps
        possible += [
            (number, rows[k : k + steps + 1])
            for k in range(max(0, min(_lead_in(run), last)), last + 1)
        ]
    if not possible or steps < 1:
        raise InputError(
            f"Too few data: a start needs {max(steps, 1)} samples after it. Give a longer record, "
            f"or lower {spelled('steps')}."
        )
    requests = []
    for number, rows in (possible[k] for k in evenly(np.arange(len(possible)), most)):
        run = runs[number]
        requests.append(
            ForecastRequest(number, run, rows[0], run.times[rows], run.timeline.times[rows])
        )
    return requests


def truth_of(model: FittedEquations, requests: Sequence[ForecastRequest]) -> Floats:
    """(value, start, lead), of the measured states."""
    rows = [each.run.x[np.searchsorted(each.run.times, each.times)] for each in requests]
    return np.moveaxis(np.array(rows), 2, 0)[: model.measured]


def _lead_in(run: MeasuredRun) -> int:
    return min(int(_LEAD_IN[0] * len(run.rows_with_x)), _LEAD_IN[1])


def _hindcasts(
    integration: Integration, shape: tuple[int, ...], members: int, seed: int
) -> Iterator[Hindcast]:
    """`shape` is that of the truth. That is a measurement, so the members become some too."""
    model = integration.model
    rng = stream(seed, "verify")
    noise = model.completed.noise
    seen = slice(model.measured)
    single = integration.paths(1, None)[0]
    ensemble = integration.paths(members, rng)[0]
    ensemble = ensemble + noise.share * noise.sizes(ensemble) * rng.normal(size=ensemble.shape)
    ours = [np.moveaxis(each, 3, 0)[seen] for each in (single, ensemble)]
    yield Hindcast("closure", *ours)
    mean = model.completed.extent.mean[seen]
    spread = model.completed.extent.deviation[seen]
    latest = [
        pd.DataFrame(each.history.x[:, seen]).ffill().iloc[-1] for each in integration.requests
    ]
    held = np.where(np.isnan(latest), mean, latest).T[:, :, None, None].repeat(shape[-1], axis=3)
    yield Hindcast("persistence", held, held)
    mean, spread = (
        np.broadcast_to(each[:, None, None, None], held.shape) for each in (mean, spread)
    )
    yield Hindcast("climatology", mean, mean + spread * rng.normal(size=ours[1].shape), spread)
