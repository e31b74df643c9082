"""A sum of products of Hermite polynomials in whitened z."""

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.monomials import Polynomial, affine, constant, product_of, sum_of
from missingdyn.closures.terms import Term, c_of_site
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.compiled import kernel
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.schema import part, require, stored
from missingdyn.support.simd import LANES, clip, fma, load, splat, store

STEMS_AT_ONCE = 4
# Of a polynomial that is multiplied out.
_MOST_PRODUCTS = 5000
_HIGHEST_DEGREE = 12  # above it, the coefficients of plain powers cancel to rounding

_C = """
/* Each row of `stem` is a parent, an axis, a degree and a length. */
static void add_hermite(double *out, double *z, int taps, int count, const int *outputs, int axes,
                        const double *whitening, const double *offset, const double *box,
                        int stem_count, int width, const int *stem, const double *coefficients) {
    double *table = z + taps, *stems = table + axes * width;
    const double *last_axis = stems - width;
    for (int v = 0; v < axes; v++) {
        double w = clip(dot(offset[v], whitening + v * taps, z, taps), box[2 * v], box[2 * v + 1]);
        double before = 0.0, last = 1.0;
        for (int k = 0; k < width; k++) {
            double up = 1 / sqrt(k + 1.0), next = fma(w * up, last, before * (-sqrt(k) * up));
            table[v * width + k] = before = last;
            last = next;
        }
    }
    stems[0] = 1.0;
    for (int n = 1; n < stem_count; n++)
        stems[n] = stems[stem[4 * n]] * table[stem[4 * n + 1] * width + stem[4 * n + 2]];
    for (int o = 0; o < count; o++) {
        const double *weights = coefficients + o * stem_count * width;
        double *total = out + outputs[o] * SITES;
        for (int n = 0; n < stem_count; n += 4) {
            double sums[4] = {0.0, 0.0, 0.0, 0.0};
            for (int j = 0; j < 4; j++)
                for (int k = 0; k < stem[4 * (n + j) + 3]; k++)
                    sums[j] = fma(weights[(n + j) * width + k], last_axis[k], sums[j]);
            *total = dot(*total, sums, stems + n, 4);
        }
    }
}
"""


def hermite_table(points: Floats, degree: int) -> Floats:
    """Orthonormal probabilists' Hermite polynomials up to `degree`, on a new first axis."""
    table = np.ones((degree + 1, *points.shape))
    table[1:2] = points
    for k in range(1, degree):
        table[k + 1] = (points * table[k] - np.sqrt(k) * table[k - 1]) / np.sqrt(k + 1)
    return table


def _hermite_polynomials(w: Polynomial, degree: int) -> list[Polynomial]:
    """Of each degree from 0, by √(k + 1) He_(k+1) = w He_k − √k He_(k−1)."""
    table = [constant(1.0), w]
    for k in range(1, degree):
        raised = product_of(product_of(w, table[k]), constant(1 / np.sqrt(k + 1)))
        lowered = product_of(table[k - 1], constant(-np.sqrt(k / (k + 1))))
        table.append(sum_of([raised, lowered]))
    return table


def term_count(variables: int, degree: int, total: bool) -> int:
    if total:
        return comb(variables + degree, degree)
    return (degree + 1) ** variables


class Stems(NamedTuple):
    """A term is a stem (a product over all axes but the last) times a polynomial in the last.

    Each stem is its `parent` times the polynomial of `degree` on `axis`, and takes the first
    `length` polynomials of the last axis.
    """

    parent: Ints
    axis: Ints
    degree: Ints
    length: Ints


@cache
def stems_of(variables: int, degree: int, total: bool) -> Stems:
    stems = [(0, 0, 0)]
    left = [degree]  # the highest degree that each stem can still be multiplied by
    for axis in range(variables - 1):
        for parent in range(len(stems)):
            for k in range(1, left[parent] + 1):
                stems.append((parent, axis, k))
                left.append(left[parent] - k if total else degree)
    parents, axes, degrees = np.array(stems, dtype=np.int64).T.copy()
    return Stems(parents, axes, degrees, np.array(left, dtype=np.int64) + 1)


@part("hermite term")
@dataclass(frozen=True)
class HermiteTerm(Term):
    """Σ c[j, k, …] He_j(w₁) He_k(w₂) …, where w = whitening @ z + offset, clamped to `box`."""

    embedding: Embedding = stored("embedding")
    total: bool = stored("total")
    outputs: Ints = stored("outputs", "output", whole=True)
    whitening: Floats = stored("whitening", "group", "axis", "tap")
    offset: Floats = stored("offset", "group", "axis")
    box: Floats = stored("box", "group", "axis", "side")
    coefficients: Floats = stored("coefficients", "group", "output", "stem", "degree")

    @property
    def stems(self) -> Stems:
        return stems_of(self.whitening.shape[1], self.coefficients.shape[3] - 1, self.total)

    @cached_property
    def _padded(self) -> Floats:
        padding = [(0, 0), (0, 0), (0, -self.coefficients.shape[2] % STEMS_AT_ONCE), (0, 0)]
        return np.ascontiguousarray(np.pad(self.coefficients, padding))

    @property
    def description(self) -> str:
        return f"a polynomial of degree {self.coefficients.shape[3] - 1}"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        axes = np.arange(self.whitening.shape[1])
        whitened = np.zeros((len(axes), *out.shape[1:]))
        self.embedding.project(history, now, self.whitening, self.offset, whitened, axes)
        _add_polynomial(whitened, self.box, *self.stems, self._padded, out, self.outputs)

    def multiplied_out(self, group: int) -> Polynomial:
        taps = self.embedding.listed
        degree = self.coefficients.shape[3] - 1
        if degree > _HIGHEST_DEGREE or term_count(len(taps), degree, self.total) > _MOST_PRODUCTS:
            raise InputError(
                f"A polynomial of degree {degree} in {len(taps)} values is too large to multiply "
                f"out. Fit with a lower {spelled('degree')}, or with fewer lags."
            )
        tables = []
        for weights, offset in zip(self.whitening[group], self.offset[group], strict=True):
            tables.append(_hermite_polynomials(affine(taps, weights, offset), degree))
        stems = [constant(1.0)]
        for parent, axis, own_degree, _ in list(zip(*self.stems, strict=True))[1:]:
            stems.append(product_of(stems[parent], tables[axis][own_degree]))
        parts = []
        for place, length in enumerate(self.stems.length):
            coefficients = self.coefficients[group, :, place]
            last = [product_of(tables[-1][k], constant(coefficients[:, k])) for k in range(length)]
            parts.append(product_of(stems[place], sum_of(last)))
        return sum_of(parts)

    def c_code(self, c: CSource) -> str:
        c.define(_C)
        axes = self.whitening.shape[1]
        count, width = self._padded.shape[2:]
        stems = np.pad(np.stack(self.stems, axis=1), [(0, count - len(self.stems.axis)), (0, 0)])
        return self.c_at_each_site(
            c,
            "add_hermite",
            axes,
            c_of_site(c, self.whitening),
            c_of_site(c, self.offset),
            c_of_site(c, self.box),
            count,
            width,
            stems,
            c_of_site(c, self._padded),
            spare=axes * width + count,
        )

    def check(self) -> None:
        axes = self.whitening.shape[1]
        count, width = self.coefficients.shape[2:]
        require(axes > 0 and width > 1 and self.box.shape[2] == 2, "a polynomial's shape")
        require(count == term_count(axes - 1, width - 1, self.total), "a polynomial's stems")


@kernel
def _add_polynomial(
    whitened: Floats,
    box: Floats,
    parent: Ints,
    axis: Ints,
    degree: Ints,
    length: Ints,
    coefficients: Floats,
    out: Floats,
    outputs: Ints,
) -> None:
    """Add the polynomial at `whitened`, (axis, site, member), to `out`.

    For each vector of members it fills a table of He_k on each axis, multiplies out the `Stems`,
    and sums four stems at a time. `up` and `down` are the factors of the recurrence of He_k.
    """
    axes, sites, members = whitened.shape
    count, width = coefficients.shape[2:]
    table = np.ones((axes, width, LANES))
    stems = np.ones((count, LANES))
    up = 1 / np.sqrt(np.arange(1.0, width + 1))
    down = -np.sqrt(np.arange(0.0, width)) * up
    longest = np.zeros(count // STEMS_AT_ONCE, np.int64)
    for s in range(len(length)):
        longest[s // STEMS_AT_ONCE] = max(longest[s // STEMS_AT_ONCE], length[s])
    for site in range(sites):
        g = site if len(coefficients) > 1 else 0
        for i in range(0, members, LANES):
            for v in range(axes):
                z = clip(load(whitened, (v, site, i)), splat(box[g, v, 0]), splat(box[g, v, 1]))
                before = splat(0.0)
                last = splat(1.0)
                for k in range(width - 1):
                    before, last = last, fma(z * splat(up[k]), last, before * splat(down[k]))
                    store(table, (v, k + 1, 0), last)
            for s in range(1, len(parent)):
                store(
                    stems,
                    (s, 0),
                    load(stems, (parent[s], 0)) * load(table, (axis[s], degree[s], 0)),
                )
            for o in range(len(outputs)):
                weights = coefficients[g, o]
                total = load(out, (outputs[o], site, i))
                for block in range(len(longest)):
                    s = block * STEMS_AT_ONCE
                    a = b = c = d = splat(0.0)
                    for k in range(longest[block]):
                        h = load(table, (axes - 1, k, 0))
                        a = fma(splat(weights[s, k]), h, a)
                        b = fma(splat(weights[s + 1, k]), h, b)
                        c = fma(splat(weights[s + 2, k]), h, c)
                        d = fma(splat(weights[s + 3, k]), h, d)
                    a = fma(a, load(stems, (s, 0)), b * load(stems, (s + 1, 0)))
                    c = fma(c, load(stems, (s + 2, 0)), d * load(stems, (s + 3, 0)))
                    total = total + (a + c)
                store(out, (outputs[o], site, i), total)
