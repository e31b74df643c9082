"""All that the search asks of a candidate. Each answer depends on the question alone.

So any process can give it, and the caches here only save time.
"""

import hashlib
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from missingdyn.closures.bases import BASES
from missingdyn.closures.bases.protocol import Request
from missingdyn.closures.closure import Closure, DiscreteLaw
from missingdyn.learning.law import fit_law
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.costs import EARLY, Costs, Test
from missingdyn.learning.search.fitting import Fitter
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.standings import Entry, allowance, loss_of, pooled
from missingdyn.learning.search.trials import Trials
from missingdyn.stepping.dynamics import probes, results

_CACHED_CLOSURES = 60


class Judge:
    """Fits candidates and scores them. Each process has its own."""

    def __init__(self, space: Space, seed: int) -> None:
        self.space = space
        self.seed = seed
        self.fitter = Fitter(space)
        self.costs = Costs(space)
        self.trials = cache(lambda test: Trials(space, test, seed))
        self._blind_fitter = cache(lambda fold: Fitter(space, unseen=fold))
        self._closure = lru_cache(maxsize=_CACHED_CLOSURES)(self._fit)

    def __reduce__(self) -> Any:
        return Judge, (self.space, self.seed)  # another process makes its own caches

    def fingerprint(self) -> bytes:
        """What the user's own code gives at some states, which every process must agree on."""
        space = self.space
        record = self.space.record
        values = [results(space.dynamics, probes(record), record.dt)]
        z = space.state(space.with_lags(space.plainest, [0], space.styles[0]))
        if len(z):
            for name in space.settings.bases:
                if not isinstance(name, str) or name not in BASES.entries:
                    request = Request(z, record, space.spans, np.arange(record.sites))
                    values += [
                        each.features(request.sample()) for each in BASES[name].features(request)
                    ]
        return hashlib.sha256(b"".join(each.tobytes() for each in values)).digest()

    def closure(self, candidate: Candidate, without: int | None, horizon: int) -> Closure:
        """Fitted without a fold, or else to the whole record. Only refining uses the horizon."""
        return self._closure(candidate, without, horizon if candidate.refined else 1)

    def entry(self, candidate: Candidate, test: Test, rival: Entry | None) -> Entry:
        """It is dropped once it is clearly behind the rival. If it diverges, it gets a fence."""
        trials = self.trials(test)
        by_fold = []
        candidate = self.fitter.with_ridge(candidate)
        terms = self.fitter.size(candidate)
        folds = self.folds_of(candidate, test)
        exact = bool(self.fitter.one_step_errors(candidate).mean() < POLICY.exact_share)
        for fold in folds:
            closure = self._held_out(candidate, fold, test)
            by_fold.append(trials.score(closure, fold))
            scores = np.concatenate(by_fold)
            if np.isnan(scores).any() and not candidate.fenced:
                return self.entry(replace(candidate, fenced=True), test, rival)
            if np.isnan(scores).any():
                return Entry(candidate, terms, test, scores, np.inf)
            if rival and fold != folds[-1] and not self._is_strict(test):
                loss, error = loss_of(scores, rival.scores)
                if loss > max(POLICY.hopeless, allowance(candidate, rival.candidate), 2 * error):
                    return Entry(candidate, terms, test, scores, rival.score + loss, True, exact)
        score = float(pooled(scores).mean())
        if rival and len(scores) != len(rival.scores):
            score = rival.score + loss_of(scores, rival.scores)[0]
        return Entry(candidate, terms, test, scores, score, False, exact)

    def folds_of(self, candidate: Candidate, test: Test) -> list[int]:
        """Two, if each needs a fit from the start. Refining can go wrong in any fold, though."""
        folds = list(self.trials(test).starts)
        is_slow = any(form.basis.is_slow for form in candidate.forms)
        is_slow |= candidate.refined and not test.is_last
        if is_slow and not self._is_strict(test):
            return folds[:2]
        return folds

    def reach(self, candidate: Candidate, horizon: int) -> tuple[int, bool]:
        """The lead at which it loses its skill, and whether it keeps that through whole runs."""
        longest = self.costs.longest_horizon
        candidate = self.fitter.with_ridge(candidate)
        trials = self.trials(replace(self.costs.test(EARLY, longest, False), horizon=longest))
        fold = next(iter(trials.starts))
        closure = self.closure(candidate, fold, horizon)
        lead = trials.lead_of_lost_skill(closure, fold)
        if self.space.record.n_inputs:  # they keep a run on course, even if it follows them badly
            return lead, True
        # In one long record, a run through a fold is a single forecast, and says less than many.
        if lead < longest or not self.space.by_trajectories:
            return lead, False
        whole = self.trials(self.costs.test(EARLY, longest, True))
        return lead, whole.keeps_skill_throughout(closure, fold)

    def _is_strict(self, test: Test) -> bool:
        """Whether every candidate runs all folds, with features that know nothing of the fold.

        A new trajectory can leave the range of the others, and that one run may then decide. And
        in a short record, products that were picked with the fold in view fit its noise.
        """
        space = self.space
        most = POLICY.trial_rows if space.by_trajectories else POLICY.short_record
        return test.is_last and space.samples <= most

    def _held_out(self, candidate: Candidate, fold: int, test: Test) -> Closure:
        if not self._is_strict(test):
            return self.closure(candidate, fold, test.horizon)
        closure = self._blind_fitter(fold).closure(candidate, fold, test.horizon)
        return replace(closure, law=self._law)

    def _fit(self, candidate: Candidate, without: int | None, horizon: int) -> Closure:
        return replace(self.fitter.closure(candidate, without, horizon), law=self._law)

    @cached_property
    def _law(self) -> DiscreteLaw | None:
        """Dynamics that are averaged over a law get that of the plainest closure in every trial."""
        space = self.space
        if not space.dynamics.averaged:
            return None
        plain = space.with_lags(space.plainest, [0], space.styles[0])
        return fit_law(space.record, self.fitter.closure(plain, None, 1))
