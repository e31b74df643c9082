"""A closure is data: the conditional mean of y, and what is known of the scatter about it."""

from dataclasses import dataclass, field

import numpy as np

from missingdyn.arrays import Floats
from missingdyn.estimator import Regression
from missingdyn.noise import Noise


@dataclass(frozen=True)
class Law:
    """The conditional law of y less its mean: fixed atoms whose probabilities depend on z."""

    probabilities: Regression
    atoms: Floats = field(metadata={"dims": ("atom", "channel")})

    def weights(self, raw: Floats) -> Floats:
        """Make the regression's values, (atom, ...), a probability distribution."""
        positive = np.maximum(raw, 0.0)
        return positive / positive.sum(axis=0)


@dataclass(frozen=True)
class Closure:
    """`x_range` is where a member counts as diverged; `y_range` guards the conditional mean.

    Holding y over a step delays it by half a step. With `midpoint`, the drift gets y extrapolated
    to the middle of the step instead.
    """

    mean: Regression
    x_range: Floats = field(metadata={"dims": ("side", "x_channel")})
    y_range: Floats | None = field(default=None, metadata={"dims": ("side", "y_channel")})
    noise: Noise | None = None
    law: Law | None = None
    midpoint: bool = False

    @property
    def warm_up(self) -> int:
        return self.noise.warm_up if self.noise else 0

    @property
    def depth(self) -> int:
        """How many samples before the start a run needs."""
        noise = self.noise.depth if self.noise else 0
        return max(self.mean.depth, noise, int(self.midpoint)) + self.warm_up

    def guarded(self, mean: Floats) -> Floats:
        if self.y_range is None:
            return mean
        return np.clip(mean, self.y_range[0, :, None, None], self.y_range[1, :, None, None])
