"""The paper's kinds of figure for a system that a user has added."""

from missingdyn.scores.draw import Figure, plain
from missingdyn.study.figures import Diagnostics, Group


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
