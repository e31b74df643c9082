"""What the user knows of some variables: that they have bounds, are angles, or are conserved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from missingdyn.support.arrays import Floats
from missingdyn.support.schema import part, require, stored


@part("angle")
@dataclass(frozen=True)
class Angle:
    """A channel of x whose values lie from `start` to `start + turn`."""

    channel: int = stored("channel")
    turn: float = stored("turn")
    start: float = stored("start")

    def wrapped(self, values: Floats) -> Floats:
        inside = (values >= self.start) & (values <= self.start + self.turn)
        return np.where(inside, values, self.start + (values - self.start) % self.turn)

    def shortest(self, differences: Floats) -> Floats:
        return differences - self.turn * np.round(differences / self.turn)

    def waves(self, values: Floats) -> Floats:
        """The cosine and the sine, on a new first axis."""
        radians = 2 * np.pi / self.turn * values
        return np.stack([np.cos(radians), np.sin(radians)])

    def mean(self, values: Floats, axis: int | tuple[int, ...]) -> Floats:
        """The direction of the mean of unit vectors, with the axis kept. NaN is left out."""
        cosine, sine = (np.nansum(each, axis=axis, keepdims=True) for each in self.waves(values))
        return self.wrapped(np.arctan2(sine, cosine) * self.turn / (2 * np.pi))

    def near(self, values: Floats, others: Floats) -> Floats:
        """The same angles, within half a turn of the others."""
        return others + self.shortest(values - others)


@part("rules")
@dataclass(frozen=True)
class Rules:
    """`limits` are infinite where x has no bound. `conserved` counts the channels of y from 0."""

    limits: Floats | None = stored("limits", "side", "x_channel", default=None)
    angles: tuple[Angle, ...] = stored("angles", default=())
    conserved: tuple[int, ...] = stored("conserved", default=())

    def difference(self, x: Floats, other: Floats | float) -> Floats:
        """Of two states, (channel, ...). Angles differ by the shorter way round."""
        difference = x - other
        for angle in self.angles:
            difference[angle.channel] = angle.shortest(difference[angle.channel])
        return difference

    def centred(self, x: Floats, axis: int | tuple[int, ...]) -> Floats:
        """With each angle near its own mean along some axes, so that plain statistics hold."""
        x = x.copy() if self.angles else x
        for angle in self.angles:
            own = x[angle.channel : angle.channel + 1]
            own[:] = angle.near(own, angle.mean(own, axis))
        return x

    def lifted(self, limits: Floats) -> Floats:
        """Limits (side, channel), less those of conserved channels, which a clip would spoil."""
        limits = limits.copy()
        limits[:, list(self.conserved)] = [[-np.inf], [np.inf]]
        return limits

    def check(self, nx: int, ny: int) -> None:
        require(self.limits is None or self.limits.shape == (2, nx), "the bounds")
        require(all(type(c) is int and 0 <= c < ny for c in self.conserved), "what is conserved")
        for angle in self.angles:
            require(type(angle.channel) is int and 0 <= angle.channel < nx, "an angle")
            require(angle.turn > 0 and np.isfinite(angle.start + angle.turn), "an angle")


def limits_of(bounds: Mapping[int, Sequence[float | None]], nx: int) -> Floats | None:
    """(side, channel), from the lower and the upper bound of some channels."""
    limits = np.outer([-np.inf, np.inf], np.ones(nx))
    for channel, sides in bounds.items():
        for side, bound in enumerate(sides):
            if bound is not None:
                limits[side, channel] = bound
    return limits if np.isfinite(limits).any() else None
