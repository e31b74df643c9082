"""Fit a candidate to all folds but one, or to the whole record.

The sums of each fold are gathered once, and serve every ridge and every fold that is left out.
"""

from dataclasses import replace
from functools import lru_cache, reduce
from operator import add
from typing import Any

import numpy as np

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.products import Products
from missingdyn.closures.bases.protocol import Features, Form, Request
from missingdyn.closures.closure import Closure
from missingdyn.closures.constraints.fence import Fence
from missingdyn.closures.constraints.ranges import Range
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.estimator import Problem
from missingdyn.learning import refinement
from missingdyn.learning.fluxes import problem_for
from missingdyn.learning.local import LocalProblem, Summary, with_direct_terms
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.stepping.dynamics import OBSERVED
from missingdyn.support.arrays import TINY, Floats, length_of, thinned, within

_ROWS_PER_TERM = 15
_DAMPED = 1e3  # a ridge that all but removes a standardised feature


class Fitter:
    """The features, such as a kernel's centres or a clamp, adapt to all but the `unseen` fold."""

    def __init__(self, space: Space, unseen: int | None = None) -> None:
        self.space = space
        self.record = space.record
        self._unseen = unseen
        self._memo: dict[Any, Any] = {}
        self._features = lru_cache(maxsize=8)(self._make_features)
        self.problem = lru_cache(maxsize=4)(self._make_problem)
        self._of_folds = lru_cache(maxsize=3)(self._gather_folds)

    def size(self, candidate: Candidate) -> int:
        size = self.problem(candidate.design).size
        network = self.space.network
        if network and candidate.reads_network:
            size += network.weights[0].size
        if form := candidate.direct_form:
            size += form.basis.size(self._request(form, self.space.linear(candidate)))
        return size

    def closure(self, candidate: Candidate, without: int | None, horizon: int) -> Closure:
        """Without a fold, or else to as much of the record as the candidate's size allows."""
        space = self.space
        problem = self.problem(candidate.design)
        if without is None:
            rows = POLICY.final_work / (1 + problem.size) ** 2
            spans = thinned(self.record.spans(problem.depth), int(rows) // self.record.sites)
            summary = problem.summary(spans, candidate.by_qr)
        else:
            summary = self._all_but(without, candidate)
        ridges = self._penalties(candidate)
        settings = space.settings
        solution, mean = problem.solved(summary, ridges, settings.cutoff, settings.rank)
        if form := candidate.direct_form:
            z = space.linear(candidate)
            request = replace(self._request(form, z), spans=space.spans_without(without, z.depth))
            mean = with_direct_terms(mean, form.basis, request, candidate.ridge)
        closure = Closure.bare(self.record, mean, stepper=candidate.stepper)
        if space.network and mean.embedding.channels.max(initial=0) >= space.network.first:
            if without is None:
                network = space.network
            else:
                network = space.network.only(without)
            closure = replace(closure, signals=(*closure.signals, network))
        closure = self._fenced(closure) if candidate.fenced else closure
        if candidate.refined:
            refiner = refinement.Refiner(problem.interior, ridges, space.dynamics, horizon)
            return refiner.improved(closure, solution, space.spans_without(without))
        return closure

    def one_step_errors(self, candidate: Candidate) -> Floats:
        """The share of each y's variance that a fit to the other folds leaves in the middle one."""
        problem = self.problem(candidate.design)
        ridges = self._penalties(candidate)
        fold = len(self.space.folds) // 2
        own = self._of_folds(candidate.design, False)[fold]
        return np.abs(problem.errors(self._all_but(fold, candidate), ridges, own))

    def with_ridge(self, candidate: Candidate) -> Candidate:
        """Of the ridges that are nearly the best for one step, the largest runs most safely."""
        if not candidate.open_ridge:
            return candidate
        offered = [replace(candidate, ridge=each, open_ridge=False) for each in POLICY.ridges[::-1]]
        errors: list[Floats] = []
        for each in offered:
            errors.append(self.one_step_errors(each))
            if len(errors) > 3 and _excess(errors[-3], errors[-1]) < 1 / 4:
                break  # two smaller ones have gained nothing
        least = np.min(errors, axis=0)
        excesses = np.array([_excess(each, least) for each in errors])
        return offered[np.argmax(excesses <= excesses.min() + 1)]

    def _request(self, form: Form, z: Embedding) -> Request:
        return Request(
            z,
            self.record,
            # A run's first samples are often its most extreme, so they count if z is short enough.
            spans=self.space.spans_without(self._unseen, z.depth),
            sites=np.arange(self.record.sites),
            degree=form.degree,
            total_degree=self.space.settings.total_degree,
            width=form.width,
            centres=form.size,
            fading=form.fading,
            memo=self._memo,
        )

    def _make_features(self, form: Form) -> list[Features]:
        return form.basis.beside_linear(self._request(form, self.space.read_by(form)))

    def _make_problem(self, design: Candidate) -> LocalProblem:
        linear = self.space.linear(design)
        sets: list[Features] = [
            Pod.of(linear.only([]) if design.direct_form else linear, self.record)
        ]
        for form in design.forms:
            if not form.basis.direct:
                sets += self._features(form)
        if design.cycle_ridge is not None:
            state = self.space.state(design)
            newest = state.only(state.lags <= state.lags.min() + 1)
            sets.append(Products.seasonal(newest, self.record, design.periods))
        everywhere = np.arange(self.record.sites)
        return problem_for(Problem(self.record, sets, np.arange(self.record.ny), everywhere))

    def _gather_folds(self, design: Candidate, by_qr: bool) -> list[Summary]:
        space = self.space
        problem = self.problem(design)
        rows = max(POLICY.trial_work / (1 + problem.size) ** 2, _ROWS_PER_TERM * problem.size)
        share = min(1.0, np.clip(rows, POLICY.trial_rows, 10 * POLICY.trial_rows) / space.samples)
        spans = self.record.spans(problem.depth)
        folds = [within(spans, *fold) for fold in space.folds]
        return [problem.summary(thinned(f, int(share * length_of(f))), by_qr) for f in folds]

    def _all_but(self, fold: int, candidate: Candidate) -> Summary:
        summaries = self._of_folds(candidate.design, candidate.by_qr)
        return reduce(add, (summary for k, summary in enumerate(summaries) if k != fold))

    def _penalties(self, candidate: Candidate) -> Floats:
        problem = self.problem(candidate.design).interior
        ridges = np.full(problem.size, float(candidate.ridge))
        if candidate.damped:
            ridges[: problem.bases[0].size] = _DAMPED
        if candidate.cycle_ridge is not None:
            ridges[-problem.bases[-1].size :] = candidate.cycle_ridge
        return ridges

    def _fenced(self, closure: Closure) -> Closure:
        """With y bounded, and x pulled back where y can do that, a run cannot escape."""
        record = self.record
        margins = POLICY.fence_margin * np.outer([-1, 1], np.ptp(record.bounds, axis=0))
        limits = record.bounds + margins
        guards: list[Any] = [Range(record.rules.lifted(limits[:, record.y_channels]))]
        if self.space.source != OBSERVED and not closure.rule.ahead:
            guards.append(
                Fence(record.rules.lifted(limits[:, : record.nx]), POLICY.fence_pull / record.dt)
            )
        return replace(closure, constraints=(*guards, *closure.constraints))


def _excess(errors: Floats, least: Floats) -> float:
    """How far one-step errors exceed others, in units of what is negligible.

    Each channel of y has its own unit, or a noisy one would hide the harm to a smooth one. It is a
    share of the channel's error or, if that is less, of the part that is explained.
    """
    sizes = np.minimum(least, np.abs(1 - least)) + POLICY.exact_share * least.mean() + TINY
    return float(np.mean((errors - least) / (POLICY.close * sizes)))
