"""Least squares for errors e(t) + b e(t - 1): undo that average, and regress as usual."""

from functools import cache

import numpy as np

from missingdyn.closures.estimator import Problem
from missingdyn.closures.least_squares import Sums
from missingdyn.support.arrays import Floats, Span, length_of
from missingdyn.support.compiled import kernel

# The weight b is sought in the usual range first. At 1 the average could not be undone.
_USUAL_WEIGHT = 0.9
_LARGEST_WEIGHT = 0.999
_TOLERANCE = 0.02  # about its sampling error in a record of a few thousand samples
_WARM_UP = 50  # samples before an undone average has forgotten its start
_KEPT_VALUES = 2**25  # features that are kept from one weight to the next, in 270 MB


def with_moving_average(problem: Problem, spans: list[Span]) -> tuple[float, Sums]:
    """The best weight, and the sums of the samples from which that average is undone."""
    from scipy.optimize import minimize_scalar

    targets = len(problem.outputs)
    size = problem.size + targets
    is_small = size * len(problem.sites) * length_of(spans) <= _KEPT_VALUES
    kept = list(problem.feature_blocks(spans)) if is_small else None

    @cache
    def sums_for(weight: float) -> Sums:
        sums = Sums.zeros(size)
        for rows in kept or problem.feature_blocks(spans):
            _, sites, times = rows.shape
            settled = np.empty((times - min(_WARM_UP, times // 4), size))
            for site in range(sites):  # one at a time, which fits in the cache
                _undo(rows, site, weight, settled)
                sums.add(settled.T)
        return sums

    def innovation_variance(weight: float) -> float:
        sums = sums_for(weight)
        return targets * sums.error(sums.solve(targets, 0.0)) / (1 + weight) ** 2

    def best_within(low: float, high: float) -> float:
        options = {"xatol": _TOLERANCE}
        return minimize_scalar(innovation_variance, bounds=(low, high), options=options).x

    weight = best_within(-_USUAL_WEIGHT, _USUAL_WEIGHT)
    if abs(weight) > _USUAL_WEIGHT - _TOLERANCE:
        weight = best_within(*sorted([weight, np.sign(weight) * _LARGEST_WEIGHT]))
    return weight, sums_for(weight)


@kernel
def _undo(rows: Floats, site: int, weight: float, settled: Floats) -> None:
    """u(t) = (1 + b) r(t) - b u(t - 1) for each row r. `settled`, (time, row), gets the last ones.

    The factor 1 + b leaves a constant as it is, and with it the intercept.
    """
    undone = np.zeros(len(rows))
    skipped = rows.shape[2] - len(settled)
    for t in range(rows.shape[2]):
        for row in range(len(rows)):
            undone[row] = (1 + weight) * rows[row, site, t] - weight * undone[row]
            settled[max(0, t - skipped), row] = undone[row]
