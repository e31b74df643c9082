"""The rounds of the search: all first candidates, then turns of tuning, and then a last test.

Every candidate of a round takes the same test, so a round is one map over the processes. When the
test changes, the best of each kind takes it anew, and so no family is ever lost.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from missingdyn.closures.bases.protocol import Basis, Form, SearchState
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.costs import EARLY, LAST, Costs, Test
from missingdyn.learning.search.judge import Judge
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.pool import Changes, Pool
from missingdyn.learning.search.standings import (
    Entry,
    in_order_of_preference,
    ranked,
    ties,
    with_best_of_each_kind,
)
from missingdyn.support.budget import Budget
from missingdyn.support.workers import Workers

_LONGER = 1.5  # times the horizon, for which the leader must keep its skill to lengthen it
_AT_ONCE = 32  # candidates, between two looks at the progress and the time
_ON_A_BUDGET = 4  # the same, if there is a budget


class Rounds:
    """`latest` has the entry of each candidate in the last test that it took."""

    def __init__(self, pool: Pool, processes: Workers, budget: Budget, bar: Any) -> None:
        self.pool = pool
        self.space = pool.space
        self.costs = Costs(pool.space)
        self.processes = processes
        self.budget = budget
        self.bar = bar
        self.latest: dict[Candidate, Entry] = {}
        self._current: dict[Candidate, Entry] = {}  # in the present test, by what was proposed
        # By family, the changes that did not help, each with the score that it had to beat.
        self._failed: dict[Hashable, dict[Hashable, float]] = defaultdict(dict)
        self._entered: set[Basis] = set()
        self._scouted: set[Candidate] = set()
        self._lead = 1  # the longest for which any candidate has kept its skill
        linear = pool.linear()
        self.test = self._test_for(EARLY, [linear[0], linear[-1]], 1)
        self._first_horizon = self.test.horizon

    def finalists(self) -> list[Entry]:
        """Go through all the rounds. Returns the entries of the last test, the best first."""
        self._take("the first candidates", self.pool.linear() + self.pool.seasonal())
        self._take("the first candidates", self._newcomers(0))
        turns = [
            *((self._neighbours, size) for size in POLICY.turns_alone),
            *((self._sums_and_neighbours, size) for size in POLICY.turns_with_sums),
            *((self._enlargements, size) for size in POLICY.turns_of_growth),
            (self._neighbours, POLICY.last_turn),
        ]
        for number, (offer, (families, batch)) in enumerate(turns, 1):
            if self._is_over():
                break
            self._lengthen()
            self._tune(offer, families, batch, self._newcomers(number))
        if self._eligible() and not self.budget.spent(POLICY.exploring_share):
            self._lengthen()
            has_whole_runs = self.test.whole_steps > 0
            self._change_to(self.costs.test(LAST, self._lead, has_whole_runs))
        return self._eligible()

    def _neighbours(self, leader: Entry) -> Changes:
        return self.pool.neighbours(leader, self._state())

    def _sums_and_neighbours(self, leader: Entry) -> Changes:
        sums = self.pool.sums(leader, self._leaders()[: POLICY.summed_families], self._state())
        return _in_turn(sums, self._neighbours(leader))

    def _enlargements(self, leader: Entry) -> Changes:
        if leader.score > self._eligible()[0].score + POLICY.reach_of_growth:
            return {}
        return self.pool.enlargements(leader, self._state())

    def _eligible(self) -> list[Entry]:
        """Those without the bases that the user asked for count only while there are no others."""
        entries = ranked(self._current.values())
        return [entry for entry in entries if self.space.is_eligible(entry.candidate)] or entries

    def _is_over(self) -> bool:
        entries = self._eligible()
        if not entries:
            return True
        is_perfect = entries[0].score < np.log(POLICY.perfect)
        is_over = is_perfect or self.budget.spent(POLICY.exploring_share)
        return is_over and self.space.is_eligible(entries[0].candidate)

    def _leaders(self) -> list[Entry]:
        """The preferred one of each family, the most preferred first."""
        return _leaders_among(tuple(self._eligible()), tuple(ranked(self._current.values())))

    def _state(self, tuned: Form | None = None) -> SearchState:
        is_exact = any(entry.exact for entry in self._leaders())
        return self.pool.search_state(self._first_horizon, is_exact, tuned)

    def _newcomers(self, turn: int) -> list[Candidate]:
        """The first candidates of each basis that has none yet. Some build on a tuned relative."""
        found = []
        best = [entry.candidate for entry in self._leaders()[:2] if entry.candidate.forms]
        for basis in self.space.bases:
            must_wait = turn < basis.first_turn and len(self.space.bases) > 1
            if basis in self._entered or must_wait:
                continue
            relatives = [each for each in best if each.forms[-1].basis.name == basis.name]
            if basis.direct and relatives:
                search = self._state(tuned=relatives[0].forms[-1])
                own = self.pool.first_of(basis, search, relatives[0].ridge)
            else:
                own = self.pool.first_of(basis, self._state(), 0.0)
            if own:
                self._entered.add(basis)
            found += own
        return found

    def _tune(
        self,
        offer: Callable[[Entry], Changes],
        families: int,
        batch: int,
        newcomers: list[Candidate],
    ) -> None:
        """One turn: the best families that have something to try each try a batch of it."""
        leaders = self._leaders()
        moves = []
        offers = (self._untried(leader, offer(leader)) for leader in leaders)
        for untried in islice(filter(None, offers), families):
            moves += untried[:batch]
        rivals = [leader for leader, _, _ in moves] + leaders[:1] * len(newcomers)
        self._take("tuning", [candidate for *_, candidate in moves] + newcomers, rivals)
        for leader, change, candidate in moves:
            entry = self._current.get(candidate.identity)
            if entry is None or not _is_clearly_better(entry, leader):
                self._failed[leader.candidate.family][change] = leader.score

    def _untried(self, leader: Entry, changes: Changes) -> list[tuple[Entry, Hashable, Candidate]]:
        """A change that failed counts as untried once its family has gained enough."""
        scores_to_beat = self._failed[leader.candidate.family]
        untried = []
        for change, candidate in changes.items():
            has_gained = leader.score <= scores_to_beat.get(change, np.inf) - POLICY.renewing
            if has_gained and candidate.identity not in self._current:
                untried.append((leader, change, candidate))
        return untried

    def _test_for(self, stage: int, candidates: Sequence[Candidate], horizon: int) -> Test:
        """Up to the lead at which the best of these loses its skill."""
        leads, lasts = zip(
            *self.processes.map(Judge.reach, [(c, horizon) for c in candidates]), strict=True
        )
        self._lead = max(self._lead, *leads)
        return self.costs.test(stage, self._lead, any(lasts))

    def _lengthen(self) -> None:
        """If the best so far keeps its skill for much longer than the test lasts, test longer."""
        best = self._eligible()[0].candidate
        test = self.test
        is_at_its_limit = self._lead == self.costs.longest_horizon > test.horizon
        if best in self._scouted or test.whole_steps or is_at_its_limit:
            return
        self._scouted.add(best)
        longer = self._test_for(EARLY, [best], test.horizon)
        if longer.whole_steps or longer.horizon > _LONGER * test.horizon:
            self._change_to(longer)
            self._failed.clear()

    def _change_to(self, test: Test) -> None:
        """The best few and the best of each kind take it. The first two set the score to beat."""
        entries = self._eligible()
        kept = with_best_of_each_kind(entries + ranked(self._current.values()), POLICY.finalists)
        before = (self._current, self.test)
        self._current = {}
        self.test = test
        candidates = [entry.candidate for entry in kept]
        self._take("a longer test", candidates[:2])
        self._take("a longer test", candidates[2:])
        if not self._eligible():  # they all diverge in it, so the free runs must decide
            self._current, self.test = before

    def _take(self, name: str, candidates: list[Candidate], rivals: Sequence[Entry] = ()) -> None:
        """The present test. Each is compared with its rival, or else with the best so far."""
        best = next(iter(ranked(self._current.values())), None)
        calls = {}
        for index, candidate in enumerate(candidates):
            if candidate.identity not in self._current:
                rival = rivals[index] if index < len(rivals) else best
                calls[candidate.identity] = (candidate, rival)
        waiting = list(calls.values())
        size = _AT_ONCE if np.isinf(self.budget.seconds) else _ON_A_BUDGET
        for first in range(0, len(waiting), size):
            if self._current and self.budget.spent(POLICY.exploring_share) and self._is_over():
                return
            batch = waiting[first : first + size]
            entries = self.processes.map(Judge.entry, [(c, self.test, rival) for c, rival in batch])
            for (proposed, _), entry in zip(batch, entries, strict=True):
                self._current[proposed.identity] = self._current[entry.candidate] = entry
                self.latest[entry.candidate] = entry
            least = min(entry.score for entry in self._current.values())
            self.bar.set_description(f"{name}, best error {np.exp(least):.3g}", refresh=False)
            self.bar.update(len(entries))


@lru_cache(maxsize=1)
def _leaders_among(eligible: tuple[Entry, ...], everyone: tuple[Entry, ...]) -> list[Entry]:
    leaders: dict[Hashable, Entry] = {}
    for entry in [*in_order_of_preference(eligible), *everyone]:
        leaders.setdefault(entry.candidate.family, entry)
    return list(leaders.values())


def _in_turn(first: Changes, second: Changes) -> Changes:
    """One of each, until both are used up."""
    pairs = chain.from_iterable(zip_longest(first.items(), second.items()))
    return dict(filter(None, pairs))


def _is_clearly_better(entry: Entry, other: Entry) -> bool:
    """By more than chance, or the search would follow the noise of a short record."""
    return entry.score < other.score - POLICY.close / 2 and not ties(other.scores, entry.scores)
