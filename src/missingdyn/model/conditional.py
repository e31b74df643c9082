"""The conditional law of y given z, and the dynamics averaged over it, at the times of a record.

    p(y | z) = Σ w_k(z) N(y; y_k),   E[g(y) | z] = Σ w_k(z) g(y_k)

These stand for equations 8 and 11 of Jiang and Harlim (arXiv:1905.08082).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError, check_values, spelled
from missingdyn.closure.averaging import WIDTH
from missingdyn.closure.expectations import batches
from missingdyn.dynamics.integrate import Quadrature, as_matrices
from missingdyn.model.apply_closure import Case

_REMEDY = "Give a shorter stretch of data."


def density(case: Case, points: Any, name: str | None) -> xr.DataArray:
    """p(y | z) at some points, for each time and site: a Gaussian on each atom of the law."""
    names = case.fitted.layout.channel_names[case.fitted.layout.nx :]
    if name not in names and (name is not None or len(names) > 1):
        raise InputError(f"Choose the term with {spelled('y')}; the model has {', '.join(names)}.")
    channel = names.index(name) if name else 0
    times, _, (nodes, weights), width = _law(case)
    law = Quadrature(nodes[:, [channel]], weights)
    if points is None:
        mean, spread = law.moments()
        points = np.linspace((mean - 5 * spread).min(), (mean + 5 * spread).max(), 201)
    points = np.atleast_1d(np.asarray(points, dtype=float))
    check_values(3 * weights[0].size * len(points), "The density", _REMEDY)
    values = law.density(points, width)[0]
    result = _labelled(values, ["value"], case, times).assign_coords(value=points)
    return result.rename("density").assign_attrs(long_name=f"p({names[channel]} | z)")


def expectation(case: Case, g: Callable[[np.ndarray], Any] | None) -> xr.DataArray:
    """E[g(y) | z] for each time and site, as the weighted sum of g over the atoms of the law."""
    times, mean, law, _ = _law(case)
    total = centres = np.moveaxis(mean, 0, -1)
    if g is not None:
        total = np.zeros(())
        for node, weight in zip(*law, strict=True):
            values = np.asarray(g(np.moveaxis(node, 0, -1)), dtype=float)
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


def averaged(case: Case) -> xr.Dataset:
    """E[a | z] and E[b bᵀ | z] at each time."""
    fitted = case.fitted
    record = case.record
    dynamics = case.setup.dynamics
    times = _times(case, fitted.closure.depth)
    size = record.nx * record.sites
    check_values(len(times) * size * (size if dynamics.diffusion else 1), "The result", _REMEDY)
    drifts = []
    squares = []
    for batch in batches(fitted.closure, dynamics, record, times):
        law = batch.law()
        drifts.append(batch.drift(law)[..., : batch.size])
        if dynamics.diffusion:
            squares.append(as_matrices(batch.covariance(law)[: batch.size]))
    drift = np.concatenate(drifts, axis=2)
    if trend := fitted.preparation.trend:
        drift += trend.change(record.time_of(times), record.dt).reshape(drift.shape)
    if squares:
        square = np.concatenate(squares)
    else:
        square = np.broadcast_to(0.0, (len(times), size, size))
    if record.nx > 1:
        rates = _labelled(np.moveaxis(drift, 0, -1), ["component"], case, times)
    else:
        rates = _labelled(drift[0], [], case, times)
    covariance = xr.DataArray(square, dims=("time", "row", "column"))
    if size == 1:
        covariance = covariance[:, 0, 0]
    return xr.Dataset(
        {
            "drift": rates.assign_attrs(long_name="E[a | z]"),
            "covariance": covariance.assign_attrs(long_name="E[b b^T | z]"),
        }
    )


def _times(case: Case, depth: int) -> Ints:
    """Those with so much history. No filter bridges gaps here."""
    case.warn_if_off_the_clock("The conditional law")
    times = np.intersect1d(case.starts(depth), case.record.starts(depth))
    times = times[case.record.driven_for(times) > 0]
    if not len(times):
        raise InputError(f"No time has its inputs and {depth + 1} unbroken samples up to it.")
    return times


def _law(case: Case) -> tuple[Ints, Floats, Quadrature, float]:
    """The times, the mean (channel, site, time), the law, and the width of a density's kernels."""
    closure = case.fitted.closure
    record = case.record
    times = _times(case, closure.mean.depth)
    law = closure.law
    if law is None:
        raise InputError("This model holds only the mean of y. Fit it again.")
    check_values(2 * len(times) * record.sites * law.atoms.size, "The conditional law", _REMEDY)
    mean = closure.expected_at(record, times)
    trend = case.fitted.trend_in_y(record.time_of(times)).reshape(mean.shape)
    if draws := _draws_of_noise(case, times, mean):
        weights = np.full((len(draws), *mean.shape[1:]), 1 / len(draws))
        # There are several times as many as the law has atoms.
        return times, mean + trend, Quadrature(np.stack(draws) + trend, weights), WIDTH / 2
    weights = law.weights(law.probabilities.at(record, times))
    return times, mean + trend, Quadrature(law.about(mean) + trend, weights), law.kernel_width


def _draws_of_noise(case: Case, times: Ints, mean: Floats) -> list[Floats]:
    """Equally likely values of y, if runs draw from a whole law. The constraints have acted."""
    closure = case.fitted.closure
    record = case.setup.record
    present = record.values[..., times]
    draws: list[Floats] = []
    for residual in (closure.noise and closure.noise.atoms(record, times, mean)) or ():
        check_values(mean.size * len(draws), "The conditional law", _REMEDY)
        y = mean + residual
        for constraint in closure.constraints:
            y = constraint.on_draw(y, mean, present)
        draws.append(y)
    return draws


def _labelled(values: Floats, extra: list[str], case: Case, times: Ints) -> xr.DataArray:
    axes = case.fitted.layout.x[0].axes
    site = axes[0].key if len(axes) == 1 else "site"
    array = xr.DataArray(values, {"time": case.times(times, "time")}, (site, "time", *extra))
    if len(values) > 1:
        return array.transpose("time", ...)
    return array.squeeze(site)
