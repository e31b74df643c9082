"""What is asked of a finalist: its noise, its free run, and its skill beside simple forecasts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.record import Record
from missingdyn.learning.noise import with_noise
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.free_runs import FreeRun, free_run
from missingdyn.learning.search.judge import Judge
from missingdyn.learning.search.policy import POLICY
from missingdyn.scoring.climatology import Climatology
from missingdyn.support.arrays import Floats


class Finish(NamedTuple):
    """A candidate with a noise law, and the factor on that law's spread.

    `damping` is the share of x's distance from its mean that is taken off in each step.
    """

    candidate: Candidate
    noise: str
    factor: float = 1.0
    damping: float = 0.0


class Finished(NamedTuple):
    finish: Finish
    closure: Closure
    run: FreeRun


class Skill(NamedTuple):
    """RMSE on held-out data, as shares of that of two simple forecasts, at each lead from 1."""

    over_persistence: Floats
    over_climatology: Floats
    whole_run: tuple[int, float] | None  # if driven: its steps, and its share of climatology's


def finished(judge: Judge, finish: Finish, horizon: int) -> Finished:
    """Fitted to the whole record and run freely. If it diverges, a fence is tried.

    Not on a large grid: there a fence only hides a blow-up, and another run is dear.
    """
    candidate = finish.candidate
    closure = _scaled(_noisy(judge, candidate, finish.noise, None, horizon), finish.factor)
    closure = _damped(closure, judge.space.record, finish.damping)
    free = free_run(judge.space, closure, judge.fitter.size(candidate), horizon, judge.seed)
    if np.isinf(free.likeness.error) and not (candidate.fenced or judge.space.is_large):
        return finished(judge, finish._replace(candidate=replace(candidate, fenced=True)), horizon)
    return Finished(finish, closure, free)


def calibrated(judge: Judge, finish: Finish, horizon: int) -> tuple[Finish, Floats]:
    """With the factor at which held-out ensembles spread as far as they err, and their log CRPS."""
    trials, folds = judge.trials(horizon), judge.folds_of(finish.candidate, horizon)
    closures = {
        fold: _noisy(judge, finish.candidate, finish.noise, fold, horizon) for fold in folds
    }
    tried: list[tuple[float, float, Floats]] = []  # log factor, log of spread over error, CRPS
    terms = max(judge.fitter.size(finish.candidate), POLICY.most_linear_terms)
    size, slope, work = 0.0, 1.0, POLICY.ensemble_work / (terms * len(folds))
    for _ in range(POLICY.batch):
        found = [
            trials.ensembles(_scaled(closures[fold], np.exp(size)), fold, work) for fold in folds
        ]
        variance, error, crps = map(np.concatenate, zip(*found, strict=True))
        later = slice(len(trials.leads) // 2, None)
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
    return finish._replace(factor=float(np.exp(size))), scores


def skill(judge: Judge, candidate: Candidate, horizon: int) -> Skill:
    trials, record = judge.trials(horizon), judge.space.record
    climatology, found, whole_runs, leads = Climatology.of(record), [], [], np.arange(horizon + 1)
    for fold in judge.folds_of(candidate, horizon):
        closure, times = judge.closure(candidate, fold, horizon), trials.starts[fold]
        truth = trials.truth(times, leads)
        clock = record.time_of(times)[:, None] + record.dt * leads
        simple = truth[..., :1], climatology.mean_at(clock).reshape(truth.shape)
        errors = [
            trials.errors(closure, times, leads),
            *(trials.squared(s, truth) for s in simple),
        ]
        found.append(np.mean(errors, axis=1))
        if record.n_inputs:
            whole_runs.append(trials.long_run_errors(closure, fold))
    ours, *others = np.sqrt(np.nanmean(np.concatenate(found, axis=1), axis=1))[:, 1:]
    persistence, usual = np.maximum(others, np.finfo(float).eps)
    if not whole_runs:
        return Skill(ours / persistence, ours / usual, None)
    whole = float(np.sqrt(np.concatenate(whole_runs).mean()) / usual.mean())
    return Skill(ours / persistence, ours / usual, (max(map(len, whole_runs)), whole))


def _noisy(
    judge: Judge, candidate: Candidate, noise: str, fold: int | None, horizon: int
) -> Closure:
    space, closure = judge.space, judge.closure(candidate, fold, horizon)
    settings, judged = replace(space.settings, noise=noise), closure
    spans = space.spans_without(fold, closure.depth)
    if 2 * judge.fitter.problem(candidate.design).size > space.samples:
        # It nearly passes through its own samples, so only those of another fold show its errors.
        unseen = next(iter(judge.trials(horizon).starts)) if fold is None else fold
        judged, spans = judge.closure(candidate, unseen, horizon), [space.folds[unseen]]
    noisy = with_noise(judged, space.record, settings, spans=spans, by_waves=space.is_large)
    return replace(closure, noise=noisy.noise)


def _damped(closure: Closure, record: Record, damping: float) -> Closure:
    if not damping:
        return closure
    z, rate = Embedding.around(record, range(record.nx), [0]), damping / record.dt
    weights, offset = -rate * np.eye(record.nx), rate * record.statistics[0][: record.nx]
    term = LinearTerm(z, np.arange(record.ny), weights[None], offset[None])
    return replace(closure, mean=replace(closure.mean, terms=(*closure.mean.terms, term)))


def _scaled(closure: Closure, factor: float) -> Closure:
    return replace(closure, noise=closure.noise and closure.noise.scaled(factor))
