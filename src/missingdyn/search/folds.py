"""Score forecasts of held-out folds, and rank candidates by those scores.

    score = the mean over leads of log(mean squared error / variance)

Candidates are ranked by that score plus a price for their size and their cost. Work is counted and
never timed, there and in the size of a test, so the choice is the same on every machine.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, evenly, rounded_up, stream
from missingdyn._util.errors import InputError, listed
from missingdyn.closure.closure import Closure
from missingdyn.closure.run import run
from missingdyn.data.record import Rules
from missingdyn.scores.climate import mean_of_known
from missingdyn.scores.forecast import crps
from missingdyn.search.candidates import POLICY, Candidate, SearchSpace

# The places of the rounds in the pairs of `POLICY`.
EARLY = 0
LAST = 1
_STAGES = 4  # of a step of Runge and Kutta; a user's own solver is taken to have as many
_FEWEST_STARTS = 2

ROUNDING = 1e-22  # of the variance: a smaller squared error says nothing
_MOST_OPEN_LOOP_RUNS = 32


@dataclass(frozen=True)
class Test:
    """Forecasts of held-out folds, by which the candidates of a round are compared.

    Attributes:
        folds: How many are held out, one at a time.
        starts: In each of them.
        horizon: The steps of a forecast.
        open_loop_steps: The most steps of a run through a whole fold or trajectory; 0 for none.
    """

    folds: int
    starts: int
    horizon: int
    open_loop_steps: int = 0
    is_last: bool = False


class Reach(NamedTuple):
    """The lead at which a closure loses its skill, and whether it keeps that in open loop."""

    lead: int
    lasts: bool

    @classmethod
    def longest(cls, reaches: list["Reach"]) -> "Reach":
        return cls(max(each.lead for each in reaches), any(each.lasts for each in reaches))


@dataclass(frozen=True)
class Costs:
    """How many values and calls a step of this record takes, and so how large a test can be."""

    space: SearchSpace

    @property
    def values(self) -> int:
        return int(self.space.record.x[..., 0].size)

    @property
    def calls(self) -> int:
        """In each step."""
        dynamics = self.space.dynamics
        return 1 + _STAGES * dynamics.substeps * dynamics.interpreted

    @property
    def longest_horizon(self) -> int:
        """A forecast must fit in a fold, and the fewest forecasts in the work of an early round."""
        shortest, longest = POLICY.horizons
        affordable = int(POLICY.value_steps[EARLY]) // (_FEWEST_STARTS * self.values)
        return max(1, min(longest, self.space.room, max(shortest, affordable)))

    @property
    def free_runs_are_cheap(self) -> bool:
        """Whether the work of one lets it last for as many steps as would show anything."""
        return self.values * POLICY.free_horizons * POLICY.horizons[1] < POLICY.free_value_steps / 2

    def test(self, stage: int, horizon: int, with_open_loop: bool) -> Test:
        """The largest test that a stage, `EARLY` or `LAST`, affords up to this horizon."""
        if with_open_loop:
            horizon = min(horizon, POLICY.horizon_beside_open_loop)
        steps_of_two_folds = POLICY.calls[stage] // (2 * self.calls)
        horizon = min(horizon, max(POLICY.horizons[0], steps_of_two_folds))
        folds = self._folds(stage, horizon)
        starts = max(_FEWEST_STARTS, self._starts(stage, horizon) // folds)
        if starts > POLICY.group:
            starts = rounded_up(starts, POLICY.group)
        open_loop_steps = 0
        if with_open_loop:
            by_calls = 2 * POLICY.calls[stage] // self.calls
            by_values = int(POLICY.value_steps[stage] / self.values)
            open_loop_steps = max(horizon, min(by_calls, by_values))
        return Test(folds, starts, horizon, open_loop_steps, is_last=stage == LAST)

    def _folds(self, stage: int, horizon: int) -> int:
        """As many as hold ample samples, if the calls allow; at least two in the last test."""
        space = self.space
        repeats_among_sites = space.record.sites ** (1 - POLICY.site_worth)
        in_a_fold = space.samples / len(space.folds) / repeats_among_sites
        needed = ceil(POLICY.ample_samples[stage] / in_a_fold)
        affordable = POLICY.calls[stage] // (self.calls * horizon)
        fewest = 2 if stage == LAST else 1
        return int(np.clip(min(needed, affordable), fewest, len(space.folds)))

    def _starts(self, stage: int, horizon: int) -> int:
        """In all folds together. Short forecasts get more."""
        starts = POLICY.starts[stage] * max(1, POLICY.short_horizon // horizon)
        starts = min(starts, int(POLICY.value_steps[stage]) // (horizon * self.values))
        if self.space.dynamics.takes_one_state:
            return min(starts, POLICY.slow_steps // horizon)
        return starts


class OpenLoopStarts(NamedTuple):
    """One start for each trajectory in a fold, and the steps that it has left there."""

    starts: Ints
    steps: Ints


class Scorer:
    """`starts` has those of each fold that is held out, from the middle one outwards."""

    def __init__(self, space: SearchSpace, test: Test, seed: int) -> None:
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
        With open-loop runs, a second column has their squared error, for as many stretches. It is
        NaN if a run diverged.
        """
        is_random = self.space.dynamics.curved and closure.noise is not None
        times = self.starts[fold]
        errors = (
            self._crps(closure, times) if is_random else self.errors(closure, times, self.leads)
        )
        errors = errors.mean(axis=0)
        groups = np.array_split(errors, max(min(len(errors), 4), len(errors) // POLICY.group))
        logs = np.log([group.mean(axis=0) + ROUNDING for group in groups]).mean(axis=1)
        logs *= 2 if is_random else 1  # a CRPS is like the root of a squared error
        if self.space.dynamics.curved:
            logs += POLICY.weight_of_y * self._log_error_of_y(closure, times)
        scores = self._by_blocks(logs)
        if not self.test.open_loop_steps:
            return scores
        whole = self.open_loop_errors(closure, fold)
        stretches = np.array_split(np.resize(whole, max(len(whole), len(scores))), len(scores))
        return np.column_stack([scores, [each.mean() + ROUNDING for each in stretches]])

    def forecasts(self, closure: Closure, times: Ints, leads: Ints) -> Floats:
        """Without noise, as (channel, site, start, lead)."""
        dynamics = self.space.dynamics
        rng = stream(self.seed, "forecasts")
        steps = int(leads[-1])
        found = run(
            closure, dynamics, self.record, times, steps, rng, noise=False, draws=POLICY.group
        )
        return found.x[:, :, :, 0, leads]

    def errors(self, closure: Closure, times: Ints, leads: Ints) -> Floats:
        """Squared, in variances, as (channel, start, lead). NaN after a divergence."""
        return self.squared(self.forecasts(closure, times, leads), self.truth(times, leads))

    def _log_error_of_y(self, closure: Closure, starts: Ints) -> float:
        """One step ahead. The diffusion and the density need it, though x may hardly show it."""
        record = self.record
        times = np.add.outer(starts, np.arange(self.horizon))
        times = np.intersect1d(times, record.starts(closure.mean.depth, 1))
        times = evenly(times, 1 + POLICY.law_steps // record.sites)
        if not len(times):
            return 0.0
        errors = (record.y[..., times] - closure.expected_at(record, times)) ** 2
        variances = record.statistics[1][record.y_channels] ** 2 + TINY
        return float(np.log(np.mean(errors.mean(axis=(1, 2)) / variances) + ROUNDING))

    def _crps(self, closure: Closure, times: Ints) -> Floats:
        """As `errors`, but of ensembles. Every candidate gets the same random numbers."""
        residuals = self._residuals(closure, times, stream(self.seed, "forecasts"))
        scores = crps(residuals, np.zeros_like(residuals[..., 0, :]), fair=True).mean(axis=1)
        return np.minimum(scores, np.sqrt(POLICY.worst_error))

    def _residuals(self, closure: Closure, times: Ints, rng: np.random.Generator) -> Floats:
        """Of ensembles, in standard deviations: (channel, site, start, member, lead)."""
        rules = self.record.rules
        dynamics = self.space.dynamics
        x = run(closure, dynamics, self.record, times, self.horizon, rng, members=POLICY.members).x
        truth = self.truth(times, self.leads)[:, :, :, None]
        residuals = rules.centred(rules.difference(x[..., self.leads], truth), axis=3)
        return _nearest_zero(residuals, rules)[self.channels] / self.scale[..., None]

    def open_loop(self, fold: int) -> OpenLoopStarts:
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
        kept = evenly(earliest[is_long], _MOST_OPEN_LOOP_RUNS)
        return OpenLoopStarts(times[kept], np.minimum(steps[kept], self.test.open_loop_steps))

    def open_loop_errors(self, closure: Closure, fold: int) -> Floats:
        """At each known x of each open-loop run, one run after another."""
        starts, steps = self.open_loop(fold)
        leads = np.arange(1, steps.max() + 1)
        is_known = np.isfinite(self.truth(starts, leads)).all(axis=(0, 1))
        errors = self.errors(closure, starts, leads).mean(axis=0)
        return errors[is_known & (leads <= steps[:, None])]

    def truth(self, times: Ints, leads: Ints) -> Floats:
        return self.record.x[..., np.minimum(times[:, None] + leads, self.record.length - 1)]

    def squared(self, x: Floats, truth: Floats) -> Floats:
        residuals = self.record.rules.difference(x, truth)[self.channels] / self.scale
        return np.minimum((residuals**2).mean(axis=1), POLICY.worst_error)

    def lead_of_lost_skill(self, closure: Closure, fold: int) -> int:
        """Some variables may stay predictable long after the rest, and count for up to twice."""
        times = evenly(self.starts[fold], POLICY.scouting_starts)
        errors = self.errors(closure, times, np.arange(self.horizon + 1))
        curves = np.fmin(errors, 2.0).mean(axis=1)  # two unrelated states differ by two variances
        is_lost = np.vstack([curves, curves.mean(axis=0)]) > POLICY.lost_skill
        lost_at = np.where(is_lost.any(axis=1), is_lost.argmax(axis=1), self.horizon)
        lead = min(lost_at[:-1].max(), 2 * lost_at[-1])
        return int(min(max(lead, POLICY.horizons[0]), self.horizon))

    def keeps_skill_throughout(self, closure: Closure, fold: int) -> bool:
        """As a driven or a damped system can. It goes by the later half of the open-loop runs."""
        starts, steps = self.open_loop(fold)
        if steps.max() >= self.test.open_loop_steps:  # they were cut short, and so do not show it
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
        with_history = times[np.isin(times, self.record.starts(closure.depth))]
        sites = self.record.sites
        affordable = int(work / (count * self.horizon * sites))
        needed = POLICY.fewest_ensembles / (len(self.starts) * sites**POLICY.site_worth)
        times = evenly(with_history, max(2, affordable, int(needed)))
        if not len(times):
            return (np.empty((0, len(self.leads))),) * 3
        residuals = self._residuals(closure, times, stream(self.seed, f"ensembles {fold}"))
        residuals = np.nan_to_num(residuals, nan=np.sqrt(POLICY.worst_error))
        variance = residuals.var(axis=3, ddof=1) * (count + 1) / count
        mean = residuals.mean(axis=3)
        found = variance, mean**2, crps(residuals, np.zeros_like(mean), fair=True)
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


def _nearest_zero(residuals: Floats, rules: Rules) -> Floats:
    """Move each ensemble of angles by whole turns, so that its mean errs the least."""
    mean = residuals.mean(axis=3, keepdims=True)
    return residuals - mean + rules.difference(mean, 0.0)


@dataclass(frozen=True, eq=False)
class Entry:
    """`scores` are by blocks of starts. They stop early if it was dropped or is slow to fit.

    `score` is their mean, or else its reference's score plus its loss in the blocks that both have.
    It is infinite if a forecast diverged.

    Attributes:
        price: By how much its score must be better than that of the cheapest closure.
        fingerprint: It is equal for two candidates that come out as the same closure.
        exact: Whether it leaves next to nothing of y unexplained.
        is_eligible: Whether it has every basis that the user asked for.
    """

    candidate: Candidate
    terms: int
    price: float
    test: Test
    scores: Floats
    score: float
    fingerprint: Hashable
    exact: bool = False
    is_eligible: bool = True
    was_dropped: bool = False

    @property
    def is_perfect(self) -> bool:
        return bool(self.score < np.log(POLICY.perfect))

    @property
    def priced_score(self) -> float:
        """Only rounding tells perfect candidates apart, so the cheapest of them comes first."""
        return float(max(self.score, np.log(POLICY.perfect))) + self.price


def pooled(scores: Floats) -> Floats:
    """One score for each block, in which any open-loop runs count as much as the forecasts.

    The runs of all folds count by the log of their mean, as they do for a user, so one bad run
    weighs in full. Each block gets its share of that to first order, which shows the scatter.
    """
    if scores.ndim == 1:
        return scores
    forecasts, whole = scores.T
    return (forecasts + np.log(whole.mean()) + whole / whole.mean() - 1) / 2


def loss_of(scores: Floats, theirs: Floats) -> tuple[float, float]:
    """The mean excess in the blocks that both have, and its standard error."""
    loss = pooled(scores[: len(theirs)]) - pooled(theirs[: len(scores)])
    return float(loss.mean()), float(loss.std() / np.sqrt(max(1, len(loss) - 1)))


def ties(scores: Floats, best: Floats, margin: float = 0.0) -> bool:
    loss, error = loss_of(scores, best)
    return loss <= max(error, margin)


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """The best first, each closure once, and without those that diverged.

    A longer test is a harder one, so those that took it come before all that did not.
    """

    def place(entry: Entry) -> tuple[bool, int, int, float]:
        test = entry.test
        return not entry.is_eligible, -test.open_loop_steps, -test.horizon, entry.priced_score

    first: dict[Hashable, Entry] = {}
    for entry in sorted(entries, key=place):
        first.setdefault(entry.fingerprint, entry)
    return [entry for entry in first.values() if np.isfinite(entry.score)]


def best_of_each_kind(entries: Iterable[Entry], first: int) -> list[Entry]:
    """The first few, and the first of each family with memory and without, in their order."""
    kept: list[Entry] = []
    kinds = set()
    for entry in entries:
        if len(kept) < first or entry.candidate.kind not in kinds:
            kept.append(entry)
        kinds.add(entry.candidate.kind)
    return kept
