"""Fit a model of equations, and weigh it against a closure.

Equations may get a closure with memory of what they leave, and a closure may give way to a formula.
Both choices are made on the fold and the starts that scored the closure.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from missingdyn._util.arrays import TINY, Floats
from missingdyn._util.errors import FunctionError, InputError, listed, spelled, warn_unused
from missingdyn._util.parallel import Budget, log
from missingdyn._util.validation import declared
from missingdyn.data.align import Series, notes_of
from missingdyn.data.layout import Layout
from missingdyn.data.series import (
    MeasuredRun,
    as_record,
    clock_for,
    measured_runs,
    run_tables,
)
from missingdyn.data.variables import layout_of, names_in
from missingdyn.dynamics.integrate import RECOVERED
from missingdyn.dynamics.user_code import Known
from missingdyn.equations.experiment import Experiment, columns_named, noise_of_states
from missingdyn.equations.fit import complete, variable_names
from missingdyn.model.apply_equations import (
    ForecastRequest,
    Integration,
    spaced_requests,
    time_of,
    truth_of,
)
from missingdyn.model.fit_closure import Task, closure_fit, recipe_of
from missingdyn.model.fitted_closure import FittedClosure, landmarks_of
from missingdyn.model.fitted_equations import FittedEquations
from missingdyn.model.model import EquationModel, Model
from missingdyn.options import (
    AUTO,
    CLOSURE_OPTIONS,
    FORMULA,
    EquationOptions,
    Settings,
)
from missingdyn.readers.table import Table
from missingdyn.search.cross_validation import HeldOut
from missingdyn.search.finalists import skill_in_words

_FEW_VARIABLES = 4  # states and inputs; cubics in them make 35 terms for each state
_TRIAL_SAMPLES = 800  # they take about two seconds, and show a formula if there is one
_CLEAR_GAIN = 0.2  # in the log of the squared error: a tenth of the RMSE
_STARTS = 24


@dataclass(frozen=True)
class EquationFit:
    """`is_even` says that the times lie on one clock, so that a closure could be fitted too."""

    model: FittedEquations
    remarks: list[str]
    runs: list[MeasuredRun]
    is_even: bool
    leaves_something: bool


def equation_fit(task: Task, options: EquationOptions, budget: Budget) -> EquationFit:
    """From datasets to completed equations, with the clock and the names that a model needs."""
    layout = _layout(task)
    noise = task.settings.observation_noise
    states = variable_names(layout, list(options.unobserved or ()))
    states = states[: len(states) - len(replace(layout, grid=None).input_names) - 1]
    available = list(task.tables[0].dataset.variables)
    experiment = Experiment.of(options, layout, states, noise_of_states(noise, layout), available)
    tables = run_tables(task.tables, layout, "the first file", to_fit=True)
    clock, is_even = clock_for(tables, task.described.dt)
    for note in dict.fromkeys(note for table in tables for note in notes_of(table)):
        log.warning("%s.", note)
    runs = measured_runs(
        tables, clock, sum(variable.size for variable in layout.x), experiment.read
    )
    if options.initial_time is not None:
        time = time_of(options.initial_time, runs[0], clock, "initial_time")
        experiment = replace(experiment, initial_time=time)
    outcome = complete(runs, layout, task.known, options, budget, experiment, noise)
    model = FittedEquations(outcome.completed, layout, clock, landmarks_of(as_record(runs)))
    remarks = outcome.remarks + budget.warnings("the fit")
    if clock.calendar and task.described.dt is None:
        remarks.append(f"The unit of time is one of the data's {clock.tick.unit}.")
    return EquationFit(model, remarks, runs, is_even, outcome.leaves_something)


def _layout(task: Task) -> Layout:
    """By default x is all but the inputs and the columns that describe the experiment."""
    named = columns_named(task.equations, task.settings.observation_noise)
    taken = [*names_in(task.x), *names_in(task.described.inputs)]
    available = task.tables[0].variables
    others = [name for name in dict.fromkeys(named) if name in available and name not in taken]
    return replace(layout_of(task.tables, task.x, others, task.described), y=())


def equations_alone(task: Task) -> EquationModel:
    """Nothing is missing beyond the unknown terms."""
    _check_options(task)
    if not task.equations.unknown and not (task.known and task.known.has_model):
        raise InputError(f"There are no equations to fit. Give {listed('dynamics', 'unknown')}.")
    return _without_closure(task, equation_fit(task, task.equations, Budget(task.settings.budget)))


def _without_closure(task: Task, found: EquationFit) -> EquationModel:
    model = replace(found.model, recipe=recipe_of(task.settings, None, task.seed))
    return EquationModel(model, _summary(found.remarks), pd.DataFrame(), task.known, found.runs)


def with_a_term_for_each_state(options: EquationOptions, layout: Layout) -> EquationOptions:
    """What `basis="formula"` asks for: each state's missing term may read all states and inputs."""
    names = variable_names(layout, list(options.unobserved or ()))[:-1]
    states = names[: len(names) - len(replace(layout, grid=None).input_names)]
    return replace(options, unknown={f"{state}_missing": names for state in states})


@dataclass(frozen=True)
class FormulaTrial:
    """How a formula did in the fold. `skill` is its RMSE over persistence's and climatology's."""

    terms: int
    gain: float
    wins: bool
    lead: int = 1
    skill: tuple[float, float] = (np.inf, np.inf)


def suits_a_formula(fitted: FittedClosure, known: Known | None, has_bounds: bool) -> bool:
    """A plain drift of a few variables, with no rule that only a closure could obey."""
    layout = fitted.layout
    prepared = fitted.preparation
    rules = fitted.preparation.rules
    has_rules = has_bounds or rules.angles or rules.conserved
    is_plain = fitted.source == RECOVERED and not fitted.known.features and layout.grid is None
    is_prepared = prepared.changes_values or fitted.follows_cycles
    are_few = layout.nx + len(layout.input_names) <= _FEW_VARIABLES
    return bool(known and known.drift and is_plain and are_few and not (has_rules or is_prepared))


def memory_pays(found: EquationFit, known: Known | None, series: Series, held_out: HeldOut) -> bool:
    forecasts = _forecasts(found.model, known, _requests(found.runs, series, held_out))
    return held_out.compared(forecasts, _CLEAR_GAIN).loses


def formula_against(
    tables: Sequence[Table],
    series: Series,
    known: Known | None,
    options: EquationOptions,
    held_out: HeldOut,
    budget: Budget,
) -> FormulaTrial:
    """It is fitted to some of the other folds."""
    layout = series.layout
    runs = measured_runs(
        run_tables(tables, layout, "the first file", True), series.clock, layout.nx
    )
    try:
        others = _without_fold(runs, series, held_out)
        trial = complete(others, layout, known, options, budget, Experiment(), None, _TRIAL_SAMPLES)
        completed = trial.completed
        model = FittedEquations(completed, layout, series.clock, np.empty(0, int))
        forecasts = _forecasts(model, known, _requests(runs, series, held_out))
    except InputError:  # the drift may be undefined between the samples, where a closure never goes
        return FormulaTrial(0, -np.inf, False)
    comparison = held_out.compared(forecasts, _CLEAR_GAIN)
    lead = max(1, (forecasts.shape[-1] - 1) // 2)
    skill = _skill(model, forecasts, held_out.truth, lead)
    return FormulaTrial(len(completed.values), comparison.gain, comparison.wins, lead, skill)


def with_formula(selection: pd.DataFrame, verdict: FormulaTrial) -> pd.DataFrame:
    """The search's table, with a row for the formula."""
    is_chosen = selection["outcome"] == "chosen"
    row = selection[is_chosen].assign(
        candidate="a formula inside the equation",
        terms=verdict.terms,
        forecast_error=lambda table: table["forecast_error"] * np.exp(-verdict.gain),
        climate_error=np.nan,
        outcome="chosen" if verdict.wins else "no clear gain",
    )
    if not verdict.wins:
        return pd.concat([selection, row], ignore_index=True)
    outcomes = selection["outcome"].mask(is_chosen, "kept for density and expectation")
    return pd.concat([row, selection.assign(outcome=outcomes)], ignore_index=True)


def account(
    verdict: FormulaTrial, found: EquationFit, known: Known | None, candidates: int
) -> list[str]:
    """The skill is the worse of that in the fold and that of the last fit, on its own runs."""
    requests = spaced_requests(found.runs, verdict.lead, _STARTS)
    forecasts = _forecasts(found.model, known, requests)
    truth = truth_of(found.model, requests)
    skill = np.fmax(verdict.skill, _skill(found.model, forecasts, truth, verdict.lead))
    return [
        skill_in_words(verdict.lead, *skill),
        f"It was chosen from {candidates} candidates. Its formula stands inside the equation.",
    ]


def _skill(
    model: FittedEquations, forecasts: Floats, truth: Floats, lead: int
) -> tuple[float, float]:
    simple = truth[..., 0], model.completed.extent.mean[: model.completed.states, None]
    residuals = [
        (each - truth[..., lead]) / model.completed.noise.spread[:, None]
        for each in (forecasts[..., lead], *simple)
    ]
    ours, persistence, climatology = (np.sqrt(np.nanmean(each**2)) + TINY for each in residuals)
    return ours / persistence, ours / climatology


def _forecasts(
    model: FittedEquations, known: Known | None, requests: Sequence[ForecastRequest]
) -> Floats:
    """(value, start, lead)."""
    return np.moveaxis(Integration(model, known, requests).paths(1, None)[0][:, 0], 2, 0)


def _requests(
    runs: Sequence[MeasuredRun], series: Series, held_out: HeldOut
) -> list[ForecastRequest]:
    leads = series.record.dt * np.arange(held_out.truth.shape[-1])
    requests = []
    for start in held_out.starts:
        number = int(series.owners[start])
        run = runs[number]
        row = int(np.abs(run.times - series.record.time_of(start)).argmin())
        requests.append(ForecastRequest(number, run, row, run.times[row] + leads, leads))
    return requests


def _without_fold(
    runs: Sequence[MeasuredRun], series: Series, held_out: HeldOut
) -> list[MeasuredRun]:
    samples = np.arange(*held_out.fold)
    margin = series.record.dt / 2
    kept = []
    for number, run in enumerate(runs):
        inside = series.record.time_of(samples[series.owners[samples] == number])
        before = run.times < inside.min(initial=np.inf) - margin
        after = run.times > inside.max(initial=-np.inf) + margin
        parts = [before, after] if len(inside) else [before]
        kept += [
            replace(run.rows(np.flatnonzero(part)), label=None) for part in parts if part.any()
        ]
    return kept


def equations_with_any_memory(task: Task) -> EquationModel:
    """Complete the equations, and add a closure with memory if that pays or was asked for."""
    _check_options(task)
    budget = Budget(task.settings.budget)
    options = task.equations
    settings = task.settings
    if settings.basis == FORMULA:
        settings = replace(settings, basis=AUTO, recipe=None)
        if options.unknown is None:
            options = with_a_term_for_each_state(options, _layout(task))
    found = equation_fit(task, options, budget)
    asked = _given(settings, CLOSURE_OPTIONS)
    asked = [name for name in asked if name not in ("observation_noise", "recipe")]
    obstacle = _obstacle_to_memory(task, found, budget, bool(asked))
    if obstacle is None:
        with_memory, obstacle = _with_memory(task, settings, found, budget, bool(asked))
        if with_memory:
            return with_memory
        found.remarks.append(f"There is no closure with memory: {obstacle}.")
    for name in asked:
        warn_unused(name, f"there is no closure with memory, since {obstacle}")
    return _without_closure(task, found)


def _check_options(task: Task) -> None:
    given = _given(task.described, CLOSURE_OPTIONS)
    given += ["y"] if names_in(task.y) else []
    given += ["features"] if task.known and task.known.features else []
    own = _given(task.equations, list(declared(EquationOptions)))
    cause = spelled(own[0]) if own else "equations that are fitted"
    if not own and task.settings.basis == FORMULA:
        cause = spelled("basis", FORMULA)
    for name in given:
        remedy = "Leave out one of them"
        if name == "y":
            remedy = f"Leave it out, or name a measured term in {spelled('inputs')}"
        raise InputError(f"{spelled(name)} cannot go with {cause}. {remedy}.")
    if task.known and task.known.diffusion:
        warn_unused("diffusion", "completed equations estimate any process noise by themselves")


def _given(options: Any, names: Sequence[str]) -> list[str]:
    """Those of the options that differ from their defaults, and do not just say no."""
    changed = options.changed
    return [
        name
        for name in names
        if str(changed.get(name, "none")) not in ("none", "[]", "{}", "False")
    ]


def _obstacle_to_memory(
    task: Task, found: EquationFit, budget: Budget, is_asked: bool
) -> str | None:
    if task.equations.unknown == {}:
        return f"{spelled('unknown')} says that nothing is missing"
    if not found.is_even:
        return "the times are uneven"
    if found.model.completed.hidden:
        return "a closure needs every state to be measured"
    if task.equations.hold:
        return f"a closure cannot {spelled('hold')} its inputs"
    if task.settings.recipe is not None and "closure" not in task.settings.recipe and not is_asked:
        return "the recipe has none"
    if not (found.leaves_something or is_asked):
        return "the residuals are noise"
    return "the budget is spent" if budget.spent() else None


def _with_memory(
    task: Task, settings: Settings, found: EquationFit, budget: Budget, is_asked: bool
) -> tuple[EquationModel | None, str]:
    """A closure of what the equations leave, or else why there is none."""
    noise = settings.observation_noise
    is_auto = isinstance(noise, str) and noise == AUTO
    settings = replace(settings, budget=budget.left, observation_noise=AUTO if is_auto else None)
    described = replace(task.described, modes="none")
    x = [variable.name for variable in found.model.data.x]
    try:
        series = replace(task, x=x, described=described, settings=settings).series()
        closed = closure_fit(
            series, found.model.as_known(task.known), described, settings, task.seed
        )
    except FunctionError:
        raise
    except InputError as problem:
        if is_asked:
            raise
        return None, str(problem).partition(". ")[0].removesuffix(".").lower()
    remarks = [*found.remarks, "A closure with memory learns what these equations leave."]
    held_out = None if is_asked else closed.held_out
    if held_out and not memory_pays(found, task.known, series, held_out):
        return None, "none forecast held-out runs clearly better"
    fitted = closed.model._content
    recipe = fitted.recipe
    if task.settings.basis == FORMULA:
        recipe = recipe_of(task.settings, None, task.seed)
    model = replace(found.model, closure=fitted, has_memory=True, recipe=recipe)
    summary = _summary([*remarks, *closed.model.summary.split("\n")])
    return EquationModel(model, summary, closed.model.selection, task.known, found.runs), ""


def closure_or_formula(task: Task) -> Model:
    """A formula is tried beside the search's winner, unless the user shaped the closure."""
    budget = Budget(task.settings.budget)
    series = task.series()
    closed = closure_fit(series, task.known, task.described, task.settings, task.seed)
    fitted = closed.model._content
    if closed.held_out is None or _given(task.settings, CLOSURE_OPTIONS) or budget.spent():
        return closed.model
    if not suits_a_formula(fitted, task.known, bool(task.described.bounds)):
        return closed.model
    options = with_a_term_for_each_state(task.equations, series.layout)
    verdict = formula_against(task.tables, series, task.known, options, closed.held_out, budget)
    selection = with_formula(closed.model.selection, verdict)
    if not verdict.wins:
        return replace(closed.model, selection=selection)
    found = equation_fit(task, options, budget)
    recipe = recipe_of(replace(task.settings, basis=FORMULA), None, task.seed)
    model = replace(found.model, closure=fitted, recipe=recipe)
    remarks = [*found.remarks, *account(verdict, found, task.known, len(selection))]
    return EquationModel(model, _summary(remarks), selection, task.known, found.runs)


def _summary(remarks: Sequence[str]) -> str:
    return "\n".join(sorted(remarks, key=lambda remark: remark.startswith("Warning")))
