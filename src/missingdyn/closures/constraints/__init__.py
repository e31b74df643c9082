"""Constraints: what y or x must obey, whatever the terms and the noise give."""

import numpy as np

from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats
from missingdyn.support.c_source import CSource


class Constraint:
    """A frozen dataclass, marked with `schema.part`. It overrides the steps at which it acts.

    Arrays are (channel, site, member), and `present` holds every channel at the time of y. In C,
    `mean`, `y` and `present` point to the same values.
    """

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        return mean

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        """`y` is the mean with any noise."""
        return y

    def on_state(self, x: Floats) -> Floats:
        """After each step. A user's own solver must do this itself."""
        return x

    def c_on_mean(self, c: CSource) -> str:
        return ""

    def c_on_draw(self, c: CSource) -> str:
        return ""

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        """Raise `schema.Malformed` if the arrays, read from a file, do not fit these sizes."""


def clipped(values: Floats, limits: Floats) -> Floats:
    """`limits` is (side, channel)."""
    return np.minimum(np.maximum(values, limits[0, :, None, None]), limits[1, :, None, None])
