"""Completed equations against a closure, on the fold and the starts that judged the closure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.measured import MeasuredRun, measured_runs, tables_of
from missingdyn.data.stacking import Series
from missingdyn.equations.fitting import complete
from missingdyn.equations.options import EquationOptions
from missingdyn.learning.search.held_out import HeldOut
from missingdyn.learning.search.report import skill_in_words
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.continuous.forecasting import Forecaster, Request
from missingdyn.models.continuous.training import Trained
from missingdyn.models.continuous.verifying import spaced_requests, truth_of
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.dynamics import RECOVERED
from missingdyn.stepping.known import Known
from missingdyn.support.arrays import TINY, Floats
from missingdyn.support.budget import Budget
from missingdyn.support.errors import InputError

_FEW_VARIABLES = 4  # states and inputs; cubics in them make 35 terms for each state
_TRIAL_SAMPLES = 800  # they take about two seconds, and show a formula if there is one
_CLEAR_GAIN = 0.2  # in the log of the squared error: a tenth of the RMSE
_STARTS = 24


@dataclass(frozen=True)
class Verdict:
    """How a formula did in the fold. `skill` is its RMSE over persistence's and climatology's."""

    terms: int
    gain: float
    wins: bool
    lead: int = 1
    skill: tuple[float, float] = (np.inf, np.inf)


def suits_a_formula(fitted: Fitted, known: Known | None) -> bool:
    """A plain drift of a few variables, with no rule that only a closure could obey."""
    layout = fitted.layout
    prepared = fitted.preparation
    rules = fitted.preparation.rules
    has_rules = rules.limits is not None or rules.angles or rules.conserved
    is_plain = fitted.source == RECOVERED and not fitted.known.features and layout.grid is None
    is_prepared = prepared.changes_values or fitted.follows_cycles
    are_few = layout.nx + len(layout.input_names) <= _FEW_VARIABLES
    return bool(known and known.drift and is_plain and are_few and not (has_rules or is_prepared))


def memory_pays(found: Trained, known: Known | None, series: Series, held_out: HeldOut) -> bool:
    forecasts = _forecasts(found.model, known, _requests(found.runs, series, held_out))
    gain, error = held_out.gain_of(forecasts)
    return -gain > max(_CLEAR_GAIN, error)


def formula_against(
    datasets: Sequence[xr.Dataset],
    series: Series,
    known: Known | None,
    options: EquationOptions,
    held_out: HeldOut,
    budget: Budget,
) -> Verdict:
    """It is fitted to some of the other folds."""
    layout = series.layout
    runs = measured_runs(
        tables_of(datasets, layout, "the first file", True), series.clock, layout.nx
    )
    try:
        others = _without_fold(runs, series, held_out)
        completed = complete(others, layout, known, options, budget, _TRIAL_SAMPLES).completed
        model = Continuous(completed, layout, series.clock, np.empty(0, int))
        forecasts = _forecasts(model, known, _requests(runs, series, held_out))
    except InputError:  # the drift may be undefined between the samples, where a closure never goes
        return Verdict(0, -np.inf, False)
    gain, error = held_out.gain_of(forecasts)
    lead = max(1, (forecasts.shape[-1] - 1) // 2)
    skill = _skill(model, forecasts, held_out.truth, lead)
    return Verdict(len(completed.values), gain, gain > max(_CLEAR_GAIN, error), lead, skill)


def with_formula(selection: pd.DataFrame, verdict: Verdict) -> pd.DataFrame:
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
    outcomes = selection["outcome"].mask(is_chosen, "kept for online and export")
    return pd.concat([row, selection.assign(outcome=outcomes)], ignore_index=True)


def account(verdict: Verdict, found: Trained, known: Known | None, candidates: int) -> list[str]:
    """The skill is the worse of that in the fold and that of the last fit, on its own runs."""
    requests = spaced_requests(found.runs, verdict.lead, _STARTS)
    forecasts = _forecasts(found.model, known, requests)
    truth = truth_of(found.model, requests)
    skill = np.fmax(verdict.skill, _skill(found.model, forecasts, truth, verdict.lead))
    return [
        skill_in_words(verdict.lead, *skill),
        f"It was chosen from {candidates} candidates. Its formula stands inside the equation.",
    ]


def _skill(model: Continuous, forecasts: Floats, truth: Floats, lead: int) -> tuple[float, float]:
    states = model.completed.runs.states
    simple = truth[..., 0], states.mean(axis=0)[:, None]
    misses = [
        (each - truth[..., lead]) / model.completed.noise.spread[:, None]
        for each in (forecasts[..., lead], *simple)
    ]
    ours, persistence, climatology = (np.sqrt(np.nanmean(each**2)) + TINY for each in misses)
    return ours / persistence, ours / climatology


def _forecasts(model: Continuous, known: Known | None, requests: Sequence[Request]) -> Floats:
    """(value, start, lead)."""
    return np.moveaxis(Forecaster(model, known, requests).paths(1, None)[0][:, 0], 2, 0)


def _requests(runs: Sequence[MeasuredRun], series: Series, held_out: HeldOut) -> list[Request]:
    leads = series.record.dt * np.arange(held_out.truth.shape[-1])
    requests = []
    for start in held_out.starts:
        number = int(series.owners[start])
        run = runs[number]
        row = int(np.abs(run.times - series.record.time_of(start)).argmin())
        requests.append(Request(number, run, row, run.times[row] + leads, leads))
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
