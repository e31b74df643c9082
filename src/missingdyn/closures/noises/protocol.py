"""What a noise law must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

from missingdyn.closures.embedding import Embedding
from missingdyn.data.grid import Grid
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.errors import InputError
from missingdyn.support.schema import part_name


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
    """A frozen dataclass, marked with `schema.part`."""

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
        """Raise `schema.Malformed` if the arrays, read from a file, are unsafe to evaluate."""
