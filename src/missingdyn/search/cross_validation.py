"""Cross-validate a candidate: fit it to all folds but one, and score its forecasts of that one.

The sums of each fold are gathered once, and serve every ridge and every fold that is left out.
Each answer depends on the question alone, so any process can give it, and caches only save time.
"""

import hashlib
from collections.abc import Container, Hashable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from missingdyn._util.arrays import (
    TINY,
    Floats,
    Ints,
    Span,
    evenly,
    length_of,
    thinned,
    times_in,
    within,
)
from missingdyn.closure.bases import Features, Form, Request, Style
from missingdyn.closure.bases.pod import Pod
from missingdyn.closure.bases.products import Products
from missingdyn.closure.closure import Closure
from missingdyn.closure.constraints import Constraint, Range, Restoring
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.fit import build_closure, with_noise
from missingdyn.closure.fit_averaging import with_law
from missingdyn.closure.grids import LocalProblem, Summary, problem_for
from missingdyn.closure.regression import Problem
from missingdyn.dynamics.integrate import INCREMENT, OBSERVED, probes, results
from missingdyn.options import BASES, STEPPERS, geometric_lags
from missingdyn.search.candidates import POLICY, Candidate, Recipe, SearchSpace
from missingdyn.search.folds import (
    EARLY,
    LAST,
    ROUNDING,
    Costs,
    Entry,
    Reach,
    Scorer,
    Test,
    leads_up_to,
    loss_of,
    pooled,
)

_ROWS_PER_TERM = 15
_DAMPED = 1e3  # a ridge that all but removes a standardised feature
# In multiplications: an exponential, the calls of one step, and advancing one value of x.
_EXPONENTIAL_WORK = 12
_STEP_WORK = 10_000
_VALUE_WORK = 100
_DIGITS = 6  # to which the errors of two closures do not agree by chance

_CACHED_CLOSURES = 60

_MOST_STARTS = 200  # with a few dozen, chance moves the score of a chaotic system by a fifth
_BLOCKS = 6


class Fitter:
    """The features, such as a kernel's centres or a clamp, adapt to all but the `unseen` fold."""

    def __init__(self, space: SearchSpace, unseen: int | None = None) -> None:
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

    def price(self, candidate: Candidate) -> float:
        """What its score must gain to pay for its cost, and for its freedom to fit by luck."""
        price = POLICY.price_of_time * np.log10(self._slowdown(candidate))
        price += POLICY.price_of_terms * np.log10(1 + self.size(candidate))
        if self.space.may_leave_the_data and not candidate.may_be_a_law:
            price += POLICY.price_of_no_law
        return float(price)

    def _slowdown(self, candidate: Candidate) -> float:
        """The time of a step over that with no closure, from a count of multiplications."""
        terms = self.size(candidate)
        work = terms * self.record.ny
        for form in candidate.forms:
            if form.basis.fades_away:  # each Gaussian needs a distance and an exponential
                centres = min(terms, form.size or terms)
                work += centres * (len(self.space.read_by(form)) + _EXPONENTIAL_WORK)
        sites = self.record.sites
        return 1 + sites * work / (_STEP_WORK + _VALUE_WORK * self.record.nx * sites)

    def fingerprint(self, candidate: Candidate, errors: Floats) -> Hashable:
        """Regressions of one size with the same errors are the same, whatever they are called."""
        regression = self.size(candidate), *(f"{error:.{_DIGITS}g}" for error in errors)
        traits = candidate.stepper, candidate.clipped, candidate.by_qr
        if form := candidate.direct_form:  # the errors leave it out
            z = self.space.linear(candidate).taps.tobytes()
            return regression, traits, z, form.basis, form.width, form.fading, candidate.ridge
        return regression, traits

    def closure(self, candidate: Candidate, without: int | None) -> Closure:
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
        _, mean = problem.solved(summary, ridges, settings.cutoff, settings.rank)
        direct = []
        if form := candidate.direct_form:
            z = space.linear(candidate)
            request = replace(self._request(form, z), spans=space.spans_without(without, z.depth))
            direct.append((form.basis, request, candidate.ridge))
        network = space.network
        if network and without is not None:
            network = network.only(without)
        guards = self._clipping(candidate) if candidate.clipped else []
        return build_closure(self.record, mean, candidate.stepper, guards, direct, network)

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
        # A ridge narrows the spread of y, which through a curved drift moves the climate of x.
        slack = 0 if self.space.dynamics.curved else 1
        return offered[np.argmax(excesses <= excesses.min() + slack)]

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
        rows = max(POLICY.fold_work / (1 + problem.size) ** 2, _ROWS_PER_TERM * problem.size)
        share = min(1.0, np.clip(rows, POLICY.fold_rows, 10 * POLICY.fold_rows) / space.samples)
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

    def _clipping(self, candidate: Candidate) -> list[Constraint]:
        """With y bounded, and x pulled back where y can do that, a run cannot escape."""
        record = self.record
        margins = POLICY.clipping_margin * np.outer([-1, 1], np.ptp(record.bounds, axis=0))
        limits = record.bounds + margins
        guards: list[Constraint] = [Range(record.rules.lifted(limits[:, record.y_channels]))]
        if self.space.source != OBSERVED and not STEPPERS[candidate.stepper].ahead:
            guards.append(
                Restoring(
                    record.rules.lifted(limits[:, : record.nx]), POLICY.restoring_share / record.dt
                )
            )
        return guards


def _excess(errors: Floats, least: Floats) -> float:
    """How far one-step errors exceed others, in units of what is negligible.

    Each channel of y has its own unit, or a noisy one would hide the harm to a smooth one. It is a
    share of the channel's error or, if that is less, of the part that is explained.
    """
    sizes = np.minimum(least, np.abs(1 - least)) + POLICY.exact_share * least.mean() + TINY
    return float(np.mean((errors - least) / (POLICY.close * sizes)))


class CrossValidator:
    """Fits candidates and scores them. Each process has its own."""

    def __init__(self, space: SearchSpace, seed: int) -> None:
        self.space = space
        self.seed = seed
        self.fitter = Fitter(space)
        self.costs = Costs(space)
        self.scorer = cache(lambda test: Scorer(space, test, seed))
        self._blind_fitter = cache(lambda fold: Fitter(space, unseen=fold))
        self.closure = lru_cache(maxsize=_CACHED_CLOSURES)(self._fit)

    def __reduce__(self) -> Any:
        return CrossValidator, (self.space, self.seed)  # another process makes its own caches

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

    def entry(
        self,
        candidate: Candidate,
        test: Test,
        reference: Entry | None,
        known: Container[Hashable] = (),
    ) -> Entry | None:
        """None if its fingerprint is known. If it diverges, it is clipped."""
        fitter = self.fitter
        candidate = fitter.with_ridge(candidate)
        errors = fitter.one_step_errors(candidate)
        entry = Entry(
            candidate,
            fitter.size(candidate),
            fitter.price(candidate),
            test,
            scores=np.empty(0),
            score=np.inf,
            fingerprint=fitter.fingerprint(candidate, errors),
            exact=bool(errors.mean() < POLICY.exact_share),
            is_eligible=self.space.is_eligible(candidate),
        )
        if entry.fingerprint in known:
            return None
        entry = self._scored(entry, reference)
        if np.isinf(entry.score) and not candidate.clipped:
            return self.entry(replace(candidate, clipped=True), test, reference, known)
        return entry

    def _scored(self, entry: Entry, reference: Entry | None) -> Entry:
        """Fold by fold. It is dropped once it is clearly behind the reference."""
        folds = self.folds_of(entry.candidate, entry.test)
        by_fold = []
        for fold in folds:
            by_fold.append(self._scores_in(fold, entry.candidate, entry.test))
            scores = np.concatenate(by_fold)
            if np.isnan(scores).any():
                return replace(entry, scores=scores)
            score = float(pooled(scores).mean())
            if reference is None:
                continue
            loss, error = loss_of(scores, reference.scores)
            if len(scores) != len(reference.scores):
                score = reference.score + loss
            is_behind = loss + entry.price - reference.price > max(POLICY.hopeless, 2 * error)
            if is_behind and fold != folds[-1] and not self._is_strict(entry.test):
                return replace(entry, scores=scores, score=score, was_dropped=True)
        return replace(entry, scores=scores, score=score)

    def folds_of(self, candidate: Candidate, test: Test) -> list[int]:
        """Two, if each needs a fit from the start."""
        folds = list(self.scorer(test).starts)
        is_slow = any(form.basis.is_slow for form in candidate.forms)
        if is_slow and not self._is_strict(test):
            return folds[:2]
        return folds

    def reach(self, candidate: Candidate) -> Reach:
        longest = self.costs.longest_horizon
        candidate = self.fitter.with_ridge(candidate)
        scorer = self.scorer(replace(self.costs.test(EARLY, longest, False), horizon=longest))
        fold = next(iter(scorer.starts))
        closure = self.closure(candidate, fold)
        lead = scorer.lead_of_lost_skill(closure, fold)
        if self.space.record.n_inputs:  # they keep a run on course, even if it follows them badly
            return Reach(lead, True)
        # In one long record, a run through a fold is a single forecast, and says less than many.
        if lead < longest or not self.space.by_trajectories:
            return Reach(lead, False)
        whole = self.scorer(self.costs.test(EARLY, longest, True))
        return Reach(lead, whole.keeps_skill_throughout(closure, fold))

    def _is_strict(self, test: Test) -> bool:
        """Whether every candidate runs all folds, with features that know nothing of the fold.

        A new trajectory can leave the range of the others, and that one run may then decide. And
        in a short record, products that were picked with the fold in view fit its noise.
        """
        space = self.space
        most = POLICY.fold_rows if space.by_trajectories else POLICY.short_record
        return test.is_last and space.samples <= most

    def _scores_in(self, fold: int, candidate: Candidate, test: Test) -> Floats:
        if self._is_strict(test):
            blind = self._blind_fitter(fold).closure(candidate, fold)
            closure = self._averaged(blind, fold)
        else:
            closure = self.closure(candidate, fold)
        return self.scorer(test).score(closure, fold)

    def _fit(self, candidate: Candidate, without: int | None) -> Closure:
        """Without a fold, or else to the whole record."""
        return self._averaged(self.fitter.closure(candidate, without), without)

    def _averaged(self, closure: Closure, without: int | None) -> Closure:
        """If the dynamics need its law. A drift that is nonlinear in y needs its noise too."""
        space = self.space
        if not space.dynamics.averaged:
            return closure
        spans = self.law_spans(closure, without)
        if not np.isfinite(closure.expected_at(space.record, np.array([spans[0][0]]))).all():
            # Its fit failed, so its runs diverge with any law, and the search drops it.
            plain = self.closure(space.with_lags(space.plainest, [0], space.styles[0]), None)
            return replace(closure, law=plain.law, averaging=plain.averaging)
        if space.dynamics.curved:
            closure = with_noise(closure, space.record, space.settings, spans=spans)
        return with_law(closure, space.record, space.dynamics, spans)

    def law_spans(self, closure: Closure, without: int | None) -> list[Span]:
        spans = self.space.spans_without(without, closure.depth)
        return thinned(spans, max(POLICY.law_steps, POLICY.fold_rows // self.space.record.sites))


class Comparison(NamedTuple):
    """Of other forecasts with the winner's. `gain` is in the log of the squared error."""

    gain: float
    wins: bool
    loses: bool


@dataclass(frozen=True)
class HeldOut:
    """Arrays are (value, start, lead), with the leads from 0.

    Attributes:
        fold: The samples that the closure was not fitted to.
        scale: The standard deviation of each value.
    """

    fold: Span
    starts: Ints
    truth: Floats
    forecasts: Floats
    scale: Floats

    def compared(self, forecasts: Floats, margin: float) -> Comparison:
        """A difference counts if it exceeds both the margin and its own standard error."""
        gain, error = loss_of(self._scores(self.forecasts), self._scores(forecasts))
        return Comparison(gain, gain > max(margin, error), -gain > max(margin, error))

    def _scores(self, forecasts: Floats) -> Floats:
        leads = leads_up_to(self.truth.shape[-1] - 1)
        squares = ((forecasts - self.truth)[..., leads] / self.scale[:, None, None]) ** 2
        errors = np.fmin(squares.mean(axis=0), POLICY.worst_error)
        blocks = np.array_split(errors, min(len(errors), _BLOCKS))
        return np.log([block.mean(axis=0) + ROUNDING for block in blocks]).mean(axis=1)


def held_out(validator: CrossValidator, recipe: Recipe, test: Test) -> HeldOut:
    scorer = validator.scorer(test)
    record = validator.space.record
    fold = next(iter(scorer.starts))
    starts = evenly(scorer.starts[fold], _MOST_STARTS)
    leads = np.arange(test.horizon + 1)
    forecasts = scorer.forecasts(validator.closure(recipe.candidate, fold), starts, leads)
    shape = (-1, len(starts), len(leads))
    scale = record.statistics[1][: record.nx].repeat(record.sites)
    truth = scorer.truth(starts, leads)
    return HeldOut(
        validator.space.folds[fold], starts, truth.reshape(shape), forecasts.reshape(shape), scale
    )


def memory_without_level(space: SearchSpace, seed: int) -> int | None:
    """The fewest changes of x that forecast it closely; None if its level seems to matter.

    That finds an integrator, such as the position of a driven mass. Its record is often made under
    feedback, along a path that repeats. A closure that reads the level of x, or a long history, can
    then learn that path by heart, and every fold agrees with it.
    """
    if Style.CHANGES not in space.styles or space.source != INCREMENT or space.settings.first_lag:
        return None
    windows = [window for window in space.windows if window < POLICY.unfolding_length]
    first, stop = space.folds[0]
    if _fastest_return(space, geometric_lags(windows[-1])) * (stop - first) > POLICY.few_returns:
        return None
    validator = CrossValidator(space, seed)
    test = validator.costs.test(LAST, validator.costs.longest_horizon, True)
    for window in windows[1:]:
        candidate = space.with_lags(space.plainest, geometric_lags(window), Style.CHANGES)
        entry = validator.entry(candidate, test, None)
        if entry and entry.score < np.log(POLICY.closely**2):
            return window
    return None


def _fastest_return(space: SearchSpace, lags: list[int]) -> float:
    """The share of a displacement of x that a linear closure takes back in each step."""
    record = space.record
    sites = np.arange(space.record.sites)
    z = space.state(space.with_lags(replace(space.plainest, neighbours=0), lags, Style.Y))
    times = times_in(space.spans, 1 + POLICY.fold_rows // record.sites)
    values = z.at(record, times, sites)
    y = record.y[..., times].reshape(record.ny, -1)
    values = values - values.mean(axis=1, keepdims=True)
    scale = record.statistics[1][z.channels]
    weights = np.linalg.lstsq(values.T / scale, y.T)[0].T / scale
    # The steady y that a displacement causes, once the lags of y have followed it.
    totals = weights @ np.eye(len(record.values))[z.channels]
    of_x = totals[:, : record.nx]
    of_y = totals[:, record.y_channels]
    rates = np.linalg.pinv(np.eye(record.ny) - of_y) @ of_x
    return float(np.abs(np.linalg.eigvals(rates)).max() * record.dt)
