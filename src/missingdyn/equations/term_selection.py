"""Choose the form of each unknown term, on the problem that is linear near the present fit.

A form's *score* is n log(cost) plus a price for its complexity, where n counts the measurements
that are independent. For a formula that is BIC with twice its usual price, since the formula is
the best of very many. For a curve it is the evidence, with the roughness as a Gaussian prior.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats
from missingdyn._util.parallel import Budget
from missingdyn.equations.likelihood import LEAST_NOISE, correlation_length
from missingdyn.equations.shooting import Fit, Linearised, corrected, prior_weights
from missingdyn.equations.terms import Library, UnknownTerm

MOST_FORMULAS = 5  # in one term; a longer sum is no law, and a curve serves better
_BEAM = 40  # subsets of each size that are extended
_RARE_PRICE = 1.5  # of a formula that is no monomial, in prices of one that is
_LONG_SUM = 3  # formulas; a shorter one counts as a law even if another fits as well
_STANDS_OUT = 4.0  # by so much of the score, a sum is clearly better than the next
_SWEEPS = 4  # over the terms, each chosen while the others keep their forms
_OWN_PART = 1e-7  # of a column's length; with less, it only repeats the others
_RIDGES = np.logspace(-12, 1, 40)  # as shares of the largest eigenvalue
_FREER = 0.1  # on the prior of a parameter, so that no formula is taken to spare it a long step
_LIGHT_RIDGE = 1e-8


class TermForm(NamedTuple):
    """The features of a library that a term has. With a ridge, it is a curve."""

    features: tuple[int, ...]
    ridge: float = 0.0


@dataclass(frozen=True)
class Proposal:
    """A fit with other forms, and the cost that the linear problem predicts for it."""

    fit: Fit
    predicted: float
    samples: float  # that are independent


def proposed(fit: Fit, libraries: Sequence[Library], budget: Budget) -> Proposal:
    problem = _Subsets(fit, libraries)
    forms = problem.best_forms(problem.measurements, budget)
    length = correlation_length(problem.misfits(forms), fit.problem.intervals)
    if (
        length > 1 and not budget.spent()
    ):  # what is left is no noise, so many residuals tell the same
        forms = problem.best_forms(problem.measurements / length, budget)
    return Proposal(*problem.fit_of(forms), problem.measurements / length)


class _Subsets:
    """The columns are those of the parameters, and then those of each library.

    `target` is what they must fit if the present terms are taken away.
    """

    def __init__(self, fit: Fit, libraries: Sequence[Library]) -> None:
        self.fit = fit
        self.libraries = libraries
        system = fit.problem.system
        intervals = fit.problem.intervals
        self.parameters = len(system.parameters)
        self.measurements = intervals.count
        # Each library gets the present form as further features, which are then taken away.
        self.linear = Linearised(fit, _Both.of(libraries, system.terms))
        self.firsts = []
        self.removal = np.zeros(self.linear.columns.shape[1])
        first = self.parameters
        for library, place in zip(libraries, system.places, strict=True):
            self.firsts.append(first)
            first += library.whole.size
            present = fit.values[place]
            self.removal[first : first + len(present)] = -present
            first += len(present)
        self.columns = self.linear.triangle[:, :-1]
        self.target = -(self.linear.triangle[:, -1] + self.columns @ self.removal)
        self.lengths = np.linalg.norm(self.columns, axis=0)
        weights = fit.problem.weights
        floors = (LEAST_NOISE * weights.nodes * weights.sizes)[intervals.is_measured]
        self.least_cost = float(floors @ floors)
        self.scatter = weights.scatter

    def best_forms(self, samples: float, budget: Budget) -> list[TermForm]:
        """Each term in turn, beginning with all the others as flexible as they can be."""
        forms = [self._most_flexible(k) for k in range(len(self.libraries))]
        for sweep in range(_SWEEPS):
            before = list(forms)
            for k in range(len(forms)):
                if (sweep or k) and budget.spent():
                    if not sweep:  # terms that have had no turn are left out
                        forms[k:] = [TermForm(()) for _ in forms[k:]]
                    return forms
                forms[k] = self._best_form(k, forms, samples)
            if forms == before or len(forms) == 1:
                break
        return forms

    def misfits(self, forms: Sequence[TermForm]) -> Floats:
        """As `Fit.misfits`, with the best coefficients for these forms."""
        residuals = self.linear.rest + self.linear.columns @ self._change(forms)[0]
        at_nodes = residuals[: self.fit.states.size].reshape(self.fit.states.shape)
        return np.where(self.fit.problem.intervals.is_measured, at_nodes, np.nan)

    def fit_of(self, forms: Sequence[TermForm]) -> tuple[Fit, float]:
        """A first fit with these forms, and its predicted cost."""
        change, cost = self._change(forms)
        fit = self.fit
        problem = self.fit.problem
        parameters = np.clip(
            fit.values[: self.parameters] + change[: self.parameters], *problem.limits
        )
        values = np.concatenate([parameters, change[self._indices(forms)[self.parameters :]]])
        terms = [_term_of(*each) for each in zip(self.libraries, forms, strict=True)]
        start = fit.with_problem(system=problem.system.with_terms(terms))
        states = fit.states + self.linear.correction + self.linear.responses @ change
        tried = [start.moved(values, each) for each in (states, fit.states)]
        return corrected(min(tried, key=lambda each: each.cost), self.linear.by_states), cost

    def _indices(self, forms: Sequence[TermForm]) -> list[int]:
        pairs = zip(self.firsts, forms, strict=True)
        return [*range(self.parameters), *(first + k for first, f in pairs for k in f.features)]

    def _matrix(self, forms: Sequence[TermForm]) -> Floats:
        """The columns of these forms, with a row below them for the penalty on each."""
        indices = self._indices(forms)
        terms = [_term_of(*each) for each in zip(self.libraries, forms, strict=True)]
        ridges = np.concatenate([np.zeros(self.parameters), *(term.ridges for term in terms)])
        priors = prior_weights(self.fit, self.lengths[indices])
        priors[: self.parameters] *= _FREER
        penalties = np.hypot(np.sqrt(ridges), priors)
        return np.vstack([self.columns[:, indices], np.diag(penalties)])

    def _change(self, forms: Sequence[TermForm]) -> tuple[Floats, float]:
        """Of every column's value, from the present fit to the best with these forms; its cost."""
        matrix = self._matrix(forms)
        target = np.pad(self.target, (0, matrix.shape[1]))
        unit = np.linalg.norm(matrix, axis=0)
        solution = np.linalg.lstsq(matrix / unit, target, rcond=0)[0] / unit
        change = self.removal.copy()
        change[self._indices(forms)] = solution
        return change, float(np.sum((matrix @ solution - target) ** 2)) + self.scatter

    def _most_flexible(self, k: int) -> TermForm:
        """A curve that is hardly held back or, if there can be none, the constant."""
        library = self.libraries[k]
        longest = self.lengths[self.firsts[k] :][list(library.bends)].max(initial=1.0)
        return TermForm(library.straight + library.bends, float(_LIGHT_RIDGE * longest**2))

    def _best_form(self, k: int, forms: Sequence[TermForm], samples: float) -> TermForm:
        """The short formula or the curve that suits term k best, while the others stay."""
        library = self.libraries[k]
        own = slice(self.firsts[k], self.firsts[k] + library.whole.size)
        others = self._matrix([TermForm(()) if j == k else form for j, form in enumerate(forms)])
        lengths = np.maximum(self.lengths[own], TINY)
        both = np.column_stack([self.columns[:, own] / lengths, self.target])
        both = without(others, np.pad(both, [(0, others.shape[1]), (0, 0)]))
        columns = both[:, :-1]
        target = both[:, -1]
        price = 2 * np.log(max(samples, np.e))
        prices = price * np.where(library.is_usual, 1.0, _RARE_PRICE)

        def misfit(cost: Floats) -> Floats:
            return samples * np.log(np.maximum(cost + self.scatter, self.least_cost))

        scored = _short_formulas(
            columns[:, : len(prices)], target, prices, misfit, bool(library.bends)
        )
        if library.bends:
            bends = (columns * lengths)[:, list(library.bends)]
            both = without(columns[:, list(library.straight)], np.column_stack([bends, target]))
            costs, complexities, ridges = _curves(both[:, :-1], both[:, -1])
            scores = misfit(costs) + complexities + price * len(library.straight)
            curve = TermForm(library.straight + library.bends, ridges[scores.argmin()])
            scored.append((scores.min(), curve))
        return min(scored, key=lambda each: each[0])[1]


@dataclass(frozen=True)
class _Both(UnknownTerm):
    """The features of a library, and then those of the present form."""

    parts: tuple[UnknownTerm, ...] = ()

    @classmethod
    def of(cls, libraries: Sequence[Library], terms: Sequence[UnknownTerm]) -> list[UnknownTerm]:
        pairs = zip(libraries, terms, strict=True)
        return [cls(term.name, term.reads, parts=(each.whole, term)) for each, term in pairs]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def features(self, z: Floats) -> Floats:
        return np.vstack([part.features(z) for part in self.parts])


def _term_of(library: Library, form: TermForm) -> UnknownTerm:
    whole = library.whole
    formulas = tuple(whole.formulas[k] for k in form.features if k < len(whole.formulas))
    is_curve = len(formulas) < len(form.features)
    spline = whole.spline if is_curve else None
    return replace(whole, formulas=formulas, spline=spline, ridge=float(form.ridge))


def without(others: Floats, columns: Floats) -> Floats:
    """The part of each column that no sum of the others makes."""
    lengths = np.maximum(np.linalg.norm(others, axis=0), TINY)
    basis, sizes, _ = np.linalg.svd(others / lengths, full_matrices=False)
    basis = basis[:, sizes > _OWN_PART**2]
    return columns - basis @ (basis.T @ columns)


def _short_formulas(
    columns: Floats,
    target: Floats,
    prices: Floats,
    misfit: Callable[[Floats], Floats],
    has_curve: bool,
) -> list[tuple[float, TermForm]]:
    """The best subset of each size with its score, by a beam search.

    Where there can be a curve, a sum is left out if it is only a curve in disguise.
    """
    beam: list[tuple[int, ...]] = [()]
    best = [(float(misfit(target @ target)), TermForm(()))]
    for _ in range(MOST_FORMULAS):
        scores: dict[tuple[int, ...], float] = {}
        for subset in beam:
            left = without(columns[:, list(subset)], np.column_stack([columns, target]))
            squares = (left**2).sum(axis=0)
            new = np.flatnonzero(squares[:-1] > _OWN_PART**2)
            costs = squares[-1] - (left[:, -1] @ left[:, new]) ** 2 / squares[new]
            found = misfit(costs) + prices[list(subset)].sum() + prices[new]
            for feature, score in zip(new.tolist(), found.tolist(), strict=True):
                scores[tuple(sorted((*subset, feature)))] = score
        beam = sorted(scores, key=scores.__getitem__)[:_BEAM]
        if beam and not (has_curve and _is_a_curve_in_disguise(beam, scores, prices)):
            best.append((scores[beam[0]], TermForm(beam[0])))
    return best


def _is_a_curve_in_disguise(
    beam: Sequence[tuple[int, ...]], scores: Mapping[tuple[int, ...], float], prices: Floats
) -> bool:
    """Whether the best sum is long, and others fit as well or it mixes unlike functions."""
    best = beam[0]
    if len(best) < _LONG_SUM:
        return False
    is_one_of_many = len(beam) > 1 and scores[beam[1]] - scores[best] < _STANDS_OUT
    is_polynomial = prices[list(best)].max() == prices.min()
    return is_one_of_many or (len(best) > _LONG_SUM and not is_polynomial)


def _curves(bends: Floats, target: Floats) -> tuple[Floats, Floats, Floats]:
    """For a range of ridges: the cost with the penalty, the price of the bends, and the ridge."""
    shapes, sizes, _ = np.linalg.svd(bends, full_matrices=False)
    along = shapes.T @ target
    beyond = np.sum((target - shapes @ along) ** 2)
    ridges = _RIDGES * max(sizes[0] ** 2, np.sqrt(TINY))
    ratios = 1 + sizes**2 / ridges[:, None]
    return beyond + (along**2 / ratios).sum(axis=1), np.log(ratios).sum(axis=1), ridges
