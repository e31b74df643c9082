"""Stage 5: the paper's six figures, and the comparison with baselines.

They pick numbers out of diagnostics and draw them; they compute nothing.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.errors import InputError
from missingdyn._util.netcdf import unprefixed
from missingdyn.scores.draw import Curve, Figure, Panel, plain
from missingdyn.study.evidence import divergences
from missingdyn.study.grid import RANK_LEAD, TESTED

Diagnostics = Mapping[str, xr.Dataset]

_FORECAST_LENGTH = 5.0
_TOLERANCE = 0.05  # as the verdicts have it by default
_MEMORY = r"$m$ = <m>, $n$ = <n>, $\tau$ = <tau>"
_QUINTIC = {"basis": "polynomial", "degree": 5, "m": 0, "n": 0}

# The label of each closure, and the options that it must have to deserve it.
Labels = Mapping[str, tuple[str, Mapping[str, Any]]]
_LINEAR: Labels = {
    "averaging": ("averaging", {"basis": "averaging"}),
    "markov": (r"$p(y_t\mid x_t)$", {"m": 0, "n": 0}),
    "memory": (r"$p(y_t\mid x_{t-m:t})$, $m$ = <m>", {"n": 0, "first_lag": 0}),
}
L96: Labels = {
    "wilks": ("Wilks quintic", _QUINTIC),
    "markov": (r"$p(B_t\mid X_t)$", {"m": 0, "n": 0}),
    "memory": (r"$p(B_t\mid X_t, B_{t-1})$", {"m": 0, "n": 1}),
}
_TBH: Labels = {
    "coarse": (f"{_MEMORY}, $y$ held", {"stepper": "auto"}),
    "interpolated": (f"{_MEMORY}, $y$ interpolated", {"stepper": "interpolated"}),
    "memory": (_MEMORY, {}),
    "short": (_MEMORY, {}),
}
_COMPARED: Labels = {
    "wilks": L96["wilks"],
    "memory": ("the paper's best", {}),
    "ar1": ("quintic + AR(1)", _QUINTIC | {"noise": "ar1"}),
    "narma": ("NARMA", {"basis": "narma"}),
    "richer": ("the paper's, more lags + noise", {"basis": "hermite"}),
    "auto": ("automatic", {"basis": "auto"}),
    "recurrent": ("recurrent network", {"basis": "recurrent"}),
}

_SYMBOLS = {"eps": r"$\varepsilon$", "tau": r"$\tau$", "m": "$m$", "n": "$n$"}


class Group:
    """The truth and the closures of one regime, with the label of each."""

    def __init__(self, diagnostics: Diagnostics, regime: str, labels: Labels) -> None:
        prefix = f"{regime}/" if regime else ""
        names = [name for name in ("truth", *labels) if prefix + name in diagnostics]
        self.members = {name: diagnostics[prefix + name] for name in names}
        self.labels = {
            name: label_of(name, labels, data) + _losses(data)
            for name, data in self.members.items()
        }

    def curves(self, experiment: str, statistic: str, along: str, **where: Any) -> list[Curve]:
        found = []
        for name, whole in self.members.items():
            data = unprefixed(whole, experiment)
            if f"{statistic}_band" in data:
                data = data.isel({k: v for k, v in where.items() if k != "lead_time"})
                if "lead_time" in where:
                    data = _at_saved_lead(data, where["lead_time"])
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
        xlabel = f"rank of the truth at lead {lead:g}"
        return Panel(title, xlabel, "frequency", curves, "bars", "", flat, {"y": (0, top)})


def label_of(name: str, labels: Labels, data: xr.Dataset) -> str:
    """A closure whose options belie its usual label goes by its name, with those options."""
    if name == "truth":
        return "full model"
    label, required = labels.get(name, (plain(name), {}))
    options = json.loads(data.attrs["options"])
    if others := [f"{key} = {options[key]}" for key in required if options[key] != required[key]]:
        return plain(f"{name} ({', '.join(others)})")
    for key in ("m", "n", "tau"):
        label = label.replace(f"<{key}>", plain(data.attrs[key]))
    return label


def _losses(data: xr.Dataset) -> str:
    """Free runs are counted apart, since a thousand short forecasts would hide their loss."""
    if not data.attrs.get("diverged"):
        return ""
    counts = [f"{lost} of {run} {what}" for what, (lost, run) in divergences(data).items() if lost]
    return f" ({' and '.join(counts)} diverged)"


def _at_saved_lead(data: xr.Dataset, lead: float) -> xr.Dataset:
    saved = np.isclose(data["lead_time"], lead, atol=0)
    if not saved.any():
        raise InputError(f"A closure has no state at lead {lead:g}. Change its tau, or every.")
    return data.isel(lead_time=saved.argmax())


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
    for name in _LINEAR:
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
        _less_the_truth(group.pdf("error of (b)", "$X^k$"), "share of the peak"),
        _less_the_truth(group.lagged("error of (c)", "acf"), "ACF less the true one"),
    ]
    return Figure(panels, 2, 1.95)


def _less_the_truth(panel: Panel, ylabel: str) -> Panel:
    """Errors of a few per cent decide the verdicts, and the curves themselves cannot show them."""
    truth, *closures = panel.curves
    peak = truth.y[0].max()
    curves = []
    for curve in closures:
        mean, _, high = (np.interp(curve.x, truth.x, row) for row in truth.y)
        half = np.hypot(curve.y[2] - curve.y[0], high - mean)
        error = curve.y[0] - mean
        curves.append(replace(curve, y=np.array([error, error - half, error + half]) / peak))
    return replace(panel, ylabel=ylabel, curves=curves, level=0, limits={}, tolerance=_TOLERANCE)


def fig4_l96_forecast(data: Diagnostics) -> Figure:
    labels = {name: L96[name] for name in reversed(list(L96))}  # the first is drawn thickest
    group = Group(data, "l96_large", labels)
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


def memory_convergence(errors: xr.Dataset) -> Figure:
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
    l96, tbh, linear = (Group(data, r, _COMPARED) for r in ("l96_large", "tbh", "linear_large"))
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
        panels.append(l96.ranks(start, experiment, RANK_LEAD, noisy))
    for index in range(3):  # the network's curves lie on the automatic closure's
        curves = [replace(c, rings=c.name == "recurrent") for c in panels[index].curves]
        panels[index] = replace(panels[index], curves=curves)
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


def symbol_of(axis: str) -> str:
    name = axis.removeprefix(TESTED)
    symbol = _SYMBOLS.get(name, plain(name))
    if axis.startswith(TESTED):
        return f"tested at {symbol}"
    return symbol
