"""Intervals of 95 %."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats
from missingdyn.scores.climate import mean_of_known

_DRAWS = 2000
_NORMAL = 1.95996  # the 97.5 % quantile
_STUDENT_3_2_1 = (3.1824, 4.3027, 12.706)  # the same for 3, 2 and 1 degrees of freedom
_SAMPLES_PER_COSINE = 8
_MOST_COSINES = 24
Norm = Callable[[Floats], Floats]


class Estimate(NamedTuple):
    """A value, and the ends of its 95 % interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} [{self.low:.3g}, {self.high:.3g}]"


def band(samples: Floats) -> Floats:
    """The mean and the ends of its pointwise interval, on a new first axis."""
    mean = mean_of_known(samples, 0)
    count = (~np.isnan(samples)).sum(axis=0)
    error = np.sqrt(mean_of_known((samples - mean) ** 2, 0) / np.maximum(count - 1, 1))
    half = student(count - 1) * error
    return np.stack([mean, mean - half, mean + half])


def student(freedom: Any) -> Floats:
    """The 97.5 % quantile of Student's t, within 0.1 %. SciPy's would cost each job its import."""
    v = np.maximum(freedom, 1.0)
    series = _NORMAL + 2.372 / v + 2.823 / v**2 + 2.556 / v**3 + 1.590 / v**4  # Fisher's expansion
    return np.where(
        v < 3, np.exp(np.interp(1 / v, [1 / 3, 1 / 2, 1], np.log(_STUDENT_3_2_1))), series
    )


def root_mean_band(squares: Floats) -> Floats:
    """As `band`, for the root of the mean of squares that are correlated from one to the next.

    The variance of a mean is the spectrum at frequency zero, so it is estimated from the slowest
    cosines of the series (Lazarus et al., J. Bus. Econ. Stat. 36 (2018) 541). The longer the
    memory, the fewer are slow enough. The interval is for the log, since squares are skewed.
    """
    count = len(squares)
    mean = mean_of_known(squares, 0)
    if count < 3:
        return np.stack([np.sqrt(mean), mean * np.nan, mean * np.nan])
    anomaly = np.nan_to_num(squares / np.where(mean > 0, mean, 1.0) - 1)
    anomaly -= anomaly.mean(axis=0)
    lagged = (anomaly[1:] * anomaly[:-1]).sum(axis=0) / np.maximum((anomaly**2).sum(axis=0), TINY)
    persistence = np.clip(lagged, 0, 1 - 1 / count)
    independent = count * (1 - persistence) / (1 + persistence)
    used = np.clip(independent // _SAMPLES_PER_COSINE, 2, min(_MOST_COSINES, count - 1)).astype(int)
    orders = np.arange(1, used.max() + 1)[:, None]
    cosines = np.cos(np.pi * orders * (np.arange(count) + 0.5) / count)
    power = np.where(orders <= used, 2 * (cosines @ anomaly / count) ** 2, 0.0).sum(axis=0) / used
    half = student(used) * np.sqrt(power)
    return np.sqrt(mean * np.exp([0 * half, -half, half]))


def resampled(samples: Floats, stream: int = 0, widened: bool = True) -> Floats:
    """Bootstrap means, after the plain mean in row 0. Equal streams give paired draws."""
    samples = samples[~np.isnan(samples).reshape(len(samples), -1).all(axis=1)]
    if not len(samples):
        return np.full((_DRAWS + 1, *samples.shape[1:]), np.nan)
    count = len(samples)
    rng = np.random.default_rng(stream)
    picks = rng.multinomial(count, np.full(count, 1 / count), _DRAWS)
    # The bootstrap's spread is that of a normal law with the samples' own variance, which is too
    # narrow for a few samples. Dividing by a draw of chi, as Student's t does, corrects that.
    chi: Floats | float
    if widened:
        chi = np.sqrt(rng.chisquare(max(1, count - 1), (_DRAWS, 1)) / count)
    else:
        chi = 1.0
    return np.tensordot(np.vstack([np.ones(count), 1 + (picks - 1) / chi]) / count, samples, 1)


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
    value = float(norm(draws[:1])[0])
    noise = float(np.quantile(norm(draws[1:] - draws[0]), 0.95))
    return Estimate(value, float(np.maximum(value - noise, 0.0)), value + noise)


def noise_floor(truth: Floats, replicates_per_run: float, norm: Norm = largest) -> float:
    """The distance that two independent true runs of a given length exceed one time in twenty."""
    draws = resampled(truth, widened=False)
    scale = np.sqrt(2 * len(truth) / replicates_per_run)
    return float(scale * np.quantile(norm(draws[1:] - draws[0]), 0.95))
