"""Fit candidates quickly: to all folds but one, or to the whole record.

One Gram matrix for each fold covers the usual features, so most candidates are a submatrix of it.
The others gather their own, which the last few keep for a change of ridge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import add
from typing import Any

import numpy as np

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.products import Products
from missingdyn.closures.bases.protocol import Features
from missingdyn.closures.closure import Closure
from missingdyn.closures.constraints.fence import Fence
from missingdyn.closures.constraints.ranges import Range
from missingdyn.closures.estimator import Problem
from missingdyn.closures.least_squares import Solution, Sums
from missingdyn.learning import edges
from missingdyn.learning.search.blocks import recent_features
from missingdyn.learning.search.candidate import Candidate, Recent
from missingdyn.learning.search.dense import MOST_CENTRES, dense_regression
from missingdyn.learning.search.space import FOLDS, Space
from missingdyn.support.arrays import Floats, Ints, Span, chunks, evenly, length_of, within
from missingdyn.support.progress import track

# A long record is sampled in pieces: so many rows for the shared matrix, and for a candidate's own.
_SHARED_ROWS, _OWN_ROWS, _EDGE_ROWS, _PIECE_ROWS = 150_000, 30_000, 5_000, 500
_FENCE_MARGIN = 0.15  # of the range of the data, which a longer record would widen a little
_FENCE_PULL = 0.5  # of the excess in each step; at 1 or more the pull would overshoot
_SATURATED = 0.01  # of the samples
_MOST_REFIT_WORK = 2 * 10**11  # multiplications: several seconds, and 50,000 samples of 2,000 terms
_DAMPED = 1e3  # a ridge that all but removes a standardised feature
MIDDLE = FOLDS // 2


@dataclass(frozen=True)
class Fit:
    problem: Problem
    solution: Solution
    closure: Closure


@dataclass(frozen=True)
class _Gathered:
    """A summary of each fold, for the interior and for each class of edge sites."""

    problem: Problem
    folds: list[Any]
    edges: list[tuple[Problem, list[Sums]]]


class Pool:
    def __init__(self, space: Space, additive: bool = False) -> None:
        """If y is `additive` to the rate of change of x, a fence can act through it."""
        self.space, self.record, self.additive = space, space.record, additive
        self.blocks: dict[str, Features] = {}
        self._gathered = lru_cache(maxsize=3)(self._gather)
        self._whole = lru_cache(maxsize=2)(self._gather_whole)
        self._dense = lru_cache(maxsize=4 * FOLDS)(self._fit_dense)
        self._recent = lru_cache(maxsize=6)(self._make_recent)
        x, ends = self.record.x, self.record.bounds[:, : self.record.nx, None, None]
        # (side, channel): whether x often rests at the end of its range, as a full tank does.
        self.saturated = (x == ends).mean(axis=(2, 3)) > _SATURATED
        self.share({})

    def share(self, blocks: dict[str, Features]) -> None:
        """Gather the shared matrix, with these blocks in it."""
        taps = self.space.linear(self.space.widest)
        self.blocks |= blocks
        self._columns: dict[Any, Any] = {
            tuple(tap): [k] for k, tap in enumerate(taps.taps.tolist())
        }
        first = len(taps)
        for name, block in blocks.items():
            self._columns[name], first = range(first, first + block.size), first + block.size
        sets = [Pod.of(taps, self.record), *blocks.values()]
        problem = self.problem_of(sets, self.space.neighbours)
        folds = track(self.sampled_folds(problem, _SHARED_ROWS), "gathering")
        self._shared = [problem.sums(spans) for spans in folds]

    def problem(self, candidate: Candidate) -> Problem:
        space = self.space
        sets: list[Features] = [Pod.of(space.linear(candidate), self.record)]
        sets += [self.blocks[name] for name in candidate.nonlinear]
        if candidate.recent:
            sets += self._recent(candidate.recent)
        if candidate.cycle_ridge is not None:
            state = space.state(candidate)
            newest = state.only(state.lags <= state.lags.min() + 1)
            sets.append(Products.seasonal(newest, self.record, candidate.periods))
        return self.problem_of(sets, self._reach(candidate))

    def problem_of(self, sets: Sequence[Features], reach: int) -> Problem:
        record = self.record
        return Problem(record, sets, np.arange(record.ny), edges.interior(record, reach))

    def closure(self, candidate: Candidate, without: int | None = None) -> Closure:
        """As `fit`, for any candidate."""
        return (
            self._dense(candidate, without)
            if candidate.dense
            else self.fit(candidate, without).closure
        )

    def size(self, candidate: Candidate) -> int:
        if candidate.dense:
            return min(MOST_CENTRES, self.space.samples)
        return self.problem(candidate).size

    def fit(self, candidate: Candidate, without: int | None = None) -> Fit:
        """To all folds but one. Without any left out, it is still to a sample of a long record."""
        return self._solved(candidate, self._gathered(candidate.design), without)

    def refitted(self, candidate: Candidate) -> Fit:
        """To the whole record, or to as much of it as the size of the candidate allows."""
        usable = length_of(self.record.spans(self.problem(candidate).depth)) * self.record.sites
        nothing_to_gain = usable <= min(_OWN_ROWS, 1.02 * self.space.samples) and candidate.recent
        if nothing_to_gain:
            return self.fit(candidate)
        return self._solved(candidate, self._whole(candidate.design), None)

    def one_step_errors(self, candidate: Candidate, ridges: Sequence[float]) -> Floats:
        """The share of y's variance that each ridge leaves in the middle fold, held out."""
        gathered = self._gathered(replace(candidate.design, precise=False))
        others = _total(gathered.folds, MIDDLE)
        penalties = (self.penalties(replace(candidate, ridge=r), gathered.problem) for r in ridges)
        solutions = (others.solve(self.record.ny, penalty) for penalty in penalties)
        return np.abs([gathered.folds[MIDDLE].error(solution) for solution in solutions])

    def penalties(self, candidate: Candidate, problem: Problem) -> Floats:
        ridges = np.full(problem.size, candidate.ridge)
        if candidate.local:
            ridges[: problem.bases[0].size] = _DAMPED
        if candidate.cycle_ridge is not None:
            ridges[-problem.bases[-1].size :] = candidate.cycle_ridge
        return ridges

    def sampled_folds(self, problem: Problem, rows: int) -> list[list[Span]]:
        sites = len(problem.sites)
        share = rows / (length_of(self.space.spans) * sites)
        folds = [within(self.space.spans, *fold) for fold in self.space.folds]
        if share >= 1:
            return folds
        sampled = []
        for spans in folds:
            pieces = list(chunks(spans, max(1, _PIECE_ROWS // sites)))
            kept = evenly(np.arange(len(pieces)), max(4, int(np.ceil(share * len(pieces)))))
            sampled.append([pieces[k] for k in kept])
        return sampled

    def _reach(self, candidate: Candidate) -> int:
        of_blocks = (self.blocks[name].embedding.distances.max() for name in candidate.nonlinear)
        return max(candidate.neighbours, *of_blocks, 0)

    def _make_recent(self, recent: Recent) -> list[Features]:
        return recent_features(self.space, recent)

    def _fit_dense(self, candidate: Candidate, without: int | None) -> Closure:
        assert candidate.recent is not None
        mean = dense_regression(self.space, candidate.recent, candidate.ridge, without)
        return self._fenced(Closure.bare(self.record, mean))

    def _gather(self, design: Candidate) -> _Gathered:
        problem, columns = self.problem(design), self._shared_columns(design)
        if columns is not None:
            folds = [sums.select(columns) for sums in self._shared]
        else:
            summarise: Any = problem.factor if design.precise else problem.sums
            folds = [summarise(spans) for spans in self.sampled_folds(problem, _OWN_ROWS)]
        near_edges = [
            (edge, [edge.sums(spans) for spans in self.sampled_folds(edge, _EDGE_ROWS)])
            for edge in edges.problems(problem, self._reach(design))
        ]
        return _Gathered(problem, folds, near_edges)

    def _gather_whole(self, design: Candidate) -> _Gathered:
        problem = self.problem(design)
        spans = self.record.spans(problem.depth)
        if length_of(spans) * len(problem.sites) * problem.size**2 > _MOST_REFIT_WORK:
            folds = self.sampled_folds(problem, _MOST_REFIT_WORK // problem.size**2)
            spans = [span for fold in folds for span in fold]
        whole = problem.factor(spans) if design.precise else problem.sums(spans)
        near_edges = [(p, [p.sums(spans)]) for p in edges.problems(problem, self._reach(design))]
        return _Gathered(problem, [whole], near_edges)

    def _shared_columns(self, design: Candidate) -> Ints | None:
        keys = [*map(tuple, self.space.linear(design).taps.tolist()), *design.nonlinear]
        own = design.recent or design.precise or design.cycle_ridge is not None
        if own or not all(key in self._columns for key in keys):
            return None
        size = len(self._shared[0].first)
        features = [column for key in keys for column in self._columns[key]]
        return np.array([*features, *range(size - self.record.ny, size)])

    def _solved(self, candidate: Candidate, gathered: _Gathered, without: int | None) -> Fit:
        problem, settings = gathered.problem, self.space.settings
        ridges, summary = self.penalties(candidate, problem), _total(gathered.folds, without)
        truncation = () if candidate.precise else (settings.cutoff, settings.rank)
        solution = summary.solve(self.record.ny, ridges, *truncation)
        near_edges = [(edge, _total(folds, without)) for edge, folds in gathered.edges]
        closure = Closure.bare(self.record, edges.joined(problem, solution, near_edges, ridges))
        closure = replace(closure, stepper=candidate.stepper)
        return Fit(problem, solution, self._fenced(closure) if candidate.fenced else closure)

    def _fenced(self, closure: Closure) -> Closure:
        """With y bounded, and x pulled back where that is possible, a run cannot escape."""
        record = self.record
        limits = record.bounds + _FENCE_MARGIN * np.outer([-1, 1], np.ptp(record.bounds, axis=0))
        closure = replace(closure, constraints=(Range(limits[:, record.y_channels].copy()),))
        if not self.additive or closure.rule.ahead:
            return closure
        of_x = np.where(self.saturated, record.bounds[:, : record.nx], limits[:, : record.nx])
        fence = Fence(of_x, _FENCE_PULL / record.dt)
        return replace(closure, constraints=(*closure.constraints, fence))


def _total(folds: list[Any], without: int | None) -> Any:
    return reduce(add, (summary for k, summary in enumerate(folds) if k != without))
