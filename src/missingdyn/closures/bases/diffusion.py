"""Diffusion maps: eigenfunctions of the Laplacian on the shape that the samples of z trace out."""

from dataclasses import dataclass, replace

import numpy as np

from missingdyn.closures.bases.kernel import DEFAULT_CENTRES, KernelBasis, scaled_sample
from missingdyn.closures.bases.protocol import Features, Request
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.gaussian import GaussianTerm, bumps
from missingdyn.support.arrays import Floats, Ints

# A random walk sees the shape only if its steps are short, so the kernel's width is scaled down.
_NARROWING = 0.4
_LEAST_EIGENVALUE = 1e-9  # the extension divides by it, and so magnifies rounding


class DiffusionBasis(KernelBasis):
    """y = a + b · z + Σ c_j ψ_j(z), where λ_j ψ_j(z) = Σ p(z, z_i) ψ_j(z_i).

    See Coifman and Lafon, Appl. Comput. Harmon. Anal. 21 (2006) 5.
    """

    name = "diffusion"

    def beside_linear(self, request: Request) -> list[Features]:
        narrow = replace(request, width=_NARROWING * (request.width or 1.0))
        scaling, offset, points = scaled_sample(narrow, request.centres or DEFAULT_CENTRES)
        return [Eigenfunctions.of(request.embedding, scaling, offset, points)]


@dataclass(frozen=True)
class Eigenfunctions:
    """The Nyström extension of each eigenfunction, times the root of its eigenvalue.

    With that factor, a ridge damps the rough eigenfunctions first.
    """

    embedding: Embedding
    scaling: Floats
    offset: Floats
    centres: Floats
    masses: Floats
    extension: Floats  # (eigenfunction, centre)

    @classmethod
    def of(
        cls, embedding: Embedding, scaling: Floats, offset: Floats, points: Floats
    ) -> "Eigenfunctions":
        centres = np.ascontiguousarray(points.T)
        kernel = bumps(centres, points)
        masses = 1 / kernel.sum(axis=1)  # so that the result does not depend on the density
        kernel *= np.outer(masses, masses)
        degrees = kernel.sum(axis=1)
        values, vectors = np.linalg.eigh(kernel / np.sqrt(np.outer(degrees, degrees)))
        # The largest eigenvalue belongs to the constant, which every regression has already.
        kept = np.flatnonzero(values > _LEAST_EIGENVALUE)[::-1][1:]
        at_centres = vectors[:, kept].T * np.sqrt(degrees.sum() / degrees)
        extension = at_centres * masses / np.sqrt(values[kept])[:, None]
        return cls(embedding, scaling, offset, centres, masses, extension)

    @property
    def size(self) -> int:
        return len(self.extension)

    def features(self, z: Floats) -> Floats:
        heights = bumps(self.centres, self.scaling @ z + self.offset[:, None])
        return self.extension @ heights / (self.masses @ heights)

    def term(self, coefficients: Floats, outputs: Ints) -> GaussianTerm:
        weights = coefficients @ self.extension
        return GaussianTerm(
            self.embedding,
            outputs,
            self.scaling,
            self.offset,
            self.centres,
            weights[None],
            self.masses,
        )
