"""The one estimator: gather C_ZZ and C_YZ a block at a time, and solve C_YZ (C_ZZ + ridge I)^-1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.bases import Basis, Term
from missingdyn.bases.hermite import Hermite
from missingdyn.bases.hermite_sums import REACH, GridSums
from missingdyn.bases.lag_sums import lag_sums
from missingdyn.bases.pod import Pod, pod_modes
from missingdyn.embedding import Embedding
from missingdyn.limits import check_terms
from missingdyn.record import Record, Span, chunks
from missingdyn.simd import padded

_BLOCK_VALUES = 2**21
_LONGEST_SERIES = 2**20


@dataclass(frozen=True)
class Regression:
    """A sum of terms, with `outputs` values at each site."""

    outputs: int
    terms: tuple[Term, ...]

    @property
    def depth(self) -> int:
        return max((term.embedding.depth for term in self.terms), default=0)

    @property
    def taps(self) -> Ints:
        """The entries of z that any term reads, as rows (channel, lag, site offset)."""
        return np.concatenate([term.embedding.taps for term in self.terms])

    def __call__(self, history: Floats, now: int) -> Floats:
        """Evaluate on a contiguous ring buffer whose members fill whole vectors."""
        out = np.zeros((self.outputs, *history.shape[2:]))
        for term in self.terms:
            term.add_to(out, history, now)
        return out

    def at(self, record: Record, times: Ints) -> Floats:
        """Evaluate at times of a record: (output, site, time)."""
        out = np.empty((self.outputs, record.sites, len(times)))
        shape = (self.depth + 1, *record.values.shape[:2])
        history = np.zeros((*shape, padded(1 + _BLOCK_VALUES // int(np.prod(shape)) // 2)))
        lags = np.unique(self.taps[:, 1])
        for first, stop in chunks([(0, len(times))], history.shape[-1]):
            needed = record.values[:, :, times[first:stop] - lags[:, None]]
            history[self.depth - lags, ..., : stop - first] = np.moveaxis(needed, 2, 0)
            out[..., first:stop] = self(history, self.depth)[..., : stop - first]
        return out


def per_site(regressions: Sequence[Regression]) -> Regression:
    """Stack one regression for each site along the group axis."""

    def stacked(terms: Sequence[Any]) -> Term:
        names = [f.name for f in fields(terms[0]) if "group" in f.metadata.get("dims", ())]
        return replace(
            terms[0], **{n: np.concatenate([getattr(t, n) for t in terms]) for n in names}
        )

    columns = zip(*(regression.terms for regression in regressions), strict=True)
    return Regression(regressions[0].outputs, tuple(map(stacked, columns)))


@dataclass
class Sums:
    """Sums over samples of v and of v v^T, where v lists the features and then the targets."""

    count: int
    first: Floats
    second: Floats

    @classmethod
    def zeros(cls, size: int) -> "Sums":
        return cls(0, np.zeros(size), np.zeros((size, size)))

    def add(self, rows: Floats) -> None:
        self.count += rows.shape[1]
        self.first += rows.sum(axis=1)
        self.second += rows @ rows.T

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.count + other.count, self.first + other.first, self.second + other.second)

    def select(self, index: Ints) -> "Sums":
        return Sums(self.count, self.first[index], self.second[np.ix_(index, index)])


def solve(
    sums: Sums, targets: int, ridge: float, cutoff: float = 0.0, rank: int | None = None
) -> tuple[Floats, Floats]:
    """Coefficients (target, feature) and intercepts; the intercepts are not penalised.

    `cutoff` and `rank` truncate the POD of the features.
    """
    from scipy.linalg import blas, lapack

    size = len(sums.first) - targets
    mean = sums.first / sums.count
    c_zy = sums.second[:size, size:] / sums.count - np.outer(mean[:size], mean[size:])

    def c_zz() -> Floats:
        matrix = (sums.second[:size, :size] / sums.count).T  # Fortran order: LAPACK copies nothing
        centre = mean[:size]
        return blas.dger(-1.0, centre, centre, a=matrix, overwrite_a=True) if size else matrix

    failed = True
    if size and ridge > 0 and not cutoff and rank is None:
        matrix = c_zz()
        matrix[np.diag_indices(size)] += ridge
        _, solution, failed = lapack.dposv(matrix, c_zy, lower=True, overwrite_a=True)
    if failed:
        variances, directions = pod_modes(c_zz(), cutoff, rank)
        solution = (directions / (variances + ridge)) @ (directions.T @ c_zy)
    return solution.T, mean[size:] - solution.T @ mean[:size]


def assemble(
    bases: Sequence[Basis], coefficients: Floats, intercept: Floats, outputs: Ints
) -> tuple[Term, ...]:
    """Terms that add `coefficients @ features + intercept` to the given outputs."""
    edges = np.cumsum([0] + [basis.size for basis in bases])
    terms = [
        b.term(coefficients[:, i:j], outputs)
        for b, i, j in zip(bases, edges, edges[1:], strict=False)
    ]
    nothing = Pod(Embedding.of([], []), np.empty(0), np.empty(0)).term(coefficients[:, :0], outputs)
    return (replace(nothing, offset=intercept[None].copy()), *terms)


@dataclass(frozen=True)
class Problem:
    """The regression of some channels of y at time t on a list of joined bases."""

    record: Record
    bases: Sequence[Basis]
    outputs: Ints
    sites: Ints

    def __post_init__(self) -> None:
        check_terms(self.size, "Lower -m, -n or --degree, or use fewer variables.")

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self.bases)

    @property
    def depth(self) -> int:
        return max((basis.embedding.depth for basis in self.bases), default=0)

    @property
    def target(self) -> Pod:
        return Pod.of(Embedding.of(self.record.nx + self.outputs, [0]), self.record)

    def sums(self, spans: Sequence[Span]) -> Sums:
        """Use the structure of the basis where there is any; `direct_sums` is the reference."""
        basis = self.bases[0] if len(self.bases) == 1 else None
        if isinstance(basis, Pod) and len(np.unique(basis.embedding.taps[:, 1])) > 16:
            return self._lag_sums(basis, spans)
        if isinstance(basis, Hermite) and basis.is_square and basis.degree > 6:
            return self._grid_sums(basis, spans)
        return self.direct_sums(spans)

    def direct_sums(self, spans: Sequence[Span]) -> Sums:
        sums = Sums.zeros(self.size + len(self.outputs))
        for rows in self.feature_blocks(spans):
            sums.add(rows.reshape(len(rows), -1))
        return sums

    def feature_blocks(self, spans: Sequence[Span]) -> Iterator[Floats]:
        """Features and then targets, (row, site, time), a few megabytes at a time."""
        bases = [*self.bases, self.target]
        for delays in self._delays(bases, spans, _BLOCK_VALUES // (self.size + 16)):
            rows = np.concatenate([b.features(z) for b, z in zip(bases, delays, strict=True)])
            yield rows.reshape(len(rows), len(self.sites), -1)

    def terms(self, coefficients: Floats, intercept: Floats) -> tuple[Term, ...]:
        """Turn a solution for standardised targets into terms in the data's units."""
        mean, scale = self.target.mean, self.target.scale
        scaled = coefficients * scale[:, None]
        return assemble(self.bases, scaled, mean + scale * intercept, self.outputs)

    def _delays(
        self, bases: Sequence[Basis], spans: Sequence[Span], samples: int
    ) -> Iterator[list[Floats]]:
        for span in chunks(spans, max(1, samples // len(self.sites))):
            windows = self.record.windows(span, self.depth)
            gathered = (b.embedding.gather(windows, self.depth, self.sites) for b in bases)
            yield [z.reshape(len(z), z.shape[1] * z.shape[2]) for z in gathered]

    def _lag_sums(self, basis: Pod, spans: Sequence[Span]) -> Sums:
        taps = (basis.embedding + self.target.embedding).taps
        streams, stream = np.unique(taps[:, [0, 2]], axis=0, return_inverse=True)
        channel, offset = streams.T
        mean, scale = (s[channel, None] for s in self.record.statistics)
        pieces = list(chunks(spans, _LONGEST_SERIES))
        shortest = 4 * self.depth + 16 * len(streams)
        sums = self.direct_sums([(a, b) for a, b in pieces if b - a < shortest])
        for start, stop in pieces:
            for site in self.sites if stop - start >= shortest else ():
                sites = (site + offset) % self.record.sites
                series = self.record.values[channel, sites, start - self.depth : stop]
                series -= mean
                series /= scale
                sums += Sums(stop - start, *lag_sums(series, stream.ravel(), taps[:, 1]))
        return sums

    def _grid_sums(self, basis: Hermite, spans: Sequence[Span]) -> Sums:
        size, target = basis.size, self.target
        grid, totals = GridSums(basis.degree, len(self.outputs)), Sums.zeros(len(self.outputs))
        tails = []
        for z, y in self._delays([basis, target], spans, 2**17):
            whitened, y = basis.whiten(z), target.features(y)
            inside = (np.abs(whitened) <= REACH).all(axis=0)
            grid.add(whitened[:, inside], y[:, inside])
            totals.add(y[:, inside])
            tails.append(np.concatenate([z[:, ~inside], y[:, ~inside]]))
        second = np.empty((size + len(self.outputs),) * 2)
        second[size:, :size] = grid.finish(second[:size, :size])
        second[:size, size:], second[size:, size:] = second[size:, :size].T, totals.second
        sums = Sums(totals.count, second[0].copy(), second)  # the first feature is the constant 1
        z, y = np.split(np.hstack(tails), [len(basis.embedding)])
        for first, stop in chunks([(0, z.shape[1])], _BLOCK_VALUES // size):
            sums.add(np.concatenate([basis.features(z[:, first:stop]), y[:, first:stop]]))
        return sums
