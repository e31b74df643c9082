"""How a candidate did in a test, and how two of them compare."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.costs import Test
from missingdyn.learning.search.policy import POLICY
from missingdyn.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Entry:
    """`scores` are by blocks of starts. They stop early if it was dropped or is slow to fit.

    `score` is their mean, or else its rival's score plus its loss in the blocks that both have.
    It is infinite if a forecast diverged.
    """

    candidate: Candidate
    terms: int
    test: Test
    scores: Floats
    score: float
    was_dropped: bool = False
    exact: bool = False  # it leaves next to nothing of y unexplained


def pooled(scores: Floats) -> Floats:
    """One score for each block, in which any whole runs count as much as the forecasts.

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


def allowance(candidate: Candidate, rival: Candidate) -> float:
    """How far it may be behind and still be preferred, since it can hold beyond its data."""
    if candidate.extrapolates and not rival.extrapolates:
        return POLICY.price_of_clamping
    return 0.0


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """The best first, each once, and without those that diverged."""
    finite = {entry.candidate: entry for entry in entries if np.isfinite(entry.score)}
    return sorted(finite.values(), key=_place)


def _place(entry: Entry) -> tuple[float, int, float]:
    """Only rounding tells perfect candidates apart, so the smallest of them comes first."""
    perfect = np.log(POLICY.perfect)
    if entry.score < perfect:
        return perfect, entry.terms, entry.score
    return entry.score, 0, 0.0


def in_order_of_preference(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Each time, the safest and smallest of those that are as good as the best that is left."""
    waiting = ranked(entries)
    while waiting:
        best = waiting[0]
        tied = [best, *(entry for entry in waiting if _is_as_good(entry, best))]
        preferred = min(tied, key=lambda e: (e.candidate.may_explode, e.terms, e.score))
        waiting.remove(preferred)
        yield preferred


def _is_as_good(entry: Entry, best: Entry) -> bool:
    """Whether it is so little behind that its smaller size, or its safety, makes up for that."""
    if entry.was_dropped:
        return False
    loss, error = loss_of(entry.scores, best.scores)
    shrinkage = (1 + best.terms) / (1 + entry.terms)
    # The larger a closure, the more of its lead can be luck in the tuning.
    margin = POLICY.price_of_size * np.log10(shrinkage)
    margin += allowance(entry.candidate, best.candidate)
    # Half the terms, or more safety, are worth a whole standard error. A few terms less are not.
    if not entry.candidate.is_safer_than(best.candidate):
        error *= np.clip(np.log2(shrinkage), 0, 1)
    return bool(loss <= max(error, margin))


def with_best_of_each_kind(entries: Iterable[Entry], first: int) -> list[Entry]:
    """The first few, and the first of each family with memory and without, in their order."""
    kept: list[Entry] = []
    kinds = set()
    for entry in entries:
        if len(kept) < first or entry.candidate.kind not in kinds:
            kept.append(entry)
        kinds.add(entry.candidate.kind)
    return kept
