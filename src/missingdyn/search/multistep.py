"""Refine a closure's coefficients c on the error of runs of many steps, by Levenberg-Marquardt.

    ∂x(t) / ∂c = Σ over s < t of ∂x(t) / ∂y(s) φ(z(s))

A coefficient acts on a run only through y. So perturbing y at each step gives the derivative,
whatever the dynamics are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, Span, chunks, evenly, stream, times_in
from missingdyn.closure.closure import Closure
from missingdyn.closure.ensemble import Ensemble, Memory
from missingdyn.closure.regression import Problem, Solution
from missingdyn.closure.run import run
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Dynamics

_PERTURBATION = 1e-6  # of y's spread: small enough to be linear, and far above rounding
_ROUNDS = 4
_CHEAP_ROUNDS = 12
_MOST_TERMS = 520
_SHORTEST = 3  # steps of a run
_LONGEST = 20  # steps; chaos makes longer runs erratic
_LONGEST_DRIVEN = 60  # steps, if inputs keep a run on course
_OVERLAP = 3  # runs that cover each sample; more add little
_MOST_WORK = 1.2e10  # multiplications in one round: about half a second
_LEAST_ROWS_PER_COEFFICIENT = 5
_TERM_WORK = 30  # multiplications that a term costs besides its own
_STEP_WORK = 1000  # multiplications that a step costs besides its terms
_COPY_WORK = 300  # multiplications that a copy costs
_LEAST_GAIN = 0.003  # of the loss, for another round
_DAMPINGS = (1e-6, 1e-3, 1e-1, 10.0)  # of Levenberg and Marquardt, tried in turn
_DIVERGED = 1e6  # what a run that diverges counts as, in typical errors
_WORST_ERROR = 10.0  # in variances
_VALUES_AT_ONCE = 2**22


class Effort(NamedTuple):
    """The steps of each run, the number of runs, and the rounds of Gauss-Newton."""

    steps: int
    starts: int
    rounds: int


def effort_for(
    record: Record, dynamics: Dynamics, terms: int, depth: int, horizon: int
) -> Effort | None:
    """None if a closure of this size cannot be refined at a fair cost."""
    if dynamics.averaged or dynamics.takes_one_state or record.sites > 1 or terms > _MOST_TERMS:
        return None
    if record.n_inputs:
        steps = min(_LONGEST_DRIVEN, horizon)
    else:
        steps = min(_LONGEST, horizon // 2)
    size = record.ny * (terms + 1)
    # Each start takes a run for each perturbation, and adds its rows to the normal equations.
    step = terms * (_TERM_WORK + record.ny) + _STEP_WORK
    history = (depth + steps) * len(record.values) * _COPY_WORK
    work = record.ny * steps * (steps * step + history) + steps * record.nx * size**2 / 2
    starts = min(_OVERLAP * record.length // max(1, steps), int(_MOST_WORK / max(1, work)))
    if steps < _SHORTEST or starts * steps * record.nx < _LEAST_ROWS_PER_COEFFICIENT * size:
        return None
    return Effort(steps, starts, _CHEAP_ROUNDS if starts * work < _MOST_WORK / 2 else _ROUNDS)


class _Fit(NamedTuple):
    """Some coefficients, their closure, and the errors of its runs."""

    closure: Closure
    solution: Solution
    errors: Floats  # squared, in variances, as (start, lead)


class _Perturbed(Memory):
    """Adds `perturbations`, (step, channel, site, member), to y."""

    perturbations: Floats

    def predict(self, stop: int) -> None:
        super().predict(stop)
        self.y()[:] += self.perturbations[0]
        self.perturbations = self.perturbations[1:]


@dataclass(frozen=True)
class Refiner:
    """Adjusts the coefficients of one regression, so that runs up to `horizon` err less."""

    problem: Problem
    ridges: Floats
    dynamics: Dynamics
    horizon: int

    def improved(self, closure: Closure, solution: Solution, spans: Sequence[Span]) -> Closure:
        """`closure` has the mean that `solution` gives. Its runs lie within the spans."""
        record = self.problem.record
        effort = effort_for(
            record, self.dynamics, self.problem.size, self.problem.depth, self.horizon
        )
        if effort is None:
            return closure
        inside = times_in([(first, max(first, stop - effort.steps)) for first, stop in spans])
        times = np.intersect1d(
            record.starts(max(1, closure.depth), effort.steps), inside, assume_unique=True
        )
        if not len(times):
            return closure
        times = evenly(times, effort.starts)
        fit = _Fit(closure, solution, self._errors(closure, times, effort.steps))
        for _ in range(effort.rounds):
            better = self._step(fit, times)
            if better is None:
                break
            fit = better
        return fit.closure

    def _residuals(self, x: Floats, times: Ints) -> Floats:
        """In standard units, for runs (channel, start, lead) that begin with lead 1."""
        record = self.problem.record
        truth = record.x[:, 0, times[:, None] + np.arange(1, x.shape[-1] + 1)]
        return record.rules.difference(x, truth) / record.statistics[1][: record.nx, None, None]

    def _errors(self, closure: Closure, times: Ints, steps: int) -> Floats:
        x = run(
            closure,
            self.dynamics,
            self.problem.record,
            times,
            steps,
            stream(0, "unused"),
            noise=False,
        ).x[:, 0, :, 0, 1:]
        return np.minimum(self._residuals(x, times) ** 2, _WORST_ERROR).mean(axis=0)

    def _step(self, fit: _Fit, times: Ints) -> _Fit | None:
        """One step of Levenberg and Marquardt; None if no damping of it lowers the loss."""
        from scipy.linalg import lapack

        errors = fit.errors
        steps = fit.errors.shape[1]
        typical = np.nanmean(errors, axis=0) + TINY
        loss = _loss(errors, typical)
        # These weights make the squares touch the loss, which a few wild runs cannot dominate.
        weights = np.nan_to_num(1 / np.sqrt(typical + errors))
        matrix, gradient, first_lead = self._normal_equations(fit, times, weights)
        present = np.column_stack(fit.solution)
        ridges = np.append(self.ridges, 0.0)
        ridges = np.tile(ridges, len(present)) * first_lead * steps
        for damping in _DAMPINGS:
            damped = matrix + np.diag(ridges + damping * np.diag(matrix) + TINY)
            _, change, failed = lapack.dposv(damped, gradient + ridges * present.ravel())
            moved = present - change.reshape(present.shape)
            solution = moved[:, :-1], moved[:, -1]
            closure = replace(fit.closure, mean=self.problem.regression(solution))
            after = self._errors(closure, times, steps)
            if not failed and _loss(after, typical) < (1 - _LEAST_GAIN) * loss:
                return _Fit(closure, solution, after)
        return None

    def _normal_equations(
        self, fit: _Fit, times: Ints, weights: Floats
    ) -> tuple[Floats, Floats, float]:
        """Also returns the weight that a one-step fit would have in them, to scale the ridge."""
        record = self.problem.record
        steps = weights.shape[1]
        size = record.ny * (self.problem.size + 1)
        matrix = np.zeros((size, size))
        gradient = np.zeros(size)
        first_lead = 0.0
        each = steps * max(record.nx * size, steps * record.ny * len(record.values))
        for first, stop in chunks([(0, len(times))], 1 + _VALUES_AT_ONCE // each):
            residuals, responses, features = self._linearised(fit, times[first:stop])
            weight = weights[first:stop, :, None]
            responses = np.nan_to_num(responses * weight[..., None, None])
            by_step = responses.reshape(len(responses), -1, steps)
            rows = (by_step @ np.nan_to_num(features)).reshape(-1, size)
            matrix += rows.T @ rows
            gradient += rows.T @ np.nan_to_num(residuals * weight).ravel()
            first_lead += (responses[:, 0] ** 2).sum() / record.ny
        return matrix, gradient, first_lead

    @np.errstate(all="ignore")
    def _linearised(self, fit: _Fit, times: Ints) -> tuple[Floats, Floats, Floats]:
        """In standard units: the residuals (start, lead, x), their responses to perturbations
        (start, lead, x, y, step), and the features (start, step, feature).
        """
        record = self.problem.record
        steps = fit.errors.shape[1]
        runs = 1 + record.ny * steps  # the first is not perturbed
        index = np.resize(np.arange(len(times) * runs), fit.closure.batch_for(len(times) * runs))
        past = record.histories(times[index // runs], fit.closure.depth)
        memory = _Perturbed(fit.closure, past, stream(0, "unused"), False, spare=steps)
        memory.perturbations = np.zeros((steps, record.ny, 1, len(index)))
        perturbed = np.flatnonzero(index % runs)
        channel, step = np.divmod(index[perturbed] % runs - 1, steps)
        memory.perturbations[step, channel, 0, perturbed] = (
            _PERTURBATION * self.problem.target.scale[channel]
        )
        ensemble = Ensemble(memory, self.dynamics, record, times[index // runs])
        for _ in range(steps):
            ensemble.advance()
        history = memory.history[..., : len(times) * runs].reshape(
            *memory.history.shape[:3], -1, runs
        )
        scale = record.statistics[1][: record.nx]
        start = fit.closure.depth
        x = history[start + 1 :, : record.nx, 0]  # (lead, channel, start, run)
        residuals = self._residuals(x[..., 0].transpose(1, 2, 0), times).transpose(1, 2, 0)
        x = x.swapaxes(0, 1)
        changes = (
            record.rules.difference(x[..., 1:], x[..., :1]).transpose(2, 1, 0, 3) / scale[:, None]
        )
        responses = (changes / _PERTURBATION).reshape(*residuals.shape, record.ny, steps)
        now = start + np.arange(steps)[:, None, None]
        site = np.arange(1)
        features = [np.ones((1, len(times) * steps))]
        for each in self.problem.bases:
            z = each.embedding.gather(history[..., 0], now, site)[:, :, 0]
            features.insert(
                -1, each.features(z.transpose(1, 2, 0).reshape(z.shape[1], len(times) * steps))
            )
        return (
            residuals,
            responses,
            np.concatenate(features).T.reshape(len(times), steps, -1),
        )


def _loss(errors: Floats, typical: Floats) -> float:
    return float(np.log1p(np.nan_to_num(errors / typical, nan=_DIVERGED)).mean())
