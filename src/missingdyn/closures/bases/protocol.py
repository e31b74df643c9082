"""What a basis is given, and what it must give back. docs/extending.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints, Span, length_of

BASIS_OPTIONS = ("degree", "total_degree", "width", "centres")


class Features(Protocol):
    """Some functions of z, adapted to one record."""

    @property
    def embedding(self) -> Embedding: ...

    @property
    def size(self) -> int: ...

    def features(self, z: Floats) -> Floats:
        """(feature, sample) from (tap, sample)."""

    def term(self, coefficients: Floats, outputs: Ints) -> Term:
        """The function `coefficients @ features(z)`, added to the given outputs."""


@dataclass(frozen=True)
class Request:
    """The delay vector, the samples to adapt to, and the user's options; None leaves one open.

    `fading` is how much less the oldest entry of z counts in a distance than the newest.
    """

    embedding: Embedding
    record: Record
    spans: Sequence[Span]
    sites: Ints
    degree: int | None = None
    total_degree: bool | None = None
    width: float | None = None
    centres: int | None = None
    fading: float = 1.0

    @property
    def samples(self) -> int:
        return len(self.sites) * length_of(self.spans)

    def sample(self) -> Floats:
        """z as (tap, sample)."""
        return self.embedding.sample(self.record, self.spans, self.sites)


class Basis(ABC):
    equation: ClassVar[str]
    citation: ClassVar[str]
    ridge: ClassVar[float] = 1e-6
    # The options of a `Request` that it reads; the user is told of any other that was given.
    options: ClassVar[tuple[str, ...]] = BASIS_OPTIONS
    guarded: ClassVar[bool] = False  # y is kept within the range of the data
    has_width: ClassVar[bool] = False  # the search chooses it, even if the lags are fixed
    baseline: ClassVar[bool] = False  # fitted only as published, never by the search
    moving_average: ClassVar[bool] = False  # its errors are modelled as MA(1)

    @abstractmethod
    def features(self, request: Request) -> list[Features]:
        """The sets of features that are joined in one regression."""
