"""Bring each angle back into its range after a step."""

from dataclasses import dataclass

from missingdyn.closures.constraints import Constraint
from missingdyn.data.grid import Grid
from missingdyn.data.rules import Angle, Rules
from missingdyn.support.arrays import Floats
from missingdyn.support.schema import part, stored


@part("wrap")
@dataclass(frozen=True)
class Wrap(Constraint):
    """Takes whole turns off each of its angles."""

    angles: tuple[Angle, ...] = stored("angles")

    def on_state(self, x: Floats) -> Floats:
        x = x.copy()
        for angle in self.angles:
            x[angle.channel] = angle.wrapped(x[angle.channel])
        return x

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        Rules(angles=self.angles).check(nx, ny)
