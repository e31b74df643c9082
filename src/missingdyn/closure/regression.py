"""The kernel embedding of conditional distributions, which is a ridge regression on features φ.

    E[y | z] = C_YZ (C_ZZ + λ I)⁻¹ φ(z),   C_YZ = mean of y φ(z)ᵀ,   C_ZZ = mean of φ(z) φ(z)ᵀ

These are equations 9, 11 and 12 of Jiang and Harlim (arXiv:1905.08082), after Song et al., ICML
(2009). The basis of the RKHS on y cancels from them, so only that on z is chosen.

A sample lists the features and then the targets. A solution is coefficients (target, feature) and
intercepts, which are not penalised. A ridge λ is one number, or one for each feature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from missingdyn._util.arrays import Floats, Ints, Span, chunks, power_of_two_above
from missingdyn._util.c_source import CSource
from missingdyn._util.errors import check_terms, listed
from missingdyn._util.jit import padded
from missingdyn._util.netcdf import part, require, stored, stored_fields
from missingdyn.closure.bases import Features, Term
from missingdyn.closure.bases.hermite import REACH, GridSums, Hermite
from missingdyn.closure.bases.pod import LinearTerm, Pod, pod_modes
from missingdyn.closure.delay_vector import Embedding
from missingdyn.data.record import Grid, Record

Solution = tuple[Floats, Floats]
# In QR, a ridge this small changes nothing but what rounding has made of collinear features.
_LEAST_RIDGE = 1e-28
_PANEL = 32  # columns that LAPACK takes at a time

_BUFFER_VALUES = 2**20

_BLOCK_VALUES = 2**21
_GRID_SAMPLES = 2**17
_LONGEST_SERIES = 2**20
# Beyond these sizes, the sums that use a basis's structure are quicker than the direct ones.
_MANY_LAGS = 16
_HIGH_DEGREE = 6


@dataclass
class Sums:
    """Sums of v and of v v^T over the samples v: the paper's C_ZZ and C_YZ."""

    count: int
    first: Floats
    second: Floats

    @classmethod
    def zeros(cls, size: int) -> "Sums":
        return cls(0, np.zeros(size), np.zeros((size, size)))

    @classmethod
    def of(cls, rows: Floats) -> "Sums":
        return cls(rows.shape[1], rows.sum(axis=1), rows @ rows.T)

    def add(self, rows: Floats) -> None:
        self.count += rows.shape[1]
        self.first += rows.sum(axis=1)
        self.second += rows @ rows.T

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.count + other.count, self.first + other.first, self.second + other.second)

    def select(self, index: Ints) -> "Sums":
        return Sums(self.count, self.first[index], self.second[np.ix_(index, index)])

    def covariance(self, size: int | None = None) -> Floats:
        """Of the first `size` entries; in Fortran order, so that LAPACK copies nothing."""
        from scipy.linalg import blas

        matrix = (self.second[:size, :size] / self.count).T
        mean = self.first[:size] / self.count
        if matrix.size:
            return blas.dger(-1.0, mean, mean, a=matrix, overwrite_a=True)
        return matrix

    def error(self, solution: Solution) -> float:
        """The mean squared residual of a solution on these samples."""
        return float(self.errors(solution).mean())

    def errors(self, solution: Solution) -> Floats:
        """The same for each target by itself."""
        coefficients, intercept = solution
        residual = np.hstack([-coefficients, np.eye(len(intercept))])
        squares = np.sum(residual @ self.second * residual, axis=1)
        squares -= 2 * intercept * (residual @ self.first)
        return squares / self.count + intercept**2

    def solve(
        self,
        targets: int,
        ridge: float | Floats,
        cutoff: float = 0.0,
        rank: int | None = None,
        prior: Floats | None = None,
    ) -> Solution:
        """`cutoff` and `rank` truncate the POD of the features. The ridge pulls towards `prior`."""
        from scipy.linalg import lapack

        size = len(self.first) - targets
        mean = self.first / self.count
        ridges = np.broadcast_to(ridge, size)
        c_zy = self.second[:size, size:] / self.count - np.outer(mean[:size], mean[size:])
        if prior is not None:
            c_zy += ridges[:, None] * prior.T
        failed = True
        if size and ridges.all() and not cutoff and rank is None:
            matrix = self.covariance(size)
            matrix[np.diag_indices(size)] += ridges
            _, solution, failed = lapack.dposv(matrix, c_zy, lower=True, overwrite_a=True)
        if failed:
            matrix = self.covariance(size)
            common = ridges.min() if size else 0.0
            matrix[np.diag_indices(size)] += ridges - common
            variances, directions = pod_modes(matrix, cutoff, rank)
            solution = (directions / (variances + common)) @ (directions.T @ c_zy)
        return solution.T, mean[size:] - solution.T @ mean[:size]


@dataclass
class Factor:
    """The triangle R of the QR factorisation of the samples, after a leading column of ones.

    `Sums` squares the samples and so loses half the digits. This keeps them, at twice the cost.
    """

    count: int
    triangle: Floats

    @classmethod
    def zeros(cls, size: int) -> "Factor":
        return cls(0, np.zeros((size + 1, size + 1), order="F"))

    def add(self, rows: Floats) -> None:
        self.count += rows.shape[1]
        self.triangle = _joined(self.triangle, np.vstack([np.ones(rows.shape[1]), rows]).T, 0)

    def __add__(self, other: "Factor") -> "Factor":
        joined = _joined(self.triangle, other.triangle, len(other.triangle))
        return Factor(self.count + other.count, joined)

    def solve(self, targets: int, ridge: float | Floats) -> Solution:
        from scipy.linalg import solve_triangular

        size = len(self.triangle) - targets
        penalty = np.zeros(len(self.triangle))
        penalty[1:size] = np.sqrt(self.count * np.maximum(ridge, _LEAST_RIDGE))
        triangle = _joined(self.triangle, np.diag(penalty), len(penalty))
        solution = solve_triangular(triangle[:size, :size], triangle[:size, size:])
        return solution[1:].T, solution[0]


def _joined(triangle: Floats, rows: Floats, triangular_rows: int) -> Floats:
    from scipy.linalg.lapack import dtpqrt

    return dtpqrt(triangular_rows, min(_PANEL, len(triangle)), triangle, rows)[0]


@part("regression")
@dataclass(frozen=True)
class Regression:
    """The mean of y given z, as the sum of `terms`. It has `outputs` channels."""

    outputs: int = stored("outputs")
    terms: tuple[Term, ...] = stored("terms")

    @classmethod
    def of(
        cls, sets: Sequence[Features], coefficients: Floats, intercept: Floats, outputs: Ints
    ) -> "Regression":
        """`coefficients @ features + intercept`, for the given outputs."""
        nothing = np.empty((1, len(outputs), 0))
        constant = LinearTerm(Embedding.of([], []), outputs, nothing, intercept[None].copy())
        shares = np.split(coefficients, np.cumsum([each.size for each in sets]), axis=1)
        terms = [each.term(share, outputs) for each, share in zip(sets, shares, strict=False)]
        return cls(len(outputs), (constant, *terms))

    @cached_property
    def embedding(self) -> Embedding:
        """The entries of z that any term reads; some may come twice."""
        return reduce(Embedding.__add__, (term.embedding for term in self.terms))

    @cached_property
    def depth(self) -> int:
        return self.embedding.depth

    @property
    def spectral(self) -> bool:
        return any(term.spectral for term in self.terms)

    @cached_property
    def _split(self) -> tuple[Floats, list[Term]]:
        """The constant terms summed, (output, 1, 1), and the rest. It saves a call a step."""
        constant = np.zeros((self.outputs, 1, 1))
        varying = []
        for term in self.terms:
            if isinstance(term, LinearTerm) and len(term.embedding) == 0 and len(term.offset) == 1:
                constant[term.outputs, 0, 0] += term.offset[0]
            else:
                varying.append(term)
        return constant, varying

    def __call__(self, history: Floats, now: int) -> Floats:
        """Evaluate on a contiguous ring buffer whose members fill whole vectors."""
        constant, varying = self._split
        out = np.empty((self.outputs, *history.shape[2:]))
        out[:] = constant
        for term in varying:
            term.add_to(out, history, now)
        return out

    def at(self, record: Record, times: Ints) -> Floats:
        """Evaluate at times of a record: (output, site, time)."""
        out = np.empty((self.outputs, record.sites, len(times)))
        constant, varying = self._split
        if not varying:
            out[:] = constant
            return out
        shape = (self.depth + 1, *record.values.shape[:2])
        history = np.zeros((*shape, padded(min(len(times), _BUFFER_VALUES // prod(shape)) + 1)))
        channels, lags = np.unique(self.embedding.taps[:, :2], axis=0).T
        for first, stop in chunks([(0, len(times))], history.shape[-1]):
            for channel in np.unique(channels):
                own = lags[channels == channel]
                needed = record.values[channel].take(times[first:stop] - own[:, None], axis=1)
                history[self.depth - own, channel, :, : stop - first] = needed.swapaxes(0, 1)
            out[..., first:stop] = self(history, self.depth)[..., : stop - first]
        return out

    def c_code(self, c: CSource) -> str:
        """Statements that fill `out` with its value at `time`."""
        cleared = f"memset(out, 0, {self.outputs} * SITES * sizeof *out);"
        return "\n".join([cleared, *(term.c_code(c) for term in self.terms)])

    def check(self, outputs: int, channels: int, grid: Grid) -> None:
        """Compiled code checks no bounds, so whatever comes from a file passes here first."""
        require(type(self.outputs) is int and self.outputs == outputs, "the number of outputs")
        require(len(self.terms) > 0, "the terms")
        for term in self.terms:
            require(isinstance(term, Term), "the kind of a term")
            term.embedding.check(channels, grid)
            require(((term.outputs >= 0) & (term.outputs < outputs)).all(), "a term's outputs")
            require(all(size == len(term.embedding) for size in _sizes(term, "tap")), "the taps")
            require(_sizes(term, "group") <= {1, grid.sites}, "a term's number of sites")
            require(getattr(term, "grid", grid) == grid, "a term's grid")
            term.check()


def per_site(regressions: Sequence[Regression], which: Ints) -> Regression:
    """Give each site the regression that `which` names, along the group axis."""

    def stacked(terms: Sequence[Any]) -> Term:
        names = [f.name for f in stored_fields(terms[0]) if "group" in f.metadata["dims"]]
        arrays = {name: np.concatenate([getattr(t, name) for t in terms])[which] for name in names}
        return replace(terms[0], **arrays)

    if len(regressions) == 1:
        return regressions[0]
    columns = zip(*(regression.terms for regression in regressions), strict=True)
    return Regression(regressions[0].outputs, tuple(map(stacked, columns)))


def _sizes(term: Any, dim: str) -> set[int]:
    having = [f for f in stored_fields(term) if dim in f.metadata["dims"]]
    return {getattr(term, f.name).shape[f.metadata["dims"].index(dim)] for f in having}


def lag_sums(series: Floats, stream: Ints, lag: Ints) -> tuple[Floats, Floats]:
    """Sums of z and of z z^T, where z[a] = series[stream[a], t - lag[a]], over every possible t.

    Over a series padded with zeros, the sum of a product depends only on the difference of the two
    lags. Taking away the windows that overhang either end leaves the sum over whole windows.
    """
    depth = int(lag.max())
    length = series.shape[1]
    correlation = _cross_correlation(series, depth)
    difference = lag - lag[:, None]
    a = stream[:, None]
    b = stream
    products = np.where(
        difference >= 0, correlation[a, b, difference], correlation[b, a, -difference]
    )
    sums = series.sum(axis=1)[stream]
    padding = np.zeros((len(series), depth))
    for end in ([padding, series[:, :depth]], [series[:, length - depth :], padding]):
        overhanging = sliding_window_view(np.hstack(end), depth, axis=1)[stream, depth - lag]
        products -= overhanging @ overhanging.T
        sums -= overhanging.sum(axis=1)
    return sums, products


def _cross_correlation(series: Floats, depth: int) -> Floats:
    """out[a, b, d] is the sum of series[a, t] * series[b, t - d], by FFT of one block at a time."""
    size = power_of_two_above(8 * depth + 255)  # so that the overlap is a small part of a block
    spectrum = np.zeros((len(series), len(series), size // 2 + 1), dtype=complex)
    for first in range(0, series.shape[1], size - depth):
        past = min(first, depth)
        block = series[:, first - past : first + size - depth].copy()
        extended = np.fft.rfft(block, size).conj()
        block[:, :past] = 0.0
        spectrum += np.fft.rfft(block, size)[:, None] * extended
    return np.fft.irfft(spectrum, size)[:, :, : depth + 1]


@dataclass(frozen=True)
class Problem:
    """The regression of some channels of y at time t on a list of joined feature sets."""

    record: Record
    bases: Sequence[Features]
    outputs: Ints
    sites: Ints

    def __post_init__(self) -> None:
        check_terms(self.size, f"Lower {listed('m', 'n', 'degree')}, or use fewer variables.")

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self.bases)

    @property
    def depth(self) -> int:
        return max((basis.embedding.depth for basis in self.bases), default=0)

    @cached_property
    def target(self) -> Pod:
        return Pod.of(
            Embedding.around(self.record, self.record.nx + self.outputs, [0]), self.record
        )

    def sums(self, spans: Sequence[Span]) -> Sums:
        """Use the structure of the basis where there is any; `direct_sums` is the reference."""
        basis = self.bases[0] if len(self.bases) == 1 else None
        if isinstance(basis, Pod) and len(np.unique(basis.embedding.lags)) > _MANY_LAGS:
            return self._lag_sums(basis, spans)
        if isinstance(basis, Hermite) and basis.is_square and basis.degree > _HIGH_DEGREE:
            return self._grid_sums(basis, spans)
        return self.direct_sums(spans)

    def direct_sums(self, spans: Sequence[Span]) -> Sums:
        sums = Sums.zeros(self.size + len(self.outputs))
        for rows in self.feature_blocks(spans):
            sums.add(rows.reshape(len(rows), -1))
        return sums

    def factor(self, spans: Sequence[Span]) -> Factor:
        factor = Factor.zeros(self.size + len(self.outputs))
        for rows in self.feature_blocks(spans):
            factor.add(rows.reshape(len(rows), -1))
        return factor

    def feature_blocks(self, spans: Sequence[Span]) -> Iterator[Floats]:
        """Features and then targets, (row, site, time), a few megabytes at a time."""
        bases = [*self.bases, self.target]
        for delays in self._delays(bases, spans, _BLOCK_VALUES // (self.size + 16)):
            rows = np.concatenate([b.features(z) for b, z in zip(bases, delays, strict=True)])
            yield rows.reshape(len(rows), len(self.sites), -1)

    def regression(self, solution: Solution) -> Regression:
        """Turn a solution for standardised targets into a function in the data's units."""
        coefficients, intercept = solution
        mean = self.target.mean
        scale = self.target.scale
        scaled = coefficients * scale[:, None]
        return Regression.of(self.bases, scaled, mean + scale * intercept, self.outputs)

    def _delays(
        self, bases: Sequence[Features], spans: Sequence[Span], samples: int
    ) -> Iterator[list[Floats]]:
        for span in chunks(spans, max(1, samples // len(self.sites))):
            windows = self.record.windows(span, self.depth)
            gathered = (b.embedding.gather(windows, self.depth, self.sites) for b in bases)
            yield [z.reshape(len(z), z.shape[1] * z.shape[2]) for z in gathered]

    def _lag_sums(self, basis: Pod, spans: Sequence[Span]) -> Sums:
        """Many lags of few series: their sums of products are correlations, which an FFT gives."""
        taps = (basis.embedding + self.target.embedding).taps
        streams, stream = np.unique(np.delete(taps, 1, axis=1), axis=0, return_inverse=True)
        channel = streams[:, 0]
        sources = self.record.geometry.sources(streams[:, 1:])
        mean, scale = (s[channel, None] for s in self.record.statistics)
        pieces = list(chunks(spans, _LONGEST_SERIES))
        # On a shorter piece, correcting the ends of the correlations costs more than they save.
        shortest = 4 * self.depth + 16 * len(streams)
        sums = self.direct_sums([(a, b) for a, b in pieces if b - a < shortest])
        for start, stop in pieces:
            if stop - start >= shortest:
                for site in self.sites:
                    series = self.record.values[
                        channel, sources[:, site], start - self.depth : stop
                    ]
                    series -= mean
                    series /= scale
                    sums += Sums(stop - start, *lag_sums(series, stream.ravel(), taps[:, 1]))
        return sums

    def _grid_sums(self, basis: Hermite, spans: Sequence[Span]) -> Sums:
        """A high degree in two variables: `GridSums` takes all samples but the far ones."""
        size = basis.size
        target = self.target
        grid = GridSums(basis.degree, len(self.outputs))
        totals = Sums.zeros(len(self.outputs))
        tails = []
        for z, y in self._delays([basis, target], spans, _GRID_SAMPLES):
            whitened = basis.whiten(z)
            y = target.features(y)
            inside = (np.abs(whitened) <= REACH).all(axis=0)
            grid.add(whitened[:, inside], y[:, inside])
            totals.add(y[:, inside])
            tails.append(np.concatenate([z[:, ~inside], y[:, ~inside]]))
        second = np.empty((size + len(self.outputs),) * 2)
        second[size:, :size] = grid.finish(second[:size, :size])
        second[:size, size:] = second[size:, :size].T
        second[size:, size:] = totals.second
        sums = Sums(totals.count, second[0].copy(), second)  # the first feature is the constant 1
        z, y = np.split(np.hstack(tails), [len(basis.embedding)])
        for first, stop in chunks([(0, z.shape[1])], _BLOCK_VALUES // size):
            sums.add(np.concatenate([basis.features(z[:, first:stop]), y[:, first:stop]]))
        return sums
