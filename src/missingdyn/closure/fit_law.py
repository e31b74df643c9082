"""Fit the conditional law p(y | z).

    P(y in cell k | z) = [C_YZ (C_ZZ + λI)⁻¹ φ(z)]_k

This is equation 7 of Jiang and Harlim (arXiv:1905.08082), with the indicators of some cells as the
basis on y.
"""

from dataclasses import replace

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, evenly, psd_root
from missingdyn.closure.averaging import WIDTH, DiscreteLaw
from missingdyn.closure.bases import Features, Request
from missingdyn.closure.bases.kernel import KernelBasis
from missingdyn.closure.noise import Scatter, regress
from missingdyn.closure.regression import Regression
from missingdyn.dynamics.integrate import Quadrature

_ATOMS = 48
_SAMPLES_PER_ATOM = 8
_LLOYD_ROUNDS = 8
_ENOUGH_TO_COMPARE = 2000  # samples; with fewer, a more flexible law would only follow chance
_FEWEST_TIMES = 40  # on a grid, so that a fifth of them can be held out
_TRIAL_SAMPLES = 50_000
_FEW = 2  # channels of y; in more, the atoms lie too far apart for a narrow kernel
_SCORED_SAMPLES = 4000
_GAUSSIANS = 60  # basis functions of a flexible law
_GAUSSIAN_WIDTH = 0.3  # of the spread of z
_WIDTHS = (WIDTH, 0.16, 0.1, 0.06)  # of a density's kernels, as shares of the law's spread
_CLEAR_GAIN = 0.02  # in the log density of a held-out sample
_OUTLIERS = 1e-3  # added to a density in units of the spread, so that no sample decides a score


def fit_law(
    scatter: Scatter, curved: bool, times: Ints, is_flexible: bool = False, centred: bool = True
) -> DiscreteLaw:
    """Embed y in a basis of cells, whose conditional means are their probabilities."""
    record = scatter.record
    values = scatter.residuals(times) if centred else record.y[..., times]
    # In a run each atom costs a call of a curved drift, and half as many serve a plain scalar law.
    most = _ATOMS // 2 if curved and record.ny == 1 and not is_flexible else _ATOMS
    atoms, cell = _quantise(values.reshape(record.ny, -1), most)
    indicators = cell == np.arange(len(atoms))[:, None]
    sets, features = _gaussians(scatter, times) if is_flexible else scatter.small_basis(times)
    coefficients, _ = regress(features, indicators)
    share = indicators.mean(axis=1)
    root = np.sqrt(share)[:, None]  # of an indicator's variance
    scaled = coefficients / root
    covariance = scaled @ np.atleast_2d(np.cov(features, bias=True)) @ scaled.T * len(cell)
    if is_flexible:
        gains = _gains_by_mode(covariance, len(features))
    else:
        # A curved drift needs an exact mean, which the data fix far better than the law's shape.
        directions = np.linalg.qr(root * (atoms - share @ atoms))[0]
        shifts = directions if curved else directions[:, :0]
        gains = _gains_by_part(covariance, len(features), shifts @ shifts.T)
    coefficients = root * gains @ scaled
    intercept = share - coefficients @ features.mean(axis=1)
    probabilities = Regression.of(sets, coefficients, intercept, np.arange(len(atoms)))
    return DiscreteLaw(probabilities, atoms, centred)


def _gains_by_part(covariance: Floats, features: int, projection: Floats) -> Floats:
    """Shrink a subspace, and the rest, by the share of its variation that sampling would give.

    `covariance` is that of the fitted indicators, in units of their sampling error.
    """
    gains = np.zeros_like(covariance)
    rank = np.trace(projection)
    rest = np.eye(len(covariance)) - projection
    for part, degrees in ((projection, rank), (rest, len(covariance) - 1 - rank)):
        explained = np.trace(part @ covariance)
        if explained > 0:
            gains += part * max(0.0, 1 - degrees * (features - 1) / explained)
    return gains


def _gains_by_mode(covariance: Floats, features: int) -> Floats:
    """The same for each mode. By the Marchenko-Pastur law, those of sampling end at `edge`."""
    edge = (np.sqrt(len(covariance)) + np.sqrt(features)) ** 2
    variances, modes = np.linalg.eigh(covariance)
    return modes * (1 - edge / np.maximum(variances, edge)) @ modes.T


def _gaussians(scatter: Scatter, times: Ints) -> tuple[list[Features], Floats]:
    """As `Scatter.small_basis`. They can follow a narrow peak that moves with z."""
    record = scatter.record
    sites = np.arange(record.sites)
    z = scatter.recent()
    spans = record.spans(z.depth)
    request = Request(z, record, spans, sites, width=_GAUSSIAN_WIDTH, centres=_GAUSSIANS)
    (gaussians,) = KernelBasis().beside_linear(request)
    return [gaussians], gaussians.features(z.at(record, times, sites))


def likeliest_law(scatter: Scatter, curved: bool) -> DiscreteLaw:
    """The plain law or, if that has sharp features, the form and width that suit held-out data."""
    record = scatter.record
    times = scatter.times()
    plain = fit_law(scatter, curved, times)
    if len(times) < max(_ENOUGH_TO_COMPARE / record.sites, _FEWEST_TIMES) or record.ny > _FEW:
        return plain
    cut = len(times) * 4 // 5
    early = evenly(times[:cut], 1 + _TRIAL_SAMPLES // record.sites)
    late = evenly(times[cut:], 1 + _SCORED_SAMPLES // record.sites)
    usual = plain.kernel_width
    smooth, sharp = (_log_density(scatter, plain, width, late) for width in (usual, usual / 2))
    if sharp < smooth + _CLEAR_GAIN:
        return plain
    scores: dict[tuple[tuple[bool, bool], float], float] = {}
    for form in ((False, True), (True, True), (True, False)):
        law = fit_law(scatter, curved, early, *form)
        scores |= {(form, width): _log_density(scatter, law, width, late) for width in _WIDTHS}
    form, width = max(scores, key=scores.__getitem__)
    return replace(fit_law(scatter, curved, times, *form), width=width)


def _log_density(scatter: Scatter, law: DiscreteLaw, width: float, times: Ints) -> float:
    """Of each channel of y by itself, as a mean over the samples."""
    record = scatter.record
    y = record.y[..., times]
    residuals = scatter.residuals(times)
    weights = law.weights(law.probabilities.at(record, times))
    density = Quadrature(law.about(y - residuals), weights).density(y[..., None], width)[..., 0]
    spread = residuals.std(axis=(1, 2), keepdims=True)
    return float(np.log(density * spread + _OUTLIERS).mean())


def _quantise(samples: Floats, most: int) -> tuple[Floats, Ints]:
    """Atoms (atom, channel) with the samples' mean and covariance, and the cell of each sample."""

    spread = np.maximum(samples.std(axis=1), np.sqrt(TINY))
    mean = samples.mean(axis=1)
    points = (samples.T - mean) / spread
    count = int(np.clip(len(points) // _SAMPLES_PER_ATOM, 1, max(most, 2 * len(samples))))
    # Lloyd's algorithm, started along a ranking that also reaches into the tails.
    quantiles = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    centres = points[np.argsort(points[:, 0])[(quantiles * len(points)).astype(int)]]
    for _ in range(_LLOYD_ROUNDS):
        cell = np.unique(_nearest(points, centres), return_inverse=True)[1]
        counts = np.bincount(cell)
        centres = np.stack([np.bincount(cell, column) / counts for column in points.T], axis=1)
    between = centres.T @ (centres * counts[:, None]) / len(points)
    whole = points.T @ points / len(points)
    stretch = np.linalg.pinv(psd_root(between), rcond=1e-6) @ psd_root(whole)
    return mean + centres @ stretch * spread, cell


def _nearest(points: Floats, centres: Floats) -> Ints:
    if points.shape[1] == 1:  # the centres then stay in order
        return np.searchsorted((centres[1:, 0] + centres[:-1, 0]) / 2, points[:, 0])
    from scipy.cluster.vq import vq

    return vq(points, centres, check_finite=False)[0]
