"""From a record and its dynamics to a model: the one way in, for users and for the study."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from missingdyn.bases.hermite import HermiteTerm
from missingdyn.closure import Closure
from missingdyn.dynamics import Setup, probes
from missingdyn.errors import InputError
from missingdyn.fitting import fit_closure
from missingdyn.model import Fitted, Model, landmarks_of, rates
from missingdyn.record import Variable
from missingdyn.residuals import fit_law
from missingdyn.settings import AUTO, Settings


def train(setup: Setup, settings: Settings, seed: int) -> Model:
    record = setup.record
    if not (np.nanmax(record.values, axis=2) > np.nanmin(record.values, axis=2))[: record.nx].any():
        raise InputError("Every variable in --x is constant. Name one that varies.")
    if setup.source == "increment" and isinstance(settings.n, str) and settings.n == AUTO:
        settings = replace(settings, n=0)  # past increments only repeat the past of x
    if not settings.automatic:
        closure = fit_closure(record, settings)
        model = wrap(setup, closure, _fixed(settings, closure))
    else:
        from missingdyn.selection import choose

        choice = choose(record, setup.dynamics, settings, seed, setup.source == "observed")
        model = replace(wrap(setup, choice.closure, choice.reason), selection=choice.table)
    return with_law(model, setup) if setup.dynamics.averaged else model


def wrap(setup: Setup, closure: Closure, summary: str) -> Model:
    record, layout, dynamics = setup.record, setup.layout, setup.dynamics
    x, y = probes(record)
    fitted = Fitted(
        closure,
        layout,
        setup.source,
        None,
        dynamics.substeps,
        dynamics.averaged,
        np.stack(record.statistics)[:, : record.nx],
        x,
        y,
        rates(dynamics, x, y),
        landmarks_of(record),
    )
    names = _names(layout.x), _names(layout.y if setup.source == "observed" else ())
    return Model(*names, record.dt, f"{summary} {_noise(closure)}", pd.DataFrame(), fitted)


def with_law(model: Model, setup: Setup) -> Model:
    closure = model._fitted.closure
    closure = replace(closure, law=fit_law(setup.record, closure))
    return replace(model, _fitted=replace(model._fitted, closure=closure))


def with_baseline(model: Model, setup: Setup) -> Model:
    """Add the closure without memory that `verify` compares with."""
    record, closure = setup.record, model._fitted.closure
    curved = record.nx <= 6 and any(isinstance(term, HermiteTerm) for term in closure.mean.terms)
    noise = "white" if closure.noise else "none"
    plain = Settings(0, 0, "hermite" if curved else "pod", degree=3, ridge=1e-6, noise=noise)
    memoryless = fit_closure(record, plain)
    if setup.dynamics.averaged:
        memoryless = replace(memoryless, law=fit_law(record, memoryless))
    return replace(model, _fitted=replace(model._fitted, memoryless=memoryless))


def account(setup: Setup, model: Model) -> str:
    """What y is, and how much of the record the fit could use."""
    record, depth = setup.record, model._fitted.closure.mean.depth
    used = sum(stop - start for start, stop in record.spans(depth))
    possible = record.length - depth - (setup.source != "observed")
    source = {
        "observed": "The missing term is observed.",
        "recovered": "The missing term was recovered from x; it includes any diffusion.",
        "increment": "No dynamics were given, so the whole rate of change is learnt.",
    }[setup.source]
    averaged = " The dynamics are averaged over its conditional law." * setup.dynamics.averaged
    skipped = f", and skipped {possible - used:,} that touch a gap" * (possible > used)
    return f"{source}{averaged} Used {used:,} windows{skipped}."


def _names(variables: Sequence[Variable]) -> tuple[str, ...]:
    return tuple(variable.name for variable in variables)


def _fixed(settings: Settings, closure: Closure) -> str:
    taps = max(len(term.embedding) for term in closure.mean.terms)
    return (
        f"Fitted the {settings.basis} basis with m = {settings.m} and n = {settings.n}, "
        f"on a delay vector of {taps} entries."
    )


def _noise(closure: Closure) -> str:
    noise = closure.noise
    if noise is None:
        return "There is no residual noise."
    traits = ["correlated in time"] * bool(noise.warm_up) + ["scaled by the state"] * bool(
        noise.scale
    )
    return f"The residual noise is {' and '.join(traits) or 'white'}."
