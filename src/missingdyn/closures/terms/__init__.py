"""Terms: fitted functions of z, which a run evaluates and a model file stores."""

from abc import ABC, abstractmethod
from typing import ClassVar

from missingdyn.closures.embedding import Embedding
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.schema import kind_of


class Term(ABC):
    """A frozen dataclass, marked with `schema.part`.

    An array whose first dimension is called "group" has one entry for all sites, or one for each.
    """

    curved: ClassVar[bool] = True  # whether it is nonlinear in z
    spectral: ClassVar[bool] = False  # whether it reads whole fields, wave by wave
    needs_vectors: ClassVar[bool] = True  # whether the members must fill whole vectors
    embedding: Embedding
    outputs: Ints

    @property
    def description(self) -> str:
        """It comes before "of x at lag 0" in the summary."""
        return f"a {kind_of(self)}"

    @property
    def user_code(self) -> object:
        """The user's function or object that it calls, if there is one."""
        return None

    @abstractmethod
    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        """Add the term's value to `out`, (output, site, member)."""

    def c_code(self, c: CSource) -> str:
        """Statements that add its value at `time` to `out`."""
        raise InputError(
            f"This model cannot be exported, because C has no {kind_of(self)}. Fit with a "
            f"built-in {spelled('basis')}."
        )

    def check_code(self) -> None:  # noqa: B027
        """Raise `InputError` if it calls a user's code, and that has changed since the fit."""

    def check(self) -> None:  # noqa: B027
        """Raise `schema.Malformed` if the arrays, read from a file, are unsafe to evaluate."""


def c_of_site(c: CSource, array: Floats) -> str:
    """In a loop over sites, a pointer to the present one's group of an array."""
    table = c.table(array)
    if len(array) > 1:
        return f"{table} + site * {array[0].size}"
    return table
