"""A time series in the package's own layout, and the way back to labelled variables."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from missingdyn.arrays import Floats, Ints
from missingdyn.errors import InputError
from missingdyn.storage import described

Span = tuple[int, int]
_RESERVED = ("start", "member", "lead", "y_lead", "time", "replicate", "diverged_at")


@dataclass(frozen=True)
class Variable:
    """A named quantity: one number per time, or `size` of them along `dim`."""

    name: str
    long_name: str
    units: str = "1"
    dim: str | None = None
    size: int = 1
    labels: Sequence[Any] | None = None

    @property
    def key(self) -> str:
        """The name in datasets, where netCDF's rules and our own dimensions limit the choice."""
        key = re.sub(r"[/\x00-\x1f]|^[^\w]", "_", self.name.strip())
        return f"{key}_" if key in _RESERVED or key == self.dim else key


@dataclass(frozen=True)
class Layout:
    """How variables map to channels and sites.

    On a ring each variable is one channel with many sites, or each is one site. Otherwise there is
    one site, and each of a variable's values is a channel.
    """

    x: tuple[Variable, ...]
    y: tuple[Variable, ...]
    periodic: bool = False

    @property
    def sites(self) -> int:
        if not self.periodic:
            return 1
        return self.x[0].size if self.x[0].dim else len(self.x)

    @property
    def nx(self) -> int:
        return sum(variable.size for variable in self.x) // self.sites

    @property
    def ny(self) -> int:
        return sum(variable.size for variable in self.y) // self.sites

    @property
    def channel_names(self) -> list[str]:
        names = [
            f"{v.name}[{k}]" if v.dim and not self.periodic else v.name
            for v in self.x + self.y
            for k in range(v.size)
        ]
        return names[:: self.sites]

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        parts = json.loads(text)
        x, y = (tuple(Variable(**v) for v in parts[name]) for name in "xy")
        return cls(x, y, parts["periodic"])


def labelled(variables: Sequence[Variable], values: Floats, dims: Sequence[str]) -> xr.Dataset:
    """Split (channel, site, *dims) into one variable each, on `dims` and then its own."""
    flat = values.reshape(-1, *values.shape[2:])
    dataset, first = xr.Dataset(), 0
    for v in variables:
        own = np.moveaxis(flat[first : first + v.size], 0, -1)
        first += v.size
        if v.dim is None:
            dataset[v.key] = described(dims, own[..., 0], v.long_name, v.units)
        else:
            dim = f"{v.dim}_" if v.dim in _RESERVED else v.dim
            dataset[v.key] = described((*dims, dim), own, v.long_name, v.units)
            dataset.coords[dim] = list(v.labels or range(v.size))
    return dataset


def unlabelled(dataset: xr.Dataset, variables: Sequence[Variable], sites: int) -> Floats:
    """The inverse of `labelled`. From a file opened lazily, it reads one value at a time."""
    rows = [
        dataset[v.key].variable.isel(
            {f"{v.dim}_" if v.dim in _RESERVED else v.dim: k} if v.dim else {}
        )
        for v in variables
        for k in range(v.size)
    ]
    flat = np.empty((len(rows), *rows[0].shape))
    for index, row in enumerate(rows):
        flat[index] = row.values
    return flat.reshape(-1, sites, *flat.shape[1:])


def runs_of(mask: np.ndarray) -> list[Span]:
    """The half-open spans over which `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass(frozen=True)
class Record:
    """Evenly spaced samples, (channel, site, time). NaN marks gaps and parts trajectories."""

    values: Floats
    nx: int
    dt: float

    @property
    def ny(self) -> int:
        return len(self.values) - self.nx

    @property
    def sites(self) -> int:
        return self.values.shape[1]

    @property
    def length(self) -> int:
        return self.values.shape[2]

    @cached_property
    def complete(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.values).all(axis=(0, 1)))

    @cached_property
    def statistics(self) -> tuple[Floats, Floats]:
        """Mean and standard deviation of each channel; a constant channel counts as of scale 1."""
        step = max(1, self.length * self.sites // 1_000_000) | 1  # odd, to miss even periods
        sample = self.values[:, :, np.flatnonzero(self.complete)[::step]]
        mean, spread = sample.mean(axis=(1, 2)), sample.std(axis=(1, 2))
        return mean, np.where(spread > 1e-13 * np.abs(mean), spread, 1.0)

    def spans(self, depth: int) -> list[Span]:
        """The times that are complete, as are the `depth` times before them."""
        found = [(a + depth, b) for a, b in runs_of(self.complete) if b - a > depth]
        if not found:
            longest = max((b - a for a, b in runs_of(self.complete)), default=0)
            raise InputError(
                f"The record is too short for the memory: a window spans {depth + 1} samples, and "
                f"the longest unbroken stretch has {longest}. Lower -m and -n, or give more data."
            )
        return found

    def starts(self, depth: int, ahead: int = 0) -> Ints:
        """The times with `depth` complete samples behind them, and x known until `ahead` later."""
        known = np.isfinite(self.values[: self.nx]).all(axis=(0, 1))
        gaps, holes = (np.concatenate([[0], np.cumsum(~ok)]) for ok in (self.complete, known))
        times = np.arange(depth, self.length - ahead)
        return times[
            (gaps[times] == gaps[times - depth]) & (holes[times + ahead + 1] == holes[times])
        ]

    def windows(self, span: Span, depth: int) -> Floats:
        """A view (time, channel, site, member): the history of each time, oldest first."""
        part = self.values[:, :, span[0] - depth : span[1]]
        return np.moveaxis(sliding_window_view(part, span[1] - span[0], axis=2), 2, 0)

    def histories(self, times: Ints, depth: int) -> Floats:
        """As `windows`, but a copy, and for any times."""
        index = times + np.arange(-depth, 1)[:, None]
        return np.ascontiguousarray(np.moveaxis(self.values[:, :, index], 2, 0))

    def subsampled(self, stride: int) -> "Record":
        values = np.ascontiguousarray(self.values[:, :, ::stride])
        if stride > 1:
            # A gap between two kept samples must not be bridged.
            values[:, :, np.flatnonzero(np.isnan(self.values[0, 0])) // stride] = np.nan
        return replace(self, values=values, dt=self.dt * stride)


def chunks(spans: Sequence[Span], size: int) -> Iterator[Span]:
    for start, stop in spans:
        for first in range(start, stop, size):
            yield first, min(first + size, stop)


def times_in(spans: Sequence[Span], most: int) -> Ints:
    """At most `most` times, spread evenly over the spans."""
    return evenly(np.concatenate([np.arange(*span) for span in spans]), most)


def evenly(items: Ints, most: int) -> Ints:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]
