"""A time series as the numerical code sees it: one array, with NaN at every break.

Its channels include the cosine and the sine of any cycle. Its `Grid` says which site is whose
neighbour, and its `Rules` which variables have bounds, are angles, or are conserved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from missingdyn._util.arrays import Floats, Ints, Span, next_odd, runs_of
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.netcdf import part, require, stored

# Four harmonics draw a season a fortnight sharp, or the two peaks of a day.
_MOST_HARMONICS = 4

_SAMPLES_FOR_STATISTICS = 1_000_000  # they fix a mean to a thousandth of a standard deviation
CONSTANT = 1e-13  # a spread below this share of the mean is rounding


def cycle_harmonics(periods: Sequence[float], dt: float) -> list[tuple[float, int]]:
    """Each (period, harmonic) that samples `dt` apart can resolve."""
    return [
        (period, k)
        for period in periods
        for k in range(1, _MOST_HARMONICS + 1)
        if 2 * k * dt < 0.999 * period
    ]


def cycle_frequencies(periods: Sequence[float], dt: float) -> Floats:
    return np.array([2 * np.pi * k / period for period, k in cycle_harmonics(periods, dt)])


def cycle_waves(periods: Sequence[float], dt: float, clock: Floats) -> Floats:
    """(channel, *clock.shape)."""
    phases = np.multiply.outer(cycle_frequencies(periods, dt), clock)
    return np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(
        2 * len(phases), *np.shape(clock)
    )


def cycle_names(periods: Sequence[float], dt: float) -> list[str]:
    return [
        f"{function}(2π t / {period / k:.6g})"
        for period, k in cycle_harmonics(periods, dt)
        for function in ("cos", "sin")
    ]


@part("grid")
@dataclass(frozen=True)
class Grid:
    """Cells are numbered as NumPy flattens this shape. Those that are not `masked` are sites."""

    shape: tuple[int, ...] = stored("shape")
    periodic: tuple[bool, ...] = stored("periodic")
    masked: tuple[int, ...] = stored("masked", default=())

    @classmethod
    def ring(cls, sites: int) -> "Grid":
        return cls((sites,), (True,))

    @property
    def sites(self) -> int:
        return prod(self.shape) - len(self.masked)

    @property
    def wraps(self) -> bool:
        """Whether it has no edge at all."""
        return all(self.periodic) and not self.masked

    @property
    def has_waves(self) -> bool:
        """Whether fields on it have a Fourier transform along some axis."""
        return any(self.periodic) and not self.masked

    @cached_property
    def cells(self) -> Ints:
        """That of each site."""
        return np.delete(np.arange(prod(self.shape)), self.masked)

    @cached_property
    def places(self) -> Ints:
        """(axis, site)."""
        return np.array(np.unravel_index(self.cells, self.shape))

    @cached_property
    def across(self) -> Ints:
        """The site across each site's upper face, (axis, site); -1 where that is a wall."""
        beyond = self.sources(np.eye(len(self.shape), dtype=np.int64))
        return np.where(beyond == np.arange(self.sites), -1, beyond)

    def divergence(self, flux: Floats, axis: int) -> Floats:
        """What each site gains if `flux`, (channel, site, ...), comes in through its upper face."""
        inner = np.flatnonzero(self.across[axis] >= 0)
        gains = np.zeros_like(flux)
        gains[:, inner] = passing = flux[:, inner]
        gains[:, self.across[axis, inner]] -= passing
        return gains

    @property
    def widest_reach(self) -> int:
        """The most neighbours on each side at which no site is met twice."""
        return (min(self.shape) - 1) // 2

    def as_field(self, values: Floats, fill: float = 0.0) -> Floats:
        """From (..., site) to (..., *shape), with `fill` in the masked cells."""
        if self.masked:
            whole = np.full((*values.shape[:-1], prod(self.shape)), fill)
            whole[..., self.cells] = values
            values = whole
        return values.reshape(*values.shape[:-1], *self.shape)

    def stencil(self, reach: int) -> list[tuple[int, ...]]:
        """The offsets of the sites that are at most `reach` moves along the axes away."""
        offsets = product(range(-reach, reach + 1), repeat=len(self.shape))
        return [offset for offset in offsets if sum(map(abs, offset)) <= reach]

    def sources(self, offsets: Ints) -> Ints:
        """The site at each offset from each site, (offset, site).

        Beyond an edge it is the last one, and in place of a masked cell the site itself.
        """
        modes: Any = tuple("wrap" if periodic else "clip" for periodic in self.periodic)
        moved = self.places[:, None, :] + offsets.T[:, :, None]
        cells = np.asarray(np.ravel_multi_index(tuple(moved), self.shape, mode=modes))
        if not self.masked:
            return cells
        sites = np.searchsorted(self.cells, cells)
        return np.where(np.isin(cells, self.masked), np.arange(self.sites), sites)

    def edge_classes(self, reach: int) -> tuple[Ints, list[Ints]]:
        """The sites further than `reach` from every edge, and the rest by how they face one."""
        overhang = np.zeros((len(self.shape), self.sites), np.int64)
        for axis, place in enumerate(self.places):
            if not self.periodic[axis]:
                last = self.shape[axis] - 1
                overhang[axis] = np.maximum(place + reach - last, 0) - np.maximum(reach - place, 0)
        if self.masked:
            offsets = np.array([offset for offset in self.stencil(reach) if any(offset)])
            overhang = np.vstack([overhang, self.sources(offsets) == np.arange(self.sites)])
        kinds, kind, counts = np.unique(overhang, axis=1, return_inverse=True, return_counts=True)
        # Between close coasts no site may be clear of them all, and then the commonest kind leads.
        inner = np.lexsort((-counts, kinds.any(axis=0)))[0]
        edges = [np.flatnonzero(kind == k) for k in range(len(counts)) if k != inner]
        return np.flatnonzero(kind == inner), edges


@part("angle")
@dataclass(frozen=True)
class Angle:
    """A channel of x whose values lie from `start` to `start + turn`."""

    channel: int = stored("channel")
    turn: float = stored("turn")
    start: float = stored("start")

    def wrapped(self, values: Floats) -> Floats:
        inside = (values >= self.start) & (values <= self.start + self.turn)
        return np.where(inside, values, self.start + (values - self.start) % self.turn)

    def shortest(self, differences: Floats) -> Floats:
        return differences - self.turn * np.round(differences / self.turn)

    def waves(self, values: Floats) -> Floats:
        """The cosine and the sine, on a new first axis."""
        radians = 2 * np.pi / self.turn * values
        return np.stack([np.cos(radians), np.sin(radians)])

    def mean(self, values: Floats, axis: int | tuple[int, ...]) -> Floats:
        """The direction of the mean of unit vectors, with the axis kept. NaN is left out."""
        cosine, sine = (np.nansum(each, axis=axis, keepdims=True) for each in self.waves(values))
        return self.wrapped(np.arctan2(sine, cosine) * self.turn / (2 * np.pi))

    def near(self, values: Floats, others: Floats) -> Floats:
        """The same angles, within half a turn of the others."""
        return others + self.shortest(values - others)


@part("rules")
@dataclass(frozen=True)
class Rules:
    """`limits` are infinite where x has no bound. `conserved` counts the channels of y from 0."""

    limits: Floats | None = stored("limits", "side", "x_channel", default=None)
    angles: tuple[Angle, ...] = stored("angles", default=())
    conserved: tuple[int, ...] = stored("conserved", default=())

    def difference(self, x: Floats, other: Floats | float) -> Floats:
        """Of two states, (channel, ...). Angles differ by the shorter way round."""
        difference = x - other
        for angle in self.angles:
            difference[angle.channel] = angle.shortest(difference[angle.channel])
        return difference

    def centred(self, x: Floats, axis: int | tuple[int, ...]) -> Floats:
        """With each angle near its own mean along some axes, so that plain statistics hold."""
        x = x.copy() if self.angles else x
        for angle in self.angles:
            own = x[angle.channel : angle.channel + 1]
            own[:] = angle.near(own, angle.mean(own, axis))
        return x

    def lifted(self, limits: Floats) -> Floats:
        """Limits (side, channel), less those of conserved channels, which a clip would spoil."""
        limits = limits.copy()
        limits[:, list(self.conserved)] = [[-np.inf], [np.inf]]
        return limits

    def check(self, nx: int, ny: int) -> None:
        require(self.limits is None or self.limits.shape == (2, nx), "the bounds")
        require(all(type(c) is int and 0 <= c < ny for c in self.conserved), "what is conserved")
        for angle in self.angles:
            require(type(angle.channel) is int and 0 <= angle.channel < nx, "an angle")
            require(angle.turn > 0 and np.isfinite(angle.start + angle.turn), "an angle")


def limits_of(bounds: Mapping[int, Sequence[float | None]], nx: int) -> Floats | None:
    """(side, channel), from the lower and the upper bound of some channels."""
    limits = np.outer([-np.inf, np.inf], np.ones(nx))
    for channel, sides in bounds.items():
        for side, bound in enumerate(sides):
            if bound is not None:
                limits[side, channel] = bound
    return limits if np.isfinite(limits).any() else None


@dataclass(frozen=True)
class Record:
    """Evenly spaced samples, (channel, site, time). NaN marks gaps and parts trajectories.

    The channels are x, y, features of x, inputs, cycles and signals, in that order. An input may
    act on x at its own time, so the sample at t holds the input of t + 1, where its step ends.
    `clock` is the time of each sample in the unit of `dt`. Without a grid, the sites form a ring.
    x is `moved_by` "y" alone, by a solver ("stepper") and y, or by a "drift" that takes y.
    """

    values: Floats
    nx: int
    dt: float
    n_features: int = 0
    n_inputs: int = 0
    periods: tuple[float, ...] = ()
    clock: Floats | None = None
    grid: Grid | None = None
    rules: Rules = Rules()
    n_signals: int = 0
    moved_by: str = "drift"

    @property
    def state_channels(self) -> list[int]:
        """Those that stand for x in z. An angle has its cosine and sine, the first signals."""
        angles = [angle.channel for angle in self.rules.angles]
        first = self.cycle_channels.stop
        plain = [channel for channel in range(self.nx) if channel not in angles]
        return [*plain, *range(first, first + 2 * len(angles))]

    @property
    def learnt_channels(self) -> range:
        """The other signals."""
        return range(self.cycle_channels.stop + 2 * len(self.rules.angles), len(self.values))

    @cached_property
    def cycle_channels(self) -> range:
        count = 2 * len(cycle_harmonics(self.periods, self.dt))
        stop = len(self.values) - self.n_signals
        return range(stop - count, stop)

    @property
    def input_channels(self) -> range:
        return range(self.cycle_channels.start - self.n_inputs, self.cycle_channels.start)

    @property
    def feature_channels(self) -> range:
        return range(self.input_channels.start - self.n_features, self.input_channels.start)

    @property
    def y_channels(self) -> range:
        return range(self.nx, self.feature_channels.start)

    @property
    def ny(self) -> int:
        return len(self.y_channels)

    @property
    def x(self) -> Floats:
        return self.values[: self.nx]

    @property
    def y(self) -> Floats:
        return self.values[self.nx : self.nx + self.ny]

    @property
    def inputs(self) -> Floats:
        return self.values[self.input_channels.start : self.input_channels.stop]

    @property
    def sites(self) -> int:
        return self.values.shape[1]

    @property
    def length(self) -> int:
        return self.values.shape[2]

    @property
    def geometry(self) -> Grid:
        return self.grid or Grid.ring(self.sites)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Where others may keep what they have worked out from these samples."""
        return {}

    @cached_property
    def complete(self) -> np.ndarray:
        return _known(self.values)

    @cached_property
    def x_known(self) -> np.ndarray:
        return _known(self.x)

    @cached_property
    def follows_on(self) -> np.ndarray:
        """Whether each sample comes one step after the one before, in the same trajectory."""
        steps = np.diff(self.time_of(np.arange(self.length))) / self.dt
        # The empty sample that parts two trajectories has the time of the second's first.
        return np.append(False, np.abs(steps - 1) < 0.5)

    @cached_property
    def statistics(self) -> tuple[Floats, Floats]:
        """Mean and standard deviation of each channel; a constant channel counts as of scale 1."""
        # An odd stride, so that it cannot lock on to an even period.
        stride = next_odd(max(1, self.length * self.sites // _SAMPLES_FOR_STATISTICS))
        sample = self.values[:, :, np.flatnonzero(self.complete)[::stride]]
        sample = self.rules.centred(sample, axis=(1, 2))
        mean = sample.mean(axis=(1, 2))
        spread = sample.std(axis=(1, 2))
        return mean, np.where(spread > CONSTANT * np.abs(mean), spread, 1.0)

    @cached_property
    def bounds(self) -> Floats:
        """The least and the greatest value of each channel, (side, channel)."""
        return np.stack([f(self.values, axis=(1, 2)) for f in (np.nanmin, np.nanmax)])

    def time_of(self, times: Ints) -> Floats:
        if self.clock is None:
            return np.multiply(times, self.dt)
        return self.clock[times]

    def spans(self, depth: int) -> list[Span]:
        """The times that are complete, as are the `depth` times before them."""
        stretches = runs_of(self.complete)
        found = [(a + depth, b) for a, b in stretches if b - a > depth]
        if not found:
            longest = max((b - a for a, b in stretches), default=0)
            raise InputError(
                f"The record is too short for the memory: a window spans {depth + 1} samples, and "
                f"the longest unbroken stretch has {longest}. Lower {spelled('m')} and "
                f"{spelled('n')}, or give more data."
            )
        return found

    def starts(self, depth: int, ahead: int = 0) -> Ints:
        """Times with `depth` complete samples behind them, and x and inputs known `ahead`."""
        count = max(0, self.length - ahead - depth)
        usable = _all_in_windows(self.complete, depth, count)
        usable &= _all_in_windows(self.x_known[depth:], ahead + 1, count)
        usable &= _all_in_windows(_known(self.inputs)[depth:], ahead, count)
        return depth + np.flatnonzero(usable)

    def driven_for(self, times: Ints) -> Ints:
        """For how many steps from each time the inputs are known."""
        unknown = np.append(np.flatnonzero(~_known(self.inputs)), self.length)
        return unknown[np.searchsorted(unknown, times)] - times

    def windows(self, span: Span, depth: int) -> Floats:
        """A view (time, channel, site, member): the history of each time, oldest first."""
        part = self.values[:, :, span[0] - depth : span[1]]
        return np.moveaxis(sliding_window_view(part, span[1] - span[0], axis=2), 2, 0)

    def histories(self, times: Ints, depth: int) -> Floats:
        """As `windows`, but a copy, and for any times."""
        index = times + np.arange(-depth, 1)[:, None]
        return np.ascontiguousarray(np.moveaxis(self.values[:, :, index], 2, 0))

    def with_y(self, y: Floats) -> "Record":
        rest = self.values[self.y_channels.stop :]
        return replace(self, values=np.concatenate([self.x, y, rest]))

    def with_features(self, features: Floats) -> "Record":
        if not len(features) and not self.n_features:
            return self
        own = self.feature_channels
        parts = [self.values[: own.start], features, self.values[own.stop :]]
        return replace(self, values=np.concatenate(parts), n_features=len(features))

    def with_signal(self, channels: Floats) -> "Record":
        values = np.concatenate([self.values, channels])
        return replace(self, values=values, n_signals=self.n_signals + len(channels))

    def with_cycles(self, periods: tuple[float, ...]) -> "Record":
        """Before any signals are added."""
        if not periods and not self.periods:
            return self
        waves = cycle_waves(periods, self.dt, self.time_of(np.arange(self.length)))
        at_sites = np.broadcast_to(waves[:, None], (len(waves), self.sites, self.length))
        values = np.concatenate([self.values[: self.cycle_channels.start], at_sites])
        return replace(self, values=values, periods=periods)

    def at_times(self, times: Ints | slice) -> "Record":
        clock = self.time_of(np.arange(self.length)[times])
        return replace(self, values=np.ascontiguousarray(self.values[:, :, times]), clock=clock)

    def subsampled(self, stride: int) -> "Record":
        if stride == 1:
            return self
        kept = self.with_cycles(()).at_times(slice(None, None, stride))
        ends = self.inputs[:, :, stride - 1 :: stride]  # the inputs where the longer steps end
        kept.inputs[:] = np.nan
        kept.inputs[:, :, : ends.shape[2]] = ends
        # A gap between two kept samples must not be bridged.
        kept.values[:, :, np.flatnonzero(np.isnan(self.values[0, 0])) // stride] = np.nan
        return replace(kept, dt=self.dt * stride).with_cycles(self.periods)


def _known(values: Floats) -> np.ndarray:
    return np.asarray(np.isfinite(values).all(axis=(0, 1)))


def _all_in_windows(mask: np.ndarray, width: int, count: int) -> np.ndarray:
    """Whether the mask holds throughout each of the first `count` windows of this width."""
    failures = np.cumsum(np.append(False, ~mask))
    return failures[:count] == failures[width : width + count]
