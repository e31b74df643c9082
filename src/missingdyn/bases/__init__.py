"""Bases turn a delay vector z into features; with coefficients they become terms of a closure."""

from typing import Protocol

from missingdyn.arrays import Floats, Ints
from missingdyn.embedding import Embedding


class Term(Protocol):
    """A fitted function of z. Its arrays lead with a group axis: one group, or one per site."""

    @property
    def embedding(self) -> Embedding: ...

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        """Add the term's value to `out`, (output, site, member)."""


class Basis(Protocol):
    @property
    def embedding(self) -> Embedding: ...

    @property
    def size(self) -> int: ...

    def features(self, z: Floats) -> Floats:
        """(feature, sample) from (tap, sample)."""

    def term(self, coefficients: Floats, outputs: Ints) -> Term:
        """The function `coefficients @ features(z)`, added to the given outputs."""
