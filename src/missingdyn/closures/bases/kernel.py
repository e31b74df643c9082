"""A Gaussian kernel on z, through Nyström centres, beside the linear terms."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.bases.pod import Pod, pod_modes
from missingdyn.closures.bases.protocol import Basis, Features, Request
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.gaussian import GaussianTerm, bumps
from missingdyn.support.arrays import Floats, Ints

DEFAULT_CENTRES = 400
_MOST_AXES = 32  # a longer z is replaced by its leading POD modes
_FEWEST_POINTS = 1000  # that the centres are picked from; with many centres, any samples will do
_ROUNDING = 1e-13  # a bump that the others reproduce this closely adds nothing
_PICKED_AT_ONCE = 48


class KernelBasis(Basis):
    equation = "y = a + b · z + Σ c_i exp(-|z - z_i|² / 2 width²)"
    citation = "Williams and Seeger, NeurIPS 13 (2001) 682"
    ridge = 1e-8
    options = ("width", "centres")
    has_width = True

    def features(self, request: Request) -> list[Features]:
        most = request.centres or min(DEFAULT_CENTRES, request.samples // 2 + 1)
        scaling, offset, points = scaled_sample(request, max(_FEWEST_POINTS, most))
        picked, factor = _pivoted_cholesky(points, most)
        centres = np.ascontiguousarray(points.T[picked])
        local = Bumps(request.embedding, scaling, offset, centres, factor)
        return [Pod.of(request.embedding, request.record), local]


def scaled_sample(request: Request, count: int) -> tuple[Floats, Floats, Floats]:
    """The map that measures z in widths, as a matrix and an offset, and samples after it.

    At width 1, the root-mean-square distance of the samples from their mean is one width.
    """
    embedding = request.embedding
    z = embedding.few(request.record, request.spans, request.sites, count)
    plain = Pod.of(embedding, request.record)
    importance = request.fading ** (embedding.lags / max(1, embedding.depth))
    scaling = np.diag(importance / plain.scale) / np.linalg.norm(importance)
    scaling /= request.width or 1.0
    if len(scaling) > _MOST_AXES:
        directions = pod_modes(np.cov(scaling @ z), rank=_MOST_AXES)[1]
        scaling = np.ascontiguousarray(directions.T @ scaling)
    offset = -scaling @ plain.mean
    return scaling, offset, scaling @ z + offset[:, None]


@dataclass(frozen=True)
class Bumps:
    """Bumps made orthonormal in the kernel's own norm, so that a ridge is kernel ridge regression.

    `factor` is the Cholesky factor of the kernel's matrix on the centres.
    """

    embedding: Embedding
    scaling: Floats
    offset: Floats
    centres: Floats
    factor: Floats

    @property
    def size(self) -> int:
        return len(self.centres)

    def features(self, z: Floats) -> Floats:
        from scipy.linalg.blas import dtrsm

        heights = bumps(self.centres, self.scaling @ z + self.offset[:, None])
        # Solved from the right on the transpose, which BLAS can do in place.
        return dtrsm(1.0, self.factor.T, heights.T, side=1, overwrite_b=True).T

    def term(self, coefficients: Floats, outputs: Ints) -> GaussianTerm:
        from scipy.linalg import solve_triangular

        weights = solve_triangular(self.factor.T, coefficients.T, check_finite=False).T
        place = self.scaling, self.offset, self.centres
        return GaussianTerm(self.embedding, outputs, *place, np.ascontiguousarray(weights)[None])


def _pivoted_cholesky(points: Floats, most: int) -> tuple[Ints, Floats]:
    """Pick centres where the bumps so far describe the kernel worst, a handful at a time."""
    from scipy.linalg import lapack, solve_triangular

    count = points.shape[1]
    rows, left, picked = np.empty((min(most, count), count)), np.ones(count), list[int]()
    rng = np.random.default_rng(0)
    while len(picked) < len(rows) and left.max() > _ROUNDING:
        done, chances = len(picked), np.where(left > _ROUNDING, left, 0.0) ** 2
        drawn = np.unique(rng.choice(count, _PICKED_AT_ONCE, p=chances / chances.sum()))
        rest = bumps(points.T[drawn], points) - rows[:done, drawn].T @ rows[:done]
        factor, order, rank, _ = lapack.dpstrf(rest[:, drawn], tol=_ROUNDING, lower=True)
        rank = min(rank, len(rows) - done)
        left[drawn[order[rank:] - 1]] = 0.0  # rounding could otherwise offer them for ever
        if rank:
            order = order[:rank] - 1  # LAPACK counts from 1
            new = solve_triangular(factor[:rank, :rank], rest[order], lower=True)
            rows[done : done + rank] = new
            left -= (new**2).sum(axis=0)
            left[drawn[order]] = 0.0
            picked += drawn[order].tolist()
    return np.array(picked), np.ascontiguousarray(np.tril(rows[: len(picked), picked].T))
