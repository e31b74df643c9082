"""Signals: channels that a closure works out itself, which its terms read like any other."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource


class Signal(ABC):
    """A frozen dataclass, marked with `schema.part`. It may carry a state from step to step.

    Attributes:
        first: The first of its channels.
        reads: The channels that it is worked out from, at the same time and site.
        spin_up: After how many samples its state has forgotten how it began.
        time_scales: In steps, of each value of its state, if it has one.
    """

    first: int
    reads: Ints
    spin_up: ClassVar[int] = 0
    time_scales: ClassVar[Floats | None] = None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def channels(self) -> slice:
        return slice(self.first, self.first + self.size)

    @abstractmethod
    def names(self, known: Sequence[str]) -> list[str]:
        """Of its channels, given those of the channels before them."""

    @abstractmethod
    def sensed(self, present: Floats, state: Floats) -> tuple[Floats, Floats]:
        """Its channels and its next state, from every channel at one time: (..., site, member)."""

    @abstractmethod
    def c_code(self, c: CSource) -> str:
        """Statements that write its channels to `present`."""

    def over(self, record: Record) -> Floats:
        """Its channels at every time of a record, (channel, site, time)."""
        return self.sensed(record.values, np.empty(0))[0]

    def state_before(self, record: Record, times: Ints) -> Floats:
        """After the record up to, but without, each of the times."""
        return np.empty((0, record.sites, len(times)))

    def check(self) -> None:  # noqa: B027
        """Raise `schema.Malformed` if the arrays, read from a file, do not fit together."""


def with_signals(record: Record, signals: Sequence[Signal]) -> Record:
    """With the channels of those that it does not have yet."""
    for signal in signals:
        if signal.first >= len(record.values):
            record = record.with_signal(signal.over(record))
    return record
