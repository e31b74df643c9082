"""One regression for all the sites of a grid, on features of each site's surroundings.

    y(site) = c · φ(z(site)),   or, if y is conserved,   y = divergence of the flux c · φ(z)

Sites near an edge lack some neighbours and feel the boundary, so they get coefficients of their
own. Those that face the edges alike share them, and the ridge pulls them towards the interior's.
A flux is linear in the features, so y is regressed on their divergences along each axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, Span
from missingdyn.closure.bases import Features, Term
from missingdyn.closure.constraints import FluxTerm
from missingdyn.closure.regression import Factor, Problem, Regression, Solution, Sums, per_site
from missingdyn.data.record import Record

_LEAST_RIDGE = 1e-9  # at an edge, several taps read the same site

_LEAST_FLUX_RIDGE = (
    1e-12  # fluxes that go round in a circle have no divergence, so the data miss them
)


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


@dataclass(frozen=True)
class FluxProblem(LocalProblem):
    """`interior` has every site. A sample lists the features, their divergences, and then y."""

    def summary(self, spans: Sequence[Span], by_qr: bool = False) -> Summary:
        size = self.size
        grid = self.interior.record.geometry
        sums = Sums.zeros(size + len(grid.shape) * (size + 1) + len(self.interior.outputs))
        for rows in self.interior.feature_blocks(spans):
            with_one = np.concatenate([rows[:size], np.ones_like(rows[:1])])  # for a steady flux
            divergences = [grid.divergence(with_one, axis) for axis in range(len(grid.shape))]
            whole = np.concatenate([rows[:size], *divergences, rows[size:]])
            sums.add(whole.reshape(len(whole), -1))
        return Summary(sums, ())

    def solved(
        self, summary: Summary, ridge: float | Floats, cutoff: float = 0.0, rank: int | None = None
    ) -> tuple[Solution, Regression]:
        """As `LocalProblem.solved`, but a conserved channel gets a flux along each axis."""
        problem = self.interior
        size = self.size
        grid = self.interior.record.geometry
        coefficients, intercept = solution = self._solution(summary.interior, ridge, cutoff, rank)
        conserved = self._conserved
        terms: list[Term] = []
        if not conserved.all():
            others = replace(problem, outputs=problem.outputs[~conserved])
            terms += others.regression(
                (coefficients[~conserved, :size], intercept[~conserved])
            ).terms
        of_fluxes = (coefficients[:, size:] * problem.target.scale[:, None])[conserved]
        for axis, own in enumerate(np.split(of_fluxes, len(grid.shape), axis=1)):
            flux = Regression.of(problem.bases, own[:, :-1], own[:, -1], np.arange(len(own)))
            terms.append(FluxTerm(flux, problem.outputs[conserved], grid, axis))
        return solution, Regression(len(problem.outputs), tuple(terms))

    def errors(self, fitted_to: Summary, ridge: Floats, scored_on: Summary) -> Floats:
        return scored_on.interior.errors(self._solution(fitted_to.interior, ridge))

    @property
    def _conserved(self) -> np.ndarray:
        return np.isin(self.interior.outputs, self.interior.record.rules.conserved)

    def _solution(
        self, sums: Sums, ridge: float | Floats, cutoff: float = 0.0, rank: int | None = None
    ) -> Solution:
        """With zeros for the columns that a channel does not use."""
        size = self.size
        targets = len(self.interior.outputs)
        count = len(sums.first) - targets
        axes = len(self.interior.record.geometry.shape)
        plain = np.maximum(np.broadcast_to(ridge, size), _LEAST_FLUX_RIDGE)
        ridges = np.concatenate([plain, *[np.append(plain, _LEAST_FLUX_RIDGE)] * axes])
        coefficients = np.zeros((targets, count))
        intercept = np.zeros(targets)
        kinds = (~self._conserved, np.arange(size)), (self._conserved, np.arange(size, count))
        for chosen, columns in kinds:
            if len(outputs := np.flatnonzero(chosen)):
                own = sums.select(np.append(columns, count + outputs))
                found = own.solve(len(outputs), ridges[columns], cutoff, rank)
                coefficients[np.ix_(outputs, columns)], intercept[outputs] = found
        return coefficients, intercept


def problem_for(problem: Problem) -> LocalProblem:
    """For all the sites of its record, in the form that the record's rules call for."""
    record = problem.record
    if np.isin(problem.outputs, record.rules.conserved).any() and not record.geometry.wraps:
        return FluxProblem(replace(problem, sites=np.arange(record.sites)))
    return LocalProblem.of(record, problem.bases, problem.outputs)
