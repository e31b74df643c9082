"""The automatic closure beside the paper's and the stochastic baselines; and any added system."""

from dataclasses import replace

from missingdyn.scoring.draw import plain
from missingdyn.scoring.panels import Figure, Panel
from missingdyn.study.figures.curves import Diagnostics, Group
from missingdyn.study.figures.paper import L96, RANK_LEAD

_LABELS = {
    "truth": "full model",
    "wilks": L96["wilks"],
    "memory": "the paper's best",
    "ar1": "quintic + AR(1)",
    "narma": "NARMA",
    "richer": "the paper's, more lags + noise",
    "recurrent": "recurrent network",
    "auto": "automatic",
}


def fig7_comparison(data: Diagnostics) -> Figure:
    l96, tbh, linear = (Group(data, r, _LABELS) for r in ("l96_large", "tbh", "linear_large"))
    panels = [
        l96.score("Lorenz-96, one run", "rmse"),
        l96.score("one run", "ancr"),
        l96.lagged("free run", "acf"),
    ]
    for experiment, start in (("ensemble", "exact start"), ("perturbed", "perturbed start")):
        panels += [l96.score(start, name, experiment) for name in ("crps", "spread_ratio")]
        if experiment == "ensemble":
            noisy = ("richer", "auto")
        else:
            noisy = ("memory", "auto")
        panels.append(l96.ranks(f"{start}, lead {RANK_LEAD:g}", experiment, RANK_LEAD, noisy))
    variances = [
        replace(curve, x=["$u^1$", "$u^2$"])
        for curve in tbh.curves("climate", "variance", "channel", channel=[0, 2])
    ]
    panels += [
        tbh.lagged("Burgers-Hopf, Re $u^1$", "acf"),
        Panel("Burgers-Hopf", "real parts", "variance", variances, "bars"),
        linear.lagged("linear model", "acv"),
    ]
    return Figure(panels, 3, 1.85)


def summary(data: Diagnostics) -> Figure:
    group = Group(data, "", {name: plain(name) for name in data})
    name = plain(data["truth"]["climate.variable"].values[0])
    panels = [
        group.pdf("distribution", name),
        group.lagged(f"autocorrelation of {name}", "acf"),
        group.score("forecast error", "rmse"),
        group.score("anomaly correlation", "ancr"),
    ]
    return Figure(panels, 2)
