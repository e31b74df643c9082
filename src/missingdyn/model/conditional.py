"""The conditional law of y given z, at the times of a record.

    p(y | z) = Σ w_k(z) N(y; mean + atom_k),   E[g(y) | z] = Σ w_k(z) g(mean + atom_k)

These stand for equations 8 and 11 of Jiang and Harlim (arXiv:1905.08082).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.errors import InputError, check_values, spelled
from missingdyn.model.apply_closure import Case

_FAR = 1400  # a larger squared distance would make exp underflow, which is slow
_WIDTH = 0.25  # of the law's spread
_REMEDY = "Give a shorter stretch of data."


def density(case: Case, points: Any, name: str | None) -> xr.DataArray:
    """p(y | z) at some points, for each time and site: a Gaussian on each atom of the law."""
    names = case.fitted.layout.channel_names[case.fitted.layout.nx :]
    if name not in names and (name is not None or len(names) > 1):
        raise InputError(f"Choose the term with {spelled('y')}; the model has {', '.join(names)}.")
    channel = names.index(name) if name else 0
    times, mean, atoms = _law(case)
    mean = mean[channel]
    centre = np.zeros(())
    squares = np.zeros(())
    for atom, weight in atoms():
        centre = centre + weight * atom[channel]
        squares = squares + weight * atom[channel] ** 2
    spread = np.sqrt(np.maximum(squares - centre**2, TINY))
    if points is None:
        points = np.linspace((mean - 5 * spread).min(), (mean + 5 * spread).max(), 201)
    points = np.atleast_1d(np.asarray(points, dtype=float))
    check_values(3 * mean.size * len(points), "The density", _REMEDY)
    # Gaussian kernels, on atoms drawn in so that the variance stays as it is. With several
    # channels the same number of atoms is spread more thinly.
    width = _WIDTH if len(names) == 1 else 2 * _WIDTH
    if _draws_of_noise(case, times[:1]):  # it has several times as many
        width = _WIDTH / 2
    values = np.zeros((*mean.shape, len(points)))
    for atom, weight in atoms():
        at = mean + centre + np.sqrt(1 - width**2) * (atom[channel] - centre)
        distance = (points - at[..., None]) / (width * spread[..., None])
        values += weight[..., None] * np.exp(-0.5 * np.minimum(distance**2, _FAR))
    values /= np.sqrt(2 * np.pi) * width * spread[..., None]
    result = _labelled(values, ["value"], case, times).assign_coords(value=points)
    return result.rename("density").assign_attrs(long_name=f"p({names[channel]} | z)")


def expectation(case: Case, g: Callable[[np.ndarray], Any] | None) -> xr.DataArray:
    """E[g(y) | z] for each time and site, as the weighted sum of g over the atoms of the law."""
    times, mean, atoms = _law(case)
    total = centres = np.moveaxis(mean, 0, -1)
    if g is not None:
        total = np.zeros(())
        for atom, weight in atoms():
            values = np.asarray(g(centres + np.moveaxis(atom, 0, -1)), dtype=float)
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


def _law(case: Case) -> tuple[Ints, Floats, Callable[[], Iterator[tuple[Floats, Floats]]]]:
    """The times, the mean, and a way to go through the values of y less its mean.

    The mean and each value are (channel, site, time), and each value has a weight (site, time).
    """
    closure = case.fitted.closure
    record = case.setup.record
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
    if _draws_of_noise(case, times[:1]):
        draws = _draws_of_noise(case, times)
        return times, mean, lambda: ((d, np.full(d.shape[1:], 1 / len(draws))) for d in draws)
    weights = law.weights(law.probabilities.at(record, times))
    return times, mean, lambda: zip(law.atoms[..., None, None], weights, strict=True)


def _draws_of_noise(case: Case, times: Ints) -> list[Floats]:
    """Equally likely residuals, if runs draw from a whole law. The constraints have acted."""
    closure = case.fitted.closure
    record = case.setup.record
    mean = closure.expected_at(record, times)
    present = record.values[..., times]
    draws: list[Floats] = []
    for residual in (closure.noise and closure.noise.atoms(record, times, mean)) or ():
        check_values(mean.size * len(draws), "The conditional law", _REMEDY)
        y = mean + residual
        for constraint in closure.constraints:
            y = constraint.on_draw(y, mean, present)
        draws.append(y - mean)
    return draws


def _labelled(values: Floats, extra: list[str], case: Case, times: Ints) -> xr.DataArray:
    axes = case.fitted.layout.x[0].axes
    site = axes[0].key if len(axes) == 1 else "site"
    array = xr.DataArray(values, {"time": case.times(times, "time")}, (site, "time", *extra))
    if len(values) > 1:
        return array.transpose("time", ...)
    return array.squeeze(site)
