"""Pick the winner among the best forecasters, by long free runs and by held-out ensembles."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from missingdyn.closures.noises import NOISES
from missingdyn.learning.search import finishing
from missingdyn.learning.search.finishing import Finish, Finished
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.standings import Entry, Standings, ties
from missingdyn.stepping.dynamics import OBSERVED
from missingdyn.support.errors import InputError, listed
from missingdyn.support.options import AUTO
from missingdyn.support.workers import Workers


def in_order_of_preference(
    entries: Sequence[Entry], favoured: Callable[[Entry], bool]
) -> Iterator[Entry]:
    """Each time, the smallest of those that are as good as the best that is left."""
    waiting = list(entries)
    while waiting:
        best = min(waiting, key=lambda entry: entry.score)
        tied = [best]
        for entry in waiting:
            # The larger a closure, the more of its lead can be luck in the tuning.
            margin = POLICY.close * np.log10((1 + best.terms) / (1 + entry.terms))
            if favoured(entry) and not favoured(best):
                margin = max(margin, POLICY.head_start)
            if entry.complete and ties(entry.scores, best.scores, max(margin, POLICY.negligible)):
                tied.append(entry)
        preferred = min(tied, key=lambda entry: (entry.terms, entry.score))
        waiting.remove(preferred)
        yield preferred


def has_head_start(entry: Entry, driven: bool, on_grid: bool) -> bool:
    """For what folds cannot show: that inputs may leave their range, and what a run costs."""
    bases = [form.basis for form in entry.candidate.forms]
    if driven:
        return bool(bases) and all(basis.extrapolates for basis in bases)
    return on_grid and all(basis.suits_grids for basis in bases)


def _remembers(entry: Entry) -> bool:
    candidate = entry.candidate
    return any((*candidate.x_lags, *candidate.y_lags, *candidate.feature_lags))


class Selection:
    """`tried` keeps each free run that the choice rests on, by the entry that it came from."""

    def __init__(
        self, space: Space, standings: Standings, team: Workers, stop: Callable[[], bool]
    ) -> None:
        self.space, self.standings, self.team, self.stop = space, standings, team, stop
        self.driven = bool(space.record.n_inputs)
        self.tried: dict[Entry, Finished] = {}

    def winner(self) -> tuple[Entry, Finished]:
        if self.space.settings.aim == "climate":
            entry = self._truest()
            return entry, self._tuned(self.tried[entry])
        entry = self._best_forecaster()
        if self.space.settings.noise == AUTO and not self.stop():
            return entry, self._with_best_noise(self.tried[entry])
        return entry, self.tried[entry]

    def _finalists(self, first: int) -> list[Entry]:
        """The first few, and the first of each kind, since one kind tends to fail as a whole."""
        finalists, kinds = list[Entry](), set()
        favoured = partial(has_head_start, driven=self.driven, on_grid=self.space.record.sites > 1)
        for entry in in_order_of_preference(self.standings.ranked(complete=False), favoured):
            bases = frozenset(form.basis for form in entry.candidate.forms)
            kind = bases, _remembers(entry), entry.candidate.ridge < POLICY.safe_ridge
            if len(finalists) < first or kind not in kinds:
                finalists.append(entry)
            kinds.add(kind)
        return finalists

    def _finished(self, finishes: Sequence[Finish]) -> Iterator[Finished]:
        """As many at once as there are cores. Those that are never asked for change nothing."""
        for first in range(0, len(finishes), self.team.cores):
            calls = [(f, self.standings.horizon) for f in finishes[first : first + self.team.cores]]
            yield from self.team.map(finishing.finished, calls)

    def _keeps_climate(self, finished: Finished) -> bool:
        """A driven system has the climate of its inputs, and forecasts have tested that."""
        return finished.run.stable and (self.driven or finished.run.likeness.error <= 1)

    def _is_true(self, finished: Finished) -> bool:
        """Whether its climate is as near to the record's as another record's would be."""
        return _distance(finished) < POLICY.true_climate

    def _best_forecaster(self) -> Entry:
        """The first that keeps the climate, if that costs little skill, or else is stable."""
        finalists, stable = self._finalists(POLICY.finalists), list[Entry]()
        if self.space.is_large:  # if the best blows up, so will most others with a memory
            finalists[1:] = sorted(finalists[1:], key=_remembers)
        runs = self._finished([Finish(e.candidate, self.space.settings.noise) for e in finalists])
        for entry in finalists:
            if stable and (self.stop() or entry.score > stable[0].score + POLICY.for_climate):
                break
            # Records of a transient do not show where it ends, so the true law can seem to grow.
            if any(entry.score > e.score + POLICY.for_stability for e in self._bounded()):
                break
            self.tried[entry] = finished = next(runs)
            if self._keeps_climate(finished):
                return entry
            if finished.run.stable:
                stable.append(entry)
        return self._close_to_the_truest(stable, 2.0)

    def _truest(self) -> Entry:
        """Each finalist runs with each noise law, until one keeps the climate."""
        asked, finalists = self.space.settings.noise, self._finalists(1)
        if self.space.is_large:  # few runs can be afforded, and it is memory that blows up
            finalists.sort(key=_remembers)
        laws = [AUTO, *self._other_laws()] if asked == AUTO else [asked]
        runs = self._finished([Finish(entry.candidate, law) for entry in finalists for law in laws])
        for entry in finalists:
            found = [next(runs) for _ in laws]
            self.tried[entry] = best = min(found, key=_distance)
            stable = [e for e, finished in self.tried.items() if finished.run.stable]
            is_enough = self.space.is_large and len(self.tried) >= POLICY.finalists
            if stable and (self.stop() or is_enough or self._is_true(best)):
                break
        return self._close_to_the_truest(stable, 1 + POLICY.for_climate)

    def _tuned(self, best: Finished) -> Finished:
        """Change the damping and the noise while that brings the climate clearly closer."""
        space, rules = self.space, self.space.record.rules
        damps = space.source != OBSERVED and not (rules.angles or rules.conserved)
        damps = damps and not best.closure.rule.ahead
        damping, factor = POLICY.damping_step / self.standings.horizon, POLICY.noise_step
        for _ in range(1 if space.is_large else POLICY.finalists):
            if self.stop() or self._is_true(best):
                break
            now, offered = best.finish, []
            if best.closure.noise:
                offered += [now._replace(factor=now.factor * f) for f in (factor, 1 / factor)]
            if damps:
                offered += [now._replace(damping=now.damping + d) for d in (damping, -damping)]
            other = min(self._finished(offered), key=_distance, default=best)
            if _distance(other) < (1 - POLICY.hopeless) * _distance(best):
                best = other
            else:
                damping, factor = damping / 3, factor ** (1 / 3)
        return best

    def _bounded(self) -> list[Entry]:
        return [e for e, each in self.tried.items() if np.isfinite(each.run.likeness.error)]

    def _close_to_the_truest(self, stable: list[Entry], ratio: float) -> Entry:
        """The first whose climate is nearly the best. One that grows serves if all do."""
        bounded = self._bounded()
        if not bounded:
            raise InputError(
                "Every candidate closure diverged. Check the dynamics and the time step, remove "
                f"any trend, or leave none of {listed('m', 'n', 'basis')} on auto."
            )
        distances = {entry: self.tried[entry].run.likeness.distance for entry in stable or bounded}
        return next(
            e for e, distance in distances.items() if distance <= ratio * min(distances.values())
        )

    def _with_best_noise(self, usual: Finished) -> Finished:
        """The law with the best held-out ensembles, the simplest in a tie, that spoils nothing."""
        finishes = [usual.finish._replace(noise=law) for law in self._laws(usual)]
        calls = [(finish, self.standings.horizon) for finish in finishes]
        scored = self.team.map(finishing.calibrated, calls)
        best = min((scores for _, scores in scored), key=np.mean)
        scored.sort(
            key=lambda each: -np.inf if ties(each[1], best, POLICY.close) else each[1].mean()
        )
        harmless = []
        for finish, _ in scored:
            finished = usual if finish == usual.finish else next(self._finished([finish]))
            if self._keeps_climate(finished):
                return finished
            if (
                _distance(finished) <= _distance(usual) + POLICY.true_climate
                and finished.run.stable
            ):
                harmless.append(finished)
        nearest = min(map(_distance, harmless), default=0.0)
        return next((each for each in harmless if _distance(each) <= 2 * nearest), usual)

    def _laws(self, usual: Finished) -> list[str]:
        """From the simplest on."""
        noise = usual.closure.noise
        is_white = noise is not None and not noise.warm_up and not len(noise.embedding)
        return [*([] if is_white else ["white"]), AUTO, *self._other_laws()]

    def _other_laws(self) -> list[str]:
        """Those that are not Gaussian. They draw each site by itself, which suits no large grid."""
        small = self.space.record.sites <= POLICY.free_members
        return [law for law in NOISES if small and law not in ("white", "ar1")]


def _distance(finished: Finished) -> float:
    return finished.run.likeness.distance if finished.run.stable else np.inf
