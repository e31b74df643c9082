"""Products of Hermite polynomials, orthonormal under the Gaussian that matches the data."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.bases.pod import pod_modes
from missingdyn.compiled import kernel
from missingdyn.embedding import Embedding
from missingdyn.errors import InputError
from missingdyn.limits import MAX_DEGREE, check_terms
from missingdyn.simd import LANES, clip, fma, load, splat, store

_STEMS_AT_ONCE = 4


def hermite_table(points: Floats, degree: int) -> Floats:
    """Orthonormal probabilists' Hermite polynomials up to `degree`, on a new first axis."""
    table = np.ones((degree + 1, *points.shape))
    table[1:2] = points
    for k in range(1, degree):
        table[k + 1] = (points * table[k] - np.sqrt(k) * table[k - 1]) / np.sqrt(k + 1)
    return table


def term_count(variables: int, degree: int, total: bool) -> int:
    return comb(variables + degree, degree) if total else (degree + 1) ** variables


def check_size(variables: int, degree: int, total: bool) -> None:
    if not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"The Hermite degree must be from 1 to {MAX_DEGREE}, not {degree}.")
    check_terms(
        term_count(variables, degree, total),
        f"It has degree {degree} in {variables} variables: lower --degree, -m or -n, "
        "or use --basis pod.",
    )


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
    rows = [(0, 0, 0, 0)]  # parent, axis, degree, summed degree
    for axis in range(variables - 1):
        rows += [
            (parent, axis, k, row[3] + k)
            for parent, row in enumerate(rows)
            for k in range(1, degree + 1 - total * row[3])
        ]
    parents, axes, degrees, summed = np.array(rows, dtype=np.int64).T.copy()
    return Stems(parents, axes, degrees, degree + 1 - total * summed)


@dataclass(frozen=True)
class HermiteTerm:
    embedding: Embedding
    total: bool
    outputs: Ints = field(metadata={"dims": ("output",)})
    whitening: Floats = field(metadata={"dims": ("group", "axis", "tap")})
    offset: Floats = field(metadata={"dims": ("group", "axis")})
    box: Floats = field(metadata={"dims": ("group", "axis", "side")})
    coefficients: Floats = field(metadata={"dims": ("group", "output", "stem", "degree")})

    @cached_property
    def _plan(self) -> tuple[Ints, Stems, Floats]:
        axes, (*_, count, width) = self.whitening.shape[1], self.coefficients.shape
        padding = [(0, 0), (0, 0), (0, -count % _STEMS_AT_ONCE), (0, 0)]
        coefficients = np.ascontiguousarray(np.pad(self.coefficients, padding))
        return np.arange(axes), stems_of(axes, width - 1, self.total), coefficients

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        axes, stems, coefficients = self._plan
        whitened = np.zeros((len(axes), *out.shape[1:]))
        self.embedding.project(history, now, self.whitening, self.offset, whitened, axes)
        _add_polynomial(whitened, self.box, *stems, coefficients, out, self.outputs)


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
        check_size(min(len(z), rank or len(z)), degree, total)
        mean, scale = z.mean(axis=1), z.std(axis=1)
        scale[scale <= 1e-13 * np.abs(mean)] = np.inf
        standard = (z - mean[:, None]) / scale[:, None]
        correlation = standard @ standard.T / z.shape[1]
        variances, directions = pod_modes(correlation, 1e-10, rank)
        if len(variances) == len(z):
            # Triangular whitening keeps the first variable as an axis of its own.
            rotation = np.linalg.inv(np.linalg.cholesky(correlation))
        else:
            rotation = (directions / np.sqrt(variances)).T if len(variances) else correlation[:1]
        whitened = rotation @ standard
        box = np.stack([whitened.min(axis=1), whitened.max(axis=1)], axis=1)
        if reach is not None:
            box[:] = box.clip(-reach, reach) if np.isfinite(reach) else (-reach, reach)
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
        degrees, length = np.arange(self.degree + 1), stems.length[:, None]
        least = 2 - (self.degree + 1 - length) if self.curved else 0
        return stems, (degrees >= least) & (degrees < length)

    def whiten(self, z: Floats) -> Floats:
        return np.clip(self.whitening @ z + self.offset[:, None], self.box[:, :1], self.box[:, 1:])

    def features(self, z: Floats) -> Floats:
        table = hermite_table(self.whiten(z), self.degree)
        stems, used = self._slots
        products = np.ones((len(used), z.shape[1]))
        out, first = np.empty((self.size, z.shape[1])), 0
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
        arrays = self.whitening[None], self.offset[None], self.box[None]
        return HermiteTerm(self.embedding, self.total, outputs, *arrays, dense)


@kernel
def _add_polynomial(
    whitened: Any,
    box: Any,
    parent: Any,
    axis: Any,
    degree: Any,
    length: Any,
    coefficients: Any,
    out: Any,
    outputs: Any,
) -> None:
    axes, sites, members = whitened.shape
    count, width = coefficients.shape[2:]
    table, stems = np.ones((axes, width, LANES)), np.ones((count, LANES))
    up = 1 / np.sqrt(np.arange(1.0, width + 1))
    down = -np.sqrt(np.arange(0.0, width)) * up
    longest = np.zeros(count // _STEMS_AT_ONCE, np.int64)
    for s in range(len(length)):
        longest[s // _STEMS_AT_ONCE] = max(longest[s // _STEMS_AT_ONCE], length[s])
    for site in range(sites):
        g = site if len(coefficients) > 1 else 0
        for i in range(0, members, LANES):
            for v in range(axes):
                z = clip(load(whitened, (v, site, i)), splat(box[g, v, 0]), splat(box[g, v, 1]))
                before, last = splat(0.0), splat(1.0)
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
                weights, total = coefficients[g, o], load(out, (outputs[o], site, i))
                for block in range(len(longest)):
                    s = block * _STEMS_AT_ONCE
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
