"""Give a baseline its best settings: those whose ensembles forecast held-out training data best."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from missingdyn.learning.settings import Settings
from missingdyn.models.training import Training
from missingdyn.scoring.skill import crps
from missingdyn.stepping.dynamics import Setup
from missingdyn.stepping.runner import run
from missingdyn.support.arrays import evenly
from missingdyn.support.errors import FunctionError, InputError
from missingdyn.support.progress import log
from missingdyn.support.seeds import stream

# They fix a difference in CRPS to about 1 %.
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
    told = ", ".join(f"{name} = {value}" for name, value in chosen(best).items())
    return job["settings"] | chosen(best), [f"Chose {told} by the CRPS of held-out ensembles."]


def _held_out_crps(job: Mapping[str, Any], setup: Setup, settings: Settings) -> float:
    """Fit to the first half of the record, and forecast the second."""
    record = setup.record
    steps = max(1, round(job["lead"] / job["tau"]))
    half = record.length // 2
    early = record.at_times(slice(min(half, _MOST_SAMPLES // record.sites)))
    try:
        closure = Training(replace(setup, record=early)).closure_for(settings, job["seed"])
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
