"""The Gaussian state-space model that weights the residuals of multiple shooting.

    measured = state + σ × noise,   next state = flow(state) + q × noise

σ is the measurement noise, constant or in proportion to the level, and q is the process noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.netcdf import part, stored
from missingdyn.equations.system import Intervals

LEAST_NOISE = 1e-5  # of a variable's size; below it, the solver's own error would be fitted
_FIRST_NOISE = 0.03  # the same, before there is an estimate
_START_SPREAD = 10.0  # in sizes: how far from its guess an unmeasured state may start
CLEARLY_LIKELIER = 12.0  # in minus twice the log likelihood; chance gives so much once in 1,000
_WIDE_RANGE = 5.0  # the ratio of its largest to its least value
_LEAST_SHARE_OF_JUMP = 0.05  # a smaller noise changes no fit, so nothing could raise it again

_CLEAR = 3.0  # standard errors, beyond which a correlation is no chance
_LEAST_INDEPENDENT = 20  # residuals that a record counts as, however slowly they change


class Weights(NamedTuple):
    """One over the standard deviation of each residual.

    Attributes:
        targets: (node, state): the measurement or, at the start of a run, else the first guess.
        nodes: (node, state), of the state less its target. It is 0 where there is no target.
        continuity: (interval, state), of the next node's state less the end of the interval.
        sizes: (node, state): what counts as a large change of each state.
    """

    targets: Floats
    nodes: Floats
    continuity: Floats
    sizes: Floats


@part("measurement noise")
@dataclass(frozen=True)
class Noise:
    """Noise is a share of a state's *size*: its spread or, if it is proportional, its level.

    Attributes:
        share: The standard deviation of a measurement, as a share of the size.
        spread: Of each state in the training data.
        least_level: For a state with proportional noise, the least size that it has; otherwise 0.
        guess: For a state of which a run has no measurement.
        jump: The standard deviation of the gap between two intervals, as a share of the size.
        usual_length: Of an interval. The variance of a gap grows in proportion to the length.
    """

    share: Floats = stored("share", "state")
    spread: Floats = stored("spread", "state")
    least_level: Floats = stored("least_level", "state")
    guess: Floats = stored("guess", "state")
    jump: float = stored("jump")
    usual_length: float = stored("usual_length")

    @classmethod
    def at_first(cls, intervals: Intervals, variable_of: Ints, hidden: Floats) -> "Noise":
        """`variable_of` numbers the variable of each measured state. `hidden` has first guesses."""
        seen = intervals.measured[:, : len(variable_of)]
        spread = np.sqrt(_pooled(np.nanvar(seen, axis=0), variable_of))
        mean = np.nanmean(seen, axis=0)
        spread = np.where(spread > 0, spread, np.where(mean, np.abs(mean), 1.0))
        spread = np.append(spread, np.where(hidden, np.abs(hidden), np.median(spread)))
        share = np.full(len(spread), _FIRST_NOISE)
        length = float(np.median(intervals.spans.length))
        least_level = 0 * spread
        for variable in np.unique(variable_of):
            own = np.flatnonzero(variable_of == variable)
            measured = seen[:, own][intervals.is_measured[:, own]]
            least_level[own] = measured.min() if _is_wide_amount(measured) else 0.0
        return cls(share, spread, least_level, np.append(mean, hidden), _FIRST_NOISE, length)

    @property
    def is_proportional(self) -> np.ndarray:
        return self.least_level > 0

    def sizes(self, states: Floats) -> Floats:
        return np.where(self.is_proportional, np.maximum(states, self.least_level), self.spread)

    def jumps(self, sizes: Floats, lengths: Floats) -> Floats:
        """The standard deviation of the gap after each interval, (interval, state)."""
        return self.jump * sizes * np.sqrt(lengths / self.usual_length)[:, None]

    def weights(self, intervals: Intervals, states: Floats) -> Weights:
        sizes = self.sizes(states)
        targets = np.where(intervals.is_measured, intervals.measured, self.guess)
        nodes = np.sqrt(intervals.repeats) / (self.share * sizes)
        vague = 1 / (_START_SPREAD * self.spread)
        nodes[intervals.firsts] = np.where(intervals.is_measured, nodes, vague)[intervals.firsts]
        continuity = 1 / self.jumps(sizes[intervals.starts + 1], intervals.spans.length)
        return Weights(targets, nodes, continuity, sizes)

    def tied(self, penalty: float, measured: int) -> "Noise":
        """With gaps that are `penalty` times smaller than the noise of the measured states."""
        return replace(self, jump=float(np.sqrt(np.mean(self.share[:measured] ** 2))) / penalty)

    def scaled(self, factor: float) -> "Noise":
        return replace(self, share=factor * self.share, jump=factor * self.jump)

    def updated(
        self,
        intervals: Intervals,
        states: Floats,
        freedom: Floats,
        variable_of: Ints,
        length: float,
    ) -> "Noise":
        """The kind and the size of noise that the residuals of a fit show.

        `freedom` is the share of each measurement's variance that stays in its residual, and
        `length` is how many residuals in a row count as one.
        """
        share = self.share.copy()
        least_level = self.least_level.copy()
        for variable in np.unique(variable_of):
            own = np.flatnonzero(variable_of == variable)
            known = intervals.is_measured[:, own]
            measured = intervals.measured[:, own][known]
            fitted = states[:, own][known]
            squares = (measured - fitted) ** 2 * intervals.repeats[:, own][known]
            sizes = np.full(len(squares), self.spread[own[0]])
            levels = np.maximum(fitted, measured.min())
            least_level[own] = 0.0
            if _is_proportional(measured, squares, levels, length):
                sizes = levels
                least_level[own] = measured.min()
            variance = np.sum(squares / sizes**2) / freedom[:, own][known].sum()
            share[own] = max(np.sqrt(variance), LEAST_NOISE, _LEAST_SHARE_OF_JUMP * self.jump)
        hidden = slice(len(variable_of), None)
        spread = self.spread.copy()
        spread[hidden] = np.maximum(states[:, hidden].std(axis=0), spread[hidden] / 2)
        share[hidden] = share[: len(variable_of)].mean()
        return replace(self, share=share, spread=spread, least_level=least_level)


def _is_wide_amount(measured: Floats) -> bool:
    return bool(0 < _WIDE_RANGE * measured.min() < measured.max())


def _is_proportional(measured: Floats, squares: Floats, levels: Floats, length: float) -> bool:
    """An amount with a wide range is taken to be, and any other is not, until the data clearly
    say otherwise. A few residuals cannot tell, least of all if they are errors of the equations.
    """
    if measured.min() <= 0:
        return False
    evidence = _deviance(squares, np.ones_like(levels)) - _deviance(squares, levels)
    return evidence / length > (
        -CLEARLY_LIKELIER if _is_wide_amount(measured) else CLEARLY_LIKELIER
    )


def _deviance(squares: Floats, sizes: Floats) -> float:
    """Minus twice the log likelihood of Gaussian residuals that are in proportion to the sizes."""
    variance = max(float(np.mean(squares / sizes**2)), TINY)
    return float(len(squares) * np.log(variance) + 2 * np.log(sizes).sum())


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
