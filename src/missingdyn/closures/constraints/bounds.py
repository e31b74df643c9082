"""Limits that x never passes, and on which it may rest."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.constraints import Constraint
from missingdyn.data.grid import Grid
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, require, stored

_ROUNDING = 1e-13  # of the range of x: a step that ends so near a limit was aimed at it

_BOUNDS_C = """
/* The y with which a step ends on a limit. `change` is the stepper's, if there is one. */
static double y_to_reach(double limit, int i, const double *x, const double *change) {
    return (limit - x[i]) / DT - (change ? change[i] : 0.0);
}

static void keep_in_bounds(double *y, const double *x, const double *change, const double *limits) {
    for (int i = 0; i < Y_VALUES; i++) {
        double least = y_to_reach(limits[i / SITES], i, x, change);
        y[i] = clip(y[i], least, y_to_reach(limits[NX + i / SITES], i, x, change));
    }
}
"""


@part("bounds")
@dataclass(frozen=True)
class Bounds(Constraint):
    """Unless x is `moved_by` a drift, y tells where the step ends, so y itself is limited too."""

    limits: Floats = stored("limits", "side", "x_channel")
    tolerance: Floats = stored("tolerance", "x_channel")
    moved_by: str = stored("moved_by")
    dt: float = stored("dt")

    @classmethod
    def of(cls, record: Record, looks_ahead: bool = False) -> "Bounds":
        assert record.rules.limits is not None
        tolerance = _ROUNDING * np.abs(record.bounds[:, : record.nx]).max(axis=0)
        moved_by = "drift" if looks_ahead else record.moved_by
        return cls(record.rules.limits, tolerance, moved_by, record.dt)

    @property
    def limits_y(self) -> bool:
        return self.moved_by != "drift"

    def room(self, present: Floats) -> Floats:
        """The least and the greatest y, (side, channel, site, member)."""
        nx = self.limits.shape[1]
        room = (self.limits[:, :, None, None] - present[:nx]) / self.dt
        # The stepper's change of x comes after x and y.
        if self.moved_by == "stepper":
            return room - present[2 * nx : 3 * nx]
        return room

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        if not self.limits_y:
            return mean
        least, greatest = self.room(present)
        return np.minimum(np.maximum(mean, least), greatest)

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        return y if y is mean else self.on_mean(y, present)

    def on_state(self, x: Floats) -> Floats:
        low, high = self.limits[:, :, None, None]
        tolerance = self.tolerance[:, None, None]
        return np.where(x < low + tolerance, low, np.where(x > high - tolerance, high, x))

    def c_change(self) -> str:
        if self.moved_by == "stepper":
            return "present + 2 * Y_VALUES"
        return "NULL"

    def c_on_mean(self, c: CSource) -> str:
        return self._c_limited(c, "mean")

    def c_on_draw(self, c: CSource) -> str:
        return self._c_limited(c, "y")

    def _c_limited(self, c: CSource, values: str) -> str:
        if not self.limits_y:
            return ""
        c.define(_BOUNDS_C)
        return c.call("keep_in_bounds", values, "present", self.c_change(), self.limits)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        needed = {"drift": 0, "y": 2 * nx, "stepper": 3 * nx}[self.moved_by]
        require(self.limits.shape == (2, nx) and self.dt > 0 and channels >= needed, "the bounds")
        require(nx == ny or not self.limits_y, "the bounds")
