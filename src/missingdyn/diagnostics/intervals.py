"""95 % intervals from samples along the first axis: independent replicates, or blocks of starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from missingdyn.arrays import Floats
from missingdyn.diagnostics.climate import mean_of_known

_DRAWS = 2000
Norm = Callable[[Floats], Floats]


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} [{self.low:.3g}, {self.high:.3g}]"


def band(samples: Floats) -> Floats:
    """The mean and the ends of its pointwise interval, on a new first axis."""
    mean, count = mean_of_known(samples, 0), (~np.isnan(samples)).sum(axis=0)
    error = np.sqrt(mean_of_known((samples - mean) ** 2, 0) / np.maximum(count - 1, 1))
    half = (1.96 + 2.5 / np.maximum(count - 1, 1)) * error  # close to Student's t
    return np.stack([mean, mean - half, mean + half])


def resampled(samples: Floats, stream: int = 0) -> Floats:
    """Bootstrap means, after the plain mean in row 0. Equal streams give paired draws."""
    samples = samples[~np.isnan(samples).reshape(len(samples), -1).all(axis=1)]
    if not len(samples):
        return np.full((_DRAWS + 1, *samples.shape[1:]), np.nan)
    count = len(samples)
    picks = np.random.default_rng(stream).multinomial(count, np.full(count, 1 / count), _DRAWS)
    return np.tensordot(np.vstack([np.ones(count), picks]) / count, samples, 1)


def estimate(draws: Floats) -> Estimate:
    """The percentile interval of any statistic of `resampled` means."""
    return Estimate(float(draws[0]), *map(float, np.quantile(draws[1:], [0.025, 0.975])))


def largest(differences: Floats) -> Floats:
    return np.abs(differences).reshape(len(differences), -1).max(axis=1)


def total_variation(differences: Floats) -> Floats:
    return np.abs(differences).reshape(len(differences), -1).sum(axis=1) / 2


def distance(a: Floats, b: Floats, norm: Norm = largest) -> Estimate:
    """The norm of the difference between the means of two independent sets of samples.

    Noise inflates a norm, so percentiles of it would never reach zero. By the triangle inequality
    the true distance is within the norm of the noise, whose 95th percentile sets the interval.
    """
    draws = resampled(a, 1) - resampled(b, 2)
    value, noise = float(norm(draws[:1])[0]), float(np.quantile(norm(draws[1:] - draws[0]), 0.95))
    return Estimate(value, float(np.maximum(value - noise, 0.0)), value + noise)


def noise_floor(truth: Floats, replicates_per_run: float, norm: Norm = largest) -> float:
    """The distance that two independent true runs of a given length exceed one time in twenty."""
    draws = resampled(truth)
    scale = np.sqrt(2 * len(truth) / replicates_per_run)
    return float(scale * np.quantile(norm(draws[1:] - draws[0]), 0.95))
