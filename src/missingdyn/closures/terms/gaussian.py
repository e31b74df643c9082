"""A weighted sum of Gaussian bumps in scaled z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term, c_of_site
from missingdyn.support import vector_constants as constants
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.compiled import kernel
from missingdyn.support.schema import part, require, stored
from missingdyn.support.simd import LANES, exp, fma, load, padded, splat, store

CENTRES_AT_ONCE = 4  # their sums overlap in the processor; more would not fit AVX2's registers

# The terms nearly cancel, so C repeats the vectors' own exponential, digit for digit.
_C_EXPONENTIAL = f"""
/* e^x for x <= 0: x = n log 2 + r, and a Taylor series gives e^r. */
static double bump(double x) {{
    static const double taylor[] = {{{", ".join(map(str, constants.TAYLOR))}}};
    double n, r, series = taylor[0];
    if (isnan(x)) return x;
    x = clip(x, {constants.LEAST_EXPONENT}, 0.0);
    n = fma(x, {constants.LOG2_E}, {constants.ROUNDER}) - {constants.ROUNDER};
    r = fma(n, {-constants.LOG_2_LOW}, fma(n, {-constants.LOG_2_HIGH}, x));
    for (int k = 1; k < {len(constants.TAYLOR)}; k++) series = fma(series, r, taylor[k]);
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


def bumps(centres: Floats, points: Floats) -> Floats:
    """exp(-|point - centre|^2 / 2) as (centre, point), from (centre, axis) and (axis, point)."""
    exponents = centres @ points
    exponents -= (centres**2).sum(axis=1)[:, None] / 2
    exponents -= (points**2).sum(axis=0) / 2
    return np.exp(np.clip(exponents, constants.LEAST_EXPONENT, 0.0, out=exponents), out=exponents)


@part("gaussian term")
@dataclass(frozen=True)
class GaussianTerm(Term):
    """Σ weights[i] exp(-|p - centres[i]|² / 2), where p = scaling @ z + offset.

    With `masses`, the sum is divided by that of the bumps weighted by them.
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
        _add_bumps(points, *self.padded, out, self.outputs)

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


@kernel
def _add_bumps(
    points: Floats,
    centres: Floats,
    levels: Floats,
    weights: Floats,
    masses: Floats,
    out: Floats,
    outputs: Ints,
) -> None:
    """Add the weighted bumps at `points`, (axis, site, member), to `out`.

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
