"""The POD basis, with which the kernel embedding is a linear regression.

    E[y | z] = (Yᵀ Z) (Zᵀ Z)⁻¹ (z − mean z)

See equations 14 to 17 of Jiang and Harlim (arXiv:1905.08082). A sum of bases has these terms once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.c_source import CSource
from missingdyn._util.jit import LANES
from missingdyn._util.netcdf import part, stored
from missingdyn.closure.bases import Basis, Features, Polynomial, Request, Term, affine, c_of_site
from missingdyn.closure.delay_vector import Embedding
from missingdyn.data.record import Record

_C = """
static void add_linear(double *out, const double *z, int taps, int count, const int *outputs,
                       const double *weights, const double *offset) {
    for (int o = 0; o < count; o++) {
        double *total = out + outputs[o] * SITES;
        *total = dot(*total + offset[o], weights + o * taps, z, taps);
    }
}
"""

_ROUNDING_CUTOFF = 1e-13  # a mode with a smaller share of the largest variance is rounding


@part("linear term")
@dataclass(frozen=True)
class LinearTerm(Term):
    """weights @ z + offset, with one group of weights for all sites or one for each."""

    curved = needs_vectors = False

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    weights: Floats = stored("weights", "group", "output", "tap")
    offset: Floats = stored("offset", "group", "output")

    @property
    def description(self) -> str:
        return "a linear function"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        if history.shape[-1] % LANES == 0:
            self.embedding.project(history, now, self.weights, self.offset, out, self.outputs)
            return
        z = self.embedding.gather(history, now, np.arange(out.shape[1])).swapaxes(0, 1)
        out[self.outputs] += (self.weights @ z + self.offset[..., None]).swapaxes(0, 1)

    def multiplied_out(self, group: int) -> Polynomial:
        return affine(self.embedding.listed, self.weights[group].T, self.offset[group])

    def c_code(self, c: CSource) -> str:
        c.define(_C)
        weights = c_of_site(c, self.weights)
        offset = c_of_site(c, self.offset)
        return self.c_at_each_site(c, "add_linear", weights, offset)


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


class SummedBasis(Basis):
    """The linear terms come once, and each basis adds what it has beyond those."""

    def __init__(self, parts: Sequence[Basis]) -> None:
        self.parts = list(dict.fromkeys(parts))
        self.name = " and ".join(basis.name for basis in self.parts)
        self.options = tuple({option for basis in self.parts for option in basis.options})
        self.ridge = max(basis.ridge for basis in self.parts)
        self.guarded = any(basis.guarded for basis in self.parts)
        self.baseline = any(basis.baseline for basis in self.parts)
        # A part with a method of its own is joined to the others only by the search.
        self.direct = any(basis.direct for basis in self.parts)
        self.tunable = any(basis.tunable for basis in self.parts)

    def obstacle(self, record: Record) -> str | None:
        return next(filter(None, (basis.obstacle(record) for basis in self.parts)), None)

    def features(self, request: Request) -> list[Features]:
        sets: list[Features] = [Pod.of(request.embedding, request.record)]
        for basis in self.parts:
            if basis.name != "pod":
                sets += basis.beside_linear(request)
        return sets
