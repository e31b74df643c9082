"""A batch of members that take their steps together."""

from collections.abc import Callable

import numpy as np

from missingdyn.closures.signals import Signal
from missingdyn.data import cycles
from missingdyn.data.record import Record
from missingdyn.stepping.dynamics import Drive, Dynamics, clock_of, from_rows, to_rows
from missingdyn.stepping.memory import Memory
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.compiled import kernel

NEVER = -1

# From the times at which a step begins to the increments, (channel, site, member), that it adds.
Forcing = Callable[[Ints], Floats]


class Ensemble:
    """Each member starts at one of `times`. The record gives it inputs, and nothing else."""

    def __init__(
        self,
        memory: Memory,
        dynamics: Dynamics,
        record: Record,
        times: Ints,
        forcing: Forcing | None = None,
    ) -> None:
        self.memory = memory
        self.dynamics = dynamics
        self.record = record
        self.times = times
        self.forcing = forcing
        self.step = 0
        self.count = len(times)  # any members beyond these only fill a vector
        self.diverged_at = np.full(len(times), NEVER)
        self.lost = np.zeros(len(times), bool)
        self._has_drivers = len(record.values) > record.nx + record.ny
        # A signal that reads only drivers is known beforehand, as they are.
        drivers = slice(record.input_channels.start, record.cycle_channels.stop)
        self.driven: list[Signal] = []
        following_x: list[Signal] = []
        for signal in memory.closure.signals:
            is_driven = drivers.start <= signal.reads.min() and signal.reads.max() < drivers.stop
            (self.driven if is_driven else following_x).append(signal)
        memory.track(following_x, record, times)
        memory.sense()
        self.known_channels = [drivers, *(signal.channels for signal in self.driven)]
        self._look_ahead()

    def perturb(self, spread: float) -> None:
        # The whole history moves with the start: a jump would look like a huge velocity.
        memory = self.memory
        memory.history[:, : memory.nx] += spread * memory.rng.standard_normal(memory.x.shape)
        memory.x[:] = memory.closure.on_state(memory.x)
        self.refresh()

    def advance(self) -> Floats:
        """Take one step, and return y at its beginning."""
        memory = self.memory
        x = self._moved(memory.held())
        if self.forcing:
            x += self.forcing(self.times + self.step)
        y = memory.y().copy()
        memory.move_on()
        self.step += 1
        present = memory.x
        present[:] = memory.closure.on_state(x)
        if _parked(memory.history, present, memory.closure.x_range, self.lost):
            self.diverged_at[self.lost & (self.diverged_at == NEVER)] = self.step
        self.refresh()
        return y

    def refresh(self) -> None:
        """Bring the present's other channels into line with its time and its x."""
        if not self._has_drivers:
            return
        record = self.record
        present = self.memory.slot()
        if record.n_inputs:  # then a run stays within the record, which has its cycles too
            now = np.maximum(np.minimum(self.times + self.step, record.length - 1), 0)
            for channels in self.known_channels:
                present[channels] = record.values[channels].take(now, axis=2)
        elif record.periods:
            clock = clock_of(record, self.times, self.step)
            present[record.cycle_channels] = cycles.waves(record.periods, record.dt, clock)[:, None]
        if self.dynamics.features:
            drive = Drive.of(record, self.times[: self.count], self.step)
            rows = self.dynamics.features(to_rows(self.memory.x[..., : self.count]), drive)
            rows = np.resize(rows, (len(self.times), rows.shape[1]))
            present[record.feature_channels] = from_rows(rows, record.sites)
        self.memory.sense()
        self._look_ahead()

    def _look_ahead(self) -> None:
        if self._has_drivers and self.memory.closure.rule.ahead:
            clock = clock_of(self.record, self.times, self.step)
            self.memory.look_ahead(self.record, clock)

    def _drive(self) -> Drive:
        return Drive.of(self.record, self.times, self.step)

    def _moved(self, y: Floats) -> Floats:
        """x after one step of the known dynamics, with y held. Both are (channel, site, member)."""
        memory = self.memory
        dynamics = self.dynamics
        dt = self.record.dt
        if dynamics.stepped:
            return memory.x + dt * (memory.slot()[self.record.feature_channels[: memory.nx]] + y)
        rng = memory.rng if memory.noisy and self.forcing is None else None
        law = memory.closure.law if dynamics.averaged else None
        if dynamics.forced:
            if not law and not (dynamics.diffusion and rng):
                return dynamics.driven_flow(memory.x, y, dt, self._drive())
            dynamics = dynamics.frozen(self._drive(), dt)
        if not law:
            return dynamics.step(memory.x, y, dt, rng)
        mean = memory.mean
        atoms = mean + law.atoms[:, :, None, None]
        weights = law.weights(law.probabilities(memory.history, memory.now))
        pair = None if np.array_equal(y, mean) else np.stack([y, 2 * mean - y])
        return dynamics.averaged_step(memory.x, atoms, weights, pair, dt, rng)


@kernel
def _parked(history: Floats, x: Floats, limits: Floats, lost: np.ndarray) -> bool:
    """Whether any member has left the limits. It is marked, and moved to where it stays finite."""
    nx, sites, members = x.shape
    all_inside = True
    for c in range(nx):
        low = limits[0, c]
        high = limits[1, c]
        for s in range(sites):
            for i in range(members):
                all_inside &= (x[c, s, i] > low) & (x[c, s, i] < high)
    if all_inside:
        return False
    for i in range(members):
        inside = True
        for c in range(nx):
            for s in range(sites):
                inside &= limits[0, c] < x[c, s, i] < limits[1, c]
        if not inside:
            lost[i] = True
            for c in range(history.shape[1]):
                if c < nx:
                    history[:, c, :, i] = (limits[0, c] + limits[1, c]) / 2
                else:
                    history[:, c, :, i] = 0.0
    return True
