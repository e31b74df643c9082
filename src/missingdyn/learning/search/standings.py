"""How each candidate did, and how two of them compare."""

from dataclasses import dataclass, field

import numpy as np

from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.policy import POLICY
from missingdyn.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Entry:
    """`scores` are by blocks, and stop early if it was dropped, diverged or was dear to fit.

    `score` is their mean, or else its rival's score plus its loss in the blocks that both have.
    """

    candidate: Candidate
    terms: int
    horizon: int
    scores: Floats
    score: float
    complete: bool
    exact: bool = False  # it leaves next to nothing of y unexplained


def loss_of(scores: Floats, theirs: Floats) -> tuple[float, float]:
    """The mean excess in the blocks that both have, and its standard error."""
    loss = scores[: len(theirs)] - theirs[: len(scores)]
    return float(loss.mean()), float(loss.std() / np.sqrt(max(1, len(loss) - 1)))


def ties(scores: Floats, best: Floats, margin: float = POLICY.negligible) -> bool:
    loss, error = loss_of(scores, best)
    return loss <= max(error, margin)


@dataclass
class Standings:
    """`basis` is the name of one that the winner must have. Scores at two horizons differ."""

    horizon: int
    basis: str | None = None
    entries: dict[Candidate, Entry] = field(default_factory=dict)  # by what was proposed
    given_up: set[str] = field(default_factory=set)  # families that tuning did not help

    def add(self, proposed: Candidate, entry: Entry) -> None:
        self.entries[proposed.identity] = self.entries[entry.candidate] = entry

    def entry_of(self, candidate: Candidate) -> Entry | None:
        entry = self.entries.get(candidate.identity)
        return entry if entry and entry.horizon == self.horizon else None

    def eligible(self, candidate: Candidate) -> bool:
        return self.basis is None or any(form.basis.name == self.basis for form in candidate.forms)

    def distinct(self) -> list[Entry]:
        """The latest entry of each candidate."""
        by_horizon = sorted(self.entries.values(), key=lambda entry: entry.horizon)
        return list({entry.candidate: entry for entry in by_horizon}.values())

    def ranked(self, complete: bool = True) -> list[Entry]:
        """The best first. Those without the basis count only while there are no others."""
        current = [e for e in self.distinct() if e.horizon == self.horizon and np.isfinite(e.score)]
        current = [entry for entry in current if entry.complete or not complete]
        eligible = [entry for entry in current if self.eligible(entry.candidate)]
        return sorted(eligible or current, key=lambda entry: entry.score)

    @property
    def best(self) -> Entry | None:
        return next(iter(self.ranked()), None)
