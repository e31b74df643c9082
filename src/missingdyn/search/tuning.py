"""The rounds of the search: the first candidates, then their neighbours, and then a last test.

Every candidate of a round takes the same test, so a round is one map over the processes. When the
test changes, the best of each kind takes it anew, and so no family is ever lost.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice, product, zip_longest
from typing import Any

import numpy as np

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
    Test,
    in_order_of_preference,
    ranked,
    ties,
    with_best_of_each_kind,
)
from missingdyn.search.multistep import effort_for

# Each neighbour, under the name of the change that makes it.
Changes = dict[Hashable, Candidate]
_MOST_FORMS = 3

_LONGER = 1.5  # times the horizon, for which the leader must keep its skill to lengthen it
_AT_ONCE = 32  # candidates, between two looks at the progress and the time
_ON_A_BUDGET = 4  # the same, if there is a budget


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

    def first_of(self, basis: Basis, search: SearchState, least_ridge: float) -> list[Candidate]:
        """Each of its first forms, beside the linear terms of the samples that it reads."""
        if self.settings.ridge is None:
            ridge = max(basis.ridge, least_ridge)
        else:
            ridge = self.settings.ridge
        bare = replace(self.space.plainest, ridge=ridge, clipped=basis.clipped, tied=True)
        bare = self.space.with_lags(bare, [0], self.space.styles[0])
        return self._allowed(self._with_form(bare, form) for form in self._forms(basis, search))

    def search_state(self, horizon: int, exact: bool, tuned: Form | None = None) -> SearchState:
        space = self.space
        settings = self.settings

        def length(delays: int) -> int:
            return len(space.state(space.with_lags(space.plainest, range(delays), space.styles[0])))

        delays = [count for count in DELAYS if count - 1 <= space.depth]
        enough = next((d for d in delays if length(d) >= POLICY.unfolding_length), delays[-1])
        truncated = bool(settings.cutoff or settings.rank)
        plain = space.source != OBSERVED and not truncated and not settings.centres
        return SearchState(
            self.record,
            space.samples,
            horizon,
            enough,
            length,
            exact and not truncated,
            plain,
            tuned,
            tuple(BASES[name] for name in settings.bases),
        )

    def neighbours(self, entry: Entry, search: SearchState) -> Changes:
        """Those of its own family, the likeliest first."""
        candidate = entry.candidate
        found = self._other_steppers(candidate)
        found |= self._other_forms(candidate, search)
        found |= self._other_solutions(entry)
        found |= self._other_lags(candidate)
        found |= self._other_cycles(candidate)
        return self._valid(found, candidate)

    def sums(self, entry: Entry, others: Sequence[Entry], search: SearchState) -> Changes:
        """With one more form. `others` are the best of other families."""
        found = self._sums(entry.candidate, others)
        found |= self._with_more_forms(entry.candidate, search)
        return self._valid(found, entry.candidate)

    def enlargements(self, entry: Entry, search: SearchState) -> Changes:
        """The changes that take longest to fit: a larger form, and refining on runs."""
        candidate = entry.candidate
        found: dict[Hashable, Candidate] = {}
        for form in candidate.forms:
            found |= self._changed(candidate, form, form.basis.enlargements(form, search))
        if self._can_be_refined(entry):
            found["refined"] = replace(candidate, refined=True)
        return self._valid(found, candidate)

    def _valid(self, changes: Changes, candidate: Candidate) -> Changes:
        space = self.space
        most = max(2 * POLICY.most_linear_terms, len(space.linear(candidate)))
        others = {change: other for change, other in changes.items() if other != candidate}
        return {k: c for k, c in others.items() if space.allows(c) and len(space.linear(c)) <= most}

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
        return replace(candidate, open_ridge=not (stays or candidate.keeps_ridge), refined=False)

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
        if candidate.tied:
            reach = max(candidate.neighbours, form.neighbours)
            candidate = self.space.with_lags(candidate, form.basis.lags(form), form.style)
            candidate = replace(candidate, neighbours=0 if form.basis.direct else reach)
        return self._opened(replace(candidate, forms=(*candidate.forms, form)))

    def _changed(
        self, candidate: Candidate, form: Form, changes: Iterable[dict[str, Any]]
    ) -> Changes:
        """With each of these changes to one of its forms, which then comes last."""
        others = tuple(each for each in candidate.forms if each != form)
        base = replace(candidate, forms=others)
        longest = max(POLICY.longest_z, len(self.space.read_by(form)))
        found: Changes = {}
        for change in changes:
            changed = self._with_form(base, replace(form, **change))
            new_form = changed.forms[-1]
            if new_form not in candidate.forms and len(self.space.read_by(new_form)) <= longest:
                found[form.basis, *change.items()] = changed
        return found

    def _other_forms(self, candidate: Candidate, search: SearchState) -> Changes:
        if not candidate.forms:
            return {}
        form = candidate.forms[-1]
        styles = [{"style": style} for style in self.space.styles if form.delays > 1]
        return self._changed(candidate, form, form.basis.changes(form, search) + styles)

    def _other_solutions(self, entry: Entry) -> Changes:
        """Runs can need another ridge than one step does. Later neighbours then keep it."""
        candidate = entry.candidate
        found: dict[Hashable, Candidate] = {}
        if self.settings.ridge is not None or candidate.by_qr or candidate.refined:
            return found
        for ridge in () if self.space.dynamics.curved else beside(POLICY.ridges, candidate.ridge):
            found["ridge", ridge] = replace(candidate, ridge=ridge, keeps_ridge=True)
        if any(form.basis.fades_away and not form.basis.direct for form in candidate.forms):
            # Linear terms can cancel against such a term, and throw a run that leaves the data.
            found["damped"] = replace(candidate, damped=not candidate.damped)
        elif entry.exact and not (
            self.settings.cutoff or self.settings.rank or candidate.direct_form
        ):
            found["QR"] = replace(candidate, ridge=0.0)
        return found

    def _sums(self, candidate: Candidate, others: Sequence[Entry]) -> Changes:
        """With the lags of the best linear closure, and with the last form of each other one."""
        found: dict[Hashable, Candidate] = {}
        for entry in others:
            other = entry.candidate
            if other.family == candidate.family:
                continue
            if other.forms:
                found |= self._added(candidate, other.forms[-1])
            elif not candidate.direct_form:
                reach = max(other.neighbours, candidate.neighbours)
                summed = replace(
                    other,
                    forms=candidate.forms,
                    clipped=candidate.clipped,
                    neighbours=reach,
                    keeps_ridge=False,
                )
                found["lags of", other] = self._opened(summed)
        return found

    def _with_more_forms(self, candidate: Candidate, search: SearchState) -> Changes:
        """A closure of forms that add up may take more of them, such as one with memory."""
        found: dict[Hashable, Candidate] = {}
        if all(form.basis.accumulates or form.basis.combines for form in candidate.forms):
            for basis in self.space.bases:
                if basis.accumulates:
                    for form in self._forms(basis, search):
                        found |= self._added(candidate, form)
        return found

    def _added(self, candidate: Candidate, form: Form) -> Changes:
        forms = (*candidate.forms, form)
        direct = [each.basis for each in forms if each.basis.direct]
        can_join = not direct or (len(direct) == 1 and direct[0].combines and not form.basis.direct)
        can_join &= sum(each.basis.fades_away for each in forms) < 2
        if form in candidate.forms or len(forms) > _MOST_FORMS or not can_join:
            return {}
        clipped = candidate.clipped or form.basis.clipped
        ridge = candidate.ridge or POLICY.safe_ridge
        ridge = ridge if self.settings.ridge is None else self.settings.ridge
        base = replace(candidate, tied=False, clipped=clipped, ridge=ridge, keeps_ridge=False)
        return {("plus", form): self._with_form(base, form)}

    def _other_lags(self, candidate: Candidate) -> Changes:
        """What the linear terms read."""
        space = self.space
        settings = self.settings
        found: dict[Hashable, Candidate] = {}
        longest = candidate.lags[-1]
        untied = replace(candidate, tied=False)
        if settings.neighbours is None and not candidate.direct_form:
            # A wide stencil does on a bounded grid what the waves do on a periodic one.
            wide = min(2 * candidate.neighbours + 2, self.record.geometry.widest_reach)
            for count in [wide, *beside(range(wide + 1), candidate.neighbours)]:
                found["neighbours", count] = replace(candidate, neighbours=count)
        if self.record.n_features:
            for count in beside(range(4), len(candidate.feature_lags)):
                lags = tuple(settings.first_lag + lag for lag in range(count))
                found["features", count] = replace(candidate, feature_lags=lags)
        # Beside a kernel, linear lags matter little. A sum still tries the best linear ones.
        if candidate.direct_form or not any(form.basis.fades_away for form in candidate.forms):
            for window in beside(space.windows, longest) + beside(space.windows[::3], longest):
                found["memory", window] = space.with_lags(
                    untied, geometric_lags(window), candidate.style
                )
            if (
                self.record.sites == 1 and longest < POLICY.longest_z // 4
            ):  # geometric lags have holes
                every = range(longest + 1)
                found["every lag", longest] = space.with_lags(untied, every, candidate.style)
        for style in space.styles:
            found[style] = space.with_lags(untied, candidate.lags, style)
        for window in beside(space.windows[::2], max(candidate.input_lags, default=0)):
            lags = space.input_lags(geometric_lags(window), candidate.stepper)
            found["inputs", window] = replace(untied, input_lags=lags)
        return {change: self._opened(each) for change, each in found.items() if each != candidate}

    def _other_cycles(self, candidate: Candidate) -> Changes:
        space = self.space
        found: dict[Hashable, Candidate] = {}
        if self.optional_cycles and candidate.periods:
            found["no cycles"] = replace(candidate, periods=(), cycle_ridge=None)
        if candidate.periods and len(space.state(candidate)):
            for ridge in beside(POLICY.cycle_ridges, candidate.cycle_ridge) or [0.1]:
                found["cycle ridge", ridge] = replace(candidate, cycle_ridge=ridge)
        return found

    def _other_steppers(self, candidate: Candidate) -> Changes:
        """They come first: a y that is held too late is an error that no basis can undo."""
        space = self.space
        # A y that is not observed is already the mean over its step, and needs no retiming.
        if self.settings.stepper != AUTO or space.source != OBSERVED or space.dynamics.averaged:
            return {}
        found: Changes = {}
        for name in STEPPERS:
            retimed = replace(candidate, stepper=name)
            x_lags = space.with_lags(retimed, candidate.lags, candidate.style).x_lags
            found[name] = replace(retimed, x_lags=x_lags)
        return found

    def _can_be_refined(self, entry: Entry) -> bool:
        candidate = entry.candidate
        looks_ahead = STEPPERS[candidate.stepper].ahead
        if entry.exact or candidate.by_qr or candidate.direct_form or looks_ahead:
            return False
        depth = self.space.linear(candidate).depth
        effort = effort_for(
            self.record, self.space.dynamics, entry.terms, depth, entry.test.horizon
        )
        return effort is not None


class Rounds:
    """`latest` has the entry of each candidate in the last test that it took."""

    def __init__(self, proposer: Proposer, processes: Workers, budget: Budget, bar: Any) -> None:
        self.proposer = proposer
        self.space = proposer.space
        self.costs = Costs(proposer.space)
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
        linear = proposer.linear()
        self.test = self._test_for(EARLY, [linear[0], linear[-1]], 1)
        self._first_horizon = self.test.horizon

    def finalists(self) -> list[Entry]:
        """Go through all the rounds. Returns the entries of the last test, the best first."""
        self._take("the first candidates", self.proposer.linear() + self.proposer.seasonal())
        self._take("the first candidates", self._newcomers(0))
        rounds = [
            *((self._neighbours, size) for size in POLICY.rounds_alone),
            *((self._sums_and_neighbours, size) for size in POLICY.rounds_with_sums),
            *((self._enlargements, size) for size in POLICY.rounds_of_growth),
            (self._neighbours, POLICY.last_round),
        ]
        for number, (offer, (families, batch)) in enumerate(rounds, 1):
            if self._is_over():
                break
            self._lengthen()
            self._tune(offer, families, batch, self._newcomers(number))
        if self._eligible() and not self.budget.spent(POLICY.exploring_share):
            self._lengthen()
            has_open_loop = self.test.open_loop_steps > 0
            self._change_to(self.costs.test(LAST, self._lead, has_open_loop))
        return self._eligible()

    def _neighbours(self, leader: Entry) -> Changes:
        return self.proposer.neighbours(leader, self._state())

    def _sums_and_neighbours(self, leader: Entry) -> Changes:
        sums = self.proposer.sums(leader, self._leaders()[: POLICY.summed_families], self._state())
        return _in_turn(sums, self._neighbours(leader))

    def _enlargements(self, leader: Entry) -> Changes:
        if leader.score > self._eligible()[0].score + POLICY.reach_of_growth:
            return {}
        return self.proposer.enlargements(leader, self._state())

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
        return self.proposer.search_state(self._first_horizon, is_exact, tuned)

    def _newcomers(self, number: int) -> list[Candidate]:
        """The first candidates of each basis that has none yet. Some build on a tuned relative."""
        found = []
        best = [entry.candidate for entry in self._leaders()[:2] if entry.candidate.forms]
        for basis in self.space.bases:
            must_wait = number < basis.first_round and len(self.space.bases) > 1
            if basis in self._entered or must_wait:
                continue
            relatives = [each for each in best if each.forms[-1].basis.name == basis.name]
            if basis.direct and relatives:
                search = self._state(tuned=relatives[0].forms[-1])
                own = self.proposer.first_of(basis, search, relatives[0].ridge)
            else:
                own = self.proposer.first_of(basis, self._state(), 0.0)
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
        """One round: the best families that have something to try each try a batch of it."""
        leaders = self._leaders()
        moves = []
        offers = (self._untried(leader, offer(leader)) for leader in leaders)
        for untried in islice(filter(None, offers), families):
            moves += untried[:batch]
        references = [leader for leader, _, _ in moves] + leaders[:1] * len(newcomers)
        self._take("tuning", [candidate for *_, candidate in moves] + newcomers, references)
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
            *self.processes.map(CrossValidator.reach, [(c, horizon) for c in candidates]),
            strict=True,
        )
        self._lead = max(self._lead, *leads)
        return self.costs.test(stage, self._lead, any(lasts))

    def _lengthen(self) -> None:
        """If the best so far keeps its skill for much longer than the test lasts, test longer."""
        best = self._eligible()[0].candidate
        test = self.test
        is_at_its_limit = self._lead == self.costs.longest_horizon > test.horizon
        if best in self._scouted or test.open_loop_steps or is_at_its_limit:
            return
        self._scouted.add(best)
        longer = self._test_for(EARLY, [best], test.horizon)
        if longer.open_loop_steps or longer.horizon > _LONGER * test.horizon:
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

    def _take(
        self, name: str, candidates: list[Candidate], references: Sequence[Entry] = ()
    ) -> None:
        """The present test. Each is compared with its reference, or else with the best so far."""
        best = next(iter(ranked(self._current.values())), None)
        calls = {}
        for index, candidate in enumerate(candidates):
            if candidate.identity not in self._current:
                reference = references[index] if index < len(references) else best
                calls[candidate.identity] = (candidate, reference)
        waiting = list(calls.values())
        size = _AT_ONCE if np.isinf(self.budget.seconds) else _ON_A_BUDGET
        for first in range(0, len(waiting), size):
            if self._current and self.budget.spent(POLICY.exploring_share) and self._is_over():
                return
            batch = waiting[first : first + size]
            entries = self.processes.map(
                CrossValidator.entry, [(c, self.test, reference) for c, reference in batch]
            )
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
