"""The paper's kinds of figure, and a table, for each variable of a system that a user added."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util import netcdf
from missingdyn.scores.draw import Curve, Figure, Panel, plain
from missingdyn.study.diagnostics import banded
from missingdyn.study.evidence import (
    divergences,
    ensemble_of,
    ensemble_scores,
    on_common_starts,
    scores_of,
    with_bounds,
)
from missingdyn.study.figures import Diagnostics, Group

_MOST_DRAWN = 24  # variables; the picture is then 2 m long
_COLUMNS = 3


def summary(data: Diagnostics, lead: float) -> tuple[Figure, pd.DataFrame]:
    """`data` has the truth, and each closure by its name. Scores are at that lead."""
    data = _from_the_same_starts(data)
    names = data["truth"]["climate.variable"].values
    panels = []
    rows = []
    for index, name in enumerate(names):
        own = {key: _of_variable(each, index) for key, each in data.items()}
        if index < _MOST_DRAWN:
            panels += _panels(own, index, plain(name), lead)
        for closure in [key for key in own if key != "truth"]:
            scores = scores_of(own[closure], own["truth"], lead) | ensemble_scores(
                own[closure], lead
            )
            lost = {f"diverged {what}": n for what, (n, _) in divergences(own[closure]).items()}
            rows.append({"variable": name, "closure": closure} | with_bounds(scores) | lost)
    pairs = data["truth"].sizes["climate.pair"]
    panels += [_scatter(data, pair) for pair in range(len(names), min(pairs, _MOST_DRAWN))]
    heading = ""
    if pairs > _MOST_DRAWN:
        heading = f"The first {_MOST_DRAWN} variables. The table has all those of x."
    return Figure(panels, _COLUMNS, 1.8, heading=heading), pd.DataFrame(rows)


def _from_the_same_starts(data: Diagnostics) -> dict[str, xr.Dataset]:
    """A closure with a long memory skips the first starts, so the others must too."""
    found = dict(data)
    names = {str(name) for each in data.values() for name in each}
    runs = [name.removesuffix(".mse") for name in names if name.endswith(".mse")]
    for run in sorted(runs):
        keys = [key for key in found if f"{run}.mse" in found[key]]
        for key, shared in zip(keys, on_common_starts([found[k] for k in keys], run), strict=True):
            if shared is not found[key]:
                again = netcdf.prefixed({run: banded(netcdf.unprefixed(shared, run))})
                found[key] = shared.assign({n: shared[n].copy(data=again[n]) for n in again})
    return found


def _of_variable(data: xr.Dataset, index: int) -> xr.Dataset:
    """As if x had only that variable."""
    own = data.isel({dim: [index] for dim in data.dims if str(dim).endswith(".variable")})
    for name in map(str, list(own)):
        run, _, score = name.partition(".variable_")
        if score:
            own[f"{run}.{score}"] = own[name].squeeze(f"{run}.variable", drop=True)
    return own


def _group(data: Diagnostics) -> Group:
    return Group(data, "", {name: (plain(name), {}) for name in data if name != "truth"})


def _panels(data: Diagnostics, index: int, name: str, lead: float) -> list[Panel]:
    group = _group(data)
    panels = [
        _scatter(data, index),
        group.pdf("distribution", name),
        group.lagged(f"autocorrelation of {name}", "acf"),
        group.score(f"forecast error of {name}", "rmse"),
        group.score("anomaly correlation", "ancr"),
    ]
    runs = {key: ensemble_of(each, lead) for key, each in data.items()}
    if run := next(filter(None, runs.values()), None):
        keys = tuple(key for key in runs if runs[key] == run)
        saved = data[keys[0]][f"{run}.lead_time"].values
        nearest = float(saved[np.abs(saved - lead).argmin()])
        alike = {k: data[k] for k in keys if nearest in data[k][f"{run}.lead_time"].values}
        ranks = _group(alike).ranks(plain(run), run, nearest, keys)
        return [*panels, ranks]
    return [*panels, replace(panels[3], title="the same, on log axes", log="xy", limits={})]


def _scatter(data: Diagnostics, pair: int) -> Panel:
    group = _group(data)
    own = {key: each.isel({"climate.pair": pair}) for key, each in group.members.items()}
    curves = [
        Curve(key, group.labels[key], each["climate.pair_x"].values, each["climate.pair_y"].values)
        for key, each in own.items()
    ]
    x, y = (plain(own["truth"][f"climate.{side}_name"].item()) for side in "xy")
    return Panel("full model in grey", x, y, curves, "scatter")
