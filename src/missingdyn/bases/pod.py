"""The POD basis: linear in z, and diagonal in C_ZZ."""

from dataclasses import dataclass, field

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.embedding import Embedding
from missingdyn.record import Record

ROUNDING_CUTOFF = 1e-13


def pod_modes(
    covariance: Floats, cutoff: float = 0.0, rank: int | None = None
) -> tuple[Floats, Floats]:
    """Variances and directions (columns) of the leading modes.

    The Nyström extension of mode k to a new centred z is z @ directions[:, k] / sqrt(variance[k]).
    """
    variances, directions = np.linalg.eigh(covariance)
    keep = np.flatnonzero(variances > max(cutoff, ROUNDING_CUTOFF) * variances.max(initial=0.0))
    keep = keep[::-1][:rank]
    return variances[keep], directions[:, keep]


@dataclass(frozen=True)
class LinearTerm:
    embedding: Embedding
    outputs: Ints = field(metadata={"dims": ("output",)})
    weights: Floats = field(metadata={"dims": ("group", "output", "tap")})
    offset: Floats = field(metadata={"dims": ("group", "output")})

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        self.embedding.project(history, now, self.weights, self.offset, out, self.outputs)


@dataclass(frozen=True)
class Pod:
    """Standardised z. The estimator turns it into modes, so that C_ZZ is gathered only once."""

    embedding: Embedding
    mean: Floats
    scale: Floats

    @classmethod
    def of(cls, embedding: Embedding, record: Record) -> "Pod":
        mean, scale = record.statistics
        return cls(embedding, mean[embedding.taps[:, 0]], scale[embedding.taps[:, 0]])

    @property
    def size(self) -> int:
        return len(self.embedding)

    def features(self, z: Floats) -> Floats:
        return (z - self.mean[:, None]) / self.scale[:, None]

    def term(self, coefficients: Floats, outputs: Ints) -> LinearTerm:
        weights = np.ascontiguousarray(coefficients / self.scale)
        return LinearTerm(self.embedding, outputs, weights[None], -(weights @ self.mean)[None])
