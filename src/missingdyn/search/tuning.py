"""Tune each family by coordinate descent, then the best one further, and give them a last test.

Every family gets the same number of tries and knows nothing of the others. So the families are one
map over the processes, and each ends where it would have ended alone.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product, takewhile
from math import ceil
from typing import Any

from missingdyn._util.parallel import Budget, Workers
from missingdyn.closure.bases import DELAYS, Basis, Form, SearchState, Style, beside
from missingdyn.dynamics.integrate import OBSERVED
from missingdyn.options import AUTO, BASES, STEPPERS, geometric_lags
from missingdyn.search.candidates import POLICY, Candidate, SearchSpace
from missingdyn.search.cross_validation import CrossValidator
from missingdyn.search.folds import (
    EARLY,
    LAST,
    Costs,
    Entry,
    Reach,
    Test,
    best_of_each_kind,
    ranked,
)

Changes = Iterator[tuple[str, Candidate]]  # neighbours, each with the coordinate that it changes
_MOST_FORMS = 3
_LONGER = 1.5  # times the horizon, for which a leader must keep its skill to lengthen the test


class Proposer:
    """Proposes candidates within a `SearchSpace`. It never runs one."""

    def __init__(self, space: SearchSpace, optional_cycles: bool) -> None:
        self.space = space
        self.optional_cycles = optional_cycles
        self.record = space.record
        self.settings = space.settings

    def linear(self) -> list[Candidate]:
        """The two shortest memories, and every third one back from the longest."""
        space = self.space
        windows = space.windows[:2] + sorted(space.windows[:1:-3])
        offered = product(map(geometric_lags, windows), space.styles)
        return self._allowed(space.with_lags(space.plainest, *each) for each in offered)

    def seasonal(self) -> list[Candidate]:
        """Short memories whose mean, or whose coefficients too, follow some of the periods."""
        space = self.space
        periods = self.record.periods
        if not periods:
            return []
        subsets: list[tuple[float, ...]] = []
        means = [True]
        if self.optional_cycles:
            subsets = [(), *((period,) for period in periods)]
            # Anomalies have lost their seasonal mean, but may still behave as the season says.
            means.append(False)
        offered = []
        for window in space.windows[:2]:
            base = space.with_lags(space.plainest, geometric_lags(window), space.styles[0])
            offered += [replace(base, periods=subset) for subset in subsets]
            if len(space.state(base)):
                for mean, ridge in product(means, POLICY.cycle_ridges[1::2]):
                    offered.append(replace(base, seasonal_mean=mean, cycle_ridge=ridge))
        return self._allowed(offered)

    def first_of(
        self, basis: Basis, search: SearchState, least_ridge: float = 0.0
    ) -> list[Candidate]:
        """Each of its first forms, beside the linear terms of the samples that it reads."""
        ridge = self.settings.ridge
        ridge = max(basis.ridge, least_ridge) if ridge is None else ridge
        bare = replace(self.space.plainest, ridge=ridge, clipped=basis.clipped, tied=True)
        if search.exact:  # a ridge of 0 then stays, and it is solved by QR
            bare = replace(bare, open_ridge=False)
        bare = self.space.with_lags(bare, [0], self.space.styles[0])
        return self._allowed(self._with_form(bare, form) for form in self._forms(basis, search))

    def search_state(self, horizon: int) -> SearchState:
        space = self.space
        settings = self.settings

        def length(delays: int) -> int:
            return len(space.state(space.with_lags(space.plainest, range(delays), space.styles[0])))

        delays = [count for count in DELAYS if count - 1 <= space.depth]
        enough = next((d for d in delays if length(d) >= POLICY.unfolding_length), delays[-1])
        truncated = bool(settings.cutoff or settings.rank)
        plain = space.source != OBSERVED and not truncated and not settings.centres
        asked = tuple(BASES[name] for name in settings.bases)
        return SearchState(self.record, space.samples, horizon, enough, length, plain, asked)

    def neighbours(self, entry: Entry, search: SearchState) -> Changes:
        """Those of its own family, the likeliest first."""
        candidate = entry.candidate
        yield from self._other_steppers(candidate)
        for form in candidate.forms[-1:]:
            styles = [{"style": style} for style in self.space.styles if form.delays > 1]
            yield from self._changed(candidate, form, form.basis.changes(form, search) + styles)
        yield from self._other_solutions(entry)
        for coordinate, other in self._other_lags(candidate):
            yield coordinate, self._opened(other)
        yield from self._other_cycles(candidate)

    def sums(self, entry: Entry, family_leaders: Sequence[Entry], search: SearchState) -> Changes:
        """With the last form of each other family, or with the lags of the linear one."""
        candidate = entry.candidate
        for other in (leader.candidate for leader in family_leaders):
            if other.forms and not other.family <= candidate.family:
                yield from self._added(candidate, other.forms[-1])
            elif candidate.forms and not (other.forms or candidate.direct_form):
                reach = max(other.neighbours, candidate.neighbours)
                summed = replace(other, forms=candidate.forms, clipped=candidate.clipped)
                yield "lags", self._opened(replace(summed, neighbours=reach, keeps_ridge=False))
        # A closure of forms that add up may take more of them, such as one with memory.
        if all(form.basis.accumulates or form.basis.combines for form in candidate.forms):
            for basis in self.space.bases:
                for form in self._forms(basis, search) if basis.accumulates else ():
                    yield from self._added(candidate, form)

    def enlargements(self, entry: Entry, search: SearchState) -> Changes:
        """They take longest to fit, and so come last."""
        candidate = entry.candidate
        for form in candidate.forms:
            yield from self._changed(candidate, form, form.basis.enlargements(form, search))

    def _allowed(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        return [candidate for candidate in candidates if self.space.allows(candidate)]

    def _forms(self, basis: Basis, search: SearchState) -> list[Form]:
        styles = self.space.styles
        forms = []
        for form in basis.first_forms(search):
            if styles == [Style.CHANGES] and not basis.direct:
                form = replace(form, style=Style.CHANGES, delays=max(2, form.delays))
            elif form.style != Style.X and form.style not in styles:
                form = replace(form, style=styles[0])
            forms.append(form)
        return forms

    def _opened(self, candidate: Candidate) -> Candidate:
        """With a ridge that its fit chooses, unless it must stay as it is."""
        stays = self.settings.ridge is not None or candidate.by_qr or candidate.direct_form
        fixed = replace(candidate, open_ridge=False)
        return fixed if stays or candidate.keeps_ridge else fixed.opened

    def _with_form(self, candidate: Candidate, form: Form) -> Candidate:
        """With one more form, in which whatever the user has fixed replaces what it says."""
        settings = self.settings
        given = {"degree": settings.degree, "width": settings.width, "centres": settings.centres}
        fixed: dict[str, Any] = {
            "size" if name == "centres" else name: value
            for name, value in given.items()
            if value is not None and name in form.basis.options and not form.basis.combines
        }
        if settings.neighbours is not None:
            fixed["neighbours"] = min(form.neighbours, settings.neighbours)
        if not self.space.lags_are_open and not form.basis.accumulates:
            fixed |= {"delays": 1, "spacing": 1}
        form = replace(form, **fixed)
        if candidate.tied or form.basis.direct:
            reach = max(candidate.neighbours, form.neighbours)
            candidate = self.space.with_lags(candidate, form.basis.lags(form), form.style)
            candidate = replace(candidate, neighbours=0 if form.basis.direct else reach)
        return self._opened(replace(candidate, forms=(*candidate.forms, form)))

    def _changed(
        self, candidate: Candidate, form: Form, changes: Iterable[dict[str, Any]]
    ) -> Changes:
        """With each of these changes to one of its forms, which then comes last."""
        base = replace(candidate, forms=tuple(each for each in candidate.forms if each != form))
        longest = max(POLICY.longest_z, len(self.space.read_by(form)))
        for change in changes:
            changed = self._with_form(base, replace(form, **change))
            new_form = changed.forms[-1]
            if new_form not in candidate.forms and len(self.space.read_by(new_form)) <= longest:
                yield f"{next(iter(change))} of {form.basis.name}", changed

    def _added(self, candidate: Candidate, form: Form) -> Changes:
        forms = (*candidate.forms, form)
        direct = [each.basis for each in forms if each.basis.direct]
        can_join = not direct or (len(direct) == 1 and direct[0].combines and not form.basis.direct)
        can_join &= sum(each.basis.fades_away for each in forms) < 2
        if can_join and form not in candidate.forms and len(forms) <= _MOST_FORMS:
            ridge = candidate.ridge or POLICY.safe_ridge
            ridge = ridge if self.settings.ridge is None else self.settings.ridge
            clipped = candidate.clipped or form.basis.clipped
            base = replace(candidate, tied=False, clipped=clipped, ridge=ridge, keeps_ridge=False)
            yield f"plus {form}", self._with_form(base, form)

    def _other_solutions(self, entry: Entry) -> Changes:
        """Runs can need another ridge than one step does. Later neighbours then keep it."""
        candidate = entry.candidate
        settings = self.settings
        if settings.ridge is not None or candidate.by_qr:
            return
        if any(form.basis.fades_away and not form.basis.direct for form in candidate.forms):
            # Linear terms can cancel against such a term, and throw a run that leaves the data.
            yield "damped", replace(candidate, damped=not candidate.damped)
        elif entry.exact and not (settings.cutoff or settings.rank or candidate.direct_form):
            yield "QR", replace(candidate, ridge=0.0)
        if candidate.keeps_ridge and not candidate.direct_form:  # it was chosen for another closure
            yield "ridge", replace(candidate, keeps_ridge=False).opened
        for ridge in () if self.space.dynamics.curved else beside(POLICY.ridges, candidate.ridge):
            # A smaller one gained nothing in one step, if the regression saw this form.
            if ridge > candidate.ridge or candidate.direct_form:
                yield "ridge", replace(candidate, ridge=ridge, keeps_ridge=True)

    def _other_lags(self, candidate: Candidate) -> Changes:
        """What the linear terms read."""
        space = self.space
        longest = candidate.lags[-1]
        untied = replace(candidate, tied=False)
        if self.settings.neighbours is None and not candidate.direct_form:
            # A wide stencil does on a bounded grid what the waves do on a periodic one.
            wide = min(2 * candidate.neighbours + 2, self.record.geometry.widest_reach)
            for count in [wide, *beside(range(wide + 1), candidate.neighbours)]:
                yield "neighbours", replace(candidate, neighbours=count)
        if self.record.n_features:
            for count in beside(range(4), len(candidate.feature_lags)):
                lags = tuple(self.settings.first_lag + lag for lag in range(count))
                yield "features", replace(candidate, feature_lags=lags)
        # Beside a kernel, linear lags matter little. A sum still tries the best linear ones.
        if not (candidate.direct_form or any(form.basis.fades_away for form in candidate.forms)):
            for window in beside(space.windows, longest) + beside(space.windows[::3], longest):
                yield "memory", space.with_lags(untied, geometric_lags(window), candidate.style)
            if self.record.sites == 1 and longest < POLICY.longest_z // 4:
                every = range(longest + 1)  # geometric lags have holes
                yield "every lag", space.with_lags(untied, every, candidate.style)
        for style in space.styles:
            yield "style", space.with_lags(untied, candidate.lags, style)
        for window in beside(space.windows[::2], max(candidate.input_lags, default=0)):
            lags = space.input_lags(geometric_lags(window), candidate.stepper)
            yield "inputs", replace(untied, input_lags=lags)

    def _other_cycles(self, candidate: Candidate) -> Changes:
        if self.optional_cycles and candidate.periods:
            yield "no cycles", replace(candidate, periods=(), cycle_ridge=None)
        if candidate.periods and len(self.space.state(candidate)):
            for ridge in beside(POLICY.cycle_ridges, candidate.cycle_ridge) or [0.1]:
                yield "cycle ridge", replace(candidate, cycle_ridge=ridge)

    def _other_steppers(self, candidate: Candidate) -> Changes:
        """They come first: a y that is held too late is an error that no basis can undo."""
        space = self.space
        # A y that is not observed is already the mean over its step, and needs no retiming.
        if self.settings.stepper != AUTO or space.source != OBSERVED or space.dynamics.averaged:
            return
        for name in STEPPERS:
            retimed = replace(candidate, stepper=name)
            x_lags = space.with_lags(retimed, candidate.lags, candidate.style).x_lags
            yield "stepper", replace(retimed, x_lags=x_lags)


@dataclass
class LocalSearch:
    """One family's search. `entries` has one for each test that a candidate took."""

    validator: CrossValidator
    test: Test
    is_late: Callable[[], bool]
    entries: list[Entry]

    @property
    def current(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.test == self.test]

    @property
    def leader(self) -> Entry | None:
        return next(iter(ranked(self.current)), None)

    def take(self, candidate: Candidate) -> bool:
        """Cross-validate it, unless it is the same closure as one that took this test before."""
        known = {entry.fingerprint for entry in self.current}
        entry = self.validator.entry(candidate, self.test, self.leader, known)
        if entry:
            self.entries.append(entry)
        return entry is not None

    def descend(self, offer: Callable[[Entry], Changes], tries: int) -> None:
        """Coordinate descent: follow one coordinate while that gains, and then go to the next."""
        seen = {entry.candidate for entry in self.current}
        seen |= {candidate.opened for candidate in seen if not candidate.keeps_ridge}
        turns: list[str] = []  # the coordinates so far, the latest last
        while tries and (leader := self.leader) and not (leader.is_perfect or self.is_late()):
            untried = [change for change in offer(leader) if change[1] not in seen]
            if not untried:
                return
            coordinate, candidate = min(untried, key=lambda change: _urgency(change[0], turns))
            seen.add(candidate)
            if self.validator.space.affords(candidate, leader.candidate):
                turns = [*(each for each in turns if each != coordinate), coordinate]
                tries -= self.take(candidate)

    def reach(self) -> Reach:
        """That of the leader, which is measured only if the test could still grow."""
        if self.test.open_loop_steps or not self.leader or self.is_late():
            return Reach(self.test.horizon, self.test.open_loop_steps > 0)
        return self.validator.reach(self.leader.candidate)

    def lengthen(self) -> None:
        """If the leader keeps its skill for much longer than the test lasts, test longer."""
        longer = self.validator.costs.test(EARLY, *self.reach())
        leader = self.leader
        is_longer = longer.open_loop_steps > self.test.open_loop_steps
        if leader and (is_longer or longer.horizon > _LONGER * self.test.horizon):
            self.test = longer
            self.take(leader.candidate)


def _urgency(coordinate: str, turns: list[str]) -> int:
    """The present coordinate comes first, then a new one, and then the one that waited longest."""
    if coordinate in turns[-1:]:
        return 0
    return 2 + turns.index(coordinate) if coordinate in turns else 1


@dataclass(frozen=True)
class Start:
    """Where a local search begins: with a family's first candidates, or with its entries so far.

    Attributes:
        tries: How many neighbours it may cross-validate.
        family_leaders: The best of each family, whose terms a tuned one may add to its own.
        is_needed: Whether it must give a closure even when the budget is spent.
    """

    candidates: Sequence[Candidate]
    tries: int
    entries: Sequence[Entry] = ()
    family_leaders: Sequence[Entry] = ()
    is_needed: bool = False


def tuned(
    validator: CrossValidator,
    start: Start,
    test: Test,
    optional_cycles: bool,
    budget: Budget,
    share: float,
) -> tuple[list[Entry], Reach, bool]:
    """Its new entries, its leader's reach, and whether that share of the budget cut it short."""
    proposer = Proposer(validator.space, optional_cycles)
    state = proposer.search_state(test.horizon)
    neighbours = partial(proposer.neighbours, search=state)

    def is_late() -> bool:
        lacks_one = not (search.leader and (start.candidates or search.leader.is_eligible))
        return not (start.is_needed and lacks_one) and budget.spent(share)

    search = LocalSearch(validator, test, is_late, list(start.entries))
    if start.candidates:
        for candidate in takewhile(lambda _: not is_late(), start.candidates):
            search.take(candidate)
        search.lengthen()
        search.descend(neighbours, start.tries)
    else:
        search.descend(
            partial(proposer.sums, family_leaders=start.family_leaders, search=state),
            POLICY.sum_tries,
        )
        search.descend(neighbours, start.tries)
        search.descend(partial(proposer.enlargements, search=state), POLICY.growth_tries)
    return search.entries[len(start.entries) :], search.reach(), budget.ran_out


class Rounds:
    """`entries` has those of every test so far, and `reach` is the longest of any closure."""

    def __init__(self, proposer: Proposer, processes: Workers, budget: Budget) -> None:
        self.proposer = proposer
        self.space = proposer.space
        self.processes = processes
        self.budget = budget
        self.entries: list[Entry] = []
        linear = proposer.linear()
        reaches = processes.map(CrossValidator.reach, [(linear[0],), (linear[-1],)])
        self.reach = Reach.longest(reaches)

    def finalists(self) -> list[Entry]:
        """The entries of the last test, the best first."""
        proposer = self.proposer
        state = proposer.search_state(self._test(EARLY).horizon)
        firsts = {basis: proposer.first_of(basis, state) for basis in self.space.bases}
        starts = [Start(proposer.linear() + proposer.seasonal(), POLICY.tries, is_needed=True)]
        for basis, candidates in firsts.items():
            if candidates:
                starts.append(Start(candidates, POLICY.tries, is_needed=self.space.is_asked(basis)))
        entries = self._compared(self._tuned(starts, POLICY.exploring_share / 2), EARLY, 0)
        if entries and not (entries[0].is_perfect and entries[0].is_eligible):
            waiting = [basis for basis, candidates in firsts.items() if not candidates]
            starts = [self._leading_start(entries), *self._late_starts(waiting, entries)]
            entries += self._tuned(starts, POLICY.exploring_share)
        entries = self._compared(entries, LAST, POLICY.finalists)
        return [entry for entry in entries if entry.is_eligible == entries[0].is_eligible]

    def _test(self, stage: int) -> Test:
        return Costs(self.space).test(stage, *self.reach)

    def _leading_start(self, entries: list[Entry]) -> Start:
        best: dict[Hashable, Entry] = {}
        for entry in entries:
            best.setdefault(entry.candidate.family, entry)
        leader = entries[0]
        own = [entry for entry in self.entries if entry.candidate.family == leader.candidate.family]
        # The bases that the user asked for are added first.
        family_leaders = sorted(
            best.values(), key=lambda e: not any(map(self.space.is_asked, e.candidate.family))
        )
        return Start(
            (), POLICY.further_tries, own, family_leaders, is_needed=not leader.is_eligible
        )

    def _late_starts(self, bases: list[Basis], entries: list[Entry]) -> list[Start]:
        """Some bases suit only data that have proved exact, or build on the leader's form."""
        settings = self.space.settings
        leader = entries[0].candidate
        is_exact = any(entry.exact for entry in entries) and not (settings.cutoff or settings.rank)
        state = self.proposer.search_state(entries[0].test.horizon)
        state = state._replace(exact=is_exact, tuned=next(iter(leader.forms), None))
        ridge = 0.0 if is_exact else leader.ridge
        firsts = [self.proposer.first_of(basis, state, ridge) for basis in bases]
        return [Start(candidates, POLICY.late_tries) for candidates in firsts if candidates]

    def _tuned(self, starts: list[Start], share: float) -> list[Entry]:
        """One local search from each start. They divide a share of the budget among them."""
        cores = self.processes.cores
        turns = ceil(len(starts) / cores)
        test = self._test(EARLY)
        before = POLICY.exploring_share / 2 if self.entries else 0.0
        calls = []
        for index, start in enumerate(starts):
            until = before + (share - before) * (index // cores + 1) / turns
            calls.append((start, test, self.proposer.optional_cycles, self.budget, until))
        found = []
        for entries, reach, ran_out in self.processes.map(tuned, calls, "tuning the families"):
            found += entries
            self.reach = Reach.longest([self.reach, reach])
            self.budget.ran_out |= ran_out
        self.entries += found
        return found

    def _compared(self, entries: list[Entry], stage: int, first: int) -> list[Entry]:
        """The best of each kind, and the first few of all, ranked by one test."""
        test = self._test(stage)
        kept = best_of_each_kind(ranked(entries), first)
        comparable = [entry for entry in kept if entry.test == kept[0].test]
        if not kept or (kept[0].is_eligible and self.budget.spent(POLICY.exploring_share)):
            return comparable
        retaken: list[Any] = [entry for entry in kept if entry.test == test]
        waiting = [entry.candidate for entry in kept if entry.test != test]
        if stage == LAST:
            waiting += _without_products([entry.candidate for entry in kept])
        for batch in (waiting[:2], waiting[2:]):  # the first two set the score to beat
            best = next(iter(ranked(retaken)), None)
            calls = [(candidate, test, best) for candidate in batch]
            retaken += self.processes.map(CrossValidator.entry, calls, "comparing the families")
        self.entries += retaken
        return ranked(retaken) or comparable  # if they all diverge in it, the free runs must decide


def _without_products(finalists: list[Candidate]) -> list[Candidate]:
    """Products can throw a very long run, so they must beat their own linear terms."""
    unbounded = [c for c in finalists if c.forms and all(b.extrapolates for b in c.family)]
    linear = dict.fromkeys(replace(c, forms=(), clipped=False) for c in unbounded)
    return [candidate for candidate in linear if candidate not in finalists]
