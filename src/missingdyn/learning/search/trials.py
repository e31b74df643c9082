"""Forecasts of held-out folds, by which candidates are compared."""

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.data.rules import Rules
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.scoring.skill import crps
from missingdyn.stepping.runner import run
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.errors import InputError, listed
from missingdyn.support.seeds import stream
from missingdyn.support.simd import LANES, padded

_ROUNDING = 1e-22  # of the variance: a smaller squared error says nothing


def _nearest_zero(misses: Floats, rules: Rules) -> Floats:
    """Move each ensemble of angles by whole turns, so that its mean misses by the least."""
    mean = misses.mean(axis=3, keepdims=True)
    return misses - mean + rules.difference(mean, 0.0)


def longest_horizon(space: Space) -> int:
    """A forecast must fit in a fold, with room for its start to vary."""
    shortest, longest = POLICY.horizons
    fold = min(stop - first for first, stop in space.folds)
    room = min(fold, max(stop - first for first, stop in space.spans)) // 4
    if space.record.n_inputs:  # a run through the whole fold judges what lies beyond
        longest = POLICY.driven_horizon
    affordable = max(shortest, POLICY.value_steps // space.record.x[..., 0].size)
    return max(1, min(longest, room, affordable))


class Trials:
    """`starts` has those of each fold that takes a turn, from the middle one outwards."""

    def __init__(self, space: Space, horizon: int, seed: int) -> None:
        self.space, self.record, self.horizon, self.seed = space, space.record, horizon, seed
        record, (fewest, most) = self.record, POLICY.starts
        varies = np.ptp(record.bounds[:, : record.nx], axis=0) > 0
        self.channels = np.flatnonzero(varies)
        self.scale = record.statistics[1][self.channels, None, None, None]
        few = space.runs_are_dear and space.samples > POLICY.ample_samples
        folds = 2 if few else POLICY.folds
        count = max(fewest, fewest * POLICY.horizons[1] // (4 * horizon))
        count = int(min(count, most / record.sites**POLICY.site_worth)) // folds
        if space.dynamics.slow:
            count = min(count, POLICY.slow_steps // horizon)
        count = POLICY.large_starts if space.is_large else padded(max(1, count))
        self.starts = self._starts(count, folds)
        self.blocks = POLICY.blocks // folds
        # The leads are closer at first, since the next few steps matter to every user.
        shares = np.linspace(0, 1, POLICY.leads + 1)[1:] ** 2
        self.leads = np.unique(np.ceil(horizon * shares)).astype(int)

    def score(self, closure: Closure, fold: int) -> Floats:
        """The log of the squared error, averaged over leads, for blocks of the fold's starts.

        With the log, every lead counts alike, and ten times less error is always the same gain.
        Inputs keep a run on course for ever, so then one run through the fold counts as much.
        """
        errors = self.errors(closure, self.starts[fold], self.leads).mean(axis=0)
        groups = np.array_split(errors, max(1, len(errors) // LANES))
        logs = np.log([group.mean(axis=0) + _ROUNDING for group in groups]).mean(axis=1)
        scores = self._by_blocks(logs)
        if not self.record.n_inputs or np.isnan(scores).any():
            return scores
        whole = self.long_run_errors(closure, fold)
        stretches = np.array_split(np.resize(whole, max(len(whole), len(scores))), len(scores))
        # The run counts by its mean, as it does for a user. Its stretches only show the scatter.
        means = np.array([each.mean() + _ROUNDING for each in stretches])
        return (scores + np.log(means.mean()) + means / means.mean() - 1) / 2

    def errors(self, closure: Closure, times: Ints, leads: Ints) -> Floats:
        """Squared, in variances, as (channel, start, lead). NaN after a divergence."""
        arguments = closure, self.space.dynamics, self.record, times, int(leads[-1])
        x = run(*arguments, stream(self.seed, "unused"), noise=False).x[:, :, :, 0, leads]
        return self.squared(x, self.truth(times, leads))

    def long_run_errors(self, closure: Closure, fold: int) -> Floats:
        """At each known x of one run that lasts for as much of the fold as its inputs allow."""
        times = self.starts[fold]
        room = np.minimum(self.record.driven_for(times), self.space.folds[fold][1] - 1 - times)
        start, steps = times[[room.argmax()]], int(room.max())
        steps = min(steps, POLICY.slow_steps if self.space.runs_are_dear else POLICY.trial_rows)
        known = self.record.x_known[start[0] + 1 : start[0] + steps + 1]
        return self.errors(closure, start, np.arange(1, steps + 1)).mean(axis=0)[0, known]

    def truth(self, times: Ints, leads: Ints) -> Floats:
        return self.record.x[..., times[:, None] + leads]

    def squared(self, x: Floats, truth: Floats) -> Floats:
        misses = self.record.rules.difference(x, truth)[self.channels] / self.scale
        return np.minimum((misses**2).mean(axis=1), POLICY.worst_error)

    def lead_of_lost_skill(self, closure: Closure, fold: int) -> int:
        """Some variables may stay predictable long after the rest, and count for up to twice."""
        errors = self.errors(
            closure, evenly(self.starts[fold], 8 * LANES), np.arange(self.horizon + 1)
        )
        curves = np.fmin(errors, 2.0).mean(axis=1)  # two unrelated states differ by two variances
        lost = np.vstack([curves, curves.mean(axis=0)]) > POLICY.lost_skill
        *each, together = np.where(lost.any(axis=1), lost.argmax(axis=1), self.horizon)
        return int(min(max(min(max(each), 2 * together), POLICY.horizons[0]), self.horizon))

    def ensembles(self, closure: Closure, fold: int, work: float) -> tuple[Floats, Floats, Floats]:
        """By blocks of starts and by leads: the variance, the squared error and the CRPS.

        `work` is how many steps all members and sites may take together.
        """
        times, count = self.starts[fold], POLICY.members
        times = np.intersect1d(times, self.record.starts(closure.depth))
        times = evenly(times, max(2, int(work / (count * self.horizon * self.record.sites))))
        arguments = closure, self.space.dynamics, self.record, times, self.horizon
        x = run(*arguments, stream(self.seed, f"ensembles {fold}"), members=count).x
        truth = self.truth(times, self.leads)[:, :, :, None]
        rules = self.record.rules
        misses = rules.centred(rules.difference(x[..., self.leads], truth), axis=3)
        misses = _nearest_zero(misses, rules)[self.channels] / self.scale[..., None]
        misses = np.nan_to_num(misses, nan=np.sqrt(POLICY.worst_error))
        variance = misses.var(axis=3, ddof=1) * (count + 1) / count
        mean = misses.mean(axis=3)
        found = variance, mean**2, crps(misses, np.zeros_like(mean), fair=True)
        first, second, third = (self._by_blocks(each.mean(axis=(0, 1))) for each in found)
        return first + _ROUNDING, second + _ROUNDING, np.maximum(third, 0) + _ROUNDING

    def _by_blocks(self, values: Floats) -> Floats:
        blocks = np.array_split(values, min(len(values), self.blocks))
        return np.array([block.mean(axis=0) for block in blocks])

    def _starts(self, count: int, folds: int) -> dict[int, Ints]:
        usable = self.record.starts(max(self.space.depth, 1), self.horizon)
        starts: dict[int, Ints] = {}
        for fold in sorted(range(POLICY.folds), key=lambda fold: abs(fold - POLICY.folds // 2)):
            first, stop = self.space.folds[fold]
            inside = usable[(usable >= first) & (usable + self.horizon < stop)]
            if len(inside) and len(starts) < folds:
                starts[fold] = evenly(inside, count)
        if not starts:
            raise InputError(
                "The record has too many gaps for an automatic choice. Leave none of "
                f"{listed('m', 'n', 'basis')} on auto."
            )
        return starts
