"""What `plot` shows of each kind of model and of result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn.data.layout import first_values
from missingdyn.dynamics.integrate import from_rows
from missingdyn.equations.system import variables_of
from missingdyn.model.apply_equations import state_variables
from missingdyn.model.fitted_closure import FittedClosure, influence
from missingdyn.model.fitted_equations import FittedEquations
from missingdyn.scores import draw
from missingdyn.scores.draw import Curve, Density, Figure, Panel, plain

_MOST_STATES = 4
_MOST_RUNS = 6
_MOST_SLICES = 6
_POINTS = 200

_PROBED_STATES = 8  # at which the influence of each lag is measured
_BEYOND = 0.15  # of the data's range, which a term is drawn on either side of it
_BAND = 1.96  # standard errors, for 95 %


def equations_figure(model: FittedEquations) -> Figure:
    panels = [*_runs(model), *list(_terms(model))[:_MOST_SLICES]]
    return Figure(panels, min(len(panels), 3 if len(panels) in (3, 5, 6, 9) else 2), 2.1)


def _runs(model: FittedEquations) -> Iterator[Panel]:
    """A variable with several values shows its first."""
    runs = model.completed.runs
    variables = state_variables(model)
    firsts = first_values(variables)
    if model.clock.tick.size == model.clock.dt:
        unit = f" ({plain(model.clock.tick.unit)})"
    else:
        unit = ""
    numbers = np.unique(runs.run)[:_MOST_RUNS]
    for variable, state in list(zip(variables, firsts, strict=False))[:_MOST_STATES]:
        curves = []
        for number in numbers:
            own = runs.run == number
            times = runs.times[own] - runs.times[own][0]
            name = f"run{number}"
            label = f"run {number + 1}" if len(numbers) > 1 else "fit"
            curves.append(Curve(name, label, times, runs.measured[own, state], dots=True))
            curves.append(Curve(name, label, times, runs.states[own, state]))
        if state < model.measured:
            title = "measured (dots) and fitted"
        else:
            title = "unobserved, as fitted"
        if variable.units not in ("", "1"):
            units = f" ({plain(variable.units)})"
        else:
            units = ""
        xlabel = f"time since the start{unit}".removesuffix(" ()")
        yield Panel(title, xlabel, plain(model.names[state]) + units, curves, thin=True)


def _terms(model: FittedEquations) -> Iterator[Panel]:
    """Along each variable that a term reads, with the others at their medians."""
    completed = model.completed
    runs = model.completed.runs
    variables = variables_of(runs.states, runs.times, runs.inputs)
    for term, place in zip(completed.terms, completed.system(None).places, strict=True):
        z = variables[list(term.reads)]
        names = [plain(model.names[k]) for k in term.reads]
        for k, name in enumerate(names):
            low = z[k].min()
            high = z[k].max()
            margin = _BEYOND * (high - low or 1.0)
            points = np.median(z, axis=1)[:, None].repeat(_POINTS, axis=1)
            first = max(low - margin, 0.0) if low >= 0 else low - margin
            points[k] = np.linspace(first, high + margin, _POINTS)
            features = term.features(points)
            mean = completed.values[place] @ features
            variance = (features * (completed.covariance[place, place] @ features)).sum(axis=0)
            band = _BAND * np.sqrt(np.abs(variance))
            label = "unknown term, with its 95 % band"
            curve = Curve("auto", label, points[k], [mean, mean - band, mean + band])
            held = [f"{n} = {points[j, 0]:.3g}" for j, n in enumerate(names) if j != k]
            if len(held) > 2:
                title = "the others at their medians"
            elif held:
                title = f"at {', '.join(held)}"
            elif term.spline:
                title = "a smooth curve"
            else:
                title = "a formula"
            yield Panel(title, name, plain(term.name), [curve], span=(low, high))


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
