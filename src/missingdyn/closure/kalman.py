"""Estimate the state from noisy measurements of x, with an ensemble square-root Kalman filter.

    state ← state + P Hᵀ (H P Hᵀ + R)⁻¹ (measurement − x)

See Whitaker and Hamill, Mon. Wea. Rev. 130 (2002) 1913. Each member carries its own recent history,
and a measurement corrects all of it. So the oldest part is smoothed, and a closure with memory
starts from a past that fits together.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from missingdyn._util.arrays import Floats, Ints, chunks, runs_of
from missingdyn._util.jit import padded
from missingdyn.closure.closure import Closure
from missingdyn.closure.ensemble import Ensemble, Memory
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Drive, Dynamics, from_rows, to_rows

SHORT_GAP = 10  # steps that the filter runs through; after a longer gap it begins anew
SPIN_UP = 50  # steps, after which a filter has forgotten how it began
_MEMBERS = 96  # their sampling error adds about 1 % to the error
# On a grid, a measurement's influence fades over this many sites for each root of a member.
_REACH = 0.6
_VALUES_AT_ONCE = 2**20
_LEAST_NOISE = 1e-9  # of the range that x may take; the filter divides by the noise


def beginnings(record: Record) -> Ints:
    """For each time, the first sample of the stretch that a filter can run through to reach it."""
    usable = np.isfinite(record.x).any(axis=(0, 1))
    begins = ~record.follows_on
    for first, stop in runs_of(~usable):
        if stop < record.length and (stop - first > SHORT_GAP or begins[first:stop].any()):
            begins[stop] = True
    return np.maximum.accumulate(np.where(begins, np.arange(record.length), 0))


def starts_of(record: Record, depth: int, ahead: int = 0) -> Ints:
    """As `Record.starts`, but the history may have short gaps."""
    times = record.starts(0, ahead)
    return times[times - beginnings(record)[times] >= depth]


def filtered_histories(
    closure: Closure,
    dynamics: Dynamics,
    record: Record,
    noise: Floats,
    starts: Ints,
    members: int,
    rng: np.random.Generator,
) -> Floats:
    """Histories for `run`. The members of a start have the filter's mean and its spread."""
    size = padded(max(_MEMBERS, members))
    parts = []
    kalman = KalmanFilter(closure, dynamics, record, noise, size, closure.depth, rng)
    for first, stop in chunks([(0, len(starts))], kalman.batch):
        *_, history = kalman.passes(starts[first:stop], SPIN_UP)
        history = kalman.in_order(history)
        chosen = history[..., :members]
        chosen = chosen + (history.mean(axis=-1) - chosen.mean(axis=-1))[..., None]
        parts.append(chosen.reshape(*chosen.shape[:3], -1))
    histories = np.concatenate(parts, axis=3)
    for sample in histories:
        sample[: record.nx] = closure.on_state(sample[: record.nx])
    if dynamics.features:  # the filter has moved them linearly, as if they were states
        for lag, sample in enumerate(histories[::-1]):
            drive = Drive.of(kalman.record, starts.repeat(members) - lag)
            rows = dynamics.features(to_rows(sample[: record.nx]), drive)
            sample[record.feature_channels] = from_rows(rows, record.sites)
    return histories


class KalmanFilter:
    """Filters several stretches of a record side by side. `noise` has a size for each channel."""

    def __init__(
        self,
        closure: Closure,
        dynamics: Dynamics,
        record: Record,
        noise: Floats,
        members: int,
        depth: int,
        rng: np.random.Generator,
    ) -> None:
        self.closure = closure
        self.dynamics = dynamics
        self.rng = rng
        self.measured = record
        self.members = members
        self.depth = max(depth, closure.depth)
        self.record = _filled(record)
        self.beginnings = beginnings(record)
        self.noise = np.maximum(noise, _LEAST_NOISE * np.ptp(closure.x_range, axis=0))
        self.taper = np.tile(_taper(record, _REACH * np.sqrt(members)), (1, record.nx))
        size = (self.depth + 1) * record.values[..., 0].size
        self.batch = max(1, _VALUES_AT_ONCE // (size * max(members, record.nx * record.sites)))
        self.log_loss = np.empty(0)  # at the latest step: minus the log likelihood of each stretch
        self.now = 0

    def passes(self, ends: Ints, steps: int) -> Iterator[Floats]:
        """After each step up to `ends`, the ring buffer (time, channel, site, stretch, member)."""
        record = self.record
        depth = self.closure.depth
        begins = np.minimum(np.maximum(ends - steps, self.beginnings[ends] + depth), ends)
        first = ends - steps
        past = self._guess(np.maximum(first, 0)).reshape(
            self.depth + 1, *record.values.shape[:2], -1
        )
        memory = Memory(self.closure, past, self.rng, noisy=True)
        ensemble = Ensemble(memory, self.dynamics, record, np.repeat(ends, self.members))
        ensemble.step = -steps  # counted back from the ends, whose clock is the right one
        history = memory.history.reshape(*memory.history.shape[:3], len(ends), self.members)
        for step in range(steps + 1):
            with np.errstate(all="ignore"):
                if step:
                    ensemble.advance()
                lost = ensemble.lost.reshape(len(ends), -1).any(axis=1)
                anew = lost | (first + step <= begins)
                guess = self._guess(np.maximum(first + step, 0)[anew])
                slots = np.arange(memory.now - self.depth, memory.now + 1) % len(history)
                if anew.any():
                    for slot, values in zip(slots, guess, strict=True):
                        history[slot][:, :, anew] = values
                ensemble.lost[:] = False
                self.now = memory.now
                self._update(history, np.maximum(first + step, 0), ~anew)
                if self.closure.constraints:
                    for sample in memory.history:
                        sample[: record.nx] = self.closure.on_state(sample[: record.nx])
                self.log_loss[lost] = np.inf
                ensemble.refresh()
            yield history

    def in_order(self, history: Floats) -> Floats:
        """The last samples of a ring buffer, the oldest first."""
        return history[np.arange(self.now - self.depth, self.now + 1) % len(history)]

    def _guess(self, times: Ints) -> Floats:
        """The measurements as they are, each member with noise of its own."""
        index = np.maximum(times + np.arange(-self.depth, 1)[:, None], 0)
        guess = np.moveaxis(self.record.values[:, :, index], 2, 0)[..., None].repeat(
            self.members, -1
        )
        x = guess[:, : self.record.nx]
        x += self.noise[:, None, None, None] * self.rng.standard_normal(x.shape)
        return guess

    def _update(self, history: Floats, times: Ints, active: np.ndarray) -> None:
        """Kalman's update of each ensemble's whole history, from the measurement of x at its time.

        The spread S and the innovation are in units of the measurement noise, so the latter has
        the covariance S S' / (members - 1) + I. Arrays here are (ensemble, value, member).
        """
        record = self.record
        count = self.members
        noise = self.noise.repeat(record.sites)[:, None]
        measured = self.measured.x[..., times].reshape(len(noise), -1)
        weight = np.where(np.isfinite(measured) & active, 1 / noise, 0.0).T[..., None]
        present = history[self.now % len(history), : record.nx]
        x = present.reshape(len(noise), -1, count).swapaxes(0, 1)
        mean = x.mean(axis=2, keepdims=True)
        spread = (x - mean) * weight
        innovation = (np.nan_to_num(measured).T[..., None] - mean) * weight
        identity = np.eye(len(noise))
        across = spread.swapaxes(1, 2) / (count - 1)
        root = np.linalg.cholesky(spread @ across * np.tile(self.taper, (record.nx, 1)) + identity)
        whitened = np.linalg.solve(root, innovation)
        logs = np.log(np.diagonal(root, axis1=1, axis2=2))
        self.log_loss = (whitened[..., 0] ** 2 / 2 + logs).sum(axis=1)
        # Andrews's square root: the mean moves by the gain, and the spread by a reduced gain.
        pull = np.linalg.solve(
            root.swapaxes(1, 2), whitened - np.linalg.solve(root + identity, spread)
        )
        state = history.reshape(-1, len(times), count).swapaxes(0, 1)
        covariance = (state @ across).reshape(len(times), -1, record.sites, len(noise)) * self.taper
        state += covariance.reshape(len(times), -1, len(noise)) @ pull


def _filled(record: Record) -> Record:
    """With the last known value in each gap, which is only a first guess, or an input."""
    rows = pd.DataFrame(record.values.reshape(-1, record.length).T).ffill().bfill().fillna(0.0)
    return replace(
        record, values=np.ascontiguousarray(rows.to_numpy().T).reshape(record.values.shape)
    )


def _taper(record: Record, reach: float) -> Floats:
    """A weight for each pair of sites that falls with distance, against chance correlations."""
    grid = record.geometry
    squares = np.zeros((record.sites, record.sites))
    for place, size, periodic in zip(grid.places, grid.shape, grid.periodic, strict=True):
        distance = place[:, None] - place
        # The chord, not the arc, so that the weights stay a valid correlation.
        squares += (size / np.pi * np.sin(np.pi * distance / size) if periodic else distance) ** 2
    return np.exp(-squares / (2 * reach**2))
