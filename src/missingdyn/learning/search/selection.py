"""Pick the winner among the finalists, by long free runs and by held-out ensembles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from missingdyn.closures.noises import NOISES
from missingdyn.learning.search import finishing
from missingdyn.learning.search.costs import Costs
from missingdyn.learning.search.finishing import Outcome
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.recipe import Recipe
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.standings import (
    Entry,
    in_order_of_preference,
    ties,
    with_best_of_each_kind,
)
from missingdyn.stepping.dynamics import OBSERVED
from missingdyn.support.errors import InputError, listed
from missingdyn.support.options import AUTO
from missingdyn.support.workers import Workers


class Selection:
    """`tried` keeps each free run that the choice rests on, by the entry that it came from."""

    def __init__(
        self, space: Space, entries: Sequence[Entry], processes: Workers, stop: Callable[[], bool]
    ) -> None:
        if not entries:
            raise _all_diverged()
        self.space = space
        self.processes = processes
        self.stop = stop
        self.preferred = list(in_order_of_preference(entries))
        self.test = entries[0].test
        self.is_cheap = Costs(space).free_runs_are_cheap
        self.tried: dict[Entry, Outcome] = {}

    def winner(self) -> tuple[Entry, Outcome]:
        if self.space.settings.aim == "climate":
            entry = self._truest()
            return entry, self._tuned(self.tried[entry])
        entry = self._best_forecaster()
        if self.space.settings.noise == AUTO and not self.stop():
            return entry, self._with_best_noise(self.tried[entry])
        return entry, self.tried[entry]

    def _run_in_turn(self, finalists: list[Entry]) -> Iterator[tuple[Entry, Outcome]]:
        """The best with memory and the best without come first, since either side may fail.

        As many run at once as there are cores. Those that are never asked for change nothing.
        """
        remembers = finalists[0].candidate.remembers
        others = [entry for entry in finalists if entry.candidate.remembers != remembers]
        in_order = finalists
        if not self.is_cheap:
            in_order = list(dict.fromkeys([finalists[0], *others[:2], *finalists]))
        noise = self.space.settings.noise
        memory = self.space.memory_of_changes
        for first in range(0, len(in_order), self.processes.cores):
            some = in_order[first : first + self.processes.cores]
            recipes = [
                Recipe(entry.candidate, noise, horizon=self.test.horizon, memory_of_changes=memory)
                for entry in some
            ]
            calls = [(r, self.test, entry.scores) for r, entry in zip(recipes, some, strict=True)]
            outcomes = self.processes.map(finishing.checked_outcome, calls)
            for entry, outcome in zip(some, outcomes, strict=True):
                self.tried[entry] = outcome
                yield entry, outcome

    def _outcomes(self, recipes: Sequence[Recipe]) -> list[Outcome]:
        return self.processes.map(finishing.outcome_of, [(recipe, self.test) for recipe in recipes])

    def _keeps_climate(self, outcome: Outcome) -> bool:
        """Whole runs have shown that, if they were tested. Transients have no climate to keep."""
        if self.test.whole_steps and self.space.by_trajectories:
            return bool(np.isfinite(outcome.run.climate.error))
        return outcome.run.stable and (self.test.whole_steps > 0 or outcome.run.climate.error <= 1)

    def _score(self, entry: Entry) -> float:
        """That of its folds, unless the closure of the whole record has let them down."""
        outcome = self.tried[entry]
        score = entry.score
        if outcome.shortfall > POLICY.broken_promise:
            score += outcome.shortfall
        if entry.candidate.extrapolates and outcome.recipe.candidate.fenced:
            score += POLICY.price_of_clamping  # it was preferred for needing no fence
        return score

    def _best_forecaster(self) -> Entry:
        """The first that keeps the climate, if that costs little skill, or else is stable."""
        finalists = with_best_of_each_kind(self.preferred, POLICY.finalists)
        for entry, outcome in self._run_in_turn(finalists):
            if self._keeps_climate(outcome) and self._score(entry) == entry.score <= self._bar():
                return entry
            waiting = [each.score for each in finalists if each not in self.tried]
            has_one = any(each.run.stable for each in self.tried.values())
            if min(waiting, default=np.inf) > self._bar() or (
                has_one and (self.stop() or not self.is_cheap)
            ):
                break
        good = [entry for entry in self._bounded() if self._score(entry) <= self._bar()]
        return self._close_to_the_truest(good or self._bounded(), 2.0)

    def _bar(self) -> float:
        """The worst score that can still win, given the free runs so far.

        A record of a transient does not show where that ends, so the true law can seem to grow.
        """
        bars = [np.inf]
        for entry in self._bounded():
            if self.tried[entry].run.stable:
                margin = POLICY.for_climate
            else:
                margin = POLICY.for_stability
            bars.append(self._score(entry) + margin)
        return min(bars)

    def _truest(self) -> Entry:
        """The best of each kind runs, until one has the record's climate or the work is spent."""
        for _, outcome in self._run_in_turn(with_best_of_each_kind(self.preferred, 1)):
            has_one = any(each.run.stable for each in self.tried.values())
            is_enough = not self.is_cheap and len(self.tried) >= POLICY.finalists
            if _is_true(outcome) or (has_one and (is_enough or self.stop())):
                break
        return self._close_to_the_truest(self._bounded(), 1 + POLICY.for_climate)

    def _tuned(self, best: Outcome) -> Outcome:
        """Change the noise and the damping while that brings the climate clearly closer."""
        space = self.space
        rules = self.space.record.rules
        damps = space.source != OBSERVED and not (rules.angles or rules.conserved)
        damps = damps and not best.closure.rule.ahead
        damping = POLICY.damping_step / self.test.horizon
        factor = POLICY.noise_step
        if space.settings.noise == AUTO and not self.stop():
            others = [replace(best.recipe, noise=law) for law in self._other_laws()]
            best = min(best, *self._outcomes(others), best, key=_distance)
        tries = POLICY.climate_tries if self.is_cheap else 1
        for _ in range(tries):
            if self.stop() or _is_true(best):
                break
            now = best.recipe
            offered = []
            if best.closure.noise:
                offered += [replace(now, factor=now.factor * f) for f in (factor, 1 / factor)]
            if damps:
                offered += [replace(now, damping=now.damping + d) for d in (damping, -damping)]
            other = min(self._outcomes(offered), key=_distance, default=best)
            if _distance(other) < POLICY.truer * _distance(best):
                best = other
            else:
                damping = damping / 3
                factor = factor ** (1 / 3)
        return best

    def _bounded(self) -> list[Entry]:
        return [e for e, each in self.tried.items() if np.isfinite(each.run.climate.error)]

    def _close_to_the_truest(self, entries: list[Entry], ratio: float) -> Entry:
        """The first whose climate is nearly the best. One that grows serves if all do."""
        if not entries:
            raise _all_diverged()
        stable = [entry for entry in entries if self.tried[entry].run.stable]
        distances = {entry: self.tried[entry].run.climate.distance for entry in stable or entries}
        least = min(distances.values())
        return next(entry for entry, distance in distances.items() if not distance > ratio * least)

    def _with_best_noise(self, usual: Outcome) -> Outcome:
        """The law with the best held-out ensembles, the simplest in a tie, that spoils nothing."""
        noise = usual.closure.noise
        is_white = noise is not None and not noise.warm_up and not len(noise.embedding)
        laws = [*([] if is_white else ["white"]), AUTO, *self._other_laws()]
        calls = [(replace(usual.recipe, noise=law), self.test) for law in laws]
        scored = self.processes.map(finishing.calibrated, calls)
        best = min((scores for _, scores in scored), key=np.mean)
        if not np.isfinite(best).all():
            return usual
        tied = [recipe for recipe, scores in scored if ties(scores, best, POLICY.close)]
        by_score = [recipe for recipe, _ in sorted(scored, key=lambda each: each[1].mean())]
        harmless = []
        for recipe in dict.fromkeys(tied + by_score):
            if recipe == usual.recipe:
                outcome = usual
            else:
                outcome = self._outcomes([recipe])[0]
            if self._keeps_climate(outcome):
                return outcome
            if outcome.run.stable and _distance(outcome) <= _distance(usual) + POLICY.true_climate:
                harmless.append(outcome)
        nearest = min(map(_distance, harmless), default=0.0)
        return next((each for each in harmless if _distance(each) <= 2 * nearest), usual)

    def _other_laws(self) -> list[str]:
        """Those that are not Gaussian. They draw each site by itself, which takes long."""
        return [law for law in NOISES if self.is_cheap and law not in ("white", "ar1")]


def _distance(outcome: Outcome) -> float:
    if outcome.run.stable:
        return outcome.run.climate.distance
    return np.inf


def _is_true(outcome: Outcome) -> bool:
    """Whether its climate is as near to the record's as another record's would be."""
    return _distance(outcome) < POLICY.true_climate


def _all_diverged() -> InputError:
    return InputError(
        "Every candidate closure diverged. Check the dynamics and the time step, remove any "
        f"trend, or leave none of {listed('m', 'n', 'basis')} on auto."
    )
