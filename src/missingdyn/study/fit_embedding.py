"""Stage 2: fit a closure to the training record, at the closure's own time step.

A baseline gets its best settings: those whose ensembles forecast held-out training data best.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from missingdyn._util.arrays import evenly, stream
from missingdyn._util.errors import FunctionError, InputError, PathLike
from missingdyn._util.parallel import log
from missingdyn.closure.bases.pod import LinearTerm
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.fit import build_closure
from missingdyn.closure.regression import Regression
from missingdyn.closure.run import run
from missingdyn.data.layout import Variable
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Dynamics, Setup
from missingdyn.model.file import save
from missingdyn.model.fit_closure import Training, summary_of
from missingdyn.model.model import ClosureModel
from missingdyn.options import Settings
from missingdyn.scores.forecast import crps
from missingdyn.study.generate_data import Origin, read
from missingdyn.study.systems import simulator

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
    listed = ", ".join(f"{name} = {value}" for name, value in chosen(best).items())
    return job["settings"] | chosen(best), [f"Chose {listed} by the CRPS of held-out ensembles."]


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


def stride_of(job: Mapping[str, Any]) -> int:
    return round(job["tau"] / job["system"]["dt"])


def setup_of(
    job: Mapping[str, Any], paths: Sequence[PathLike], like: Dynamics | None = None
) -> tuple[Setup, Origin | None]:
    """There are several paths only if the closure is conditioned on the parameters of each."""
    system = job["system"]
    record, layout, origin = read(paths[0], stride_of(job))
    if "conditioned" in job:
        others = [read(path, stride_of(job))[0] for path in paths[1:]]
        record = _joined([record, *others], list(zip(*job["conditioned"].values(), strict=True)))
        inputs = tuple(Variable(name, name) for name in job["conditioned"])
        setup = simulator(system).setup(record, like)
        return replace(setup, layout=replace(setup.layout, inputs=inputs)), None
    if "model" in system:
        return simulator(system).setup(record, like), None
    from missingdyn.closure.missing_term import set_up
    from missingdyn.dynamics.user_code import load_known

    known = load_known(system["dynamics"])
    if known and system["eps"] is not None:
        known = with_values(known, {"eps": system["eps"]})
    trend = origin.preparation.trend if origin else None
    return set_up(record, layout, known, like, trend), origin


def _joined(records: Sequence[Record], conditioned: Sequence[Sequence[float]]) -> Record:
    """One record, in which each run has its own values as constant inputs."""
    parts = []
    for record, values in zip(records, conditioned, strict=True):
        shape = (len(values), record.sites, record.length)
        inputs = np.broadcast_to(np.reshape(values, (-1, 1, 1)), shape)
        run = np.concatenate([record.values, inputs])
        gap = np.full_like(run[..., :1], np.nan)
        parts += [run, gap]
    return replace(
        records[0], values=np.concatenate(parts[:-1], axis=2), n_inputs=len(conditioned[0])
    )


def fit_embedding(job: Mapping[str, Any], *files: PathLike, cores: int = 1) -> None:
    """The files are the training records, and then the model to write."""
    *records, output = files
    setup, origin = setup_of(job, records)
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
        remarks += training.remarks
    fitted = training.fitted(closure)
    model = ClosureModel(fitted, summary_of(fitted, remarks), training.selection)
    log.info("%s", model.summary)
    if len(model.selection):
        log.info("\n%s", model.selection.to_string())
    save(model, output, job)


def _averaged(system: Any, record: Record) -> Closure:
    weights = np.full((1, 1, 1), system.averaged_slope)
    term = LinearTerm(Embedding.of([0], [0]), np.arange(1), weights, np.zeros((1, 1)))
    return build_closure(record, Regression(1, (term,)))
