"""Multiple shooting: fit the values and the state s at every node together, by least squares.

    cost = Σ |s_i − measured_i|² / σ² + Σ |s_(i+1) − flow(s_i)|² / q² + roughness of any curve

See Bock, in Numerical Treatment of Inverse Problems (1983) 95. The second sum is the continuity
penalty. No interval is long enough to blow up or to lose its phase, even in chaos. A node's state
touches only its own interval and the one before, so the normal equations of the states are banded,
and the work grows in proportion to the number of samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from missingdyn._util.arrays import TINY, Floats, chunks, evenly
from missingdyn._util.parallel import Budget
from missingdyn.equations.likelihood import LEAST_NOISE, Weights
from missingdyn.equations.system import Intervals, Spans, System, variables_of
from missingdyn.equations.terms import UnknownTerm

_VALUES_AT_ONCE = 200_000  # states of all members in one call; more would leave the cache
_NUDGE = 1e-6  # of a size, for finite differences
_SOLVERS_NUDGE = 1e-4  # a user's solver may have an error of its own, which is not smooth
_JITTERS = (0.0, 1e-14, 1e-11, 1e-8)  # shares of the diagonal, against rounding

_SMALL_GAIN = 0.02  # in the variance of one residual: a seventh of a standard error
_DAMPINGS = (0.0, *np.logspace(-4, 4, 9))  # of Levenberg and Marquardt, in the order of trial
_CORRECTIONS = 3  # of the states after each step
_MOST_FAILING = 0.5  # of the intervals; with more, it is the equations that are at fault
_ROWS_AT_ONCE = 2000  # which stay in the cache
_EXACT = 0.1  # of the least noise, as a mean square
_RANK = 1e-10  # the least length of a column's own part, as a share of its whole length

MOST_SUBSTEPS = 128
_SHARE = 0.3  # of the noise, or of the gap that is allowed, for the solver's error
_LEAST_ERROR = 1e-8  # of a state's size
_SAMPLED_INTERVALS = 500


def residuals_of(states: Floats, ends: Floats, intervals: Intervals, weights: Weights) -> Floats:
    """`ends` has the state at the end of each interval."""
    misfits = weights.nodes * (states - weights.targets)
    gaps = weights.continuity * (states[intervals.starts + 1] - ends)
    return np.concatenate([misfits.ravel(), gaps.ravel()])


class StateJacobian:
    """J, the derivative of the residuals by the states, and the Cholesky factor of J'J.

    `growth` is (interval, state at its end, state at its start). Arrays of states are
    (node, state, column) here, and arrays of residuals (residual, column).
    """

    def __init__(self, growth: Floats, intervals: Intervals, weights: Weights) -> None:
        self.starts = intervals.starts
        self.at_nodes = weights.nodes[..., None]
        self.by_next = weights.continuity[..., None]
        self.by_own = -self.by_next * growth
        self.factor = _factorised(self._band())

    def times(self, states: Floats) -> Floats:
        misfits = self.at_nodes * states
        gaps = self.by_next * states[self.starts + 1] + self.by_own @ states[self.starts]
        return np.concatenate([misfits, gaps]).reshape(-1, states.shape[-1])

    def fitted_to(self, residuals: Floats) -> Floats:
        """The change of the states that best makes these residuals: (J'J)^-1 J' r."""
        blocks = residuals.reshape(-1, self.at_nodes.shape[1], residuals.shape[-1])
        misfits, gaps = np.split(blocks, [len(self.at_nodes)])
        pull = self.at_nodes * misfits
        pull[self.starts + 1] += self.by_next * gaps
        pull[self.starts] += self.by_own.swapaxes(1, 2) @ gaps
        return self.solved(pull)

    def solved(self, right: Floats) -> Floats:
        """(J'J)^-1 times it. That inverse is the covariance of the states."""
        from scipy.linalg import cho_solve_banded

        flat = right.reshape(-1, right.shape[-1])
        solution = cho_solve_banded((self.factor, True), flat, check_finite=False)
        return np.ascontiguousarray(solution).reshape(right.shape)

    def left_by(self, residuals: Floats) -> Floats:
        """What no change of the states can make of these residuals."""
        return residuals - self.times(self.fitted_to(residuals))

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor[0]).sum())

    def _band(self) -> Floats:
        """The lower band of J'J, as LAPACK stores it."""
        nodes, size, _ = self.at_nodes.shape
        # For each node: its block on the diagonal, the one below that, and then zeros.
        blocks = np.zeros((nodes, 3 * size, size))
        blocks[self.starts, :size] = self.by_own.swapaxes(1, 2) @ self.by_own
        blocks[self.starts, size : 2 * size] = self.by_next * self.by_own
        band = np.empty((2 * size, nodes, size))
        for state in range(size):
            band[:, :, state] = blocks[:, state : state + 2 * size, state].T
        band[0] += self.at_nodes[..., 0] ** 2
        band[0, self.starts + 1] += self.by_next[..., 0] ** 2
        return band.reshape(2 * size, -1)


def _factorised(band: Floats) -> Floats:
    from scipy.linalg import LinAlgError, cholesky_banded

    diagonal = band[0].copy()
    for jitter in _JITTERS:
        band[0] = diagonal * (1 + jitter)
        try:
            return cholesky_banded(band, lower=True, check_finite=False)
        except LinAlgError:
            continue
    return np.vstack([np.sqrt(diagonal), 0 * band[1:]])  # as if the states did not interact


def derivatives(
    system: System,
    values: Floats,
    states: Floats,
    intervals: Intervals,
    sizes: Floats,
    scales: Floats,
    terms: Sequence[UnknownTerm],
) -> tuple[Floats, Floats]:
    """Of the end of each interval, by finite differences. One batched run gives nearly all of them.

    Returns those by the state at its start, (interval, state, state), and those by the parameters
    and the coefficients of `terms`, (interval, state, value). Those need not be the system's own
    terms, but read the same variables. `scales` has a typical size of each parameter and term.
    """
    x = states[intervals.starts]
    spans = intervals.spans
    nudge = _SOLVERS_NUDGE if system.is_solver else _NUDGE
    parameters = len(system.parameters)
    width = x.shape[1]
    of_features = []
    for term, scale in zip(terms, scales[parameters:], strict=False):
        features = term.features(variables_of(x, spans.begin, spans.before)[list(term.reads)])
        of_features.append(nudge * scale / np.maximum(np.abs(features).max(axis=1), np.sqrt(TINY)))
    of_states = nudge * sizes[intervals.starts]
    of_parameters = nudge * np.maximum(scales[:parameters], np.abs(values[:parameters]))
    blocks = 1 + width + sum(term.size for term in terms)
    found = np.empty((len(x), width, blocks - 1 + parameters))
    for first, stop in chunks([(0, len(x))], max(1, _VALUES_AT_ONCE // (blocks * width))):
        own = slice(first, stop)
        ends = _nudged_ends(
            system, values, x[own], spans.of(own), of_states[own], terms, of_features
        )
        changes = [ends[1 : 1 + width]]
        for nudged in values + np.eye(parameters, len(values)) * of_parameters[:, None]:
            changes.append(system.advanced(x[own], spans.of(own), nudged)[None])
        changes.append(ends[1 + width :])
        with np.errstate(all="ignore"):
            found[own] = np.moveaxis(np.concatenate(changes) - ends[0], 0, -1)
    found[~np.isfinite(found)] = 0.0  # the nudge has left the drift's domain
    growth = found[..., :width] / of_states[:, None]
    return growth, found[..., width:] / np.concatenate([of_parameters, *of_features])


def _nudged_ends(
    system: System,
    values: Floats,
    x: Floats,
    spans: Spans,
    of_states: Floats,
    terms: Sequence[UnknownTerm],
    of_features: Sequence[Floats],
) -> Floats:
    """(block, interval, state). Block 0 is not nudged; then each state is, then each feature."""
    count, width = x.shape
    blocks = 1 + width + sum(term.size for term in terms)
    starts = np.tile(x, (blocks, 1, 1))
    for state in range(width):
        starts[1 + state, :, state] += of_states[:, state]
    own_y = system.unknown(values)
    read_states = sorted({k for term in system.terms for k in term.reads if k < width})

    def nudged_y(variables: Floats) -> Floats:
        """To first order, which needs the terms only in and near block 0."""
        base = variables[:, :count]
        at_base = own_y(base)
        y = np.tile(at_base, (blocks, 1, 1))
        for state in read_states:
            near = base.copy()
            near[state] += of_states[:, state]
            slope = (own_y(near) - at_base) / of_states[:, state, None]
            y += (variables[state].reshape(blocks, count) - base[state])[..., None] * slope
        block = 1 + width
        for k, term in enumerate(terms):
            features = term.features(base[list(term.reads)])
            y[block : block + term.size, :, k] += of_features[k][:, None] * features
            block += term.size
        return y.reshape(blocks * count, -1)

    tiled = spans.of(np.tile(np.arange(count), blocks))
    return system.advanced(starts.reshape(-1, width), tiled, values, nudged_y).reshape(starts.shape)


@dataclass(frozen=True)
class ShootingProblem:
    """What stays fixed during one fit.

    Attributes:
        limits: The lower and the upper bound of each parameter, (side, parameter).
        scales: A typical size of each parameter, and then of each term.
    """

    system: System
    intervals: Intervals
    weights: Weights
    limits: Floats
    scales: Floats


@dataclass(frozen=True)
class Fit:
    """Values, and the state at each node, (node, state)."""

    problem: ShootingProblem
    values: Floats
    states: Floats
    has_converged: bool = False

    @cached_property
    def ends(self) -> Floats:
        """The state at the end of each interval."""
        intervals = self.problem.intervals
        if not len(intervals.starts):
            return self.states[:0]
        return self.problem.system.advanced(
            self.states[intervals.starts], intervals.spans, self.values
        )

    @cached_property
    @np.errstate(all="ignore")
    def residuals(self) -> Floats:
        return residuals_of(self.states, self.ends, self.problem.intervals, self.problem.weights)

    @cached_property
    @np.errstate(all="ignore")
    def cost(self) -> float:
        total = self.residuals @ self.residuals + self.problem.system.ridges @ self.values**2
        return float(total) if np.isfinite(total) else np.inf

    @property
    def misfits(self) -> Floats:
        """The weighted residual of each measurement, (node, state); NaN where there is none."""
        at_nodes = self.residuals[: self.states.size].reshape(self.states.shape)
        return np.where(self.problem.intervals.is_measured, at_nodes, np.nan)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are far below the least noise that is ever assumed."""
        weights = self.problem.weights
        is_measured = self.problem.intervals.is_measured
        floors = (LEAST_NOISE * weights.nodes * weights.sizes)[is_measured]
        return self.cost < _EXACT * float(floors @ floors)

    def with_problem(self, **changes: object) -> "Fit":
        return replace(self, problem=replace(self.problem, **changes))  # type: ignore[arg-type]

    def within_domain(self) -> "Fit":
        """A node from which the equations have no solution gets the state of the next good one.

        Noise can take a measurement where the drift is not defined, as below the zero of a root.
        """
        starts = self.problem.intervals.starts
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
        failed = self.problem.intervals.starts[~np.isfinite(fit.ends).all(axis=1)]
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

    def __init__(self, fit: Fit, terms: Sequence[UnknownTerm] | None = None) -> None:
        """With `terms`, the values are the parameters and the coefficients of those."""
        problem = fit.problem
        weights = fit.problem.weights
        growth, by_values = derivatives(
            problem.system,
            fit.values,
            fit.states,
            problem.intervals,
            weights.sizes,
            problem.scales,
            problem.system.terms if terms is None else terms,
        )
        self.by_states = StateJacobian(growth, problem.intervals, weights)
        count = by_values.shape[2]
        direct = np.zeros((len(fit.residuals), count + 1))
        at_gaps = -weights.continuity[..., None] * by_values
        direct[fit.states.size :, :count] = at_gaps.reshape(weights.continuity.size, count)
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


def prior_weights(fit: Fit, lengths: Floats) -> Floats:
    """For each value, a weight on its change that keeps it put if the data say nothing of it.

    To change a parameter by its own size costs as much as one residual. `lengths` are those of
    the columns.
    """
    parameters = len(fit.problem.system.parameters)
    weights = _RANK * lengths + np.sqrt(TINY)
    sizes = np.maximum(fit.problem.scales[:parameters], np.abs(fit.values[:parameters]))
    weights[:parameters] += 1 / sizes
    return weights


def _least_gain(fit: Fit) -> float:
    return _SMALL_GAIN * max(1.0, fit.cost / fit.problem.intervals.is_measured.sum())


def _step(fit: Fit, linear: Linearised, damping: float) -> Floats:
    """The change of the values, within the bounds of the parameters."""
    from scipy.optimize import lsq_linear

    if not len(fit.values):
        return fit.values
    columns = linear.triangle[:, :-1]
    rest = linear.triangle[:, -1]
    roughness = np.sqrt(fit.problem.system.ridges)
    lengths = np.linalg.norm(columns, axis=0)
    priors = np.hypot(np.sqrt(damping) * lengths, prior_weights(fit, lengths))
    matrix = np.vstack([columns, np.diag(roughness), np.diag(priors)])
    target = -np.concatenate([rest, roughness * fit.values, 0 * priors])
    unit = np.linalg.norm(matrix, axis=0)
    room = np.full((2, len(unit)), np.inf) * [[-1], [1]]
    parameters = fit.problem.limits.shape[1]
    room[:, :parameters] = fit.problem.limits - fit.values[:parameters]
    change = lsq_linear(matrix / unit, target, tuple(room * unit), method="bvls").x / unit
    return np.clip(change, *room)


def with_substeps(fit: Fit) -> Fit:
    """The fewest that are accurate enough, by doubling."""
    system = fit.problem.system
    intervals = fit.problem.intervals
    weights = fit.problem.weights
    if system.is_solver or not len(intervals.starts):
        return fit
    some = evenly(np.arange(len(intervals.starts)), _SAMPLED_INTERVALS)
    x = fit.states[intervals.starts[some]]
    spans = intervals.spans.of(some)
    sizes = weights.sizes[intervals.starts[some]]
    noise = np.median(1 / (weights.nodes * weights.sizes)[intervals.is_measured])
    # The errors of all intervals of a run may add up, and must still be well below the noise.
    harmless = max(_SHARE * noise / intervals.longest_run, _LEAST_ERROR)
    allowed = np.maximum(_SHARE / weights.continuity[some], harmless * sizes)
    substeps = 1
    coarse = replace(system, substeps=1).advanced(x, spans, fit.values)
    while substeps < MOST_SUBSTEPS:
        fine = replace(system, substeps=2 * substeps).advanced(x, spans, fit.values)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.mean(((fine - coarse) / allowed) ** 2))
        if error < 1:
            break
        substeps = 2 * substeps
        coarse = fine
    found = fit.with_problem(system=replace(system, substeps=substeps))
    return found if np.isfinite(found.cost) else fit
