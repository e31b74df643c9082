"""The forecast that knows only the time of year: the mean and the spread of x along its cycles."""

from dataclasses import dataclass

import numpy as np

from missingdyn.data import cycles
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, evenly
from missingdyn.support.schema import part, stored

_MOST_VALUES = 20_000_000
_LEAST_VARIANCE = 0.05  # of its mean; a sum of harmonics could otherwise make it negative


@part("climatology")
@dataclass(frozen=True)
class Climatology:
    """Both are sums of a constant and of the waves of `periods`, for each value of x."""

    periods: tuple[float, ...] = stored("periods")
    dt: float = stored("dt")
    mean: Floats = stored("mean", "value", "wave")
    variance: Floats = stored("variance", "value", "wave")

    @classmethod
    def of(cls, record: Record) -> "Climatology":
        """Regress x, and then its squared anomaly, on a constant and the waves of the cycles."""
        pooled = record.geometry.wraps
        if pooled and not record.periods:
            mean, spread = (s[: record.nx].repeat(record.sites)[:, None] for s in record.statistics)
            return cls((), record.dt, mean, spread**2)
        times = evenly(np.flatnonzero(record.x_known), _MOST_VALUES // record.x[..., 0].size + 100)
        waves = _waves(record.periods, record.dt, record.time_of(times))
        solver = np.linalg.pinv(waves)

        def fitted(values: Floats) -> Floats:
            own = values @ solver
            if pooled:
                return own.mean(axis=1, keepdims=True).repeat(record.sites, axis=1)
            return own

        x = record.rules.centred(record.x[..., times], axis=2)
        mean = fitted(x)
        variance = fitted((x - mean @ waves) ** 2)
        return cls(
            record.periods, record.dt, *(a.reshape(-1, len(waves)) for a in (mean, variance))
        )

    def mean_at(self, clock: Floats) -> Floats:
        """(value, *clock.shape)."""
        return np.tensordot(self.mean, _waves(self.periods, self.dt, clock), 1)

    def spread_at(self, clock: Floats) -> Floats:
        variance = np.tensordot(self.variance, _waves(self.periods, self.dt, clock), 1)
        least = _LEAST_VARIANCE * np.abs(self.variance[:, 0])
        return np.sqrt(np.maximum(variance.T, least).T)


def _waves(periods: tuple[float, ...], dt: float, clock: Floats) -> Floats:
    return np.concatenate([np.ones((1, *clock.shape)), cycles.waves(periods, dt, clock)])
