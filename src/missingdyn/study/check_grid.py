"""Check each place on the grid that a target needs, before any job starts."""

from collections.abc import Mapping
from math import comb
from typing import Any

from missingdyn._util.errors import InputError, check_terms, check_values
from missingdyn._util.validation import CONFIG, Number, Positive, declared, from_config, validated
from missingdyn.data.layout import Layout
from missingdyn.options import FORMULA, Settings
from missingdyn.study.check_config import blame, check_multiple
from missingdyn.study.config import SystemSection
from missingdyn.study.grid import LISTED, TRAIN, Point, TruthRun
from missingdyn.study.plan import Plan
from missingdyn.study.systems import simulator


def check_place(plan: Plan, place: Point | TruthRun) -> None:
    """Whether the config or a path asks for it, it gets the same checks."""
    system = plan.system(place.system)
    key = f"systems.{place.system}"
    if isinstance(place, TruthRun):
        with blame(key):
            _check_run(plan, place)
        return
    with blame(key):
        is_own = place == plan.point(place.system, place.closure, place.eps)
    with blame(f"{key}.closures.{place.closure}" if is_own else f"{key}, at {place}"):
        _check_point(plan, system, place)


def _check_run(plan: Plan, run: TruthRun) -> None:
    system = plan.system(run.system)
    if run.eps is not None:
        validated("eps", run.eps, Positive)
    for name, text in run.changes:
        if name != TRAIN and name not in plan.parameters(run.system):
            raise InputError(f"{name} is no parameter of the model. Correct the path.")
        validated(name, text, Positive if name == TRAIN else Number, CONFIG)
    if system.data:
        system.data.at(run.eps)
        return
    width = sum(plan.width(run))
    for role in ("train", "test"):
        size = plan.length(run, role) / system.dt * width
        check_values(round(size), f"The {role} record", f"Lower {role}.")
    climate = system.climate
    size = climate.truth_replicates * climate.length / climate.every * width
    check_values(round(size), "The true climate", "Lower climate.truth_replicates.")


def _check_point(plan: Plan, system: SystemSection, point: Point) -> None:
    check_multiple("tau", point.tau, system.dt)
    closure = system.closures[point.closure]
    for name in ("m", "n"):
        if getattr(point, name) == LISTED and not isinstance(getattr(closure, name), list):
            raise InputError(f"The closure lists no lags for {name}. Give a number.")
    for run in (point.run, point.tested_run):
        _check_run(plan, run)
    job = plan.fit_job(point)
    for name in set(closure.forecasts or ()) - set(system.forecasts):
        raise InputError(
            f"There is no forecast {name!r}. Choose from {', '.join(system.forecasts)}."
        )
    if closure.forecasts is not None and "single" not in closure.forecasts:
        raise InputError("forecasts must include single.")
    if (
        job["settings"]["basis"] == FORMULA
        or (closure.recipe or {}).get("options", {}).get("basis") == FORMULA
    ):
        raise InputError("A formula is no closure with a step. Name its terms in data.unknown.")
    if job["settings"]["basis"] == "averaging":
        if system.model != "linear":
            raise InputError("Only the linear model has an averaged closure. Choose another basis.")
        return
    settings = _checked_settings(job)
    if closure.fitted_to:
        _check_conditioned(plan, point, settings)
    runs = [*plan.training_runs(point), point.tested_run]
    if system.data:
        return
    layout, *others = (simulator(plan.system_job(run)).layout for run in runs)
    if any(other != layout for other in others):
        raise InputError("Its runs differ in their variables. Test it on a system of one size.")
    _check_terms(settings, layout)
    _check_lengths(plan, point, settings)


def _checked_settings(job: Mapping[str, Any]) -> Settings:
    """With the first of each list under `choose`, once all of them are known to be valid."""
    first = {}
    choose = job.get("choose", {})
    for name, values in choose.items():
        if name not in declared(Settings):
            raise InputError(f"choose.{name} is not an option of a closure. Remove it.")
        values[:] = [from_config(value, declared(Settings)[name].kind) for value in values]
        first[name] = values[0]
    settings = Settings(**job["settings"] | first)
    for name, values in choose.items():
        for value in values:
            Settings(**job["settings"] | first | {name: value})
    return settings


def _check_terms(settings: Settings, layout: Layout) -> None:
    nx, ny = (1, 1) if settings.pairs else (layout.nx, layout.ny)
    at_a_site = nx * len(settings.x_lags or []) + ny * len(settings.y_lags or [])
    taps = at_a_site * (2 * (settings.neighbours or 0) + 1)
    check_terms(taps, "Lower m or n.")
    if settings.basis in ("hermite", "polynomial") and not settings.automatic:
        total = taps > 2 if settings.total_degree is None else settings.total_degree
        degree = settings.degree or 2
        terms = comb(taps + degree, degree) if total else (degree + 1) ** taps
        check_terms(terms, "Lower degree, m or n.")


def _check_lengths(plan: Plan, point: Point, settings: Settings) -> None:
    """The records must be longer than the memory, and the runs must fit in memory."""
    system = plan.system(point.system)
    memory = max([0, *(settings.x_lags or []), *(settings.y_lags or [])]) * point.tau
    longest_lead = max(forecast.lead for forecast in system.forecasts.values())
    if memory + longest_lead >= min(plan.length(point.run, "train"), system.test):
        raise InputError(f"m = {point.m}, n = {point.n} reach beyond train or test. Lower them.")
    for name, size in plan.run_sizes(point).items():
        check_values(size, f"The run {name!r}", "Lower its size, or raise its every.")


def _check_conditioned(plan: Plan, point: Point, settings: Settings) -> None:
    system = plan.system(point.system)
    closure = system.closures[point.closure]
    if system.data or settings.automatic or settings.allows_for_noise or closure.choose:
        raise InputError(
            "fitted_to needs a model, and a closure that is fitted without trial runs. Give m, n "
            "and basis, and leave out choose and observation_noise."
        )
    for name in closure.fitted_to:
        if plan.value_in(point.run, name) is None:
            raise InputError(f"fitted_to.{name} needs a value in the system. Give one.")
