"""Train recurrent networks on long runs, by Adam (Kingma and Ba, arXiv:1412.6980).

There is one for each fold. It is never trained on that fold, which only says when to stop. A
closure is fitted to the outputs that each gives in its own fold, and then reads their mean.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, Span, stream
from missingdyn.closure.bases.products import wave_embedding
from missingdyn.closure.bases.recurrent import BATCH, Pass, Recurrent
from missingdyn.data.record import Record

USUAL_HIDDEN = 16
SAMPLES_PER_CHANNEL = 200  # with fewer, a network has no chance against a regression
# A gradient goes back through one window, and the state runs on from each window to the next.
# Short ones give many quick updates, so they come first. The long ones then teach slow memory.
_WINDOWS = (50, 250)
_WINDOWS_IN_A_RUN = 8  # long ones, on average, before a sequence starts anew somewhere else
_STEPS = (200_000, 800_000)  # of each sequence in all: the fewest and the most
_STEPS_PER_SAMPLE = 60
_CHECKS = 40  # on held-out data, in the course of a training
_PATIENCE = 16  # checks in a row that may show no gain
_RATE = 0.01
_MOMENTUM = 0.9
_SMOOTHING = 0.99
_AVERAGED = 50  # updates, over which the weights that are checked are a running mean
_LONGEST_CHECK = 2048  # steps of each sequence
_FORGOTTEN = 0.02  # of the output's spread: a state that makes less difference is forgotten


class Trained(NamedTuple):
    """One network in standard units: the rows of its gates, and those of its output."""

    weights: Floats
    readout: Floats


@dataclass(frozen=True)
class TrainingData:
    """What the networks learn, in standard units: arrays are (channel, site, time).

    `blank` is their signal without weights. `target` is NaN where it is not known.
    """

    blank: Recurrent
    read: Floats
    target: Floats
    kept: np.ndarray
    target_mean: Floats
    target_scale: Floats

    @classmethod
    def of(cls, record: Record, hidden: int, of_x: bool) -> "TrainingData":
        """If `of_x`, they read only what drives the system, so each window is a free run."""
        waves = wave_embedding(record, record.periods, most_harmonics=1)
        drivers = [*record.input_channels, *waves.channels]
        reads = np.array(
            drivers if of_x else [*record.state_channels, *record.feature_channels, *drivers]
        )
        mean, scale = record.statistics
        width = hidden + len(reads) + 1
        empty = np.empty((0, hidden))
        weights = np.empty((0, 3 * hidden, width))
        readout = np.empty((0, record.ny, width))
        limits = np.outer([-np.inf, np.inf], np.ones(record.ny))
        if of_x and record.rules.limits is not None:
            limits = record.rules.limits
        blank = Recurrent(
            len(record.values),
            reads,
            mean[reads],
            scale[reads],
            weights,
            readout,
            limits,
            of_x,
            empty,
            0,
        )
        own = np.arange(record.nx) if of_x else np.array(record.y_channels)
        target = (record.values[own] - mean[own, None, None]) / scale[own, None, None]
        if of_x:
            target = np.where(np.roll(record.follows_on, -1), np.roll(target, -1, axis=2), np.nan)
        return cls(blank, blank.inputs_of(record), target, record.follows_on, mean[own], scale[own])

    @property
    def window(self) -> int:
        return int(np.clip(len(self.kept) // _WINDOWS_IN_A_RUN, 2, _WINDOWS[1]))

    def residuals(self, outputs: Floats, target: Floats) -> Floats:
        """Where x rests on a bound, any output beyond that bound is right."""
        limits = (self.blank.limits - self.target_mean) / self.target_scale
        low, high = limits[:, :, None, None]
        residuals = outputs - target
        is_right = ((target <= low) & (residuals < 0)) | ((target >= high) & (residuals > 0))
        return np.where(is_right, 0.0, residuals)

    def passed(self, weights: Floats, sites: Ints, times: Ints, state: Floats) -> Pass:
        """`times` is (time, sequence), and wraps round from the end of the record."""
        return Pass(weights, self.read[:, sites, times], self.kept[times], state)


def trained(data: TrainingData, fold: Span, seed: int, seconds: float = np.inf) -> Trained:
    """The weights that did best on the fold. `seconds` may end the training early."""
    rng = stream(seed, f"network {fold}")
    began = time.monotonic()
    _, sites, length = data.target.shape
    steps = np.clip(sites * length * _STEPS_PER_SAMPLE, *_STEPS)
    windows = [min(window, data.window) for window in _WINDOWS]
    windows = np.repeat(windows, [int(steps / 2 / window) for window in windows]).tolist()
    done = np.cumsum(windows) / sum(windows)
    checks = set(np.searchsorted(done, np.arange(1, _CHECKS + 1) / _CHECKS).tolist())
    parameters = _first_weights(data, rng)
    rows = 3 * data.blank.hidden
    averaged = parameters.copy()
    best = parameters.copy()
    least = np.inf
    failures = 0
    batch = _Batch(data, fold, rng)
    momentum = 0 * parameters
    size = 0 * parameters
    for update, window in enumerate(windows, 1):
        gradient = batch.gradient(parameters[:rows], parameters[rows:], window)
        momentum += (1 - _MOMENTUM) * (gradient - momentum)
        size += max(1 - _SMOOTHING, 1 / update) * (gradient**2 - size)
        rate = _RATE * (1 + np.cos(np.pi * done[update - 1])) / 2
        parameters -= rate * momentum / np.sqrt(size + TINY)
        averaged += (parameters - averaged) / min(update, _AVERAGED)
        out_of_time = time.monotonic() - began > seconds
        if update - 1 in checks or out_of_time:
            error = _held_out_error(data, Trained(averaged[:rows], averaged[rows:]), fold)
            failures += 1
            if error < least:
                best = averaged.copy()
                least = error
                failures = 0
            if failures > _PATIENCE or out_of_time:
                break
    return Trained(best[:rows], best[rows:])


def signal_of(data: TrainingData, networks: Sequence[Trained]) -> Recurrent:
    """In the data's units, with the time scales that they have learnt."""
    weights, readout = map(np.array, zip(*networks, strict=True))
    readout = readout * data.target_scale[:, None]
    readout[..., -1] += data.target_mean
    time_scales, spin_ups = zip(*(_memory(data, each) for each in networks), strict=True)
    learnt = {"time_scales": np.array(time_scales), "spin_up": int(np.median(spin_ups))}
    return replace(data.blank, weights=weights, readout=readout, **learnt)  # type: ignore[arg-type]


def held_out_outputs(signal: Recurrent, record: Record, folds: Sequence[Span]) -> Floats:
    """At each time, that of the network which was not trained on it."""
    outputs = signal.only(0).over(record)
    for network, (first, _) in list(enumerate(folds))[1:]:
        outputs[..., first:] = signal.only(network).over(record)[..., first:]
    return outputs


class _Batch:
    """Runs through the record. A run is not scored in the fold, nor while it warms up."""

    def __init__(self, data: TrainingData, fold: Span, rng: np.random.Generator) -> None:
        self.data = data
        self.rng = rng
        self.target = data.target.copy()
        self.target[..., slice(*fold)] = np.nan
        self.known = np.flatnonzero(np.isfinite(self.target).any(axis=(0, 1)))
        self.sites, self.starts, self.ages = np.zeros((3, BATCH), int)
        self.state = np.zeros((data.blank.hidden, BATCH))
        self.anew = np.ones(BATCH, bool)

    def gradient(self, weights: Floats, readout: Floats, window: int) -> Floats:
        """Of the mean squared error over the next window, scaled so that no window dominates."""
        data = self.data
        anew = self.anew
        count = self.anew.sum()
        self.sites[anew] = self.rng.integers(self.target.shape[1], size=count)
        self.starts[anew] = self.rng.choice(self.known, count) - data.window // 2
        self.state[:, anew] = 0.0
        self.ages[anew] = 0
        ahead = np.arange(window)[:, None]
        times = (self.starts + ahead) % len(data.kept)
        one = data.passed(weights, self.sites, times, self.state)
        target = self.target[:, self.sites, times]
        warm = self.ages + ahead >= data.window // 2
        residuals = data.residuals(one.outputs(readout), target)
        residuals = np.where(warm & np.isfinite(target), residuals, 0.0)
        self.state = one.states[:, -1].copy()
        self.starts = self.starts + window
        self.ages += window
        is_idle = warm[0] & np.isnan(target).all(axis=(0, 1))
        self.anew = is_idle | (self.rng.random(BATCH) < window / data.window / _WINDOWS_IN_A_RUN)
        gradient = np.vstack(one.gradients(readout, residuals / residuals.size))
        return gradient / max(1.0, float(np.linalg.norm(gradient)))


def _first_weights(data: TrainingData, rng: np.random.Generator) -> Floats:
    """The rows of the gates, and then the readout's. The units forget at many different rates."""
    hidden = data.blank.hidden
    width = data.blank.weights.shape[2]
    rows = rng.uniform(-1, 1, (3 * hidden + len(data.target), width)) / np.sqrt(hidden)
    steps = np.geomspace(0.5, data.window / 2, hidden)
    rows[hidden : 2 * hidden, -1] = -np.log(steps)  # the update gate is then about 1 / steps
    return rows


def _held_out_error(data: TrainingData, network: Trained, fold: Span) -> float:
    """The sequences share out the fold and the sites, and each warms up before its part."""
    first, stop = fold
    warm_up = 2 * data.window
    part = min(-(first - stop) // BATCH + 1, _LONGEST_CHECK)
    starts = np.linspace(first, max(first, stop - part), BATCH).astype(int)
    sites = np.linspace(0, data.target.shape[1] - 1, BATCH).astype(int)
    times = (starts + np.arange(-warm_up, part)[:, None]) % len(data.kept)
    one = data.passed(network.weights, sites, times, np.zeros((data.blank.hidden, BATCH)))
    residuals = data.residuals(one.outputs(network.readout), data.target[:, sites, times])[
        :, warm_up:
    ]
    return float(np.nan_to_num(residuals**2).mean())


def _memory(data: TrainingData, network: Trained) -> tuple[Floats, int]:
    """Each unit's time scale, and the steps after which a late start no longer shows."""
    hidden = data.blank.hidden
    length = len(data.kept)
    steps = min(length // 2, _LONGEST_CHECK)
    starts = np.linspace(0, length - 2 * steps, BATCH).astype(int)
    sites = np.zeros(BATCH, int)
    zeros = np.zeros((hidden, BATCH))
    times = starts + np.arange(2 * steps)[:, None]
    early, late = (data.passed(network.weights, sites, t, zeros) for t in (times, times[steps:]))
    gaps = early.outputs(network.readout)[:, steps:] - late.outputs(network.readout)
    shows = np.flatnonzero(np.sqrt((gaps**2).mean(axis=(0, 2))) > _FORGOTTEN)
    return 1 / early.gates[hidden : 2 * hidden].mean(axis=(1, 2)), int(shows.max(initial=0)) + 1
