"""What the search tells the user: a table of the candidates, and remarks on the winner."""

import numpy as np
import pandas as pd

from missingdyn.learning.search.finishing import Finished, Skill
from missingdyn.learning.search.free_runs import FreeRun
from missingdyn.learning.search.selection import Selection
from missingdyn.learning.search.standings import Entry
from missingdyn.stepping.dynamics import Setup
from missingdyn.support.errors import spelled

_NO_SKILL = 0.97  # of climatology's RMSE


def table(selection: Selection, winner: Entry) -> pd.DataFrame:
    """`forecast_error` is a geometric mean over the leads up to `horizon`, in variances."""
    rows = []
    for entry in sorted(selection.standings.distinct(), key=lambda e: (-e.horizon, e.score)):
        finished = selection.tried.get(entry)
        rows.append(
            {
                "candidate": str(finished.finish.candidate if finished else entry.candidate),
                "terms": entry.terms,
                "horizon": entry.horizon,
                "forecast_error": float(np.exp(entry.score)),
                "climate_error": finished.run.likeness.error if finished else np.nan,
                "outcome": "chosen" if entry is winner else _outcome(selection, entry, winner),
            }
        )
    return pd.DataFrame(rows)


def _outcome(selection: Selection, entry: Entry, winner: Entry) -> str:
    if np.isinf(entry.score):
        return "diverged in a forecast"
    if finished := selection.tried.get(entry):
        likeness = finished.run.likeness
        if not finished.run.stable:
            return "grew in a free run" if likeness.grows else "diverged in a free run"
        return "no truer in climate" if likeness.error <= 1 else "spoils the climate"
    if not selection.standings.eligible(entry.candidate):
        return "not the basis asked for"
    if not entry.complete:
        return "dropped early"
    better = entry.horizon == winner.horizon and entry.score < winner.score
    return "larger, for no clear gain" if better else "less skill"


def remarks(finished: Finished, skill: Skill, setup: Setup, aim: str) -> list[str]:
    found, record = [], setup.record
    if finished.finish.damping:
        found.append(f"Each step damps x by a share of {finished.finish.damping:.2g}.")
    if finished.finish.factor != 1:
        found.append(f"The noise is scaled by {finished.finish.factor:.2g}.")
    lead = max(1, len(skill.over_climatology) // 2)
    persistence, climatology = skill.over_persistence[lead - 1], skill.over_climatology[lead - 1]
    found.append(
        f"At lead {lead} on held-out data, its RMSE is {persistence:.2g} times that of persistence "
        f"and {climatology:.2g} times that of climatology."
    )
    if skill.whole_run:
        steps, share = skill.whole_run
        found.append(f"In whole runs of {steps:,} steps, it is {share:.2g} times climatology's.")
    if skill.over_climatology.min() > _NO_SKILL:
        found.append(
            "Warning: it is no better than climatology at any lead. The data may be noise, too "
            "coarsely sampled, or driven by something that they do not hold."
        )
    found.append(_of_free_run(finished.run, bool(record.n_inputs) and aim != "climate"))
    assert finished.run.lowest is not None
    negative = np.flatnonzero((record.bounds[0, : record.nx] >= 0) & (finished.run.lowest < 0))
    for channel in negative[:1]:
        found.append(
            f"Warning: {setup.layout.channel_names[channel]} never goes below zero in the record, "
            f"but does in the free run. {spelled('bounds')} would prevent that."
        )
    return found


def _of_free_run(run: FreeRun, driven: bool) -> str:
    members = f" and {run.members} members" if run.members > 1 else ""
    tried = f"free run of {run.steps:,} steps{members}"
    if run.likeness.grows:
        return f"Warning: a {tried} grows beyond the record, and a longer one may diverge."
    if driven:
        return f"A {tried} does not grow."
    if run.likeness.error <= 1:
        return f"A {tried} keeps the climate."
    return (
        f"Warning: a {tried} does not grow, but does not keep the climate. Its "
        f"{run.likeness.worst} is off by {run.likeness.error:.3g} times what chance allows."
    )
