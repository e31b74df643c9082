"""How the variance of fields on a grid is shared between scales."""

import numpy as np

from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats, Ints, chunks

_VALUES_AT_ONCE = 2**20


def shells(grid: Grid) -> Ints:
    """The wavenumber of each mode, rounded, in waves across the longest axis."""
    along = []
    for size, periodic in zip(grid.shape, grid.periodic, strict=True):
        # A bounded axis has cosines, each with half a wave more than the last.
        if periodic:
            per_cell = np.fft.fftfreq(size)
        else:
            per_cell = np.arange(size) / (2 * size)
        along.append(per_cell * max(grid.shape))
    return np.sqrt(sum(k**2 for k in np.meshgrid(*along, indexing="ij"))).round().astype(int)


def spectrum(anomalies: Floats, grid: Grid) -> Floats:
    """(channel, shell), from (channel, site, time). The shells add up to the mean square.

    Times with a gap are left out.
    """
    from scipy import fft

    shell = shells(grid).ravel()
    known = np.flatnonzero(np.isfinite(anomalies).all(axis=(0, 1)))
    power = np.zeros((len(anomalies), len(shell)))
    for first, stop in chunks([(0, len(known))], 1 + _VALUES_AT_ONCE // grid.sites):
        modes = grid.as_field(np.moveaxis(anomalies[..., known[first:stop]], 2, 0))
        for axis, periodic in enumerate(grid.periodic, 2):
            modes = (fft.fft if periodic else fft.dct)(modes, axis=axis, norm="ortho")
        power += (np.abs(modes) ** 2).sum(axis=0).reshape(power.shape)
    by_shell = np.array([np.bincount(shell, of_channel) for of_channel in power])
    return by_shell / (grid.sites * (len(known) or np.nan))
