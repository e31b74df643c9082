"""The loop of the search: propose, evaluate, prune. It knows no kind of closure."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.standings import Entry, Standings, ties

# A candidate's neighbours, each under the name of the change that makes it.
Neighbours = Callable[[Candidate], Mapping[Hashable, Candidate]]


@dataclass(frozen=True)
class Family:
    """Some first candidates, and for each turn of their tuning a way to vary the best of them."""

    name: str
    first: Sequence[Candidate]
    turns: Sequence[Neighbours] = ()


@dataclass
class Loop:
    """`evaluate` takes the family's name, candidates and their rival, and gives an entry for each.

    A family that starts further behind than `reach` is not tuned. `stop` says when time is up.
    """

    standings: Standings
    evaluate: Callable[[str, list[Candidate], Entry | None], list[Entry]]
    reach: float
    stop: Callable[[], bool]
    after_turn: Callable[[Candidate], None]

    def explore(self, families: Iterable[Family]) -> None:
        """Families are made one at a time, so that each can start from the best so far."""
        for family in families:
            rival = self.standings.best
            if tried := self.entered(family.name, family.first):
                self._tune(family, min(tried, key=lambda entry: entry.score), rival)

    def _tune(self, family: Family, leader: Entry, rival: Entry | None) -> None:
        """It is given up once as much gain again would not clearly beat the `rival`."""
        gain = 0.0
        for neighbours in family.turns:
            start, best = self._rescored(family.name, leader), self.standings.best
            if self.stop() or not best or start.score > best.score + self.reach:
                self.standings.given_up.add(family.name)
                return
            leader = self._climbed(family.name, start, neighbours)
            gain += start.score - leader.score
            # A leader that has lengthened the horizon is ahead, and has no score to compare.
            is_compared = rival is not None and rival.horizon == leader.horizon
            if rival and is_compared and leader.score - gain > rival.score - POLICY.close:
                self.standings.given_up.add(family.name)
                break
        self._rescored(family.name, leader)

    def entered(self, name: str, candidates: Sequence[Candidate]) -> list[Entry]:
        """Evaluate those that are new, a batch at a time, each against the best before it."""
        standings = self.standings
        new = {each.identity: each for each in candidates if not standings.entry_of(each)}
        waiting = list(new.values())
        while waiting:
            best = standings.best
            needed = best is None or not standings.eligible(best.candidate)
            is_wanted = needed and (best is None or standings.eligible(waiting[0]))
            if self.stop() and not is_wanted:
                break
            batch, waiting = waiting[: 2 * POLICY.batch], waiting[2 * POLICY.batch :]
            found = self.evaluate(name, batch, None if is_wanted else best)
            for proposed in zip(batch, found, strict=True):
                standings.add(*proposed)
        return [entry for each in candidates if (entry := standings.entry_of(each))]

    def _rescored(self, name: str, leader: Entry) -> Entry:
        """`after_turn` may lengthen the horizon, and then the leader needs a new score."""
        self.after_turn(leader.candidate)
        return next(iter(self.entered(name, [leader.candidate])), leader)

    def _climbed(self, name: str, leader: Entry, neighbours: Neighbours) -> Entry:
        """Move to the best neighbour while there is a better one. A change that fails is spent."""
        spent: set[Hashable] = set()
        while not self.stop():
            offered = {k: c for k, c in neighbours(leader.candidate).items() if k not in spent}
            batch = dict(list(offered.items())[: POLICY.batch])
            if not batch:
                break
            self.entered(name, list(batch.values()))
            before = leader
            for change, candidate in batch.items():
                entry = self.standings.entry_of(candidate)
                if entry is None or not _is_clearly_better(entry, before):
                    spent.add(change)
                elif entry.score < leader.score:
                    leader = entry
        return leader


def _is_clearly_better(entry: Entry, other: Entry) -> bool:
    """By more than chance, or the search would follow the noise of a short record."""
    if not entry.score < other.score - POLICY.close / 2:
        return False
    return not ties(other.scores, entry.scores)
