"""Closed-loop trials of a candidate: forecasts on held-out blocks, and a free run."""

from dataclasses import dataclass, replace

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.closure import Closure
from missingdyn.diagnostics.climate import covariance, mean_of_known, moments
from missingdyn.diagnostics.intervals import band, noise_floor
from missingdyn.diagnostics.skill import crps, ranks
from missingdyn.dynamics import Dynamics
from missingdyn.errors import InputError
from missingdyn.record import evenly
from missingdyn.residuals import fit_law
from missingdyn.runner import run
from missingdyn.seeds import stream
from missingdyn.selection.pool import FOLDS, Candidate, Pool
from missingdyn.simd import padded

CLIMATE_TOLERANCE = 0.05
NEGLIGIBLE = 0.002
_EXACT = 1e-8  # of the variance
_LONGEST_HORIZON = 400
_LEADS = 12
_WORST_ERROR = 40.0  # in variances; one wild forecast should not decide a mean
_BLOCKS_PER_FOLD = 4
_CLIMATE_BLOCKS = 16
_MEMBERS = 9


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
        return max(CLIMATE_TOLERANCE, 1.5 * self.floor)

    @property
    def kept(self) -> bool:
        return self.error <= self.allowed and not self.misshapen


def ties(errors: Floats, best: Floats, share: float = NEGLIGIBLE) -> bool:
    """Whether the errors exceed the best by less than a standard error, or a small share."""
    loss = errors - best
    return not loss.mean() > max(loss.std() / np.sqrt(len(loss)), share * best.mean(), _EXACT)


class Trials:
    def __init__(self, pool: Pool, dynamics: Dynamics, seed: int, scouts: list[Candidate]) -> None:
        """The horizon is the lead at which the best of the `scouts` has lost half the variance."""
        self.pool, self.record, self.dynamics, self.seed = pool, pool.record, dynamics, seed
        self.mean, self.scale = (s[:, None, None, None] for s in self.record.statistics)
        fold = min(stop - first for first, stop in pool.folds)
        stretch = max(stop - first for first, stop in pool.spans)
        self.horizon = max(1, min(_LONGEST_HORIZON, fold // 4, stretch // 4))
        self.law = None
        if dynamics.averaged:
            self.law = fit_law(self.record, pool.draft(scouts[0]))
        varying = (
            np.nanstd(self.record.values[: self.record.nx], axis=(1, 2))
            > 1e-6 * self.scale[: self.record.nx].ravel()
        )
        curves = [self._errors(c, self.horizon, 1, 48)[varying].mean(axis=1) for c in scouts]
        lost = np.flatnonzero(np.nan_to_num(curves, nan=np.inf).min(axis=(0, 1)) > 0.5)
        if len(lost):
            self.horizon = min(self.horizon, max(4, int(lost[0]) + 1))
        self.every = max(1, self.horizon // _LEADS)
        self.starts = padded(800 // int(self.record.sites**0.8) + 8)

    def skill(self, candidate: Candidate) -> Floats:
        """The mean squared error, as a share of the variance, for blocks of held-out starts."""
        errors = self._errors(candidate, self.horizon, self.every, self.starts).mean(axis=(0, 2))
        return _block_means(errors)

    def ensembles(self, candidate: Candidate, closure: Closure) -> tuple[Floats, Floats]:
        """With this closure's noise: the variance of the ranks over a flat histogram's; CRPS."""
        rng, dispersion, scores = stream(self.seed, "ensembles"), [], []
        steps, every = self.horizon, self.every
        for fitted, times in self._folds(candidate, steps, self.starts, closure.depth):
            arguments = replace(fitted, noise=closure.noise), self.dynamics, self.record, times
            x = run(*arguments, steps, rng, members=_MEMBERS, every=every).x
            later = slice(x.shape[-1] // 3 + 1, None)
            x, truth = x[..., later], self._truth(times, steps, every)[..., later]
            dispersion.append(((ranks(x, truth, rng) - _MEMBERS / 2) ** 2).mean(axis=(0, 1, 3)))
            score = np.fmin(crps(x, truth) / self.scale[: len(x)], np.sqrt(_WORST_ERROR))
            scores.append(score.mean(axis=(0, 1, 3)))
        flat = _MEMBERS * (_MEMBERS + 2) / 12
        return _block_means(np.concatenate(dispersion) / flat), _block_means(np.concatenate(scores))

    def climate(self, closure: Closure, brief: bool = False) -> Climate:
        """Run freely, for several times the record's length. Divergence is an infinite error."""
        record, every = self.record, self.every
        members = padded((64 if brief else 256) // int(record.sites**0.8))
        steps = np.clip(6 * record.length // 256, 40 * self.horizon, 30_000)
        steps = int(steps // (3 if brief else 1) + 2 * closure.depth)
        starts = np.resize(evenly(record.starts(closure.depth), members), members)
        rng = stream(self.seed, "climate")
        free = run(closure, self.dynamics, record, starts, steps, rng, every=every, y_every=every)
        if free.diverged or free.y is None:
            return Climate(np.inf)
        states = np.concatenate([free.x, free.y])[:, :, :, 0, steps // every // 5 :]
        sampled = record.values[:, :, ::every]
        length = sampled.shape[-1] // _CLIMATE_BLOCKS
        lags = min(6 * self.horizon // every, length // 3)
        blocks = sampled[..., : length * _CLIMATE_BLOCKS].reshape(*states.shape[:2], -1, length)
        ours, theirs = self._statistics(states, lags), self._statistics(blocks, lags)
        theirs = np.where(np.isnan(theirs), mean_of_known(theirs, 0), theirs)
        known = ~np.isnan(theirs[0])
        ours, theirs = ours[:, known], theirs[:, known]
        floors = [noise_floor(samples, 2 * len(samples)) for samples in (ours, theirs)]
        error = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).max()
        return Climate(
            error, np.hypot(floors[0], floors[1]), floors[0], self._misshapen(states, blocks)
        )

    def _misshapen(self, ours: Floats, theirs: Floats) -> bool:
        """Compare the share of time that x spends within half a standard deviation of its mean."""
        shares, nx = [], self.record.nx
        for runs in (ours, theirs):
            distance = np.abs(runs[:nx] - self.mean[:nx]) / self.scale[:nx]
            near = np.where(np.isnan(distance), np.nan, distance < 0.5)
            shares.append(band(mean_of_known(near, (1, 3)).T))
        chance = np.hypot(shares[0][2] - shares[0][0], shares[1][2] - shares[1][0])
        return bool((np.abs(shares[0][0] - shares[1][0]) > CLIMATE_TOLERANCE + chance).any())

    def _statistics(self, runs: Floats, lags: int) -> Floats:
        """For each replicate, half of each standardised mean and variance, and the ACF of x."""
        standard = (runs - self.mean) / self.scale
        means, variances = moments(standard)
        acv = covariance(standard[: self.record.nx], lags)
        acf = acv / np.maximum(acv[..., :1], 1e-6)
        return np.hstack([means / 2, variances / 2, acf.reshape(len(means), -1)])

    def _folds(
        self, candidate: Candidate, ahead: int, count: int, depth: int = 0
    ) -> list[tuple[Closure, Ints]]:
        usable = self.record.starts(max(depth, self.pool.depth), ahead)
        inside = [usable[(usable >= a) & (usable + ahead < b)] for a, b in self.pool.folds]
        pairs = zip(self.pool.held_out(candidate), inside, strict=True)
        folds = [(replace(c, law=self.law), evenly(t, count)) for c, t in pairs if len(t)]
        if not folds:
            raise InputError(
                "The record has too many gaps for an automatic choice. Set -m, -n and --basis."
            )
        return folds

    def _truth(self, times: Ints, steps: int, every: int) -> Floats:
        return self.record.values[
            : self.record.nx, :, times[:, None] + np.arange(0, steps + 1, every)
        ]

    def _errors(self, candidate: Candidate, steps: int, every: int, count: int) -> Floats:
        """Squared errors in standard units, (channel, start, lead); NaN after a divergence."""
        rng, errors = stream(self.seed, "unused"), []
        for closure, times in self._folds(candidate, steps, count):
            x = run(
                closure, self.dynamics, self.record, times, steps, rng, every=every, noise=False
            ).x
            error = (x[:, :, :, 0] - self._truth(times, steps, every)) / self.scale[: len(x)]
            errors.append(np.minimum((error[..., 1:] ** 2).mean(axis=1), _WORST_ERROR))
        return np.concatenate(errors, axis=1)


def _block_means(per_start: Floats) -> Floats:
    blocks = np.array_split(per_start, min(len(per_start), FOLDS * _BLOCKS_PER_FOLD))
    return np.array([block.mean() for block in blocks])
