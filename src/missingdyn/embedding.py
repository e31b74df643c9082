"""Delay embeddings: which lags and neighbours of x and y make up z."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.compiled import kernel
from missingdyn.record import Record, Span, times_in
from missingdyn.simd import LANES, fma, load, splat, store


@dataclass(frozen=True)
class Embedding:
    """Each row of `taps` is one entry of z: (channel, lag, site offset)."""

    taps: Ints = field(metadata={"dims": ("tap", "channel_lag_offset")})

    @classmethod
    def of(
        cls, channels: Iterable[int], lags: Iterable[int], offsets: Iterable[int] = (0,)
    ) -> "Embedding":
        return cls(np.array(list(product(channels, lags, offsets)), dtype=np.int64).reshape(-1, 3))

    def __add__(self, other: "Embedding") -> "Embedding":
        return Embedding(np.concatenate([self.taps, other.taps]))

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def depth(self) -> int:
        return int(self.taps[:, 1].max(initial=0))

    def gather(self, history: Floats, now: int | Ints, sites: Ints) -> Floats:
        """z as (tap, site, member), from a ring buffer (time, channel, site, member)."""
        channel, lag, offset = self.taps.T[:, :, None]
        return history[(now - lag) % len(history), channel, (sites + offset) % history.shape[2]]

    def at(self, record: Record, times: Ints, sites: Ints) -> Floats:
        """z as (tap, sample), with the samples ordered by site and then by time."""
        z = self.gather(np.moveaxis(record.values, 2, 0), times[:, None, None], sites)
        return np.moveaxis(z, 0, 2).reshape(len(self), -1)

    def sample(self, record: Record, spans: list[Span], sites: Ints) -> Floats:
        """z at all times in the spans, or at as many as make a few million numbers."""
        return self.at(record, times_in(spans, 1 + 2**22 // (len(self) * len(sites))), sites)

    def project(
        self, history: Floats, now: int, weights: Floats, offset: Floats, out: Floats, rows: Ints
    ) -> None:
        """Add weights @ z + offset to out[rows] without forming z. Members fill whole vectors.

        `weights` is (group, row, tap), with one group for all sites or one for each.
        """
        _project(history, now, self.taps, weights, offset, out, rows)


@kernel
def _project(
    history: Any, now: int, taps: Any, weights: Any, offset: Any, out: Any, rows: Any
) -> None:
    length, channels, sites, members = history.shape
    flat, count = history.reshape(-1), len(taps)
    base, where = np.empty(count, np.int64), np.empty(count, np.int64)
    head = now % length
    for tap in range(count):
        time = head - taps[tap, 1]
        base[tap] = ((time + length if time < 0 else time) * channels + taps[tap, 0]) * sites
    for site in range(sites):
        group = site if len(weights) > 1 else 0
        for tap in range(count):
            other = site + taps[tap, 2]
            other += sites if other < 0 else -sites if other >= sites else 0
            where[tap] = (base[tap] + other) * members
        for row in range(len(rows)):
            w, total = weights[group, row], out[rows[row], site]
            for i in range(0, members, LANES):
                store(total, i, load(total, i) + splat(offset[group, row]))
            # Members run innermost, along memory, and each pass over them takes four taps.
            for tap in range(0, count - 3, 4):
                a, b, c, d = splat(w[tap]), splat(w[tap + 1]), splat(w[tap + 2]), splat(w[tap + 3])
                p, q, r, s = where[tap], where[tap + 1], where[tap + 2], where[tap + 3]
                for i in range(0, members, LANES):
                    first = fma(a, load(flat, p + i), b * load(flat, q + i))
                    second = fma(c, load(flat, r + i), d * load(flat, s + i))
                    store(total, i, load(total, i) + (first + second))
            for tap in range(count - count % 4, count):
                for i in range(0, members, LANES):
                    store(total, i, fma(splat(w[tap]), load(flat, where[tap] + i), load(total, i)))
