"""What `plot` shows of each kind of model and of result."""

from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn.dynamics.integrate import from_rows
from missingdyn.model.fitted_closure import FittedClosure, influence
from missingdyn.scores import draw
from missingdyn.scores.draw import Curve, Density, Figure, Panel, plain

_MOST_STATES = 4
_MOST_SLICES = 6
_POINTS = 200

_PROBED_STATES = 8  # at which the influence of each lag is measured


def refuse_data(data: Any, dynamics: Any) -> None:
    if data is not None or dynamics is not None:
        raise InputError("Only completed equations are drawn with data. Leave them out.")


def closure_figure(fitted: FittedClosure) -> Figure:
    """How much each lag matters and, if the dynamics are averaged over y, what that gives."""
    weights = _at_steady_states(fitted) if fitted.influence is None else fitted.influence
    of_signals = (signal.time_scales for signal in fitted.closure.signals)
    time_scales = next((each for each in of_signals if each is not None), None)
    memory = draw.memory(fitted.channel_names, weights, time_scales)
    profile = fitted.profile
    if profile is None:
        return memory
    x, y = (plain(fitted.channel_names[k]) for k in (0, fitted.layout.nx))
    label = f"mean in a bin of {x}"
    drift = Curve("truth", label, profile.x, profile.drift)
    diffusion = Curve("truth", label, profile.x, np.sqrt(profile.variance))
    panels: list[Panel | Density] = [
        Density("The conditional density", x, y, profile.x, profile.y, profile.density.T),
        Panel("The averaged drift", x, "$E[a \\mid z]$", [drift]),
        Panel("The averaged diffusion", x, "$E[b b^T \\mid z]^{1/2}$", [diffusion], level=0.0),
    ]
    if not fitted.closure.mean.depth:
        return Figure(panels, 3, 2.1)
    return Figure([*panels, *memory.panels], 2, 2.4)


def result_figure(result: Any) -> Figure:
    """Of what `forecast`, `simulate` or `verify` returned."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "x")
    if isinstance(result, xr.Dataset) and "forecaster" in result.dims:
        return draw.skill(result)
    if isinstance(result, xr.Dataset) and "nse" in result:
        return draw.long_run(result)
    if isinstance(result, xr.Dataset) and "lead" in result.dims:
        return draw.fan(result)
    raise InputError(
        "There is nothing here to plot. Give a forecast, the scores of verify, or a model."
    )


def _at_steady_states(fitted: FittedClosure) -> Floats:
    """For a model that stores no influence, from the states at which its dynamics were probed."""
    states = [from_rows(rows, fitted.layout.sites) for rows in (fitted.known.x, fitted.known.y)]
    known = np.concatenate(states)[..., :_PROBED_STATES]
    present = np.zeros((len(fitted.channel_names), *known.shape[1:]))
    present[: len(known)] = known
    spread = present.std(axis=(1, 2))
    history = np.repeat(present[None], fitted.closure.mean.depth + 1, axis=0)
    return influence(fitted.closure, history, np.where(spread > 0, spread, 1.0))
