"""Forecasts of held-out folds, by which candidates are compared."""

from dataclasses import replace

import numpy as np

from missingdyn.closures.closure import Closure, Law
from missingdyn.learning.search.space import FOLDS, Space
from missingdyn.scoring.skill import crps, ranks
from missingdyn.stepping.dynamics import Dynamics
from missingdyn.stepping.runner import run
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.errors import InputError, listed
from missingdyn.support.seeds import stream
from missingdyn.support.simd import LANES, padded

NEGLIGIBLE = 0.002  # a share of the squared error that nobody would notice
# Neighbouring sites are correlated, so n sites are worth about n to this power of starts.
SITE_WORTH = 0.8
MEMBERS = 9
_EXACT = 1e-22  # of the variance: smaller errors are rounding
_WORST_ERROR = 10.0  # in variances; one wild forecast should not decide a mean
_LOST = 0.5  # of the variance: a forecast with a larger error has lost its skill
_SHORTEST_HORIZON, _LONGEST_HORIZON = 4, 400
_LEADS = 12  # that are scored, up to the horizon
_BLOCKS = 20  # of starts, in all folds together; they are taken as independent
_STARTS_PER_GROUP = 8
# For each fold: the most starts, the fewest, and between those as many as make so many steps.
_MOST_STARTS, _FEWEST_STARTS, _STEPS = 800, 88, 24_000
_MOST_VALUE_STEPS = 2_000_000  # on a large grid, this shortens the horizon
# With ample data, two held-out folds say as much as five. That saves runs which are long or wide.
_FEW_FOLDS, _AMPLE_SAMPLES, _LONG_RUN = 2, 20_000, 100
_ENSEMBLE_STEPS = 400_000  # of all sites and starts together, for each member
_MANY_CENTRES = 800  # for each so many, the ensembles give up a share of their starts
_SLOW_STEPS = 3_000  # for dynamics that take one state at a time


def ties(scores: Floats, best: Floats, share: float = NEGLIGIBLE) -> bool:
    """Whether log errors exceed the best by less than a standard error, or than a small share."""
    loss = scores - best
    return not loss.mean() > max(loss.std() / np.sqrt(len(loss)), share)


class Trials:
    def __init__(self, space: Space, dynamics: Dynamics, seed: int) -> None:
        self.space, self.record, self.dynamics, self.seed = space, space.record, dynamics, seed
        record = self.record
        self.law: Law | None = None
        self.scale = record.statistics[1][: record.nx, None, None, None]
        varying = np.ptp(record.bounds[:, : record.nx], axis=0) > 0
        self._varying = varying if varying.any() else ~varying
        shortest = min(stop - first for first, stop in space.folds)
        shortest = min(shortest, max(stop - first for first, stop in space.spans))
        # A driven system never loses skill, so it is judged on the longest runs that fit.
        room = shortest // 2 if record.n_inputs else shortest // 4
        affordable = _MOST_VALUE_STEPS // (LANES * record.x[..., 0].size)
        self.longest = max(1, min(_LONGEST_HORIZON, room, max(_SHORTEST_HORIZON, affordable)))
        self.set_horizon(self.longest)

    def set_horizon(self, horizon: int) -> None:
        self.horizon, self.every = horizon, max(1, horizon // _LEADS)
        count = max(_FEWEST_STARTS, _STEPS // horizon)
        count = min(count, int(_MOST_STARTS / self.record.sites**SITE_WORTH))
        if self.dynamics.slow:
            count = min(count, _SLOW_STEPS // horizon)
        long_calls = self.dynamics.interpreted and horizon > _LONG_RUN
        ample = self.space.samples > _AMPLE_SAMPLES
        self.folds = _FEW_FOLDS if ample and (long_calls or count < LANES) else FOLDS
        if self.folds < FOLDS and long_calls and self.record.sites > 1:
            count *= 2
        self.costly = horizon > _LONG_RUN and (self.dynamics.interpreted or self.record.sites > 1)
        self.starts = self.starts_for(horizon, padded(max(1, count)))

    def starts_for(self, ahead: int, count: int, depth: int = 0) -> dict[int, Ints]:
        """For each fold that has any, from the middle one outwards."""
        usable = self.record.starts(max(depth, self.space.depth, 1), ahead)
        starts: dict[int, Ints] = {}
        for fold in sorted(range(FOLDS), key=lambda fold: abs(fold - FOLDS // 2)):
            first, stop = self.space.folds[fold]
            inside = usable[(usable >= first) & (usable + ahead < stop)]
            if len(inside) and len(starts) < self.folds:
                starts[fold] = evenly(inside, count)
        if not starts:
            raise InputError(
                "The record has too many gaps for an automatic choice. Leave none of "
                f"{listed('m', 'n', 'basis')} on auto."
            )
        return starts

    def lead_of_lost_skill(self, errors: Floats) -> int:
        """From the errors at each lead up to the longest."""
        lost = np.flatnonzero(~(errors <= _LOST))
        lead = max(_SHORTEST_HORIZON, int(lost[0]) + 1) if len(lost) else self.longest
        return min(lead, self.longest)

    def score(self, closure: Closure, fold: int, early: bool = False) -> Floats:
        """The log of the squared error, averaged over leads, for blocks of the fold's starts.

        With the log, every lead counts alike, and ten times less error is always the same gain.
        `early` takes only the first half of the leads, which lie in a quarter of the horizon.
        """
        # The leads are closer at first, since the next few steps matter to every user.
        leads = np.unique(np.ceil(self.horizon * np.linspace(0, 1, _LEADS + 1) ** 2)).astype(int)
        times, leads = self.starts[fold], leads[: len(leads) // 2 + 1] if early else leads
        truth = self.record.x[..., times[:, None] + leads]
        errors = self.squared(self._forecast(closure, times, int(leads[-1]))[..., leads] - truth)
        groups = np.array_split(errors, max(1, len(errors) // _STARTS_PER_GROUP))
        logs = np.log([group.mean(axis=0) + _EXACT for group in groups]).mean(axis=1)
        return self._block_means(logs)

    def errors(self, closure: Closure, times: Ints, steps: int) -> Floats:
        """Squared errors as a share of the variance, (start, lead); NaN after a divergence."""
        return self.squared(self.misses(closure, times, steps))

    def misses(self, closure: Closure, times: Ints, steps: int) -> Floats:
        return self._forecast(closure, times, steps) - self.truth(times, steps)

    def _forecast(self, closure: Closure, times: Ints, steps: int) -> Floats:
        arguments = replace(closure, law=self.law), self.dynamics, self.record, times, steps
        return run(*arguments, stream(self.seed, "unused"), noise=False).x[:, :, :, 0]

    def squared(self, errors: Floats) -> Floats:
        """From (channel, site, start, lead), where the first lead is the start itself."""
        return self.squared_by_channel(errors).mean(axis=0)

    def squared_by_channel(self, errors: Floats) -> Floats:
        squares = ((errors / self.scale)[self._varying, ..., 1:] ** 2).mean(axis=1)
        return np.minimum(squares, _WORST_ERROR)

    def truth(self, times: Ints, steps: int, every: int = 1) -> Floats:
        return self.record.x[..., times[:, None] + np.arange(0, steps + 1, every)]

    def ensembles(self, closures: dict[int, Closure]) -> tuple[Floats, Floats]:
        """By blocks: the variance of the truth's ranks over that of flat ones, and log CRPS."""
        rng, dispersion, scores = stream(self.seed, "ensembles"), [], []
        depth = max(closure.depth for closure in closures.values())
        count = max(1, max(map(len, self.starts.values())) // 2)
        count = min(count, 1 + _ENSEMBLE_STEPS // (self.folds * self.horizon * self.record.sites))
        centres = (
            len(getattr(term, "centres", ())) for c in closures.values() for term in c.mean.terms
        )
        count = max(1, count // (1 + max(centres) // _MANY_CENTRES))
        for fold, times in self.starts_for(self.horizon, count, depth).items():
            if fold not in closures:
                continue
            closure = replace(closures[fold], law=self.law)
            arguments = closure, self.dynamics, self.record, times, self.horizon, rng
            x = run(*arguments, members=MEMBERS, every=self.every).x
            later = slice(x.shape[-1] // 3 + 1, None)
            x, truth = x[..., later], self.truth(times, self.horizon, self.every)[..., later]
            squares = (ranks(x, truth, rng)[self._varying] - MEMBERS / 2) ** 2
            dispersion += [*self._block_means(squares.mean(axis=(0, 1, 3)))]
            score = np.fmin(crps(x, truth) / self.scale, np.sqrt(_WORST_ERROR))
            scores += [*self._block_means(score.mean(axis=(0, 1, 3)))]
        flat = MEMBERS * (MEMBERS + 2) / 12  # the variance of a uniform rank
        return np.array(dispersion) / flat, np.log(np.maximum(scores, _EXACT))

    def _block_means(self, values: Floats) -> Floats:
        blocks = np.array_split(values, min(len(values), _BLOCKS // self.folds))
        return np.array([block.mean() for block in blocks])
