"""The paper's six figures, and the one that checks its Appendix B."""

from dataclasses import replace

import numpy as np

from missingdyn.scoring.panels import Curve, Figure, Panel
from missingdyn.study.figures.curves import Diagnostics, Group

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
