"""What a closure carries from step to step: the recent past, and the state of its noise."""

from collections.abc import Sequence

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.noises.protocol import Moment
from missingdyn.closures.signals import Signal
from missingdyn.data import cycles
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints


class Memory:
    """A ring buffer (time, channel, site, member), whose slot `now` is the present.

    `spare` slots are added to it, so that so many steps overwrite nothing.
    """

    def __init__(
        self,
        closure: Closure,
        history: Floats,
        rng: np.random.Generator,
        noisy: bool,
        spare: int = 0,
    ) -> None:
        self.closure = closure
        self.rng = rng
        self.noisy = noisy
        self.now = len(history) - 1
        future = np.zeros((spare + closure.rule.ahead, *history.shape[1:]))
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
            waves = cycles.waves(record.periods, dt, clock + lead * dt)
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
