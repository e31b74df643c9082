"""Stage 2: fit a closure to the training record, at the closure's own time step.

A baseline gets its best settings: those whose ensembles forecast held-out training data best.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from missingdyn._util.arrays import evenly, stream
from missingdyn._util.errors import FunctionError, InputError
from missingdyn._util.parallel import log
from missingdyn.closure.bases.pod import LinearTerm
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.fit import build_closure
from missingdyn.closure.regression import Regression
from missingdyn.closure.run import run
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Setup
from missingdyn.model.fit_closure import Training, summary_of
from missingdyn.model.model import ClosureModel
from missingdyn.options import Settings
from missingdyn.scores.forecast import crps
from missingdyn.study.generate_data import Origin
from missingdyn.study.records import stride_of
from missingdyn.study.systems import simulator

_STARTS = 400
_MEMBERS = 8  # with those starts, they fix a difference in CRPS to about 1 %
_MOST_SAMPLES = 200_000  # of a trial fit; more would change it little


def tuned(job: Mapping[str, Any], setup: Setup) -> tuple[dict[str, Any], list[str]]:
    """Try each listed value of one option at a time, until no change helps. Returns remarks too."""
    options: dict[str, list[Any]] = job["choose"]

    def chosen(places: tuple[int, ...]) -> dict[str, Any]:
        return {name: options[name][k] for name, k in zip(options, places, strict=True)}

    @cache
    def score(places: tuple[int, ...]) -> float:
        value = _held_out_crps(job, setup, Settings(**job["settings"] | chosen(places), cores=1))
        log.info("%s: CRPS %.4g", chosen(places), value)
        return value

    best = (0,) * len(options)
    before = None
    while best != before:
        before = best
        for axis, values in enumerate(options.values()):
            others = [(*best[:axis], k, *best[axis + 1 :]) for k in range(len(values))]
            best = min(best, *others, key=score)
    listed = ", ".join(f"{name} = {value}" for name, value in chosen(best).items())
    return job["settings"] | chosen(best), [f"Chose {listed} by the CRPS of held-out ensembles."]


def _held_out_crps(job: Mapping[str, Any], setup: Setup, settings: Settings) -> float:
    """Fit to the first half of the record, and forecast the second."""
    record = setup.record
    steps = max(1, round(job["lead"] / job["tau"]))
    half = record.length // 2
    early = record.at_times(slice(min(half, _MOST_SAMPLES // record.sites)))
    try:
        training = Training(replace(setup, record=early))
        closure = training.closure_for(settings, job["seed"])
        if setup.dynamics.averaged:  # otherwise no run reads the law
            closure = training.with_law(closure)
    except FunctionError:
        raise
    except InputError:  # too large for the record
        return np.inf
    starts = record.starts(closure.depth, steps)
    starts = evenly(starts[starts >= half], _STARTS)
    rng = stream(job["seed"], "tuning")
    result = run(closure, setup.dynamics, record, starts, steps, rng, members=_MEMBERS, every=steps)
    if result.diverged or not len(starts):
        return np.inf
    scores = crps(result.x[..., 1:], record.x[..., starts + steps, None], fair=True)
    return float((scores.mean(axis=(1, 2, 3)) / record.statistics[1][: record.nx]).mean())


def fitted_model(
    job: Mapping[str, Any], setup: Setup, origin: Origin | None, cores: int
) -> ClosureModel:
    """Estimate p(y | z) from the record, by the same `Training` as `missingdyn.fit`."""
    training = Training(setup)
    if origin:
        clock = origin.clock.slowed(stride_of(job))
        training = Training(setup, origin.data, origin.preparation, clock)
    if job["settings"]["basis"] == "averaging":
        closure = training.with_law(_averaged(simulator(job["system"]), setup.record))
        remarks = ["The mean of y for frozen x, from the model's equations."]
    else:
        if "choose" in job:
            settings, remarks = tuned(job, setup)
        else:
            settings, remarks = (job["settings"], [])
        closure = training.closure_for(Settings(**settings, cores=cores), job["seed"])
        closure = training.with_law(closure)
        remarks += training.remarks
    fitted = training.fitted(closure)
    model = ClosureModel(fitted, summary_of(fitted, remarks), training.selection)
    log.info("%s", model.summary)
    if len(model.selection):
        log.info("\n%s", model.selection.to_string())
    return model


def _averaged(system: Any, record: Record) -> Closure:
    weights = np.full((1, 1, 1), system.averaged_slope)
    term = LinearTerm(Embedding.of([0], [0]), np.arange(1), weights, np.zeros((1, 1)))
    return build_closure(record, Regression(1, (term,)))
