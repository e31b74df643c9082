"""The search for a closure: by held-out forecasts first, and then by free runs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from missingdyn.arrays import Floats
from missingdyn.closure import Closure
from missingdyn.dynamics import Dynamics
from missingdyn.errors import InputError
from missingdyn.progress import track
from missingdyn.record import Record
from missingdyn.residuals import fit_noise
from missingdyn.selection.pool import Candidate, Pool
from missingdyn.selection.trials import CLIMATE_TOLERANCE, NEGLIGIBLE, Climate, Trials, ties
from missingdyn.settings import Settings

_RIDGES = (1e-11, 1e-8, 1e-6, 1e-4, 1e-2, 1e-1, 1.0)
_MOST_FREE_RUNS = 8
_MOST_BLOCKS = 3
_CLOSE = 0.015  # forecast errors within this share of each other are as good
_COSTLY_REFIT = 3e10  # multiplications
_RUINED = 1.0


class Search:
    def __init__(
        self, record: Record, dynamics: Dynamics, settings: Settings, seed: int, retime: bool
    ) -> None:
        self.record, self.settings, self.retime = record, settings, retime
        self.pool = Pool(record, settings)
        scouts = [self._linear(window)[-1] for window in (0, self.pool.windows[-1])]
        self.trials = Trials(self.pool, dynamics, seed, scouts)
        self.errors: dict[Candidate, Floats] = {}
        self.climates: dict[Candidate, Climate] = {}
        self.glimpses: dict[Candidate, Climate] = {}
        self.closures: dict[Candidate, Closure] = {}

    def forecast(self) -> None:
        """Vary one thing at a time about the best so far."""
        pool, settings = self.pool, self.settings
        self._try("memory", self._memories(pool.windows[:2] + pool.windows[-1:1:-2][::-1]))
        self._vary_sampling()
        if settings.basis != "pod":
            self._grow_basis()
            self._vary_sampling()
        best = self._best()
        self._try("ridge", [replace(best, ridge=ridge) for ridge in self._ridges(*_RIDGES)])
        best = self._best()
        x_window = 0 if best.x_lags == (0,) and best.y_lags else None
        lags = [pool.lags(window, x_window) for window in pool.windows[::-2][:5]]
        self._try("memory", [replace(best, x_lags=x, y_lags=y) for x, y in lags])

    def run_freely(self) -> Candidate:
        """Take the first candidate, in order of preference, that keeps the climate."""
        waiting = [c for c in self._eligible() if np.isfinite(self.errors[c]).all()]
        stable: list[Candidate] = []
        for _ in track(range(len(waiting)), "running freely"):
            if not waiting or len(stable) == _MOST_FREE_RUNS:
                break
            candidate = self._preferred(waiting)
            waiting.remove(candidate)
            if np.isfinite(self._glimpse(candidate).error):
                climate = self._climate(candidate)
                if climate.kept:
                    return self._refined(candidate)
                stable += [candidate] * bool(np.isfinite(climate.error))
                if climate.misshapen:  # other lags or ridges would not mend that
                    waiting = [c for c in waiting if c.nonlinear != candidate.nonlinear]
        if not stable:
            raise InputError(
                "Every candidate closure diverged. Check the dynamics and the time step, remove "
                "any trend from the data, or set -m, -n and --basis."
            )
        closest = min((self.climates[c] for c in stable), key=lambda climate: climate.error)
        near = [c for c in stable if self.climates[c].error <= 1.25 * closest.error + closest.floor]
        return self._refined(near[0])

    def table(self, winner: Candidate) -> pd.DataFrame:
        climates = self.glimpses | self.climates

        def outcome(candidate: Candidate) -> str:
            if candidate == winner:
                return "chosen"
            if not np.isfinite(self.errors[candidate]).all():
                return "diverged in a forecast"
            climate = climates.get(candidate, Climate(0.0))
            if np.isinf(climate.error):
                return "diverged in a free run"
            if candidate in self.climates:
                return "no truer in climate" if climate.kept else "spoils the climate"
            if candidate not in self._eligible():
                return "not the basis asked for"
            better = self._score(candidate) < self._score(winner)
            return "larger, for no clear gain" if better else "less skill"

        rows = [
            {
                "candidate": str(c),
                "terms": self.pool.size(c),
                "forecast_error": self._score(c),
                "climate_error": climates[c].error if c in climates else np.nan,
                "outcome": outcome(c),
            }
            for c in sorted(self.errors, key=self._score)
        ]
        return pd.DataFrame(rows)

    def _vary_sampling(self) -> None:
        if self.retime:
            best = self._best()
            self._try("timing", [replace(best, midpoint=not best.midpoint)])
        if self.settings.neighbours is None:
            best, counts = self._best(), range(self.pool.neighbours + 1)
            self._try("neighbours", [replace(best, neighbours=count) for count in counts])

    def _grow_basis(self) -> None:
        """Join nonlinear blocks to the basis one at a time, while each brings a clear gain."""
        self.pool.add_nonlinear(self.trials.horizon)
        best, names = self._best(), list(self.pool.blocks)
        for name, block in self.pool.blocks.items():
            if block.embedding.depth <= 1:  # a small closure may do as well as one with memory
                plain = self._linear(block.embedding.depth, 0)[0]
                self._try("basis", [replace(plain, nonlinear=(name,), midpoint=best.midpoint)])
        for _ in range(_MOST_BLOCKS):
            joined = {
                n: replace(best, nonlinear=tuple(sorted({*best.nonlinear, n}))) for n in names
            }
            self._try("basis", list(joined.values()))
            before, best = best, self._best()
            if self._ties(before, best):
                break
            names = sorted(
                set(names) - set(best.nonlinear), key=lambda n: (self._score(joined[n]), n)
            )[:3]

    def _refined(self, winner: Candidate) -> Candidate:
        """Some changes leave the forecasts as they are and mend the climate. Try the small ones."""
        pool, x_window = self.pool, 0 if winner.x_lags == (0,) and winner.y_lags else None
        longer = [w for w in pool.windows if w > max(winner.x_lags + winner.y_lags, default=0)]
        changes: list[dict[str, Any]] = [
            dict(zip(("x_lags", "y_lags"), pool.lags(w, x_window), strict=True))
            for w in longer[1::2][:2]
        ]
        changes += [{"midpoint": True}] * self.retime
        small = sorted(pool.blocks, key=lambda name: pool.blocks[name].size)[:2]
        changes += [{"nonlinear": tuple(sorted({*winner.nonlinear, name}))} for name in small]
        costly = pool.samples * pool.size(winner) ** 2 > _COSTLY_REFIT
        for change in track(changes, "refining"):
            climate, rival = self.climates[winner], replace(winner, **change)
            # A short record's climate is largely chance, and to match it closely is to overfit.
            coarse = costly or climate.floor > CLIMATE_TOLERANCE
            if climate.error <= (climate.floor if coarse else climate.own_floor):
                break
            self._try("refinement", [rival])
            if np.isfinite(self._score(rival)) and self._ties(rival, winner, _CLOSE):
                other = self._climate(rival)
                closer = other.error < climate.error - climate.own_floor / 8
                winner = rival if closer and other.misshapen <= climate.misshapen else winner
        return winner

    def _noisy(self, closure: Closure) -> Closure:
        quiet = self.settings.noise == "none"
        noise = None if quiet else fit_noise(self.record, closure, self.settings)
        return replace(closure, noise=noise, law=self.trials.law)

    def _glimpse(self, candidate: Candidate) -> Climate:
        if candidate not in self.glimpses:
            closure = self._noisy(self.pool.draft(candidate))
            self.glimpses[candidate] = self.trials.climate(closure, brief=True)
        return self.glimpses[candidate]

    def _climate(self, candidate: Candidate) -> Climate:
        if candidate not in self.climates:
            self.closures[candidate] = self._noisy(self.pool.refitted(candidate))
            self.climates[candidate] = self.trials.climate(self.closures[candidate])
        return self.climates[candidate]

    def _ridges(self, *ridges: float) -> tuple[float, ...]:
        return ridges if self.settings.ridge is None else (self.settings.ridge,)

    def _linear(self, window: int, x_window: int | None = None) -> list[Candidate]:
        """With next to no ridge, and with one that suits the number of samples for each term."""
        x, y = self.pool.lags(window, x_window)
        plain = Candidate(x, y, 0.0, self.settings.neighbours or 0)
        load = self.pool.size(plain) / self.pool.samples
        fitting = max(r for r in _RIDGES if r <= max(load, 1e-6)) if load > 1e-3 else 1e-6
        return [replace(plain, ridge=ridge) for ridge in self._ridges(_RIDGES[0], fitting)]

    def _memories(self, windows: list[int]) -> list[Candidate]:
        # The past of x says little that the past of y does not, and can destabilise a closure.
        return [c for w in windows for x_window in (w, 0) for c in self._linear(w, x_window)]

    def _try(self, what: str, candidates: list[Candidate]) -> None:
        fresh = [c for c in dict.fromkeys(candidates) if c not in self.errors]
        for candidate in track(fresh, f"choosing {what}"):
            self.errors[candidate] = self.trials.skill(candidate)

    def _score(self, candidate: Candidate) -> float:
        return float(np.nan_to_num(self.errors[candidate].mean(), nan=np.inf, posinf=np.inf))

    def _eligible(self) -> list[Candidate]:
        nonlinear = [c for c in self.errors if c.nonlinear]
        return nonlinear if self.settings.basis == "hermite" and nonlinear else list(self.errors)

    def _best(self) -> Candidate:
        """The best forecaster that survives a brief free run; the climate breaks ties."""
        ranked, close = sorted(self._eligible(), key=self._score), list[Candidate]()
        for candidate in [c for c in ranked if np.isfinite(self._score(c))][: 2 * _MOST_FREE_RUNS]:
            if len(close) == 4 or (close and not self._ties(candidate, close[0], _CLOSE)):
                break
            if self._glimpse(candidate).error <= self._glimpse(candidate).allowed:
                return candidate
            close += [candidate] * bool(self._glimpse(candidate).error < _RUINED)
        return min(close, key=lambda c: self._glimpse(c).error, default=ranked[0])

    def _ties(self, candidate: Candidate, best: Candidate, share: float = NEGLIGIBLE) -> bool:
        return ties(self.errors[candidate], self.errors[best], share)

    def _preferred(self, candidates: list[Candidate]) -> Candidate:
        best = min(candidates, key=self._score)
        tied = (candidate for candidate in candidates if self._ties(candidate, best))
        return min(tied, key=lambda c: (self.pool.size(c), self._score(c)))
