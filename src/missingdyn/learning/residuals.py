"""Learn the scatter of y about its conditional mean: as noise to add, and as a conditional law."""

import numpy as np

from missingdyn.closures.bases.hermite import Hermite
from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.products import wave_embedding
from missingdyn.closures.bases.protocol import Features
from missingdyn.closures.closure import Closure, Law
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.least_squares import Solution, Sums
from missingdyn.closures.noise import SCALE_RANGE, Noise, covariance_factor
from missingdyn.closures.regression import Regression
from missingdyn.data.grid import Grid
from missingdyn.data.record import Record
from missingdyn.learning.settings import Settings
from missingdyn.support.arrays import TINY, Floats, Ints, times_in
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.limits import MAX_MISSING_VALUES
from missingdyn.support.matrices import psd_root
from missingdyn.support.options import AUTO

SAMPLES = 200_000  # they fix a variance to a few parts in a thousand
_SAMPLES_PER_VALUE = 8  # so that the covariance across sites has full rank
_ATOMS, _SAMPLES_PER_ATOM, _LLOYD_ROUNDS = 48, 8, 8
# Dependence on the past or the state is kept if it is this large, and this many standard errors.
_LEAST_CORRELATION, _LEAST_LOG_SCORE_GAIN, _SIGNIFICANT = 0.1, 0.01, 3
_LARGEST_CORRELATION = 0.9999  # at 1 the noise would grow without bound
# The scatter's small basis: its lags, its modes, its clamp, and the samples to make it curved.
_RECENT_LAGS, _MODES, _REACH, _ENOUGH_TO_CURVE = 8, 4, 3.0, 2000
_RIDGE = 1e-6


def fit_noise(
    record: Record,
    closure: Closure,
    settings: Settings,
    moving_average: Floats | None = None,
    samples: int = SAMPLES,
) -> Noise:
    """With `auto`, the noise depends on its own past and on the state where the data show that."""
    _check_size(record)
    ma = np.zeros(record.ny) if moving_average is None else moving_average
    # Lags of y already carry the memory; an AR(1) on top of them inflates the variance.
    remembers = np.isin(closure.mean.embedding.channels, record.y_channels).any()
    may_persist = settings.noise == "ar1" or (settings.noise == AUTO and not remembers)
    times = _times(record, closure, 1 if may_persist else 0, samples)
    now = _residuals(record, closure, times)
    scale = _fit_scale(record, closure, times, now) if settings.noise == AUTO else None

    def unscaled(residuals: Floats, at: Ints) -> Floats:
        return residuals / np.clip(scale.at(record, at), *SCALE_RANGE) if scale else residuals

    innovations, ar = unscaled(now, times), np.zeros(record.ny)
    if may_persist:
        before = unscaled(_residuals(record, closure, times - 1), times - 1)
        if settings.noise_steps:
            ar[:] = np.exp(-1 / settings.noise_steps)
            innovations = innovations * np.sqrt(1 - ar**2)[:, None, None]  # keeps the variance
        else:
            ar = np.where(ma == 0, _persistence(innovations, before, settings), 0.0)
            innovations = innovations - ar[:, None, None] * before
    innovations = innovations / np.sqrt(1 + ma**2)[:, None, None]
    if settings.noisy is not None:
        if not set(settings.noisy) <= set(range(record.ny)):
            raise InputError(f"noisy must list channels of y, from 0 to {record.ny - 1}.")
        quiet = np.setdiff1d(np.arange(record.ny), settings.noisy)
        innovations[quiet], ar[quiet] = 0.0, 0.0
    if record.ny * record.sites > MAX_MISSING_VALUES:
        innovations = innovations.reshape(record.ny, 1, -1)  # independent from site to site
    on_ring = settings.pooled and record.geometry == Grid.ring(record.sites)
    return Noise(covariance_factor(innovations, on_ring), ar, ma, scale)


def fit_law(record: Record, closure: Closure) -> Law:
    """Embed the residual in a basis of cells, whose conditional means are their probabilities."""
    times = _times(record, closure, 0, SAMPLES)
    residuals = _residuals(record, closure, times).reshape(record.ny, -1)
    atoms, cell = _quantise(residuals)
    indicators = (cell == np.arange(len(atoms))[:, None]).astype(float)
    sets, features = _small_basis(record, closure, times)
    coefficients, _ = _regress(features, indicators)
    # Shrink by the share of the fitted variation that sampling noise alone would give.
    share = indicators.mean(axis=1)
    explained = ((coefficients @ features).var(axis=1) / share).sum()
    expected = (len(atoms) - 1) * (len(features) - 1) / len(cell)
    coefficients *= max(0.0, 1 - expected / explained) if explained > 0 else 0.0
    intercept = share - coefficients @ features.mean(axis=1)
    return Law(Regression.of(sets, coefficients, intercept, np.arange(len(atoms))), atoms)


def _check_size(record: Record) -> None:
    if record.ny > MAX_MISSING_VALUES:
        raise InputError(
            f"Noise is limited to {MAX_MISSING_VALUES} missing values at a site, and there are "
            f"{record.ny}. Give {spelled('noise', 'none')}, or {spelled('modes')}."
        )


def _persistence(now: Floats, before: Floats, settings: Settings) -> Floats:
    """Each channel's autocorrelation at the first lag, or zero where it could be chance."""
    ar = (now * before).sum(axis=(1, 2)) / np.maximum((before**2).sum(axis=(1, 2)), TINY)
    clear = np.abs(ar) > max(_LEAST_CORRELATION, _SIGNIFICANT / np.sqrt(now.shape[2]))
    ar = np.clip(ar, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    return ar if settings.noise == "ar1" else np.where(clear, ar, 0.0)


def _times(record: Record, closure: Closure, behind: int, samples: int) -> Ints:
    values = record.sites * record.ny
    for_covariance = _SAMPLES_PER_VALUE * values if values <= MAX_MISSING_VALUES else 2
    spans = record.spans(closure.mean.depth + behind)
    return times_in(spans, max(samples // record.sites, for_covariance))


def _residuals(record: Record, closure: Closure, times: Ints) -> Floats:
    return record.y[..., times] - closure.expected_at(record, times)


def _small_basis(record: Record, closure: Closure, times: Ints) -> tuple[list[Features], Floats]:
    """Polynomials of the leading modes of a site's z, the cycles, and their values at `times`."""
    whole = closure.mean.embedding
    own = (whole.distances == 0) & (whole.channels < record.cycle_channels.start)
    taps = np.unique(whole.taps[own], axis=0)
    taps = taps[np.argsort(taps[:, 1], kind="stable")][: _RECENT_LAGS * len(record.values)]
    if len(taps):
        embedding = Embedding(taps, whole.grid)
    else:
        embedding = Embedding.around(record, [0], [closure.rule.ahead])
    sites = np.arange(record.sites)
    z = embedding.at(record, times, sites)
    if z.shape[1] < _ENOUGH_TO_CURVE:
        degree = 1
    elif len(z) == 1:
        degree = 6
    else:
        degree = 3
    polynomials = Hermite.of(embedding, z, degree, True, _REACH, _MODES)
    if not record.periods:
        return [polynomials], polynomials.features(z)
    waves = Pod.of(wave_embedding(record, record.periods, most_harmonics=2), record)
    of_waves = waves.features(waves.embedding.at(record, times, sites))
    return [polynomials, waves], np.concatenate([polynomials.features(z), of_waves])


def _regress(features: Floats, targets: Floats) -> Solution:
    return Sums.of(np.concatenate([features, targets])).solve(len(targets), _RIDGE)


def _fit_scale(
    record: Record, closure: Closure, times: Ints, residuals: Floats
) -> Regression | None:
    """The residual's relative size as a function of z, if that holds up on unseen times."""
    sets, features = _small_basis(record, closure, times)
    size = np.abs(residuals).reshape(record.ny, -1)
    size = (size + TINY) / (size.mean(axis=1, keepdims=True) + TINY)
    early = np.tile(np.arange(len(times)) < len(times) // 2, record.sites)
    if early.sum() < 10 * len(features):
        return None
    coefficients, intercept = _regress(features[:, early], size[:, early])
    scale = np.clip(coefficients @ features[:, ~early] + intercept[:, None], *SCALE_RANGE)
    # The loss is minus the log density of a Laplace law, which a few outliers cannot sway.
    loss_at_scale_one = size[:, ~early]
    loss_at_fitted_scale = size[:, ~early] / scale + np.log(scale)
    gain = (loss_at_scale_one - loss_at_fitted_scale).mean(axis=0)
    if gain.mean() < max(_LEAST_LOG_SCORE_GAIN, _SIGNIFICANT * gain.std() / np.sqrt(len(gain))):
        return None
    return Regression.of(sets, *_regress(features, size), np.arange(record.ny))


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
