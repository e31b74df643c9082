"""The conditional law of y given z, at the times of a record: its density, and expectations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.models.applying import Case
from missingdyn.support.arrays import TINY, Floats, Ints
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.limits import check_values

_FAR = 1400  # a larger squared distance would make exp underflow, which is slow
_REMEDY = "Give a shorter stretch of data."


def density(case: Case, points: Any, name: str | None) -> xr.DataArray:
    names = case.fitted.layout.channel_names[case.fitted.layout.nx :]
    if name not in names and (name is not None or len(names) > 1):
        raise InputError(f"Choose the term with {spelled('y')}; the model has {', '.join(names)}.")
    channel = names.index(name) if name else 0
    times, mean, atoms, weights = _law(case)
    mean, atoms = mean[channel], atoms[:, channel]
    centre = np.tensordot(atoms, weights, 1)
    spread = np.sqrt(np.maximum(np.tensordot(atoms**2, weights, 1) - centre**2, TINY))
    if points is None:
        points = np.linspace((mean - 5 * spread).min(), (mean + 5 * spread).max(), 201)
    points = np.atleast_1d(np.asarray(points, dtype=float))
    check_values(3 * mean.size * len(points), "The density", _REMEDY)
    # Gaussian kernels, on atoms drawn in so that the variance stays as it is. With several
    # channels the same number of atoms is spread more thinly.
    width = 0.25 if len(names) == 1 else 0.5
    values = np.zeros((*mean.shape, len(points)))
    for atom, weight in zip(atoms, weights, strict=True):
        at = mean + centre + np.sqrt(1 - width**2) * (atom - centre)
        distance = (points - at[..., None]) / (width * spread[..., None])
        values += weight[..., None] * np.exp(-0.5 * np.minimum(distance**2, _FAR))
    values /= np.sqrt(2 * np.pi) * width * spread[..., None]
    result = _labelled(values, ["value"], case, times).assign_coords(value=points)
    return result.rename("density").assign_attrs(long_name=f"p({names[channel]} | z)")


def expectation(case: Case, g: Callable[[np.ndarray], Any] | None) -> xr.DataArray:
    times, mean, atoms, weights = _law(case)
    total = centres = np.moveaxis(mean, 0, -1)
    if g is not None:
        total = np.zeros(())
        for atom, weight in zip(atoms, weights, strict=True):
            values = np.asarray(g(centres + atom), dtype=float)
            if values.shape[:2] != weight.shape:
                raise InputError(
                    f"g returned shape {values.shape} for y of shape {centres.shape}. It must keep "
                    "the leading axes: reduce with axis=-1."
                )
            total = total + (weight.T * values.T).T
    if total.shape[2:] == (1,):
        total = total[..., 0]
    extra = ["component", *(f"component_{k}" for k in range(2, total.ndim))][: total.ndim - 2]
    return _labelled(total, extra, case, times).rename("expectation")


def _law(case: Case) -> tuple[Ints, Floats, Floats, Floats]:
    """Times, mean (channel, site, time), atoms (atom, channel) and weights (atom, site, time)."""
    closure, record = case.fitted.closure, case.setup.record
    if closure.law is None:
        raise InputError("This model holds only the mean of y. Fit it with missingdyn.fit.")
    law = closure.law
    case.warn_if_off_the_clock("The conditional law")
    times = case.starts(closure.mean.depth)
    times = np.intersect1d(times, record.starts(closure.mean.depth))  # no filter bridges gaps here
    times = times[record.driven_for(times) > 0]
    check_values(2 * len(times) * record.sites * len(law.atoms), "The conditional law", _REMEDY)
    mean = closure.expected_at(record, times)
    mean += case.fitted.trend_in_y(record.time_of(times)).reshape(mean.shape)
    return times, mean, law.atoms, law.weights(law.probabilities.at(record, times))


def _labelled(values: Floats, extra: list[str], case: Case, times: Ints) -> xr.DataArray:
    axes = case.fitted.layout.x[0].axes
    site = axes[0].key if len(axes) == 1 else "site"
    array = xr.DataArray(values, {"time": case.times(times, "time")}, (site, "time", *extra))
    return array.transpose("time", ...) if len(values) > 1 else array.squeeze(site)
