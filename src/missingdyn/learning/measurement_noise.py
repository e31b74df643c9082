"""The size of the error in measurements, from the spectrum of each channel.

White noise adds a constant to the spectrum. An autoregression plus that constant is fitted by
Whittle's likelihood, so the noise is found even where the signal never sinks below it.
"""

from dataclasses import dataclass

import numpy as np

from missingdyn.data.record import Record
from missingdyn.support.arrays import TINY, Floats, chunks, runs_of
from missingdyn.support.errors import InputError, spelled

_ORDERS = (1, 2, 3, 4, 6, 8)
_SEGMENT = 512  # samples; it resolves the spectrum finely enough for these orders
_SHORTEST_SEGMENT = 16
_SHORTEST_STRETCH = 4  # samples; fewer have too few frequencies for any spectrum
_MOST_SPECTRUM_VALUES = 2_000_000
# Data look noisy if the upper half of the spectrum is flat, as a log ratio, far below the mean,
# and yet at a noticeable share of the spread.
_FLAT = 0.2
_FAR_BELOW = 0.1
_NOTICEABLE = 0.01


@dataclass(frozen=True)
class Spectrum:
    """innovation / |1 - Σ ar[k] e^(-i (k + 1) ω)|² + noise, in variances."""

    ar: Floats
    innovation: float
    noise: float

    def signal(self, frequencies: Floats) -> Floats:
        delays = np.exp(-1j * np.outer(frequencies, np.arange(1, len(self.ar) + 1)))
        return self.innovation / (np.abs(1 - delays @ self.ar) ** 2 + TINY)


def spectrum_of(record: Record, channel: int, noise: float | None = None) -> Spectrum:
    """`noise` is a standard deviation, if it is known."""
    from scipy.optimize import minimize

    frequencies, power, count = _periodogram(record, channel)
    if not count:
        raise InputError(
            f"{spelled('observation_noise')} needs some stretches of {_SHORTEST_STRETCH} samples "
            "without a gap, to tell the noise from the signal. Give more data, or leave it out."
        )
    scale = power.mean()
    if not scale > 0:
        return Spectrum(np.zeros(1), 0.0, (noise or 0.0) ** 2)

    def spectrum(parameters: Floats) -> Spectrum:
        innovation, floor = scale * np.exp(np.clip(parameters[:2], -60, 5))
        return Spectrum(_stable(parameters[2:]), innovation, floor if noise is None else noise**2)

    def misfit(parameters: Floats) -> float:
        model = spectrum(parameters)
        total = model.signal(frequencies) + model.noise + TINY
        return float(np.mean(np.log(total / scale) + power / total))

    def criterion(order: int, share: float) -> tuple[float, list[float]]:
        """Schwarz's, from a start at which the noise has a share of the lowest power."""
        if noise is None:
            floor = share * power[-len(power) // 4 :].mean()
        else:
            floor = noise**2
        innovation, partials = _levinson(
            np.fft.irfft(np.maximum(power - floor, floor / 100)), order
        )
        start = [
            np.log(innovation / scale + TINY),
            np.log(floor / scale + TINY),
            *np.arctanh(partials),
        ]
        found = minimize(misfit, start)
        return count * found.fun + order * np.log(count), found.x.tolist()

    fits = [criterion(order, share) for order in _ORDERS for share in (0.5, 0.98)]
    return spectrum(np.array(min(fits)[1]))


def _levinson(covariances: Floats, order: int) -> tuple[float, Floats]:
    """The innovation variance and the partial correlations of Yule and Walker's autoregression."""
    ar = np.empty(0)
    partials = np.zeros(order)
    left = covariances[0] + TINY
    for k in range(min(order, len(covariances) // 2)):
        partial = (covariances[k + 1] - ar @ covariances[k:0:-1]) / left
        partials[k] = partial = np.clip(partial, -0.9999, 0.9999)
        ar = np.append(ar - partial * ar[::-1], partial)
        left = left * (1 - partial**2)
    return left, partials


def looks_noisy(record: Record) -> float | None:
    """The noise's share of the spread in the first channel of x, if its spectrum has a floor."""
    _, power, count = _periodogram(record, 0)
    top = power[len(power) // 2 :]
    spread = record.statistics[1][0]
    if count < _SEGMENT or np.sqrt(top.mean()) < _NOTICEABLE * spread:
        return None
    halves = [half.mean() for half in np.array_split(top, 2)]
    flat = abs(np.log(halves[0] / halves[1])) < _FLAT and top.mean() < _FAR_BELOW * power.mean()
    if flat:
        return float(np.sqrt(top.mean()) / spread)
    return None


def plausible_state(series: Floats, spectrum: Spectrum, rng: np.random.Generator) -> Floats:
    """A draw of the signal given the measurements (site, time), by Wiener's filter."""
    from scipy.fft import dct, idct

    out = series.copy()
    for first, stop in runs_of(np.isfinite(series).all(axis=0)):
        part = series[:, first:stop]
        signal = spectrum.signal(np.pi * np.arange(stop - first) / (stop - first))
        gain = signal / (signal + spectrum.noise + TINY)
        unknown = np.sqrt(gain * spectrum.noise) * rng.standard_normal(part.shape)
        modes = dct(part - part.mean(), norm="ortho")
        out[:, first:stop] = part.mean() + idct(gain * modes + unknown, norm="ortho")
    return out


def _periodogram(record: Record, channel: int) -> tuple[Floats, Floats, int]:
    """Frequencies, the mean power of tapered segments, and the number of samples in them."""
    series = record.values[channel]
    stretches = runs_of(np.isfinite(series).all(axis=0))
    lengths = np.array([stop - first for first, stop in stretches])
    lengths = lengths[lengths >= _SHORTEST_STRETCH]
    if not len(lengths):
        return np.empty(0), np.empty(0), 0
    typical = int(np.median(np.repeat(lengths, lengths)))
    size = min(typical, max(_SHORTEST_SEGMENT, min(_SEGMENT, typical // 4)))
    firsts = [a for b, c in stretches for a, _ in chunks([(b, c - size + 1)], max(1, size // 2))]
    firsts = firsts[:: 1 + len(firsts) * size * len(series) // _MOST_SPECTRUM_VALUES]
    taper = np.hanning(size + 2)[1:-1]
    segments = (series[:, np.add.outer(firsts, np.arange(size))] - np.nanmean(series)) * taper
    power = (np.abs(np.fft.rfft(segments)) ** 2).mean(axis=(0, 1)) / (taper**2).sum()
    return 2 * np.pi * np.fft.rfftfreq(size), power, segments.size // 2 + 2


def _stable(parameters: Floats) -> Floats:
    """Any numbers give a stable autoregression, through its partial correlations."""
    ar = np.empty(0)
    for partial in np.tanh(parameters):
        ar = np.append(ar - partial * ar[::-1], partial)
    return ar
