"""All the features that candidates draw on, with one Gram matrix for each block of the record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.bases import Basis
from missingdyn.bases.hermite import Hermite, term_count
from missingdyn.bases.pod import Pod
from missingdyn.closure import Closure
from missingdyn.embedding import Embedding
from missingdyn.errors import InputError
from missingdyn.estimator import Problem, Regression, Sums, solve
from missingdyn.fitting import bare, ring_offsets
from missingdyn.limits import check_terms
from missingdyn.progress import track
from missingdyn.record import Record, Span, chunks, evenly, runs_of
from missingdyn.settings import Settings, ladder

FOLDS = 5
_LONGEST_WINDOW = 600
_MOST_LINEAR_TERMS = 500
_MOST_NONLINEAR_TERMS = 230
_MOST_ROWS = 250_000
_REACH = 2.5  # standard deviations at which the variables of a block are clamped


@dataclass(frozen=True)
class Candidate:
    x_lags: tuple[int, ...]
    y_lags: tuple[int, ...]
    ridge: float
    neighbours: int = 0
    nonlinear: tuple[str, ...] = ()  # keys of `Pool.blocks`, sorted
    midpoint: bool = False

    def __str__(self) -> str:
        def lags(name: str, of: tuple[int, ...]) -> str:
            if len(of) < 3:
                return f"{name} at lag {' and '.join(map(str, of))}" if of else f"no {name}"
            return f"{name} at {len(of)} lags up to {of[-1]}"

        parts = [lags("x", self.x_lags), lags("y", self.y_lags)]
        parts += [f"neighbours ±{self.neighbours}"] * (self.neighbours > 0)
        parts += [*(self.nonlinear or ["linear"]), f"ridge {self.ridge:.1g}"]
        return ", ".join(parts + ["y taken at mid-step"] * self.midpoint)


class Pool:
    def __init__(self, record: Record, settings: Settings) -> None:
        self.record, self.settings = record, settings
        self.sites, self.outputs = np.arange(record.sites), np.arange(record.ny)
        self.neighbours = min(2, (record.sites - 1) // 2)
        if settings.neighbours is not None:
            self.neighbours = settings.neighbours
        self.windows = self._affordable_windows()
        x_lags, y_lags = self.lags(self.windows[-1])
        check_terms(
            (len(x_lags) * record.nx + len(y_lags) * record.ny) * (2 * self.neighbours + 1),
            "Lower -m or -n, or use fewer variables.",
        )
        self.taps = self._embedding(x_lags, y_lags, self.neighbours)
        self.depth = self.taps.depth
        self.spans = record.spans(self.depth)
        times = np.concatenate([np.arange(*span) for span in self.spans])
        self.samples = len(times) * record.sites
        if len(times) < 4 * FOLDS:
            raise InputError(
                f"The record is too short for an automatic choice: it gives {len(times)} windows, "
                f"and {4 * FOLDS} are needed. Set -m, -n and --basis, or give more data."
            )
        self.folds = [(int(t[0]), int(t[-1]) + 1) for t in np.array_split(times, FOLDS)]
        self.blocks: dict[str, Hermite] = {}
        self._whole: dict[Any, Sums] = {}
        self._gather()

    def lags(self, window: int, x_window: int | None = None) -> tuple[tuple[int, ...], ...]:
        """The lags of x and y within a window, unless the settings fix them."""
        x, y = self.settings.x_lags, self.settings.y_lags
        x = ladder(window if x_window is None else x_window) if x is None else x
        return tuple(x), tuple(ladder(window)[1:] if y is None else y)

    def add_nonlinear(self, horizon: int) -> None:
        """Add bounded polynomials of the present, and of the leading modes of recent history."""
        most = min(_MOST_NONLINEAR_TERMS, self.samples // 20)
        for what, embedding, rank, degree in self._plans(horizon):
            degree, rank = self.settings.degree or degree, min(rank, len(embedding))
            while rank > 1 and term_count(rank, degree, True) > most:
                rank -= 1
            if rank and degree > 1 and term_count(rank, degree, True) <= most:
                # A low degree of the present may be the system's true form, so it is left whole.
                reach = None if degree <= 3 and embedding.depth <= 1 else _REACH
                z = embedding.sample(self.record, self.spans, self.sites)
                block = Hermite.of(embedding, z, degree, True, reach, rank)
                modes = f"{rank} mode{'s' * (rank > 1)} of " * (rank < len(embedding))
                self.blocks[f"degree {degree} in {modes}{what}"] = replace(block, curved=True)
        self._gather()

    def size(self, candidate: Candidate) -> int:
        return len(self._columns(candidate))

    def held_out(self, candidate: Candidate) -> list[Closure]:
        """For each fold, the closure fitted to the others."""
        parts = self._fold_sums(candidate)
        others = (reduce(Sums.__add__, parts[:k] + parts[k + 1 :]) for k in range(FOLDS))
        return [self._closure(candidate, sums) for sums in others]

    def draft(self, candidate: Candidate) -> Closure:
        """The closure fitted to all folds, which for a long record hold a sample of it."""
        return self._closure(candidate, reduce(Sums.__add__, self._fold_sums(candidate)))

    def refitted(self, candidate: Candidate) -> Closure:
        """The closure fitted to the whole record."""
        key = (candidate.x_lags, candidate.y_lags, candidate.neighbours, candidate.nonlinear)
        if key not in self._whole:
            problem = self._problem(candidate)
            self._whole[key] = problem.sums(self.record.spans(problem.depth))
        return self._closure(candidate, self._whole[key])

    def _fold_sums(self, candidate: Candidate) -> list[Sums]:
        index = np.concatenate([self._columns(candidate), self._size + self.outputs])
        return [sums.select(index) for sums in self._sums]

    def _plans(self, horizon: int) -> Iterator[tuple[str, Embedding, int, int]]:
        """What each nonlinear block is of, its delay vector, its most modes and its degree."""
        x_lags, y_lags = self.lags(self.windows[-1])
        present, alone = (self._embedding(x_lags[:1], ys) for ys in (y_lags[:1], ()))
        near = min(1, self.neighbours)
        for degree in (2, 3, 7):
            yield "the present" if y_lags else "x alone", present, 20, degree
        for degree in (2, 5, 30) if len(alone) == 1 else (2, 5):
            yield "x alone", alone, 20, degree
        for degree in ((3, 7) if len(alone) == 1 else (2,)) if near else ():
            yield "x of three sites", self._embedding(x_lags[:1], (), near), 20, degree
        for share, neighbours, rank, degree in ((12, 0, 4, 5), (4, 0, 6, 4), (12, near, 12, 2)):
            window = max(horizon // share, 1 + (share < 12))
            xs, ys = ([k for k in of if k <= window] for of in (x_lags, y_lags))
            recent = self._embedding(xs, ys, neighbours)
            if recent.depth > present.depth:
                sites = " of three sites" * neighbours
                yield f"the last {recent.depth + 1} samples{sites}", recent, rank, degree

    def _affordable_windows(self) -> list[int]:
        """Windows that leave most of the record usable, and many samples for each term."""
        record = self.record
        lengths = np.array([stop - start for start, stop in runs_of(record.complete)])
        per_lag = len(record.values) * (2 * self.neighbours + 1)
        most = min(_MOST_LINEAR_TERMS, lengths.sum() * record.sites // 3)
        return [
            window
            for count, window in enumerate(ladder(_LONGEST_WINDOW), 1)
            if window == 0
            or (
                np.maximum(lengths - window, 0).sum() >= 0.8 * lengths.sum()
                and count * per_lag <= most
            )
        ]

    def _embedding(self, x_lags: Any, y_lags: Any, neighbours: int = 0) -> Embedding:
        offsets, nx = ring_offsets(self.record, neighbours), self.record.nx
        of_x = Embedding.of(range(nx), x_lags, offsets)
        return of_x + Embedding.of(nx + self.outputs, y_lags, offsets)

    def _gather(self) -> None:
        bases: list[Basis] = [Pod.of(self.taps, self.record), *self.blocks.values()]
        problem = Problem(self.record, bases, self.outputs, self.sites)
        self._size, self._sums = problem.size, []
        length = max(8, 2000 // self.record.sites)
        for first, stop in track(self.folds, "gathering"):
            inside = [
                (max(a, first), min(b, stop)) for a, b in self.spans if a < stop and b > first
            ]
            pieces: list[Span] = list(chunks(inside, length))
            share = min(1.0, _MOST_ROWS / self.samples)
            kept = evenly(np.arange(len(pieces)), int(np.ceil(share * len(pieces))))
            self._sums.append(problem.sums(inside if share == 1 else [pieces[k] for k in kept]))

    def _linear(self, candidate: Candidate) -> Ints:
        channel, lag, offset = self.taps.taps.T
        of_x, of_y = np.isin(lag, candidate.x_lags), np.isin(lag, candidate.y_lags)
        wanted = np.where(channel < self.record.nx, of_x, of_y)
        return np.flatnonzero(wanted & (np.abs(offset) <= candidate.neighbours))

    def _columns(self, candidate: Candidate) -> Ints:
        first, columns = len(self.taps), {}
        for name, block in self.blocks.items():
            columns[name], first = first + np.arange(block.size), first + block.size
        return np.concatenate([self._linear(candidate), *(columns[n] for n in candidate.nonlinear)])

    def _problem(self, candidate: Candidate) -> Problem:
        linear = Pod.of(Embedding(self.taps.taps[self._linear(candidate)]), self.record)
        nonlinear = [self.blocks[name] for name in candidate.nonlinear]
        return Problem(self.record, [linear, *nonlinear], self.outputs, self.sites)

    def _closure(self, candidate: Candidate, sums: Sums) -> Closure:
        settings = self.settings
        solution: tuple[Floats, Floats] = solve(
            sums, self.record.ny, candidate.ridge, settings.cutoff, settings.rank
        )
        terms = self._problem(candidate).terms(*solution)
        closure = bare(self.record, Regression(self.record.ny, terms))
        return replace(closure, midpoint=candidate.midpoint)
