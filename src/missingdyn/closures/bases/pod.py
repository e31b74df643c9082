"""The POD basis: linear in z, and diagonal in C_ZZ."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.bases.protocol import Basis, Features, Request
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints

_ROUNDING_CUTOFF = 1e-13  # a mode with a smaller share of the largest variance is rounding


class PodBasis(Basis):
    """y = a + b · z.

    See Jiang and Harlim, arXiv:1905.08082, section 2.
    """

    name = "pod"
    options = ()

    def features(self, request: Request) -> list[Features]:
        return [Pod.of(request.embedding, request.record)]


def pod_modes(
    covariance: Floats, cutoff: float = 0.0, rank: int | None = None
) -> tuple[Floats, Floats]:
    """Variances and directions (columns) of the leading modes.

    The Nyström extension of mode k to a new centred z is z @ directions[:, k] / sqrt(variance[k]).
    """
    variances, directions = np.linalg.eigh(covariance)
    keep = np.flatnonzero(variances > max(cutoff, _ROUNDING_CUTOFF) * variances.max(initial=0.0))
    keep = keep[::-1][:rank]
    return variances[keep], directions[:, keep]


@dataclass(frozen=True)
class Pod:
    """Standardised z. The estimator turns it into modes, so that C_ZZ is gathered only once."""

    embedding: Embedding
    mean: Floats
    scale: Floats

    @classmethod
    def of(cls, embedding: Embedding, record: Record) -> "Pod":
        mean, scale = record.statistics
        return cls(embedding, mean[embedding.channels], scale[embedding.channels])

    @property
    def size(self) -> int:
        return len(self.embedding)

    def features(self, z: Floats) -> Floats:
        return (z - self.mean[:, None]) / self.scale[:, None]

    def term(self, coefficients: Floats, outputs: Ints) -> LinearTerm:
        weights = np.ascontiguousarray(coefficients / self.scale)
        return LinearTerm(self.embedding, outputs, weights[None], -(weights @ self.mean)[None])
