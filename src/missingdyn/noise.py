"""Residual noise: Gaussian, correlated across variables and sites, optionally in time and state."""

from dataclasses import dataclass, field

import numpy as np

from missingdyn.arrays import Floats
from missingdyn.estimator import Regression
from missingdyn.matrices import psd_root

SCALE_RANGE = (0.1, 10.0)
_MOVING_AVERAGE_WARM_UP = 20


@dataclass(frozen=True)
class Noise:
    """The residual is scale(z) r, where r[t] = ar r[t-1] + e[t] + ma e[t-1] for each channel.

    The innovation e, flattened over channels and sites, is `factor` times white noise.
    """

    factor: Floats = field(metadata={"dims": ("value", "source")})
    ar: Floats = field(metadata={"dims": ("channel",)})
    ma: Floats = field(metadata={"dims": ("channel",)})
    scale: Regression | None = None

    @property
    def warm_up(self) -> int:
        """How many past residuals it takes to know the state of the process."""
        return _MOVING_AVERAGE_WARM_UP if self.ma.any() else int(self.ar.any())

    @property
    def depth(self) -> int:
        return self.scale.depth if self.scale else 0

    def amplitude(self, history: Floats, now: int) -> Floats | float:
        return np.clip(self.scale(history, now), *SCALE_RANGE) if self.scale else 1.0

    def draw(self, rng: np.random.Generator, members: int) -> Floats:
        white = rng.standard_normal((self.factor.shape[1], members))
        return (self.factor @ white).reshape(len(self.ar), -1, members)

    def carried(self, residual: Floats, innovation: Floats) -> Floats:
        """The part of the next r that is already decided."""
        return self.ar[:, None, None] * residual + self.ma[:, None, None] * innovation


def covariance_factor(innovations: Floats, pooled: bool) -> Floats:
    """A square root of the covariance of innovations (channel, site, sample)."""
    channels, sites, samples = innovations.shape
    flat = innovations.reshape(channels * sites, samples)
    covariance = (flat @ flat.T / samples).reshape(channels, sites, channels, sites)
    if pooled:
        turns = (np.roll(covariance, turn, axis=(1, 3)) for turn in range(sites))
        covariance = sum(turns, np.zeros_like(covariance)) / sites
    covariance = covariance.reshape(len(flat), len(flat))
    # Through the correlation matrix, so that variables of very different scales keep their noise.
    spread = np.sqrt(np.diag(covariance))
    safe = np.where(spread > 0, spread, 1.0)
    return spread[:, None] * psd_root(covariance / np.outer(safe, safe))
