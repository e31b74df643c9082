"""Some channels of y sum to zero over the grid, noise included."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.constraints import Constraint
from missingdyn.closures.terms.flux import C_DIVERGENCE
from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource, block
from missingdyn.support.schema import part, require, stored

_CONSERVATION_C = """
static void remove_mean(double *values) {
    double total = 0.0;
    for (int site = 0; site < SITES; site++) total += values[site];
    for (int site = 0; site < SITES; site++) values[site] -= total / SITES;
}
"""


@part("zero sum")
@dataclass(frozen=True)
class ZeroSum(Constraint):
    """For a grid that wraps along every axis: the mean over the sites is taken off."""

    channels: Ints = stored("channels", "channel", whole=True)

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        mean = mean.copy()
        mean[self.channels] -= mean[self.channels].mean(axis=1, keepdims=True)
        return mean

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        return self.on_mean(y, present)

    def c_on_mean(self, c: CSource) -> str:
        return self._c_removed(c, "mean")

    def c_on_draw(self, c: CSource) -> str:
        return self._c_removed(c, "y")

    def _c_removed(self, c: CSource, values: str) -> str:
        c.define(_CONSERVATION_C)
        return "\n".join(f"remove_mean({values} + {k} * SITES);" for k in self.channels)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(((self.channels >= 0) & (self.channels < ny)).all(), "what is conserved")


@part("noise as a flux")
@dataclass(frozen=True)
class NoiseAsFlux(Constraint):
    """For a grid with edges, where the mean is a divergence already, and no global sum is wanted.

    Each site takes its noise from its upper neighbours, scaled so that y keeps that variance.
    """

    channels: Ints = stored("channels", "channel", whole=True)
    grid: Grid = stored("grid")

    @property
    def _share(self) -> float:
        """A site gains its own noise along each of n axes, and loses that of n others."""
        axes = len(self.grid.shape)
        return float(1 / np.sqrt(axes**2 + axes))

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        flux = self._share * (y - mean)[self.channels]
        y = y.copy()
        y[self.channels] = mean[self.channels]
        for axis in range(len(self.grid.shape)):
            y[self.channels] += self.grid.divergence(flux, axis)
        return y

    def c_on_draw(self, c: CSource) -> str:
        c.define(C_DIVERGENCE)
        flux = c.scratch(c.sites)
        faces = list(map(c.table, self.grid.across))
        statements = []
        for channel in self.channels:
            own = f"{channel} * SITES"
            statements.append(
                block(
                    "for (int site = 0; site < SITES; site++)",
                    f"{flux}[site] = {self._share} * (y[{own} + site] - mean[{own} + site]);",
                    f"y[{own} + site] = mean[{own} + site];",
                )
            )
            statements += [c.call("add_divergence", f"y + {own}", flux, each) for each in faces]
        return "\n".join(statements)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        ZeroSum(self.channels).check(nx, ny, channels, grid)
        require(self.grid == grid, "the grid of a flux")
