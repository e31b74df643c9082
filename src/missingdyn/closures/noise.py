"""Residual noise: Gaussian, correlated across variables and sites, optionally in time and state."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.regression import Regression
from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats
from missingdyn.support.matrices import psd_root
from missingdyn.support.schema import part, require, stored

SCALE_RANGE = (0.1, 10.0)  # a regression could make the scale negative, or huge, far from the data
_MOVING_AVERAGE_WARM_UP = 20  # an unknown innovation fades by the factor ma at each step


@part("noise")
@dataclass(frozen=True)
class Noise:
    """The residual is scale(z) r, where r[t] = ar r[t-1] + e[t] + ma e[t-1] for each channel.

    The innovation e, flattened over channels and sites, is `factor` times white noise. A `factor`
    with only one row for each channel acts at each site independently.
    """

    factor: Floats = stored("factor", "value", "source")
    ar: Floats = stored("ar", "channel")
    ma: Floats = stored("ma", "channel")
    scale: Regression | None = stored("scale", default=None)

    @property
    def warm_up(self) -> int:
        """How many past residuals it takes to know the state of the process."""
        if self.ma.any():
            return _MOVING_AVERAGE_WARM_UP
        return 1 if self.ar.any() else 0

    @property
    def depth(self) -> int:
        return self.scale.depth if self.scale else 0

    def amplitude(self, history: Floats, now: int) -> Floats | float:
        return np.clip(self.scale(history, now), *SCALE_RANGE) if self.scale else 1.0

    def innovation(self, white: Floats) -> Floats:
        """(channel, site, member) from (source, member)."""
        coloured = self.factor @ white.reshape(len(self.factor), -1)
        return coloured.reshape(len(self.ar), -1, white.shape[1])

    def carried(self, residual: Floats, innovation: Floats) -> Floats:
        """The part of the next r that is already decided."""
        return self.ar[:, None, None] * residual + self.ma[:, None, None] * innovation

    def check(self, ny: int, channels: int, grid: Grid) -> None:
        require(len(self.ar) == ny, "the channels of the noise")
        require(self.factor.shape in ((ny, ny), (ny * grid.sites,) * 2), "the noise's covariance")
        if self.scale:
            self.scale.check(ny, channels, grid)


def covariance_factor(innovations: Floats, on_ring: bool) -> Floats:
    """A square root of the covariance of innovations (channel, site, sample).

    On a ring, it is averaged over all turns.
    """
    channels, sites, samples = innovations.shape
    flat = innovations.reshape(channels * sites, samples)
    covariance = (flat @ flat.T / samples).reshape(channels, sites, channels, sites)
    if on_ring:
        site = np.arange(sites)
        by_distance = covariance[:, site[:, None], :, (site[:, None] + site) % sites].mean(axis=0)
        covariance = by_distance[(site - site[:, None]) % sites].transpose(2, 0, 3, 1)
    covariance = covariance.reshape(len(flat), len(flat))
    # Through the correlation matrix, so that variables of very different scales keep their noise.
    spread = np.sqrt(np.diag(covariance))
    safe = np.where(spread > 0, spread, 1.0)
    return spread[:, None] * psd_root(covariance / np.outer(safe, safe))
