"""What is asked of a finalist: its noise, its free run, and its skill beside simple forecasts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.record import Record
from missingdyn.learning.noise import with_noise
from missingdyn.learning.search.costs import Test
from missingdyn.learning.search.free_runs import FreeRun, free_run
from missingdyn.learning.search.judge import Judge
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.recipe import Recipe
from missingdyn.learning.search.standings import loss_of, pooled
from missingdyn.scoring.climatology import Climatology
from missingdyn.support.arrays import Floats, within

_TRIES = 3  # of a factor on the noise


class Outcome(NamedTuple):
    """A recipe's closure of the whole record, and its free run.

    `shortfall` is its score on a fold, less that of the closure which never saw the fold.
    """

    recipe: Recipe
    closure: Closure
    run: FreeRun
    shortfall: float


class Skill(NamedTuple):
    """RMSE as shares of that of two simple forecasts, at each lead from 1."""

    over_persistence: Floats
    over_climatology: Floats
    whole_run: tuple[int, float] | None  # its steps, and its share of climatology's


def closure_of(judge: Judge, recipe: Recipe, without: int | None = None) -> Closure:
    """With its noise and its damping."""
    space = judge.space
    candidate = recipe.candidate
    closure = judged = judge.closure(candidate, without, recipe.horizon)
    spans = space.spans_without(without, closure.depth)
    if 2 * judge.fitter.problem(candidate.design).size > space.samples:
        # It nearly passes through its own samples, so only those of another fold show its errors.
        unseen = len(space.folds) // 2 if without is None else without
        judged = judge.closure(candidate, unseen, recipe.horizon)
        spans = within(space.spans, *space.folds[unseen])
    settings = replace(space.settings, noise=recipe.noise)
    by_waves = not judge.costs.free_runs_are_cheap
    noise = with_noise(judged, space.record, settings, spans=spans, by_waves=by_waves).noise
    return _damped(
        _scaled(replace(closure, noise=noise), recipe.factor), space.record, recipe.damping
    )


def outcome_of(judge: Judge, recipe: Recipe, test: Test) -> Outcome:
    """If its free run diverges, a fence is tried, where another run can be afforded."""
    candidate = recipe.candidate
    closure = closure_of(judge, recipe)
    free = free_run(judge.space, closure, judge.fitter.size(candidate), test.horizon, judge.seed)
    if np.isinf(free.climate.error) and not candidate.fenced and judge.costs.free_runs_are_cheap:
        return outcome_of(judge, replace(recipe, candidate=replace(candidate, fenced=True)), test)
    return Outcome(recipe, closure, free, 0.0)


def checked_outcome(judge: Judge, recipe: Recipe, test: Test, promised: Floats) -> Outcome:
    """`promised` are the scores of its folds, which begin with those of the first."""
    outcome = outcome_of(judge, recipe, test)
    trials = judge.trials(test)
    bare = judge.closure(outcome.recipe.candidate, None, recipe.horizon)
    scores = trials.score(bare, next(iter(trials.starts)))
    if pooled(scores).mean() < np.log(POLICY.nearly_perfect):
        return outcome
    shortfall = np.nan_to_num(loss_of(scores, promised)[0], nan=np.inf)
    return outcome._replace(shortfall=float(shortfall))


def calibrated(judge: Judge, recipe: Recipe, test: Test) -> tuple[Recipe, Floats]:
    """With the factor at which held-out ensembles spread as far as they err, and their log CRPS."""
    trials = judge.trials(test)
    folds = judge.folds_of(recipe.candidate, test)
    closures = {fold: closure_of(judge, recipe, fold) for fold in folds}
    terms = max(judge.fitter.size(recipe.candidate), POLICY.most_linear_terms)
    work = POLICY.ensemble_work / (terms * len(folds))
    later = slice(len(trials.leads) // 2, None)
    tried: list[tuple[float, float, Floats]] = []  # log factor, log of spread over error, CRPS
    size = 0.0
    slope = 1.0
    for _ in range(_TRIES):
        found = [trials.ensembles(_scaled(closures[k], np.exp(size)), k, work) for k in folds]
        variance, error, crps = map(np.concatenate, zip(*found, strict=True))
        if not len(crps):
            return recipe, np.full(1, np.inf)
        excess = float(np.log(variance.mean(axis=0) / error.mean(axis=0))[later].mean()) / 2
        by_block = np.log(variance / error)[:, later].mean(axis=1) / 2
        if tried:  # the spread saturates, so it answers a change of the noise only in part
            slope = float(np.clip((excess - tried[-1][1]) / (size - tried[-1][0]), 0.3, 1.0))
        tried.append((size, excess, np.log(crps).mean(axis=1)))
        # It takes clear evidence to leave 1, and less to go on. A large gap always counts.
        chance = by_block.std() / np.sqrt(len(by_block)) * (1 if size else 2)
        if abs(excess) < np.clip(chance, *POLICY.spread_gaps):
            break
        size -= excess / slope
    size, _, scores = min(tried, key=lambda each: abs(each[1]))
    return replace(recipe, factor=float(np.exp(size))), scores


def skill(judge: Judge, recipe: Recipe, test: Test, is_held_out: bool) -> Skill:
    """Of the closures that never saw a fold, or else of the last fit, on the same starts."""
    trials = judge.trials(test)
    record = judge.space.record
    climatology = Climatology.of(record)
    leads = np.arange(test.horizon + 1)
    found = []
    whole_runs = []
    steps = 0
    for fold in judge.folds_of(recipe.candidate, test):
        closure = judge.closure(recipe.candidate, fold if is_held_out else None, recipe.horizon)
        closure = _damped(closure, record, recipe.damping)
        times = trials.starts[fold]
        truth = trials.truth(times, leads)
        clock = record.time_of(times)[:, None] + record.dt * leads
        simple = truth[..., :1], climatology.mean_at(clock).reshape(truth.shape)
        errors = [trials.errors(closure, times, leads), *(trials.squared(s, truth) for s in simple)]
        found.append(np.mean(np.nan_to_num(errors, nan=POLICY.worst_error), axis=1))
        if test.whole_steps:
            whole_runs.append(
                np.nan_to_num(trials.whole_run_errors(closure, fold), nan=POLICY.worst_error)
            )
            steps = max(steps, int(trials.whole_runs(fold).steps.max()))
    ours, *others = np.sqrt(np.concatenate(found, axis=1).mean(axis=1))[:, 1:]
    persistence, usual = np.maximum(others, np.finfo(float).eps)
    if not whole_runs:
        return Skill(ours / persistence, ours / usual, None)
    whole = float(np.sqrt(np.concatenate(whole_runs).mean()) / usual.mean())
    return Skill(ours / persistence, ours / usual, (steps, whole))


def _damped(closure: Closure, record: Record, damping: float) -> Closure:
    if not damping:
        return closure
    z = Embedding.around(record, range(record.nx), [0])
    rate = damping / record.dt
    weights = -rate * np.eye(record.nx)
    offset = rate * record.statistics[0][: record.nx]
    term = LinearTerm(z, np.arange(record.ny), weights[None], offset[None])
    return replace(closure, mean=replace(closure.mean, terms=(*closure.mean.terms, term)))


def _scaled(closure: Closure, factor: float) -> Closure:
    return replace(closure, noise=closure.noise and closure.noise.scaled(factor))
