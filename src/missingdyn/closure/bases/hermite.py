"""The Hermite basis, orthonormal under the Gaussian with the data's mean and covariance.

    y = Σ c[j, k, …] He_j(w₁) He_k(w₂) …,   where w is z whitened

See section 2.2 of Jiang and Harlim (arXiv:1905.08082). The polynomial closures of Wilks and of
Chorin and Lu, which the paper's method is compared with, use the same features.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.c_source import CSource
from missingdyn._util.errors import InputError, check_terms, listed, spelled
from missingdyn._util.jit import LANES, clip, fma, jit, load, splat, store
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import (
    DELAYS,
    Basis,
    Features,
    Form,
    Polynomial,
    Request,
    SearchState,
    Style,
    Term,
    affine,
    beside,
    c_of_site,
    constant,
    product_of,
    sum_of,
)
from missingdyn.closure.bases.pod import Pod, pod_modes
from missingdyn.closure.delay_vector import Embedding
from missingdyn.data.record import CONSTANT
from missingdyn.options import geometric_lags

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

_DEFAULT_DEGREE = 5  # Wilks's
_MOST_DEFAULT_TERMS = 500  # fitted in about a second
SAMPLES_PER_TERM = 20  # the error of the fit is then a twentieth of the residual's variance
_COLLINEAR = 1e-10  # a direction of z with a smaller share of the variance is left out
_DEGREES = (2, 3, 4, 5, 7, 10, 15, 22, 30)
_MOST_TERMS = 230  # of one form in the search: degree 2 in 20 variables, or degree 4 in 6
_CLAMP = 2.5  # standard deviations; further out, few samples hold a polynomial in place

# Rounding grows as exp(REACH^2), so samples beyond this many standard deviations go the direct way.
REACH = 4.0
_BLOCK = 1024

_UNCLAMPED_DEGREES = (2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20)
_MOST_UNCLAMPED_TERMS = 900
_EXACT_SAMPLES_PER_TERM = 3  # exact data need few samples
_SAMPLES_TO_ADAPT = 20_000

_NARMA_DEGREE = 3  # as in Chorin and Lu's closure of Lorenz-96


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


@jit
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


class HermiteBasis(Basis):
    """y = Σ c[j, k, …] He_j(w₁) He_k(w₂) …, where w is z whitened and clamped.

    See Jiang and Harlim, arXiv:1905.08082, section 2.
    """

    name = "hermite"
    options = ("degree", "total_degree")
    guarded = accumulates = True
    clipped = False

    def features(self, request: Request) -> list[Features]:
        return [polynomials(request, request.degree or affordable_degree(request))]

    def beside_linear(self, request: Request) -> list[Features]:
        """Of as many leading POD modes of z as keep it small."""
        z = request.embedding
        degree = request.degree or _DEFAULT_DEGREE
        most = min(_MOST_TERMS, request.samples // SAMPLES_PER_TERM)
        modes = len(z)
        while modes > 1 and term_count(modes, degree, True) > most:
            modes -= 1
        # A low degree of the present may be the system's true form, so it is left whole.
        reach = None if degree <= 3 and z.depth <= 1 else _CLAMP
        return [replace(Hermite.of(z, request.sample(), degree, True, reach, modes), curved=True)]

    def first_forms(self, search: SearchState) -> list[Form]:
        """Of the present, and of a short and a longer part of the time for which it has skill."""
        forms = [Form(self, style=Style.X, degree=degree) for degree in (3, 5)]
        forms += [Form(self, 2, style=Style.Y, degree=degree) for degree in (2, 5)]
        forms += [
            Form(self, 2 + search.horizon // 12, degree=5),
            Form(self, 3 + search.horizon // 4, degree=4),
        ]
        if search.record.sites > 1:
            forms.append(Form(self, neighbours=1, style=Style.X, degree=3))
            forms.append(Form(self, 2 + search.horizon // 12, neighbours=1, degree=2))
        return forms

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        longest = self.lags(form)[-1]
        degrees = [{"degree": degree} for degree in beside(_DEGREES, form.degree)]
        return degrees + [
            {"delays": lag + 1} for lag in beside(geometric_lags(2 * longest + 2), longest)
        ]

    def lags(self, form: Form) -> list[int]:
        return geometric_lags(form.delays - 1)

    def describe(self, form: Form) -> str:
        return f"degree {form.degree} {self.reach_of(form)}"


def affordable_degree(request: Request) -> int:
    """The highest degree, from 2 up to the default, at which the basis stays small."""
    most = min(_MOST_DEFAULT_TERMS, request.samples // SAMPLES_PER_TERM)
    degrees = range(2, _DEFAULT_DEGREE + 1)
    small = [d for d in degrees if term_count(len(request.embedding), d, True) <= most]
    return max(small, default=2)


def polynomials(request: Request, degree: int, reach: float | None = None) -> "Hermite":
    variables = len(request.embedding)
    if request.total_degree is None:
        total = variables > 2
    else:
        total = request.total_degree
    check_terms(
        term_count(variables, degree, total),
        f"It has degree {degree} in {variables} variables: lower {listed('degree', 'm', 'n')}, "
        f"or give {spelled('basis', 'pod')}.",
    )
    return Hermite.of(request.embedding, request.sample(), degree, total, reach)


@dataclass(frozen=True)
class Hermite:
    """Polynomials in whitened z, which is clamped to `box` because they explode outside the data.

    `total` limits the summed degree of a term; otherwise each variable goes up to `degree`.
    `curved` leaves out the terms of degree 0 and 1, for a basis that is joined to a linear one:
    they would differ from its terms only where z is clamped, and get wild coefficients.
    """

    embedding: Embedding
    degree: int
    total: bool
    whitening: Floats
    offset: Floats
    box: Floats
    curved: bool = False

    @classmethod
    def of(
        cls,
        embedding: Embedding,
        z: Floats,
        degree: int,
        total: bool,
        reach: float | None = None,
        rank: int | None = None,
    ) -> "Hermite":
        """Adapt to samples z, (tap, sample).

        The clamp is the samples' range, cut to `reach` standard deviations; an infinite reach
        lifts it. With `rank`, the variables are that many leading POD modes of z.
        """
        mean = z.mean(axis=1)
        scale = z.std(axis=1)
        scale[scale <= CONSTANT * np.abs(mean)] = np.inf
        standard = (z - mean[:, None]) / scale[:, None]
        correlation = standard @ standard.T / z.shape[1]
        variances, directions = pod_modes(correlation, _COLLINEAR, rank)
        if len(variances) == len(z):
            # Triangular whitening keeps the first variable as an axis of its own.
            rotation = np.linalg.inv(np.linalg.cholesky(correlation))
        elif len(variances):
            rotation = (directions / np.sqrt(variances)).T
        else:
            rotation = np.zeros((1, len(z)))  # z is constant
        whitened = rotation @ standard
        box = np.stack([whitened.min(axis=1), whitened.max(axis=1)], axis=1)
        if reach is not None:
            if np.isfinite(reach):
                box[:] = box.clip(-reach, reach)
            else:
                box[:] = (-reach, reach)
        whitening = np.ascontiguousarray(rotation / scale)
        return cls(embedding, degree, total, whitening, -whitening @ mean, box)

    @property
    def size(self) -> int:
        return int(self._slots[1].sum())

    @property
    def is_square(self) -> bool:
        """Whether this is the whole tensor product of two variables."""
        return len(self.whitening) == 2 and not self.total

    @cached_property
    def _slots(self) -> tuple[Stems, np.ndarray]:
        """The stems, and which degrees of the last axis each is used with."""
        stems = stems_of(len(self.whitening), self.degree, self.total)
        degrees = np.arange(self.degree + 1)
        length = stems.length[:, None]
        stem_degree = self.degree + 1 - length
        least = 2 - stem_degree if self.curved else 0
        return stems, (degrees >= least) & (degrees < length)

    def whiten(self, z: Floats) -> Floats:
        return np.clip(self.whitening @ z + self.offset[:, None], self.box[:, :1], self.box[:, 1:])

    def features(self, z: Floats) -> Floats:
        """(feature, sample): each stem, times each polynomial of the last axis that it takes."""
        table = hermite_table(self.whiten(z), self.degree)
        stems, used = self._slots
        products = np.ones((len(used), z.shape[1]))
        out = np.empty((self.size, z.shape[1]))
        first = 0
        for stem, (parent, axis, degree, length) in enumerate(zip(*stems, strict=True)):
            np.multiply(products[parent], table[degree, axis], out=products[stem])
            last = table[length - np.count_nonzero(used[stem]) : length, -1]
            np.multiply(products[stem], last, out=out[first : first + len(last)])
            first += len(last)
        return out

    def term(self, coefficients: Floats, outputs: Ints) -> HermiteTerm:
        used = self._slots[1]
        dense = np.zeros((1, len(outputs), *used.shape))
        dense[0][:, used] = coefficients
        return HermiteTerm(
            self.embedding,
            self.total,
            outputs,
            self.whitening[None],
            self.offset[None],
            self.box[None],
            dense,
        )


class GridSums:
    """Accumulates whitened samples that lie within `REACH`.

    A product of two features is a polynomial of twice the degree on each axis. So its sum equals a
    weighted sum over a Chebyshev grid, and the weights follow from the samples' Chebyshev moments.
    """

    def __init__(self, degree: int, outputs: int) -> None:
        self.degree = degree
        self.moments = np.zeros((2 * degree + 1, 2 * degree + 1))
        self.target_moments = np.zeros((outputs, degree + 1, degree + 1))

    def add(self, whitened: Floats, targets: Floats) -> None:
        width = self.degree + 1
        for first in range(0, whitened.shape[1], _BLOCK):
            block = slice(first, first + _BLOCK)
            a, b = (_chebyshev_table(axis[block] / REACH, 2 * width - 1) for axis in whitened)
            self.moments += a @ b.T
            for moments, target in zip(self.target_moments, targets[:, block], strict=True):
                moments += (a[:width] * target) @ b[:width].T

    def finish(self, out: Floats) -> Floats:
        """Write the feature-feature sums to `out`; return the target-feature sums."""
        width = self.degree + 1
        count = 2 * self.degree + 1
        nodes = chebyshev.chebpts1(count)
        to_weights = np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T
        table = hermite_table(nodes * REACH, self.degree)
        pairs = table[:, None] * table
        right = to_weights @ self.moments @ to_weights.T @ pairs.reshape(-1, count).T
        for i in range(width):
            rows = (pairs[i, i:] @ right).reshape(-1, width, width).transpose(1, 0, 2)
            band = rows.reshape(width, -1)
            out[i * width : (i + 1) * width, i * width :] = band
            out[i * width :, i * width : (i + 1) * width] = band.T
        single = (table @ to_weights)[:, :width]
        return (single @ self.target_moments @ single.T).reshape(len(self.target_moments), -1)


@jit
def _chebyshev_table(points: Floats, count: int) -> Floats:
    table = np.empty((count, len(points)))
    for i in range(len(points)):
        table[0, i] = 1.0
        table[1, i] = points[i]
    for k in range(2, count):
        new = table[k]
        last = table[k - 1]
        before = table[k - 2]
        for i in range(len(points)):
            new[i] = 2 * points[i] * last[i] - before[i]
    return table


class UnclampedBasis(Basis):
    """y = Σ c[j, k, …] He_j(w₁) He_k(w₂) …, where w is z whitened.

    See Jiang and Harlim, arXiv:1905.08082, section 2.

    On exact data and solved by QR, one polynomial of high degree gains many digits.
    """

    name = "hermite"
    ridge = 0.0
    options = ("degree",)
    is_variant = True

    def features(self, request: Request) -> list[Features]:
        z = request.embedding
        samples = z.few(request.record, request.spans, request.sites, _SAMPLES_TO_ADAPT)
        return [replace(Hermite.of(z, samples, request.degree or 2, True, np.inf), curved=True)]

    def first_forms(self, search: SearchState) -> list[Form]:
        """The highest degree that each of a few lengths of z affords."""
        is_wanted = (search.exact and search.record.sites == 1) or self in search.asked
        counts = [d for d in DELAYS if is_wanted and d <= search.delays and _degrees(search, d)]
        return [Form(self, delays, degree=_degrees(search, delays)[-1]) for delays in counts[-3:]]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        lower = [degree for degree in _degrees(search, form.delays) if degree < (form.degree or 0)]
        return [{"degree": degree} for degree in lower[-2:]]

    def describe(self, form: Form) -> str:
        return f"unclamped degree {form.degree} {self.reach_of(form)}"


def _degrees(search: SearchState, delays: int) -> list[int]:
    most = min(_MOST_UNCLAMPED_TERMS, search.samples // _EXACT_SAMPLES_PER_TERM)
    return [
        degree
        for degree in _UNCLAMPED_DEGREES
        if term_count(search.length(delays), degree, True) <= most
    ]


class WilksBasis(Basis):
    """y = a polynomial in z, with no clamp.

    See Wilks, Q. J. R. Meteorol. Soc. 131 (2005) 389.
    """

    name = "polynomial"
    options = ("degree", "total_degree")
    ridge = 0.0
    baseline = True

    def features(self, request: Request) -> list[Features]:
        return [polynomials(request, request.degree or affordable_degree(request), np.inf)]


class NarmaBasis(Basis):
    """y(t) = Σ a_k y(t - k) + Σ P_k(x(t - k)) + e(t) + b e(t - 1), for polynomials P_k.

    See Chorin and Lu, PNAS 112 (2015) 9804.
    """

    name = "narma"
    options = ("degree",)
    ridge = 0.0
    baseline = True
    moving_average = True

    def features(self, request: Request) -> list[Features]:
        embedding = request.embedding
        degree = request.degree or _NARMA_DEGREE
        of_y = np.isin(embedding.channels, request.record.y_channels)
        singles = [
            replace(request, embedding=embedding.only([int(k)])) for k in np.flatnonzero(~of_y)
        ]
        powers = [polynomials(single, degree, np.inf) for single in singles]
        return [Pod.of(embedding.only(of_y), request.record), *powers]
