"""Carry out a test: forecast held-out folds, and score the errors."""

from typing import NamedTuple

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.data.rules import Rules
from missingdyn.learning.search.costs import Test
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.scoring.climate import mean_of_known
from missingdyn.scoring.skill import crps
from missingdyn.stepping.runner import run
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.errors import InputError, listed
from missingdyn.support.seeds import stream
from missingdyn.support.simd import LANES

ROUNDING = 1e-22  # of the variance: a smaller squared error says nothing
_MOST_WHOLE_RUNS = 32


class WholeRuns(NamedTuple):
    """One start for each trajectory in a fold, and the steps that it has left there."""

    starts: Ints
    steps: Ints


class Trials:
    """`starts` has those of each fold that takes a turn, from the middle one outwards."""

    def __init__(self, space: Space, test: Test, seed: int) -> None:
        self.space = space
        self.test = test
        self.seed = seed
        record = self.record = space.record
        self.horizon = test.horizon
        varies = np.ptp(record.bounds[:, : record.nx], axis=0) > 0
        self.channels = np.flatnonzero(varies)
        self.scale = record.statistics[1][self.channels, None, None, None]
        self.starts = self._starts()
        self.blocks = POLICY.blocks // len(self.starts)
        self.leads = leads_up_to(test.horizon)

    def score(self, closure: Closure, fold: int) -> Floats:
        """The log of the squared error, averaged over leads, for blocks of the fold's starts.

        With the log, every lead counts alike, and ten times less error is always the same gain.
        With whole runs, a second column has their squared error, for as many stretches. It is NaN
        if a run diverged.
        """
        errors = self.errors(closure, self.starts[fold], self.leads).mean(axis=0)
        groups = np.array_split(errors, max(min(len(errors), 4), len(errors) // LANES))
        logs = np.log([group.mean(axis=0) + ROUNDING for group in groups]).mean(axis=1)
        scores = self._by_blocks(logs)
        if not self.test.whole_steps:
            return scores
        whole = self.whole_run_errors(closure, fold)
        stretches = np.array_split(np.resize(whole, max(len(whole), len(scores))), len(scores))
        return np.column_stack([scores, [each.mean() + ROUNDING for each in stretches]])

    def forecasts(self, closure: Closure, times: Ints, leads: Ints) -> Floats:
        """Without noise, as (channel, site, start, lead)."""
        dynamics = self.space.dynamics
        unused = stream(self.seed, "unused")
        found = run(closure, dynamics, self.record, times, int(leads[-1]), unused, noise=False)
        return found.x[:, :, :, 0, leads]

    def errors(self, closure: Closure, times: Ints, leads: Ints) -> Floats:
        """Squared, in variances, as (channel, start, lead). NaN after a divergence."""
        return self.squared(self.forecasts(closure, times, leads), self.truth(times, leads))

    def whole_runs(self, fold: int) -> WholeRuns:
        """From the first usable start of each stretch in the fold. Short stretches are left out."""
        record = self.record
        first, stop = self.space.folds[fold]
        times = self.space.usable_starts(1)
        times = times[(times >= first) & (times < stop - 1)]
        last_samples = np.append(np.flatnonzero(~record.follows_on), record.length) - 1
        own_last = last_samples[np.searchsorted(last_samples, times)]
        steps = np.minimum(own_last, stop - 1) - times
        steps = np.minimum(steps, record.driven_for(times))
        # Starts whose runs end at the same time lie in one stretch.
        _, earliest = np.unique(times + steps, return_index=True)
        is_long = 2 * steps[earliest] > steps.max()
        kept = evenly(earliest[is_long], _MOST_WHOLE_RUNS)
        return WholeRuns(times[kept], np.minimum(steps[kept], self.test.whole_steps))

    def whole_run_errors(self, closure: Closure, fold: int) -> Floats:
        """At each known x of each whole run, one run after another."""
        starts, steps = self.whole_runs(fold)
        leads = np.arange(1, steps.max() + 1)
        is_known = np.isfinite(self.truth(starts, leads)).all(axis=(0, 1))
        errors = self.errors(closure, starts, leads).mean(axis=0)
        return errors[is_known & (leads <= steps[:, None])]

    def truth(self, times: Ints, leads: Ints) -> Floats:
        return self.record.x[..., np.minimum(times[:, None] + leads, self.record.length - 1)]

    def squared(self, x: Floats, truth: Floats) -> Floats:
        misses = self.record.rules.difference(x, truth)[self.channels] / self.scale
        return np.minimum((misses**2).mean(axis=1), POLICY.worst_error)

    def lead_of_lost_skill(self, closure: Closure, fold: int) -> int:
        """Some variables may stay predictable long after the rest, and count for up to twice."""
        times = evenly(self.starts[fold], 8 * LANES)
        errors = self.errors(closure, times, np.arange(self.horizon + 1))
        curves = np.fmin(errors, 2.0).mean(axis=1)  # two unrelated states differ by two variances
        is_lost = np.vstack([curves, curves.mean(axis=0)]) > POLICY.lost_skill
        lost_at = np.where(is_lost.any(axis=1), is_lost.argmax(axis=1), self.horizon)
        lead = min(lost_at[:-1].max(), 2 * lost_at[-1])
        return int(min(max(lead, POLICY.horizons[0]), self.horizon))

    def keeps_skill_throughout(self, closure: Closure, fold: int) -> bool:
        """As a driven or a damped system can. It goes by the later half of the whole runs."""
        starts, steps = self.whole_runs(fold)
        if steps.max() >= self.test.whole_steps:  # they were cut short, and so do not show it
            return False
        leads = np.arange(steps.min() // 2, steps.min()) + 1
        errors = np.fmin(self.errors(closure, starts, leads), 2.0)
        is_known = np.isfinite(self.truth(starts, leads)).all(axis=(0, 1))
        return bool(
            mean_of_known(np.where(is_known, errors, np.nan), (0, 1, 2)) < POLICY.lost_skill
        )

    def ensembles(self, closure: Closure, fold: int, work: float) -> tuple[Floats, Floats, Floats]:
        """By blocks of starts and by leads: the variance, the squared error and the CRPS.

        `work` is how many steps all members and sites may take, if that leaves enough starts.
        """
        times = self.starts[fold]
        count = POLICY.members
        rules = self.record.rules
        with_history = times[np.isin(times, self.record.starts(closure.depth))]
        sites = self.record.sites
        affordable = int(work / (count * self.horizon * sites))
        needed = POLICY.fewest_ensembles / (len(self.starts) * sites**POLICY.site_worth)
        times = evenly(with_history, max(2, affordable, int(needed)))
        if not len(times):
            return (np.empty((0, len(self.leads))),) * 3
        rng = stream(self.seed, f"ensembles {fold}")
        x = run(
            closure, self.space.dynamics, self.record, times, self.horizon, rng, members=count
        ).x
        truth = self.truth(times, self.leads)[:, :, :, None]
        misses = rules.centred(rules.difference(x[..., self.leads], truth), axis=3)
        misses = _nearest_zero(misses, rules)[self.channels] / self.scale[..., None]
        misses = np.nan_to_num(misses, nan=np.sqrt(POLICY.worst_error))
        variance = misses.var(axis=3, ddof=1) * (count + 1) / count
        mean = misses.mean(axis=3)
        found = variance, mean**2, crps(misses, np.zeros_like(mean), fair=True)
        first, second, third = (self._by_blocks(each.mean(axis=(0, 1))) for each in found)
        return first + ROUNDING, second + ROUNDING, np.maximum(third, 0) + ROUNDING

    def _by_blocks(self, values: Floats) -> Floats:
        blocks = np.array_split(values, min(len(values), self.blocks))
        return np.array([block.mean(axis=0) for block in blocks])

    def _starts(self) -> dict[int, Ints]:
        usable = self.space.usable_starts(self.horizon)
        count = len(self.space.folds)
        starts: dict[int, Ints] = {}
        for fold in sorted(range(count), key=lambda fold: abs(fold - count // 2)):
            first, stop = self.space.folds[fold]
            inside = usable[(usable >= first) & (usable + self.horizon < stop)]
            if len(inside) and len(starts) < self.test.folds:
                starts[fold] = evenly(inside, self.test.starts)
        if not starts:
            raise InputError(
                "The record has too many gaps for an automatic choice. Leave none of "
                f"{listed('m', 'n', 'basis')} on auto."
            )
        return starts


def leads_up_to(horizon: int) -> Ints:
    """They are closer at first, since the next few steps matter to every user."""
    shares = np.linspace(0, 1, POLICY.leads + 1)[1:] ** 2
    return np.unique(np.ceil(horizon * shares)).astype(int)


def _nearest_zero(misses: Floats, rules: Rules) -> Floats:
    """Move each ensemble of angles by whole turns, so that its mean misses by the least."""
    mean = misses.mean(axis=3, keepdims=True)
    return misses - mean + rules.difference(mean, 0.0)
