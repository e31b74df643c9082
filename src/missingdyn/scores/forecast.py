"""Scores of forecasts (value, start, member, lead) against the truth (value, start, lead).

    CRPS = mean |member − truth| − mean |member − other member| / 2

See Gneiting and Raftery, J. Am. Stat. Assoc. 102 (2007) 359. The 95 % intervals come from samples
along the first axis: independent replicates, or blocks of starts.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.netcdf import described
from missingdyn.data.record import Angle
from missingdyn.scores.climate import mean_of_known

USEFUL_ANCR = 0.6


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
