"""A closure is data: the conditional mean of y, and what is known of the scatter about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from missingdyn.closures.noise import Noise
from missingdyn.closures.regression import Regression
from missingdyn.closures.steppers import HOLD, STEPPERS, Stepper
from missingdyn.data.grid import Grid
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.schema import part, require, stored

_ESCAPE = 100  # standard deviations from the mean at which a member has diverged


@part("law")
@dataclass(frozen=True)
class Law:
    """The conditional law of y less its mean: fixed atoms whose probabilities depend on z."""

    probabilities: Regression = stored("probabilities")
    atoms: Floats = stored("atoms", "atom", "channel")

    def weights(self, raw: Floats) -> Floats:
        """Make the regression's values, (atom, ...), a probability distribution."""
        positive = np.maximum(raw, 0.0)
        return positive / positive.sum(axis=0)


@part("fence")
@dataclass(frozen=True)
class Fence:
    """Where x is beyond `limits`, y pulls it back at `rate` times the excess."""

    limits: Floats = stored("limits", "side", "x_channel")
    rate: float = stored("rate")

    def pull(self, x: Floats) -> Floats:
        return self.rate * (_clipped(x, self.limits) - x)


@part("closure")
@dataclass(frozen=True)
class Closure:
    """`x_range` is where a member counts as diverged; `y_range` guards the conditional mean."""

    mean: Regression = stored("mean")
    x_range: Floats = stored("x_range", "side", "x_channel")
    y_range: Floats | None = stored("y_range", "side", "y_channel", default=None)
    noise: Noise | None = stored("noise", default=None)
    law: Law | None = stored("law", default=None)
    stepper: str = stored("stepper", default=HOLD)
    fence: Fence | None = stored("fence", default=None)

    @classmethod
    def bare(cls, record: Record, mean: Regression, guard: bool = False) -> "Closure":
        """Without noise. `guard` keeps y within the range of the data."""
        centre, scale = (statistic[: record.nx] for statistic in record.statistics)
        x_range = centre + _ESCAPE * np.array([[-1], [1]]) * scale
        y_range = np.ascontiguousarray(record.bounds[:, record.y_channels]) if guard else None
        return cls(mean, x_range, y_range)

    @cached_property
    def rule(self) -> Stepper:
        return STEPPERS[self.stepper]

    @property
    def warm_up(self) -> int:
        return self.noise.warm_up if self.noise else 0

    @property
    def depth(self) -> int:
        """How many samples before the start a run needs."""
        noise = self.noise.depth if self.noise else 0
        return max(self.mean.depth, noise, self.rule.depth) + self.warm_up

    def reads_unknown_drivers(self, record: Record) -> bool:
        """Whether it needs inputs or features from after the step, as some of format 2 do."""
        z = self.mean.embedding
        is_driver = (z.channels >= record.y_channels.stop) & (
            z.channels < record.cycle_channels.start
        )
        return bool((z.lags[is_driver] < self.rule.ahead).any())

    def expected(self, history: Floats, now: int) -> Floats:
        """The conditional mean of y, (channel, site, member), from a ring buffer."""
        mean = self._guarded(self.mean(history, now))
        if self.fence:
            mean += self.fence.pull(history[now % len(history), : len(mean)])
        return mean

    def expected_at(self, record: Record, times: Ints) -> Floats:
        mean = self._guarded(self.mean.at(record, times))
        return mean + self.fence.pull(record.x[..., times]) if self.fence else mean

    def _guarded(self, mean: Floats) -> Floats:
        return mean if self.y_range is None else _clipped(mean, self.y_range)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.stepper in STEPPERS, "the stepper")
        require(self.x_range.shape == (2, nx), "the range of x")
        require(self.y_range is None or self.y_range.shape == (2, ny), "the range of y")
        self.mean.check(ny, channels, grid)
        if self.fence:
            require(self.fence.limits.shape == (2, nx) and nx == ny, "the fence")
        if self.noise:
            self.noise.check(ny, channels, grid)
        if self.law:
            require(self.law.atoms.shape[1] == ny, "the atoms")
            self.law.probabilities.check(len(self.law.atoms), channels, grid)


def _clipped(values: Floats, limits: Floats) -> Floats:
    return np.minimum(np.maximum(values, limits[0, :, None, None]), limits[1, :, None, None])
