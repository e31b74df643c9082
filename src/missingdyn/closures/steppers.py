"""Steppers: which value of y the known dynamics get over the step from t to t + 1.

The closure gives y at the sample times, but the drift needs it all through the step. Holding y(t)
delays it by half a step, which matters once y changes much within a step.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import ClassVar

from missingdyn.support.registry import Registry

HOLD = "hold"
STEPPERS = Registry(
    {
        HOLD: "missingdyn.closures.steppers:Hold",
        "midpoint": "missingdyn.closures.steppers:Midpoint",
        "interpolated": "missingdyn.closures.steppers:Interpolated",
    }
)


class Stepper:
    """`weights` maps lags to their shares. Lag -1 is y(t + 1), so z must then end at t - 1."""

    weights: ClassVar[dict[int, float]]

    @property
    def depth(self) -> int:
        return max(0, *self.weights)

    @cached_property
    def ahead(self) -> int:
        return max(0, -min(self.weights))

    def known_lags(self, lags: Iterable[int]) -> tuple[int, ...]:
        """Each lag, or else the newest that is known by the time that y must be predicted."""
        return tuple(sorted({max(lag, self.ahead) for lag in lags}))


class Hold(Stepper):
    """The drift gets y(t).

    See Jiang and Harlim, arXiv:1905.08082, section 4.
    """

    weights: ClassVar = {0: 1.0}


class Midpoint(Stepper):
    """The drift gets (3 y(t) - y(t - 1)) / 2.

    It is the two-step rule of Bashforth and Adams (1883).
    """

    weights: ClassVar = {0: 1.5, 1: -0.5}


class Interpolated(Stepper):
    """The drift gets (y(t) + y(t + 1)) / 2.

    It is the trapezoidal rule.
    """

    weights: ClassVar = {0: 0.5, -1: 0.5}
