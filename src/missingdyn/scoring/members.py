"""The mean and the quantiles of an ensemble, of plain values or of angles."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from missingdyn.data.rules import Angle
from missingdyn.support.arrays import Floats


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
