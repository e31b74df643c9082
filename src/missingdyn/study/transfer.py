"""How closures fare on runs with other values than they were fitted to."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from missingdyn._util.atomic_write import markdown
from missingdyn.scores.draw import Curve, Figure, Panel
from missingdyn.scores.intervals import estimate
from missingdyn.study.evidence import Evidence, scores_of, with_bounds
from missingdyn.study.figures import L96, label_of, symbol_of
from missingdyn.study.provenance import made_by

REFITTED = "refitted"  # the closure that is fitted anew at each value, as the reference
_SHOWN = ("rmse", "rmse_ratio", "acf_error")
_METHOD = """\
# Transfer

Each closure is scored on runs in which one value differs from those that it was fitted to. The
known equations always get the run's own values. `{refitted}` is the closure `{reference}`, fitted
anew to a run at the tested value. `rmse` is at lead {lead:g}, and `rmse_ratio` is that over the
refitted closure's, from the same starts. `acf_error` is the largest gap to the true ACF. Brackets
hold 95 % intervals, which take the training runs as given. Members that diverged are left out.

{made_by}
"""


def transfer(job: Mapping[str, Any], evidence: Evidence) -> tuple[pd.DataFrame, str, Figure]:
    """A table, a page and a figure. The evidence is keyed "parameter/value/closure"."""
    rows = [_row(evidence, key, job) for key in evidence.data if not key.endswith("/truth")]
    shown = pd.DataFrame(rows).drop(columns=["useful_lead", "pdf_error"])
    shown[list(_SHOWN)] = shown[list(_SHOWN)].map(str)
    facts = {"reference": job["reference"], "lead": job["score_lead"], "made_by": made_by(job)}
    labels = [_label(evidence, key, job) for key in evidence.data if not key.endswith("/truth")]
    figure = _figure(pd.DataFrame(rows).assign(label=labels), job)
    page = _METHOD.format(refitted=REFITTED, **facts) + "\n" + markdown(shown)
    return pd.DataFrame(map(with_bounds, rows)), page, figure


def _label(evidence: Evidence, key: str, job: Mapping[str, Any]) -> str:
    """The paper's names are for Lorenz-96 alone."""
    data = evidence.data[key]
    name = data.attrs["closure"]
    return label_of(name, L96 if job["model"] == "l96" else {}, data)


def _row(evidence: Evidence, key: str, job: Mapping[str, Any]) -> dict[str, Any]:
    parameter, text, closure = key.split("/")
    value = float(text)
    lead = job["score_lead"]
    fitted_to = job["fitted_to"].get(f"{parameter}/{closure}", [value])
    if min(fitted_to) < value < max(fitted_to):
        where = "between"
    else:
        where = "beyond"
    data = evidence.data[key]
    truth = evidence.data[f"{parameter}/{text}/truth"]
    ours, refitted = evidence.rmses([key, f"{parameter}/{text}/{REFITTED}"], lead)
    return {
        "parameter": parameter,
        "value": value,
        "closure": closure,
        "training values": "at" if value in fitted_to else where,
        **scores_of(data, truth, lead),
        "rmse_ratio": estimate(ours / refitted),
        "diverged": data.attrs["diverged"],
    }


def _figure(table: pd.DataFrame, job: Mapping[str, Any]) -> Figure:
    """A column for each parameter, and a row for each score."""
    parameters = list(table["parameter"].unique())
    labels = {
        "rmse": f"RMSE at lead {job['score_lead']:g}",
        "rmse_ratio": "RMSE / refitted",
        "acf_error": "largest ACF error",
    }
    panels = []
    for score in _SHOWN:
        for parameter in parameters:
            own = table[table["parameter"] == parameter]
            curves = [
                _curve(str(closure), rows, score, job)
                for closure, rows in own.groupby("closure", sort=False)
            ]
            is_wide = 0 < 10 * own["value"].min() < own["value"].max()
            title = _title(parameter, job) if score == _SHOWN[0] else ""
            log = ("x" if is_wide else "") + ("y" if score == "rmse_ratio" else "")
            panels.append(Panel(title, symbol_of(parameter), labels[score], curves, "points", log))
    return Figure(panels, len(parameters))


def _curve(closure: str, rows: pd.DataFrame, score: str, job: Mapping[str, Any]) -> Curve:
    style = closure
    label = rows["label"].iloc[0]
    if closure == REFITTED:
        style = "truth"
        label += ", refitted there"
    elif closure in job["conditioned"]:
        style = "auto"
        label = "fitted to several values, and conditioned on the value"
    if lost := rows["diverged"].sum():
        label += f" ({lost} diverged)"
    band = list(zip(*rows[score], strict=True))
    return Curve(style, label, rows["value"].to_numpy(), band)


def _title(parameter: str, job: Mapping[str, Any]) -> str:
    """The values that the closures were fitted to."""
    own = [values for key, values in job["fitted_to"].items() if key.startswith(f"{parameter}/")]
    lists = dict.fromkeys(", ".join(f"{value:g}" for value in values) for values in own)
    return f"fitted at {symbol_of(parameter)} = {', or at '.join(lists)}"
