"""Gaussian noise near a bound. To cut it off there would raise its mean, so it is shifted first.

With the bound d standard deviations below the mean, the shifted mean a solves a Φ(a) + φ(a) = d.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from missingdyn.closures.constraints.bounds import Bounds
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.noises.gaussian import GaussianNoise
from missingdyn.closures.noises.protocol import Moment, NoiseLaw
from missingdyn.data.grid import Grid
from missingdyn.support.arrays import TINY, Floats
from missingdyn.support.c_source import CSource, block
from missingdyn.support.schema import part, require, stored

_FAR = 6.0  # standard deviations, beyond which a bound cuts off nothing
_POINTS = 241

_CENSORED_C = """
/* How far a mean must move away from a bound `distance` off, by linear interpolation. */
static double shift(double distance, int count, const double *distances, const double *shifts) {
    int k = 1;
    if (!(distance < distances[count - 1])) return 0.0;
    while (distances[k] < distance) k++;
    return shifts[k - 1] + (shifts[k] - shifts[k - 1]) * fmax(distance - distances[k - 1], 0.0) /
                               (distances[k] - distances[k - 1]);
}
"""


@cache
def _shifts() -> tuple[Floats, Floats]:
    """Distances d, and a − d at each."""
    from scipy.special import ndtr

    shifted = np.linspace(-_FAR, _FAR, _POINTS)
    distances = shifted * ndtr(shifted) + np.exp(-(shifted**2) / 2) / np.sqrt(2 * np.pi)
    return distances, np.append((shifted - distances)[:-1], 0.0)


@part("censored noise")
@dataclass(frozen=True)
class CensoredNoise(NoiseLaw):
    """The `inner` noise, shifted and cut off so that x keeps its bounds and y its mean."""

    inner: GaussianNoise = stored("inner")
    bounds: Bounds = stored("bounds")

    @property
    def description(self) -> str:
        return f"{self.inner.description}, and censored at the bounds"

    @property
    def embedding(self) -> Embedding:
        return self.inner.embedding

    @property
    def warm_up(self) -> int:
        return self.inner.warm_up

    def scaled(self, factor: float) -> Self:
        return replace(self, inner=self.inner.scaled(factor))

    def cut(self, reach: int) -> Self:
        return replace(self, inner=self.inner.cut(reach))

    def residual(self, white: Floats, moment: Moment) -> Floats:
        residual = self.inner.residual(white, moment)
        if not moment.noisy:
            return residual
        spread = self.inner.spread(white.shape[1])[..., None] * self.inner.amplitude(moment) + TINY
        low, high = self.bounds.room(moment.history[moment.now % len(moment.history)])
        with np.errstate(over="ignore"):
            distances = (moment.mean - low) / spread, (high - moment.mean) / spread
        from_below, from_above = (np.interp(each, *_shifts()) for each in distances)
        return residual + spread * (from_below - from_above)

    def remember(self, residual: Floats, moment: Moment) -> None:
        self.inner.remember(residual, moment)

    def c_residual(self, c: CSource) -> str:
        c.define(_CENSORED_C)
        spread = c.own(len(self.inner.ar) * c.sites)
        count = len(self.inner.ar) * c.sites
        limits = c.table(self.bounds.limits)
        curve = ", ".join(map(c.table, _shifts()))
        reach = f"i, present, {self.bounds.c_change()}"
        return "\n".join(
            [
                self.inner.c_residual(c),
                f"memcpy({spread}, {c.table(self.inner.spread(c.sites))}, {count} * sizeof *s);",
                self.inner.c_amplitude(c, spread, "*="),
                block(
                    "for (int i = 0; s[NOISY] && i < Y_VALUES; i++)",
                    f"double size = {spread}[i] + {TINY};",
                    f"double below = mean[i] - y_to_reach({limits}[i / SITES], {reach});",
                    f"double above = y_to_reach({limits}[NX + i / SITES], {reach}) - mean[i];",
                    f"residual[i] += size * shift(below / size, {_POINTS}, {curve});",
                    f"residual[i] -= size * shift(above / size, {_POINTS}, {curve});",
                ),
            ]
        )

    def c_remember(self, c: CSource) -> str:
        return self.inner.c_remember(c)

    def check(self, ny: int, channels: int, grid: Grid) -> None:
        require(isinstance(self.inner, GaussianNoise) and self.bounds.limits_y, "censored noise")
        self.inner.check(ny, channels, grid)
        self.bounds.check(ny, ny, channels, grid)
