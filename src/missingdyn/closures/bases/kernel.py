"""A Gaussian kernel on z, through Nyström centres, beside the linear terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from missingdyn.closures.bases.pod import Pod, pod_modes
from missingdyn.closures.bases.protocol import (
    DELAYS,
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    beside,
)
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.gaussian import GaussianTerm, bumps
from missingdyn.support.arrays import Floats, Ints

DEFAULT_CENTRES = 400
WIDTHS = (0.12, 0.2, 0.35, 0.6, 1.0, 1.7, 3.0, 5.0, 9.0)
_FADINGS = (0.03, 0.1, 0.3, 1.0)
_MORE_CENTRES = (1000, 2000)
_SAMPLES_PER_CENTRE = 4  # with fewer, a centre on every sample is quicker
_MOST_AXES = 32  # a longer z is replaced by its leading POD modes
_FEWEST_POINTS = 1000  # that the centres are picked from; with many centres, any samples will do
_ROUNDING = 1e-13  # a bump that the others reproduce this closely adds nothing
_PICKED_AT_ONCE = 48


class KernelBasis(Basis):
    """y = a + b · z + Σ c_i exp(-|z - z_i|² / 2 width²).

    See Williams and Seeger, NeurIPS 13 (2001) 682.
    """

    name = "kernel"
    ridge = 1e-8
    options: tuple[str, ...] = ("width", "centres")
    tunable = fades_away = True

    def features(self, request: Request) -> list[Features]:
        return [Pod.of(request.embedding, request.record), *self.beside_linear(request)]

    def beside_linear(self, request: Request) -> list[Features]:
        most = request.centres or min(DEFAULT_CENTRES, request.samples // 2 + 1)
        scaling, offset, points = scaled_sample(request, max(_FEWEST_POINTS, most))
        picked, factor = _pivoted_cholesky(points, most)
        centres = np.ascontiguousarray(points.T[picked])
        return [Bumps(request.embedding, scaling, offset, centres, factor)]

    def first_forms(self, search: SearchState) -> list[Form]:
        """Of the present, of enough delays, and of twice as many, which noisy data need."""
        size = min(DEFAULT_CENTRES, search.samples // 2)
        delays = dict.fromkeys([1, search.delays, 2 * search.delays])
        return [Form(self, count, width=1.0, size=size) for count in delays]

    def enlargements(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        affordable = [n for n in _MORE_CENTRES if n * _SAMPLES_PER_CENTRE <= search.samples]
        return [{"size": size} for size in affordable if size > (form.size or size)][:1]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        changes: list[dict[str, Any]] = [{"width": width} for width in beside(WIDTHS, form.width)]
        changes += super().changes(form, search)
        if form.delays > 1:
            for fading in beside(_FADINGS, form.fading):
                changes.append({"fading": fading})
                if fading < form.fading and 2 * form.delays in DELAYS:
                    # A longer memory averages out noise, if its old part counts less.
                    changes.append({"fading": fading, "delays": 2 * form.delays})
        return changes

    def describe(self, form: Form) -> str:
        fading = f", fading to {form.fading:.2g}" if form.fading < 1 else ""
        if form.size:
            centres = f"up to {form.size} centres"
        else:
            centres = "a centre on every sample"
        return f"{self.name} of width {form.width:.2g}{fading} with {centres} {self.reach_of(form)}"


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
        weights = np.ascontiguousarray(weights)[None]
        return GaussianTerm(
            self.embedding, outputs, self.scaling, self.offset, self.centres, weights
        )


def _pivoted_cholesky(points: Floats, most: int) -> tuple[Ints, Floats]:
    """Pick centres where the bumps so far describe the kernel worst, a handful at a time."""
    from scipy.linalg import lapack, solve_triangular

    count = points.shape[1]
    rows = np.empty((min(most, count), count))
    left = np.ones(count)
    picked: list[int] = []
    rng = np.random.default_rng(0)
    while len(picked) < len(rows) and left.max() > _ROUNDING:
        done = len(picked)
        chances = np.where(left > _ROUNDING, left, 0.0) ** 2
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
