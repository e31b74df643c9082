"""What the search tells the user: a table of the candidates, and remarks on the winner."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from missingdyn.learning.search.finishing import Outcome, Skill
from missingdyn.learning.search.free_runs import FreeRun
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.selection import Selection
from missingdyn.learning.search.standings import Entry
from missingdyn.stepping.dynamics import Setup
from missingdyn.support.errors import spelled

_NO_SKILL = 0.97  # of climatology's RMSE


def table(entries: Iterable[Entry], selection: Selection, winner: Entry) -> pd.DataFrame:
    """`forecast_error` is a geometric mean over the leads up to `horizon`, in variances."""
    latest = {entry.candidate: entry for entry in [*entries, *selection.preferred]}.values()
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
        if outcome.shortfall > POLICY.broken_promise:
            return "worse after the last fit"
        if climate.error <= 1:
            return "no truer in climate"
        return "spoils the climate"
    if not selection.space.is_eligible(entry.candidate):
        return "not the basis asked for"
    if entry.test != winner.test or entry.was_dropped:
        return "dropped early"
    if entry.score < winner.score:
        return "larger, for no clear gain"
    return "less skill"


def remarks(winner: Outcome, skills: Sequence[Skill], setup: Setup, aim: str) -> list[str]:
    """`skills` are those of the folds and of the last fit. The worse of the two is told."""
    found = []
    record = setup.record
    recipe = winner.recipe
    if recipe.candidate.fenced:
        found.append("It is fenced: y stays within the data's range, and so cannot hold beyond it.")
    if recipe.damping:
        found.append(f"Each step damps x by a share of {recipe.damping:.2g}.")
    if recipe.factor != 1:
        found.append(f"The noise is scaled by {recipe.factor:.2g}.")
    lead = max(1, len(skills[0].over_climatology) // 2)
    persistence = max(skill.over_persistence[lead - 1] for skill in skills)
    climatology = max(skill.over_climatology[lead - 1] for skill in skills)
    found.append(skill_in_words(lead, persistence, climatology))
    if whole_runs := [skill.whole_run for skill in skills if skill.whole_run]:
        steps, share = max(whole_runs)
        found.append(f"In whole runs of {steps:,} steps, it is {share:.2g} times climatology's.")
    if skills[0].over_climatology.min() > _NO_SKILL:
        found.append(
            "Warning: it is no better than climatology at any lead. The data may be noise, too "
            "coarsely sampled, or driven by something that they do not hold."
        )
    found.append(_of_free_run(winner.run, bool(whole_runs) and aim != "climate"))
    assert winner.run.lowest is not None
    negative = np.flatnonzero((record.bounds[0, : record.nx] >= 0) & (winner.run.lowest < 0))
    if len(negative):
        channel = negative[0]
        found.append(
            f"Warning: {setup.layout.channel_names[channel]} never goes below zero in the record, "
            f"but does in the free run. {spelled('bounds')} would prevent that."
        )
    return found


def skill_in_words(lead: int, persistence: float, climatology: float) -> str:
    return (
        f"At lead {lead} on held-out data, its RMSE is {persistence:.2g} times that of persistence "
        f"and {climatology:.2g} times that of climatology."
    )


def _of_free_run(run: FreeRun, was_run_whole: bool) -> str:
    members = f" and {run.members} members" if run.members > 1 else ""
    tried = f"free run of {run.steps:,} steps{members}"
    if run.climate.grows:
        return f"Warning: a {tried} grows beyond the record, and a longer one may diverge."
    if was_run_whole:
        return f"A {tried} does not grow."
    if run.climate.error <= 1:
        return f"A {tried} keeps the climate."
    return (
        f"Warning: a {tried} does not grow, but does not keep the climate. Its "
        f"{run.climate.worst} is off by {run.climate.error:.3g} times what chance allows."
    )
