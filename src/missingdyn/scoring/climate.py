"""Long-time statistics of runs (channel, site, replicate, time). NaN marks missing samples."""

import numpy as np
import xarray as xr

from missingdyn.support.arrays import Floats, power_of_two_above
from missingdyn.support.storage import described

_PDF_BINS = 60
_JOINT_BINS = 20
_REACH = 4.5  # standard deviations on each side of the mean that histograms cover


def mean_of_known(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """The mean without NaN; quietly NaN where nothing is known."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=axis, where=known) / known.sum(axis=axis)


def covariance(anomalies: Floats, lags: int, shift: int = 0) -> Floats:
    """<a[k](t + lag) a[k + shift](t)>, averaged over sites k: (replicate, channel, lag)."""
    size = power_of_two_above(anomalies.shape[-1] + lags)
    out = []
    for run in np.moveaxis(anomalies, 2, 0):
        known = ~np.isnan(run).any(axis=1)
        spectrum = np.fft.rfft(np.where(known[:, None], run, 0.0), size)
        products = (spectrum * np.roll(spectrum, -shift, axis=1).conj()).mean(axis=1)
        pairs = np.fft.irfft(np.abs(np.fft.rfft(known, size)) ** 2)[:, : lags + 1].round()
        out.append(np.fft.irfft(products)[:, : lags + 1] / np.where(pairs > 0, pairs, np.nan))
    return np.stack(out)


def moments(runs: Floats) -> tuple[Floats, Floats]:
    """Each replicate's mean, and its variance about the mean of all: (replicate, channel)."""
    each = np.moveaxis(runs, 2, 0)
    means = np.stack([mean_of_known(run, (1, 2)) for run in each])
    centre = mean_of_known(means, 0)[:, None, None]
    return means, np.stack([mean_of_known((run - centre) ** 2, (1, 2)) for run in each])


def histogram(standard: Floats, bins: int) -> Floats:
    """The share of the samples (axis, sample) in each cell of a grid over ±`_REACH`."""
    standard = standard[:, ~np.isnan(standard).any(axis=0)]
    cell = np.floor((standard + _REACH) * (bins / (2 * _REACH)))
    inside = cell[:, ((cell >= 0) & (cell < bins)).all(axis=0)].astype(int)
    shape = (bins,) * len(standard)
    counts = np.bincount(np.ravel_multi_index(tuple(inside), shape), minlength=bins ** len(shape))
    return counts.reshape(shape) / (standard.shape[1] or np.nan)


def _centres(bins: int) -> Floats:
    return (np.arange(bins) + 0.5) * (2 * _REACH / bins) - _REACH


def joint(x: Floats, y: Floats, mean: Floats, spread: Floats) -> xr.DataArray:
    """The joint histogram of two channels, each (site, replicate, time), in standard units."""
    shares = [
        histogram(
            (np.stack([x[:, r], y[:, r]]).reshape(2, -1).T - mean).T / spread[:, None], _JOINT_BINS
        )
        for r in range(x.shape[1])
    ]
    values = described(("replicate", "x_bin", "y_bin"), shares, "joint distribution of x and y")
    return xr.DataArray(values, {"x_bin": _centres(_JOINT_BINS), "y_bin": _centres(_JOINT_BINS)})


def waves(run: Floats) -> tuple[Floats, Floats]:
    """Mean amplitude and variance of the ring's Fourier modes, from (channel, site, time)."""
    modes = np.fft.rfft(run, axis=1) / run.shape[1]
    anomalies = modes - mean_of_known(modes, 2)[..., None]
    return mean_of_known(np.abs(modes), 2), mean_of_known(np.abs(anomalies) ** 2, 2)


def climate(x: Floats, step: float, lags: int, mean: Floats, spread: Floats) -> xr.Dataset:
    """The statistics of x. `mean` and `spread` are the truth's, and place the histogram's bins."""
    centre = mean_of_known(moments(x)[0], 0)[:, None, None, None]
    replicates = [x[:, :, r : r + 1] for r in range(x.shape[2])]

    def covariances(shift: int) -> Floats:
        return np.concatenate([covariance(run - centre, lags, shift) for run in replicates])

    acv = covariances(0)
    width = 2 * _REACH / _PDF_BINS * spread
    variance = np.where(acv[..., :1] > 0, acv[..., :1], np.nan)
    pdf = [
        [
            histogram((v.reshape(1, -1) - m) / s, _PDF_BINS)
            for v, m, s in zip(run, mean, spread, strict=True)
        ]
        for run in replicates
    ]
    along = ("replicate", "variable")
    centres = mean[:, None] + spread[:, None] * _centres(_PDF_BINS)
    out = xr.Dataset(
        {
            "pdf": described((*along, "bin"), pdf / width[:, None], "probability density"),
            "acv": described((*along, "lag"), acv, "autocovariance"),
            "acf": described((*along, "lag"), acv / variance, "autocorrelation"),
            "bin_centre": described(("variable", "bin"), centres, "centre of the bin"),
        },
        {"lag": np.round(step * np.arange(lags + 1), 12)},
    )
    if x.shape[1] > 1:
        ccf = covariances(1) / variance
        out["ccf"] = described((*along, "lag"), ccf, "cross-correlation with the next site")
        amplitude, power = zip(*(waves(run[:, :, 0]) for run in replicates), strict=True)
        along_waves = (*along, "wavenumber")
        out["wave_amplitude"] = described(along_waves, np.stack(amplitude), "mean wave amplitude")
        out["wave_variance"] = described(along_waves, np.stack(power), "wave variance")
    return out
