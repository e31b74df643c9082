"""A slow drift of the mean: a polynomial in time for each value of x."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from missingdyn.data import cycles
from missingdyn.data.record import Record
from missingdyn.support.arrays import TINY, Floats, evenly
from missingdyn.support.schema import part, stored

# A trend is worth a remark if it holds this share of the variance, at this many standard errors.
_LEAST_SHARE = 0.2
_LEAST_SIGNIFICANCE = 5.0
# Means of so many blocks are taken as independent, which allows for a long memory.
_BLOCKS = 10
_MOST_VALUES = 20_000_000


@part("trend")
@dataclass(frozen=True)
class Trend:
    """In the scaled time s = (t - middle) / length. It is zero in the middle of the record."""

    middle: float = stored("middle")
    length: float = stored("length")
    coefficients: Floats = stored("coefficients", "power", "value")

    def at(self, time: Floats) -> Floats:
        """(value, *time.shape)."""
        return np.asarray(polynomial.polyval((time - self.middle) / self.length, self.coefficients))

    def rate(self, time: Floats) -> Floats:
        slopes = polynomial.polyder(self.coefficients) / self.length
        return replace(self, coefficients=np.asarray(slopes)).at(time)

    def change(self, time: Floats, dt: float) -> Floats:
        """The mean rate over the step that begins at each time."""
        return (self.at(time + dt) - self.at(time)) / dt

    def removed_from(self, record: Record) -> Record:
        values = record.values.copy()
        shift = self.at(record.time_of(np.arange(record.length)))
        shift = shift.reshape(-1, record.sites, record.length)
        values[: len(shift)] -= shift
        return replace(record, values=values)


def fit_trend(record: Record, degree: int, periods: tuple[float, ...]) -> Trend:
    """The cycles are fitted beside it, since part of a cycle would pass for a trend."""
    times = evenly(np.flatnonzero(record.x_known), _MOST_VALUES // record.x[..., 0].size + 100)
    clock = record.time_of(times)
    middle = float(clock.mean())
    length = float(np.ptp(clock)) or 1.0
    powers = polynomial.polyvander((clock - middle) / length, degree)
    design = np.hstack([powers, cycles.waves(periods, record.dt, clock).T])
    solution = np.linalg.lstsq(design, record.x[..., times].reshape(-1, len(times)).T)[0]
    solution[0] = 0.0
    return Trend(middle, length, np.ascontiguousarray(solution[: degree + 1]))


def trending(record: Record) -> list[int]:
    """The channels of x whose mean over the sites rises or falls through the record."""
    times = np.flatnonzero(record.x_known)
    if len(times) < 3 * _BLOCKS:
        return []
    times = times[np.argsort(record.time_of(times), kind="stable")]
    series = record.x.mean(axis=1)
    means = np.array([series[:, block].mean(axis=1) for block in np.array_split(times, _BLOCKS)])
    place = np.arange(_BLOCKS) - (_BLOCKS - 1) / 2
    line = np.outer(place, place @ means / (place @ place))
    explained = line.var(axis=0)
    rest = (means - line).var(axis=0)
    significance = np.sqrt((_BLOCKS - 2) * explained / (rest + TINY))
    large = explained > _LEAST_SHARE * np.nanvar(record.x, axis=(1, 2)) + TINY
    return np.flatnonzero(large & (significance > _LEAST_SIGNIFICANCE)).tolist()
