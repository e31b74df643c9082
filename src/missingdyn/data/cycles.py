"""Cycles as channels of a record: the cosine and the sine of each harmonic of each period."""

from collections.abc import Sequence

import numpy as np

from missingdyn.support.arrays import Floats

# Four harmonics draw a season a fortnight sharp, or the two peaks of a day.
_MOST_HARMONICS = 4


def harmonics(periods: Sequence[float], dt: float) -> list[tuple[float, int]]:
    """Each (period, harmonic) that samples `dt` apart can resolve."""
    return [
        (period, k)
        for period in periods
        for k in range(1, _MOST_HARMONICS + 1)
        if 2 * k * dt < 0.999 * period
    ]


def frequencies(periods: Sequence[float], dt: float) -> Floats:
    return np.array([2 * np.pi * k / period for period, k in harmonics(periods, dt)])


def waves(periods: Sequence[float], dt: float, clock: Floats) -> Floats:
    """(channel, *clock.shape)."""
    phases = np.multiply.outer(frequencies(periods, dt), clock)
    return np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(
        2 * len(phases), *np.shape(clock)
    )


def names(periods: Sequence[float], dt: float) -> list[str]:
    return [
        f"{function}(2π t / {period / k:.6g})"
        for period, k in harmonics(periods, dt)
        for function in ("cos", "sin")
    ]
