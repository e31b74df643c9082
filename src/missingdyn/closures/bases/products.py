"""Chosen products of the entries of z: sparse polynomials, and coefficients that follow a cycle."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.products import UNUSED, ProductTerm
from missingdyn.data import cycles
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Products:
    """Features that are products of standardised z. Each row of `factors` lists one's entries."""

    plain: Pod
    factors: Ints

    @classmethod
    def of(cls, plain: Pod, products: Iterable[Sequence[int]]) -> "Products":
        """Each product lists entries of z. Entries that none of them uses are dropped."""
        rows = [[tap for tap in row if tap != UNUSED] for row in products]
        used = np.unique(np.concatenate(rows))
        factors = np.full((len(rows), max(map(len, rows))), UNUSED)
        for factor, row in zip(factors, rows, strict=True):
            factor[: len(row)] = np.searchsorted(used, row)
        return cls(Pod(plain.embedding.only(used), plain.mean[used], plain.scale[used]), factors)

    @classmethod
    def up_to(cls, degree: int, embedding: Embedding, record: Record) -> "Products":
        """All products of two to `degree` entries."""
        taps = range(len(embedding))
        orders = range(2, degree + 1)
        rows = [row for order in orders for row in combinations_with_replacement(taps, order)]
        return cls.of(Pod.of(embedding, record), rows)

    @classmethod
    def seasonal(cls, embedding: Embedding, record: Record, periods: Sequence[float]) -> "Products":
        """Each entry of z times the cosine and the sine of each period."""
        waves = wave_embedding(record, periods, most_harmonics=1)
        rows = product(range(len(embedding)), range(len(embedding), len(embedding + waves)))
        return cls.of(Pod.of(embedding + waves, record), rows)

    @property
    def embedding(self) -> Embedding:
        return self.plain.embedding

    @property
    def size(self) -> int:
        return len(self.factors)

    def features(self, z: Floats) -> Floats:
        table = np.vstack([self.plain.features(z), np.ones(z.shape[1])])  # UNUSED reads the ones
        out = table[self.factors[:, 0]]
        for column in self.factors.T[1:]:
            out *= table[column]
        return out

    def term(self, coefficients: Floats, outputs: Ints) -> ProductTerm:
        weights = np.ascontiguousarray(coefficients)[None]
        plain = self.plain
        return ProductTerm(self.embedding, outputs, plain.mean, plain.scale, self.factors, weights)


def wave_embedding(
    record: Record, periods: Sequence[float], most_harmonics: float = np.inf
) -> Embedding:
    """The record's channels for some of its periods."""
    pairs = np.reshape(record.cycle_channels, (-1, 2))
    harmonics = zip(cycles.harmonics(record.periods, record.dt), pairs, strict=True)
    wanted = [pair for (period, k), pair in harmonics if period in periods and k <= most_harmonics]
    return Embedding.around(record, np.ravel(wanted), [0])
