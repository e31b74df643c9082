"""Run completed equations: estimate the state from its history, and advance it to given times."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import Floats, Ints, psd_root, stream
from missingdyn._util.errors import InputError, check_values
from missingdyn._util.parallel import Budget, track
from missingdyn.data.series import MeasuredRun
from missingdyn.equations.continuation import deviance_of
from missingdyn.equations.integrator import SolverError
from missingdyn.equations.likelihood import CLEARLY_LIKELIER, as_diagonals, cholesky
from missingdyn.equations.result import HOPELESS, Completed
from missingdyn.equations.shooting import (
    Fit,
    Linearised,
    ShootingProblem,
    optimised,
    parameter_sizes,
)
from missingdyn.equations.system import Intervals, KnownStarts, Spans, System

_HISTORY = (10, 200)  # the fewest and the most samples that a start is estimated from
_HISTORY_DERIVATIVES = 100_000  # samples times the square of the states, between those limits
_TIGHTENING = 10.0
_STEPS = 12
_SURPRISE = 6.0  # standard deviations, by which no measurement misses through noise
_SAMPLES = 200  # of the smoothed states, for their band
_WHOLE_RUN = 1e-3  # of a span's tolerance, since the states may fall by decades along a run
_SAME_TIME = 1e-6  # of the usual step


class Start(NamedTuple):
    """The estimate of a state, its covariance, and how it changes with each value."""

    state: Floats
    covariance: Floats
    responses: Floats  # (state, value)


@dataclass(frozen=True)
class EquationRunner:
    """`system` has the user's function, and `completed` all else."""

    completed: Completed
    system: System

    def start_of(self, history: MeasuredRun) -> Start:
        """At its last row."""
        width = self.completed.states
        most = int(np.clip(_HISTORY_DERIVATIVES // width**2, *_HISTORY))
        rows = history.rows_with_x
        if len(rows) > most:
            fit = self._free(history.rows(slice(rows[-most], None)))
        else:
            fit = self.smoothed(history)
        linear = Linearised(fit)
        return Start(fit.states[-1], linear.by_states.covariance_at(-1), linear.responses[-1])

    def smoothed(self, run: MeasuredRun) -> Fit:
        """The states along a run, with the values fixed.

        The experiment's known start is taken, unless the run's measurements contradict it: a
        history may begin in the middle of a run, or belong to another experiment.
        """
        experiment = self.completed.experiment
        free = self._free(run.rows(slice(run.rows_with_x[0], None)))
        starts = experiment.starts_of([run], self.completed.states, self.values.tolist())
        for time in dict.fromkeys([self.completed.first_time, None]) if starts else ():
            with suppress(InputError):
                whole = replace(experiment, initial_time=time).from_its_start(run)
                known = self._fitted(whole, starts)
                if known.cost < free.cost + CLEARLY_LIKELIER + 2 * len(experiment.known_states):
                    return known
        return free

    def errors_of(self, fit: Fit) -> Floats:
        """The standard error of each smoothed state, (node, state)."""
        linear = Linearised(fit)
        rng = stream(0, "band")
        states = linear.by_states.fitted_to(rng.normal(size=(len(fit.residuals), _SAMPLES)))
        values = _drawn(self._covariance, (_SAMPLES,), rng)
        return np.asarray((states + linear.responses @ values.T).std(axis=-1))

    def _free(self, run: MeasuredRun) -> Fit:
        """A last measurement that defies the equations, as after a dose, is believed."""
        fit = self._fitted(run, None)
        misfits = np.abs(fit.misfits)
        if len(misfits) < 2 or np.isnan(misfits[-1]).all():
            return fit
        last = np.nanmax(misfits[-1])
        if last < _SURPRISE * max(1.0, np.sqrt(np.nanmean(misfits[:-1] ** 2))):
            return fit
        weights = fit.problem.weights
        continuity = weights.continuity.copy()
        continuity[-1] = np.diag(1 / (last * self.completed.noise.share * weights.sizes[-1]))
        loose = fit.with_problem(weights=weights._replace(continuity=continuity))
        return optimised(loose, Budget(None), _STEPS, fixed_values=True)

    def _fitted(self, run: MeasuredRun, starts: KnownStarts | None) -> Fit:
        """The penalty is as strong as is likely."""
        completed = self.completed
        noise = completed.noise
        intervals = Intervals.of([run], completed.states, not self.system.is_solver, starts)
        states = intervals.interpolated(noise.guess)
        system = self._for(states[0], intervals.inputs[0], intervals.times)
        weakest = max(float(noise.share.max()), noise.jump) if len(states) > 1 else noise.jump
        count = 1 + int(np.ceil(np.log(weakest / noise.jump) / np.log(_TIGHTENING)))
        least = np.inf
        best = None
        for jump in np.geomspace(weakest, noise.jump, count):
            weights = replace(noise, jump=jump).weights(system, self.values, intervals, states)
            problem = ShootingProblem(
                system, intervals, weights, completed.limits, completed.scales
            )
            fit = _repaired(Fit(problem, self.values, states))
            fit = optimised(fit, Budget(None), _STEPS, fixed_values=True)
            states = fit.states
            deviance = deviance_of(fit, Linearised(fit, fixed_values=True).by_states)
            if deviance > least + CLEARLY_LIKELIER:
                break
            least = min(least, deviance)
            best = fit
        assert best is not None
        return best

    def _for(self, x: Floats, u: Floats, times: Floats) -> System:
        """The system for this stretch of time."""
        if not self.completed.reads_time or not np.ptp(times):
            return self.system
        return self.system.resolving_pulses(x, u, times, self.values)

    @cached_property
    def _covariance(self) -> Floats:
        """Given each parameter that is undetermined, since no forecast depends on it alone."""
        completed = self.completed
        covariance = completed.covariance
        sizes = parameter_sizes(self.values, completed.scales[: len(completed.parameters)])
        for k, size in enumerate(sizes):
            if covariance[k, k] > (HOPELESS * size) ** 2:
                covariance = covariance - np.outer(covariance[k], covariance[k] / covariance[k, k])
        return covariance

    @property
    def values(self) -> Floats:
        return self.completed.values

    def paths(
        self,
        starts: Sequence[Start],
        runs: Sequence[MeasuredRun],
        times: Sequence[Floats],
        members: int,
        rng: np.random.Generator | None,
    ) -> tuple[Floats, Floats]:
        """The states, (start, member, lead, state), and each member's values.

        Each start has a run, for its inputs, and its own times, of which the first is its own.
        With `rng`, members draw their values and their start, and get any process noise.
        """
        x, values = self._members(starts, members, rng)
        grids = [self._grid(run, each) for run, each in zip(runs, times, strict=True)]
        longest = max(len(grid) for grid, _ in grids)
        padded = np.array([np.pad(grid, (0, longest - len(grid)), "edge") for grid, _ in grids])
        inputs = np.array([run.inputs_at(grid) for run, grid in zip(runs, padded, strict=True)])
        lead_at = np.full(padded.shape, -1)
        for start, (_, places) in enumerate(grids):
            lead_at[start, places] = np.arange(len(places))
        saved = np.full((len(starts), members, len(times[0]), x.shape[-1]), np.nan)
        saved[:, :, 0] = x
        completed = self.completed
        system = self._for(x[0, 0], inputs[0, 0], padded)
        has_process_noise = rng is not None and completed.has_process_noise
        of_members = np.broadcast_to(values, (*x.shape[:2], len(self.values)))
        whole = None if has_process_noise else self._in_one_go(system, x, values, padded, inputs)
        if whole is not None:
            return whole[:, :, grids[0][1]], of_members
        for step in track(range(longest - 1), "forecasting"):
            lengths = padded[:, step + 1] - padded[:, step]
            going = np.isfinite(x).all(axis=2) & (lengths > 0)[:, None]
            if not going.any():
                break
            spans = Spans(padded[:, step], lengths, inputs[:, step], inputs[:, step + 1])
            spans = spans.holding(completed.experiment.held).of(np.nonzero(going)[0])
            own = values if rng is None else values[going]
            after = system.advanced(x[going], spans, own, completed.tolerance(x[going]))
            if rng is not None and has_process_noise:
                noise = completed.noise
                gaps = noise.gaps(noise.sizes(np.nan_to_num(after)), spans.length)
                added = noise.process_covariances(system, own, x[going], spans)
                covariances = added + as_diagonals(gaps**2)
                after += (cholesky(covariances) @ rng.normal(size=after.shape)[..., None])[..., 0]
            after[~np.isfinite(after).all(axis=1)] = np.nan
            x[going] = after
            due = np.flatnonzero(lead_at[:, step + 1] >= 0)
            saved[due, :, lead_at[due, step + 1]] = x[due]
        return saved, of_members

    def _in_one_go(
        self, system: System, x: Floats, values: Floats, grids: Floats, inputs: Floats
    ) -> Floats | None:
        """(start, member, time, state) from one start, if no input changes and none is lost."""
        if len(x) > 1 or system.is_solver or np.ptp(inputs, axis=1).any():
            return None
        (grid,) = grids
        spans = Spans(grid[:1], np.ptp(grids, axis=1), inputs[:, 0], inputs[:, 0])
        spans = spans.of(np.zeros(x.shape[1], int))
        own = values if values.ndim == 1 else values[0]
        tolerance = self.completed.tolerance(x[0])
        tolerance = tolerance._replace(at_jumps=_WHOLE_RUN)
        with suppress(SolverError):
            found = system.along(x[0], spans, own, tolerance, (grid - grid[0]) / np.ptp(grid))
            if np.isfinite(found).all():
                return found.swapaxes(0, 1)[None]
        return None

    def _members(
        self, starts: Sequence[Start], members: int, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """Their states, (start, member, state), and their values."""
        x = np.array([start.state for start in starts])[:, None].repeat(members, axis=1)
        if rng is None:
            return x, self.values
        completed = self.completed
        parameters = len(self.completed.parameters)
        values = self.values + _drawn(self._covariance, x.shape[:2], rng)
        values[..., :parameters] = np.clip(values[..., :parameters], *completed.limits)
        for k, start in enumerate(starts):
            x[k] += (values[k] - self.values) @ start.responses.T
            x[k] += _drawn(start.covariance, (members,), rng)
        return x, values

    def _grid(self, run: MeasuredRun, times: Floats) -> tuple[Floats, Ints]:
        """The ends of the solver's spans, and where among them the wanted times are.

        No span is longer than the usual one, or has a corner of the inputs within it.
        """
        usual = self.completed.noise.usual_length
        stops = times
        if run.inputs.size:
            corners = run.times[(run.times > times[0]) & (run.times < times[-1])]
            nearest = np.interp(corners, times, np.arange(len(times))).round().astype(int)
            stops = np.union1d(
                times, corners[np.abs(corners - times[nearest]) > _SAME_TIME * usual]
            )
        cuts = np.maximum(np.ceil(np.diff(stops) / usual - _SAME_TIME), 1)
        if self.system.is_solver and run.inputs.size:  # as in the fit, one step for each input
            cuts = np.ones_like(cuts)
        check_values(int(100 * cuts.sum()), "A run to so late a time", "Give earlier times.")
        places = np.concatenate([[0], np.cumsum(cuts)]).astype(int)
        grid = np.interp(np.arange(places[-1] + 1), places, stops)
        return grid, places[np.searchsorted(stops, times)]


def _repaired(fit: Fit) -> Fit:
    fit = fit.within_domain()
    if not np.isfinite(fit.cost):
        raise InputError(
            "The equations blow up, or give NaN, between the samples of this history. Check its "
            "values and their units."
        )
    return fit


def _drawn(covariance: Floats, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Gaussian vectors, (*shape, entry). The entries may differ in size by any factor."""
    errors = np.sqrt(np.abs(np.diagonal(covariance))) + np.finfo(float).tiny ** 0.25
    if len(errors):
        root = psd_root(covariance / np.outer(errors, errors))
    else:
        root = covariance
    return rng.normal(size=(*shape, len(errors))) @ root.T * errors
