"""The table that compares the automatic closure with the paper's and with the baselines."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from missingdyn.diagnostics.intervals import Estimate, estimate
from missingdyn.storage import PathLike, write_text
from missingdyn.study.evidence import Evidence
from missingdyn.tables import markdown, write_csv

# The title of each regime, the paper's best closure there, and the lead that is scored.
_REGIMES = {
    "l96_large": ("Lorenz-96, large ε", "memory", 2.0),
    "l96_small": ("Lorenz-96, small ε", "markov", 2.0),
    "tbh": ("Burgers-Hopf", "memory", 0.5),
    "linear_large": ("Linear model, large ε", "memory", 2.0),
}
_STARTS = {"ensemble": "exact start", "perturbed": "perturbed start"}


def write_comparison(inputs: Mapping[str, PathLike], outputs: Mapping[str, PathLike]) -> None:
    evidence, rows = Evidence.read(inputs), []
    text = (
        "# The closures compared\n\nValues have 95 % intervals. Ratios are to the paper's best.\n"
    )
    for regime, (title, best, lead) in _REGIMES.items():
        keys = [k for k in inputs if k.startswith(f"{regime}/") and not k.endswith("/truth")]
        columns = {
            k.split("/")[1]: dict(_scores(evidence, k, f"{regime}/{best}", lead)) for k in keys
        }
        rows += [
            {"regime": title, "closure": closure, "score": score, **value._asdict()}
            for closure, scores in columns.items()
            for score, value in scores.items()
        ]
        table = pd.DataFrame(
            {c: {s: str(v) for s, v in each.items()} for c, each in columns.items()}
        )
        text += f"\n## {title}\n\nThe paper's best is {best}. Scores are at lead {lead:g}.\n\n"
        text += markdown(table.fillna("").reset_index(names="score"))
    write_csv(pd.DataFrame(rows), outputs["csv"])
    write_text(text, outputs["markdown"])


def _scores(evidence: Evidence, key: str, best: str, lead: float) -> Iterator[tuple[str, Estimate]]:
    yield "RMSE", estimate(evidence.rmse(key, lead))
    yield "RMSE, ratio", estimate(evidence.rmse(key, lead) / evidence.rmse(best, lead))
    if not key.startswith("linear"):
        yield "lead at ANCR 0.6", estimate(evidence.useful_lead(key))
    for run, start in _STARTS.items():
        if all(f"{run}.crps" in evidence.data[k] for k in (key, best)):
            crps, spread, mse, ranks = (
                evidence.draws(key, run, s, lead) for s in ("crps", "spread", "mse", "ranks")
            )
            yield f"CRPS, {start}", estimate(crps)
            # The paper's closures have no noise, so their ensembles need the perturbed start.
            yield (
                f"CRPS, {start}, ratio",
                estimate(crps / evidence.draws(best, "perturbed", "crps", lead)),
            )
            yield f"spread / error, {start}", estimate(np.sqrt(spread / mse))
            yield f"lowest rank bin, {start}", estimate(ranks.min(axis=1))
            yield f"highest rank bin, {start}", estimate(ranks.max(axis=1))
    statistic = "acv" if key.startswith("linear") else "acf"
    yield f"largest {statistic.upper()} error", evidence.climate_error(key, statistic)
    channels = (
        {"u1": slice(0, 2), "u2": slice(2, 4)} if key.startswith("tbh") else {"x": slice(0, 1)}
    )
    for name, own in channels.items():
        yield f"variance of {name} over the truth's", evidence.variance_ratio(key, own)
    yield "members diverged", Estimate(*[evidence.diverged(key)] * 3)
