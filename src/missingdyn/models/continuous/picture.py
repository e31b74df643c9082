"""What `plot` shows of completed equations: the runs with their fits, and the unknown terms."""

from collections.abc import Iterator

import numpy as np

from missingdyn.equations.system import variables_of
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.continuous.later_runs import state_variables
from missingdyn.scoring.draw import plain
from missingdyn.scoring.panels import Curve, Figure, Panel

_MOST_STATES = 4
_MOST_RUNS = 6
_MOST_SLICES = 6
_POINTS = 200
_BEYOND = 0.15  # of the data's range, which a term is drawn on either side of it
_BAND = 1.96  # standard errors, for 95 %


def equations_figure(model: Continuous) -> Figure:
    panels = [*_runs(model), *list(_terms(model))[:_MOST_SLICES]]
    return Figure(panels, min(len(panels), 3 if len(panels) in (3, 5, 6, 9) else 2), 2.1)


def _runs(model: Continuous) -> Iterator[Panel]:
    """A variable with several values shows its first."""
    runs = model.completed.runs
    variables = state_variables(model)
    firsts = np.cumsum([0, *(variable.size for variable in variables)])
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


def _terms(model: Continuous) -> Iterator[Panel]:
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
            if 0 < len(held) < 3:
                title = f"at {', '.join(held)}"
            else:
                title = "the others at their medians"
            if held:
                title = title
            elif term.spline:
                title = "a smooth curve"
            else:
                title = "a formula"
            yield Panel(title, name, plain(term.name), [curve], span=(low, high))
