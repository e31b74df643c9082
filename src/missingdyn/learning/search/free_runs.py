"""Long runs with noise, which show whether a closure is stable and keeps the record's climate."""

from dataclasses import dataclass, replace

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.learning.search.trials import SITE_WORTH, Trials
from missingdyn.scoring.climate import covariance, mean_of_known, moments
from missingdyn.scoring.intervals import band, noise_floor
from missingdyn.stepping.runner import run
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.seeds import stream
from missingdyn.support.simd import LANES, padded

TOLERANCE = 0.05  # of a correlation, a variance or a share of time; the study's own tolerance
_BLOCKS = 16  # of the record, for its sampling error
_MEMBERS, _BRIEF_MEMBERS = 256, 64
_RECORD_LENGTHS = 6  # that the members cover together, so that their own error is the smaller
_HORIZONS, _FEWEST_HORIZONS, _MOST_STEPS = 40, 6, 30_000
_BRIEF_SHARE = 1 / 5
_SPIN_UP = 1 / 5
_CORRELATION_HORIZONS = 6  # up to which the autocorrelation is compared
# A run is cut to about a second: terms evaluated, with the drift counted as some more.
_MOST_WORK, _DRIFT_WORK, _SLOW_DRIFT_WORK = 3e9, 200, 100_000


@dataclass(frozen=True)
class Climate:
    """How far a free run's statistics are from the record's, and how far chance takes them.

    `floor` counts the sampling error of both; `own_floor` that of the run alone.
    """

    error: float
    floor: float = 0.0
    own_floor: float = 0.0
    misshapen: bool = False  # x has another distribution, such as one peak for two

    @property
    def allowed(self) -> float:
        return max(TOLERANCE, 1.5 * self.floor)  # half as much again, since many are tried

    @property
    def kept(self) -> bool:
        return self.error <= self.allowed and not self.misshapen


class FreeRuns:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.record = trials, trials.record
        compared = self.record.nx + self.record.ny
        self.mean, self.scale = (s[:compared, None, None, None] for s in self.record.statistics)
        self._of_record: dict[tuple[int, int], tuple[Floats, Floats]] = {}

    def climate(self, closure: Closure, terms: int, brief: bool = False) -> Climate:
        """Divergence is an infinite error."""
        trials, every = self.trials, self.trials.every
        starts, steps = self._plan(closure, terms, brief)
        arguments = replace(closure, law=trials.law), trials.dynamics, self.record, starts, steps
        free = run(*arguments, stream(trials.seed, "climate"), every=every, y_every=every)
        if free.diverged or free.y is None:
            return Climate(np.inf)
        settled = slice(int(_SPIN_UP * steps / every), -1 if self.record.n_inputs else None)
        states = np.concatenate([free.x, free.y])[:, :, :, 0, settled]
        if self.record.n_inputs:  # its climate is that of its inputs, and forecasts test that
            return Climate(0.0)
        block = self.record.length // every // _BLOCKS
        lags = min(
            _CORRELATION_HORIZONS * trials.horizon // every, block // 3, states.shape[-1] // 2
        )
        theirs, their_shape = self._record_statistics(every, lags)
        known = ~np.isnan(theirs[0])
        ours, theirs = self._statistics(states, lags)[:, known], theirs[:, known]
        own, other = (noise_floor(samples, 2 * len(samples)) for samples in (ours, theirs))
        error = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).max()
        return Climate(error, np.hypot(own, other), own, _differ(self._shape(states), their_shape))

    def _plan(self, closure: Closure, terms: int, brief: bool) -> tuple[Ints, int]:
        record, horizon = self.record, self.trials.horizon
        share = _BRIEF_SHARE if brief else 1.0
        members = (_BRIEF_MEMBERS if brief else _MEMBERS) / record.sites**SITE_WORTH
        steps = np.clip(
            _RECORD_LENGTHS * record.length / _MEMBERS, _HORIZONS * horizon, _MOST_STEPS
        )
        drift = _SLOW_DRIFT_WORK if self.trials.dynamics.slow else _DRIFT_WORK * record.nx
        work = members * steps * record.sites * (terms * (record.ny + 8) + drift)
        # Both the members and the steps give way, by the same factor.
        cut = min(1.0, np.sqrt(_MOST_WORK / work))
        count = padded(int(np.clip(members * cut, LANES, _MEMBERS)))
        steps = max(steps * min(1.0, cut**2 * members / count), _FEWEST_HORIZONS * horizon)
        steps = int(steps * share + 2 * closure.depth)
        starts = record.starts(closure.depth)
        if record.n_inputs:
            room = record.driven_for(starts)
            steps = min(steps, max(1, int(room.max()) * 3 // 4))
            starts = starts[room >= steps]
        return np.resize(evenly(starts, count), count), steps

    def _record_statistics(self, every: int, lags: int) -> tuple[Floats, Floats]:
        if (every, lags) not in self._of_record:
            sampled = self.record.values[: len(self.mean), :, ::every]
            length = sampled.shape[-1] // _BLOCKS
            blocks = sampled[..., : length * _BLOCKS].reshape(*sampled.shape[:2], -1, length)
            each = self._statistics(blocks, lags)
            filled = np.where(np.isnan(each), mean_of_known(each, 0), each)
            self._of_record[every, lags] = filled, self._shape(blocks)
        return self._of_record[every, lags]

    def _statistics(self, runs: Floats, lags: int) -> Floats:
        """For each replicate, half of each standardised mean and variance, and the ACF of x."""
        standard = (runs - self.mean) / self.scale
        means, variances = moments(standard)
        acv = covariance(standard[: self.record.nx], lags)
        acf = acv / np.maximum(acv[..., :1], 1e-6)  # a constant variable has no correlation
        return np.hstack([means / 2, variances / 2, acf.reshape(len(means), -1)])

    def _shape(self, runs: Floats) -> Floats:
        """The share of time that x spends within half a standard deviation of its mean."""
        nx = self.record.nx
        distance = np.abs(runs[:nx] - self.mean[:nx]) / self.scale[:nx]
        near = np.where(np.isnan(distance), np.nan, distance < 0.5)
        return band(mean_of_known(near, (1, 3)).T)


def _differ(ours: Floats, theirs: Floats) -> bool:
    """Each is a mean with the ends of its interval."""
    chance = np.hypot(ours[2] - ours[0], theirs[2] - theirs[0])
    return bool((np.abs(ours[0] - theirs[0]) > TOLERANCE + chance).any())
