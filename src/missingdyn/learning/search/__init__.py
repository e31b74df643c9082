"""Choose a closure by its forecasts of held-out folds of the training record, and by free runs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from missingdyn.closures.closure import Closure
from missingdyn.learning.search import climbs, growth, moves, sparse
from missingdyn.learning.search.calibration import calibrated
from missingdyn.learning.search.contest import Contest
from missingdyn.learning.search.final import Final
from missingdyn.learning.search.free_runs import Climate
from missingdyn.learning.search.pool import Pool
from missingdyn.learning.search.refinement import refined
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.trials import Trials
from missingdyn.learning.settings import Settings, ladder
from missingdyn.scoring.climatology import Climatology
from missingdyn.stepping.dynamics import OBSERVED, Setup
from missingdyn.support.options import AUTO

_NO_SKILL = 0.97  # of climatology's RMSE


@dataclass(frozen=True)
class Choice:
    closure: Closure
    table: pd.DataFrame  # one row for each candidate, the best forecaster first
    remarks: list[str]


def choose(setup: Setup, settings: Settings, seed: int, optional_cycles: bool = True) -> Choice:
    # A y that is not observed is already the mean over its step, and needs no retiming.
    retime = setup.source == OBSERVED and not setup.dynamics.averaged
    space = Space(setup.record, settings)
    contest = Contest(Pool(space, setup.source != OBSERVED), Trials(space, setup.dynamics, seed))
    _explore(contest, retime, optional_cycles)
    final = Final(contest, retime)
    winner = final.winner()
    closure, climate, remarks = final.closures[winner], final.climates[winner], []
    held_out = {fold: contest.pool.closure(winner, fold) for fold in contest.trials.starts}
    if better := refined(contest, winner):
        noisy = contest.noisy(better.candidate, better.closure)
        changed = contest.free_runs.climate(noisy, contest.entries[better.candidate].terms)
        if changed.error <= max(changed.allowed, climate.error + climate.floor):
            winner, closure, climate, held_out = better.candidate, noisy, changed, better.held_out
            remarks.append("It was refined on runs of many steps.")
    remarks.insert(0, f"Chose {winner}, of {len(contest.entries)} candidates.")
    if settings.noise == AUTO:
        closure, factor = calibrated(
            contest, held_out, closure, climate, contest.entries[winner].terms
        )
        if factor != 1:
            remarks.append(f"Its noise is scaled by {factor:.2f} to calibrate held-out ensembles.")
    remarks += _skill(contest.trials, held_out)
    if not setup.record.n_inputs:
        remarks.append(_climate(climate))
    return Choice(closure, final.table(winner), remarks)


def _explore(contest: Contest, retime: bool, optional_cycles: bool) -> None:
    space, basis = contest.space, contest.settings.basis
    base = replace(space.plainest, periods=contest.record.periods)
    ends = (space.windows[0], space.windows[-1])
    contest.begin([moves.linear(contest, base, ladder(window))[-1] for window in ends])
    moves.first_memories(contest, base)
    moves.drivers(contest)
    moves.sampling(contest, retime)
    moves.cycles(contest, optional_cycles)
    contest.extend_horizon()
    if basis in (AUTO, "hermite"):
        moves.polynomials(contest)
        if basis == AUTO:
            sparse.products(contest)
        contest.extend_horizon()
        moves.sampling(contest, retime)
    moves.stencils_again(contest)
    moves.ridge(contest)
    moves.memories(contest)
    moves.saturation(contest)
    tuned = None
    if basis not in ("pod", "hermite"):
        tuned = climbs.kernel(contest, "kernel" if basis == AUTO else basis)
    if basis in (AUTO, "hermite"):
        climbs.exact_polynomial(contest)
    if tuned and basis in (AUTO, "kernel"):
        growth.largest_kernel(contest, tuned)
    if retime:
        contest.enter("the stepper", moves.retimed(contest, contest.best()))
    if optional_cycles and contest.record.periods:
        contest.enter("cycles", [replace(contest.best(), periods=(), cycle_ridge=None)])


def _skill(trials: Trials, held_out: dict[int, Closure]) -> list[str]:
    """How the held-out forecasts compare with persistence and climatology."""
    record, steps = trials.record, trials.horizon
    climatology = Climatology.of(record)
    ours, persisted, usual = [], [], []
    for fold, times in trials.starts_for(steps, max(map(len, trials.starts.values()))).items():
        if fold in held_out:
            truth = trials.truth(times, steps)
            clock = record.time_of(times)[:, None] + record.dt * np.arange(steps + 1)
            ours.append(trials.errors(held_out[fold], times, steps))
            persisted.append(trials.squared(truth - truth[..., :1]))
            usual.append(trials.squared(truth - climatology.mean_at(clock).reshape(truth.shape)))
    error, *references = (
        np.sqrt(np.nanmean(np.vstack(e), axis=0)) for e in (ours, persisted, usual)
    )
    over_persistence, over_climatology = (error / np.maximum(e, 1e-12) for e in references)
    lead = max(1, steps // 2)
    remarks = [
        f"At lead {lead} on held-out data, its RMSE is {over_persistence[lead - 1]:.2g} times that "
        f"of persistence and {over_climatology[lead - 1]:.2g} times that of climatology."
    ]
    if over_climatology.min() > _NO_SKILL:
        remarks.append(
            "Warning: it is no better than climatology at any lead. The data may be noise, too "
            "coarsely sampled, or driven by something that they do not hold."
        )
    return remarks


def _climate(climate: Climate) -> str:
    size = f"(error {climate.error:.2g}; chance alone gives up to {climate.floor:.2g})"
    if climate.kept:
        return f"A free run keeps the climate {size}."
    return f"A free run stays bounded, but does not keep the climate {size}. Use it for forecasts."
