"""Pick the winner among the finalists, and say why.

Long free runs show whether each is stable and keeps the record's climate. Held-out ensembles
choose the winner's noise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from missingdyn._util.arrays import Floats, Ints, evenly, rounded_up, stream, within
from missingdyn._util.errors import InputError, listed
from missingdyn._util.parallel import Workers
from missingdyn.closure.bases.pod import LinearTerm
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.fit import with_noise
from missingdyn.closure.fit_averaging import with_law
from missingdyn.closure.run import run
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import OBSERVED, Setup
from missingdyn.options import AUTO, NOISES
from missingdyn.scores.climate import BLOCKS, ClimateError, ClimateReference, Climatology, in_blocks
from missingdyn.search.candidates import POLICY, Recipe, SearchSpace
from missingdyn.search.cross_validation import CrossValidator
from missingdyn.search.folds import (
    Costs,
    Entry,
    Test,
    best_of_each_kind,
    ties,
)

_TERM_WORK = 10  # multiplications that a term costs beyond one for each output; a drift costs more

_TRIES = 3  # of a factor on the noise

_NO_SKILL = 0.97  # of climatology's RMSE


class FreeRun(NamedTuple):
    """How a closure's long runs compare with the record, and how long and many they were."""

    climate: ClimateError
    steps: int
    members: int

    @property
    def stable(self) -> bool:
        return bool(np.isfinite(self.climate.error)) and not self.climate.grows


def free_run(space: SearchSpace, closure: Closure, terms: int, horizon: int, seed: int) -> FreeRun:
    """Run it with noise from some states of the record, and compare its climate with theirs."""
    record = space.record
    every = max(1, horizon // POLICY.leads)
    starts, steps = _plan(space, closure, terms, horizon)
    if not Costs(space).free_runs_are_cheap:  # then it ends as soon as it is far outside the data
        bounds = record.bounds[:, : record.nx]
        closure = replace(closure, x_range=bounds + np.outer([-1, 1], np.ptp(bounds, axis=0)))
    free = run(
        closure,
        space.dynamics,
        record,
        starts,
        steps,
        stream(seed, "climate"),
        every=every,
        y_every=every,
    )
    if free.diverged or free.y is None:
        return FreeRun(ClimateError(np.inf), steps, len(starts))
    states = np.concatenate([_unwound(free.x, record), free.y])
    states = states[:, :, :, 0, : max(1, free.x.shape[-1] - 1)]
    settled = states[..., states.shape[-1] // 5 :]  # the start is forgotten after a fifth
    replicate = settled.shape[-1] // max(1, BLOCKS // len(starts))
    lags = min(POLICY.free_horizons * horizon // every, replicate, record.length // every // BLOCKS)
    climate = _climate_reference(space, every, lags // 4).compared(settled)
    return FreeRun(climate, steps, len(starts))


@lru_cache(maxsize=1)
def _climate_reference(space: SearchSpace, every: int, lags: int) -> ClimateReference:
    record = space.record
    x = _unwound(record.x[..., ::every], record)
    states = np.concatenate([x, record.y[..., ::every]])[:, :, None]
    return ClimateReference(in_blocks(states, BLOCKS), len(x), record.geometry, lags)


def _unwound(x: Floats, record: Record) -> Floats:
    """With the cosine and the sine of each angle in its place."""
    angles = record.rules.angles
    if angles:
        plain = np.delete(x, [angle.channel for angle in angles], axis=0)
    else:
        plain = x
    return np.concatenate([plain, *(angle.waves(x[angle.channel]) for angle in angles)])


def _plan(space: SearchSpace, closure: Closure, terms: int, horizon: int) -> tuple[Ints, int]:
    """The members together run for twice the record, and for longer if that is cheap."""
    record = space.record
    members = max(1.0, POLICY.free_members / record.sites**POLICY.site_worth)
    steps = POLICY.free_horizons * horizon
    step_work = record.sites * (terms + _TERM_WORK * record.nx) * (record.ny + _TERM_WORK)
    # The members and the steps give way by the same factor.
    cut = min(1.0, np.sqrt(POLICY.free_work / (members * steps * step_work)))
    count = rounded_up(int(members * cut) or 1, POLICY.group) if members > 2 else 1
    affordable = min(POLICY.free_steps, POLICY.free_value_steps / record.x[..., 0].size)
    covering = min(2 * record.length, affordable) / count
    steps = int(max(steps * cut, covering))
    if space.dynamics.takes_one_state:
        count = min(count, POLICY.group)
        steps = min(steps, POLICY.slow_steps)
    steps += 2 * closure.depth
    starts = record.starts(closure.depth)
    if record.n_inputs:
        room = record.driven_for(starts)
        steps = min(steps, max(1, int(room.max()) * 3 // 4))
        starts = starts[room >= steps]
    return np.resize(evenly(starts, count), count), steps


class Finalist(NamedTuple):
    """A recipe's closure of the whole record, and its free run."""

    recipe: Recipe
    closure: Closure
    run: FreeRun


class Skill(NamedTuple):
    """RMSE as shares of that of two simple forecasts, at each lead from 1."""

    over_persistence: Floats
    over_climatology: Floats
    open_loop: tuple[int, float] | None  # its steps, and its share of climatology's


def closure_of(validator: CrossValidator, recipe: Recipe, without: int | None = None) -> Closure:
    """With its noise and its damping."""
    space = validator.space
    candidate = recipe.candidate
    closure = scored = validator.closure(candidate, without)
    spans = space.spans_without(without, closure.depth)
    if 2 * validator.fitter.problem(candidate.design).size > space.samples:
        # It nearly passes through its own samples, so only those of another fold show its errors.
        unseen = len(space.folds) // 2 if without is None else without
        scored = validator.closure(candidate, unseen)
        spans = within(space.spans, *space.folds[unseen])
    settings = replace(space.settings, noise=recipe.noise)
    by_waves = not validator.costs.free_runs_are_cheap
    noise = with_noise(scored, space.record, settings, spans=spans, by_waves=by_waves).noise
    closure = _scaled(replace(closure, noise=noise), recipe.factor)
    if space.dynamics.curved:  # its averaging depends on its noise
        spans = validator.law_spans(closure, without) if without is not None else spans
        closure = with_law(closure, space.record, space.dynamics, spans)
    return _damped(closure, space.record, recipe.damping)


def outcome_of(validator: CrossValidator, recipe: Recipe, test: Test) -> Finalist:
    """If its free run diverges, clipping is tried, where another run can be afforded."""
    candidate = recipe.candidate
    closure = closure_of(validator, recipe)
    free = free_run(
        validator.space, closure, validator.fitter.size(candidate), test.horizon, validator.seed
    )
    if (
        np.isinf(free.climate.error)
        and not candidate.clipped
        and validator.costs.free_runs_are_cheap
    ):
        return outcome_of(
            validator, replace(recipe, candidate=replace(candidate, clipped=True)), test
        )
    return Finalist(recipe, closure, free)


def calibrated(validator: CrossValidator, recipe: Recipe, test: Test) -> tuple[Recipe, Floats]:
    """With the factor at which held-out ensembles spread as far as they err, and their log CRPS."""
    scorer = validator.scorer(test)
    folds = validator.folds_of(recipe.candidate, test)
    closures = {fold: closure_of(validator, recipe, fold) for fold in folds}
    terms = max(validator.fitter.size(recipe.candidate), POLICY.most_linear_terms)
    work = POLICY.ensemble_work / (terms * len(folds))
    later = slice(len(scorer.leads) // 2, None)
    tried: list[tuple[float, float, Floats]] = []  # log factor, log of spread over error, CRPS
    size = 0.0
    slope = 1.0
    # Where the drift is nonlinear in y, another spread of y would move the mean of x.
    for _ in range(1 if validator.space.dynamics.curved else _TRIES):
        found = [scorer.ensembles(_scaled(closures[k], np.exp(size)), k, work) for k in folds]
        variance, error, crps = map(np.concatenate, zip(*found, strict=True))
        if not len(crps):
            return recipe, np.full(1, np.inf)
        excess = float(np.log(variance.mean(axis=0) / error.mean(axis=0))[later].mean()) / 2
        by_block = np.log(variance / error)[:, later].mean(axis=1) / 2
        if tried:  # the spread saturates, so it answers a change of the noise only in part
            slope = float(np.clip((excess - tried[-1][1]) / (size - tried[-1][0]), 0.3, 1.0))
        tried.append((size, excess, np.log(crps).mean(axis=1)))
        # It takes clear evidence to leave 1, and less to go on. A large gap always counts.
        chance = by_block.std() / np.sqrt(len(by_block)) * (1 if size else 2)
        if abs(excess) < np.clip(chance, *POLICY.spread_gaps):
            break
        size -= excess / slope
    size, _, scores = min(tried, key=lambda each: abs(each[1]))
    return replace(recipe, factor=float(np.exp(size))), scores


def skill(validator: CrossValidator, recipe: Recipe, test: Test, is_held_out: bool) -> Skill:
    """Of the closures that never saw a fold, or else of the last fit, on the same starts."""
    scorer = validator.scorer(test)
    record = validator.space.record
    climatology = Climatology.of(record)
    leads = np.arange(test.horizon + 1)
    found = []
    open_loop = []
    steps = 0
    for fold in validator.folds_of(recipe.candidate, test):
        closure = validator.closure(recipe.candidate, fold if is_held_out else None)
        closure = _damped(closure, record, recipe.damping)
        times = scorer.starts[fold]
        truth = scorer.truth(times, leads)
        clock = record.time_of(times)[:, None] + record.dt * leads
        simple = truth[..., :1], climatology.mean_at(clock).reshape(truth.shape)
        errors = [scorer.errors(closure, times, leads), *(scorer.squared(s, truth) for s in simple)]
        found.append(np.mean(np.nan_to_num(errors, nan=POLICY.worst_error), axis=1))
        if test.open_loop_steps:
            open_loop.append(
                np.nan_to_num(scorer.open_loop_errors(closure, fold), nan=POLICY.worst_error)
            )
            steps = max(steps, int(scorer.open_loop(fold).steps.max()))
    ours, *others = np.sqrt(np.concatenate(found, axis=1).mean(axis=1))[:, 1:]
    persistence, usual = np.maximum(others, np.finfo(float).eps)
    if not open_loop:
        return Skill(ours / persistence, ours / usual, None)
    whole = float(np.sqrt(np.concatenate(open_loop).mean()) / usual.mean())
    return Skill(ours / persistence, ours / usual, (steps, whole))


def _damped(closure: Closure, record: Record, damping: float) -> Closure:
    if not damping:
        return closure
    z = Embedding.around(record, range(record.nx), [0])
    rate = damping / record.dt
    weights = -rate * np.eye(record.nx)
    offset = rate * record.statistics[0][: record.nx]
    term = LinearTerm(z, np.arange(record.ny), weights[None], offset[None])
    return replace(closure, mean=replace(closure.mean, terms=(*closure.mean.terms, term)))


def _scaled(closure: Closure, factor: float) -> Closure:
    return replace(closure, noise=closure.noise and closure.noise.scaled(factor))


class Selection:
    """`tried` keeps each free run that the choice rests on, by the entry that it came from."""

    def __init__(
        self,
        space: SearchSpace,
        entries: Sequence[Entry],
        processes: Workers,
        stop: Callable[[], bool],
    ) -> None:
        if not entries:
            raise _all_diverged()
        self.space = space
        self.processes = processes
        self.stop = stop
        self.entries = entries
        self.test = entries[0].test
        self.is_cheap = Costs(space).free_runs_are_cheap
        self.tried: dict[Entry, Finalist] = {}

    def winner(self) -> tuple[Entry, Finalist]:
        if self.space.settings.aim == "climate":
            entry = self._truest()
            return entry, self._tuned(self.tried[entry])
        entry = self._best_forecaster()
        if self.space.settings.noise == AUTO and not self.stop():
            return entry, self._with_best_noise(self.tried[entry])
        return entry, self.tried[entry]

    def _run_in_turn(self, finalists: Sequence[Entry]) -> Iterator[tuple[Entry, Finalist]]:
        """The best with memory and the best without come first, since either side may fail.

        As many run at once as there are cores. Those that are never asked for change nothing.
        """
        remembers = finalists[0].candidate.remembers
        others = [entry for entry in finalists if entry.candidate.remembers != remembers]
        in_order = finalists
        if not self.is_cheap:
            in_order = list(dict.fromkeys([finalists[0], *others[:2], *finalists]))
        noise = self.space.settings.noise
        memory = self.space.memory_of_changes
        for first in range(0, len(in_order), self.processes.cores):
            some = in_order[first : first + self.processes.cores]
            recipes = [Recipe(entry.candidate, noise, memory_of_changes=memory) for entry in some]
            for entry, outcome in zip(some, self._outcomes(recipes), strict=True):
                self.tried[entry] = outcome
                yield entry, outcome

    def _outcomes(self, recipes: Sequence[Recipe]) -> list[Finalist]:
        return self.processes.map(outcome_of, [(recipe, self.test) for recipe in recipes])

    def _keeps_climate(self, outcome: Finalist) -> bool:
        """Any open-loop runs have shown that. Transients have no climate to keep."""
        if self.test.open_loop_steps and self.space.by_trajectories:
            return bool(np.isfinite(outcome.run.climate.error))
        return outcome.run.stable and (
            self.test.open_loop_steps > 0 or outcome.run.climate.error <= 1
        )

    def _score(self, entry: Entry) -> float:
        """Its priced score, with a penalty if its free run misses the climate or grows.

        A record of a transient does not show where that ends, so the true law can seem to grow.
        """
        outcome = self.tried[entry]
        if self._keeps_climate(outcome):
            return entry.priced_score
        penalty = POLICY.for_climate if outcome.run.stable else POLICY.for_stability
        return entry.priced_score + penalty

    def _best_forecaster(self) -> Entry:
        """They run in turn, until none that is left can win or the work is spent."""
        for _ in self._run_in_turn(self.entries):
            least = min(map(self._score, self._bounded()), default=np.inf)
            can_win = [e for e in self.entries if e not in self.tried and e.priced_score < least]
            has_one = any(each.run.stable for each in self.tried.values())
            if not can_win or (has_one and (self.stop() or not self.is_cheap)):
                break
        if not self._bounded():
            raise _all_diverged()
        return min(self._bounded(), key=self._score)

    def _truest(self) -> Entry:
        """The best of each kind runs, until one has the record's climate or the work is spent."""
        for _, outcome in self._run_in_turn(best_of_each_kind(self.entries, 1)):
            has_one = any(each.run.stable for each in self.tried.values())
            is_enough = not self.is_cheap and len(self.tried) >= POLICY.finalists
            if _is_true(outcome) or (has_one and (is_enough or self.stop())):
                break
        if not self._bounded():
            raise _all_diverged()
        stable = [entry for entry in self._bounded() if self.tried[entry].run.stable]
        distances = {e: self.tried[e].run.climate.distance for e in stable or self._bounded()}
        bar = (1 + POLICY.for_climate) * min(distances.values())
        return next(entry for entry, distance in distances.items() if not distance > bar)

    def _tuned(self, best: Finalist) -> Finalist:
        """Change the noise and the damping while that brings the climate clearly closer."""
        space = self.space
        rules = self.space.record.rules
        damps = space.source != OBSERVED and not (rules.angles or rules.conserved)
        damps = damps and not best.closure.rule.ahead
        damping = POLICY.damping_step / self.test.horizon
        factor = POLICY.noise_step
        if space.settings.noise == AUTO and not self.stop():
            others = [replace(best.recipe, noise=law) for law in self._other_laws()]
            best = min(best, *self._outcomes(others), best, key=_distance)
        tries = POLICY.climate_tries if self.is_cheap else 1
        for _ in range(tries):
            if self.stop() or _is_true(best):
                break
            now = best.recipe
            offered = []
            if best.closure.noise and not space.dynamics.curved:
                offered += [replace(now, factor=now.factor * f) for f in (factor, 1 / factor)]
            if damps:
                offered += [replace(now, damping=now.damping + d) for d in (damping, -damping)]
            other = min(self._outcomes(offered), key=_distance, default=best)
            if _distance(other) < POLICY.truer * _distance(best):
                best = other
            else:
                damping = damping / 3
                factor = factor ** (1 / 3)
        return best

    def _bounded(self) -> list[Entry]:
        return [e for e, each in self.tried.items() if np.isfinite(each.run.climate.error)]

    def _with_best_noise(self, usual: Finalist) -> Finalist:
        """The law with the best held-out ensembles, the simplest in a tie, that spoils nothing."""
        noise = usual.closure.noise
        is_white = noise is not None and not noise.warm_up and not len(noise.embedding)
        laws = [*([] if is_white else ["white"]), AUTO, *self._other_laws()]
        calls = [(replace(usual.recipe, noise=law), self.test) for law in laws]
        scored = self.processes.map(calibrated, calls)
        best = min((scores for _, scores in scored), key=np.mean)
        if not np.isfinite(best).all():
            return usual
        margin = POLICY.close / 2  # a CRPS is like the root of a squared error
        tied = [recipe for recipe, scores in scored if ties(scores, best, margin)]
        by_score = [recipe for recipe, _ in sorted(scored, key=lambda each: each[1].mean())]
        harmless = []
        for recipe in dict.fromkeys(tied + by_score):
            if recipe == usual.recipe:
                outcome = usual
            else:
                outcome = self._outcomes([recipe])[0]
            if self._keeps_climate(outcome):
                return outcome
            if outcome.run.stable and _distance(outcome) <= _distance(usual) + POLICY.harmless:
                harmless.append(outcome)
        nearest = min(map(_distance, harmless), default=0.0)
        return next((each for each in harmless if _distance(each) <= 2 * nearest), usual)

    def _other_laws(self) -> list[str]:
        """Those that are not Gaussian. They draw each site by itself, which takes long."""
        return [law for law in NOISES if self.is_cheap and law not in ("white", "ar1")]


def _distance(outcome: Finalist) -> float:
    if outcome.run.stable:
        return outcome.run.climate.distance
    return np.inf


def _is_true(outcome: Finalist) -> bool:
    """Whether its climate is as near to the record's as another record's would be."""
    return _distance(outcome) < POLICY.true_climate


def _all_diverged() -> InputError:
    return InputError(
        "Every candidate closure diverged. Check the dynamics and the time step, remove any "
        f"trend, or leave none of {listed('m', 'n', 'basis')} on auto."
    )


def candidate_table(entries: Iterable[Entry], selection: Selection, winner: Entry) -> pd.DataFrame:
    """`forecast_error` is a geometric mean over the leads up to `horizon`, in variances."""
    latest = {entry.candidate: entry for entry in [*entries, *selection.entries]}.values()
    rows = []
    for entry in sorted(latest, key=lambda e: (e.test != winner.test, -e.test.horizon, e.score)):
        outcome = selection.tried.get(entry)
        rows.append(
            {
                "candidate": str(outcome.recipe.candidate if outcome else entry.candidate),
                "terms": entry.terms,
                "horizon": entry.test.horizon,
                "forecast_error": float(np.exp(entry.score)),
                "climate_error": outcome.run.climate.error if outcome else np.nan,
                "outcome": "chosen" if entry is winner else _fate(selection, entry, winner),
            }
        )
    return pd.DataFrame(rows)


def _fate(selection: Selection, entry: Entry, winner: Entry) -> str:
    if np.isinf(entry.score):
        return "diverged in a forecast"
    if outcome := selection.tried.get(entry):
        climate = outcome.run.climate
        if not outcome.run.stable:
            if climate.grows:
                return "grew in a free run"
            return "diverged in a free run"
        if climate.error <= 1:
            return "no truer in climate"
        return "spoils the climate"
    if not selection.space.is_eligible(entry.candidate):
        return "not the basis asked for"
    if entry.test != winner.test or entry.was_dropped:
        return "dropped early"
    if entry.score < winner.score:
        return "slower, for no clear gain"
    return "less skill"


def winner_remarks(winner: Finalist, skills: Sequence[Skill], setup: Setup, aim: str) -> list[str]:
    """`skills` are those of the folds and of the last fit. The worse of the two is told."""
    found = []
    recipe = winner.recipe
    if recipe.candidate.clipped:
        found.append("It clips y to the training range, and so cannot hold beyond it.")
    if recipe.damping:
        found.append(f"Each step damps x by a share of {recipe.damping:.2g}.")
    if recipe.factor != 1:
        found.append(f"The noise is scaled by {recipe.factor:.2g}.")
    lead = max(1, len(skills[0].over_climatology) // 2)
    persistence = max(skill.over_persistence[lead - 1] for skill in skills)
    climatology = max(skill.over_climatology[lead - 1] for skill in skills)
    found.append(skill_in_words(lead, persistence, climatology))
    if open_loop := [skill.open_loop for skill in skills if skill.open_loop]:
        steps, share = max(open_loop)
        found.append(
            f"In open-loop runs of {steps:,} steps, it is {share:.2g} times climatology's."
        )
    if skills[0].over_climatology.min() > _NO_SKILL:
        found.append(
            "Warning: it is no better than climatology at any lead. The data may be noise, too "
            "coarsely sampled, or driven by something that they do not hold."
        )
    found.append(_of_free_run(winner.run, bool(open_loop) and aim != "climate"))
    return found


def skill_in_words(lead: int, persistence: float, climatology: float) -> str:
    return (
        f"At lead {lead} on held-out data, its RMSE is {persistence:.2g} times that of persistence "
        f"and {climatology:.2g} times that of climatology."
    )


def _of_free_run(run: FreeRun, ran_open_loop: bool) -> str:
    members = f" and {run.members} members" if run.members > 1 else ""
    tried = f"free run of {run.steps:,} steps{members}"
    if run.climate.grows:
        return f"Warning: a {tried} grows beyond the record, and a longer one may diverge."
    if ran_open_loop:
        return f"A {tried} does not grow."
    if run.climate.error <= 1 and run.climate.is_conclusive:
        return f"A {tried} keeps the climate."
    if run.climate.error <= 1:
        return f"A {tried} does not grow, but is too short to tell whether it keeps the climate."
    return (
        f"Warning: a {tried} does not grow, but does not keep the climate. Its "
        f"{run.climate.worst} is off by {run.climate.error:.3g} times what chance allows."
    )
