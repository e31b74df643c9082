"""Pull x back where it leaves the range of the data: y gains rate × (nearest limit − x)."""

from dataclasses import dataclass

from missingdyn.closures.constraints import Constraint, clipped
from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, require, stored

_FENCE_C = """
static void pull_back(double *mean, const double *x, const double *limits, double rate) {
    for (int i = 0; i < Y_VALUES; i++)
        mean[i] += rate * (clip(x[i], limits[i / SITES], limits[NX + i / SITES]) - x[i]);
}
"""


@part("fence")
@dataclass(frozen=True)
class Fence(Constraint):
    """Only for a y that is added to the rate of change of x."""

    limits: Floats = stored("limits", "side", "x_channel")
    rate: float = stored("rate")

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        x = present[: len(mean)]
        return mean + self.rate * (clipped(x, self.limits) - x)

    def c_on_mean(self, c: CSource) -> str:
        c.define(_FENCE_C)
        return c.call("pull_back", "mean", "present", self.limits, self.rate)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.limits.shape == (2, nx) and nx == ny, "the fence")
        require(isinstance(self.rate, float | int), "the fence")
