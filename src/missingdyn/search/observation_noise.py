"""Fit the closure of a state that is measured with error, by expectation-maximisation.

    spectrum of the measurements = spectrum of an autoregression + the variance of the noise

Whittle's likelihood of that model gives the noise, even where the signal never sinks below it. A
regression on the measurements would learn their noise. So a smoother draws states given the present
closure, and the closure is refitted to those. See Shumway and Stoffer, J. Time Ser. Anal. 3
(1982) 253.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, chunks, evenly, runs_of, stream
from missingdyn._util.errors import FunctionError, InputError, spelled
from missingdyn._util.parallel import Budget, track
from missingdyn.closure.closure import Closure
from missingdyn.closure.fit import fit_fixed
from missingdyn.closure.fit_averaging import with_law
from missingdyn.closure.kalman import KalmanFilter, beginnings, filtered_histories
from missingdyn.closure.missing_term import features_of, missing_term
from missingdyn.closure.run import run
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import INCREMENT, OBSERVED, Setup
from missingdyn.options import AUTO, Settings
from missingdyn.search.cross_validation import HeldOut

_ORDERS = (1, 2, 3, 4, 6, 8)
_SEGMENT = 512  # samples; it resolves the spectrum finely enough for these orders
_SHORTEST_SEGMENT = 16
_SHORTEST_STRETCH = 4  # samples; fewer have too few frequencies for any spectrum
_MOST_SPECTRUM_VALUES = 2_000_000
# Data look noisy if the upper half of the spectrum is flat, as a log ratio, far below the mean,
# and yet at a noticeable share of the spread.
_FLAT = 0.2
_FAR_BELOW = 0.1
_NOTICEABLE = 0.01

_MOST_MEASURED_VALUES = 512  # measured at each time; the filter's cost grows with the cube
_MEMBERS = 48  # of the smoother
_DRAWS = 4  # the members that the closure is fitted to anew
_LAG = 8  # steps after which a measurement says little more about a state
_SPIN_UP = 15  # steps of each stretch that are dropped
_STRETCH = 150  # steps of each stretch that are kept
_SMOOTHED_VALUES = 200_000  # a longer record is sampled
_ROUNDS = 5
_HELD_OUT = 5  # every fifth stretch chooses between forms
_LEAST_GAIN = 2e-3  # in log likelihood for each measurement, for a larger form
_LOST = 100  # what a step counts as, beyond the usual, if a member diverged in it
_CLEAR_LOSS = 0.1  # in the log of the squared error
_NOISE_STEP = 0.7  # the rounds shrink the closure's noise slowly, so smaller noise is tried too


@dataclass(frozen=True)
class Spectrum:
    """innovation / |1 - Σ ar[k] e^(-i (k + 1) ω)|² + noise, in variances."""

    ar: Floats
    innovation: float
    noise: float

    def signal(self, frequencies: Floats) -> Floats:
        delays = np.exp(-1j * np.outer(frequencies, np.arange(1, len(self.ar) + 1)))
        return self.innovation / (np.abs(1 - delays @ self.ar) ** 2 + TINY)


def spectrum_of(record: Record, channel: int, noise: float | None = None) -> Spectrum:
    """`noise` is a standard deviation, if it is known."""
    from scipy.optimize import minimize

    frequencies, power, count = _periodogram(record, channel)
    if not count:
        raise InputError(
            f"{spelled('observation_noise')} needs some stretches of {_SHORTEST_STRETCH} samples "
            "without a gap, to tell the noise from the signal. Give more data, or leave it out."
        )
    scale = power.mean()
    if not scale > 0:
        return Spectrum(np.zeros(1), 0.0, (noise or 0.0) ** 2)

    def spectrum(parameters: Floats) -> Spectrum:
        innovation, floor = scale * np.exp(np.clip(parameters[:2], -60, 5))
        return Spectrum(_stable(parameters[2:]), innovation, floor if noise is None else noise**2)

    def misfit(parameters: Floats) -> float:
        model = spectrum(parameters)
        total = model.signal(frequencies) + model.noise + TINY
        return float(np.mean(np.log(total / scale) + power / total))

    def criterion(order: int, share: float) -> tuple[float, list[float]]:
        """Schwarz's, from a start at which the noise has a share of the lowest power."""
        if noise is None:
            floor = share * power[-len(power) // 4 :].mean()
        else:
            floor = noise**2
        innovation, partials = _levinson(
            np.fft.irfft(np.maximum(power - floor, floor / 100)), order
        )
        start = [
            np.log(innovation / scale + TINY),
            np.log(floor / scale + TINY),
            *np.arctanh(partials),
        ]
        found = minimize(misfit, start)
        return count * found.fun + order * np.log(count), found.x.tolist()

    fits = [criterion(order, share) for order in _ORDERS for share in (0.5, 0.98)]
    return spectrum(np.array(min(fits)[1]))


def _levinson(covariances: Floats, order: int) -> tuple[float, Floats]:
    """The innovation variance and the partial correlations of Yule and Walker's autoregression."""
    ar = np.empty(0)
    partials = np.zeros(order)
    left = covariances[0] + TINY
    for k in range(min(order, len(covariances) // 2)):
        partial = (covariances[k + 1] - ar @ covariances[k:0:-1]) / left
        partials[k] = partial = np.clip(partial, -0.9999, 0.9999)
        ar = np.append(ar - partial * ar[::-1], partial)
        left = left * (1 - partial**2)
    return left, partials


def looks_noisy(record: Record) -> float | None:
    """The noise's share of the spread in the first channel of x, if its spectrum has a floor."""
    _, power, count = _periodogram(record, 0)
    top = power[len(power) // 2 :]
    spread = record.statistics[1][0]
    if count < _SEGMENT or np.sqrt(top.mean()) < _NOTICEABLE * spread:
        return None
    halves = [half.mean() for half in np.array_split(top, 2)]
    flat = abs(np.log(halves[0] / halves[1])) < _FLAT and top.mean() < _FAR_BELOW * power.mean()
    if flat:
        return float(np.sqrt(top.mean()) / spread)
    return None


def plausible_state(series: Floats, spectrum: Spectrum, rng: np.random.Generator) -> Floats:
    """A draw of the signal given the measurements (site, time), by Wiener's filter."""
    from scipy.fft import dct, idct

    out = series.copy()
    for first, stop in runs_of(np.isfinite(series).all(axis=0)):
        part = series[:, first:stop]
        signal = spectrum.signal(np.pi * np.arange(stop - first) / (stop - first))
        gain = signal / (signal + spectrum.noise + TINY)
        unknown = np.sqrt(gain * spectrum.noise) * rng.standard_normal(part.shape)
        modes = dct(part - part.mean(), norm="ortho")
        out[:, first:stop] = part.mean() + idct(gain * modes + unknown, norm="ortho")
    return out


def _periodogram(record: Record, channel: int) -> tuple[Floats, Floats, int]:
    """Frequencies, the mean power of tapered segments, and the number of samples in them."""
    series = record.values[channel]
    stretches = runs_of(np.isfinite(series).all(axis=0))
    lengths = np.array([stop - first for first, stop in stretches])
    lengths = lengths[lengths >= _SHORTEST_STRETCH]
    if not len(lengths):
        return np.empty(0), np.empty(0), 0
    typical = int(np.median(np.repeat(lengths, lengths)))
    size = min(typical, max(_SHORTEST_SEGMENT, min(_SEGMENT, typical // 4)))
    firsts = [a for b, c in stretches for a, _ in chunks([(b, c - size + 1)], max(1, size // 2))]
    firsts = firsts[:: 1 + len(firsts) * size * len(series) // _MOST_SPECTRUM_VALUES]
    taper = np.hanning(size + 2)[1:-1]
    segments = (series[:, np.add.outer(firsts, np.arange(size))] - np.nanmean(series)) * taper
    power = (np.abs(np.fft.rfft(segments)) ** 2).mean(axis=(0, 1)) / (taper**2).sum()
    return 2 * np.pi * np.fft.rfftfreq(size), power, segments.size // 2 + 2


def _stable(parameters: Floats) -> Floats:
    """Any numbers give a stable autoregression, through its partial correlations."""
    ar = np.empty(0)
    for partial in np.tanh(parameters):
        ar = np.append(ar - partial * ar[::-1], partial)
    return ar


@dataclass(frozen=True)
class NoisyFit:
    """A closure, the size of the measurement noise, and the states with that noise taken out."""

    closure: Closure
    settings: Settings
    noise: Floats  # the standard deviation for each channel of x
    states: Record  # plausible ones


def fit_noisy(
    setup: Setup, settings: Settings, sizes: Floats | None, seed: int, budget: Budget
) -> NoisyFit:
    """`sizes` are the noise's, if the user knows them."""
    record = setup.record
    rng = stream(seed, "smoother")
    _check(record, settings)
    spectra = [
        spectrum_of(record, c, None if sizes is None else sizes[c]) for c in range(record.nx)
    ]
    noise = np.sqrt([spectrum.noise for spectrum in spectra])
    x = np.stack([plausible_state(*each, rng) for each in zip(record.x, spectra, strict=True)])
    states = _with_x(setup, x)
    if setup.source == OBSERVED:  # y is not a difference of noisy values, so it can be regressed
        form = list(_forms(setup, settings))[:3][-1]
        return NoisyFit(_fitted(setup, states, form), form, noise, states)
    smoother = _Smoother(setup, noise, seed, budget)
    best = None
    least = np.inf
    for form in track(list(_forms(setup, settings)), "smoothing"):
        if best and budget.spent():
            return best
        try:
            closure, drawn = smoother.converged(form, states)
        except InputError as error:  # too large for this record
            if best is None or isinstance(error, FunctionError):
                raise
            continue
        log_loss = smoother.log_loss(closure, smoother.held_out)
        if best is None or log_loss < least - _LEAST_GAIN:
            best = NoisyFit(closure, form, noise, drawn)
            least = log_loss
            if setup.source != INCREMENT:  # the dynamics have already made these states truer
                states = drawn
    assert best is not None
    smoother.fitting = smoother.ends
    closure, drawn = smoother.converged(best.settings, best.states)
    return NoisyFit(closure, best.settings, noise, drawn)


def filter_loses(setup: Setup, fit: NoisyFit, held_out: HeldOut, seed: int) -> bool:
    """Whether its forecasts of the measurements are clearly worse than those that are held out."""
    dynamics = setup.dynamics
    record = setup.record
    starts = held_out.starts
    rng = stream(seed, "filter")
    steps = held_out.truth.shape[-1] - 1
    histories = filtered_histories(fit.closure, dynamics, record, fit.noise, starts, 1, rng)
    found = run(fit.closure, dynamics, record, starts, steps, rng, noise=False, histories=histories)
    return held_out.compared(found.x.reshape(held_out.truth.shape), _CLEAR_LOSS).loses


def _check(record: Record, settings: Settings) -> None:
    if record.nx * record.sites > _MOST_MEASURED_VALUES:
        raise InputError(
            f"{spelled('observation_noise')} is limited to {_MOST_MEASURED_VALUES} values at once, "
            f"and there are {record.nx * record.sites:,}. Give {spelled('modes')}, or leave it out."
        )
    if record.rules.angles or "recurrent" in settings.bases:
        if record.rules.angles:
            other = spelled("angles")
        else:
            other = spelled("basis", "recurrent")
        raise InputError(
            f"The filter of {spelled('observation_noise')} cannot go with {other}. Leave out one "
            "of them."
        )
    if settings.noise == "none":
        raise InputError(
            f"A filter needs the closure's noise, so {spelled('observation_noise')} cannot go with "
            f"{spelled('noise', 'none')}. Leave out one of them."
        )


def _forms(setup: Setup, settings: Settings) -> Iterator[Settings]:
    """Small closures in rising order, with whatever the user has fixed."""
    record = setup.record
    if setup.source == INCREMENT:
        longest = max(1, 8 // record.nx)
        shapes = [("pod", m, 0) for m in (0, 1, 3, 7) if m <= 2 * longest]
        shapes += [("hermite", min(2, longest - 1), 0), ("kernel", longest - 1, 0)]
    else:
        shapes = [("hermite", 0, 0), ("pod", 1, 1), ("pod", 2, 2), ("hermite", 1, 2), ("pod", 4, 4)]
    seen = []
    for basis, m, n in shapes:
        changes: dict[str, Any] = {
            "basis": basis if settings.basis == AUTO else settings.basis,
            "m": m + settings.first_lag if settings.x_lags is None else settings.m,
            "n": n if settings.y_lags is None else settings.n,
            "noise": "white" if settings.noise == AUTO else settings.noise,
        }
        if changes["basis"] == "hermite" and settings.basis == AUTO:
            changes["degree"] = settings.degree or 3
        if replace(settings, basis=changes["basis"]).whole_basis.tunable:
            changes |= {"width": settings.width or 1.0, "ridge": settings.ridge or 1e-6}
        if changes not in seen:
            seen.append(changes)
            yield replace(settings, **changes)


def _with_x(setup: Setup, x: Floats) -> Record:
    """The record with another x, and the features and the y that follow from it."""
    record = replace(setup.record, values=np.concatenate([x, setup.record.values[len(x) :]]))
    record = record.with_features(features_of(record, setup.dynamics))
    if setup.source == OBSERVED:
        return record
    return record.with_y(missing_term(record, setup.dynamics))


def _fitted(setup: Setup, states: Record, form: Settings) -> Closure:
    closure = fit_fixed(states, form)
    if setup.dynamics.averaged:
        return with_law(closure, states, setup.dynamics, states.spans(0))
    return closure


class _Smoother:
    """Draws the states given a closure, and fits the closure to them, in turn."""

    def __init__(self, setup: Setup, noise: Floats, seed: int, budget: Budget) -> None:
        self.budget = budget
        self.setup = setup
        self.record = setup.record
        self.noise = noise
        self.seed = seed
        record = self.record
        first = beginnings(self.record)
        lasts = np.flatnonzero(np.diff(first, append=-1))
        lengths = lasts - first[lasts] + 1
        self.length = int(np.clip(lengths.max() // (2 * _HELD_OUT), 2 * _LAG, _STRETCH))
        ends = [
            stop - 1
            for last in lasts
            for _, stop in chunks([(first[last] + _SPIN_UP + _LAG, int(last) + 1)], self.length)
        ]
        if len(ends) < 2:
            raise InputError(
                f"The record is too short for {spelled('observation_noise')}: it needs unbroken "
                f"stretches of {_SPIN_UP + 4 * _LAG} samples. Give more data, or leave it out."
            )
        most = max(2 * _HELD_OUT, _SMOOTHED_VALUES // (self.length * record.x[..., 0].size))
        self.ends = evenly(np.array(ends), most)
        self.held_out = self.ends[::-_HELD_OUT]
        self.fitting = np.setdiff1d(self.ends, self.held_out)

    def converged(self, form: Settings, states: Record) -> tuple[Closure, Record]:
        closure = _fitted(self.setup, states, form)
        for _ in range(_ROUNDS):
            states = self._drawn(self._rescaled(closure))
            closure = _fitted(self.setup, states, form)
            if self.budget.spent():
                break
        return closure, states

    def log_loss(self, closure: Closure, ends: Ints) -> float:
        """Minus the log likelihood of each measurement, but for a constant."""
        totals = self._each_step(closure, ends, 0, lambda kalman, _: kalman.log_loss)
        return float(
            np.minimum(totals, np.median(totals) + _LOST).mean() / self.record.x[..., 0].size
        )

    def _rescaled(self, closure: Closure) -> Closure:
        assert closure.noise is not None
        some = evenly(self.fitting, max(8, len(self.fitting) // 4))
        quieter = replace(closure, noise=closure.noise.scaled(_NOISE_STEP))
        if self.log_loss(quieter, some) < self.log_loss(closure, some):
            return quieter
        return closure

    def _drawn(self, closure: Closure) -> Record:
        """States that are drawn given the measurements, with a gap after each stretch."""
        depth = closure.depth + _LAG

        def oldest(kalman: KalmanFilter, history: Floats) -> Floats:
            return history[(kalman.now - depth) % len(history), ..., :_DRAWS].transpose(0, 1, 3, 2)

        values = np.moveaxis(self._each_step(closure, self.fitting, depth, oldest), 0, -1)
        times = self.fitting[:, None] - depth + np.arange(1 - self.length, 1)
        values[..., times < beginnings(self.record)[self.fitting, None]] = np.nan
        values = values.swapaxes(2, 3)  # the draws of one stretch then fall into one fold
        parted = np.pad(values, [(0, 0)] * 4 + [(0, 1)], constant_values=np.nan)
        return replace(self.record, values=parted.reshape(*values.shape[:2], -1), clock=None)

    def _each_step(
        self,
        closure: Closure,
        ends: Ints,
        depth: int,
        read: Callable[[KalmanFilter, Floats], Floats],
    ) -> Floats:
        """What `read` gives, (step, ..., stretch), with the same random numbers at each call."""
        kalman = KalmanFilter(
            closure,
            self.setup.dynamics,
            self.record,
            self.noise,
            _MEMBERS,
            depth,
            stream(self.seed, "filter"),
        )
        parts = []
        for first, stop in chunks([(0, len(ends))], kalman.batch):
            passes = kalman.passes(ends[first:stop], self.length + _SPIN_UP + depth)
            parts.append(
                np.array([read(kalman, history).copy() for history in passes][-self.length :])
            )
        return np.concatenate(parts, axis=-1)
