"""Sums of products of two-variable tensor Hermite features, without the features.

Each product is a polynomial of twice the degree on each axis, so its sum over the samples equals a
weighted sum over a Chebyshev grid, and the weights follow from the samples' Chebyshev moments.
"""

import numpy as np
from numpy.polynomial import chebyshev

from missingdyn.closures.terms.polynomial import hermite_table
from missingdyn.support.arrays import Floats
from missingdyn.support.compiled import kernel

# Rounding grows as exp(REACH^2), so samples beyond this many standard deviations go the direct way.
REACH = 4.0
_BLOCK = 1024


class GridSums:
    """Accumulates whitened samples that lie within `REACH`."""

    def __init__(self, degree: int, outputs: int) -> None:
        self.degree = degree
        self.moments = np.zeros((2 * degree + 1, 2 * degree + 1))
        self.target_moments = np.zeros((outputs, degree + 1, degree + 1))

    def add(self, whitened: Floats, targets: Floats) -> None:
        width = self.degree + 1
        for first in range(0, whitened.shape[1], _BLOCK):
            block = slice(first, first + _BLOCK)
            a, b = (_chebyshev_table(axis[block] / REACH, 2 * width - 1) for axis in whitened)
            self.moments += a @ b.T
            for moments, target in zip(self.target_moments, targets[:, block], strict=True):
                moments += (a[:width] * target) @ b[:width].T

    def finish(self, out: Floats) -> Floats:
        """Write the feature-feature sums to `out`; return the target-feature sums."""
        width = self.degree + 1
        count = 2 * self.degree + 1
        nodes = chebyshev.chebpts1(count)
        to_weights = np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T
        table = hermite_table(nodes * REACH, self.degree)
        pairs = table[:, None] * table
        right = to_weights @ self.moments @ to_weights.T @ pairs.reshape(-1, count).T
        for i in range(width):
            rows = (pairs[i, i:] @ right).reshape(-1, width, width).transpose(1, 0, 2)
            band = rows.reshape(width, -1)
            out[i * width : (i + 1) * width, i * width :] = band
            out[i * width :, i * width : (i + 1) * width] = band.T
        single = (table @ to_weights)[:, :width]
        return (single @ self.target_moments @ single.T).reshape(len(self.target_moments), -1)


@kernel
def _chebyshev_table(points: Floats, count: int) -> Floats:
    table = np.empty((count, len(points)))
    for i in range(len(points)):
        table[0, i] = 1.0
        table[1, i] = points[i]
    for k in range(2, count):
        new = table[k]
        last = table[k - 1]
        before = table[k - 2]
        for i in range(len(points)):
            new[i] = 2 * points[i] * last[i] - before[i]
    return table
