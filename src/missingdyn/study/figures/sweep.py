"""Skill maps of a sweep, from its dataset on (eps, tau, m, n)."""

from collections.abc import Sequence

import xarray as xr

from missingdyn.scoring.panels import Curve, Figure, Map, Panel

_SYMBOLS = {"eps": r"$\varepsilon$", "tau": r"$\tau$", "m": "$m$", "n": "$n$"}


def skill_maps(sweep: xr.Dataset) -> Figure:
    """Against memory length, on the plane of eps (or tau) and m, and at every point."""
    scores = {
        "rmse": f"RMSE at lead {sweep.attrs['score_lead']:g}",
        "acf_error": "largest ACF error",
    }
    slow = [dim for dim in ("eps", "tau") if dim in sweep.dims]
    panels: list[Panel | Map] = [_lines(sweep, name, label) for name, label in scores.items()]
    for rows, columns in ((slow[:1], ["m"]), (slow, ["m", "n"])):
        panels += [_map(sweep, name, label, rows, columns) for name, label in scores.items()]
    return Figure(panels, 2, 2.4)


def _slice(sweep: xr.Dataset, free: Sequence[str]) -> tuple[xr.Dataset, str]:
    """Hold the other axes at the finest step, and otherwise at their largest value."""
    held = {d: 0 if d == "tau" else -1 for d in _SYMBOLS if d in sweep.dims and d not in free}
    cut = sweep.isel(held)
    return cut, ", ".join(f"{_SYMBOLS[d]} = {float(cut[d]):g}" for d in held)


def _lines(sweep: xr.Dataset, name: str, label: str) -> Panel:
    lags = "n" if sweep.sizes["n"] > 1 else "m"
    cut, where = _slice(sweep, ["tau", lags])
    curves = [
        Curve(
            f"tau{index}",
            rf"$\tau$ = {float(tau):g}",
            cut[f"{lags}_memory"].sel(tau=tau).values,
            [cut[f"{name}{end}"].sel(tau=tau).values for end in ("", "_low", "_high")],
        )
        for index, tau in enumerate(cut["tau"])
    ]
    return Panel(where, rf"memory length ${lags}\tau$", label, curves, "points")


def _map(sweep: xr.Dataset, name: str, label: str, rows: list[str], columns: list[str]) -> Map:
    cut, where = _slice(sweep, rows + columns)
    grid = (
        cut[[name, "diverged_fraction"]].stack(row=rows, column=columns).transpose("row", "column")
    )
    xlabel, ylabel = (", ".join(_SYMBOLS[d] for d in dims) for dims in (columns, rows))
    across, up = (
        [", ".join(f"{v:g}" for v in at) for at in grid[d].values] for d in ("column", "row")
    )
    crosses = "; × diverged" if grid["diverged_fraction"].any() else ""
    title = f"{label}\n{where or 'every point'}{crosses}"
    return Map(
        title, xlabel, ylabel, across, up, grid[name].values, grid["diverged_fraction"].values
    )
