"""Curves and the usual panels, from a set of diagnostics keyed by closure."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from missingdyn.scoring.draw import plain
from missingdyn.scoring.panels import Curve, Panel
from missingdyn.support.storage import unprefixed

Diagnostics = Mapping[str, xr.Dataset]


class Group:
    """The truth and the closures of one regime, with the label of each."""

    def __init__(self, diagnostics: Diagnostics, regime: str, labels: Mapping[str, str]) -> None:
        prefix = f"{regime}/" if regime else ""
        self.members = {n: diagnostics[prefix + n] for n in labels if prefix + n in diagnostics}
        self.labels = {name: label_of(labels[name], data) for name, data in self.members.items()}

    def curves(self, experiment: str, statistic: str, along: str, **where: Any) -> list[Curve]:
        found = []
        for name, whole in self.members.items():
            data = unprefixed(whole, experiment)
            if f"{statistic}_band" in data:
                data = data.isel({k: v for k, v in where.items() if k != "lead_time"})
                if "lead_time" in where:
                    data = data.sel(lead_time=where["lead_time"], method="nearest")
                found.append(
                    Curve(
                        name,
                        self.labels[name],
                        data[along].values,
                        data[f"{statistic}_band"].values,
                    )
                )
        return found

    def scatter(self, title: str, xlabel: str, ylabel: str) -> Panel:
        curves = [
            Curve(
                name,
                self.labels[name],
                data["climate.scatter_x"].values,
                data["climate.scatter_y"].values,
            )
            for name, data in self.members.items()
        ]
        return Panel(title, xlabel, ylabel, curves, "scatter")

    def pdf(self, title: str, xlabel: str, variable: int = 0) -> Panel:
        curves = self.curves("climate", "pdf", "bin_centre", variable=variable)
        return Panel(title, xlabel, "probability density", curves, limits={"y": (0, None)})

    def lagged(self, title: str, statistic: str, variable: int = 0) -> Panel:
        curves = self.curves("climate", statistic, "lag", variable=variable)
        xlabel = self._with_units("time lag", "climate.lag")
        return Panel(title, xlabel, statistic.upper(), curves, level=0)

    def score(
        self, title: str, statistic: str, experiment: str = "single", until: float | None = None
    ) -> Panel:
        curves = self.curves(experiment, statistic, "lead_time")
        if until is not None:
            curves = [
                Curve(c.name, c.label, c.x[c.x <= until], c.y[:, c.x <= until]) for c in curves
            ]
        level = {"ancr": 0.6, "spread_ratio": 1.0}.get(statistic)
        if statistic == "spread_ratio":
            ylabel = "spread / error"
        else:
            ylabel = statistic.upper()
        limits: Any = {} if statistic == "ancr" else {"y": (0, None)}
        xlabel = self._with_units("lead time", f"{experiment}.lead_time")
        ylabel = self._with_units(ylabel, f"{experiment}.{statistic}_band")
        return Panel(title, xlabel, ylabel, curves, level=level, limits=limits)

    def _with_units(self, label: str, variable: str) -> str:
        last = list(self.members.values())[-1]
        if variable in last.variables:
            return with_units(label, last[variable])
        return label

    def ranks(
        self,
        title: str,
        experiment: str,
        lead: float,
        only: tuple[str, ...],
        top: float | None = None,
    ) -> Panel:
        curves = [
            c for c in self.curves(experiment, "ranks", "rank", lead_time=lead) if c.name in only
        ]
        flat = 1 / len(curves[0].x) if curves else None
        return Panel(
            title, "rank of the truth", "frequency", curves, "bars", "", flat, {"y": (0, top)}
        )


def label_of(template: str, data: xr.Dataset) -> str:
    """Fill in the grid point, and own up to any member that diverged."""
    label = template
    for key in ("m", "n", "tau"):
        label = label.replace(f"<{key}>", plain(data.attrs.get(key)))
    lost = data.attrs.get("diverged", 0)
    if lost:
        return f"{label} ({lost} of {data.attrs['members']} diverged)"
    return label


def with_units(label: str, values: xr.DataArray) -> str:
    units = values.attrs.get("units", "1")
    if units == "1":
        return label
    return f"{label} ({plain(units)})"
