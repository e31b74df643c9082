"""Intervals of 95 % for a mean over the first axis, and for any statistic of such means.

Independent replicates get Student's interval, or a bootstrap. Successive forecasts are correlated,
so the variance of their mean is the spectrum at frequency zero. That is estimated from the slowest
cosines of the series (Lazarus et al., J. Bus. Econ. Stat. 36 (2018) 541).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from missingdyn._util.arrays import Floats, Ints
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


def _slow_cosines(samples: Floats, positive: bool) -> tuple[Floats, Floats, Ints]:
    """The mean, the coefficient of each cosine, and how many of them are slow enough to use.

    The longer the memory, the fewer are. Those of `positive` samples are shares of the mean.
    """
    count = len(samples)
    mean = mean_of_known(samples, 0)
    anomaly = np.nan_to_num(samples - mean)
    if positive:
        anomaly /= np.where(mean > 0, mean, 1.0)
    variance = (anomaly**2).sum(axis=0)
    lagged = (anomaly[1:] * anomaly[:-1]).sum(axis=0) / np.where(variance > 0, variance, 1.0)
    persistence = np.clip(lagged, 0, 1 - 1 / count)
    independent = count * (1 - persistence) / (1 + persistence)
    used = np.clip(independent // _SAMPLES_PER_COSINE, 2, _MOST_COSINES).astype(int)
    orders = np.arange(1, _MOST_COSINES + 1)[:, None]
    cosines = np.sqrt(2) * np.cos(np.pi * orders * (np.arange(count) + 0.5) / count)
    known = (~np.isnan(samples)).sum(axis=0)
    coefficients = np.tensordot(cosines, anomaly, 1) / np.where(known > 2, known, np.nan)
    return mean, coefficients, used


def serial_band(samples: Floats, positive: bool = False) -> Floats:
    """As `band`, for samples that are correlated from one to the next.

    `positive` ones, such as squares, are skewed, so their interval is that of the logarithm.
    """
    mean, coefficients, used = _slow_cosines(samples, positive)
    power = np.take_along_axis(np.cumsum(coefficients**2, axis=0), used[None] - 1, 0)[0]
    half = student(used) * np.sqrt(power / used)
    errors = np.stack([np.zeros_like(half), -half, half])
    return mean * np.exp(errors) if positive else mean + errors


def serial_draws(series: Sequence[Floats], positive: bool = False, stream: int = 0) -> Floats:
    """As `resampled`, for correlated samples: (series, draw, ...).

    The draws are paired, so the series must run through the same stretch of time.
    """
    means, coefficients, counts = zip(*(_slow_cosines(s, positive) for s in series), strict=True)
    used = min(count.min() for count in counts)
    rng = np.random.default_rng(stream)
    # A normal vector over an independent chi has Student's law in every direction.
    weights = rng.standard_normal((_DRAWS, used)) / np.sqrt(rng.chisquare(used, (_DRAWS, 1)))
    draws = []
    for mean, each in zip(means, coefficients, strict=True):
        errors = np.concatenate([[np.zeros_like(mean)], np.tensordot(weights, each[:used], 1)])
        draws.append(mean * np.exp(errors) if positive else mean + errors)
    return np.array(draws)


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
    """The percentile interval of any statistic of drawn means. A draw may be infinite."""
    low, high = np.quantile(draws[1:], [0.025, 0.975], method="nearest")
    return Estimate(float(draws[0]), float(low), float(high))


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
