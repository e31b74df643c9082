"""Systems in which y relaxes to a function of x in the time eps, and the drift is curved in y."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

DT = 0.05


@dataclass(frozen=True)
class TwoScale:
    """For frozen x, y is Gaussian about `centre(x)`, with the standard deviation `spread`."""

    drift: Callable
    diffusion: Callable | None = None
    centre: Callable = np.zeros_like
    spread: float = 1.0
    sites: int = 1

    @property
    def dynamics(self):
        return (self.drift, self.diffusion) if self.diffusion else self.drift

    def paths(self, eps, runs, samples, seed=0, spinup=100):
        """x and y, each (run, time, site). Euler-Maruyama for x, and the exact step of y."""
        rng = np.random.default_rng(seed)
        substeps = int(max(10, 4 * DT / eps))
        h = DT / substeps
        decay = np.exp(-h / eps)
        scatter = self.spread * np.sqrt(1 - decay**2)
        x, y = np.zeros((2, runs, self.sites))
        rows = []
        for _ in range(spinup + samples):
            rows.append((x, y))
            for slow, fast in rng.standard_normal((substeps, 2, *x.shape)):
                change = h * self.drift(x, y)
                if self.diffusion:
                    change += self.diffusion(x, y) * np.sqrt(h) * slow
                centre = self.centre(x)
                y = centre + decay * (y - centre) + scatter * fast
                x = x + change
        return np.array(rows[spinup:]).transpose(1, 2, 0, 3)

    def datasets(self, eps, runs, samples, seed=0):
        found = []
        for x, y in zip(*self.paths(eps, runs, samples, seed), strict=True):
            fields = {"x": (("time", "site"), x), "y": (("time", "site"), y)}
            found.append(xr.Dataset(fields, {"time": DT * np.arange(samples)}).squeeze())
        return found


SQUARE = TwoScale(lambda x, y: y * y - x)
CUBE = TwoScale(lambda x, y: x - y**3, lambda x, y: 0.6 * y, lambda x: x, 0.5)
RING = TwoScale(lambda x, y: y * np.roll(y, -1, axis=-1) - x, sites=4)
