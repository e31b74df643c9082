"""The delay vector z(t) = (x(t−m), …, x(t), y(t−n), …, y(t−1)).

See section 1 of Jiang and Harlim (arXiv:1905.08082). An `Embedding` lists the channel, the lag and
the neighbour of each entry. A `Signal` is a channel that the closure works out itself, such as the
cosine of an angle, and that z may hold like any other.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np

from missingdyn._util.arrays import Floats, Ints, Span, evenly, times_in
from missingdyn._util.c_source import CSource, block
from missingdyn._util.errors import MAX_LAG
from missingdyn._util.jit import LANES, fma, jit, load, splat, store
from missingdyn._util.netcdf import part, require, stored
from missingdyn.data.record import Grid, Record

_SAMPLED_VALUES = 2**22  # 32 MB

_GATHER_C = """
static void gather(double *z, double *s, int64_t time, int taps, const int *lags,
                   const int *channels, const int *sources) {
    for (int k = 0; k < taps; k++) z[k] = slot(s, time - lags[k])[channels[k] * SITES + sources[k]];
}
"""

_ANGLE_C = """
static void write_waves(double *out, const double *present, int count, const int *reads,
                        const double *turns) {
    for (int i = 0; i < count * SITES; i++) {
        const int k = i / SITES, site = i % SITES;
        const double radians = TWO_PI / turns[k] * present[reads[k] * SITES + site];
        out[2 * k * SITES + site] = cos(radians);
        out[(2 * k + 1) * SITES + site] = sin(radians);
    }
}
"""


@part("embedding")
@dataclass(frozen=True)
class Embedding:
    """Each row of `taps` is one entry of z: its channel, its lag, and its offset on each axis.

    Without a grid, the sites form a ring.
    """

    taps: Ints = stored("taps", "tap", "channel_lag_offset", whole=True)
    grid: Grid | None = stored("grid", default=None)

    @classmethod
    def of(
        cls, channels: Iterable[int], lags: Iterable[int], offsets: Iterable[int] = (0,)
    ) -> "Embedding":
        return cls(np.array(list(product(channels, lags, offsets)), dtype=np.int64).reshape(-1, 3))

    @classmethod
    def around(
        cls, record: Record, channels: Iterable[int], lags: Iterable[int], neighbours: int = 0
    ) -> "Embedding":
        """The channels at a site of the record, and at the sites up to `neighbours` away."""
        grid = record.geometry
        rows = [(c, lag, *at) for c, lag, at in product(channels, lags, grid.stencil(neighbours))]
        return cls(np.array(rows, dtype=np.int64).reshape(-1, 2 + len(grid.shape)), record.grid)

    def __add__(self, other: "Embedding") -> "Embedding":
        if not len(self) or not len(other):
            return self if len(self) else other
        return Embedding(np.concatenate([self.taps, other.taps]), self.grid or other.grid)

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def listed(self) -> list[tuple[int, ...]]:
        """The taps as tuples, which can be keys."""
        return [tuple(tap) for tap in self.taps.tolist()]

    @property
    def channels(self) -> Ints:
        return self.taps[:, 0]

    @property
    def lags(self) -> Ints:
        return self.taps[:, 1]

    @property
    def distances(self) -> Ints:
        """How many moves along the axes each entry is from the site itself."""
        return np.abs(self.taps[:, 2:]).sum(axis=1)

    @property
    def depth(self) -> int:
        return int(self.lags.max(initial=0))

    def only(self, index: np.ndarray | Sequence[int]) -> "Embedding":
        return replace(self, taps=self.taps[index])

    @cached_property
    def _sources(self) -> dict[int, Ints]:
        return {}

    def sources(self, sites: int) -> Ints:
        """The site that each entry reads, (site, tap)."""
        if sites not in self._sources:
            grid = self.grid or Grid.ring(sites)
            self._sources[sites] = np.ascontiguousarray(grid.sources(self.taps[:, 2:]).T)
        return self._sources[sites]

    def gather(self, history: Floats, now: int | Ints, sites: Ints) -> Floats:
        """z as (tap, site, member), from a ring buffer (time, channel, site, member)."""
        times = (now - self.lags[:, None]) % len(history)
        return history[times, self.channels[:, None], self.sources(history.shape[2])[sites].T]

    def at(self, record: Record, times: Ints, sites: Ints) -> Floats:
        """z as (tap, sample), with the samples ordered by site and then by time."""
        z = self.gather(np.moveaxis(record.values, 2, 0), times[:, None, None], sites)
        return np.moveaxis(z, 0, 2).reshape(len(self), -1)

    def sample(self, record: Record, spans: Sequence[Span], sites: Ints) -> Floats:
        """z at all times in the spans, or at as many as make a few million numbers."""
        return self.at(
            record, times_in(spans, 1 + _SAMPLED_VALUES // len(self) // len(sites)), sites
        )

    def few(self, record: Record, spans: Sequence[Span], sites: Ints, most: int) -> Floats:
        """z at no more than `most` samples, spread over the times and the sites."""
        sites = evenly(sites, 1 + int(np.sqrt(most)))
        z = self.at(record, times_in(spans, 1 + most // len(sites)), sites)
        return z[:, evenly(np.arange(z.shape[1]), most)]

    def project(
        self, history: Floats, now: int, weights: Floats, offset: Floats, out: Floats, rows: Ints
    ) -> None:
        """Add weights @ z + offset to out[rows] without forming z. Members fill whole vectors.

        `weights` is (group, row, tap), with one group for all sites or one for each.
        """
        sources = self.sources(history.shape[2])
        _project(history, now, self.taps, sources, weights, offset, out, rows)

    def c_at_each_site(self, c: CSource, statement: str, spare: int = 0) -> str:
        """A loop over `site`, in which `z` points to the delay vector and `spare` more numbers."""
        c.define(_GATHER_C)
        sources = f"{c.table(self.sources(c.sites))} + site * {len(self)}"
        return block(
            "for (int site = 0; site < SITES; site++)",
            f"double *z = {c.scratch(len(self) + spare)};",
            c.call("gather", "z", "s", "time", len(self), self.lags, self.channels, sources),
            statement,
        )

    def check(self, channels: int, grid: Grid) -> None:
        require(self.grid in (None, grid), "the grid of an embedding")
        require(self.taps.shape[1] == 2 + (len(grid.shape) if self.grid else 1), "the taps")
        require(((self.channels >= 0) & (self.channels < channels)).all(), "a tap's channel")
        require(((self.lags >= 0) & (self.lags <= MAX_LAG + 1)).all(), "a tap's lag")
        require((np.abs(self.taps[:, 2:].astype(float)) <= grid.sites).all(), "a tap's offset")


@jit
def _project(
    history: Floats,
    now: int,
    taps: Ints,
    sources: Ints,
    weights: Floats,
    offset: Floats,
    out: Floats,
    rows: Ints,
) -> None:
    """As `Embedding.project`. `where` is the place of each tap in the flattened history."""
    length, channels, sites, members = history.shape
    flat = history.reshape(-1)
    count = len(taps)
    base = np.empty(count, np.int64)
    where = np.empty(count, np.int64)
    head = now % length
    for tap in range(count):
        time = head - taps[tap, 1]
        if time < 0:
            time += length
        base[tap] = (time * channels + taps[tap, 0]) * sites
    for site in range(sites):
        group = site if len(weights) > 1 else 0
        for tap in range(count):
            where[tap] = (base[tap] + sources[site, tap]) * members
        for row in range(len(rows)):
            w = weights[group, row]
            total = out[rows[row], site]
            for i in range(0, members, LANES):
                store(total, i, load(total, i) + splat(offset[group, row]))
            # Members run innermost, along memory, and each pass over them takes four taps.
            for tap in range(0, count - 3, 4):
                a = splat(w[tap])
                b = splat(w[tap + 1])
                c = splat(w[tap + 2])
                d = splat(w[tap + 3])
                p = where[tap]
                q = where[tap + 1]
                r = where[tap + 2]
                s = where[tap + 3]
                for i in range(0, members, LANES):
                    first = fma(a, load(flat, p + i), b * load(flat, q + i))
                    second = fma(c, load(flat, r + i), d * load(flat, s + i))
                    store(total, i, load(total, i) + (first + second))
            for tap in range(count - count % 4, count):
                for i in range(0, members, LANES):
                    store(total, i, fma(splat(w[tap]), load(flat, where[tap] + i), load(total, i)))


class Signal(ABC):
    """A frozen dataclass, marked with `netcdf.part`. It may carry a state from step to step.

    Attributes:
        first: The first of its channels.
        reads: The channels that it is worked out from, at the same time and site.
        spin_up: After how many samples its state has forgotten how it began.
        time_scales: In steps, of each value of its state, if it has one.
    """

    first: int
    reads: Ints
    spin_up: ClassVar[int] = 0
    time_scales: ClassVar[Floats | None] = None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def channels(self) -> slice:
        return slice(self.first, self.first + self.size)

    @abstractmethod
    def names(self, known: Sequence[str]) -> list[str]:
        """Of its channels, given those of the channels before them."""

    @abstractmethod
    def sensed(self, present: Floats, state: Floats) -> tuple[Floats, Floats]:
        """Its channels and its next state, from every channel at one time: (..., site, member)."""

    @abstractmethod
    def c_code(self, c: CSource) -> str:
        """Statements that write its channels to `present`."""

    def over(self, record: Record) -> Floats:
        """Its channels at every time of a record, (channel, site, time)."""
        return self.sensed(record.values, np.empty(0))[0]

    def state_before(self, record: Record, times: Ints) -> Floats:
        """After the record up to, but without, each of the times."""
        return np.empty((0, record.sites, len(times)))

    def check(self) -> None:  # noqa: B027
        """Raise `Malformed` if the arrays, read from a file, do not fit together."""


def with_signals(record: Record, signals: Sequence[Signal]) -> Record:
    """With the channels of those that it does not have yet."""
    for signal in signals:
        if signal.first >= len(record.values):
            record = record.with_signal(signal.over(record))
    return record


@part("angle signal")
@dataclass(frozen=True)
class AngleWaves(Signal):
    """Two channels for each angle that it `reads`. `turns` are the lengths of their circles."""

    first: int = stored("first")
    reads: Ints = stored("reads", "angle", whole=True)
    turns: Floats = stored("turns", "angle")

    @classmethod
    def of(cls, record: Record) -> list[Signal]:
        """One, or none if the record has no angles."""
        angles = record.rules.angles
        reads = np.array([a.channel for a in angles])
        turns = np.array([a.turn for a in angles])
        if angles:
            return [cls(record.cycle_channels.stop, reads, turns)]
        return []

    @property
    def size(self) -> int:
        return 2 * len(self.reads)

    def names(self, known: Sequence[str]) -> list[str]:
        return [f"{wave} {known[channel]}" for channel in self.reads for wave in ("cos", "sin")]

    def sensed(self, present: Floats, state: Floats) -> tuple[Floats, Floats]:
        radians = 2 * np.pi / self.turns[:, None, None] * present[self.reads]
        waves = np.stack([np.cos(radians), np.sin(radians)], axis=1)
        return waves.reshape(self.size, *present.shape[1:]), state

    def c_code(self, c: CSource) -> str:
        c.define(_ANGLE_C)
        out = f"present + {self.first} * SITES"
        return c.call("write_waves", out, "present", len(self.reads), self.reads, self.turns)
