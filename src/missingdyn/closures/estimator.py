"""The one estimator: gather C_ZZ and C_YZ a block at a time, and solve C_YZ (C_ZZ + ridge I)^-1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from missingdyn.closures.bases.hermite import Hermite
from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.protocol import Features
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.hermite_sums import REACH, GridSums
from missingdyn.closures.lag_sums import lag_sums
from missingdyn.closures.least_squares import Factor, Solution, Sums
from missingdyn.closures.regression import Regression
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints, Span, chunks
from missingdyn.support.errors import listed
from missingdyn.support.limits import check_terms

_BLOCK_VALUES = 2**21
_GRID_SAMPLES = 2**17
_LONGEST_SERIES = 2**20
# Beyond these sizes, the sums that use a basis's structure are quicker than the direct ones.
_MANY_LAGS = 16
_HIGH_DEGREE = 6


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
        # On a shorter piece, mending the ends of the correlations costs more than they save.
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
