"""Draw the residual from those that followed similar states in the record.

A tree sorts the states into leaves, by whatever changes the residual's law most (Meinshausen, J.
Mach. Learn. Res. 7 (2006) 983). A draw takes all channels of one sample in the present leaf. So the
law can be skewed or have several peaks, and it is joint over the variables.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, evenly
from missingdyn._util.c_source import CSource
from missingdyn._util.jit import jit
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases.pod import pod_modes
from missingdyn.closure.bases.products import wave_embedding
from missingdyn.closure.closure import Moment, NoiseLaw
from missingdyn.closure.constraints import Bounds
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.noise import Scatter
from missingdyn.data.record import Grid, Record

_MOST_SAMPLES = 2**16  # of the residuals that a model keeps
_MOST_VALUES = 2**18  # of those in all, which caps a model at about 2 MB
_SMALLEST_LEAF = 40
_MOST_TAPS = 10
_MOST_DIRECTIONS = 4
_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)  # of the quantiles whose shares are compared
_LEAST_GAIN = 3.0  # times what one split at random would gain
_SAMPLES_TO_SPLIT = 1500  # they place a split well enough
_ATOMS = 200
_LEAF = -1

_C = """
/* `z` holds the taps, and then gets the mean. Each row of `nodes` is as in the model's file. */
static void draw_from_leaf(double *residual, double *z, int taps, const double *mean, double white,
                           const int *nodes, const double *thresholds, const double *samples) {
    int n = 0, first, count, pick;
    for (int c = 0; c < NY; c++) z[taps + c] = mean[c * SITES];
    while (nodes[3 * n] >= 0) n = nodes[3 * n + (z[nodes[3 * n]] > thresholds[n] ? 2 : 1)];
    first = nodes[3 * n + 1], count = nodes[3 * n + 2] - first;
    pick = (int)(count * erfc(-white / sqrt(2.0)) / 2);
    for (int c = 0; c < NY; c++)
        residual[c * SITES] = samples[(first + (pick < count ? pick : count - 1)) * NY + c];
}
"""


@part("conditional noise")
@dataclass(frozen=True)
class ConditionalNoise(NoiseLaw):
    """The coordinates of a state are the `taps`, and then the mean of each channel of y.

    A row of `nodes` is a coordinate and the next node for values up to its threshold and beyond;
    or, for a leaf, -1 and the range of its `samples`. An infinite sample ends on a bound.
    """

    taps: Embedding = stored("embedding")
    nodes: Ints = stored("nodes", "node", "three", whole=True)
    thresholds: Floats = stored("thresholds", "node")
    samples: Floats = stored("samples", "sample", "channel")

    @property
    def description(self) -> str:
        leaves = np.count_nonzero(self.nodes[:, 0] == _LEAF)
        return f"drawn from {len(self.samples):,} past residuals, in {leaves:,} groups of states"

    @property
    def embedding(self) -> Embedding:
        return self.taps

    def scaled(self, factor: float) -> Self:
        return replace(self, samples=self.samples * factor)

    def residual(self, white: Floats, moment: Moment) -> Floats:
        from scipy.special import ndtr

        z = self.taps.gather(moment.history, moment.now, np.arange(white.shape[1]))
        return self._picked(self._leaves(z, moment.mean), ndtr(white[0]))

    def atoms(self, record: Record, times: Ints, mean: Floats) -> Iterator[Floats]:
        z = self.taps.at(record, times, np.arange(record.sites))
        leaves = self._leaves(z.reshape(-1, *mean.shape[1:]), mean)
        return (self._picked(leaves, (k + 0.5) / _ATOMS) for k in range(_ATOMS))

    def _leaves(self, z: Floats, mean: Floats) -> Ints:
        coordinates = np.concatenate([z, mean]).reshape(len(z) + len(mean), -1)
        return _descend(self.nodes, self.thresholds, coordinates).reshape(mean.shape[1:])

    def _picked(self, leaves: Ints, share: Floats | float) -> Floats:
        first = self.nodes[leaves, 1]
        stop = self.nodes[leaves, 2]
        picks = np.minimum(first + ((stop - first) * share).astype(int), stop - 1)
        return self.samples[picks].transpose(2, 0, 1)

    def c_residual(self, c: CSource) -> str:
        c.define(_C)
        drawn = c.call(
            "draw_from_leaf",
            "residual + site",
            "z",
            len(self.taps),
            "mean + site",
            "white[site]",
            self.nodes,
            self.thresholds,
            self.samples,
        )
        return self.taps.c_at_each_site(c, drawn, self.samples.shape[1])

    def check(self, ny: int, channels: int, grid: Grid) -> None:
        self.taps.check(channels, grid)
        require(self.samples.shape[1] == ny and self.nodes.shape[1:] == (3,), "a tree's shape")
        coordinate, low, high = self.nodes.T
        count = len(self.nodes)
        is_leaf = (coordinate == _LEAF) & (low >= 0) & (low < high) & (high <= len(self.samples))
        goes_on = (np.minimum(low, high) > np.arange(count)) & (np.maximum(low, high) < count)
        is_branch = (coordinate >= 0) & (coordinate < len(self.taps) + ny) & goes_on
        require(count and (is_leaf | is_branch).all(), "the nodes of a tree")


@jit
def _descend(nodes: Ints, thresholds: Floats, coordinates: Floats) -> Ints:
    leaves = np.empty(coordinates.shape[1], np.int64)
    for i in range(len(leaves)):
        n = 0
        while nodes[n, 0] != _LEAF:
            if coordinates[nodes[n, 0], i] > thresholds[n]:
                n = nodes[n, 2]
            else:
                n = nodes[n, 1]
        leaves[i] = n
    return leaves


def fit_conditional(scatter: Scatter) -> ConditionalNoise:
    """Sort past residuals into the leaves of a tree, by the recent past and the mean of y.

    A step that ended on a bound gets an infinite residual, so that a draw ends there too.
    """
    record = scatter.record
    closure = scatter.closure
    most = min(_MOST_SAMPLES, _MOST_VALUES // record.ny)
    times = evenly(scatter.times(), max(1, most // record.sites))
    recent = scatter.recent()
    taps = recent.only(np.arange(min(len(recent), _MOST_TAPS)))
    taps += wave_embedding(record, record.periods, most_harmonics=1)
    mean = closure.expected_at(record, times)
    residuals = record.y[..., times] - mean
    residuals[scatter.quiet] = 0.0
    ends = np.zeros_like(residuals)
    for bounds in closure.constraints:
        if isinstance(bounds, Bounds) and bounds.limits_y:
            low, high = bounds.room(record.values[..., times])
            slack = bounds.tolerance[:, None, None] / record.dt
            y = record.y[..., times]
            ends = np.select([y <= low + slack, y >= high - slack], [-np.inf, np.inf])
    z = taps.at(record, times, np.arange(record.sites))
    mean, residuals, ends = (each.reshape(record.ny, -1) for each in (mean, residuals, ends))
    nodes, thresholds, order = _tree(np.vstack([z, mean]), _traits(residuals, ends), residuals[0])
    return ConditionalNoise(taps, nodes, thresholds, (residuals + ends).T[order].copy())


def _traits(residuals: Floats, ends: Floats) -> Floats:
    """What a split should tell apart, (trait, sample), each with variance 1."""
    standard = residuals / np.maximum(residuals.std(axis=1, keepdims=True), TINY)
    if len(standard) > _MOST_DIRECTIONS:
        standard = pod_modes(np.cov(standard), rank=_MOST_DIRECTIONS)[1].T @ standard
    below = [standard <= level[:, None] for level in np.quantile(standard, _LEVELS, axis=1)]
    traits = np.vstack([standard, *below, np.sign(ends[:_MOST_DIRECTIONS])])
    spread = traits.std(axis=1)
    return traits[spread > 0] / spread[spread > 0, None]


def _tree(coordinates: Floats, traits: Floats, key: Floats) -> tuple[Ints, Floats, Ints]:
    """The nodes, their thresholds, and the samples in the order of the leaves and then of `key`."""
    members = [np.arange(len(key))]
    nodes = []
    thresholds = []
    order: list[int] = []
    for own in members:  # the list grows as it is read
        split = _best_split(coordinates, traits, own)
        if split is None:
            nodes.append((_LEAF, len(order), len(order) + len(own)))
            order += own[np.argsort(key[own], kind="stable")].tolist()
        else:
            beyond = coordinates[split[0], own] > split[1]
            nodes.append((split[0], len(members), len(members) + 1))
            members += [own[~beyond], own[beyond]]
        thresholds.append(split[1] if split else 0.0)
    return np.array(nodes, dtype=np.int64), np.array(thresholds), np.array(order)


def _best_split(coordinates: Floats, traits: Floats, own: Ints) -> tuple[int, float] | None:
    """The coordinate and the threshold that explain most of the traits, if that beats chance."""
    if len(own) < 2 * _SMALLEST_LEAF or not len(traits):
        return None
    some = evenly(own, _SAMPLES_TO_SPLIT)
    order = np.argsort(coordinates[:, some], axis=1, kind="stable")
    values = np.take_along_axis(coordinates[:, some], order, axis=1)
    centred = (traits[:, some] - traits[:, some].mean(axis=1, keepdims=True)).T
    left = np.arange(1, len(some))
    count = len(some)
    gains = (
        (np.cumsum(centred[order], axis=1)[:, :-1] ** 2).sum(axis=2)
        * count
        / (left * (count - left))
    )
    # Values that differ only by rounding are not parted.
    distinct = np.diff(values, axis=1) > 1e-9 * np.ptp(values, axis=1, keepdims=True)
    gains[~distinct | (np.minimum(left, count - left) * len(own) < _SMALLEST_LEAF * count)] = 0.0
    coordinate, place = np.unravel_index(gains.argmax(), gains.shape)
    by_chance = centred.var(axis=0).sum() * count / len(own)
    if not gains[coordinate, place] > _LEAST_GAIN * by_chance:
        return None
    return int(coordinate), float(values[coordinate, place : place + 2].mean())
