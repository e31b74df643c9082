"""Terms: fitted functions of z, which a run evaluates and a model file stores."""

from abc import ABC, abstractmethod
from typing import ClassVar

from missingdyn.closures.embedding import Embedding
from missingdyn.support.arrays import Floats, Ints


class Term(ABC):
    """A frozen dataclass, marked with `schema.part`.

    An array whose first dimension is called "group" has one entry for all sites, or one for each.
    """

    curved: ClassVar[bool] = True  # whether it is nonlinear in z
    embedding: Embedding
    outputs: Ints

    @abstractmethod
    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        """Add the term's value to `out`, (output, site, member)."""

    def check(self) -> None:  # noqa: B027
        """Raise `schema.Malformed` if the arrays, read from a file, are unsafe to evaluate."""
