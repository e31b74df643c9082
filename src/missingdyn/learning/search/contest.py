"""The candidates that have been tried, how each did, and which is the best so far."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from missingdyn.closures.bases.products import Products
from missingdyn.closures.closure import Closure
from missingdyn.closures.steppers import STEPPERS
from missingdyn.learning.law import fit_law
from missingdyn.learning.noise import with_noise
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.free_runs import Climate, FreeRuns
from missingdyn.learning.search.pool import Pool
from missingdyn.learning.search.trials import NEGLIGIBLE, Trials, ties
from missingdyn.support.arrays import Floats
from missingdyn.support.options import AUTO
from missingdyn.support.progress import track

# Differences of score, which is the log of a squared error, so small ones are shares.
CLOSE = 0.015  # as good, for a user
HOPELESS = 0.06  # after one fold, if that is also two standard errors
_HOPELESS_EARLY = 0.1  # after the first leads of one fold, where runs are costly
_FOR_EXTRAPOLATION = 0.1  # 5 % of the RMSE
_EXPLAINED = np.log(0.01)  # the score of forecasts that miss a hundredth of the variance
RUINED = 1.0  # a climate error as large as the signal
_MOST_GLIMPSES, _MOST_CLOSE = 16, 4
_SURVIVORS = 6  # of a change of horizon
_SCOUTING_STARTS, _SCOUTING_FOLDS = 48, 3
_MOST_EXTENSION = 2  # of the horizon, for the sake of one variable
_UNRELATED = 2.0  # the squared error between two unrelated states, in variances


@dataclass
class Entry:
    """`scores` are by blocks, and stop early for a candidate that was dropped or diverged."""

    terms: int
    horizon: int
    scores: Floats
    score: float
    complete: bool
    glimpse: Climate | None = None


class Contest:
    def __init__(self, pool: Pool, trials: Trials) -> None:
        self.pool, self.trials, self.free_runs = pool, trials, FreeRuns(trials)
        self.space, self.record, self.settings = pool.space, pool.record, pool.space.settings
        self.entries: dict[Candidate, Entry] = {}
        self._leader: Candidate | None = None
        self._early = cache(self._early_score)

    def begin(self, scouts: list[Candidate]) -> None:
        if self.trials.dynamics.averaged:
            self.trials.law = fit_law(self.record, self.pool.fit(scouts[0]).closure)
        self.trials.set_horizon(max(map(self._lead_of_lost_skill, scouts)))

    def extend_horizon(self) -> None:
        """Judge up to the lead at which the best so far loses skill, if that is much later."""
        if self.trials.horizon == self.trials.longest:
            return
        best = self.best()
        lead = self._lead_of_lost_skill(best)
        if lead > 1.5 * self.trials.horizon:
            linear = [c for c in self.ranked() if not c.curved][:1]
            survivors, self._leader = [best, *self.ranked()[:_SURVIVORS], *linear], None
            self.trials.set_horizon(lead)
            self.enter("a longer horizon", survivors)

    def enter(
        self, what: str, candidates: Iterable[Candidate], rival: Candidate | None = None
    ) -> None:
        """A candidate is dropped once it is clearly behind `rival`, by default the best so far."""
        fresh = [c for c in dict.fromkeys(candidates) if not self._is_current(c) and self.allows(c)]
        for candidate in track(fresh, f"choosing {what}"):
            against = rival or self._leader
            if self.eligible(candidate) and against and not self.eligible(against):
                against = None
            self.entries[candidate] = self._tried(candidate, against)

    def allows(self, candidate: Candidate) -> bool:
        """A stepper that looks ahead must not read what is not yet known."""
        ahead = STEPPERS[candidate.stepper].ahead
        sets = self.pool.problem(candidate).bases if ahead else ()
        for z in (each.embedding for each in sets):
            is_cycle = z.channels >= self.record.cycle_channels.start  # known for all time
            if (z.lags[~is_cycle] < ahead).any():
                return False
        return True

    def score(self, candidate: Candidate) -> float:
        return self.entries[candidate].score if self._is_current(candidate) else np.inf

    def ranked(self) -> list[Candidate]:
        """The candidates that forecast all folds up to the present horizon, the best first."""
        done = [c for c, entry in self.entries.items() if entry.complete and self._is_current(c)]
        return sorted([c for c in done if self.eligible(c)] or done, key=self.score)

    def eligible(self, candidate: Candidate) -> bool:
        basis = self.settings.basis
        if basis in (AUTO, "pod"):
            return True
        if basis == "hermite":
            return candidate.curved
        return candidate.recent is not None

    def ties(self, candidate: Candidate, best: Candidate, share: float = NEGLIGIBLE) -> bool:
        if candidate not in self.entries or best not in self.entries:
            return False
        ours, theirs = self.entries[candidate], self.entries[best]
        comparable = ours.complete and theirs.complete and ours.horizon == theirs.horizon
        return comparable and ties(ours.scores, theirs.scores, share)

    def head_start(self, candidate: Candidate, rival: Candidate) -> float:
        """The score that the rival must gain to make up for not holding beyond the data.

        Inputs can drive a system there. Held-out folds cannot show that, as they lie within it.
        """
        ours, theirs = self._extrapolates(candidate), self._extrapolates(rival)
        return _FOR_EXTRAPOLATION if self.record.n_inputs and ours and not theirs else 0.0

    def best(self) -> Candidate:
        """The best forecaster that survives a brief free run; the climate breaks ties."""
        close: list[Candidate] = []
        for candidate in self.ranked()[:_MOST_GLIMPSES]:
            if len(close) == _MOST_CLOSE or (close and not self.ties(candidate, close[0], CLOSE)):
                break
            candidate = self.stabilised(candidate)
            glimpse = self.glimpse(candidate)
            if glimpse.error <= glimpse.allowed:
                close = [candidate]
                break
            if glimpse.error < RUINED or (candidate.recent and np.isfinite(glimpse.error)):
                close.append(candidate)
        self._leader = min(close, key=lambda c: self.glimpse(c).error, default=None)
        return self._leader or min(self.entries, key=self.score)

    def stabilised(self, candidate: Candidate) -> Candidate:
        """The candidate, or the same with a fence if it diverges and that costs no skill."""
        if candidate.fenced or np.isfinite(self.glimpse(candidate).error):
            return candidate
        fenced = replace(candidate, fenced=True)
        self.enter("a fence", [fenced], candidate)
        return fenced if self.ties(fenced, candidate, HOPELESS) else candidate

    def glimpse(self, candidate: Candidate) -> Climate:
        entry = self.entries[candidate]
        if entry.glimpse is None:
            closure = self.noisy(candidate, self.pool.closure(candidate))
            entry.glimpse = self.free_runs.climate(closure, entry.terms, brief=True)
        return entry.glimpse

    def noisy(self, candidate: Candidate, closure: Closure) -> Closure:
        if self.settings.noise == "none":
            return closure
        if candidate.dense:  # it nearly passes through its own samples, so they show no error
            fold = next(iter(self.trials.starts))
            unseen = self.record.at_times(slice(*self.space.folds[fold]))
            white = replace(self.settings, noise="white")
            return replace(
                closure, noise=with_noise(self.pool.closure(candidate, fold), unseen, white).noise
            )
        return with_noise(closure, self.record, self.settings)

    def _extrapolates(self, candidate: Candidate) -> bool:
        """Whether it explains the data by a few products, which are never clamped."""
        kinds = {type(self.pool.blocks[name]) for name in candidate.nonlinear}
        return kinds == {Products} and not candidate.recent and self.score(candidate) < _EXPLAINED

    def _is_current(self, candidate: Candidate) -> bool:
        return candidate in self.entries and self.entries[candidate].horizon == self.trials.horizon

    def _lead_of_lost_skill(self, candidate: Candidate) -> int:
        trials = self.trials
        count = min(_SCOUTING_STARTS, max(map(len, trials.starts.values())))
        starts = list(trials.starts_for(trials.longest, count).items())[:_SCOUTING_FOLDS]
        misses = [
            trials.misses(self.pool.closure(candidate, fold), times, trials.longest)
            for fold, times in starts
        ]
        squares = trials.squared_by_channel(np.concatenate(misses, axis=2))
        errors = np.fmin(squares, _UNRELATED).mean(axis=1)
        # Some variables may stay predictable long after the rest, and those are the useful ones.
        latest = max(map(trials.lead_of_lost_skill, errors))
        return min(latest, _MOST_EXTENSION * trials.lead_of_lost_skill(errors.mean(axis=0)))

    def _early_score(self, candidate: Candidate, horizon: int) -> Floats:
        """`horizon` is the present one, and keeps older scores out of the cache."""
        fold = next(iter(self.trials.starts))
        return self.trials.score(self.pool.closure(candidate, fold), fold, early=True)

    def _tried(self, candidate: Candidate, rival: Candidate | None) -> Entry:
        trials, scores, terms = self.trials, np.empty(0), self.pool.size(candidate)
        theirs = self.entries[rival] if rival and self._is_current(rival) else None
        theirs = theirs if theirs and theirs.complete else None
        if rival and theirs and trials.costly:
            loss = self._early(candidate, trials.horizon) - self._early(rival, trials.horizon)
            if np.isfinite(loss).all() and _clearly(loss, _HOPELESS_EARLY):
                return Entry(terms, trials.horizon, scores, theirs.score + loss.mean(), False)
        for done, fold in enumerate(trials.starts, 1):
            scores = np.append(scores, trials.score(self.pool.closure(candidate, fold), fold))
            if not np.isfinite(scores).all():
                if not candidate.fenced and theirs and _promising(scores, theirs):
                    fenced = replace(candidate, fenced=True)
                    self.entries[fenced] = self._tried(fenced, rival)
                return Entry(terms, trials.horizon, scores, np.inf, False)
            if theirs and done < len(trials.starts):
                loss = scores - theirs.scores[: len(scores)]
                if _clearly(loss, HOPELESS):
                    return Entry(terms, trials.horizon, scores, theirs.score + loss.mean(), False)
        return Entry(terms, trials.horizon, scores, float(scores.mean()), True)


def _clearly(loss: Floats, least: float) -> bool:
    """Whether the mean loss is above `least`, and above two standard errors."""
    return bool(loss.mean() > max(least, 2 * loss.std() / np.sqrt(max(1, len(loss) - 1))))


def _promising(scores: Floats, best: Entry) -> bool:
    """Whether a candidate was ahead in the blocks in which it did not diverge."""
    loss = scores - best.scores[: len(scores)]
    return bool(np.isfinite(loss).any() and loss[np.isfinite(loss)].mean() < 0)
