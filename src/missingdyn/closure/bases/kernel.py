"""Gaussian basis functions: kernel ridge regression in the RKHS of a Gaussian kernel on z.

    y = a + b · z + Σ c_i exp(−|z − z_i|² / 2 width²)

The centres z_i are a Nyström subset (Williams and Seeger, NeurIPS 13 (2001) 682), or every sample.
Diffusion maps turn the same kernel into eigenfunctions of the Laplacian on the samples' manifold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, times_in
from missingdyn._util.c_source import CSource
from missingdyn._util.jit import (
    LANES,
    LEAST_EXPONENT,
    LOG2_E,
    LOG_2_HIGH,
    LOG_2_LOW,
    ROUNDER,
    TAYLOR,
    exp,
    fma,
    jit,
    load,
    padded,
    splat,
    store,
)
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import (
    DELAYS,
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    Term,
    beside,
    c_of_site,
)
from missingdyn.closure.bases.pod import Pod, pod_modes
from missingdyn.closure.delay_vector import Embedding

CENTRES_AT_ONCE = 4  # their sums overlap in the processor; more would not fit AVX2's registers

# The terms nearly cancel, so C repeats the vectors' own exponential, digit for digit.
_C_EXPONENTIAL = f"""
/* e^x for x <= 0: x = n log 2 + r, and a Taylor series gives e^r. */
static double bump(double x) {{
    static const double taylor[] = {{{", ".join(map(str, TAYLOR))}}};
    double n, r, series = taylor[0];
    if (isnan(x)) return x;
    x = clip(x, {LEAST_EXPONENT}, 0.0);
    n = fma(x, {LOG2_E}, {ROUNDER}) - {ROUNDER};
    r = fma(n, {-LOG_2_LOW}, fma(n, {-LOG_2_HIGH}, x));
    for (int k = 1; k < {len(TAYLOR)}; k++) series = fma(series, r, taylor[k]);
    return ldexp(series, (int)n);
}}
"""
_C = """
static void add_bumps(double *out, double *z, int taps, int count, const int *outputs, int axes,
                      const double *scaling, const double *offset, int bumps,
                      const double *centres, const double *levels, const double *weights,
                      const double *masses) {
    double *point = z + taps, *heights = point + axes;
    double own = 0.0, mass = masses ? 0.0 : 1.0;
    for (int v = 0; v < axes; v++) {
        point[v] = dot(offset[v], scaling + v * taps, z, taps);
        own = fma(point[v] * -0.5, point[v], own);
    }
    for (int k = 0; k < bumps; k++) {
        double exponent = own + levels[k];
        for (int v = 0; v < axes; v++) exponent = fma(centres[k * axes + v], point[v], exponent);
        heights[k] = bump(exponent);
        if (masses) mass = fma(masses[k], heights[k], mass);
    }
    for (int o = 0; o < count; o++) {
        double sums[4] = {0.0, 0.0, 0.0, 0.0};
        for (int k = 0; k < bumps; k++)
            sums[k % 4] = fma(weights[o * bumps + k], heights[k], sums[k % 4]);
        out[outputs[o] * SITES] += ((sums[0] + sums[1]) + (sums[2] + sums[3])) / mass;
    }
}
"""

DEFAULT_CENTRES = 400
WIDTHS = (0.12, 0.2, 0.35, 0.6, 1.0, 1.7, 3.0, 5.0, 9.0)
_FADINGS = (0.03, 0.1, 0.3, 1.0)
_MORE_CENTRES = (1000, 2000)
_SAMPLES_PER_CENTRE = 4  # with fewer, a centre on every sample is quicker
_MOST_AXES = 32  # a longer z is replaced by its leading POD modes
_FEWEST_POINTS = 1000  # that the centres are picked from; with many centres, any samples will do
_ROUNDING = 1e-13  # a Gaussian that the others reproduce this closely adds nothing
_PICKED_AT_ONCE = 48

_MOST_CENTRES = 5000  # the matrix then takes 200 MB, and a second to factorise
_LEAST_PENALTY = 1e-11  # on the diagonal; with less, rounding makes the matrix indefinite
_USUAL_WIDTH = 0.6

# A random walk sees the shape only if its steps are short, so the kernel's width is scaled down.
_NARROWING = 0.4
_LEAST_EIGENVALUE = 1e-9  # the extension divides by it, and so magnifies rounding


def gaussians(centres: Floats, points: Floats) -> Floats:
    """exp(-|point - centre|^2 / 2) as (centre, point), from (centre, axis) and (axis, point)."""
    exponents = centres @ points
    exponents -= (centres**2).sum(axis=1)[:, None] / 2
    exponents -= (points**2).sum(axis=0) / 2
    return np.exp(np.clip(exponents, LEAST_EXPONENT, 0.0, out=exponents), out=exponents)


@part("gaussian term")
@dataclass(frozen=True)
class GaussianTerm(Term):
    """Σ weights[i] exp(-|p - centres[i]|² / 2), where p = scaling @ z + offset.

    With `masses`, the sum is divided by that of the Gaussians weighted by them.
    """

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    scaling: Floats = stored("scaling", "axis", "tap")
    offset: Floats = stored("offset", "axis")
    centres: Floats = stored("centres", "centre", "axis")
    weights: Floats = stored("weights", "group", "output", "centre")
    masses: Floats | None = stored("masses", "centre", default=None)

    @cached_property
    def padded(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Centres, minus half their squares, weights and masses, filled up with idle centres."""
        extra = (0, padded(len(self.centres)) - len(self.centres))
        centres = np.ascontiguousarray(np.pad(self.centres, [extra, (0, 0)]))
        weights = np.ascontiguousarray(np.pad(self.weights, [(0, 0), (0, 0), extra]))
        if self.masses is None:
            masses = np.empty(0)
        else:
            masses = np.pad(self.masses, extra)
        return centres, -(centres**2).sum(axis=1) / 2, weights, masses

    @property
    def description(self) -> str:
        kind = "Gaussian kernel" if self.masses is None else "diffusion map"
        return f"a {kind} on {len(self.centres):,} centres"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        axes = np.arange(len(self.scaling))
        points = np.zeros((len(axes), *out.shape[1:]))
        self.embedding.project(history, now, self.scaling[None], self.offset[None], points, axes)
        _add_gaussians(points, *self.padded, out, self.outputs)

    def c_code(self, c: CSource) -> str:
        c.define(_C_EXPONENTIAL)
        c.define(_C)
        centres, levels, weights, masses = self.padded
        axes = len(self.scaling)
        return self.c_at_each_site(
            c,
            "add_bumps",
            axes,
            self.scaling,
            self.offset,
            len(centres),
            centres,
            levels,
            c_of_site(c, weights),
            masses if len(masses) else "NULL",
            spare=axes + len(centres),
        )

    def check(self) -> None:
        require(self.centres.size > 0, "the centres of a kernel")


@jit
def _add_gaussians(
    points: Floats,
    centres: Floats,
    levels: Floats,
    weights: Floats,
    masses: Floats,
    out: Floats,
    outputs: Ints,
) -> None:
    """Add the weighted Gaussians at `points`, (axis, site, member), to `out`.

    -|p - c|² / 2 is worked out as c · p - |p|² / 2 - |c|² / 2. `levels` holds that last part.
    """
    axes, sites, members = points.shape
    point = np.empty((axes, LANES))
    heights = np.empty((len(centres), LANES))
    for site in range(sites):
        group = site if len(weights) > 1 else 0
        for i in range(0, members, LANES):
            own = splat(0.0)
            for axis in range(axes):
                p = load(points, (axis, site, i))
                store(point, (axis, 0), p)
                own = fma(p * splat(-0.5), p, own)
            for k in range(0, len(centres), CENTRES_AT_ONCE):
                a = own + splat(levels[k])
                b = own + splat(levels[k + 1])
                c = own + splat(levels[k + 2])
                d = own + splat(levels[k + 3])
                for axis in range(axes):
                    p = load(point, (axis, 0))
                    at = np.uint64(axis)  # spares a test for a sign
                    a = fma(splat(centres[k, at]), p, a)
                    b = fma(splat(centres[k + 1, at]), p, b)
                    c = fma(splat(centres[k + 2, at]), p, c)
                    d = fma(splat(centres[k + 3, at]), p, d)
                store(heights, (k, 0), exp(a))
                store(heights, (k + 1, 0), exp(b))
                store(heights, (k + 2, 0), exp(c))
                store(heights, (k + 3, 0), exp(d))
            mass = splat(0.0) if len(masses) else splat(1.0)
            for k in range(len(masses)):
                mass = fma(splat(masses[k]), load(heights, (k, 0)), mass)
            for o in range(len(outputs)):
                w = weights[group, o]
                a = b = c = d = splat(0.0)
                for k in range(0, len(centres), CENTRES_AT_ONCE):
                    a = fma(splat(w[k]), load(heights, (k, 0)), a)
                    b = fma(splat(w[k + 1]), load(heights, (k + 1, 0)), b)
                    c = fma(splat(w[k + 2]), load(heights, (k + 2, 0)), c)
                    d = fma(splat(w[k + 3]), load(heights, (k + 3, 0)), d)
                where = (outputs[o], site, i)
                store(out, where, load(out, where) + ((a + b) + (c + d)) / mass)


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
        return [NystromFeatures(request.embedding, scaling, offset, centres, factor)]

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
class NystromFeatures:
    """Gaussians made orthonormal in the RKHS, so that a ridge is kernel ridge regression.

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

        heights = gaussians(self.centres, self.scaling @ z + self.offset[:, None])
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
    """Pick centres where those so far describe the kernel worst, a handful at a time."""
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
        rest = gaussians(points.T[drawn], points) - rows[:done, drawn].T @ rows[:done]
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


class DenseBasis(KernelBasis):
    """y = Σ c_i exp(-|z - z_i|² / 2 width²), where z_i runs over the training samples.

    A curved attractor of several dimensions needs that many. One Cholesky factorisation of the
    kernel's matrix is then much cheaper than gathering features.
    """

    ridge = 1e-16
    options = ("width",)
    direct = is_slow = is_variant = True

    def fitted_terms(
        self, request: Request, target: Callable[[Ints], Floats], ridge: float
    ) -> list[Term]:
        """Solve (K + n ridge I) c = y, where K is the kernel matrix of the n samples."""
        from scipy.linalg import lapack

        record = request.record
        embedding = request.embedding
        if not len(embedding):  # only the mean of y is left, and every regression has that
            return []
        scaling, offset, _ = scaled_sample(request, _MOST_CENTRES)
        times = times_in(request.spans, max(1, _MOST_CENTRES // len(request.sites)))
        points = scaling @ embedding.at(record, times, request.sites) + offset[:, None]
        centres = np.ascontiguousarray(points.T)
        y = target(times)[:, request.sites].reshape(record.ny, -1)
        penalty = max(ridge * len(centres), _LEAST_PENALTY)
        failed = True
        while failed:
            matrix = gaussians(centres, points).T  # in Fortran order, so that LAPACK copies nothing
            matrix[np.diag_indices(len(centres))] += penalty
            _, weights, failed = lapack.dposv(matrix, y.T, lower=True, overwrite_a=True)
            penalty *= 100
        outputs = np.arange(record.ny)
        weights = weights.T.copy()[None]
        return [GaussianTerm(embedding, outputs, scaling, offset, centres, weights)]

    def size(self, request: Request) -> int:
        return min(_MOST_CENTRES, request.samples)

    def first_forms(self, search: SearchState) -> list[Form]:
        """The tuned kernel, also with the smaller width or the longer memory that it affords."""
        if self in search.asked:
            return [Form(self, k * search.delays, width=_USUAL_WIDTH) for k in (1, 2)]
        record = search.record
        is_short = search.samples <= 2 * _MOST_CENTRES
        # Sites, inputs, features and cycles make z too long for its distances to say much.
        is_bare = record.sites == 1 and record.cycle_channels.stop == record.nx + record.ny
        tuned = search.tuned
        if not (tuned and tuned.basis.name == self.name and search.plain and is_short and is_bare):
            return []
        same = replace(tuned, basis=self, size=None)
        narrower = replace(same, width=min(same.width or _USUAL_WIDTH, _USUAL_WIDTH))
        return [same, narrower, Form(self, 2 * search.delays, width=_USUAL_WIDTH)]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        """Each try is slow, so it looks only towards more detail."""
        narrower = [{"width": w} for w in beside(WIDTHS, form.width) if w < (form.width or 0)]
        return [*({"delays": d} for d in beside(DELAYS, form.delays) if d > form.delays), *narrower]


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
        kernel = gaussians(centres, points)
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
        heights = gaussians(self.centres, self.scaling @ z + self.offset[:, None])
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
