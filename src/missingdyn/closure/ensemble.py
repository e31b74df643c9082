"""One step of equation 3 of Jiang and Harlim (arXiv:1905.08082), for a batch of members.

    y(t) = E[y | z(t)] + noise,   x(t + 1) = the flow of the known dynamics with that y

`Memory` holds the recent past and the state of the noise, and `Ensemble` moves x.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError
from missingdyn._util.jit import jit
from missingdyn.closure.averaging import Averaging
from missingdyn.closure.closure import Closure, Moment
from missingdyn.closure.delay_vector import Signal
from missingdyn.data.record import Record, cycle_waves
from missingdyn.dynamics.integrate import Drive, Dynamics, Quadrature, clock_of, from_rows, to_rows

NEVER = -1

# From the times at which a step begins to the increments, (channel, site, member), that it adds.
Forcing = Callable[[Ints], Floats]


class Memory:
    """A ring buffer (time, channel, site, member), whose slot `now` is the present."""

    def __init__(
        self,
        closure: Closure,
        history: Floats,
        rng: np.random.Generator,
        noisy: bool,
    ) -> None:
        self.closure = closure
        self.rng = rng
        self.noisy = noisy
        self.now = len(history) - 1
        future = np.zeros((closure.rule.ahead, *history.shape[1:]))
        if len(future):
            self.history = np.concatenate([history, future])
        else:
            self.history = history
        self.nx = closure.x_range.shape[1]
        self.y_channels = slice(self.nx, self.nx + closure.mean.outputs)
        self.y()[:] = 0.0  # y at the start is for the closure to predict
        self.carried = np.zeros_like(self.y())
        self.mean = self.y().copy()
        self._warm_up()
        self.predicted = self.now  # the first time whose y is still to come
        self._signals: Sequence[Signal] = ()
        # Of each signal, before the present and after it.
        self.states: list[Floats] = []
        self.next_states: list[Floats] = []

    def track(self, signals: Sequence[Signal], record: Record, times: Ints) -> None:
        """Have `sense` work out these signals, from their states at some times of a record."""
        self._signals = signals
        self.states = [signal.state_before(record, times) for signal in signals]

    def sense(self) -> None:
        """Bring the present's signals into line with its other channels. It can be repeated."""
        present = self.slot()
        self.next_states = []
        for signal, state in zip(self._signals, self.states, strict=True):
            present[signal.channels], after = signal.sensed(present, state)
            self.next_states.append(after)

    def move_on(self) -> None:
        self.now = self.now + 1
        self.states = self.next_states

    def slot(self, lag: int = 0) -> Floats:
        return self.history[(self.now - lag) % len(self.history)]

    @property
    def x(self) -> Floats:
        return self.history[self.now % len(self.history), : self.nx]

    def y(self, lag: int = 0) -> Floats:
        return self.history[(self.now - lag) % len(self.history), self.y_channels]

    def look_ahead(self, record: Record, clock: Floats) -> None:
        """Give the later times whose y the stepper needs their cycles. `clock` is the present's.

        Their inputs stay as they are now. Only closures of format 2 read those.
        """
        drivers = slice(self.y_channels.stop, None)
        dt = record.dt
        for lead in range(1, self.closure.rule.ahead + 1):
            later = self.slot(-lead)
            waves = cycle_waves(record.periods, dt, clock + lead * dt)
            later[drivers] = self.slot()[drivers]
            later[record.cycle_channels] = waves[:, None]

    def held(self) -> Floats:
        """Predict y as far as the stepper looks, and return the value to hold over this step."""
        rule = self.closure.rule
        self.predict(self.now + rule.ahead + 1)
        if len(rule.weights) == 1 and 0 in rule.weights:
            return self.y()
        return np.sum([share * self.y(lag) for lag, share in rule.weights.items()], axis=0)

    def predict(self, stop: int) -> None:
        """Fill in y at the times before `stop`."""
        closure = self.closure
        noise = self.closure.noise
        for time in range(self.predicted, stop):
            y = self.mean = closure.expected(self.history, time)
            if noise and (self.noisy or noise.warm_up):
                white = self.white(1).reshape(y.shape)
                moment = Moment(self.history, time, y, self.carried, self.noisy)
                y = y + noise.residual(white, moment)
            for constraint in closure.constraints:
                y = constraint.on_draw(y, self.mean, self.slot(self.now - time))
            self.y(self.now - time)[:] = y
        self.predicted = max(stop, self.predicted)

    def present_mean(self) -> Floats:
        """E[y | z] at the present, once `held` has predicted it."""
        if self.closure.rule.ahead:
            return self.closure.expected(self.history, self.now)
        return self.mean

    def law(self) -> Quadrature:
        return self.closure.law_at(self.history, self.now, self.present_mean())

    def white(self, steps: int) -> Floats:
        """Standard normal numbers for some steps, (step, source, member); zeros without noise."""
        *_, sites, members = self.history.shape
        shape = (steps, self.closure.mean.outputs * sites, members)
        if self.noisy:
            return self.rng.standard_normal(shape)
        return np.zeros(shape)

    def _warm_up(self) -> None:
        closure = self.closure
        noise = self.closure.noise
        for past in range(self.now - closure.warm_up, self.now):
            assert noise is not None
            mean = closure.expected(self.history, past)
            moment = Moment(self.history, past, mean, self.carried)
            noise.remember(self.y(self.now - past) - mean, moment)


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
            present[record.cycle_channels] = cycle_waves(record.periods, record.dt, clock)[:, None]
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
        if dynamics.forced:
            if not dynamics.averaged and not (dynamics.diffusion and rng):
                return dynamics.driven_flow(memory.x, y, dt, self._drive())
            dynamics = dynamics.frozen(self._drive(), dt)
        if not dynamics.averaged:
            return dynamics.step(memory.x, y, dt, rng)
        return self._averaged_step(dynamics, y, rng)

    def _averaged_step(
        self, dynamics: Dynamics, y: Floats, rng: np.random.Generator | None
    ) -> Floats:
        memory = self.memory
        closure = memory.closure
        law = memory.law()
        if not dynamics.curved:  # the drift is linear in y, so it needs only the mean of the law
            y = y + (law.moments()[0] - memory.present_mean())
            return dynamics.step(memory.x, y, self.record.dt, rng, law)
        assert dynamics.drift is not None
        is_drawn = memory.noisy and closure.noise is not None
        averaging = closure.averaging or self._unfitted_averaging(is_drawn)
        correction = averaging.correction(memory.history, memory.now, is_drawn)
        draws = [y] if is_drawn else []
        if is_drawn and averaging.lead:
            draws.append(memory.y(1))
        rate_near = partial(averaging.rate_near, dynamics.drift, law, draws, correction)
        return dynamics.step(memory.x, y, self.record.dt, rng, law, rate_near)

    def _unfitted_averaging(self, is_drawn: bool) -> Averaging:
        """Up to format 4 a model held only the law. That is enough for the paper's equation."""
        record = self.record
        closure = self.memory.closure
        if is_drawn or closure.remembers_y or len(closure.rule.weights) > 1 or record.sites > 1:
            raise InputError(
                "This model is from version 0.4 or earlier, which averaged a drift that is "
                "nonlinear in y wrongly with noise, with memory and on a grid. Fit it again."
            )
        return Averaging.plain(record)


@jit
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
