"""The residuals y − E[y | z] in a record, from which a noise law is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from missingdyn._util.arrays import Floats, Ints, Span, chunks, times_in, within
from missingdyn._util.errors import InputError
from missingdyn.closure.bases import Features
from missingdyn.closure.bases.hermite import Hermite
from missingdyn.closure.bases.pod import Pod
from missingdyn.closure.bases.products import wave_embedding
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.regression import Solution, Sums
from missingdyn.data.record import Record

_SAMPLES = 200_000  # they fix a variance to a few parts in a thousand

_SAMPLES_AT_ONCE = 20_000
# The small basis: its lags, its modes, its clamp, and the samples to make it curved.
_RECENT_LAGS = 8
_MODES = 4
_REACH = 3.0
_ENOUGH_TO_CURVE = 2000
_RIDGE = 1e-6


@dataclass(frozen=True)
class Scatter:
    """`pooled`, `noisy` and `noise_steps` are the user's options of the same names.

    `spans` are the times to use, by default all. `moving_average` is the weight of MA(1) errors
    in each channel, if the fit found any.
    """

    record: Record
    closure: Closure
    spans: Sequence[Span] | None = None
    moving_average: Floats | None = None
    pooled: bool = True
    noisy: Sequence[int] | None = None
    noise_steps: float | None = None
    prefers_waves: bool = False

    @property
    def by_waves(self) -> bool:
        """Whether a covariance is kept for each wavenumber, and not for each pair of sites."""
        return self.closure.mean.spectral or (self.prefers_waves and self.record.geometry.wraps)

    def usable(self, depth: int) -> list[Span]:
        """The times that have so many samples before them."""
        spans = self.record.spans(depth)
        return [common for span in self.spans or () for common in within(spans, *span)] or spans

    def times(self, behind: int = 0, fewest: int = 2) -> Ints:
        """Spread over the record, each with `behind` more samples before it than the mean needs."""
        spans = self.usable(self.closure.mean.depth + behind)
        return times_in(spans, max(_SAMPLES // self.record.sites, fewest))

    def residuals(self, times: Ints) -> Floats:
        """(channel, site, time)."""
        return self.record.y[..., times] - self.closure.expected_at(self.record, times)

    @property
    def quiet(self) -> Ints:
        """The channels of y that are to get no noise."""
        channels = np.arange(self.record.ny)
        if self.noisy is None:
            return channels[:0]
        if not set(self.noisy) <= set(channels):
            raise InputError(f"noisy must list channels of y, from 0 to {self.record.ny - 1}.")
        return np.setdiff1d(channels, self.noisy)

    def recent(self) -> Embedding:
        """The newest entries of z at the site itself, without the cycles."""
        record = self.record
        whole = self.closure.mean.embedding
        own = (whole.distances == 0) & ~np.isin(whole.channels, record.cycle_channels)
        taps = np.unique(whole.taps[own], axis=0)
        taps = taps[np.argsort(taps[:, 1], kind="stable")][: _RECENT_LAGS * len(record.values)]
        if not len(taps):
            return Embedding.around(record, record.state_channels[:1], [self.closure.rule.ahead])
        return Embedding(taps, whole.grid)

    def small_basis(self, times: Ints) -> tuple[list[Features], Floats]:
        """Polynomials of the leading modes of `recent`, the cycles, and their values at `times`."""
        record = self.record
        embedding = self.recent()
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


def regress(features: Floats, targets: np.ndarray) -> Solution:
    sums = Sums.zeros(len(features) + len(targets))
    for first, stop in chunks([(0, features.shape[1])], _SAMPLES_AT_ONCE):
        sums.add(np.concatenate([features[:, first:stop], targets[:, first:stop]]))
    return sums.solve(len(targets), _RIDGE)
