"""Choose the few features of a regression that explain most, from the sums of its samples.

Features are added one at a time (Chen, Billings and Luo, Int. J. Control 50 (1989) 1873). An early
pick is often only a stand-in for several true ones, so after each addition, picks are exchanged
for other features while that lowers the error.
"""

import numpy as np

from missingdyn.closures.least_squares import Sums
from missingdyn.support.arrays import Floats

_COLLINEAR = 1e-11  # a feature with less of its variance left is explained by the others
_ROUNDING = 1e-14  # of the variance of a target
_WORTH_AN_EXCHANGE = 0.01  # of the squared error; a smaller gain may well be chance


def best_subsets(sums: Sums, kept: int, targets: int, most: int) -> list[list[int]]:
    """A subset of each size up to `most`, for a regression that has the first `kept` features.

    Each lists places among the other features.
    """
    covariance = sums.covariance()
    least_variances = _COLLINEAR * np.diag(covariance)
    for feature in range(kept):
        variance = covariance[feature, feature]
        if variance > least_variances[feature]:
            covariance -= np.outer(covariance[feature], covariance[feature] / variance)
    covariance = covariance[kept:, kept:]
    least_variances = least_variances[kept:-targets]

    subsets: list[list[int]] = []
    fit = _SubsetFit(covariance, least_variances, [])
    while len(subsets) < most and fit.error > _ROUNDING * targets:
        larger = fit.with_best_addition()
        if larger is None:
            break
        fit = larger
        while better := fit.with_best_exchange():
            fit = better
        subsets.append(fit.picked)
    return subsets


class _SubsetFit:
    """The regression on the `picked` features, and what it leaves of the others and the targets.

    `covariance` is that of all features, and then of the targets.

    Attributes:
        variances: (feature,), of what is left of each.
        with_targets: (target, feature): the covariance of what is left of both.
        error: The variance that is left of the targets, summed.
    """

    def __init__(self, covariance: Floats, least_variances: Floats, picked: list[int]) -> None:
        from scipy.linalg import solve_triangular

        self.covariance = covariance
        self.least_variances = least_variances
        self.picked = picked
        size = len(least_variances)
        root = np.linalg.cholesky(covariance[np.ix_(picked, picked)])
        # It turns the picks into uncorrelated directions of variance 1.
        self._whitening = solve_triangular(root, np.eye(len(picked)), lower=True)
        self._along = solve_triangular(root, covariance[picked], lower=True)
        left = np.diag(covariance) - (self._along**2).sum(axis=0)
        explained = self._along[:, size:].T @ self._along[:, :size]
        self.variances = left[:size]
        self.with_targets = covariance[size:, :size] - explained
        self.error = float(left[size:].sum())

    def with_best_addition(self) -> "_SubsetFit | None":
        """None if every other feature only repeats the picks."""
        gains = self._gains(self.with_targets, self.variances)
        if gains.max() <= 0:
            return None
        return self._of([*self.picked, int(gains.argmax())])

    def with_best_exchange(self) -> "_SubsetFit | None":
        """None unless another feature in the place of one pick is clearly better."""
        size = len(self.variances)
        # Without a pick, the fit loses the one direction that no other pick has a part in.
        own_directions = self._whitening / np.linalg.norm(self._whitening, axis=0)
        freed = own_directions.T @ self._along
        of_features = freed[:, :size]  # (pick, feature)
        of_targets = freed[:, size:]  # (pick, target)
        with_targets = self.with_targets + of_targets[:, :, None] * of_features[:, None, :]
        gains = self._gains(with_targets, self.variances + of_features**2)
        gains -= (of_targets**2).sum(axis=1, keepdims=True)
        place, feature = np.unravel_index(gains.argmax(), gains.shape)
        picked = list(self.picked)
        picked[place] = int(feature)
        # The gain is worked out anew, since rounding can promise one that is not there.
        other = self._of(picked)
        if other and max(other.error, _ROUNDING) < (1 - _WORTH_AN_EXCHANGE) * self.error:
            return other
        return None

    def _gains(self, with_targets: Floats, variances: Floats) -> Floats:
        """How much each feature would take off the error. A repeat of the picks takes nothing."""
        divisors = np.where(variances > self.least_variances, variances, np.inf)
        return (with_targets**2).sum(axis=-2) / divisors

    def _of(self, picked: list[int]) -> "_SubsetFit | None":
        try:
            return _SubsetFit(self.covariance, self.least_variances, picked)
        except np.linalg.LinAlgError:  # they are collinear, to rounding
            return None
