"""Multiple shooting: fit the values and the state at every node together, by least squares.

The cost is the sum of the squared residuals of `linear.py`, and of the penalty on any curve's
roughness. No piece is long enough to blow up or to lose its phase, even in chaos.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from missingdyn.equations.linear import StateJacobian, derivatives, residuals_of
from missingdyn.equations.noise import LEAST_NOISE, Weights
from missingdyn.equations.pieces import Pieces
from missingdyn.equations.system import System
from missingdyn.equations.terms import Term
from missingdyn.support.arrays import TINY, Floats, chunks
from missingdyn.support.budget import Budget

_SMALL_GAIN = 0.02  # in the variance of one residual: a seventh of a standard error
_DAMPINGS = (0.0, *np.logspace(-4, 4, 9))  # of Levenberg and Marquardt, in the order of trial
_CORRECTIONS = 3  # of the states after each step
_MOST_FAILING = 0.5  # of the pieces; with more, it is the equations that are at fault
_ROWS_AT_ONCE = 2000  # which stay in the cache
_EXACT = 0.1  # of the least noise, as a mean square
_RANK = 1e-10  # the least length of a column's own part, as a share of its whole length


@dataclass(frozen=True)
class Problem:
    """What stays fixed during one fit.

    Attributes:
        limits: The lower and the upper bound of each constant, (side, constant).
        scales: A typical size of each constant, and then of each term.
    """

    system: System
    pieces: Pieces
    weights: Weights
    limits: Floats
    scales: Floats


@dataclass(frozen=True)
class Fit:
    """Values, and the state at each node, (node, state)."""

    problem: Problem
    values: Floats
    states: Floats
    has_converged: bool = False

    @cached_property
    def ends(self) -> Floats:
        """The state at the end of each piece."""
        pieces = self.problem.pieces
        if not len(pieces.starts):
            return self.states[:0]
        return self.problem.system.advanced(self.states[pieces.starts], pieces.spans, self.values)

    @cached_property
    @np.errstate(all="ignore")
    def residuals(self) -> Floats:
        return residuals_of(self.states, self.ends, self.problem.pieces, self.problem.weights)

    @cached_property
    @np.errstate(all="ignore")
    def cost(self) -> float:
        total = self.residuals @ self.residuals + self.problem.system.ridges @ self.values**2
        return float(total) if np.isfinite(total) else np.inf

    @property
    def misses(self) -> Floats:
        """The weighted residual of each measurement, (node, state); NaN where there is none."""
        at_nodes = self.residuals[: self.states.size].reshape(self.states.shape)
        return np.where(self.problem.pieces.is_measured, at_nodes, np.nan)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are far below the least noise that is ever assumed."""
        weights = self.problem.weights
        is_measured = self.problem.pieces.is_measured
        floors = (LEAST_NOISE * weights.nodes * weights.sizes)[is_measured]
        return self.cost < _EXACT * float(floors @ floors)

    def with_problem(self, **changes: object) -> "Fit":
        return replace(self, problem=replace(self.problem, **changes))  # type: ignore[arg-type]

    def within_domain(self) -> "Fit":
        """A node from which the equations have no solution gets the state of the next good one.

        Noise can take a measurement where the drift is not defined, as below the zero of a root.
        """
        starts = self.problem.pieces.starts
        works = np.isfinite(self.ends).all(axis=1)
        if works.all() or works.mean() < 1 - _MOST_FAILING:
            return self
        good = starts[works]
        failing = starts[~works]
        states = self.states.copy()
        states[failing] = states[good[np.searchsorted(good, failing).clip(max=len(good) - 1)]]
        return replace(self, states=states)

    def moved(self, values: Floats, states: Floats) -> "Fit":
        """A node from which the equations would have no solution stays where it is."""
        fit = Fit(self.problem, values, states)
        failed = self.problem.pieces.starts[~np.isfinite(fit.ends).all(axis=1)]
        if not len(failed):
            return fit
        states = states.copy()
        states[failed] = self.states[failed]
        return Fit(self.problem, values, states)


class Linearised:
    """The residuals near a fit, as a linear function of the values, with the best states for each.

    Attributes:
        by_states: The derivative of the residuals by the states.
        responses: How the best states change with each value, (node, state, value).
        columns: How the residuals then change, (residual, value).
        correction: The change of the states that is best if the values stay.
        rest: The residuals after that change.
    """

    def __init__(self, fit: Fit, terms: Sequence[Term] | None = None) -> None:
        """With `terms`, the values are the constants and the coefficients of those."""
        problem = fit.problem
        weights = fit.problem.weights
        growth, by_values = derivatives(
            problem.system,
            fit.values,
            fit.states,
            problem.pieces,
            weights.sizes,
            problem.scales,
            problem.system.terms if terms is None else terms,
        )
        self.by_states = StateJacobian(growth, problem.pieces, weights)
        count = by_values.shape[2]
        direct = np.zeros((len(fit.residuals), count + 1))
        at_joins = -weights.joins[..., None] * by_values
        direct[fit.states.size :, :count] = at_joins.reshape(weights.joins.size, count)
        direct[:, count] = fit.residuals
        changes = -self.by_states.fitted_to(direct)
        left = direct + self.by_states.times(changes)
        self.responses = changes[..., :count]
        self.correction = changes[..., count]
        self.columns = left[:, :count]
        self.rest = left[:, count]

    @cached_property
    def triangle(self) -> Floats:
        """The columns and then the rest, rotated into as few rows as keep every inner product."""
        triangle = np.empty((0, self.columns.shape[1] + 1))
        for first, stop in chunks([(0, len(self.rest))], _ROWS_AT_ONCE):
            rows = np.column_stack([self.columns[first:stop], self.rest[first:stop]])
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        return triangle


def optimised(fit: Fit, budget: Budget, steps: int, fixed_values: bool = False) -> Fit:
    """By at most so many steps of Levenberg and Marquardt."""
    level = 0
    for _ in range(steps):
        linear = Linearised(fit, () if fixed_values else None)
        better = None
        while better is None and level < len(_DAMPINGS):
            damping = _DAMPINGS[level]
            values = fit.values
            states = fit.states + linear.correction / (1 + damping)
            if not fixed_values:
                change = _step(fit, linear, damping)
                values = values + change
                states = states + linear.responses @ change
            trial = corrected(fit.moved(values, states), linear.by_states)
            if trial.cost < fit.cost:
                better = trial
            elif level == 0 and trial.cost < fit.cost + _least_gain(fit):
                break
            else:
                level += 1
        if better is None:  # no step gains, so this is a minimum
            return replace(fit, has_converged=True)
        if fit.cost - better.cost < _least_gain(better):
            return replace(better, has_converged=True)
        fit = better
        level = max(0, level - 1)
        if budget.spent():
            break
    return fit


def corrected(fit: Fit, by_states: StateJacobian) -> Fit:
    """Close the gaps that a step leaves because the equations are not linear."""
    for _ in range(_CORRECTIONS):
        if not np.isfinite(fit.cost):
            break
        change = by_states.fitted_to(fit.residuals[:, None])[..., 0]
        other = fit.moved(fit.values, fit.states - change)
        gain = fit.cost - other.cost
        if gain > 0:
            fit = other
        if not gain > _least_gain(fit):
            break
    return fit


def stiffeners(fit: Fit, lengths: Floats) -> Floats:
    """For each value, a weight on its change that keeps it put if the data say nothing of it.

    To change a constant by its own size costs as much as one residual. `lengths` are those of
    the columns.
    """
    constants = len(fit.problem.system.constants)
    weights = _RANK * lengths + np.sqrt(TINY)
    sizes = np.maximum(fit.problem.scales[:constants], np.abs(fit.values[:constants]))
    weights[:constants] += 1 / sizes
    return weights


def _least_gain(fit: Fit) -> float:
    return _SMALL_GAIN * max(1.0, fit.cost / fit.problem.pieces.is_measured.sum())


def _step(fit: Fit, linear: Linearised, damping: float) -> Floats:
    """The change of the values, within the bounds of the constants."""
    if not len(fit.values):
        return fit.values
    columns = linear.triangle[:, :-1]
    rest = linear.triangle[:, -1]
    roughness = np.sqrt(fit.problem.system.ridges)
    lengths = np.linalg.norm(columns, axis=0)
    brakes = np.hypot(np.sqrt(damping) * lengths, stiffeners(fit, lengths))
    matrix = np.vstack([columns, np.diag(roughness), np.diag(brakes)])
    target = -np.concatenate([rest, roughness * fit.values, 0 * brakes])
    unit = np.linalg.norm(matrix, axis=0)
    room = np.full((2, len(unit)), np.inf) * [[-1], [1]]
    constants = fit.problem.limits.shape[1]
    room[:, :constants] = fit.problem.limits - fit.values[:constants]
    change = lsq_linear(matrix / unit, target, tuple(room * unit), method="bvls").x / unit
    return np.clip(change, *room)
