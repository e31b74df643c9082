"""Learn the conditional law of y less its mean, as the probabilities of some cells."""

import numpy as np

from missingdyn.closures.closure import Closure, DiscreteLaw
from missingdyn.closures.regression import Regression
from missingdyn.closures.scatter import Scatter, regress
from missingdyn.data.record import Record
from missingdyn.support.arrays import TINY, Floats, Ints
from missingdyn.support.matrices import psd_root

_ATOMS = 48
_SAMPLES_PER_ATOM = 8
_LLOYD_ROUNDS = 8


def fit_law(record: Record, closure: Closure) -> DiscreteLaw:
    """Embed the residual in a basis of cells, whose conditional means are their probabilities."""
    scatter = Scatter(record, closure)
    times = scatter.times()
    residuals = scatter.residuals(times).reshape(record.ny, -1)
    atoms, cell = _quantise(residuals)
    indicators = (cell == np.arange(len(atoms))[:, None]).astype(float)
    sets, features = scatter.small_basis(times)
    coefficients, _ = regress(features, indicators)
    # Shrink by the share of the fitted variation that sampling noise alone would give.
    share = indicators.mean(axis=1)
    explained = ((coefficients @ features).var(axis=1) / share).sum()
    expected = (len(atoms) - 1) * (len(features) - 1) / len(cell)
    coefficients *= max(0.0, 1 - expected / explained) if explained > 0 else 0.0
    intercept = share - coefficients @ features.mean(axis=1)
    return DiscreteLaw(Regression.of(sets, coefficients, intercept, np.arange(len(atoms))), atoms)


def _quantise(samples: Floats) -> tuple[Floats, Ints]:
    """Atoms (atom, channel) with the samples' mean and covariance, and the cell of each sample."""
    from scipy.cluster.vq import vq

    spread = np.maximum(samples.std(axis=1), np.sqrt(TINY))
    mean = samples.mean(axis=1)
    points = (samples.T - mean) / spread
    count = int(np.clip(len(points) // _SAMPLES_PER_ATOM, 1, max(_ATOMS, 2 * len(samples))))
    # Lloyd's algorithm, started along a ranking that also reaches into the tails.
    quantiles = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    centres = points[np.argsort(points[:, 0])[(quantiles * len(points)).astype(int)]]
    for _ in range(_LLOYD_ROUNDS):
        cell = np.unique(vq(points, centres, check_finite=False)[0], return_inverse=True)[1]
        counts = np.bincount(cell)
        centres = np.stack([np.bincount(cell, column) / counts for column in points.T], axis=1)
    between = centres.T @ (centres * counts[:, None]) / len(points)
    whole = points.T @ points / len(points)
    stretch = np.linalg.pinv(psd_root(between), rcond=1e-6) @ psd_root(whole)
    return mean + centres @ stretch * spread, cell
