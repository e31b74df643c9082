"""Learn the scatter of y about its conditional mean: as noise to add, and as a conditional law."""

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.bases.hermite import Hermite
from missingdyn.closure import Closure, Law
from missingdyn.embedding import Embedding
from missingdyn.errors import InputError
from missingdyn.estimator import Regression, Sums, assemble, solve
from missingdyn.limits import MAX_MISSING_VALUES
from missingdyn.matrices import psd_root
from missingdyn.noise import SCALE_RANGE, Noise, covariance_factor
from missingdyn.record import Record, times_in
from missingdyn.settings import AUTO, Settings

_SAMPLES = 200_000
_ATOMS = 48
_LEAST_CORRELATION = 0.1
_LEAST_LOG_SCORE_GAIN = 0.01


def fit_noise(
    record: Record, closure: Closure, settings: Settings, moving_average: Floats | None = None
) -> Noise:
    """With `auto`, the noise depends on its own past and on the state where the data show that."""
    if record.ny * record.sites > MAX_MISSING_VALUES:
        raise InputError(
            f"Noise is limited to {MAX_MISSING_VALUES} missing values at a time, and there are "
            f"{record.ny * record.sites}. Give --noise none, or use fewer variables."
        )
    ma = np.zeros(record.ny) if moving_average is None else moving_average
    # Lags of y already carry the memory; an AR(1) on top of them inflates the variance.
    remembers = (closure.mean.taps[:, 0] >= record.nx).any()
    behind = int(settings.noise == "ar1" or (settings.noise == AUTO and not remembers))
    times = _times(record, closure, behind)
    now = _residuals(record, closure, times)
    before = _residuals(record, closure, times - 1) if behind else np.zeros_like(now)
    scale = _fit_scale(record, closure, times, now) if settings.noise == AUTO else None
    if scale:
        now = now / np.clip(scale.at(record, times), *SCALE_RANGE)
        before = before / np.clip(scale.at(record, times - behind), *SCALE_RANGE)
    ar = (now * before).sum(axis=(1, 2)) / np.maximum((before**2).sum(axis=(1, 2)), 1e-300)
    shown = np.abs(ar) > max(_LEAST_CORRELATION, 3 / np.sqrt(len(times)))
    ar = np.clip(ar, -0.9999, 0.9999) * (shown | (settings.noise == "ar1")) * (ma == 0)
    innovations = (now - ar[:, None, None] * before) / np.sqrt(1 + ma**2)[:, None, None]
    if settings.noisy is not None:
        if not set(settings.noisy) <= set(range(record.ny)):
            raise InputError(f"noisy must list channels of y, from 0 to {record.ny - 1}.")
        quiet = np.setdiff1d(np.arange(record.ny), settings.noisy)
        innovations[quiet], ar[quiet] = 0.0, 0.0
    return Noise(covariance_factor(innovations, settings.pooled), ar, ma, scale)


def fit_law(record: Record, closure: Closure) -> Law:
    """Embed the residual in a basis of cells, whose conditional means are their probabilities."""
    times = _times(record, closure, 0)
    residuals = _residuals(record, closure, times).reshape(record.ny, -1)
    atoms, cell = _quantise(residuals)
    indicators = (cell == np.arange(len(atoms))[:, None]).astype(float)
    basis, features = _summary(record, closure, times)
    coefficients, _ = _regress(features, indicators)
    # Shrink by the share of the fitted variation that sampling noise alone would give.
    share = indicators.mean(axis=1)
    explained = ((coefficients @ features).var(axis=1) / share).sum()
    expected = (len(atoms) - 1) * (len(features) - 1) / len(cell)
    coefficients *= max(0.0, 1 - expected / explained) if explained > 0 else 0.0
    intercept = share - coefficients @ features.mean(axis=1)
    terms = assemble([basis], coefficients, intercept, np.arange(len(atoms)))
    return Law(Regression(len(atoms), terms), atoms)


def _times(record: Record, closure: Closure, behind: int) -> Ints:
    spans = record.spans(closure.mean.depth + behind)
    return times_in(spans, max(_SAMPLES // record.sites, 8 * record.sites * record.ny))


def _residuals(record: Record, closure: Closure, times: Ints) -> Floats:
    return record.values[record.nx :, :, times] - closure.guarded(closure.mean.at(record, times))


def _summary(record: Record, closure: Closure, times: Ints) -> tuple[Hermite, Floats]:
    """A small basis on the leading modes of a site's own z, and its features at `times`."""
    taps = closure.mean.taps
    taps = np.unique(taps[taps[:, 2] == 0], axis=0)
    taps = taps[np.argsort(taps[:, 1], kind="stable")][: 8 * len(record.values)]
    embedding = Embedding(taps) if len(taps) else Embedding.of([0], [0])
    z = embedding.at(record, times, np.arange(record.sites))
    degree = 1 if z.shape[1] < 2000 else 6 if len(z) == 1 else 3
    basis = Hermite.of(embedding, z, degree, True, reach=3.0, rank=4)
    return basis, basis.features(z)


def _regress(features: Floats, targets: Floats) -> tuple[Floats, Floats]:
    sums = Sums.zeros(len(features) + len(targets))
    sums.add(np.concatenate([features, targets]))
    return solve(sums, len(targets), 1e-6)


def _fit_scale(
    record: Record, closure: Closure, times: Ints, residuals: Floats
) -> Regression | None:
    """The residual's relative size as a function of z, if that holds up on unseen times."""
    basis, features = _summary(record, closure, times)
    size = np.abs(residuals).reshape(record.ny, -1)
    size = (size + 1e-300) / (size.mean(axis=1, keepdims=True) + 1e-300)
    early = np.tile(np.arange(len(times)) < len(times) // 2, record.sites)
    if early.sum() < 10 * len(features):
        return None
    coefficients, intercept = _regress(features[:, early], size[:, early])
    scale = np.clip(coefficients @ features[:, ~early] + intercept[:, None], *SCALE_RANGE)
    # The gain in the log score of a Laplace law, which a few outliers cannot sway.
    gain = (size[:, ~early] * (1 - 1 / scale) - np.log(scale)).mean(axis=0)
    if gain.mean() < max(_LEAST_LOG_SCORE_GAIN, 3 * gain.std() / np.sqrt(len(gain))):
        return None
    return Regression(record.ny, assemble([basis], *_regress(features, size), np.arange(record.ny)))


def _quantise(samples: Floats) -> tuple[Floats, Ints]:
    """Atoms (atom, channel) with the samples' mean and covariance, and the cell of each sample."""
    from scipy.cluster.vq import vq

    spread = np.maximum(samples.std(axis=1), 1e-150)
    mean = samples.mean(axis=1)
    points = (samples.T - mean) / spread
    count = int(np.clip(len(points) // 8, 1, max(_ATOMS, 2 * len(samples))))
    # Lloyd's algorithm, started along a ranking that also reaches into the tails.
    quantiles = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    centres = points[np.argsort(points[:, 0])[(quantiles * len(points)).astype(int)]]
    for _ in range(8):
        cell = np.unique(vq(points, centres, check_finite=False)[0], return_inverse=True)[1]
        counts = np.bincount(cell)
        centres = np.stack([np.bincount(cell, column) / counts for column in points.T], axis=1)
    between = centres.T @ (centres * counts[:, None]) / len(points)
    whole = points.T @ points / len(points)
    stretch = np.linalg.pinv(psd_root(between), rcond=1e-6) @ psd_root(whole)
    return mean + centres @ stretch * spread, cell
