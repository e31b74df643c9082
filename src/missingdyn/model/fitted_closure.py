"""The content of a `ClosureModel`, with its coefficients and the influence of each lag."""

from dataclasses import dataclass, replace
from functools import cache, reduce
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial as Series

from missingdyn._util.arrays import Floats, Ints, evenly
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import Polynomial, Tap, Term, constant, product_of, sum_of
from missingdyn.closure.closure import Closure
from missingdyn.closure.expectations import Profile
from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout
from missingdyn.data.record import Grid, Record, cycle_names
from missingdyn.data.transforms import Preparation
from missingdyn.dynamics.integrate import (
    INCREMENT,
    OBSERVED,
    RECOVERED,
    Drive,
    Dynamics,
    Probes,
    results,
)
from missingdyn.scores.climate import Climatology

_LANDMARK_LENGTH = 24  # samples; no other record repeats so many by chance
_LANDMARKS = 500
_HASH_BASE = 1_000_003  # a prime; the products wrap around

_TIME = (-1, 0, 0)  # the tap that stands for t

_NUDGE = 1e-5  # standard deviations


@part("known dynamics")
@dataclass(frozen=True)
class Signature:
    """What pins down the user's functions without their code: their values at some states."""

    x: Floats = stored("x", "probe", "x_value")
    y: Floats = stored("y", "probe", "y_value")
    time: Floats = stored("time", "probe")
    inputs: Floats = stored("inputs", "probe", "input_value")
    values: Floats = stored("values", "probe", "result")
    substeps: int = stored("substeps")
    averaged: bool = stored("averaged")
    features: int = stored("features", default=0)  # channels, with those of a solver
    stepped: bool = stored("stepped", default=False)

    @classmethod
    def of(cls, dynamics: Dynamics, states: Probes, record: Record) -> "Signature":
        time = states.drive.time.astype(float)
        inputs = states.drive.after
        states = states._replace(drive=Drive(time, inputs, inputs))
        values = results(dynamics, states, record.dt)
        return cls(
            states.x,
            states.y,
            time,
            inputs,
            values,
            substeps=dynamics.substeps,
            averaged=dynamics.averaged,
            features=record.n_features,
            stepped=dynamics.stepped,
        )

    @property
    def states(self) -> Probes:
        return Probes(self.x, self.y, Drive(self.time, self.inputs, self.inputs))

    @property
    def decisions(self) -> Dynamics:
        return Dynamics(substeps=self.substeps)


@part("model")
@dataclass(frozen=True)
class FittedClosure:
    """`data` describes the variables that are read, and `layout` those that the closure sees.

    `landmarks` recognise the training data. `influence` is (channel, lag); see `influence`.
    `excerpt` is a few samples of the training record, on which an export is checked.
    `unfiltered_noise` is that of the measurements, if the model does better without a filter.
    `recipe` is JSON. `input_range` has the least and the greatest input that the fit saw.
    `misfit` is the root mean square of what the closure left of y in the training record.
    """

    closure: Closure = stored("closure")
    data: Layout = stored("data")
    layout: Layout = stored("layout")
    source: str = stored("source")
    clock: Clock = stored("clock")
    known: Signature = stored("known")
    climatology: Climatology = stored("climatology")
    landmarks: Ints = stored("landmarks", "landmark", whole=True)
    preparation: Preparation = stored("preparation", default=Preparation())
    memoryless: Closure | None = stored("memoryless", default=None)
    observation_noise: Floats | None = stored("observation_noise", "x_channel", default=None)
    influence: Floats | None = stored("influence", "channel", "lag", default=None)
    excerpt: Floats | None = stored("excerpt", "sample", "channel", "site", default=None)
    unfiltered_noise: Floats | None = stored("unfiltered_noise", "x_channel", default=None)
    recipe: str | None = stored("recipe", default=None)
    input_range: Floats | None = stored("input_range", "side", "input_channel", default=None)
    misfit: Floats | None = stored("misfit", "y_channel", default=None)
    profile: Profile | None = stored("profile", default=None)

    def example(self, length: int) -> Floats:
        """(time, channel, site): the end of the training record, or else one steady state."""
        if self.excerpt is not None:
            return self.excerpt[np.arange(-length, 0).clip(-len(self.excerpt))]
        state = np.append(self.known.x[0], self.known.y[0]).reshape(-1, self.layout.sites)
        padding = [(0, len(self.channel_names) - len(state)), (0, 0)]
        return np.pad(state, padding)[None].repeat(length, axis=0)

    def trend_in_y(self, time: Floats) -> Floats:
        """What the data's own y has beyond the closure's, (value, *time.shape).

        Without dynamics, y is the whole rate of change, so it includes that of a trend.
        """
        trend = self.preparation.trend
        if trend is None or self.source != INCREMENT:
            return np.zeros((self.layout.ny * self.layout.sites, *time.shape))
        return trend.change(time, self.dt)

    @property
    def dt(self) -> float:
        return self.clock.dt

    @property
    def noise_by_name(self) -> pd.Series | None:
        """The standard deviation of the measurements' error, if one was allowed for."""
        sizes = self.unfiltered_noise if self.observation_noise is None else self.observation_noise
        if sizes is None:
            return None
        return pd.Series(sizes, self.layout.channel_names[: self.layout.nx])

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each product in each output, and for each site if the sites differ."""
        terms = self.closure.mean.terms
        names = self.channel_names
        nx = self.layout.nx
        groups = terms[0].groups
        # A trend differs from site to site, even if the closure does not.
        sites = self.layout.sites if self.preparation.trend else groups
        rows = []
        for site in range(sites):
            group = site if groups > 1 else 0
            expanded = [(term, term.multiplied_out(group)) for term in terms]
            for output, name in enumerate(names[nx : nx + self.layout.ny]):
                mean = sum_of([_of_output(term, whole, output) for term, whole in expanded])
                if self.preparation.trend:
                    mean = _with_trend(self, mean, output, site)
                for taps in sorted(mean, key=lambda taps: (len(taps), taps)):
                    row = {"site": site, "output": name, **_labels(taps, names)}
                    rows.append(row | {"coefficient": mean[taps]})
        table = pd.DataFrame(rows, dtype=object).astype({"coefficient": float})
        if sites > 1:
            return table
        return table.drop(columns="site")

    @property
    def grid(self) -> Grid:
        return self.layout.grid or Grid.ring(1)

    @property
    def channel_names(self) -> list[str]:
        """Of every channel of the record that the closure reads."""
        layout = self.layout
        stepped = self.known.stepped
        features = [f"step of {name}" for name in layout.channel_names[: layout.nx] if stepped]
        features += [f"feature {k}" for k in range(self.known.features - len(features))]
        waves = cycle_names(self.preparation.periods, self.dt)
        names = [*layout.channel_names, *features, *layout.input_names, *waves]
        for signal in self.closure.signals:
            names += signal.names(names)
        return names

    @property
    def follows_cycles(self) -> bool:
        layout = self.layout
        closure = self.closure
        first = layout.nx + layout.ny + self.known.features + len(layout.input_names)
        waves = first + np.arange(len(cycle_names(self.preparation.periods, self.dt)))
        read = np.concatenate([closure.embedding.channels, *(s.reads for s in closure.signals)])
        return bool(np.isin(read, waves).any())

    def check(self) -> None:
        """Raise `Malformed` unless every shape and index fits together."""
        layout = self.layout
        known = self.known
        prepared = self.preparation
        require(self.source in (OBSERVED, RECOVERED, INCREMENT), "the source of y")
        self.clock.check()
        require(all(isfinite(p) and p > 0 for p in prepared.periods), "the periods")
        require(type(known.substeps) is int and 0 < known.substeps <= 2**20, "the substeps")
        require(type(known.features) is int and 0 <= known.features <= 2**20, "the features")
        for each in (self.data, layout):
            each.check()
        values = layout.nx * layout.sites
        expected = prepared.reduced(self.data)
        if self.source == INCREMENT:
            expected = replace(expected, x=expected.x + expected.y)
        require(expected.x == layout.x and expected.grid == layout.grid, "the variables")
        require(expected.inputs == layout.inputs, "the inputs")
        require(layout.y == expected.y if self.source == OBSERVED else layout.ny == layout.nx, "y")
        require(known.x.shape[1] == values == len(self.climatology.mean), "the size of x")
        require(not known.stepped or known.features >= layout.nx, "the solver's features")
        require(
            prepared.trend is None or prepared.trend.coefficients.shape[1] == values, "the trend"
        )
        require(self.observation_noise is None or len(self.observation_noise) == layout.nx, "noise")
        require(self.example(1).shape == (1, len(self.channel_names), layout.sites), "the excerpt")
        inputs = len(layout.input_names)
        require(self.input_range is None or self.input_range.shape == (2, inputs), "the inputs")
        require(self.misfit is None or len(self.misfit) == layout.ny, "the misfit")
        prepared.rules.check(layout.nx, layout.ny)
        plain = len(self.channel_names) - sum(signal.size for signal in self.closure.signals)
        for closure in (self.closure, self.memoryless or self.closure):
            channels = plain + sum(signal.size for signal in closure.signals)
            closure.check(layout.nx, layout.ny, channels, self.grid)


def fingerprints(record: Record) -> Ints:
    """A hash of each short stretch of the first variable that varies, at single precision."""
    hashes, is_telling = _hashes(record)
    return hashes[is_telling]


def end_of_training(landmarks: Ints, record: Record) -> int:
    """How many samples of a trajectory come before the first that no fit has seen."""
    hashes, is_telling = _hashes(record)
    found = np.flatnonzero(is_telling & np.isin(hashes, landmarks))
    if not len(found):
        return 0
    # Unless the last of the landmarks is here, the training data may go on up to the next.
    beyond = 0 if hashes[found[-1]] == landmarks[-1] else np.diff(found).max(initial=1) - 1
    return int(min(found[-1] + _LANDMARK_LENGTH + beyond, record.length))


def _hashes(record: Record) -> tuple[Ints, np.ndarray]:
    channel = int(np.argmax(np.nanstd(record.x[:, 0], axis=1) > 0))
    with np.errstate(over="ignore"):
        bits = record.x[channel, 0].astype(np.float32).view(np.int32)
    count = max(0, len(bits) - _LANDMARK_LENGTH + 1)
    hashes = np.zeros(count, np.int64)
    changes = np.zeros(count, np.int8)
    for k in range(_LANDMARK_LENGTH):
        hashes *= _HASH_BASE
        hashes += bits[k : k + count]
        changes += bits[k : k + count] != bits[:count]
    return hashes, changes > _LANDMARK_LENGTH // 2  # a flat stretch could be any record's


def misfits_of(closure: Closure, record: Record, times: Ints) -> Floats:
    """The root mean square over the sites of what the closure leaves of y, (channel, time)."""
    left = record.y[..., times] - closure.expected_at(record, times)
    return np.sqrt(np.mean(left**2, axis=1))


def landmarks_of(record: Record) -> Ints:
    return evenly(fingerprints(record), _LANDMARKS)


def _of_output(term: Term, expanded: Polynomial, output: int) -> Polynomial:
    if output not in term.outputs:
        return {}
    place = term.outputs.tolist().index(output)
    return {taps: np.asarray(weights)[place] for taps, weights in expanded.items()}


def _with_trend(fitted: FittedClosure, mean: Polynomial, output: int, site: int) -> Polynomial:
    """The closure reads and gives values less their trend. Write it in the data's own, and in t."""

    @cache
    def less_trend(tap: Tap) -> Polynomial:
        channel, lag, *offset = tap
        source = fitted.grid.sources(np.array([offset]))[0, site]
        removed = _removed(fitted, channel, source)(Series([-lag * fitted.dt, 1]))
        return sum_of([{(tap,): 1.0}, _in_time(-removed)])

    parts = [_in_time(_removed(fitted, fitted.layout.nx + output, site))]
    for taps, weight in mean.items():
        parts.append(reduce(product_of, map(less_trend, taps), constant(weight)))
    return sum_of(parts)


def _removed(fitted: FittedClosure, channel: int, site: int) -> Series:
    """What a channel at a site has lost to the trend, as a polynomial in t."""
    trend = fitted.preparation.trend
    layout = fitted.layout
    dt = fitted.dt
    assert trend is not None
    first_feature = layout.nx + layout.ny
    if channel < layout.nx:
        scaled_time = Series([-trend.middle, 1]) / trend.length
        return Series(trend.coefficients[:, channel * layout.sites + site])(scaled_time)
    if fitted.source == INCREMENT and channel < first_feature:
        of_x = _removed(fitted, channel - layout.nx, site)
    elif fitted.known.stepped and first_feature <= channel < first_feature + layout.nx:
        of_x = _removed(fitted, channel - first_feature, site)
    else:
        return Series([0.0])
    return (of_x(Series([dt, 1])) - of_x) / dt  # these channels are rates of change of x


def _in_time(series: Series) -> Polynomial:
    return {(_TIME,) * power: float(weight) for power, weight in enumerate(series.coef) if weight}


def _labels(taps: tuple[Tap, ...], names: list[str]) -> dict[str, Any]:
    """The name of a product, and the variable, the lag and the offset of its factors."""
    factors = []
    columns: dict[str, list[Any]] = {"variable": [], "lag": [], "offset": []}
    for tap in taps:
        channel, lag, *on_axes = tap
        offset = on_axes[0] if len(on_axes) == 1 else tuple(on_axes)
        name = "t" if tap == _TIME else names[channel]
        if tap == _TIME:
            factors.append(name)
        elif any(on_axes):
            factors.append(f"{name}[lag {lag}, offset {offset}]")
        else:
            factors.append(f"{name}[lag {lag}]")
        columns["variable"].append(name)
        columns["lag"].append(lag)
        columns["offset"].append(offset)
    labels: dict[str, Any] = {"term": " * ".join(factors) or "1"}
    for column, values in columns.items():
        if len(values) == 1:
            labels[column] = values[0]
        else:
            labels[column] = tuple(values) or None
    return labels


def influence(closure: Closure, history: Floats, scale: Floats) -> Floats:
    """The typical change of y for a change of each (channel, lag), both in standard deviations.

    It is NaN for those that the closure does not read. `history` holds some states to look from.
    """
    mean = closure.mean
    history = closure.as_batch(history)
    now = len(history) - 1
    nx = closure.x_range.shape[1]
    out = np.full((history.shape[1], mean.depth + 1), np.nan)
    usual = mean(history, now)
    # Signs that differ from site to site, so that the neighbours' effects do not cancel.
    signs = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], history.shape[2:])
    for channel, lag in np.unique(mean.embedding.taps[:, :2], axis=0):
        before = history[now - lag, channel].copy()
        history[now - lag, channel] += signs * scale[channel]
        change = (mean(history, now) - usual) / scale[nx : nx + len(usual), None, None]
        out[channel, lag] = np.sqrt(np.mean(change**2)) / _NUDGE
        history[now - lag, channel] = before
    return out
