"""The Gaussian state-space model that weights the residuals of multiple shooting.

    measured = state + σ(state) × noise,   dx = drift dt + process × dW

By default σ² = a² + b² level². Between two intervals there is also a *gap*, which continuation
narrows until each run is one solution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.netcdf import part, stored
from missingdyn.equations.integrator import Tolerance
from missingdyn.equations.system import Intervals, Spans, System

COMBINED = "combined"
GIVEN = "given"
POISSON = "poisson"
PROPORTIONAL = "proportional"
KINDS = (COMBINED, GIVEN, POISSON, PROPORTIONAL, "constant")

LEAST_NOISE = 1e-5  # of a variable's size; below it, the solver's own error would be fitted
_FIRST_NOISE = 0.03  # the same, before there is an estimate
_START_SPREAD = 10.0  # in sizes: how far from its guess an unmeasured state may start
CLEARLY_LIKELIER = 12.0  # in minus twice the log likelihood; chance gives so much once in 1,000
_LEAST_SHARE_OF_JUMP = 0.05  # a smaller noise changes no fit, so nothing could raise it again
FIRM = 25.0  # a penalty at which a state follows its equation over many samples
STRONGEST = 1e4  # a stronger one would gain little, and cost digits in the normal equations
_FIRMER = 20.0  # times the penalty, for hidden states
_SHORTEST = 0.01  # of the usual interval; a narrower gap would only cost digits
_LEAST_SPREAD = 0.1  # of a hidden state's level, and of its spread so far
_KNEES = 24  # values of a / b that are weighed against each other
_LOWEST_KNEE = 1e-8  # of the highest level
_SOLVERS_SHARE = 0.3  # of a gap, for the integrator's estimate of its error, which is generous
_TOLERANCES = (1e-10, 1e-3)  # the least and the most, as shares of a state's size
_SHORT = 0.05  # of the fastest time scale; so short a span is one term of a Taylor series

_CLEAR = 3.0  # standard errors, beyond which a correlation is no chance
_LEAST_INDEPENDENT = 20  # residuals that a record counts as, however slowly they change


class Weights(NamedTuple):
    """What turns each residual into one of unit variance.

    Attributes:
        targets: (node, state): the measurement or, at the start of a run, else the first guess.
        nodes: (node, state), of the state less its target. It is 0 where there is no target.
        continuity: (interval, state, state), of the next node's state less the end of the interval.
        sizes: (node, state): what counts as a large change of each state.
        scatter: The weighted squares of replicates about their means.
        log_determinant: Of the covariance of all residuals, those of replicates included.
        tolerance: Of the integrator, for each interval.
    """

    targets: Floats
    nodes: Floats
    continuity: Floats
    sizes: Floats
    scatter: float
    log_determinant: float
    tolerance: Tolerance


@part("measurement noise")
@dataclass(frozen=True)
class Noise:
    """Noise is a share of a state's *size*, whose square is floor² + slope² level².

    For Poisson noise, the level stands in place of its square.

    Attributes:
        kinds: One of `KINDS` for each state.
        share: The standard deviation of a measurement, as a share of the size.
        spread: Of each state in the training data.
        least_level: A lower level counts as this one.
        guess: For a state of which a run has no measurement.
        process: The size of the white noise that drives each state, for each root of time.
        jump: The standard deviation of the gap between two intervals, as a share of the size.
        usual_length: Of an interval. The variance of a gap grows in proportion to the length.
    """

    kinds: tuple[str, ...] = stored("kinds")
    share: Floats = stored("share", "state")
    spread: Floats = stored("spread", "state")
    floor: Floats = stored("floor", "state")
    slope: Floats = stored("slope", "state")
    least_level: Floats = stored("least_level", "state")
    guess: Floats = stored("guess", "state")
    process: Floats = stored("process", "state")
    jump: float = stored("jump")
    usual_length: float = stored("usual_length")

    @classmethod
    def at_first(
        cls, intervals: Intervals, variable_of: Ints, hidden: Floats, told: list[str | float]
    ) -> "Noise":
        """`variable_of` numbers the variable of each measured state. `hidden` has first guesses.

        `told` has the kind of each measured state's noise, or its standard deviation.
        """
        seen = intervals.measured[:, : len(variable_of)]
        spread = np.sqrt(_pooled(np.nanvar(seen, axis=0), variable_of))
        mean = np.nanmean(seen, axis=0)
        spread = np.where(spread > 0, spread, np.where(mean, np.abs(mean), 1.0))
        spread = np.append(spread, np.where(hidden, np.abs(hidden), np.median(spread)))
        kinds = [each if isinstance(each, str) else GIVEN for each in told]
        share = np.full(len(spread), _FIRST_NOISE)
        floor = spread.copy()
        slope, least_level, process = np.zeros((3, len(spread)))
        for state, each in enumerate(told):
            levels = np.abs(seen[:, variable_of == variable_of[state]])
            if kinds[state] == GIVEN:
                size = np.nanmedian(intervals.errors[:, state]) if each == GIVEN else float(each)
                share[state] = size / spread[state]
            elif each in (PROPORTIONAL, POISSON):
                least_level[state] = levels[levels > 0].min(initial=spread[state]) / 2
                typical = np.nanmean(levels ** (1 if each == POISSON else 2)) + TINY
                floor[state] = 0.0
                slope[state] = spread[state] / np.sqrt(typical)
        lengths = intervals.spans.length
        return cls(
            kinds=(*kinds, *["constant"] * len(hidden)),
            share=share,
            spread=spread,
            floor=floor,
            slope=slope,
            least_level=least_level,
            guess=np.append(mean, hidden),
            process=process,
            jump=_FIRST_NOISE,
            usual_length=float(np.median(lengths[lengths > 0])),
        )

    @property
    def is_given(self) -> np.ndarray:
        return np.array(self.kinds) == GIVEN

    @property
    def start_deviations(self) -> Floats:
        """Of the vague prior on a start."""
        return _START_SPREAD * self.spread

    def sizes(self, states: Floats) -> Floats:
        levels = np.maximum(np.abs(states), self.least_level)
        if POISSON in self.kinds:
            levels = np.where(np.array(self.kinds) == POISSON, np.sqrt(levels), levels)
        return np.hypot(self.floor, self.slope * levels)

    def deviations(self, intervals: Intervals, states: Floats) -> Floats:
        """The standard deviation of one measurement, (node, state)."""
        own = self.share * self.sizes(states)
        return np.where(np.isnan(intervals.errors), own, intervals.errors)

    def gaps(self, sizes: Floats, lengths: Floats) -> Floats:
        """The standard deviation of the gap after each span, (span, state)."""
        shares = np.maximum(lengths / self.usual_length, _SHORTEST)
        return self.jump * sizes * np.sqrt(shares)[:, None]

    def process_covariances(
        self, system: System, values: Floats, x: Floats, spans: Spans
    ) -> Floats | float:
        """The covariance that the process noise adds over each span, (span, state, state).

        It is ∫ exp(A s) D exp(A s)ᵀ ds, with A the Jacobian at x, by scaling and squaring.
        """
        if not self.process.any():
            return 0.0
        scale = self.spread
        lengths = spans.length[:, None, None]
        jacobians = system.jacobians(x, spans, values, self.sizes(x))
        change = jacobians * lengths * scale / scale[:, None]
        doublings = int(np.ceil(np.log2(max(np.abs(change).sum(axis=2).max() / _SHORT, 1.0))))
        change /= 2.0 ** (doublings + 1)
        half = np.eye(len(scale)) + change + change @ change / 2
        driven = half * (self.process / scale)
        added = driven @ driven.swapaxes(1, 2) * lengths / 2.0**doublings
        growth = half @ half
        for _ in range(doublings):
            added = added + growth @ added @ growth.swapaxes(1, 2)
            growth = growth @ growth
        return np.asarray(added * np.outer(scale, scale))

    def covariances(
        self, system: System, values: Floats, intervals: Intervals, states: Floats
    ) -> Floats:
        """Of the next node's state about the end of each interval."""
        middles = (states[intervals.starts] + states[intervals.starts + 1]) / 2
        added = self.process_covariances(system, values, middles, intervals.spans)
        return added + as_diagonals(self._gaps_of(intervals, states) ** 2)

    def weights(
        self, system: System, values: Floats, intervals: Intervals, states: Floats
    ) -> Weights:
        sizes = self.sizes(states)
        deviations = self.deviations(intervals, states)
        targets = np.where(intervals.is_measured, intervals.measured, self.guess)
        nodes = np.sqrt(intervals.repeats) / deviations
        firsts = intervals.firsts
        if intervals.known:
            given = intervals.known.given
            targets[firsts] = np.where(np.isnan(given), targets[firsts], given)
        vague = 1 / self.start_deviations
        nodes[firsts] = np.where(intervals.is_measured[firsts], nodes[firsts], vague)

        gaps = self._gaps_of(intervals, states)
        continuity = as_diagonals(1 / gaps)
        if self.process.any() and len(gaps):
            root = cholesky(self.covariances(system, values, intervals, states))
            continuity = np.asarray(np.linalg.inv(root), float)
            gaps = np.einsum("ikk->ik", root)
        of_replicates = (intervals.repeats - 1).clip(0) * np.log(deviations)
        logs = of_replicates.sum() + np.log(gaps).sum() - np.log(nodes[nodes > 0]).sum()
        scatter = float((intervals.scatter / deviations**2).sum())
        at_ends = sizes[intervals.starts + 1]
        error = np.clip(_SOLVERS_SHARE * gaps, *np.multiply.outer(_TOLERANCES, at_ends))
        tolerance = Tolerance(error, np.maximum(at_ends, self.spread))
        return Weights(targets, nodes, continuity, sizes, scatter, 2 * float(logs), tolerance)

    def _gaps_of(self, intervals: Intervals, states: Floats) -> Floats:
        """A small known start, such as an epidemic's first case, must not be lost in the gaps."""
        ends = intervals.starts + 1
        sizes = self.sizes(states[ends])
        known = np.abs(intervals.given) / sizes
        levels = np.maximum(np.abs(states[ends]), np.abs(states[intervals.starts]))
        sizes = np.clip(levels, known[known > 0].min(initial=1.0) * sizes, sizes)
        return self.gaps(sizes, intervals.spans.length)

    def tied(self, penalty: float, measured: int) -> "Noise":
        """With gaps that are `penalty` times smaller than the noise of the measured states.

        Those of hidden states are always narrow, or the fit would gain by shrinking them.
        """
        floor = self.floor.copy()
        floor[measured:] = (
            self.spread[measured:] * penalty / np.clip(_FIRMER * penalty, FIRM, STRONGEST)
        )
        jump = float(np.sqrt(np.mean(self.share[:measured] ** 2))) / penalty
        return replace(self, floor=floor, jump=jump)

    def scaled(self, factor: float) -> "Noise":
        share = np.where(self.is_given, self.share, factor * self.share)
        return replace(self, share=share, jump=factor * self.jump)

    def updated(
        self,
        intervals: Intervals,
        states: Floats,
        freedom: Floats,
        variable_of: Ints,
        length: float,
    ) -> "Noise":
        """The noise that the residuals of a fit show.

        `freedom` is the share of each measurement's variance that stays in its residual, and
        `length` is how many residuals in a row count as one.
        """
        share, floor, slope, spread = np.array([self.share, self.floor, self.slope, self.spread])
        squares = (intervals.measured - states) ** 2 * intervals.repeats + intervals.scatter
        freedom = freedom + intervals.repeats - 1
        sizes = self.sizes(states)
        for variable in np.unique(variable_of[~self.is_given[: len(variable_of)]]):
            own = np.flatnonzero(variable_of == variable)
            known = intervals.is_measured[:, own]
            left, free, levels, size = (a[:, own][known] for a in (squares, freedom, states, sizes))
            if self.kinds[own[0]] == COMBINED:
                a, b = _combined(left + TINY, free + TINY, np.abs(levels), length)
                typical = np.sqrt(np.mean(a**2 + (b * levels) ** 2)) / spread[own[0]]
                floor[own] = a / typical
                slope[own] = b / typical
                size = np.hypot(a, b * levels) / typical
            variance = np.sum(left / size**2) / (free.sum() + TINY)
            share[own] = max(np.sqrt(variance), LEAST_NOISE, _LEAST_SHARE_OF_JUMP * self.jump)
        hidden = slice(len(variable_of), None)
        least = _LEAST_SPREAD * np.maximum(spread, np.abs(states).mean(axis=0))
        spread[hidden] = np.maximum(states.std(axis=0), np.minimum(least, spread))[hidden]
        share[hidden] = share[: len(variable_of)].mean()
        return replace(self, share=share, spread=spread, floor=floor, slope=slope)


def _combined(squares: Floats, freedom: Floats, levels: Floats, length: float) -> Floats:
    """a and b of σ² = a² + b² level², up to a factor, as posterior means.

    The likeliest pair would flip on one lucky residual near zero. Half of the prior is on b = 0,
    and half is spread evenly over the logarithm of the knee a / b.
    """
    highest = levels.max()
    if not highest > 0:
        return np.array([1.0, 0.0])
    levels = levels / highest
    knees = np.geomspace(max(levels.min() / 3, _LOWEST_KNEE), 3.0, _KNEES)
    pairs = np.vstack([[1.0, 0.0], np.column_stack([knees**2, np.ones(_KNEES)])])
    shapes = pairs[:, :1] + pairs[:, 1:] * levels**2
    variances = (squares / squares.max() / shapes).sum(axis=1) / freedom.sum()
    deviances = (freedom.sum() * np.log(variances) + np.log(shapes) @ freedom) / length
    posterior = np.append(_KNEES, np.ones(_KNEES)) * np.exp((deviances.min() - deviances) / 2)
    means = (posterior * variances) @ pairs
    return np.asarray(np.sqrt(means / means.sum()) / [1.0, highest])


def as_diagonals(values: Floats) -> Floats:
    return values[..., None] * np.eye(values.shape[-1])


def cholesky(covariances: Floats) -> Floats:
    """Of each. Rounding may have taken one with very unequal variances past singularity."""
    variances = np.einsum("...kk->...k", covariances)
    return np.asarray(np.linalg.cholesky(covariances + as_diagonals(1e-10 * variances)))


def _pooled(values: Floats, groups: Ints) -> Floats:
    """The mean of its group in the place of each value."""
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


def lag_correlation(misfits: Floats, intervals: Intervals) -> float:
    """Of each residual with the one before it of the same state and run; 0 if it could be chance.

    `misfits` is (node, state), and NaN where there is no measurement.
    """
    states, nodes = np.nonzero(intervals.is_measured.T)
    values = misfits[nodes, states]
    follows = (np.diff(states) == 0) & (np.diff(intervals.run[nodes]) == 0)
    products = (values[1:] * values[:-1])[follows]
    correlation = products.sum() / max(values @ values, TINY)
    if correlation * np.sqrt(len(products)) > _CLEAR:
        return float(correlation)
    return 0.0


def correlation_length(misfits: Floats, intervals: Intervals) -> float:
    """How many residuals in a row tell as much as one that is independent."""
    correlation = lag_correlation(misfits, intervals)
    longest = max(1.0, intervals.is_measured.sum() / _LEAST_INDEPENDENT)
    return min((1 + correlation) / max(1 - correlation, TINY), longest)
