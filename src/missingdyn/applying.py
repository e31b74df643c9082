"""Bring new data and dynamics to a model, and refuse those that are not its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.arrays import Ints
from missingdyn.dynamics import Dynamics, Setup
from missingdyn.errors import InputError
from missingdyn.known import Known, load_known, set_up
from missingdyn.model import Model, rates
from missingdyn.readers.time_axis import find_name
from missingdyn.series import Series, assemble, datasets_of
from missingdyn.timeline import Step


@dataclass(frozen=True)
class Case:
    series: Series
    setup: Setup

    def starts(self, depth: int, ahead: int = 0) -> Ints:
        starts = self.setup.record.starts(depth, ahead)
        if not len(starts):
            after = f" and {ahead} after it" if ahead else ""
            raise InputError(
                f"Too few data: a start needs {depth + 1} unbroken samples up to it{after}. "
                f"Give a longer record{', or lower --steps' if ahead else ''}."
            )
        return starts

    def times(self, index: Ints, dim: str) -> xr.Variable:
        times = self.series.times
        # Units that could not be decoded on the way in would stop xarray opening the output.
        units = str(times.attrs.get("units", "1")).split(" since ")[0]
        numeric = times.dtype.kind in "iuf"
        return xr.Variable(dim, times.values[index], {"units": units} if numeric else {})

    def last_start(self, depth: int) -> Ints:
        starts, last = self.starts(depth), self.setup.record.length - 1
        if starts[-1] != last:
            raise InputError(
                f"A forecast from the end needs the last {depth + 1} samples, which have gaps. "
                f"End the data at {self.series.times.values[starts[-1]]}, or give --every."
            )
        return starts[-1:]


def case_for(model: Model, data: Any, dynamics: Any, to_run: bool = True) -> Case:
    """Without `to_run`, the dynamics are needed only to recover y."""
    if not isinstance(model, Model):
        raise InputError(f"Give a model from fit or load, not a {type(model).__name__}.")
    fitted, (dataset, *others) = model._fitted, datasets_of(data)
    if others:
        raise InputError("A model is applied to one trajectory at a time. Give one.")
    series = assemble(
        [_with_unused_y(model, dataset)], model.x, model.y, fitted.layout.periodic, model.dt
    )
    where = dataset.attrs.get("source", "The data")
    _check_variables(model, series, where)
    if series.step and not series.step.matches(fitted.step or Step(model.dt)):
        raise InputError(
            f"{where} has time step {series.step}, but the model was fitted at "
            f"{fitted.step or Step(model.dt)}. Resample the data, or fit again."
        )
    known = model._known if dynamics is None else load_known(dynamics)
    if not to_run and fitted.source == "observed":
        return Case(series, Setup(series.record, series.layout, Dynamics(), fitted.source))
    return Case(series, _set_up(model, series, known))


def _with_unused_y(model: Model, dataset: xr.Dataset) -> xr.Dataset:
    """A closure that never looks back at y does not need it in the data."""
    fitted = model._fitted
    closure = fitted.closure
    taps = closure.mean.taps
    looks_back = closure.warm_up or closure.midpoint or (taps[:, 0] >= fitted.layout.nx).any()
    for v in () if looks_back or fitted.source != "observed" else fitted.layout.y:
        if find_name(v.name, dataset.variables) is None:
            zeros = np.zeros((dataset.sizes["time"], v.size))
            dataset = dataset.assign({v.name: (("time", f"{v.name}_values"), zeros)})
    return dataset


def _check_variables(model: Model, series: Series, where: str) -> None:
    expected = model._fitted.layout
    for given, own in zip(series.layout.x + series.layout.y, expected.x + expected.y, strict=False):
        if given.size != own.size:
            raise InputError(
                f"{where}: {own.name!r} has {given.size} values at each time, but the model was "
                f"fitted with {own.size}. Give matching data, or fit again."
            )
        if "1" not in (given.units, own.units) and given.units != own.units:
            raise InputError(
                f"{where}: {own.name!r} is in {given.units}, but the model was fitted in "
                f"{own.units}. Convert the data, or fit again."
            )


def _set_up(model: Model, series: Series, known: Known | None) -> Setup:
    fitted = model._fitted
    if known is None and fitted.source != "increment":
        raise InputError("The model was fitted with known dynamics. Give the same with --dynamics.")
    if known is not None and fitted.source == "increment":
        raise InputError(
            "The model was fitted without dynamics. Leave out --dynamics, or fit again."
        )
    like = Dynamics(substeps=fitted.substeps, averaged=fitted.averaged)
    setup = set_up(series.record, series.layout, known, like)
    found, stored = rates(setup.dynamics, fitted.probe_x, fitted.probe_y), fitted.probe_rates
    if (
        found.shape != stored.shape
        or (np.abs(found - stored) > 1e-7 * np.abs(stored).max(axis=0)).any()
    ):
        raise InputError(
            "The dynamics differ from those that the model was fitted with: the drift or diffusion "
            "gives other values. Give the original dynamics, or fit again."
        )
    return setup
