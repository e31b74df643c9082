"""Scores of forecasts (value, start, member, lead) against the truth (value, start, lead).

    CRPS = mean |member − truth| − mean |member − other member| / 2

See Gneiting and Raftery, J. Am. Stat. Assoc. 102 (2007) 359. The 95 % intervals come from samples
along the first axis: independent replicates, or blocks of starts.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.netcdf import described
from missingdyn.data.record import Angle
from missingdyn.scores.climate import mean_of_known

USEFUL_ANCR = 0.6

_DRAWS = 2000
_NORMAL = 1.95996  # the 97.5 % quantile
_STUDENT_3_2_1 = (3.1824, 4.3027, 12.706)  # the same for 3, 2 and 1 degrees of freedom
_SAMPLES_PER_COSINE = 8
_MOST_COSINES = 24
Norm = Callable[[Floats], Floats]


def crps(members: Floats, truth: Floats, fair: bool = False) -> Floats:
    """The continuous ranked probability score of the ensemble's empirical distribution.

    The `fair` score estimates that of the distribution from which the members were drawn (Ferro,
    Q. J. R. Meteorol. Soc. 140 (2014) 1917), and so does not depend on their number.
    """
    count = members.shape[-2]
    pairs = count * (count - 1) if fair else count**2
    weights = (2 * np.arange(count) - count + 1) / pairs
    errors = np.sort(members, axis=-2) - truth[..., None, :]
    return np.abs(errors).mean(axis=-2) - (weights[:, None] * errors).sum(axis=-2)


def gaussian_crps(mean: Floats, spread: Floats, truth: Floats) -> Floats:
    from scipy.special import erf

    z = (truth - mean) / np.maximum(spread, np.sqrt(TINY))
    bell = np.sqrt(2 / np.pi) * np.exp(-(np.minimum(np.abs(z), 30) ** 2) / 2)
    return (truth - mean) * erf(z / np.sqrt(2)) + spread * (bell - 1 / np.sqrt(np.pi))


def ranks(members: Floats, truth: Floats, rng: np.random.Generator) -> Ints:
    """How many members lie below the truth, with ties broken at random."""
    truth = truth[..., None, :]
    return (members < truth).sum(axis=-2) + rng.integers((members == truth).sum(axis=-2) + 1)


def ancr(forecast: Floats, truth: Floats) -> Floats:
    """The cosine between anomalies along the first axis; 0 for a forecast with no anomaly."""
    norms = np.sqrt((forecast**2).sum(axis=0) * (truth**2).sum(axis=0))
    return (forecast * truth).sum(axis=0) / np.where(norms == 0, 1.0, norms)


def useful_lead(curves: Floats, leads: Floats) -> Floats:
    """Where each ANCR curve first falls below 0.6; the last lead if it never does."""
    below = curves < USEFUL_ANCR
    index = np.maximum(below.argmax(axis=-1), 1)[..., None]
    before, after = (np.take_along_axis(curves, i, -1)[..., 0] for i in (index - 1, index))
    with np.errstate(all="ignore"):
        share = np.clip((before - USEFUL_ANCR) / (before - after), 0, 1)
    crossing = leads[index[..., 0] - 1] + share * (leads[1] - leads[0])
    return np.where(below.any(axis=-1) | np.isnan(before), crossing, leads[-1])


def skill(
    forecast: Floats,
    truth: Floats,
    mean: Floats,
    leads: Floats | Ints,
    rng: np.random.Generator,
    blocks: int = 40,
    fair: bool = False,
) -> xr.Dataset:
    """Scores for blocks of consecutive starts; `mean` is the climate's, for each value.

    A start at which any member diverged is left out whole. The caller reports how many did.
    """
    members = forecast.shape[2]
    rows = []
    for block in np.array_split(np.arange(forecast.shape[1]), min(blocks, forecast.shape[1])):
        block = block[~np.isnan(forecast[0, block, :, -1]).any(axis=-1)]
        f = forecast[:, block]
        t = truth[:, block]
        departures = f - f[:, :, :1]  # exactly zero where the members agree
        centre = f[:, :, 0] + departures.mean(axis=2)
        squares = ((centre - t) ** 2).mean(axis=0)
        row = {
            "mse": squares,
            "ancr": ancr(centre - mean[:, None, None], t - mean[:, None, None]),
            "sup_error": squares.max(axis=-1),
        }
        if members > 1:
            rank = ranks(f, t, rng)
            row["crps"] = crps(f, t, fair).mean(axis=0)
            # The factor makes it equal the ensemble mean's squared error, if calibrated.
            row["spread"] = departures.var(axis=2, ddof=1).mean(axis=0) * (members + 1) / members
            row["ranks"] = (rank[..., None] == np.arange(members + 1)).mean(axis=0)
        rows.append({name: mean_of_known(values, 0) for name, values in row.items()})
    descriptions = {
        "mse": (("lead_time",), "squared error of the ensemble mean, per component"),
        "ancr": (("lead_time",), "anomaly correlation"),
        "sup_error": ((), "largest squared error along a path"),
        "crps": (("lead_time",), "continuous ranked probability score"),
        "spread": (("lead_time",), "ensemble variance, corrected for the ensemble's size"),
        "ranks": (("lead_time", "rank"), "frequency of each rank of the truth"),
    }
    scores = {
        name: described(("block", *dims), [row[name] for row in rows], long_name)
        for name, (dims, long_name) in descriptions.items()
        if name in rows[0]
    }
    return xr.Dataset(scores, {"lead_time": leads})


def angle_of(array: xr.DataArray) -> Angle | None:
    """From the attributes of a result."""
    if "full_turn" not in array.attrs:
        return None
    return Angle(0, float(array.attrs["full_turn"]), float(array.attrs["range_start"]))


def mean_and_quantiles(members: Floats, levels: Sequence[float], angle: Angle | None) -> Floats:
    """Along the first axis, the mean first. Angles are ranked from opposite their mean."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where all members have diverged
        if angle:
            mean = angle.mean(members, 0)
        else:
            mean = np.nanmean(members, axis=0, keepdims=True)
        members = angle.near(members, mean) if angle else members
        quantile = np.nanquantile if np.isnan(members).any() else np.quantile  # which is quicker
        found = np.concatenate([mean, quantile(members, levels, axis=0)])
    return angle.wrapped(found) if angle else found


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
