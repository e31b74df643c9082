"""From a series and its dynamics to a closure model and its summary, for users and for the study.

The summary gives the form of the closure, then remarks such as its skill, and then any warnings.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from missingdyn._util.arrays import Floats, Ints, evenly, length_of, times_in
from missingdyn._util.errors import FunctionError, InputError, in_words, spelled, warn_unused
from missingdyn._util.parallel import Budget
from missingdyn._util.validation import Index, validated
from missingdyn.closure.bases import BASIS_OPTIONS
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import Embedding, with_signals
from missingdyn.closure.expectations import Profile
from missingdyn.closure.fit import fit_fixed
from missingdyn.closure.fit_averaging import with_law
from missingdyn.closure.kalman import SHORT_GAP
from missingdyn.closure.missing_term import set_up
from missingdyn.data.align import Series, check_training_clock
from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record, cycle_harmonics, cycle_names
from missingdyn.data.series import series_of
from missingdyn.data.transforms import Preparation, prepare, rules_of, within_bounds
from missingdyn.data.variables import names_in
from missingdyn.dynamics.integrate import INCREMENT, OBSERVED, RECOVERED, Setup, probes, reads_time
from missingdyn.dynamics.user_code import Known
from missingdyn.model.defaults import crossing_zero, with_angles_or_trend
from missingdyn.model.fitted_closure import (
    FittedClosure,
    Signature,
    influence,
    landmarks_of,
    misfits_of,
)
from missingdyn.model.model import ClosureModel
from missingdyn.options import AUTO, EquationOptions, RecordOptions, Settings
from missingdyn.readers.table import Table
from missingdyn.scores.climate import Climatology

if TYPE_CHECKING:  # a fixed closure has no need to import the search
    from missingdyn.search.cross_validation import HeldOut

_MOST_NAMES = 6

_CANCELS = 1e-3  # of the sum that independent values would have; it allows for single precision
_SAMPLES = 2000

_MOST_CURVED_CHANNELS = 6  # a cubic in more of them is no simple reference
_EXCERPT_STEPS = 8  # beyond the history that the first of them needs

_PROBED_TIMES = 8  # for the influence of each lag; with few sites, the square of this
_SOURCES = {
    OBSERVED: "The missing term is observed.",
    RECOVERED: "The missing term was recovered from x; it includes any diffusion.",
    INCREMENT: "No dynamics were given, so the whole rate of change is learnt.",
}


def summary_of(fitted: FittedClosure, remarks: Iterable[str]) -> str:
    noise = fitted.closure.noise
    if noise:
        of_noise = f"The residual noise is {noise.description}."
    else:
        of_noise = "There is no residual noise."
    in_order = sorted(remarks, key=lambda remark: remark.startswith("Warning"))
    return "\n".join([*_forms(fitted), of_noise, *in_order])


def _forms(fitted: FittedClosure) -> list[str]:
    """One line for each variable, or for several in a row that have the same form."""
    layout = fitted.layout
    names = _plain_names(fitted)
    forms = []
    for output in range(layout.ny):
        terms = [t for t in fitted.closure.mean.terms if output in t.outputs and len(t.embedding)]
        parts = [f"{term.description} of {_read(term.embedding, names)}" for term in terms]
        forms.append(", plus ".join(dict.fromkeys(parts)) or "a constant")
    subjects = names[layout.nx : layout.nx + layout.ny]
    what = "The mean of"
    if not fitted.data.y or fitted.source == INCREMENT:
        subjects = names[: layout.nx]
        if fitted.source == INCREMENT:
            what = "The rate of change of"
        else:
            what = "The missing term of"
    groups = groupby(zip(forms, subjects, strict=True), key=lambda pair: pair[0])
    return [f"{what} {_listed([name for _, name in pairs])} is {form}." for form, pairs in groups]


def _plain_names(fitted: FittedClosure) -> list[str]:
    """All the waves of one cycle share a name."""
    periods = fitted.preparation.periods
    names = fitted.channel_names
    of_waves = [period for period, _ in cycle_harmonics(periods, fitted.dt) for _ in range(2)]
    for wave, period in zip(cycle_names(periods, fitted.dt), of_waves, strict=True):
        names = [f"the phase of the period {period:.6g}" if n == wave else n for n in names]
    return names


def _read(z: Embedding, names: Sequence[str]) -> str:
    """Such as "u and v at lags 0 to 3, and rain at lag 0"."""
    by_lags: dict[str, list[str]] = {}
    for channel in np.unique(z.channels):
        own = z.only(z.channels == channel)
        reach = int(own.distances.max())
        if reach:
            where = f" within {reach} site{'s' if reach > 1 else ''}"
        else:
            where = ""
        by_lags.setdefault(_lags(np.unique(own.lags).tolist()) + where, []).append(names[channel])
    return ", and ".join(f"{_listed(group)} at {lags}" for lags, group in by_lags.items())


def _lags(lags: list[int]) -> str:
    if len(lags) < 3:
        return f"lag{'s' if len(lags) > 1 else ''} {' and '.join(map(str, lags))}"
    if len(lags) == lags[-1] - lags[0] + 1:
        return f"lags {lags[0]} to {lags[-1]}"
    return f"{len(lags)} lags from {lags[0]} to {lags[-1]}"


def _listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMES:
        return f"{names[0]}, {names[1]} and {len(names) - 2} more"
    return in_words(names)


def hints(setup: Setup, allows_for_noise: bool) -> list[str]:
    """Options that the record seems to call for, as sentences for the summary."""
    from missingdyn.search.observation_noise import looks_noisy

    record = setup.record
    names = setup.layout.channel_names
    found = []
    of_y = names[record.nx :] if setup.source == "observed" else names
    if conserved := [of_y[channel] for channel in _conserved(record)]:
        option = spelled("conserve", conserved if len(conserved) > 1 else conserved[0])
        found.append(
            f"The missing term sums to zero over the grid. {option} would make the closure's do "
            "so too."
        )
    if not (allows_for_noise or record.rules.angles) and (share := looks_noisy(record)):
        found.append(
            f"The data seem to hold measurement noise of {share:.0%} of their spread. "
            f"{spelled('observation_noise', AUTO)} allows for it."
        )
    return found


def _conserved(record: Record) -> list[int]:
    """The channels of y whose sum over the grid vanishes, and which are not yet held to that."""
    if record.sites == 1:
        return []
    y = record.y[..., evenly(np.flatnonzero(record.complete), _SAMPLES)]
    cancels = np.abs(y.sum(axis=1)).mean(axis=1) < _CANCELS * np.sqrt(record.sites) * y.std(
        axis=(1, 2)
    )
    return [int(c) for c in np.flatnonzero(cancels) if c not in record.rules.conserved]


def unused_settings(settings: Settings, record: Record, closure: Closure) -> dict[str, str]:
    """Those that differ from their defaults, each with the reason."""
    reasons = _of_the_basis(settings, record) | _of_the_lags(settings, record)
    reasons |= _of_the_noise(settings, record, closure)
    return {name: reasons[name] for name in settings.changed if name in reasons}


def _of_the_basis(settings: Settings, record: Record) -> dict[str, str]:
    reasons = {}
    if settings.basis != AUTO:
        for name in set(BASIS_OPTIONS) - set(settings.whole_basis.options):
            reasons[name] = f"the {settings.whole_basis.name} basis has no use for it"
    if settings.automatic and settings.basis in (AUTO, "hermite"):
        reasons["total_degree"] = "the search always limits the summed degree"
    if settings.basis == "fourier" and not (settings.degree or settings.automatic):
        reasons["neighbours"] = f"without a {spelled('degree')}, there are no local terms"
    if not (settings.automatic or settings.allows_for_noise):
        reasons["budget"] = "nothing is left to search for"
    if settings.basis == AUTO and not record.n_inputs:
        reasons["hidden"] = "without inputs, a network is tried only if it is asked for"
    return reasons


def _of_the_lags(settings: Settings, record: Record) -> dict[str, str]:
    reasons = {}
    if not record.n_inputs:
        reasons["input_lags"] = "there are no inputs"
    if record.sites == 1:
        reasons["pooled"] = "there is no grid"
    if not any(
        isinstance(lags, Integral) for lags in (settings.m, settings.n, settings.input_lags)
    ):
        reasons["sparse"] = f"it thins the lags up to a number given as {spelled('m')} or the like"
    if not isinstance(settings.m, Integral | str):
        reasons["first_lag"] = f"{spelled('m')} lists the lags"
    return reasons


def _of_the_noise(settings: Settings, record: Record, closure: Closure) -> dict[str, str]:
    reasons = {}
    reads_y = np.isin(closure.mean.embedding.channels, record.y_channels).any()
    if settings.noise in ("none", "white", "conditional") or (settings.noise == AUTO and reads_y):
        reasons["noise_steps"] = f"the noise has no memory; {spelled('noise', 'ar1')} gives it one"
    if settings.noise == "none":
        reasons["noisy"] = "there is no noise"
    return reasons


@dataclass(frozen=True)
class Task:
    """All that the user gave to `fit`."""

    tables: Sequence[Table]
    x: str | Sequence[str] | None
    y: str | Sequence[str]
    known: Known | None
    described: RecordOptions
    equations: EquationOptions
    settings: Settings
    seed: int

    def series(self) -> Series:
        bridged = SHORT_GAP if self.settings.allows_for_noise else 0
        return series_of(self.tables, self.x, self.y, self.described, bridged)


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
            validated("the recipe's seed", seed, Index)
        if settings.allows_for_noise:
            closure = self._noisy(settings, seed, optional_cycles, budget)
        elif settings.automatic:
            closure = self._searched(setup, settings, seed, optional_cycles)
        else:
            closure = fit_fixed(record, self._without_repeats(settings))
        self.recipe = recipe_of(settings, self.chosen, seed)
        self.states = with_signals(self.states, closure.signals)
        for name, reason in unused_settings(settings, record, closure).items():
            warn_unused(name, reason)
        return closure

    def again(
        self, setup: Setup, preparation: Preparation, settings: Settings, seed: int
    ) -> Closure:
        """The closure that the search chose, under other rules."""
        from missingdyn.search import closure_from

        self.setup = setup
        self.preparation = preparation
        closure = closure_from(self.chosen, setup, settings, seed)
        self.states = with_signals(setup.record, closure.signals)
        return self.with_law(closure)

    def with_law(self, closure: Closure) -> Closure:
        return with_law(closure, self.states, self.setup.dynamics)

    def fitted(self, closure: Closure, **more: Any) -> FittedClosure:
        """The closure with all that a model stores beside it. `more` sets further fields."""
        setup = self.setup
        record = setup.record
        first, stop = max(self.states.spans(0), key=lambda span: span[1] - span[0])
        first = max(first, stop - closure.depth - _EXCERPT_STEPS)
        excerpt = np.moveaxis(self.states.values[..., first:stop], 2, 0)
        fitted = FittedClosure(
            closure=closure,
            data=self.data,
            layout=setup.layout,
            source=setup.source,
            clock=self.clock,
            known=Signature.of(setup.dynamics, probes(record, with_extremes=True), record),
            climatology=Climatology.of(record),
            landmarks=landmarks_of(record),
            preparation=self.preparation,
            observation_noise=self.noise,
            excerpt=np.ascontiguousarray(excerpt),
            unfiltered_noise=self.unfiltered_noise,
            recipe=self.recipe,
            input_range=record.bounds[:, record.input_channels],
        )
        if setup.dynamics.averaged:
            more["profile"] = Profile.of(closure, setup.dynamics, self.states)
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
        plain = fit_fixed(record, Settings(0, 0, basis, degree=3, ridge=1e-6, noise=noise))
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
        from missingdyn.search import choose, closure_from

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
        from missingdyn.search.observation_noise import filter_loses, fit_noisy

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


class ClosureFit(NamedTuple):
    """A model and, after a search, its forecasts of a fold that it was not fitted to."""

    model: ClosureModel
    held_out: "HeldOut | None"


def recipe_of(settings: Settings, chosen: Mapping[str, Any] | None, seed: int) -> str:
    """As JSON: the options that shape the closure, and what the search chose. Code is left out."""
    left_out = ["cores", "budget", "recipe"]
    if not all(isinstance(each, str) for each in settings.bases):
        left_out.append("basis")
    options = {name: value for name, value in settings.changed.items() if name not in left_out}
    recipe = {"options": options} | ({"closure": chosen, "seed": seed} if chosen else {})
    return json.dumps(recipe, default=lambda value: np.asarray(value).tolist())


def closure_fit(
    series: Series, known: Known | None, options: RecordOptions, settings: Settings, seed: int
) -> ClosureFit:
    """A user's model, with all that `verify`, `density` and `plot` need."""
    told = settings.observation_noise
    if isinstance(told, Mapping) or (isinstance(told, str) and told != AUTO):
        raise InputError(
            f"A closure takes {spelled('observation_noise')} only as {AUTO} or as sizes. Give "
            f"those, or fit equations with {spelled('parameters')} or {spelled('unknown')}."
        )
    searching = settings.automatic and not settings.allows_for_noise
    y_joins_x = known is None or not known.has_model
    options, seen = with_angles_or_trend(series, options, known is not None)
    preparation, remarks = prepare(series, options, searching, known is not None, y_joins_x)
    remarks += seen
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
    closure = training.with_law(closure)
    may_be_bounded = searching and options.bounds is None and not preparation.changes_values
    positive = crossing_zero(setup, closure, training.states, seed) if may_be_bounded else []
    taken = [*(options.angles or ()), *names_in(options.conserve)]
    if positive := [name for name in positive if name not in taken]:
        bounded = replace(options, bounds=dict.fromkeys(positive, (0.0, None)))
        preparation = replace(preparation, rules=rules_of(series, bounded, y_joins_x))
        setup = set_up(*preparation.applied(series.record, series.layout), known)
        closure = training.again(setup, preparation, settings, seed)
        remarks.append(
            f"{in_words(positive)} cannot go below zero; {spelled('bounds')} decides that."
        )
    fitted = training.fitted(
        closure,
        memoryless=training.memoryless(closure),
        influence=_influence(closure, training.states),
        misfit=None if training.noise is not None else _misfit(closure, training.states),
    )
    fitted = replace(fitted, landmarks=landmarks_of(series.record))
    remarks = [*training.remarks, _account(setup, closure, series.owners), *setup.remarks, *remarks]
    if series.left_out:
        remarks.append(f"Left out {', '.join(series.left_out)}.")
    remarks += hints(setup, settings.allows_for_noise)
    model = ClosureModel(fitted, summary_of(fitted, remarks), training.selection, known)
    return ClosureFit(model, training.held_out)


def _misfit(closure: Closure, record: Record) -> Floats:
    times = times_in(record.spans(closure.mean.depth), max(_PROBED_TIMES, _SAMPLES // record.sites))
    return np.sqrt(np.mean(misfits_of(closure, record, times) ** 2, axis=1))


def _influence(closure: Closure, record: Record) -> Floats:
    count = _PROBED_TIMES if record.sites > _PROBED_TIMES else _PROBED_TIMES**2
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
    if closure.averaging and closure.noise:
        shares = np.linalg.eigvals(closure.averaging.share).real
        parts.append(f"Up to {100 * shares.max():.0f} % of a draw's effect on the drift reaches x.")
    if possible > used:
        skipped = f", and skipped {possible - used:,} that touch a gap"
    else:
        skipped = ""
    return " ".join([*parts, f"Used {used:,} windows{skipped}."])
