"""Stage 5: the paper's six figures, the comparison with baselines, and the maps of a sweep.

They pick numbers out of diagnostics and draw them; they compute nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.netcdf import unprefixed
from missingdyn.scores.draw import Curve, Figure, Map, Panel, plain
from missingdyn.study.grid import TESTED

Diagnostics = Mapping[str, xr.Dataset]

RANK_LEAD = 2.0
_FORECAST_LENGTH = 5.0
_LINEAR = {
    "truth": "full model",
    "averaging": "averaging",
    "markov": r"$p(y_t\mid x_t)$",
    "memory": r"$p(y_t\mid x_{t-m:t})$, $m$ = <m>",
}
L96 = {
    "truth": "full model",
    "wilks": "Wilks quintic",
    "markov": r"$p(B_t\mid X_t)$",
    "memory": r"$p(B_t\mid X_t, B_{t-1})$",
}
_MEMORY = r"$m$ = <m>, $n$ = <n>, $\tau$ = <tau>"
_TBH = {
    "truth": "full model",
    "coarse": f"{_MEMORY}, $y$ held",
    "interpolated": f"{_MEMORY}, $y$ interpolated",
    "memory": _MEMORY,
    "short": _MEMORY,
}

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

_SYMBOLS = {"eps": r"$\varepsilon$", "tau": r"$\tau$", "m": "$m$", "n": "$n$"}
_NO_SETTINGS = (
    *("system", "closure", "score_lead", "provenance", "Conventions", "format_version"),
    *("missingdyn_kind", "missingdyn_version", "missingdyn_commit"),
)
_MOST_CURVES = 6  # there are no more styles
_HEADING_WIDTH = 150  # characters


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


def eps_of(group: Group) -> str:
    eps = next(float(d.attrs["eps"]) for d in group.members.values() if "eps" in d.attrs)
    if len(f"{eps:g}") > 6 and (1 / eps) % 1 == 0:
        text = f"1/{1 / eps:g}"
    else:
        text = f"{eps:g}"
    return rf"$\varepsilon$ = {text}"


def fig1_linear(data: Diagnostics) -> Figure:
    small, large = (Group(data, f"linear_{size}", _LINEAR) for size in ("small", "large"))
    errors = []
    for name in list(_LINEAR)[1:]:
        runs = [d for key, d in data.items() if key.startswith(f"pathwise/{name}/")]
        values = np.stack([d["pathwise.sup_error_band"].values for d in runs], axis=1)
        errors.append(Curve(name, large.labels[name], [d.attrs["eps"] for d in runs], values))
    eps = np.array(errors[0].x)
    guide = Curve("guide", r"order $\varepsilon$", eps, 2 * errors[0].y[0, 0] * eps / eps[0])

    def acv(group: Group, regime: str) -> Panel:
        exact = data[f"{regime}/exact"]
        panel = group.lagged(eps_of(group), "acv")
        curve = Curve("exact", "exact", exact["lag"].values, exact["acv"].values, rings=True)
        return replace(panel, curves=[*panel.curves, curve])

    sup = r"$E_{\mathrm{sup}} = \mathrm{E}\,\sup_t |x - \hat x|^2$"
    panels = [
        Panel(
            "pathwise error, with the truth's noise",
            r"$\varepsilon$",
            sup,
            [*errors, guide],
            "points",
            "xy",
        ),
        acv(small, "linear_small"),
        large.score(f"{eps_of(large)}, with the truth's noise", "rmse"),
        acv(large, "linear_large"),
    ]
    return Figure(panels, 2)


def fig2_l96_small_eps(data: Diagnostics) -> Figure:
    group = Group(data, "l96_small", L96)
    panels = [
        group.scatter(f"coupling, {eps_of(group)} (full model in grey)", "$X^k$", "$B^k$"),
        group.pdf("distribution", "$X^k$"),
        group.lagged("autocorrelation", "acf"),
        group.score("forecast error", "rmse", until=_FORECAST_LENGTH),
    ]
    return Figure(panels, 2)


def fig3_l96_statistics(data: Diagnostics) -> Figure:
    group = Group(data, "l96_large", L96)

    def waves(title: str, statistic: str, ylabel: str) -> Panel:
        curves = group.curves("climate", statistic, "wavenumber", variable=0)
        return Panel(title, "wavenumber $m$", ylabel, curves, "points", limits={"y": (0, None)})

    panels = [
        group.scatter(f"coupling, {eps_of(group)} (full model in grey)", "$X^k$", "$B^k$"),
        group.pdf("distribution", "$X^k$"),
        group.lagged("autocorrelation", "acf"),
        group.lagged("correlation with the next site", "ccf"),
        waves("mean wave amplitude", "wave_amplitude", r"$\langle |u^m| \rangle$"),
        waves("wave variance", "wave_variance", r"$\langle |u^m - \langle u^m \rangle|^2 \rangle$"),
    ]
    return Figure(panels, 2)


def fig4_l96_forecast(data: Diagnostics) -> Figure:
    group = Group(data, "l96_large", dict(reversed(L96.items())))  # the first is drawn thickest
    titles = {"rmse": f"forecast error, {eps_of(group)}", "ancr": "anomaly correlation"}
    return Figure([group.score(t, s, until=_FORECAST_LENGTH) for s, t in titles.items()], 2, 2.4)


def fig5_l96_ranks(data: Diagnostics) -> Figure:
    group = Group(data, "l96_large", L96)
    curves = group.curves("perturbed", "ranks", "rank", lead_time=RANK_LEAD)
    top = 1.05 * float(np.nan_to_num([curve.y for curve in curves], nan=0.1).max())
    panels = [group.ranks(c.label, "perturbed", RANK_LEAD, (c.name,), top) for c in curves]
    return Figure(panels, 3, legend=False)


def fig6_tbh(data: Diagnostics) -> Figure:
    group = Group(data, "tbh", _TBH)
    parts = [r"Re $u^1$", r"Im $u^1$"]
    panels = [group.pdf(f"distribution of {name}", name, k) for k, name in enumerate(parts)]
    panels += [group.lagged(f"autocovariance of {name}", "acv", k) for k, name in enumerate(parts)]
    for experiment, noise in (("noisy", "with its noise"), ("single", "noise left out")):
        panels.append(group.score(f"forecast error, {noise}", "rmse", experiment))
        panels.append(group.score(f"anomaly correlation, {noise}", "ancr", experiment))
    return Figure(panels, 2, 1.95)


def memory_convergence(data: Diagnostics) -> Figure:
    errors = data["errors"]
    curves = [
        Curve("exact", "exact weights", errors["m"].values, errors["exact"].values),
        Curve("memory", "fitted weights, free run", errors["m"].values, errors["fitted"].values),
    ]
    xlabel = "lags of $x$, $m$"
    ylabel = "largest ACV error / var $x$"
    floor = float(errors["exact"].min()) / 2
    return Figure(
        [Panel("linear model", xlabel, ylabel, curves, "points", "y", limits={"y": (floor, None)})],
        1,
        2.8,
    )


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


def symbol_of(axis: str) -> str:
    name = axis.removeprefix(TESTED)
    symbol = _SYMBOLS.get(name, plain(name))
    if axis.startswith(TESTED):
        return f"tested at {symbol}"
    return symbol


def skill_maps(sweep: xr.Dataset) -> Figure:
    """Scores with their intervals along the last axis that varies, and a map of every point."""
    scores = {
        "rmse": with_units(f"RMSE at lead {sweep.attrs['score_lead']:g}", sweep["rmse"]),
        "acf_error": "largest ACF error",
    }
    varying = [str(dim) for dim in sweep["rmse"].dims if sweep.sizes[dim] > 1]
    single = {str(dim): 0 for dim in sweep["rmse"].dims if dim not in varying}
    heading = _heading(sweep, list(single))
    if not varying:  # one point, which is drawn at its step
        varying = ["tau"]
        del single["tau"]
    sweep = sweep.isel(single)
    panels: list[Panel | Map] = [_lines(sweep, *score, varying) for score in scores.items()]
    if len(varying) > 1:
        panels += [_map(sweep, *score, varying) for score in scores.items()]
    return Figure(panels, 2, 2.4, legend=len(varying) > 1, heading=heading)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return plain(value)
    return f"{value:g}"


def _values_at(place: xr.Dataset, axes: Sequence[str]) -> list[str]:
    return [f"{symbol_of(axis)} = {_text(place[axis].item())}" for axis in axes]


def _heading(sweep: xr.Dataset, single_axes: Sequence[str]) -> str:
    held = [f"{plain(k)} = {_text(v)}" for k, v in sweep.attrs.items() if k not in _NO_SETTINGS]
    settings = [each.replace(" ", "\N{NBSP}") for each in _values_at(sweep, single_axes) + held]
    title = f"System {plain(sweep.attrs['system'])}, closure {plain(sweep.attrs['closure'])}"
    return f"{title}\n{fill(', '.join(settings), _HEADING_WIDTH)}".strip()


def _lines(sweep: xr.Dataset, score: str, label: str, varying: list[str]) -> Panel:
    """A curve for each value of one more axis. The others are held at their last values."""
    *others, along = varying
    over_memory = f"{along}_memory" in sweep.coords and "tau" in others
    between = "tau" if over_memory else next(reversed(others), None)
    held = [axis for axis in others if axis != between]
    cut = sweep.isel(dict.fromkeys(held, -1))
    rows = [cut]
    if between:
        every = ceil(cut.sizes[between] / _MOST_CURVES)
        rows = [cut.isel({between: k}) for k in range(0, cut.sizes[between], every)]
    curves = []
    for index, row in enumerate(rows):
        name = f"{between or 'closure'}{index}"
        legend = _values_at(row, [between])[0] if between else label
        x = row[f"{along}_memory" if over_memory else along].values
        band = [row[score + end].values for end in ("", "_low", "_high")]
        curves.append(Curve(name, legend, x, band))
    if over_memory:
        xlabel = rf"memory length ${along}\tau$"
    else:
        xlabel = symbol_of(along)
    x = curves[0].x
    is_wide = x.dtype.kind == "f" and 0 < 30 * x.min() < x.max()
    title = ", ".join(_values_at(cut, held))
    return Panel(title, xlabel, label, curves, "points", "x" if is_wide else "")


def _map(sweep: xr.Dataset, score: str, label: str, varying: list[str]) -> Map:
    rows = varying[: len(varying) // 2]
    columns = varying[len(varying) // 2 :]
    grid = sweep[[score, "diverged_fraction"]].stack(row=rows, column=columns)
    grid = grid.transpose("row", "column")
    diverged = grid["diverged_fraction"].values

    def ticks(dim: str) -> list[str]:
        return [", ".join(map(_text, place)) for place in grid[dim].values]

    return Map(
        title=f"{label}; × diverged" if diverged.any() else label,
        xlabel=", ".join(map(symbol_of, columns)),
        ylabel=", ".join(map(symbol_of, rows)),
        columns=ticks("column"),
        rows=ticks("row"),
        values=grid[score].values,
        diverged=diverged,
    )
