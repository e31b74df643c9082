"""Pick the winner: the simplest good forecaster that keeps the climate in a long free run."""

from dataclasses import replace

import numpy as np
import pandas as pd

from missingdyn.closures.closure import Closure
from missingdyn.learning.search import moves
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.contest import CLOSE, RUINED, Contest
from missingdyn.learning.search.free_runs import TOLERANCE, Climate
from missingdyn.learning.search.trials import NEGLIGIBLE
from missingdyn.learning.settings import ladder
from missingdyn.support.errors import InputError, listed
from missingdyn.support.progress import track

_MOST_FREE_RUNS = 6
# How much score may be given up for a truer climate, and how much to escape a ruined one.
_FOR_CLIMATE, _FOR_RESCUE = 0.15, 0.7
_UNSEEN = TOLERANCE / 4  # an error of the climate that no plot would show
_PER_TENFOLD = 0.015  # the gain in score that ten times the terms must bring
_COSTLY_REFIT = 3e10  # multiplications: a few seconds


class Final:
    def __init__(self, contest: Contest, retime: bool) -> None:
        self.contest, self.retime = contest, retime
        self.climates: dict[Candidate, Climate] = {}
        self.closures: dict[Candidate, Closure] = {}

    def winner(self) -> Candidate:
        contest, stable = self.contest, list[Candidate]()
        waiting = contest.ranked()
        for _ in track(range(len(waiting)), "running freely"):
            if not waiting or len(stable) == _MOST_FREE_RUNS:
                break
            preferred = self._preferred(waiting)
            waiting.remove(preferred)
            if stable and self._costs_too_much(preferred, stable):
                break
            candidate = self._steadied(preferred)
            if candidate is None or candidate in stable:
                continue
            if self.climates[candidate].kept:
                return self._polished(candidate)
            stable.append(candidate)
            if self.climates[candidate].misshapen and not candidate.recent:
                # Other lags or ridges would not mend that.
                waiting = [c for c in waiting if c.recent or c.nonlinear != candidate.nonlinear]
        if not stable:
            raise InputError(
                "Every candidate closure diverged. Check the dynamics and the time step, remove "
                f"any trend, or leave none of {listed('m', 'n', 'basis')} on auto."
            )
        closest = min((self.climates[c] for c in stable), key=lambda climate: climate.error)
        as_close = 1.25 * closest.error + closest.floor
        return self._polished(next(c for c in stable if self.climates[c].error <= as_close))

    def table(self, winner: Candidate) -> pd.DataFrame:
        """`forecast_error` is a geometric mean over the leads up to `horizon`, in variances."""
        entries, rows = self.contest.entries, []
        for candidate in sorted(entries, key=lambda c: (-entries[c].horizon, entries[c].score)):
            entry = entries[candidate]
            climate = self.climates.get(candidate, entry.glimpse)
            rows.append(
                {
                    "candidate": str(candidate),
                    "terms": entry.terms,
                    "horizon": entry.horizon,
                    "forecast_error": float(np.exp(entry.score)),
                    "climate_error": climate.error if climate else np.nan,
                    "outcome": self._outcome(candidate, winner, climate),
                }
            )
        return pd.DataFrame(rows)

    def _outcome(self, candidate: Candidate, winner: Candidate, climate: Climate | None) -> str:
        contest, entry = self.contest, self.contest.entries[candidate]
        if candidate == winner:
            return "chosen"
        if np.isinf(entry.score):
            return "diverged in a forecast"
        if climate and np.isinf(climate.error):
            return "diverged in a free run"
        if climate and candidate in self.climates:
            return "no truer in climate" if climate.kept else "spoils the climate"
        if not contest.eligible(candidate):
            return "not the basis asked for"
        if not entry.complete:
            return "dropped early"
        better = contest.score(candidate) < contest.score(winner)
        return "larger, for no clear gain" if better else "less skill"

    def _preferred(self, candidates: list[Candidate]) -> Candidate:
        contest = self.contest
        best = min(candidates, key=contest.score)

        def margin(candidate: Candidate) -> float:
            """The larger a closure, the more of its lead can be luck in the tuning."""
            ratio = (1 + contest.entries[best].terms) / (1 + contest.entries[candidate].terms)
            for_size = _PER_TENFOLD * np.log10(ratio)
            return max(NEGLIGIBLE, for_size, contest.head_start(candidate, best))

        tied = (c for c in candidates if contest.ties(c, best, margin(c)))
        return min(tied, key=lambda c: (contest.entries[c].terms, contest.score(c)))

    def _costs_too_much(self, candidate: Candidate, stable: list[Candidate]) -> bool:
        ruined = all(self.climates[c].error >= RUINED for c in stable)
        loss = self.contest.score(candidate) - self.contest.score(stable[0])
        return loss > (_FOR_RESCUE if ruined else _FOR_CLIMATE)

    def _steadied(self, candidate: Candidate) -> Candidate | None:
        """The candidate, if need be with a fence, after its long run; None if it diverges."""
        contest = self.contest
        candidate = contest.stabilised(candidate)
        if np.isinf(contest.glimpse(candidate).error):
            return None
        if np.isfinite(self._climate(candidate).error):
            return candidate
        contest.entries[candidate].glimpse = self.climates[candidate]
        return self._steadied(candidate)

    def _polished(self, winner: Candidate) -> Candidate:
        """Some changes leave the forecasts as they are and mend the climate. Try the small ones."""
        contest = self.contest
        costly = contest.space.samples * contest.entries[winner].terms ** 2 > _COSTLY_REFIT
        for rival in track([] if winner.recent else self._small_changes(winner), "polishing"):
            climate = self.climates[winner]
            # A short record's climate is largely chance, and to match it closely is to overfit.
            coarse = costly or climate.floor > TOLERANCE
            if climate.error <= (climate.allowed if coarse else max(climate.own_floor, _UNSEEN)):
                break
            contest.enter("a small change", [rival], winner)
            if contest.ties(rival, winner, CLOSE):
                other = self._climate(rival)
                closer = other.error < climate.error - climate.own_floor / 8
                if closer and (climate.misshapen or not other.misshapen):
                    winner = rival
        return winner

    def _small_changes(self, winner: Candidate) -> list[Candidate]:
        space, blocks = self.contest.space, self.contest.pool.blocks
        x_memory = len(winner.x_lags) > 1 or not winner.y_lags
        longer = [w for w in space.windows if w > max(winner.x_lags + winner.y_lags, default=0)]
        changes = [space.with_lags(winner, ladder(w), x_memory) for w in longer[1::2][:2]]
        if self.retime:
            changes += moves.retimed(self.contest, winner)
        smallest = sorted(blocks, key=lambda name: blocks[name].size)[:2]
        return changes + [replace(winner.joined(name), precise=False) for name in smallest]

    def _climate(self, candidate: Candidate) -> Climate:
        if candidate not in self.climates:
            contest, pool = self.contest, self.contest.pool
            whole = pool.closure(candidate) if candidate.dense else pool.refitted(candidate).closure
            closure = self.closures[candidate] = contest.noisy(candidate, whole)
            self.climates[candidate] = contest.free_runs.climate(closure, pool.size(candidate))
        return self.climates[candidate]
