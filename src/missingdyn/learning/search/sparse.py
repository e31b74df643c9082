"""Candidates with a few selected products. If a system has that form, they extrapolate."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.products import Products
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.least_squares import Sums
from missingdyn.closures.terms.polynomial import term_count
from missingdyn.learning.search import moves
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.contest import Contest

_DELAYS = (1, 2, 4, 7)
_HIGHEST_DEGREE = 3  # of most equations of physics; a higher one extrapolates wildly
_MOST_PRODUCTS, _ROWS = 900, 20_000  # their Gram matrix then takes half a second
_SIZES = (3, 12, 40)
_SAMPLES_PER_PRODUCT = 20
_LEAST_GAIN = 0.05  # the share of the one-step error that the products must remove
_COLLINEAR = 1e-11  # a product with less of its variance left is explained by the others
_ROUNDING = 1e-14  # of the variance of y


def products(contest: Contest) -> None:
    space, best = contest.space, contest.best()
    base = replace(best, nonlinear=(), recent=None, precise=False, fenced=False, cycle_ridge=None)
    if contest.record.sites > 1:
        reaches = range(min(1, space.neighbours), max(space.neighbours, best.neighbours) + 1)
        plans = [([0], reach) for reach in reaches] + [([0, 1], min(1, space.neighbours))]
    else:
        plans = [(list(range(delays)), 0) for delays in _DELAYS]
    for lags, reach in plans:
        if lags[-1] <= space.depth:
            short = moves.linear(
                contest, replace(base, neighbours=max(reach, base.neighbours)), lags
            )[0]
            # With inputs, products can win from a little behind, so the best must not oust them.
            rival = short if contest.record.n_inputs else None
            for name in _selected(contest, short, space.state_at(lags, reach)):
                contest.enter("products", [short.joined(name)], rival)
                if contest.record.sites > 1:
                    contest.enter("products", [base.joined(name)])


def _selected(contest: Contest, plain: Candidate, z: Embedding) -> list[str]:
    """Add blocks of several sizes to the pool, and return their names."""
    pool, record = contest.pool, contest.record
    highest = contest.settings.degree or _HIGHEST_DEGREE
    degrees = [d for d in range(2, highest + 1) if term_count(len(z), d, True) <= _MOST_PRODUCTS]
    if not degrees or not len(z):
        return []
    linear, library = (
        Pod.of(contest.space.linear(plain), record),
        Products.up_to(degrees[-1], z, record),
    )
    problem = pool.problem_of([linear, library], plain.neighbours)
    sums = reduce(add, map(problem.sums, pool.sampled_folds(problem, _ROWS)))
    most = min(_SIZES[-1], sums.count // _SAMPLES_PER_PRODUCT)
    order, left = forward_selection(sums, linear.size, record.ny, most)
    names, before = [], 1.0
    for size in sorted({min(size, len(order)) for size in _SIZES} - {0}):
        if left[size - 1] < (1 - _LEAST_GAIN) * before:
            where = f" and ±{z.distances.max()} sites" if z.distances.any() else ""
            names.append(f"{size} products within lag {z.depth}{where}")
            pool.blocks[names[-1]] = Products.of(library.plain, library.factors[order[:size]])
            before = left[size - 1]
    return names


def forward_selection(
    sums: Sums, kept: int, targets: int, most: int
) -> tuple[list[int], list[float]]:
    """Orthogonal least squares: after the first `kept` features, add the most useful at each turn.

    Returns their places among the others, and the share of the error that is left after each.
    """
    rest, size = sums.covariance(), len(sums.first) - targets
    least = _COLLINEAR * np.diag(rest)[:size]

    def remove(feature: int) -> None:
        if rest[feature, feature] > least[feature]:
            rest[...] -= np.outer(rest[feature], rest[feature] / rest[feature, feature])

    for feature in range(kept):
        remove(feature)
    first, order, left = np.trace(rest[size:, size:]), list[int](), list[float]()
    while len(order) < most and np.trace(rest[size:, size:]) > _ROUNDING * targets:
        variances = np.diag(rest)[:size]
        gains = (rest[size:, :size] ** 2).sum(axis=0) / np.where(
            variances > least, variances, np.inf
        )
        if gains.max() <= 0:
            break
        remove(int(gains.argmax()))
        order.append(int(gains.argmax()) - kept)
        left.append(np.trace(rest[size:, size:]) / first)
    return order, left
