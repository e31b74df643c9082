"""The table that compares the automatic closure with the paper's and with the baselines."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from missingdyn.scoring.intervals import Estimate, estimate
from missingdyn.study.evidence import Evidence
from missingdyn.support.outputs import PathLike, write_text
from missingdyn.support.tables import markdown, write_csv

# The title of each regime, the paper's best closure there, and the lead that is scored.
_REGIMES = {
    "l96_large": ("Lorenz-96, large ε", "memory", 2.0),
    "l96_small": ("Lorenz-96, small ε", "markov", 2.0),
    "tbh": ("Burgers-Hopf", "memory", 0.5),
    "linear_large": ("Linear model, large ε", "memory", 2.0),
}
_STARTS = {"ensemble": "exact start", "perturbed": "perturbed start"}


def write_comparison(inputs: Mapping[str, PathLike], outputs: Mapping[str, PathLike]) -> None:
    """For each regime, a table with a column for each closure and a row for each score."""
    evidence = Evidence.read(inputs)
    rows = []
    text = (
        "# The closures compared\n\nValues have 95 % intervals. A ratio compares runs with the "
        "same starts and the same perturbation. A closure without noise has no ensemble from an "
        "exact start, so those cells are empty.\n"
    )
    for regime, (title, best, lead) in _REGIMES.items():
        keys = [k for k in inputs if k.startswith(f"{regime}/") and not k.endswith("/truth")]
        columns = {
            k.split("/")[1]: dict(_scores(evidence, k, f"{regime}/{best}", lead)) for k in keys
        }
        if regime == "l96_large":
            names = [name for name in columns if name != "recurrent"]  # it is ours, and no rival
            columns["auto"] |= dict(_gains(evidence, regime, names, lead))
        rows += [
            {"regime": title, "closure": closure, "score": score, **value._asdict()}
            for closure, scores in columns.items()
            for score, value in scores.items()
        ]
        table = pd.DataFrame(
            {c: {s: _cell(v) for s, v in each.items()} for c, each in columns.items()}
        )
        lost = {key.split("/")[1]: evidence.diverged(key) for key in keys if evidence.diverged(key)}
        if lost:
            fate = f"Members that diverged: {lost}."
        else:
            fate = "No member diverged."
        text += f"\n## {title}\n\nThe paper's best is {best}. Scores are at lead {lead:g}. "
        text += f"{fate}\n\n"
        text += markdown(table.fillna("").reset_index(names="score"))
    write_csv(pd.DataFrame(rows), outputs["csv"])
    write_text(text, outputs["markdown"])


def _cell(value: Estimate) -> str:
    if value.low == value.high:
        return f"{value.value:.3g}"
    return str(value)


def _has_spread(evidence: Evidence, key: str, run: str) -> bool:
    return f"{run}.spread" in evidence.data[key] and bool(evidence.data[key][f"{run}.spread"].any())


def _gains(
    evidence: Evidence, regime: str, names: list[str], lead: float
) -> Iterator[tuple[str, Estimate]]:
    """The automatic closure's errors over those of the rival that is strongest in each."""
    errors = {"RMSE": {name: evidence.rmse(f"{regime}/{name}", lead) for name in names}}
    for run, start in _STARTS.items():
        errors[f"CRPS, {start}"] = {
            name: evidence.draws(f"{regime}/{name}", run, "crps", lead)
            for name in names
            if _has_spread(evidence, f"{regime}/{name}", run)
        }
    for score, draws in errors.items():
        ours = draws.pop("auto", None)
        if ours is not None and draws:
            rival = min(draws, key=lambda name: draws[name][0])
            yield f"{score}, over the strongest rival's ({rival})", estimate(ours / draws[rival])


def _scores(evidence: Evidence, key: str, best: str, lead: float) -> Iterator[tuple[str, Estimate]]:
    """Each score of one closure, by its name in the table. `best` is the paper's best."""
    rmse = evidence.rmse(key, lead)
    yield "RMSE", estimate(rmse)
    yield "RMSE, over the paper's best", estimate(rmse / evidence.rmse(best, lead))
    if not key.startswith("linear"):
        yield "lead at ANCR 0.6", estimate(evidence.useful_lead(key))
    for run, start in _STARTS.items():
        if not _has_spread(evidence, key, run):
            continue
        crps, spread, mse, ranks = (
            evidence.draws(key, run, s, lead) for s in ("crps", "spread", "mse", "ranks")
        )
        yield f"CRPS, {start}", estimate(crps)
        if _has_spread(evidence, best, run):
            theirs = evidence.draws(best, run, "crps", lead)
            yield f"CRPS, {start}, over the paper's best", estimate(crps / theirs)
        yield f"spread / error, {start}", estimate(np.sqrt((spread / mse).clip(0)))
        yield f"lowest rank bin, {start}", estimate(ranks.min(axis=1))
        yield f"highest rank bin, {start}", estimate(ranks.max(axis=1))
    statistic = "acv" if key.startswith("linear") else "acf"
    yield f"largest {statistic.upper()} error", evidence.climate_error(key, statistic)
    if key.startswith("tbh"):
        channels = {"u1": slice(0, 2), "u2": slice(2, 4)}
    else:
        channels = {"x": slice(0, 1)}
    for name, own in channels.items():
        yield f"variance of {name} over the truth's", evidence.variance_ratio(key, own)
