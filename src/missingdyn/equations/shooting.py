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

from missingdyn._util.arrays import TINY, Floats, chunks
from missingdyn._util.parallel import Budget
from missingdyn.equations.integrator import SolverError
from missingdyn.equations.likelihood import LEAST_NOISE, Noise, Weights
from missingdyn.equations.system import NUDGE, Intervals, System, Unknown, variables_of
from missingdyn.equations.terms import UnknownTerm

_VALUES_AT_ONCE = (200_000, 2_000_000)  # of all copies: what stays in the cache, and the most
_FEWEST_AT_ONCE = 100  # intervals; with fewer, the calls cost more than the arithmetic
_AT_JUMPS = 1e-4  # of a nudge: how sharply a switch of the drift is located, for derivatives
_NEAR_ZERO = 1e-3  # of its scale; a smaller value says nothing of a parameter's size
_SIZE = 0.1  # of its scale, which a parameter's size is at least
_STEEPEST_FALL = 0.8  # of a parameter in one step, since it may stand in a denominator
_WIDEST = 30.0  # times a parameter's value, beyond which its scale does not grow during a fit
_LONGEST_STEP = 10.0  # in sizes of a parameter
_SOLVERS_NUDGE = 1e-4  # a user's solver may have an error of its own, which is not smooth
_JITTERS = (0.0, 1e-14, 1e-11, 1e-8)  # shares of the diagonal, against rounding

_SMALL_GAIN = 0.02  # in the variance of one residual: a seventh of a standard error
_DAMPINGS = (0.0, *np.logspace(-4, 4, 9))  # of Levenberg and Marquardt, in the order of trial
_CORRECTIONS = 3  # of the states after each step
_MOST_FAILING = 0.5  # of the intervals; with more, it is the equations that are at fault
_ROWS_AT_ONCE = 2000  # which stay in the cache
_EXACT = 0.1  # of the least noise, as a mean square
_VAGUE = 1e-3  # so a parameter of which the data say nothing gets an error of 1,000 times its size
_RANK = 1e-10  # the least length of a column's own part, as a share of its whole length


def residuals_of(states: Floats, ends: Floats, intervals: Intervals, weights: Weights) -> Floats:
    """`ends` has the state at the end of each interval."""
    misfits = weights.nodes * (states - weights.targets)
    gaps = np.einsum("ijk,ik->ij", weights.continuity, states[intervals.starts + 1] - ends)
    return np.concatenate([misfits.ravel(), gaps.ravel()])


class StateJacobian:
    """J, the derivative of the residuals by the states, and the Cholesky factor of J'J.

    `growth` is (interval, state at its end, state at its start). Arrays of states are
    (node, state, column) here, and arrays of residuals (residual, column).
    """

    def __init__(self, growth: Floats, intervals: Intervals, weights: Weights) -> None:
        self.starts = intervals.starts
        self.at_nodes = weights.nodes[..., None]
        self.by_next = weights.continuity
        self.by_own = -self.by_next @ growth
        self.factor = _factorised(self._band())

    def times(self, states: Floats) -> Floats:
        misfits = self.at_nodes * states
        gaps = self.by_next @ states[self.starts + 1] + self.by_own @ states[self.starts]
        return np.concatenate([misfits, gaps]).reshape(-1, states.shape[-1])

    def fitted_to(self, residuals: Floats) -> Floats:
        """The change of the states that best makes these residuals: (J'J)^-1 J' r."""
        blocks = residuals.reshape(-1, self.at_nodes.shape[1], residuals.shape[-1])
        misfits, gaps = np.split(blocks, [len(self.at_nodes)])
        pull = self.at_nodes * misfits
        pull[self.starts + 1] += self.by_next.swapaxes(1, 2) @ gaps
        pull[self.starts] += self.by_own.swapaxes(1, 2) @ gaps
        return self.solved(pull)

    def solved(self, right: Floats) -> Floats:
        """(J'J)^-1 times it. That inverse is the covariance of the states."""
        from scipy.linalg import cho_solve_banded

        flat = right.reshape(-1, right.shape[-1])
        solution = cho_solve_banded((self.factor, True), flat, check_finite=False)
        return np.ascontiguousarray(solution).reshape(right.shape)

    def covariance_at(self, node: int) -> Floats:
        """Of that node's state, if the values are known."""
        nodes, width, _ = self.at_nodes.shape
        unit = np.zeros((nodes, width, width))
        unit[node] = np.eye(width)
        return np.asarray(self.solved(unit)[node])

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
        blocks[self.starts, size : 2 * size] = self.by_next.swapaxes(1, 2) @ self.by_own
        blocks[self.starts + 1, :size] += self.by_next.swapaxes(1, 2) @ self.by_next
        band = np.empty((2 * size, nodes, size))
        for state in range(size):
            band[:, :, state] = blocks[:, state : state + 2 * size, state].T
        band[0] += self.at_nodes[..., 0] ** 2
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


def derivatives(fit: "Fit", terms: Sequence[UnknownTerm] | None) -> tuple[Floats, Floats]:
    """Of the end of each interval, by finite differences within one batched run.

    Returns those by the state at its start, (interval, state, state), and those by the parameters
    and the coefficients of `terms`, (interval, state, value). Those need not be the system's own
    terms, but read the same variables. With None, there are none by any value.
    """
    problem = fit.problem
    system = problem.system
    intervals = problem.intervals
    x = fit.states[intervals.starts]
    spans = intervals.spans
    width = x.shape[1]
    nudge = _SOLVERS_NUDGE if system.is_solver else NUDGE
    parameters = 0 if terms is None else len(system.parameters)
    scales = problem.scales[:parameters]
    values = fit.values[:parameters]
    of_parameters = nudge * np.clip(np.abs(values), _NEAR_ZERO * scales, scales)
    of_parameters = (values + np.maximum(of_parameters, 16 * np.spacing(np.abs(values)))) - values
    others = list(fit.values + np.eye(parameters, len(fit.values)) * of_parameters[:, None])
    of_states = nudge * problem.weights.sizes[intervals.starts]
    of_features = []
    for term, scale in zip(terms or (), problem.scales[parameters:], strict=False):
        features = term.features(variables_of(x, spans.begin, spans.before)[list(term.reads)])
        of_features.append(nudge * scale / np.abs(features).max(axis=1, initial=np.sqrt(TINY)))

    # Copy 0 is not nudged. Then each parameter is, then each feature, and then each state.
    by_values = parameters + sum(map(len, of_features))
    copies = 1 + by_values + width
    unknown = _nudged_terms(fit, copies, 1 + parameters, terms or (), of_features)
    tolerance = problem.weights.tolerance
    if parameters:
        sharp = _AT_JUMPS * nudge * problem.weights.sizes[intervals.starts + 1] / tolerance.error
        tolerance = tolerance._replace(at_jumps=np.minimum(sharp, tolerance.at_jumps))
    ends = np.empty((copies, *x.shape))
    cached, most = (max(1, values // (copies * width)) for values in _VALUES_AT_ONCE)
    at_once = min(max(cached, _FEWEST_AT_ONCE), most)
    for first, stop in chunks([(0, len(x))], at_once):
        own = slice(first, stop)
        starts = x[own].T[:, None].repeat(copies, axis=1)
        starts[range(width), range(copies - width, copies)] += of_states[own].T
        found = system.flow(starts, spans.of(own), fit.values, tolerance.of(own), others, unknown)
        ends[:, own] = np.moveaxis(found, 0, -1)
    of_copies = np.tile(fit.values, (copies, 1))
    for copy, nudged in enumerate(others, 1):
        of_copies[copy] = nudged
    ends = intervals.with_known_starts(ends, of_copies)
    with np.errstate(all="ignore"):
        changes = np.moveaxis(ends[1:] - ends[0], 0, -1)
    changes[~np.isfinite(changes)] = 0.0  # the nudge has left the drift's domain
    growth = changes[..., by_values:] / of_states[:, None]
    return growth, changes[..., :by_values] / np.concatenate([of_parameters, *of_features])


def _nudged_terms(
    fit: "Fit", copies: int, first: int, terms: Sequence[UnknownTerm], nudges: Sequence[Floats]
) -> Unknown:
    """y of all copies to first order, which needs the terms only in and near copy 0.

    From the copy `first` on, each has one feature's coefficient nudged.
    """
    system = fit.problem.system
    own_y = system.unknown(fit.values)
    steps = NUDGE * np.median(fit.problem.weights.sizes, axis=0)
    read = sorted({k for term in system.terms if term.size for k in term.reads if k < len(steps)})

    def nudged(variables: Floats) -> Floats:
        of_copies = variables.reshape(len(variables), copies, -1)
        base = of_copies[:, 0]
        near = base[:, None].repeat(1 + len(read), axis=1)
        near[read, range(1, 1 + len(read))] += steps[read, None]
        found = own_y(near.reshape(len(base), -1)).T.reshape(-1, *near.shape[1:])
        y = found[:, :1].repeat(copies, axis=1)
        for place, state in enumerate(read, 1):
            slope = (found[:, place] - found[:, 0]) / steps[state]
            y += (of_copies[state] - base[state]) * slope[:, None]
        copy = first
        for k, term in enumerate(terms):
            features = term.features(base[list(term.reads)])
            y[k, copy : copy + term.size] += nudges[k][:, None] * features
            copy += term.size
        return y.reshape(len(y), -1).T

    return nudged


@dataclass(frozen=True)
class ShootingProblem:
    """What stays fixed during one fit.

    Attributes:
        limits: The lower and the upper bound of each parameter, (side, parameter).
        scales: For each parameter and then each term, the change of it that would change some
            state by its own size within an interval.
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
        x = self.states[intervals.starts]
        tolerance = self.problem.weights.tolerance
        try:
            ends = self.problem.system.advanced(x, intervals.spans, self.values, tolerance)
        except SolverError:  # then these values are no candidate
            return np.full(x.shape, np.nan)
        return intervals.with_known_starts(ends, self.values)

    @cached_property
    @np.errstate(all="ignore")
    def residuals(self) -> Floats:
        return residuals_of(self.states, self.ends, self.problem.intervals, self.problem.weights)

    @cached_property
    @np.errstate(all="ignore")
    def cost(self) -> float:
        total = self.residuals @ self.residuals + self.problem.system.ridges @ self.values**2
        total += self.problem.weights.scatter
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

    @property
    def parameters(self) -> Floats:
        return self.values[: len(self.problem.system.parameters)]

    @property
    def sizes(self) -> Floats:
        """Of the parameters."""
        return parameter_sizes(self.values, self.problem.scales[: len(self.parameters)])

    def weighted(self, noise: Noise) -> "Fit":
        problem = self.problem
        weights = noise.weights(problem.system, self.values, problem.intervals, self.states)
        return self.with_problem(weights=weights)

    def rescaled(self, linear: "Linearised", is_first: bool = False) -> "Fit":
        """With the scales that the derivatives show. A parameter with no effect keeps its own.

        One whose effect fades, as K's does in r x / K when r falls, must not run off to infinity.
        """
        scales = self.problem.scales.copy()
        effects = linear.effects[: len(self.problem.system.parameters)]
        np.divide(1, effects, out=scales[: len(effects)], where=effects > 0)
        if not is_first:
            most = self.problem.scales.copy()
            most[: len(effects)] = np.maximum(
                most[: len(effects)], _WIDEST * np.abs(self.parameters)
            )
            scales = np.minimum(scales, most)
        fit = self.with_problem(scales=scales)
        vars(fit)["ends"] = self.ends  # they are costly, and the same
        return fit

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
        effects: Of each value, on the state that it changes most within an interval, in sizes.
        responses: How the best states change with each value, (node, state, value).
        columns: How the residuals then change, (residual, value).
        correction: The change of the states that is best if the values stay.
        rest: The residuals after that change.
    """

    def __init__(
        self, fit: Fit, terms: Sequence[UnknownTerm] | None = None, fixed_values: bool = False
    ) -> None:
        """With `terms`, the values are the parameters and the coefficients of those."""
        problem = fit.problem
        weights = fit.problem.weights
        terms = problem.system.terms if terms is None else terms
        growth, by_values = derivatives(fit, None if fixed_values else terms)
        sizes = weights.sizes[problem.intervals.starts + 1, :, None]
        self.effects = np.abs(by_values / sizes).max(axis=(0, 1), initial=0.0)
        self.by_states = StateJacobian(growth, problem.intervals, weights)
        count = by_values.shape[2]
        direct = np.zeros((len(fit.residuals), count + 1))
        at_gaps = -weights.continuity @ by_values
        direct[fit.states.size :, :count] = at_gaps.reshape(sizes.size, count)
        direct[:, count] = fit.residuals
        changes = -self.by_states.fitted_to(direct)
        left = direct + self.by_states.times(changes)
        self.responses = changes[..., :count]
        self.correction = changes[..., count]
        self.columns = left[:, :count]
        self.rest = left[:, count]

    def fixed_values(self, fit: Fit) -> float:
        """How many values the data fix. A curve's roughness holds back the others."""
        squares = (self.columns**2).sum(axis=0)
        return float(np.sum(squares / (squares + fit.problem.system.ridges + TINY)))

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
        linear = Linearised(fit, fixed_values=fixed_values)
        if not fixed_values:
            fit = fit.rescaled(linear)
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


def parameter_sizes(values: Floats, scales: Floats) -> Floats:
    """A parameter near zero has the size at which it would matter."""
    return np.maximum(np.abs(values[: len(scales)]), _SIZE * scales)


def prior_weights(fit: Fit, lengths: Floats) -> Floats:
    """For each value, a weight on its change that keeps it put if the data say nothing of it.

    To change a parameter by its own size costs as much as one residual. `lengths` are those of
    the columns.
    """
    weights = _RANK * lengths + np.sqrt(TINY)
    weights[: len(fit.sizes)] += 1 / fit.sizes
    return weights


def standard_root(fit: Fit, information: Floats) -> Floats:
    """A root of the covariance, from one of the information. The values' columns come first."""
    count = len(fit.values)
    lengths = np.linalg.norm(information, axis=0)
    priors = _RANK * lengths + np.sqrt(TINY)
    priors[: len(fit.sizes)] += _VAGUE / fit.sizes
    priors[:count] = np.hypot(np.sqrt(fit.problem.system.ridges), priors[:count])
    priors[count:] += _VAGUE
    matrix = np.vstack([information, np.diag(priors)])
    unit = np.linalg.norm(matrix, axis=0)
    return np.asarray(np.linalg.inv(np.linalg.qr(matrix / unit, mode="r")) / unit[:, None])


def _least_gain(fit: Fit) -> float:
    return _SMALL_GAIN * max(1.0, fit.cost / fit.problem.intervals.count)


def _step(fit: Fit, linear: Linearised, damping: float) -> Floats:
    """The change of the values, within the bounds of the parameters."""
    if not len(fit.values):
        return fit.values
    columns = linear.triangle[:, :-1]
    rest = linear.triangle[:, -1]
    roughness = np.sqrt(fit.problem.system.ridges)
    lengths = np.linalg.norm(columns, axis=0)
    priors = np.hypot(np.sqrt(damping) * lengths, prior_weights(fit, lengths))
    matrix = np.vstack([columns, np.diag(roughness), np.diag(priors)])
    target = -np.concatenate([rest, roughness * fit.values, 0 * priors])
    return bounded_solution(matrix, target, room_of(fit))


def room_of(fit: Fit) -> Floats:
    """The least and the most by which each value may change in one step, (side, value)."""
    limits = fit.problem.limits
    values = fit.values[: limits.shape[1]]
    room = np.full((2, len(fit.values)), np.inf) * [[-1], [1]]
    scales = fit.problem.scales[: len(values)]
    reach = np.outer([-1, 1], _LONGEST_STEP * fit.sizes)
    least = _NEAR_ZERO * scales
    reach[0] = np.where(values > least, -_STEEPEST_FALL * values, reach[0])
    reach[1] = np.where(values < -least, -_STEEPEST_FALL * values, reach[1])
    room[:, : len(values)] = np.clip(limits - values, *reach)
    return room


def bounded_solution(matrix: Floats, target: Floats, room: Floats) -> Floats:
    """Of a least-squares problem whose columns may differ in length by any factor."""
    from scipy.optimize import lsq_linear

    unit = np.linalg.norm(matrix, axis=0)
    change = lsq_linear(matrix / unit, target, tuple(room * unit), method="bvls").x / unit
    return np.clip(change, *room)
