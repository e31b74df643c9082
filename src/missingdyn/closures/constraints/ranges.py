"""Keep the mean of y within a range, since a polynomial can be wild beyond its data."""

from dataclasses import dataclass

from missingdyn.closures.constraints import Constraint, clipped
from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, require, stored

_RANGE_C = """
static void keep_in_range(double *mean, const double *limits) {
    for (int i = 0; i < Y_VALUES; i++)
        mean[i] = clip(mean[i], limits[i / SITES], limits[NY + i / SITES]);
}
"""


@part("range")
@dataclass(frozen=True)
class Range(Constraint):
    """Clips the mean of each channel of y to its `limits`."""

    limits: Floats = stored("limits", "side", "y_channel")

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        return clipped(mean, self.limits)

    def c_on_mean(self, c: CSource) -> str:
        c.define(_RANGE_C)
        return c.call("keep_in_range", "mean", self.limits)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.limits.shape == (2, ny), "the range of y")
