"""What `plot` shows of completed equations: the runs, their residuals, and the unknown terms."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn.data.layout import first_values
from missingdyn.data.series import MeasuredRun
from missingdyn.dynamics.user_code import Known
from missingdyn.equations.forecast import EquationRunner
from missingdyn.model.apply_equations import run_labels, state_variables
from missingdyn.model.fitted_equations import FittedEquations
from missingdyn.scores.draw import Curve, Figure, Panel, plain

_MOST_STATES = 8
_MOST_RUNS = 24
_MOST_SLICES = 6
_MOST_ROWS = 20_000  # of a run
_POINTS = 200
_MARGIN = 0.02  # of the times, so that the first and last dots show whole
_BEYOND = 0.15  # of the data's range, which a term is drawn on either side of it
_BAND = 1.96  # standard errors, for 95 %


class Solution(NamedTuple):
    """Of one run, on the data's own times. The other arrays are (time, state)."""

    times: np.ndarray
    states: Floats
    errors: Floats
    measured: Floats
    residuals: Floats


def equations_figure(
    model: FittedEquations, known: Known | None, runs: Sequence[MeasuredRun]
) -> Figure:
    """Without runs, only the terms are drawn."""
    terms = list(_terms(model))
    if not runs and not terms:
        raise InputError("A stored model holds no measurements. Give the data and the dynamics.")
    variables = state_variables(model)
    counts = {"runs": (len(runs), _MOST_RUNS), "slices of the terms": (len(terms), _MOST_SLICES)}
    if runs:
        counts["variables"] = len(variables), _MOST_STATES
        counts["rows of a run"] = max(len(run.times) for run in runs), _MOST_ROWS
    left_out = [f"{most:,} of {n:,} {what}" for what, (n, most) in counts.items() if n > most]
    panels = [*(_runs(model, known, runs) if runs else ()), *terms[:_MOST_SLICES]]
    heading = f"The first {' and '.join(left_out)}" if left_out else ""
    return Figure(panels, min(len(panels), 2), 2.1, heading=heading)


def _solution(runner: EquationRunner, run: MeasuredRun) -> Solution:
    run = run.filled.rows(slice(min(run.rows_with_x[-1] + 1, _MOST_ROWS)))
    known_at = runner.completed.experiment.initial_time
    first = run.times[0] if known_at is None else min(run.times[0], known_at)
    fine = run
    if len(run.times) < _POINTS and not runner.system.is_solver:
        between = np.linspace(first, run.times[-1], _POINTS)[1:-1]
        apart = np.abs(between[:, None] - run.times).min(axis=1) > np.ptp(between) / _POINTS / 4
        fine = run.with_rows_at(between[apart]).filled
    fit = runner.smoothed(fine)
    intervals = fit.problem.intervals
    shown = slice(int(intervals.known is not None), None)
    arrays = fit.states, runner.errors_of(fit), intervals.measured, -fit.misfits
    return Solution(_written(run, intervals.times[shown]), *(each[shown] for each in arrays))


def _written(run: MeasuredRun, times: Floats) -> np.ndarray:
    """As the data write their times, if Matplotlib can draw those."""
    written = run.timeline.local(run.timeline.times) if run.timeline.zone else run.timeline.times
    if len(written) < 2 or written.dtype.kind not in "iufM":
        return times
    unit = np.timedelta64(1, "us") if written.dtype.kind == "M" else 1.0
    span = (written[-1] - written[0]) / unit
    return np.asarray(written[0] + (times - run.times[0]) / np.ptp(run.times) * span * unit)


def _runs(
    model: FittedEquations, known: Known | None, runs: Sequence[MeasuredRun]
) -> Iterator[Panel]:
    """A variable with several values shows its first."""
    runner = EquationRunner(model.completed, model.system_with(known))
    solutions = [_solution(runner, run) for run in runs[:_MOST_RUNS]]
    labels = [plain(str(label)) for label in run_labels(runs)] if len(runs) > 1 else ["fit"]
    is_dated = solutions[0].times.dtype.kind == "M"
    xlabel = "time" if is_dated else f"time ({plain(model.clock.tick.unit)})".removesuffix(" ()")
    first = min(each.times[0] for each in solutions)
    last = max(each.times[-1] for each in solutions)
    limits = {"x": (first - _MARGIN * (last - first), last + _MARGIN * (last - first))}
    variables = state_variables(model)[:_MOST_STATES]
    for variable, state in zip(variables, first_values(variables), strict=False):
        curves = []
        residuals = []
        for number, (times, states, errors, measured, misfits) in enumerate(solutions):
            name = f"run{number}", labels[number]
            seen = np.isfinite(measured[:, state])
            band = states[:, state] + np.outer([0, -_BAND, _BAND], errors[:, state])
            curves.append(Curve(*name, times, band))
            if seen.any():
                curves.append(Curve(*name, times[seen], measured[seen, state], dots=True))
                residuals.append(Curve(*name, times[seen], misfits[seen, state], dots=True))
        quantity = plain(model.names[state])
        units = "" if variable.units in ("", "1") else f" ({plain(variable.units)})"
        title = "measured (dots) and fitted, 95 % band" if residuals else "unobserved, 95 % band"
        yield Panel(title, xlabel, quantity + units, curves, limits=limits, thin=True)
        if residuals:
            ylabel = f"{quantity}, in standard errors"
            yield Panel("residuals", xlabel, ylabel, residuals, level=0.0, limits=limits, thin=True)


def _terms(model: FittedEquations) -> Iterator[Panel]:
    """Along each variable that a term reads, with the others at their medians."""
    completed = model.completed
    extent = completed.extent
    for term, place in zip(completed.terms, completed.system(None).places, strict=True):
        names = [plain(model.names[k]) for k in term.reads]
        for k, name in enumerate(names):
            low = extent.low[term.reads[k]]
            high = extent.high[term.reads[k]]
            margin = _BEYOND * (high - low or 1.0)
            points = extent.median[list(term.reads), None].repeat(_POINTS, axis=1)
            first = max(low - margin, 0.0) if low >= 0 else low - margin
            points[k] = np.linspace(first, high + margin, _POINTS)
            features = term.features(points)
            mean = completed.values[place] @ features
            variance = (features * (completed.covariance[place, place] @ features)).sum(axis=0)
            band = _BAND * np.sqrt(np.abs(variance))
            label = "unknown term, with its 95 % band"
            curve = Curve("auto", label, points[k], [mean, mean - band, mean + band])
            held = [f"{n} = {points[j, 0]:.3g}" for j, n in enumerate(names) if j != k]
            if len(held) > 2:
                title = "the others at their medians"
            elif held:
                title = f"at {', '.join(held)}"
            elif term.spline:
                title = "a smooth curve"
            else:
                title = "a formula"
            yield Panel(title, name, plain(term.name), [curve], span=(low, high))
