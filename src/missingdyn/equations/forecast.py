"""Run completed equations: estimate the state from its history, and advance it to given times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import Floats, Ints, psd_root
from missingdyn._util.errors import InputError, check_values
from missingdyn._util.parallel import Budget, track
from missingdyn.data.series import MeasuredRun
from missingdyn.equations.continuation import deviance_of
from missingdyn.equations.likelihood import CLEARLY_LIKELIER
from missingdyn.equations.result import Completed
from missingdyn.equations.shooting import Fit, Linearised, ShootingProblem, optimised
from missingdyn.equations.system import Intervals, Spans, System

_HISTORY = (10, 200)  # the fewest and the most samples that a start is estimated from
_HISTORY_DERIVATIVES = 100_000  # samples times the square of the states, between those limits
_TIGHTENING = 10.0
_STEPS = 12
_FINER = 2  # times the substeps of the fit, since a forecast may go where the state moves faster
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
        """At its last row. The values stay fixed, and the penalty is as strong as is likely."""
        noise = self.completed.noise
        width = len(self.completed.noise.share)
        history = history.rows(
            slice(-int(np.clip(_HISTORY_DERIVATIVES // width**2, *_HISTORY)), None)
        )
        history = history.rows(slice(history.rows_with_x[0], None))
        intervals = Intervals.of([history], width, splits_gaps=not self.system.is_solver)
        states = intervals.interpolated(noise.guess)
        if not len(intervals.starts):
            weights = noise.weights(intervals, states).nodes[0]
            return Start(states[0], np.diag(weights**-2), np.zeros((width, len(self.values))))
        system = self._for_lengths(intervals.spans.length)
        weakest = max(float(noise.share.max()), noise.jump)
        count = 1 + int(np.ceil(np.log(weakest / noise.jump) / np.log(_TIGHTENING)))
        least = np.inf
        best = None
        for jump in np.geomspace(weakest, noise.jump, count):
            weights = replace(noise, jump=jump).weights(intervals, states)
            problem = ShootingProblem(
                system, intervals, weights, self.completed.limits, self.completed.scales
            )
            fit = _repaired(Fit(problem, self.values, states))
            fit = optimised(fit, Budget(None), _STEPS, fixed_values=True)
            states = fit.states
            deviance = deviance_of(fit, Linearised(fit, ()).by_states)
            if deviance > least + CLEARLY_LIKELIER:
                break
            least = min(least, deviance)
            best = fit
        assert best is not None
        return _last_state(best)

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
        system = replace(self.system, substeps=_FINER * self.system.substeps)
        for step in track(range(longest - 1), "forecasting"):
            lengths = padded[:, step + 1] - padded[:, step]
            going = np.isfinite(x).all(axis=2) & (lengths > 0)[:, None]
            if not going.any():
                break
            spans = Spans(padded[:, step], lengths, inputs[:, step], inputs[:, step + 1])
            spans = spans.of(np.nonzero(going)[0])
            after = system.advanced(x[going], spans, values if rng is None else values[going])
            if rng is not None and self.completed.has_process_noise:
                noise = self.completed.noise
                after += noise.jumps(noise.sizes(after), spans.length) * rng.normal(
                    size=after.shape
                )
            after[~np.isfinite(after).all(axis=1)] = np.nan
            x[going] = after
            due = np.flatnonzero(lead_at[:, step + 1] >= 0)
            saved[due, :, lead_at[due, step + 1]] = x[due]
        return saved, np.broadcast_to(values, (*x.shape[:2], len(self.values)))

    def _members(
        self, starts: Sequence[Start], members: int, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """Their states, (start, member, state), and their values."""
        x = np.array([start.state for start in starts])[:, None].repeat(members, axis=1)
        if rng is None:
            return x, self.values
        completed = self.completed
        parameters = len(self.completed.parameters)
        values = self.values + _drawn(completed.covariance, x.shape[:2], rng)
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
        check_values(int(100 * cuts.sum()), "A run to so late a time", "Give earlier times.")
        places = np.concatenate([[0], np.cumsum(cuts)]).astype(int)
        grid = np.interp(np.arange(places[-1] + 1), places, stops)
        return grid, places[np.searchsorted(stops, times)]

    def _for_lengths(self, lengths: Floats) -> System:
        """With steps as short as those of the fit, though the history is sampled more coarsely."""
        ratio = np.median(lengths) / self.completed.noise.usual_length
        return replace(self.system, substeps=self.system.substeps * max(1, round(ratio)))


def _repaired(fit: Fit) -> Fit:
    fit = fit.within_domain()
    if not np.isfinite(fit.cost):
        raise InputError(
            "The equations blow up, or give NaN, between the samples of this history. Check its "
            "values and their units."
        )
    return fit


def _last_state(fit: Fit) -> Start:
    linear = Linearised(fit)
    width = fit.states.shape[1]
    unit = np.zeros((*fit.states.shape, width))
    unit[-1] = np.eye(width)
    return Start(fit.states[-1], linear.by_states.solved(unit)[-1], linear.responses[-1])


def _drawn(covariance: Floats, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Gaussian vectors, (*shape, entry). The entries may differ in size by any factor."""
    errors = np.sqrt(np.abs(np.diagonal(covariance))) + np.finfo(float).tiny ** 0.25
    if len(errors):
        root = psd_root(covariance / np.outer(errors, errors))
    else:
        root = covariance
    return rng.normal(size=(*shape, len(errors))) @ root.T * errors
