"""From a series and its dynamics to a model: the one way in, for users and for the study."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from missingdyn.closures.closure import Closure
from missingdyn.closures.signals import with_signals
from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout
from missingdyn.data.options import RecordOptions
from missingdyn.data.preparation import Preparation, prepare
from missingdyn.data.record import Record
from missingdyn.data.stacking import Series
from missingdyn.data.stated_rules import within_bounds
from missingdyn.learning.fixed import fit_closure
from missingdyn.learning.law import fit_law
from missingdyn.learning.search import choose, closure_from
from missingdyn.learning.search.held_out import HeldOut
from missingdyn.learning.settings import Settings
from missingdyn.learning.unused import unused_settings
from missingdyn.models.fitted import Fitted, Signature, landmarks_of
from missingdyn.models.hints import hints
from missingdyn.models.influence import influence
from missingdyn.models.model import Model, model_of
from missingdyn.models.summary import summary_of
from missingdyn.models.timing import check_training_clock, reads_time
from missingdyn.scoring.climatology import Climatology
from missingdyn.stepping.dynamics import INCREMENT, OBSERVED, RECOVERED, Setup, probes
from missingdyn.stepping.known import Known
from missingdyn.stepping.set_up import set_up
from missingdyn.support.arrays import Floats, Ints, evenly, length_of
from missingdyn.support.budget import Budget
from missingdyn.support.errors import FunctionError, InputError, spelled, warn_unused
from missingdyn.support.options import AUTO, Whole, check, declared
from missingdyn.support.simd import LANES

_MOST_CURVED_CHANNELS = 6  # a cubic in more of them is no simple reference
_EXCERPT_STEPS = 8  # beyond the history that the first of them needs
_SOURCES = {
    OBSERVED: "The missing term is observed.",
    RECOVERED: "The missing term was recovered from x; it includes any diffusion.",
    INCREMENT: "No dynamics were given, so the whole rate of change is learnt.",
}


class Training:
    """A closure as it is fitted, with the states that it was fitted to and what there is to say."""

    def __init__(
        self,
        setup: Setup,
        data: Layout | None = None,
        preparation: Preparation | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.setup = setup
        self.states = setup.record
        observed = setup.layout.y if setup.source == OBSERVED else ()
        self.data = data or replace(setup.layout, y=observed)
        self.preparation = preparation or Preparation()
        self.clock = clock or Clock(setup.record.dt)
        self.selection = pd.DataFrame()
        self.remarks: list[str] = []
        self.noise: Floats | None = None
        self.recipe: str | None = None
        self.chosen: Mapping[str, Any] | None = None  # by the search
        self.unfiltered_noise: Floats | None = None
        self.held_out: HeldOut | None = None

    def closure_for(self, settings: Settings, seed: int, optional_cycles: bool = True) -> Closure:
        """By a fixed fit, the search, or a fit that allows for measurement noise."""
        setup = self.setup
        record = self.setup.record
        if not (np.nanmax(record.x, axis=2) > np.nanmin(record.x, axis=2)).any():
            raise InputError(f"Every variable in {spelled('x')} is constant. Name one that varies.")
        if settings.basis != AUTO and (obstacle := settings.whole_basis.obstacle(record)):
            raise InputError(obstacle)
        budget = Budget(settings.budget)
        if settings.recipe and "closure" in settings.recipe:
            seed = settings.recipe.get("seed", seed)
            check("the recipe's seed", seed, Whole(0))
        if settings.allows_for_noise:
            closure = self._noisy(settings, seed, optional_cycles, budget)
        elif settings.automatic:
            closure = self._searched(setup, settings, seed, optional_cycles)
        else:
            closure = fit_closure(record, self._without_repeats(settings))
        self.recipe = recipe_of(settings, self.chosen, seed)
        self.states = with_signals(self.states, closure.signals)
        for name, reason in unused_settings(settings, record, closure).items():
            warn_unused(name, reason)
        if setup.dynamics.averaged:
            return self.with_law(closure)
        return closure

    def with_law(self, closure: Closure) -> Closure:
        return replace(closure, law=fit_law(self.states, closure))

    def fitted(self, closure: Closure, **more: Any) -> Fitted:
        """The closure with all that a model stores beside it. `more` sets further fields."""
        setup = self.setup
        record = setup.record
        first, stop = max(self.states.spans(0), key=lambda span: span[1] - span[0])
        first = max(first, stop - closure.depth - _EXCERPT_STEPS)
        excerpt = np.moveaxis(self.states.values[..., first:stop], 2, 0)
        fitted = Fitted(
            closure=closure,
            data=self.data,
            layout=setup.layout,
            source=setup.source,
            clock=self.clock,
            known=Signature.of(setup.dynamics, probes(record), record),
            climatology=Climatology.of(record),
            landmarks=landmarks_of(record),
            preparation=self.preparation,
            observation_noise=self.noise,
            excerpt=np.ascontiguousarray(excerpt),
            unfiltered_noise=self.unfiltered_noise,
            recipe=self.recipe,
            input_range=record.bounds[:, record.input_channels],
        )
        return replace(fitted, **more)

    def memoryless(self, closure: Closure) -> Closure:
        """The closure of the present alone, which `verify` compares with."""
        record = self.states if self.noise is not None else self.setup.record
        few = record.nx + 2 * record.n_inputs <= _MOST_CURVED_CHANNELS
        if few and any(term.curved for term in closure.mean.terms):
            basis = "hermite"
        else:
            basis = "pod"
        noise = "white" if closure.noise else "none"
        plain = fit_closure(record, Settings(0, 0, basis, degree=3, ridge=1e-6, noise=noise))
        if self.setup.dynamics.averaged:
            return self.with_law(plain)
        return plain

    def _without_repeats(self, settings: Settings) -> Settings:
        """Past increments only repeat the past of x."""
        is_open = self.setup.source == INCREMENT and settings.y_lags is None
        return replace(settings, n=0) if is_open else settings

    def _searched(
        self, setup: Setup, settings: Settings, seed: int, optional_cycles: bool
    ) -> Closure:
        if settings.recipe and "closure" in settings.recipe:
            self.chosen = settings.recipe["closure"]
            self.remarks = ["Its form is that of the recipe."]
            return closure_from(self.chosen, setup, settings, seed)
        choice = choose(setup, settings, seed, optional_cycles)
        self.chosen = choice.recipe
        self.held_out = choice.held_out
        self.selection = choice.table
        self.remarks = choice.remarks
        return choice.closure

    def _noisy(
        self, settings: Settings, seed: int, optional_cycles: bool, budget: Budget
    ) -> Closure:
        """A small closure that a filter can run, unless the search finds a better one.

        For a climate, the search works on the states that this closure's smoother draws. For
        forecasts it works on the measurements, and its winner must beat the filtered forecasts.
        """
        from missingdyn.learning.smoothing import filter_loses, fit_noisy

        setup = self.setup
        given = settings.observation_noise
        sizes = None if isinstance(given, str) else self._sizes(given)
        fit = fit_noisy(setup, self._without_repeats(settings), sizes, seed, budget)
        listed = ", ".join(f"{size:.3g}" for size in fit.noise[:10])
        noise = (
            f"The observation noise is {'estimated at' if sizes is None else 'taken as'} {listed}."
        )
        rest = replace(settings, budget=budget.left)
        closure = fit.closure
        has_recipe = settings.recipe is not None and "closure" in settings.recipe
        searches = has_recipe or (settings.automatic and not settings.recipe and not budget.spent())
        if searches and settings.aim == "climate":
            closure = self._searched(replace(setup, record=fit.states), rest, seed, optional_cycles)
        elif searches and setup.record.rules.limits is None:  # measurements may pass a bound
            plain = self._searched_if_possible(rest, seed, optional_cycles)
            if plain and (not self.held_out or filter_loses(setup, fit, self.held_out, seed)):
                self.unfiltered_noise = fit.noise
                self.remarks.append(f"{noise} No filter is used, since this closure did better.")
                return plain
            self.chosen = None
            self.selection = pd.DataFrame()
            self.remarks = []
        self.states = fit.states
        self.noise = fit.noise
        self.held_out = None
        self.remarks += [f"{noise} Forecasts start from a filtered state."]
        if not self.chosen:
            self.remarks += budget.warnings("the fit")
        return closure

    def _searched_if_possible(
        self, settings: Settings, seed: int, optional_cycles: bool
    ) -> Closure | None:
        """A record can have too many gaps for the search, though not for a filter."""
        try:
            return self._searched(self.setup, settings, seed, optional_cycles)
        except FunctionError:
            raise
        except InputError:
            return None

    def _sizes(self, given: Any) -> Floats:
        """One for each channel, from one for all or one for each variable."""
        data = self.data
        patterns = self.preparation.patterns
        record = self.setup.record
        if self.setup.source == INCREMENT:
            variables = data.x + data.y
        else:
            variables = data.x
        if np.size(given) not in (1, len(variables)):
            raise InputError(
                f"{spelled('observation_noise')} needs one size, or {len(variables)}: one for each "
                "variable. Give that many."
            )
        sizes = np.repeat(np.resize(given, len(variables)), [v.size for v in variables])
        if patterns:
            cells, others = np.split(sizes, [len(patterns.mean)])
            return np.append(np.sqrt(patterns.shapes**2 @ (patterns.weights * cells) ** 2), others)
        return sizes.reshape(record.nx, -1).mean(axis=1)


class Trained(NamedTuple):
    """A model and, after a search, its forecasts of a fold that it was not fitted to."""

    model: Model
    held_out: HeldOut | None


def recipe_of(settings: Settings, chosen: Mapping[str, Any] | None, seed: int) -> str:
    """As JSON: the options that shape the closure, and what the search chose. Code is left out."""
    options = {}
    for name, (default, _) in declared(Settings).items():
        value = getattr(settings, name)
        is_code = name == "basis" and not all(isinstance(each, str) for each in settings.bases)
        if str(value) != str(default) and name not in ("cores", "budget", "recipe") and not is_code:
            options[name] = value
    recipe = {"options": options} | ({"closure": chosen, "seed": seed} if chosen else {})
    return json.dumps(recipe, default=lambda value: np.asarray(value).tolist())


def trained(
    series: Series, known: Known | None, options: RecordOptions, settings: Settings, seed: int
) -> Trained:
    """A user's model, with all that `verify`, `density` and `plot` need."""
    searching = settings.automatic and not settings.allows_for_noise
    y_joins_x = known is None or not known.has_model
    preparation, remarks = prepare(series, options, searching, known is not None, y_joins_x)
    if not settings.allows_for_noise:
        series = within_bounds(series, preparation.rules)
    setup = set_up(
        *preparation.applied(series.record, series.layout), known, trend=preparation.trend
    )
    by_functions = reads_time(setup.dynamics, probes(setup.record), setup.record.dt)
    check_training_clock(series, bool(preparation.trend or preparation.periods or by_functions))
    for name, reason in setup.unused.items():
        warn_unused(name, reason)
    training = Training(setup, series.layout, preparation, series.clock)
    closure = training.closure_for(settings, seed, isinstance(options.period, str))
    closure = closure if closure.law else training.with_law(closure)
    fitted = training.fitted(
        closure,
        memoryless=training.memoryless(closure),
        influence=_influence(closure, training.states),
    )
    fitted = replace(fitted, landmarks=landmarks_of(series.record))
    remarks = [*training.remarks, _account(setup, closure, series.owners), *setup.remarks, *remarks]
    if series.left_out:
        remarks.append(f"Left out {', '.join(series.left_out)}.")
    remarks += hints(setup, settings.allows_for_noise)
    model = model_of(fitted, summary_of(fitted, remarks), training.selection, known)
    return Trained(model, training.held_out)


def _influence(closure: Closure, record: Record) -> Floats:
    count = LANES if record.sites > LANES else LANES**2
    times = np.resize(evenly(record.starts(closure.mean.depth), count), count)
    return influence(closure, record.histories(times, closure.mean.depth), record.statistics[1])


def _account(setup: Setup, closure: Closure, owners: Ints) -> str:
    """What y is, and how much of the record the fit could use."""
    record = setup.record
    depth = closure.mean.depth
    used = length_of(record.spans(depth))
    lengths = np.bincount(owners)
    lengths[1:] -= 1  # an empty sample parts each trajectory from the one before
    if setup.source != OBSERVED or record.n_inputs:
        lengths -= 1  # the last sample has no step after it
    if setup.source == RECOVERED and setup.dynamics.drift and setup.dynamics.forced:
        lengths -= bool(record.n_inputs)  # nor has the first an input as its step begins
    possible = int(np.maximum(lengths - depth, 0).sum())
    parts = [_SOURCES[setup.source]]
    if setup.dynamics.averaged:
        parts.append("The dynamics are averaged over its conditional law.")
    if possible > used:
        skipped = f", and skipped {possible - used:,} that touch a gap"
    else:
        skipped = ""
    return " ".join([*parts, f"Used {used:,} windows{skipped}."])
