"""All that the search asks of a candidate. Each answer depends on the question alone.

So any process can give it, and the caches here only save time.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from missingdyn.closures.bases import BASES
from missingdyn.closures.bases.protocol import Request
from missingdyn.closures.closure import Closure, Law
from missingdyn.learning.law import fit_law
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.fitting import Fitter
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.standings import Entry, loss_of
from missingdyn.learning.search.trials import Trials, longest_horizon
from missingdyn.stepping.dynamics import probes, results
from missingdyn.support.options import AUTO


class Judge:
    def __init__(self, space: Space, seed: int) -> None:
        self.space, self.seed, self.fitter = space, seed, Fitter(space)
        self.trials = cache(lambda horizon: Trials(space, horizon, seed))
        self.closure = lru_cache(maxsize=2 * POLICY.folds)(self._fit)

    def __reduce__(self) -> Any:
        return Judge, (self.space, self.seed)  # another process makes its own caches

    def fingerprint(self) -> bytes:
        """What the user's own code gives at some states, which every process must agree on."""
        space, record = self.space, self.space.record
        values = [results(space.dynamics, probes(record), record.dt)]
        if space.settings.basis not in (AUTO, *BASES.entries):
            z = space.state(space.with_lags(space.plainest, [0], space.styles[0]))
            request = Request(z, record, space.spans, np.arange(record.sites))
            for features in BASES[space.settings.basis].features(request) if len(z) else ():
                values.append(features.features(request.sample()))
        return hashlib.sha256(b"".join(each.tobytes() for each in values)).digest()

    def entry(self, candidate: Candidate, horizon: int, rival: Entry | None) -> Entry:
        """It is dropped once it is clearly behind the rival. If it diverges, it gets a fence."""
        trials, scores = self.trials(horizon), np.empty(0)
        candidate = self._with_ridge(candidate, trials)
        terms, folds = self.fitter.size(candidate), self.folds_of(candidate, horizon)
        exact = self.fitter.one_step_error(candidate, folds[0]) < POLICY.exact_share
        loss = 0.0
        for fold in folds:
            scores = np.append(scores, trials.score(self.closure(candidate, fold, horizon), fold))
            if np.isnan(scores).any() and not candidate.fenced:
                return self.entry(replace(candidate, fenced=True), horizon, rival)
            if np.isnan(scores).any():
                return Entry(candidate, terms, horizon, scores, np.inf, False)
            if rival:
                loss, error = loss_of(scores, rival.scores)
                hopeless = (
                    0.0 if len(folds) < len(trials.starts) else max(POLICY.hopeless, 2 * error)
                )
                if loss > hopeless and fold != folds[-1]:
                    return Entry(
                        candidate, terms, horizon, scores, rival.score + loss, False, exact
                    )
        on_all_folds = rival is None or len(folds) == len(trials.starts)
        score = float(scores.mean()) if on_all_folds or not rival else rival.score + loss
        return Entry(candidate, terms, horizon, scores, score, True, exact)

    def folds_of(self, candidate: Candidate, horizon: int) -> list[int]:
        """Two, if each needs a fit from the start."""
        folds = list(self.trials(horizon).starts)
        is_dear = candidate.refined or any(form.basis.dear for form in candidate.forms)
        return folds[:2] if is_dear else folds

    def lead_of_lost_skill(self, candidate: Candidate, fold: int, horizon: int) -> int:
        trials = self.trials(longest_horizon(self.space))
        candidate = self._with_ridge(candidate, trials)
        return trials.lead_of_lost_skill(self.closure(candidate, fold, horizon), fold)

    def _fit(self, candidate: Candidate, without: int | None, horizon: int) -> Closure:
        return replace(self.fitter.closure(candidate, without, horizon), law=self._law)

    @cached_property
    def _law(self) -> Law | None:
        """Dynamics that are averaged over a law get that of the plainest closure in every trial."""
        space = self.space
        if not space.dynamics.averaged:
            return None
        plain = space.with_lags(space.plainest, [0], space.styles[0])
        return fit_law(space.record, self.fitter.closure(plain, None, 1))

    def _with_ridge(self, candidate: Candidate, trials: Trials) -> Candidate:
        """Choose an open ridge on the first fold: by runs where those are cheap, else by a step."""
        if not candidate.open_ridge:
            return candidate
        candidate, fold = replace(candidate, open_ridge=False), next(iter(trials.starts))
        if self.space.runs_are_dear:
            offered = [replace(candidate, ridge=ridge) for ridge in POLICY.ridges]
            errors = np.array([self.fitter.one_step_error(each, fold) for each in offered])
            # Of ridges that are nearly as good for one step, the largest runs most safely.
            return offered[np.flatnonzero(errors <= (1 + POLICY.close) * errors.min())[-1]]

        @cache
        def score(other: Candidate) -> float:
            scores = trials.score(self.closure(other, fold, trials.horizon), fold)
            return float(np.nan_to_num(scores.mean(), nan=np.inf))

        starts = [candidate, replace(candidate, ridge=POLICY.safe_ridge)]
        if any(form.basis.fades_away for form in candidate.forms):
            # Linear terms can cancel against such a term, and throw a run that leaves the data.
            starts.append(replace(candidate, local=not candidate.local))
        return _downhill(min(starts, key=score), score)


def other_ridges(candidate: Candidate) -> list[Candidate]:
    """With the next ridge on either side."""
    smaller = [ridge for ridge in POLICY.ridges if ridge < candidate.ridge][-1:]
    larger = [ridge for ridge in POLICY.ridges if ridge > candidate.ridge][:1]
    return [replace(candidate, ridge=ridge, open_ridge=False) for ridge in smaller + larger]


def _downhill(candidate: Candidate, score: Callable[[Candidate], float]) -> Candidate:
    while True:
        nearby = min(other_ridges(candidate), key=score)
        if not score(nearby) < score(candidate) - POLICY.close:
            return candidate
        candidate = nearby
