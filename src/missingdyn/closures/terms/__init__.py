"""Terms: fitted functions of z, which a run evaluates and a model file stores."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.monomials import Polynomial
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.schema import part_name, stored_fields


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
        return f"a {part_name(self)}"

    @property
    def user_code(self) -> object:
        """The user's function or object that it calls, if there is one."""
        return None

    @property
    def groups(self) -> int:
        """The number of sites if each has coefficients of its own, and otherwise 1."""
        for field in stored_fields(self):
            if "group" in field.metadata["dims"]:
                return len(getattr(self, field.name))
        return 1

    @abstractmethod
    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        """Add the term's value to `out`, (output, site, member)."""

    def multiplied_out(self, group: int) -> Polynomial:
        """As plain products of z, each with a coefficient for every output. Clamps are left out."""
        raise InputError(
            f"This closure has a {part_name(self)}, which has no coefficients in the data's units. "
            f"Fit with {spelled('basis', 'pod')} or {spelled('basis', 'hermite')} to get some."
        )

    def cut(self, reach: int, history: Floats, now: int) -> Self:
        """Reading no site beyond `reach`, with the least loss on a typical history."""
        return self

    def c_code(self, c: CSource) -> str:
        """Statements that add its value at `time` to `out`."""
        raise InputError(
            f"This model cannot be exported, because C has no {part_name(self)}. Fit with a "
            f"built-in {spelled('basis')}."
        )

    def c_at_each_site(self, c: CSource, function: str, *numbers: object, spare: int = 0) -> str:
        """A loop that calls `function(out, z, taps, count, outputs, *numbers)` for each site.

        After z it has room for `spare` more values.
        """
        taps = len(self.embedding)
        count = len(self.outputs)
        call = c.call(function, "out + site", "z", taps, count, self.outputs, *numbers)
        return self.embedding.c_at_each_site(c, call, spare)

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
