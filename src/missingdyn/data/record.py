"""A time series as the numerical code sees it: one array, with NaN at every break."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from missingdyn.data import cycles
from missingdyn.data.grid import Grid
from missingdyn.data.rules import Rules
from missingdyn.support.arrays import Floats, Ints, Span, next_odd, runs_of
from missingdyn.support.errors import InputError, spelled

_SAMPLES_FOR_STATISTICS = 1_000_000  # they fix a mean to a thousandth of a standard deviation
CONSTANT = 1e-13  # a spread below this share of the mean is rounding


@dataclass(frozen=True)
class Record:
    """Evenly spaced samples, (channel, site, time). NaN marks gaps and parts trajectories.

    The channels are x, y, features of x, inputs, cycles and signals, in that order. An input may
    act on x at its own time, so the sample at t holds the input of t + 1, where its step ends.
    `clock` is the time of each sample in the unit of `dt`. Without a grid, the sites form a ring.
    x is `moved_by` "y" alone, by a "stepper" and y, or by a "drift" that takes y.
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
        count = 2 * len(cycles.harmonics(self.periods, self.dt))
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
        times = np.arange(depth, self.length - ahead)
        usable = (
            _all_between(self.complete, times - depth, times)
            & _all_between(self.x_known, times, times + ahead + 1)
            & _all_between(_known(self.inputs), times, times + ahead)
        )
        return times[usable]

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
        waves = cycles.waves(periods, self.dt, self.time_of(np.arange(self.length)))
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


def _all_between(mask: np.ndarray, first: Ints, stop: Ints) -> np.ndarray:
    failures = np.concatenate([[0], np.cumsum(~mask)])
    return failures[first] == failures[stop]
