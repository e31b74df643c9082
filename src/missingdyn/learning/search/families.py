"""What is proposed, in order: memories, cycles, the forms that each basis offers, refinements."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from missingdyn.closures.bases import searched_bases
from missingdyn.closures.bases.protocol import DELAYS, Basis, Form, Room, Style, beside
from missingdyn.closures.steppers import STEPPERS
from missingdyn.learning import refinement
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.judge import other_ridges
from missingdyn.learning.search.loop import Family
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.standings import Entry, Standings
from missingdyn.stepping.dynamics import OBSERVED
from missingdyn.support.lags import ladder
from missingdyn.support.options import AUTO

Changes = dict[Hashable, Candidate]


class Proposer:
    def __init__(self, space: Space, standings: Standings, optional_cycles: bool) -> None:
        self.space, self.standings, self.optional_cycles = space, standings, optional_cycles
        self.record, self.settings = space.record, space.settings

    def families(self) -> Iterator[Family]:
        yield Family("memory", self.memories(), [self._other_structures])
        if self.standings.best is None:  # they all diverged
            return
        if self.record.periods:
            yield Family("cycles", self._cycles(), [self._other_structures])
        bases = searched_bases(self.settings.basis)
        if self.record.sites > 1 and not self.space.is_frugal:
            yield from (self._of_the_present(basis) for basis in bases if basis.present_first)
        # On a grid a kernel is dear to run, so it must beat the best that the others can make.
        dear = [b for b in bases if self.record.sites > 1 and not b.suits_grids]
        for group in ([basis for basis in bases if basis not in dear], dear):
            yield from map(self._family_of, group)
            if not self.space.is_frugal:
                yield from self._second_helpings(group)
        if self.space.is_frugal:
            return
        yield Family("the last details", [self._best.candidate], [self._other_details])
        yield Family("the last details", self._less_damped())
        yield Family("refinements", self._refinements())

    def _second_helpings(self, bases: Sequence[Basis]) -> Iterator[Family]:
        """If the best closure is made of forms that add up, it may take more, and other lags."""

        def adds_up() -> bool:
            return all(form.basis.accumulates for form in self._best.candidate.forms)

        for basis in bases:
            if basis.accumulates and not basis.tunable and self._best.candidate.forms and adds_up():
                yield self._family_of(basis)
        if bases and adds_up():
            yield Family("memory", [self._best.candidate], [self._other_structures])

    def memories(self) -> list[Candidate]:
        """The two shortest, and every other one back from the longest."""
        space = self.space
        windows = space.windows[:2] + ([] if space.is_frugal else sorted(space.windows[:1:-2]))
        offered = product(map(ladder, windows), space.styles)
        return self._allowed([space.with_lags(space.plainest, *each) for each in offered])

    @property
    def _best(self) -> Entry:
        assert self.standings.best is not None
        return self.standings.best

    def _family_of(self, basis: Basis) -> Family:
        turns = [partial(self._other_forms, turn=turn) for turn in range(basis.turns)]
        return Family(basis.name, self._first_forms(basis), turns)

    def _of_the_present(self, basis: Basis) -> Family:
        """Many sites can fix a local law in detail. Memory, if it came first, would stand in."""
        family = self._family_of(basis)
        first = [c for c in family.first if c.forms[-1].style == Style.X]
        return replace(family, name=f"{basis.name} of the present", first=first)

    def _allowed(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        return [candidate for candidate in candidates if self.space.allows(candidate)]

    def _opened(self, candidate: Candidate) -> Candidate:
        """With a ridge that its evaluation chooses, unless it must stay as it is."""
        stays = self.settings.ridge is not None or candidate.by_qr or candidate.direct_form
        return replace(candidate, open_ridge=not stays)

    def _cycles(self) -> list[Candidate]:
        """Which periods the mean follows, and whether the coefficients do."""
        space, best, periods = self.space, self._best.candidate, self.record.periods
        subsets = [periods, (), *zip(periods)] if self.optional_cycles else [periods]
        offered = [replace(best, periods=subset) for subset in subsets]
        short = [space.with_lags(best, ladder(w), space.styles[0]) for w in space.windows[:2]]
        # Anomalies have lost their seasonal mean, but may still behave as the season says.
        means = (True, False) if self.optional_cycles else (True,)
        for base, mean, ridge in product([best, *short], means, POLICY.cycle_ridges[1::2]):
            if len(space.state(base)):
                offered.append(
                    replace(base, periods=periods, seasonal_mean=mean, cycle_ridge=ridge)
                )
        return self._allowed(offered)

    def _other_structures(self, candidate: Candidate) -> Changes:
        """What the linear terms read."""
        space, settings, found = self.space, self.settings, dict[Hashable, Candidate]()
        if settings.neighbours is None and not candidate.direct_form:
            # A wide stencil does on a bounded grid what the waves do on a periodic one.
            wide = min(2 * candidate.neighbours + 2, self.record.geometry.widest_reach)
            for count in [*beside(range(wide + 1), candidate.neighbours), wide]:
                found["neighbours", count] = replace(candidate, neighbours=count)
        for count in (
            beside(range(4), len(candidate.feature_lags)) if self.record.n_features else ()
        ):
            lags = tuple(settings.first_lag + lag for lag in range(count))
            found["features", count] = replace(candidate, feature_lags=lags)
        longest, untied = candidate.lags[-1], replace(candidate, tied=False)
        for window in beside(space.windows, longest) + beside(space.windows[::3], longest):
            found["memory", window] = space.with_lags(untied, ladder(window), candidate.style)
        if self.record.sites == 1 and longest < POLICY.longest_z // 4:  # the ladder has holes
            found["every lag"] = space.with_lags(untied, range(longest + 1), candidate.style)
        for style in space.styles:
            found[style] = space.with_lags(untied, candidate.lags, style)
        for window in beside(space.windows[::2], max(candidate.input_lags, default=0)):
            lags = space.input_lags(ladder(window), candidate.stepper)
            found["inputs", window] = replace(candidate, input_lags=lags)
        found = {change: self._opened(c) for change, c in found.items() if c != candidate}
        details = self._other_details(candidate)
        # Looking ahead would rule out every nonlinear term of the present, so it comes last.
        found |= {change: c for change, c in details.items() if not STEPPERS[c.stepper].ahead}
        most = max(2 * POLICY.most_linear_terms, len(space.linear(candidate)))
        return {k: c for k, c in found.items() if space.allows(c) and len(space.linear(c)) <= most}

    def _other_details(self, candidate: Candidate) -> Changes:
        """The stepper, the cycles and the ridge."""
        space, settings, found = self.space, self.settings, dict[Hashable, Candidate]()
        # A y that is not observed is already the mean over its step, and needs no retiming.
        if settings.stepper == AUTO and space.source == OBSERVED and not space.dynamics.averaged:
            for name in STEPPERS:
                retimed = replace(candidate, stepper=name)
                x_lags = space.with_lags(retimed, candidate.lags, candidate.style).x_lags
                found[name] = replace(retimed, x_lags=x_lags)
        if self.optional_cycles and candidate.periods:
            found["no cycles"] = replace(candidate, periods=(), cycle_ridge=None)
        if candidate.cycle_ridge is not None:
            for ridge in beside(POLICY.cycle_ridges, candidate.cycle_ridge):
                found["cycle ridge", ridge] = replace(candidate, cycle_ridge=ridge)
        if settings.ridge is None and not candidate.by_qr:
            found |= {("ridge", other.ridge): other for other in other_ridges(candidate)}
            fading = any(form.basis.fades_away for form in candidate.forms)
            if self._room().exact and not fading:
                found["QR"] = replace(candidate, ridge=0.0)
        return {change: c for change, c in found.items() if c != candidate and space.allows(c)}

    def _less_damped(self) -> list[Candidate]:
        """On smooth data, a ridge that costs forecasts nothing can still drain a long run."""
        best = self._best.candidate
        if self.settings.ridge is not None or best.ridge < POLICY.safe_ridge or best.direct_form:
            return []
        return [replace(best, ridge=POLICY.safe_ridge**2)]

    def _room(self, basis: Basis | None = None) -> Room:
        space, record, settings = self.space, self.record, self.settings

        def length(delays: int) -> int:
            return len(space.state(space.with_lags(space.plainest, range(delays), space.styles[0])))

        delays = [count for count in DELAYS if count - 1 <= space.depth]
        enough = next((d for d in delays if length(d) >= POLICY.unfolding_length), delays[-1])
        is_promising = basis and basis.name not in self.standings.given_up
        tuned = self._tuned(basis) if basis and is_promising else None
        truncated = bool(settings.cutoff or settings.rank)
        return Room(
            record,
            space.samples,
            self.standings.horizon,
            enough,
            length,
            exact=self._best.exact and not truncated,
            plain=space.source != OBSERVED and not truncated and not settings.centres,
            tuned=tuned.forms[-1] if tuned else None,
        )

    def _tuned(self, basis: Basis) -> Candidate | None:
        """The best so far whose last form has this basis's name."""
        candidates = (entry.candidate for entry in self.standings.ranked(complete=False))
        return next(
            (c for c in candidates if c.forms and c.forms[-1].basis.name == basis.name), None
        )

    def _first_forms(self, basis: Basis) -> list[Candidate]:
        """Each beside the linear terms of the samples that it reads, and joined to the best."""
        space, best, offered = self.space, self._best.candidate, []
        start = self._tuned(basis) if basis.direct else None
        ridge = max(basis.ridge, start.ridge) if start else basis.ridge
        if self.settings.ridge is not None:
            ridge = self.settings.ridge
        bare = replace(best, forms=(), cycle_ridge=None, ridge=ridge, local=False, tied=True)
        bare = replace(bare, fenced=basis.fenced)
        if basis.direct:
            bare = replace(bare, neighbours=0, feature_lags=space.plainest.feature_lags)
        for form in basis.first_forms(self._room(basis)):
            if best.style == Style.CHANGES and not basis.direct:
                form = replace(form, style=Style.CHANGES, delays=max(2, form.delays))
            elif form.style != Style.X and form.style not in space.styles:
                form = replace(form, style=space.styles[0])
            offered.append(self._with_form(bare, form))
            has_room = best.direct_form is None or best.direct_form.basis.combines
            if has_room and not basis.direct and (basis.accumulates or space.source == OBSERVED):
                joined = replace(best, tied=False, fenced=best.fenced or basis.fenced)
                offered.append(self._with_form(replace(joined, ridge=best.ridge or ridge), form))
        return [c for c in self._allowed(offered) if len(set(c.forms)) == len(c.forms)]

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
            if self.space.lags_are_open:
                candidate = self.space.with_lags(candidate, form.basis.lags(form), form.style)
            candidate = replace(candidate, neighbours=reach)
        return self._opened(replace(candidate, forms=(*candidate.forms, form)))

    def _other_forms(self, candidate: Candidate, turn: int) -> Changes:
        """The last form, changed as its basis suggests."""
        *earlier, form = candidate.forms
        base, room, found = replace(candidate, forms=tuple(earlier)), self._room(), {}
        changes = form.basis.changes(form, room, turn)
        changes += [{"style": style} for style in self.space.styles if turn == 0 and candidate.tied]
        longest = max(POLICY.longest_z, len(self.space.read_by(form)))
        for change in changes:
            other = self._with_form(base, replace(form, **change))
            if (
                other.forms != candidate.forms
                and len(self.space.read_by(other.forms[-1])) <= longest
            ):
                found[tuple(change.items())] = other
        return {change: other for change, other in found.items() if self.space.allows(other)}

    def _refinements(self) -> list[Candidate]:
        """The best that is small enough, of each of the two best kinds."""
        found: dict[Any, Candidate] = {}
        best, reach = self._best, POLICY.within_reach[1] / 3
        for entry in [] if best.exact else self.standings.ranked(complete=False):
            candidate, depth = entry.candidate, self.space.linear(entry.candidate).depth
            plain = not (
                candidate.by_qr or candidate.direct_form or STEPPERS[candidate.stepper].ahead
            )
            sizes = self.record, self.space.dynamics, entry.terms, depth, self.standings.horizon
            if plain and entry.score < best.score + reach and refinement.plan_for(*sizes):
                kind = frozenset(form.basis for form in candidate.forms)
                found.setdefault(kind, replace(candidate, refined=True))
        return list(found.values())[: POLICY.batch if self.record.n_inputs else 2]
