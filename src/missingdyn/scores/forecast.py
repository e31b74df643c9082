"""Scores of forecasts (value, start, member, lead) against the truth (value, start, lead).

    CRPS = mean |member − truth| − mean |member − other member| / 2

See Gneiting and Raftery, J. Am. Stat. Assoc. 102 (2007) 359. The study and `verify` share these.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from missingdyn._util.arrays import TINY, Floats, Ints, chunks
from missingdyn._util.netcdf import described
from missingdyn.data.record import Angle
from missingdyn.scores.climate import mean_of_known

USEFUL_ANCR = 0.6
_FLAT = 1e-20  # a forecast with a smaller share of the truth's variance has no correlation
_VALUES_AT_ONCE = 2**20
_SCORES = {
    "mse": "squared error of the ensemble mean, per component",
    "ancr": "anomaly correlation",
    "crps": "continuous ranked probability score",
    "spread": "ensemble variance, corrected for the ensemble's size",
    "ranks": "frequency of each rank of the truth",
}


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
    """The anomaly correlation of (value, start, lead), as the mean of one term for each start.

    An anomaly is about that value's own mean, so a fixed pattern is no skill. A start's term is the
    correlation plus its first-order influence on it, from which the interval follows.
    """
    known = np.isfinite(forecast + truth)
    f, t = (np.where(known, each, np.nan) for each in (forecast, truth))
    f, t = (each - mean_of_known(each, 1)[:, None] for each in (f, t))
    ff, tt, ft = (mean_of_known(product, 0) for product in (f * f, t * t, f * t))
    of_forecast, of_truth = mean_of_known(ff, 0), mean_of_known(tt, 0)
    varies = (of_forecast > _FLAT * of_truth) & (of_truth > 0)
    of_forecast, of_truth = (np.where(varies, each, np.nan) for each in (of_forecast, of_truth))
    products = ft / np.sqrt(of_forecast) / np.sqrt(of_truth)
    return products + mean_of_known(products, 0) * (1 - (ff / of_forecast + tt / of_truth) / 2)


def useful_lead(curves: Floats, leads: Floats) -> Floats:
    """Where each ANCR curve first falls below 0.6; infinite if it does not within the leads."""
    below = np.nan_to_num(curves) < USEFUL_ANCR  # a flat forecast has no correlation
    index = np.maximum(below.argmax(axis=-1), 1)[..., None]
    before, after = (np.take_along_axis(curves, i, -1)[..., 0] for i in (index - 1, index))
    with np.errstate(all="ignore"):
        share = np.clip((before - USEFUL_ANCR) / (before - np.nan_to_num(after)), 0, 1)
    crossing = leads[index[..., 0] - 1] + share * (leads[1] - leads[0])
    return np.where(below.any(axis=-1), crossing, np.inf)


def skill(forecast: Floats, truth: Floats, rng: np.random.Generator) -> xr.Dataset:
    """The scores of each start, along `block`. They are NaN where any member diverged."""
    starts, members = forecast.shape[1:3]
    diverged = np.isnan(forecast[0, :, :, -1]).any(axis=-1)
    mean = np.empty_like(truth)
    of_ensembles: dict[str, list[Floats]] = {"crps": [], "spread": [], "ranks": []}
    for first, stop in chunks([(0, starts)], 1 + _VALUES_AT_ONCE // forecast[:, 0].size):
        f = forecast[:, first:stop]
        t = truth[:, first:stop]
        departures = f - f[:, :, :1]  # exactly zero where the members agree
        mean[:, first:stop] = f[:, :, 0] + departures.mean(axis=2)
        if members > 1:
            # The factor makes it equal the ensemble mean's squared error, if calibrated.
            variance = departures.var(axis=2, ddof=1) * (members + 1) / members
            is_rank = ranks(f, t, rng)[..., None] == np.arange(members + 1)
            unmeasured = 0 * t  # NaN where there is no truth to score against
            of_ensembles["crps"].append(mean_of_known(crps(f, t, fair=True), 0))
            of_ensembles["spread"].append(mean_of_known(variance + unmeasured, 0))
            of_ensembles["ranks"].append(mean_of_known(is_rank + unmeasured[..., None], 0))
    mean[:, diverged] = np.nan
    scores = {"mse": ((mean - truth) ** 2).mean(axis=0), "ancr": ancr(mean, truth)}
    scores |= {name: np.concatenate(parts) for name, parts in of_ensembles.items() if parts}
    dataset = xr.Dataset()
    for name, values in scores.items():
        values[diverged] = np.nan
        dims = ("block", "lead_time", "rank")[: values.ndim]
        dataset[name] = described(dims, values, _SCORES[name])
    return dataset


def aligned(
    angles: Sequence[Angle], sites: int, truth: Floats, runs: list[Floats]
) -> tuple[Floats, list[Floats]]:
    """Move angles by whole turns, so that plain scores hold for them.

    The truth, (value, start, lead), goes near its own mean. The members of a run,
    (value, start, member, lead), go near theirs, and that near the truth.
    """
    if angles:
        truth = truth.copy()
        runs = [each.copy() for each in runs]
    for angle in angles:
        own = slice(angle.channel * sites, (angle.channel + 1) * sites)
        truth[own] = angle.near(truth[own], angle.mean(truth[own], (1, 2)))
        for x in runs:
            mean = angle.near(angle.mean(x[own], 2), np.nan_to_num(truth[own][:, :, None]))
            x[own] = angle.near(x[own], mean)
    return truth, runs


def angle_of(array: xr.DataArray) -> Angle | None:
    """From the attributes of a result."""
    if "full_turn" not in array.attrs:
        return None
    return Angle(0, float(array.attrs["full_turn"]), float(array.attrs["range_start"]))


def mean_and_quantiles(members: Floats, levels: Sequence[float], angle: Angle | None) -> Floats:
    """Along the first axis, the mean first. Angles are ranked from opposite their mean.

    Members that diverged may lie on either side, so a quantile within their share of an end is NaN.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where all members have diverged
        if angle:
            mean = angle.mean(members, 0)
        else:
            mean = np.nanmean(members, axis=0, keepdims=True)
        members = angle.near(members, mean) if angle else members
    lost = np.isnan(members).mean(axis=0)
    shares = np.reshape(levels, (-1, *[1] * lost.ndim))
    # Sorting puts NaN last. np.nanquantile would loop in Python.
    ordered = np.sort(members, axis=0)
    places = shares * np.maximum(np.round((1 - lost) * len(members)) - 1, 0)
    low, high = (np.take_along_axis(ordered, f(places).astype(int), 0) for f in (np.floor, np.ceil))
    is_unknown = (lost > 0) & (lost >= np.minimum(shares, 1 - shares))
    found = np.concatenate([mean, np.where(is_unknown, np.nan, low + places % 1 * (high - low))])
    return angle.wrapped(found) if angle else found
