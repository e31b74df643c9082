"""Skill maps of a sweep. They draw the axes that vary, and their heading names the rest."""

from collections.abc import Sequence
from math import ceil
from textwrap import fill
from typing import Any

import xarray as xr

from missingdyn.scoring.draw import plain
from missingdyn.scoring.panels import Curve, Figure, Map, Panel
from missingdyn.study.figures.curves import with_units
from missingdyn.study.grids import TESTED

_SYMBOLS = {"eps": r"$\varepsilon$", "tau": r"$\tau$", "m": "$m$", "n": "$n$"}
_NO_SETTINGS = (
    *("system", "closure", "score_lead", "provenance", "Conventions", "format_version"),
    *("missingdyn_kind", "missingdyn_version", "missingdyn_commit"),
)
_MOST_CURVES = 6  # there are no more styles
_HEADING_WIDTH = 150  # characters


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
