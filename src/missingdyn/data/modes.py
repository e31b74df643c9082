"""Reduce a field to the amplitudes of its leading patterns, and expand those again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from missingdyn.data.layout import Axis, Variable
from missingdyn.data.record import Record
from missingdyn.support.arrays import TINY, Floats, chunks, evenly
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.schema import part, stored

AMPLITUDE = "amplitude of each pattern"
# The search copes with about this many channels. It is also the most modes that auto keeps.
MOST_CHANNELS = 48
# Up to here, values that no few patterns describe are better closed as they are.
_MOST_UNREDUCED = 200
_MOST_SAMPLES = 3000  # for the patterns, whose cost grows with the square of this
_ENOUGH_VARIANCE = 0.999
_LEAST_MEMORY = 0.2  # the autocorrelation below which an amplitude is unforecastable noise
_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat")


@part("patterns")
@dataclass(frozen=True)
class Patterns:
    """The rows of `shapes` are orthonormal. They describe `weights` times the anomaly."""

    mean: Floats = stored("mean", "value")
    weights: Floats = stored("weights", "value")
    shapes: Floats = stored("shapes", "mode", "value")
    leftover: Floats = stored("leftover", "value")  # the standard deviation that the modes miss

    @property
    def variable(self) -> Variable:
        axes = (Axis("mode", len(self.shapes)),)
        return Variable("amplitude", AMPLITUDE, axes=axes)

    def amplitudes(self, values: Floats) -> Floats:
        """From (value, time). A time with some cells missing is fitted to the rest, if most."""
        out = np.empty((len(self.shapes), values.shape[1]))
        for first, stop in chunks([(0, values.shape[1])], 256):
            anomaly = (values[:, first:stop] - self.mean[:, None]) * self.weights[:, None]
            out[:, first:stop] = self.shapes @ anomaly
            known = np.isfinite(anomaly)
            for k in np.flatnonzero(~known.all(axis=0) & (known.mean(axis=0) > 0.5)):
                cells = known[:, k]
                out[:, first + k] = np.linalg.lstsq(self.shapes[:, cells].T, anomaly[cells, k])[0]
        return out

    def field(self, amplitudes: Floats) -> Floats:
        """From (mode, ...) to (value, ...)."""
        field = np.tensordot((self.shapes / self.weights).T, amplitudes, 1)
        other_axes = tuple(range(1, field.ndim))
        field += np.expand_dims(self.mean, other_axes)
        return field

    def spread_of_field(self, spread: Floats) -> Floats:
        """From that of uncorrelated amplitudes, (mode, ...), with what the modes miss."""
        shares = ((self.shapes / self.weights) ** 2).T
        variance = np.tensordot(shares, spread**2, 1)
        other_axes = tuple(range(1, variance.ndim))
        return np.sqrt(variance + np.expand_dims(self.leftover, other_axes) ** 2)

    def reduced(self, record: Record) -> Record:
        parts = [self.amplitudes(record.x[:, 0])[:, None], record.values[record.nx :]]
        return replace(record, values=np.concatenate(parts), nx=len(self.shapes))


def fit_patterns(
    record: Record, variables: Sequence[Variable], count: int | None
) -> Patterns | None:
    """Without a count, keep the modes that have memory; None if those are too many to help."""
    from scipy.linalg import eigh

    x = record.x[:, 0]
    sample = x[:, evenly(np.flatnonzero(np.isfinite(x).mean(axis=0) > 0.5), _MOST_SAMPLES)]
    if count is not None and count > min(sample.shape):
        raise InputError(
            f"{spelled('modes', count)} is more than the {min(sample.shape)} that "
            f"{len(x)} values at {sample.shape[1]} times have. Lower it."
        )
    mean = np.nanmean(sample, axis=1)
    sample -= mean[:, None]
    np.nan_to_num(sample, copy=False)
    weights = _weights(variables, sample.var(axis=1))
    sample *= weights[:, None]
    wide = len(sample) > sample.shape[1]
    gram = sample.T @ sample if wide else sample @ sample.T
    most = count or min(MOST_CHANNELS + 1, len(gram))
    variances, vectors = eigh(gram, subset_by_index=(len(gram) - most, len(gram) - 1))
    shapes = np.linalg.qr(sample @ vectors[:, ::-1] if wide else vectors[:, ::-1])[0].T
    if count is None:
        amplitudes = Patterns(mean, weights, shapes, mean).amplitudes(x)
        count = _worth_keeping(amplitudes, variances[::-1] / np.trace(gram))
        if count > MOST_CHANNELS and len(x) <= _MOST_UNREDUCED:
            return None
        shapes = shapes[: min(count, MOST_CHANNELS)]
    sample -= shapes.T @ (shapes @ sample)
    return Patterns(mean, weights, np.ascontiguousarray(shapes), sample.std(axis=1) / weights)


def _worth_keeping(amplitudes: Floats, shares: Floats) -> int:
    power = np.nanmean(amplitudes**2, axis=1) + TINY
    # Two lags, since a wave of four steps has no correlation at the first.
    memory = [np.abs(np.nanmean(amplitudes[:, k:] * amplitudes[:, :-k], axis=1)) for k in (1, 2)]
    chance = 4 / np.sqrt(amplitudes.shape[1])
    remembers = np.flatnonzero(np.max(memory, axis=0) / power > max(_LEAST_MEMORY, chance))
    enough = int(np.searchsorted(np.cumsum(shares), _ENOUGH_VARIANCE)) + 1
    return min(int(remembers.max(initial=0)) + 1, enough)


def _weights(variables: Sequence[Variable], variances: Floats) -> Floats:
    """The root of each cell's area, scaled so that variables in different units count alike."""
    edges = np.cumsum([variable.size for variable in variables])[:-1]
    weights = []
    for variable, own in zip(variables, np.split(variances, edges), strict=True):
        area = _areas(variable)
        weights.append(np.sqrt(area / (np.mean(area * own) or 1.0)))
    return np.concatenate(weights)


def _areas(variable: Variable) -> Floats:
    area = np.ones(variable.shape)
    for position, axis in enumerate(variable.axes):
        is_latitude = axis.name.lower() in _LATITUDE_NAMES or "north" in (axis.units or "")
        if is_latitude and axis.labels and not isinstance(axis.labels[0], str):
            # A cell at a pole keeps a small area, so that its weight can be divided by.
            cosine = np.maximum(np.cos(np.radians(axis.labels)), 1e-3)
            area = np.moveaxis(np.moveaxis(area, position, -1) * cosine, -1, position)
    if variable.live is None:
        return area.ravel()
    return area.ravel()[list(variable.live)]
