"""Two summaries of many samples, from either of which a ridge regression can be solved.

A sample lists the features and then the targets. Solutions are coefficients (target, feature) and
intercepts, which are not penalised. A ridge is one number, or one for each feature.
"""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.bases.pod import pod_modes
from missingdyn.support.arrays import Floats, Ints

Solution = tuple[Floats, Floats]
# In QR, a ridge this small changes nothing but what rounding has made of collinear features.
_LEAST_RIDGE = 1e-28
_PANEL = 32  # columns that LAPACK takes at a time


@dataclass
class Sums:
    """Sums of v and of v v^T over the samples v: the paper's C_ZZ and C_YZ."""

    count: int
    first: Floats
    second: Floats

    @classmethod
    def zeros(cls, size: int) -> "Sums":
        return cls(0, np.zeros(size), np.zeros((size, size)))

    @classmethod
    def of(cls, rows: Floats) -> "Sums":
        return cls(rows.shape[1], rows.sum(axis=1), rows @ rows.T)

    def add(self, rows: Floats) -> None:
        self.count += rows.shape[1]
        self.first += rows.sum(axis=1)
        self.second += rows @ rows.T

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.count + other.count, self.first + other.first, self.second + other.second)

    def select(self, index: Ints) -> "Sums":
        return Sums(self.count, self.first[index], self.second[np.ix_(index, index)])

    def covariance(self, size: int | None = None) -> Floats:
        """Of the first `size` entries; in Fortran order, so that LAPACK copies nothing."""
        from scipy.linalg import blas

        matrix = (self.second[:size, :size] / self.count).T
        mean = self.first[:size] / self.count
        if matrix.size:
            return blas.dger(-1.0, mean, mean, a=matrix, overwrite_a=True)
        return matrix

    def error(self, solution: Solution) -> float:
        """The mean squared residual of a solution on these samples."""
        coefficients, intercept = solution
        residual = np.hstack([-coefficients, np.eye(len(intercept))])
        squares = np.sum(residual @ self.second * residual) - 2 * intercept @ residual @ self.first
        return float(squares / self.count + intercept @ intercept) / len(intercept)

    def errors(self, solution: Solution) -> Floats:
        """The same for each target by itself."""
        coefficients, intercept = solution
        residual = np.hstack([-coefficients, np.eye(len(intercept))])
        squares = np.sum(residual @ self.second * residual, axis=1)
        squares -= 2 * intercept * (residual @ self.first)
        return squares / self.count + intercept**2

    def solve(
        self,
        targets: int,
        ridge: float | Floats,
        cutoff: float = 0.0,
        rank: int | None = None,
        prior: Floats | None = None,
    ) -> Solution:
        """`cutoff` and `rank` truncate the POD of the features. The ridge pulls towards `prior`."""
        from scipy.linalg import lapack

        size = len(self.first) - targets
        mean = self.first / self.count
        ridges = np.broadcast_to(ridge, size)
        c_zy = self.second[:size, size:] / self.count - np.outer(mean[:size], mean[size:])
        if prior is not None:
            c_zy += ridges[:, None] * prior.T
        failed = True
        if size and ridges.all() and not cutoff and rank is None:
            matrix = self.covariance(size)
            matrix[np.diag_indices(size)] += ridges
            _, solution, failed = lapack.dposv(matrix, c_zy, lower=True, overwrite_a=True)
        if failed:
            matrix = self.covariance(size)
            common = ridges.min() if size else 0.0
            matrix[np.diag_indices(size)] += ridges - common
            variances, directions = pod_modes(matrix, cutoff, rank)
            solution = (directions / (variances + common)) @ (directions.T @ c_zy)
        return solution.T, mean[size:] - solution.T @ mean[:size]


@dataclass
class Factor:
    """The triangle R of the QR factorisation of the samples, after a leading column of ones.

    `Sums` squares the samples and so loses half the digits. This keeps them, at twice the cost.
    """

    count: int
    triangle: Floats

    @classmethod
    def zeros(cls, size: int) -> "Factor":
        return cls(0, np.zeros((size + 1, size + 1), order="F"))

    def add(self, rows: Floats) -> None:
        self.count += rows.shape[1]
        self.triangle = _joined(self.triangle, np.vstack([np.ones(rows.shape[1]), rows]).T, 0)

    def __add__(self, other: "Factor") -> "Factor":
        joined = _joined(self.triangle, other.triangle, len(other.triangle))
        return Factor(self.count + other.count, joined)

    def solve(self, targets: int, ridge: float | Floats) -> Solution:
        from scipy.linalg import solve_triangular

        size = len(self.triangle) - targets
        penalty = np.zeros(len(self.triangle))
        penalty[1:size] = np.sqrt(self.count * np.maximum(ridge, _LEAST_RIDGE))
        triangle = _joined(self.triangle, np.diag(penalty), len(penalty))
        solution = solve_triangular(triangle[:size, :size], triangle[:size, size:])
        return solution[1:].T, solution[0]


def _joined(triangle: Floats, rows: Floats, triangular_rows: int) -> Floats:
    from scipy.linalg.lapack import dtpqrt

    return dtpqrt(triangular_rows, min(_PANEL, len(triangle)), triangle, rows)[0]
