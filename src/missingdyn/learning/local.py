"""One regression for all the sites of a grid, on features of each site's surroundings.

Sites near an edge lack some neighbours and feel the boundary, so they get weights of their own.
Those that face the edges alike share them, and the ridge pulls them towards the interior's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn.closures.bases.protocol import Basis, Features, Request
from missingdyn.closures.estimator import Problem
from missingdyn.closures.least_squares import Factor, Solution, Sums
from missingdyn.closures.regression import Regression, per_site
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints, Span

_LEAST_RIDGE = 1e-9  # at an edge, several taps read the same site


@dataclass(frozen=True)
class Summary:
    """Of some samples, for the interior and for each class of edge sites."""

    interior: Any  # `Sums`, or a `Factor`
    edges: tuple[Sums, ...]

    def __add__(self, other: "Summary") -> "Summary":
        edges = tuple(a + b for a, b in zip(self.edges, other.edges, strict=True))
        return Summary(self.interior + other.interior, edges)


@dataclass(frozen=True)
class LocalProblem:
    """The regression at the interior sites, and those at the sites near each edge."""

    interior: Problem
    edges: tuple[Problem, ...] = ()

    @classmethod
    def of(
        cls, record: Record, sets: Sequence[Features], outputs: Ints | None = None
    ) -> "LocalProblem":
        reach = max((int(each.embedding.distances.max(initial=0)) for each in sets), default=0)
        inner, classes = record.geometry.edge_classes(max(1, reach))
        problem = Problem(record, sets, np.arange(record.ny) if outputs is None else outputs, inner)
        return cls(problem, tuple(replace(problem, sites=sites) for sites in classes))

    @property
    def size(self) -> int:
        return self.interior.size

    @property
    def depth(self) -> int:
        return self.interior.depth

    def summary(self, spans: Sequence[Span], by_qr: bool = False) -> Summary:
        inner: Factor | Sums
        if by_qr:
            inner = self.interior.factor(spans)
        else:
            inner = self.interior.sums(spans)
        return Summary(inner, tuple(edge.sums(spans) for edge in self.edges))

    def solved(
        self, summary: Summary, ridge: float | Floats, cutoff: float = 0.0, rank: int | None = None
    ) -> tuple[Solution, Regression]:
        """The interior's solution, and the function of every site."""
        problem = self.interior
        targets = len(self.interior.outputs)
        if isinstance(summary.interior, Factor):
            solution = summary.interior.solve(targets, ridge)
        else:
            solution = summary.interior.solve(targets, ridge, cutoff, rank)
        regressions = [problem.regression(solution)]
        which = np.zeros(problem.record.sites, int)
        for edge, sums in zip(self.edges, summary.edges, strict=True):
            which[edge.sites] = len(regressions)
            own = sums.solve(targets, np.maximum(ridge, _LEAST_RIDGE), prior=solution[0])
            regressions.append(problem.regression(own))
        return solution, per_site(regressions, which)

    def errors(self, fitted_to: Summary, ridge: Floats, scored_on: Summary) -> Floats:
        """For each channel of y, the share of its variance that is left in the interior."""
        solution = fitted_to.interior.solve(len(self.interior.outputs), ridge)
        return scored_on.interior.errors(solution)


def with_direct_terms(mean: Regression, basis: Basis, request: Request, ridge: float) -> Regression:
    """Add the terms that a direct basis fits to what `mean` leaves of y."""
    record = request.record

    def left(times: Ints) -> Floats:
        return record.y[..., times] - mean.at(record, times)

    return replace(mean, terms=(*mean.terms, *basis.fitted_terms(request, left, ridge)))
