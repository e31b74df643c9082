"""What a closure carries from step to step: the recent past, and the state of its noise."""

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.noises.protocol import Moment
from missingdyn.data import cycles
from missingdyn.support.arrays import Floats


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
        self.closure, self.rng, self.noisy, self.now = closure, rng, noisy, len(history) - 1
        future = np.zeros((spare + closure.rule.ahead, *history.shape[1:]))
        self.history = np.concatenate([history, future]) if len(future) else history
        self.nx = closure.x_range.shape[1]
        self.y_channels = slice(self.nx, self.nx + closure.mean.outputs)
        self.y()[:] = 0.0  # y at the start is for the closure to predict
        self.carried = np.zeros_like(self.y())
        self.mean = self.y().copy()
        self._warm_up()
        self.predicted = self.now  # the first time whose y is still to come

    def slot(self, lag: int = 0) -> Floats:
        return self.history[(self.now - lag) % len(self.history)]

    @property
    def x(self) -> Floats:
        return self.history[self.now % len(self.history), : self.nx]

    def y(self, lag: int = 0) -> Floats:
        return self.history[(self.now - lag) % len(self.history), self.y_channels]

    def look_ahead(self, periods: tuple[float, ...], dt: float, clock: Floats) -> None:
        """Give the later times whose y the stepper needs their cycles. `clock` is the present's.

        Their inputs stay as they are now. Only closures of format 2 read those.
        """
        drivers = slice(self.y_channels.stop, None)
        for lead in range(1, self.closure.rule.ahead + 1):
            later, waves = self.slot(-lead), cycles.waves(periods, dt, clock + lead * dt)
            later[drivers] = self.slot()[drivers]
            later[len(later) - len(waves) :] = waves[:, None]

    def held(self) -> Floats:
        """Predict y as far as the stepper looks, and return the value to hold over this step."""
        rule = self.closure.rule
        self.predict(self.now + rule.ahead + 1)
        if len(rule.weights) == 1 and 0 in rule.weights:
            return self.y()
        return np.sum([share * self.y(lag) for lag, share in rule.weights.items()], axis=0)

    def predict(self, stop: int) -> None:
        """Fill in y at the times before `stop`."""
        closure, noise = self.closure, self.closure.noise
        for time in range(self.predicted, stop):
            y = self.mean = closure.expected(self.history, time)
            if noise and (self.noisy or noise.warm_up):
                white = self.white(1).reshape(y.shape)
                y = y + noise.residual(white, Moment(self.history, time, y, self.carried))
            for constraint in closure.constraints:
                y = constraint.on_draw(y, self.mean, self.slot(self.now - time))
            self.y(self.now - time)[:] = y
        self.predicted = max(stop, self.predicted)

    def white(self, steps: int) -> Floats:
        """Standard normal numbers for some steps, (step, source, member); zeros without noise."""
        *_, sites, members = self.history.shape
        shape = (steps, self.closure.mean.outputs * sites, members)
        return self.rng.standard_normal(shape) if self.noisy else np.zeros(shape)

    def _warm_up(self) -> None:
        closure, noise = self.closure, self.closure.noise
        for past in range(self.now - closure.warm_up, self.now):
            assert noise is not None
            mean = closure.expected(self.history, past)
            moment = Moment(self.history, past, mean, self.carried)
            noise.remember(self.y(self.now - past) - mean, moment)
