"""Kernel ridge regression with a bump on every sample, for a record that is short enough.

A curved attractor of several dimensions needs that many. With as many centres as samples, one
Cholesky factorisation of the kernel's matrix is much cheaper than gathering features.
"""

import numpy as np

from missingdyn.closures.bases.kernel import scaled_sample
from missingdyn.closures.bases.protocol import Request
from missingdyn.closures.regression import Regression
from missingdyn.closures.terms.gaussian import GaussianTerm, bumps
from missingdyn.learning.search.candidate import Recent
from missingdyn.learning.search.space import Space
from missingdyn.support.arrays import times_in

MOST_CENTRES = 5000  # the matrix then takes 200 MB, and a second to factorise
_LEAST_PENALTY = 1e-11  # on the diagonal; with less, rounding makes the matrix indefinite


def dense_regression(space: Space, recent: Recent, ridge: float, without: int | None) -> Regression:
    """Fitted to all folds but one. Away from the data it gives the mean of y."""
    from scipy.linalg import lapack

    record, site, embedding = space.record, np.arange(1), space.state_at(recent.lags)
    request = Request(
        embedding, record, space.spans, site, width=recent.width, fading=recent.fading
    )
    scaling, offset, _ = scaled_sample(request, MOST_CENTRES)
    if without is None:
        times = times_in(record.spans(embedding.depth), MOST_CENTRES)
    else:
        times, (first, stop) = times_in(space.spans, MOST_CENTRES), space.folds[without]
        times = times[(times < first) | (times >= stop)]
    points, y = scaling @ embedding.at(record, times, site) + offset[:, None], record.y[:, 0, times]
    centres, mean = np.ascontiguousarray(points.T), y.mean(axis=1)
    penalty, failed = max(ridge * len(times), _LEAST_PENALTY), True
    while failed:
        matrix = bumps(centres, points).T  # in Fortran order, so that LAPACK copies nothing
        matrix[np.diag_indices(len(times))] += penalty
        _, weights, failed = lapack.dposv(matrix, y.T - mean, lower=True, overwrite_a=True)
        penalty *= 100
    outputs = np.arange(record.ny)
    term = GaussianTerm(embedding, outputs, scaling, offset, centres, weights.T.copy()[None])
    constant = Regression.of([], np.empty((record.ny, 0)), mean, outputs)
    return Regression(record.ny, (*constant.terms, term))
