"""Which sort of model a fit makes: a closure, completed equations, or both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr

from missingdyn.data.describing import layout_of, names_in
from missingdyn.data.options import RecordOptions
from missingdyn.data.series import series_of
from missingdyn.data.stacking import Series
from missingdyn.equations.options import EquationOptions
from missingdyn.learning.settings import FORMULA, Settings
from missingdyn.models import training
from missingdyn.models.continuous import rivalry
from missingdyn.models.continuous.training import Trained, trained, with_a_term_for_each_state
from missingdyn.models.model import Model, content_of, model_of
from missingdyn.stepping.filtering import SHORT_GAP
from missingdyn.stepping.known import Known
from missingdyn.support.budget import Budget
from missingdyn.support.errors import FunctionError, InputError, spelled, warn_unused
from missingdyn.support.options import AUTO, declared

# What only a closure can obey. Completed equations would have to ignore these.
_REFUSED = ("trend", "modes", "bounds", "angles", "conserve", "period")
# The settings that say nothing about the form of a closure.
_OF_ANY_FIT = ("budget", "cores", "recipe")


@dataclass(frozen=True)
class Task:
    """All that the user gave to `fit`."""

    datasets: Sequence[xr.Dataset]
    x: str | Sequence[str] | None
    y: str | Sequence[str]
    known: Known | None
    described: RecordOptions
    equations: EquationOptions
    settings: Settings
    seed: int

    def series(self) -> Series:
        bridged = SHORT_GAP if self.settings.allows_for_noise else 0
        return series_of(self.datasets, self.x, self.y, self.described, bridged)

    def completed(self, options: EquationOptions, budget: Budget) -> Trained:
        return trained(self.datasets, self.x, self.known, self.described, options, budget)


def fitted_model(task: Task) -> Model:
    budget = Budget(task.settings.budget)
    if task.equations.given or task.settings.basis == FORMULA:
        return _of_equations(task, budget)
    series = task.series()
    closed = training.trained(series, task.known, task.described, task.settings, task.seed)
    return _formula_if_better(task, series, closed, budget) or closed.model


def _of_equations(task: Task, budget: Budget) -> Model:
    """Complete the equations, and add a closure with memory if that pays or was asked for."""
    _check_options(task)
    options = task.equations
    settings = task.settings
    if settings.basis == FORMULA:
        settings = replace(settings, basis=AUTO, recipe=None)
        if options.unknown is None:
            layout = layout_of(task.datasets, task.x, (), task.described)
            options = with_a_term_for_each_state(options, layout)
    found = task.completed(options, budget)
    asked = _given(settings, [n for n in declared(Settings) if n not in _OF_ANY_FIT])
    asked = [name for name in asked if name != "observation_noise"]
    obstacle = _obstacle_to_memory(task, found, budget, bool(asked))
    if obstacle is None:
        with_memory, obstacle = _with_memory(
            replace(task, settings=settings), found, budget, bool(asked)
        )
        if with_memory:
            return with_memory
        found.remarks.append(f"There is no closure with memory: {obstacle}.")
    for name in asked:
        warn_unused(name, f"there is no closure with memory, since {obstacle}")
    recipe = training.recipe_of(task.settings, None, task.seed)
    model = replace(found.model, recipe=recipe)
    return model_of(model, _summary(found.remarks), pd.DataFrame(), task.known)


def _check_options(task: Task) -> None:
    given = _given(task.described, _REFUSED)
    given += ["y"] if names_in(task.y) else []
    given += ["features"] if task.known and task.known.features else []
    if not isinstance(task.settings.observation_noise, str | None):
        given.append("observation_noise")
    own = _given(task.equations, list(declared(EquationOptions)))
    cause = spelled(own[0]) if own else spelled("basis", FORMULA)
    for name in given:
        remedy = "Leave out one of them"
        if name == "observation_noise":
            remedy = "Leave it out, since the noise is estimated"
        if name == "y":
            remedy = f"Leave it out, or name a measured term in {spelled('inputs')}"
        raise InputError(f"{spelled(name)} cannot go with {cause}. {remedy}.")
    if task.known and task.known.diffusion:
        warn_unused("diffusion", "completed equations estimate any kicks by themselves")


def _given(options: Any, names: Sequence[str]) -> list[str]:
    """Those of the options that differ from their defaults, and do not just say no."""
    defaults = {name: default for name, (default, _) in declared(type(options)).items()}
    values = {name: getattr(options, name) for name in names}
    return [n for n, v in values.items() if str(v) not in (str(defaults[n]), "none", "[]")]


def _obstacle_to_memory(task: Task, found: Trained, budget: Budget, is_asked: bool) -> str | None:
    if task.equations.unknown == {}:
        return f"{spelled('unknown')} says that nothing is missing"
    if not found.is_even:
        return "the times are uneven"
    if found.model.completed.hidden:
        return "a closure needs every state to be measured"
    if task.settings.recipe is not None and "closure" not in task.settings.recipe and not is_asked:
        return "the recipe has none"
    if not (found.leaves_something or is_asked):
        return "the residuals are noise"
    return "the budget is spent" if budget.spent() else None


def _with_memory(
    task: Task, found: Trained, budget: Budget, is_asked: bool
) -> tuple[Model | None, str]:
    """A closure of what the equations leave, or else why there is none."""
    settings = replace(task.settings, budget=budget.left)
    described = replace(task.described, modes="none")
    try:
        series = replace(task, described=described).series()
        closed = training.trained(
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
    if held_out and not rivalry.memory_pays(found, task.known, series, held_out):
        return None, "none forecast held-out runs clearly better"
    fitted = content_of(closed.model)
    model = replace(found.model, closure=fitted, has_memory=True, recipe=fitted.recipe)
    summary = _summary([*remarks, *closed.model.summary.split("\n")])
    return model_of(model, summary, closed.model.selection, task.known), ""


def _formula_if_better(
    task: Task, series: Series, closed: training.Trained, budget: Budget
) -> Model | None:
    """It is tried beside the search's winner, unless the user said anything about the closure."""
    fitted = content_of(closed.model)
    of_closure = [name for name in declared(Settings) if name not in ("budget", "cores")]
    if closed.held_out is None or _given(task.settings, of_closure) or budget.spent():
        return None
    if not rivalry.suits_a_formula(fitted, task.known):
        return None
    options = with_a_term_for_each_state(task.equations, series.layout)
    verdict = rivalry.formula_against(
        task.datasets, series, task.known, options, closed.held_out, budget
    )
    selection = rivalry.with_formula(closed.model.selection, verdict)
    if not verdict.wins:
        return replace(closed.model, selection=selection)
    found = task.completed(options, budget)
    recipe = training.recipe_of(replace(task.settings, basis=FORMULA), None, task.seed)
    model = replace(found.model, closure=fitted, recipe=recipe)
    remarks = [*found.remarks, *rivalry.account(verdict, found, task.known, len(selection))]
    return model_of(model, _summary(remarks), selection, task.known)


def _summary(remarks: Sequence[str]) -> str:
    return "\n".join(sorted(remarks, key=lambda remark: remark.startswith("Warning")))
