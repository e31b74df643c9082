"""Sums of products of lagged values, from cross-correlations.

Over a series padded with zeros, the sum of a product depends only on the difference of the two
lags. Taking away the windows that overhang either end leaves the sum over whole windows.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from missingdyn.support.arrays import Floats, Ints, power_of_two_above


def lag_sums(series: Floats, stream: Ints, lag: Ints) -> tuple[Floats, Floats]:
    """Sums of z and of z z^T, where z[a] = series[stream[a], t - lag[a]], over every possible t."""
    depth = int(lag.max())
    length = series.shape[1]
    correlation = _cross_correlation(series, depth)
    difference = lag - lag[:, None]
    a = stream[:, None]
    b = stream
    products = np.where(
        difference >= 0, correlation[a, b, difference], correlation[b, a, -difference]
    )
    sums = series.sum(axis=1)[stream]
    padding = np.zeros((len(series), depth))
    for end in ([padding, series[:, :depth]], [series[:, length - depth :], padding]):
        overhanging = sliding_window_view(np.hstack(end), depth, axis=1)[stream, depth - lag]
        products -= overhanging @ overhanging.T
        sums -= overhanging.sum(axis=1)
    return sums, products


def _cross_correlation(series: Floats, depth: int) -> Floats:
    """out[a, b, d] is the sum of series[a, t] * series[b, t - d], by FFT of one block at a time."""
    size = power_of_two_above(8 * depth + 255)  # so that the overlap is a small part of a block
    spectrum = np.zeros((len(series), len(series), size // 2 + 1), dtype=complex)
    for first in range(0, series.shape[1], size - depth):
        past = min(first, depth)
        block = series[:, first - past : first + size - depth].copy()
        extended = np.fft.rfft(block, size).conj()
        block[:, :past] = 0.0
        spectrum += np.fft.rfft(block, size)[:, None] * extended
    return np.fft.irfft(spectrum, size)[:, :, : depth + 1]
