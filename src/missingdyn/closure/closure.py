"""A closure as data: y(t) = E[y | z(t)] + noise, and the value of y that the drift gets.

Jiang and Harlim (arXiv:1905.08082) hold y(t) over the step from t to t + 1, in their equation 3.
That delays it by half a step, which matters once y changes much within a step. So a `Stepper`
may mix in its neighbours.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.c_source import CSource
from missingdyn._util.errors import InputError
from missingdyn._util.jit import padded
from missingdyn._util.netcdf import part, part_name, require, stored
from missingdyn.closure.averaging import Averaging, DiscreteLaw
from missingdyn.closure.constraints import Constraint
from missingdyn.closure.delay_vector import Embedding, Signal
from missingdyn.closure.regression import Regression
from missingdyn.data.record import Grid, Record
from missingdyn.dynamics.integrate import Quadrature
from missingdyn.options import HOLD, STEPPERS


class Stepper:
    """`weights` maps lags to their shares. Lag -1 is y(t + 1), so z must then end at t - 1."""

    weights: ClassVar[dict[int, float]]

    @property
    def depth(self) -> int:
        return max(0, *self.weights)

    @cached_property
    def ahead(self) -> int:
        return max(0, -min(self.weights))

    def known_lags(self, lags: Iterable[int]) -> tuple[int, ...]:
        """Each lag, or else the newest that is known by the time that y must be predicted."""
        return tuple(sorted({max(lag, self.ahead) for lag in lags}))


class Hold(Stepper):
    """The drift gets y(t).

    See Jiang and Harlim, arXiv:1905.08082, section 4.
    """

    weights: ClassVar = {0: 1.0}


class Midpoint(Stepper):
    """The drift gets (3 y(t) - y(t - 1)) / 2.

    It is the two-step rule of Bashforth and Adams (1883).
    """

    weights: ClassVar = {0: 1.5, 1: -0.5}


class Interpolated(Stepper):
    """The drift gets (y(t) + y(t + 1)) / 2.

    It is the trapezoidal rule.
    """

    weights: ClassVar = {0: 0.5, -1: 0.5}


class Moment(NamedTuple):
    """Where a run stands. Arrays like y are (channel, site, member).

    Attributes:
        history: A ring buffer (time, channel, site, member).
        now: The time of y in it.
        mean: The conditional mean of y.
        carried: Like y. A law with a memory keeps it here, and changes it in place.
        noisy: If false, the white numbers are zeros, and only the memory acts.
    """

    history: Floats
    now: int
    mean: Floats
    carried: Floats
    noisy: bool = True


class NoiseLaw(ABC):
    """A frozen dataclass, marked with `netcdf.part`."""

    @property
    @abstractmethod
    def description(self) -> str:
        """It completes the sentence "The noise is ..."."""

    @abstractmethod
    def residual(self, white: Floats, moment: Moment) -> Floats:
        """y less its mean, from independent standard normal numbers of the same shape."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """The same law with so many times the spread."""

    def cut(self, reach: int) -> Self:
        """Without any correlation between sites that are more than `reach` apart."""
        return self

    @property
    def embedding(self) -> Embedding:
        """All that it reads of the history."""
        return Embedding.of([], [])

    @property
    def warm_up(self) -> int:
        """How many past residuals it takes to know its memory."""
        return 0

    def atoms(self, record: Record, times: Ints, mean: Floats) -> Iterator[Floats] | None:
        """Equally likely residuals at times of a record, if the law holds more than a variance."""
        return None

    def remember(self, residual: Floats, moment: Moment) -> None:  # noqa: B027
        """Take in a residual of the past."""

    def c_residual(self, c: CSource) -> str:
        """Statements that fill `residual` from `white`, `mean` and `carried`, at `time`."""
        raise InputError(f"This model cannot be exported, because C has no {part_name(self)}.")

    def c_remember(self, c: CSource) -> str:
        return ""

    def check(self, ny: int, channels: int, grid: Grid) -> None:  # noqa: B027
        """Raise `Malformed` if the arrays, read from a file, are unsafe to evaluate."""


@part("closure")
@dataclass(frozen=True)
class Closure:
    """The terms of `mean` are summed, the noise is added, and the constraints act in their order.

    The terms may read `signals`. A member has diverged once it leaves `x_range`.
    """

    mean: Regression = stored("mean")
    x_range: Floats = stored("x_range", "side", "x_channel")
    constraints: tuple[Constraint, ...] = stored("constraints", default=())
    noise: NoiseLaw | None = stored("noise", default=None)
    law: DiscreteLaw | None = stored("law", default=None)
    stepper: str = stored("stepper", default=HOLD)
    signals: tuple[Signal, ...] = stored("signals", default=())
    averaging: Averaging | None = stored("averaging", default=None)

    @property
    def spin_up(self) -> int:
        """How many samples of history its signals would like."""
        return max((signal.spin_up for signal in self.signals), default=0)

    def batch_for(self, members: int) -> int:
        """How many members a run carries. Filling whole vectors would waste Fourier transforms."""
        terms = self.mean.terms
        noise_reads = self.noise is not None and len(self.noise.embedding)
        needs_vectors = any(term.needs_vectors for term in terms) or noise_reads
        if self.mean.spectral and not needs_vectors:
            return members
        return padded(members)

    def as_batch(self, history: Floats) -> Floats:
        """A history whose members are repeated until they make a batch."""
        members = history.shape[-1]
        return history.take(np.arange(self.batch_for(members)) % members, axis=-1)

    def on_state(self, x: Floats) -> Floats:
        for constraint in self.constraints:
            x = constraint.on_state(x)
        return x

    @cached_property
    def embedding(self) -> Embedding:
        """All that the mean and the noise read."""
        if self.noise:
            return self.mean.embedding + self.noise.embedding
        return self.mean.embedding

    @cached_property
    def rule(self) -> Stepper:
        return STEPPERS[self.stepper]

    @property
    def warm_up(self) -> int:
        return self.noise.warm_up if self.noise else 0

    @property
    def depth(self) -> int:
        """How many samples before the start a run needs."""
        return max(self.embedding.depth, self.rule.depth) + self.warm_up

    def reads_unknown_drivers(self, record: Record) -> bool:
        """Whether it needs inputs or features from after the step, as some of format 2 do."""
        z = self.mean.embedding
        is_driver = (z.channels >= record.y_channels.stop) & (
            z.channels < record.cycle_channels.start
        )
        return bool((z.lags[is_driver] < self.rule.ahead).any())

    def expected(self, history: Floats, now: int) -> Floats:
        """The conditional mean of y, (channel, site, member), from a ring buffer."""
        return self._constrained(self.mean(history, now), history[now % len(history)])

    def expected_at(self, record: Record, times: Ints) -> Floats:
        mean = self.mean.at(record, times)
        if self.constraints:
            return self._constrained(mean, record.values[..., times])
        return mean

    @property
    def remembers_y(self) -> bool:
        nx = self.x_range.shape[1]
        y_channels = range(nx, nx + self.mean.outputs)
        return bool(self.warm_up or np.isin(self.mean.embedding.channels, y_channels).any())

    def law_at(self, history: Floats, now: int, mean: Floats) -> Quadrature:
        """p(y | z) about that mean, from a ring buffer."""
        assert self.law is not None
        marginal = self.law.at(history, now, mean)
        return self.averaging.joint(marginal) if self.averaging else marginal

    def _constrained(self, mean: Floats, present: Floats) -> Floats:
        for constraint in self.constraints:
            mean = constraint.on_mean(mean, present)
        return mean

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.stepper in STEPPERS, "the stepper")
        require(self.x_range.shape == (2, nx), "the range of x")
        self.mean.check(ny, channels, grid)
        first = channels - sum(signal.size for signal in self.signals)
        for signal in self.signals:
            require(type(signal.first) is int and signal.first == first, "the place of a signal")
            require(((signal.reads >= 0) & (signal.reads < first)).all(), "what a signal reads")
            signal.check()
            first += signal.size
        for constraint in self.constraints:
            require(isinstance(constraint, Constraint), "the kind of a constraint")
            constraint.check(nx, ny, channels, grid)
        if self.noise is not None:
            require(isinstance(self.noise, NoiseLaw), "the kind of the noise")
            self.noise.check(ny, channels, grid)
        if self.law:
            require(self.law.atoms.shape[1] == ny, "the atoms")
            self.law.probabilities.check(len(self.law.atoms), channels, grid)
        if self.averaging:
            require(self.law is not None, "the law")
            self.averaging.check(nx, ny, channels, grid)
