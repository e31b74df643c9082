"""A sweep's two figures: what memory gains along ε, and maps of every point."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
import xarray as xr

from missingdyn._util.arrays import evenly
from missingdyn.scores.draw import Curve, Figure, Map, Panel, plain
from missingdyn.study.figures import symbol_of, with_units
from missingdyn.study.sweep import MEMORY_AXES

_NO_SETTINGS = (
    *("system", "closure", "score_lead", "provenance", "Conventions", "format_version"),
    *("missingdyn_kind", "missingdyn_version", "missingdyn_commit"),
)
_HEADING_WIDTH = 125  # characters
_MOST_PANELS = 24  # for each score
_MOST_COLUMNS = 4
_MOST_COLOURS = 6
_LINES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ((0, (7, 2)), "v"), ((0, (1, 3)), "P"))
_WIDE = 8  # an axis whose ends have a larger ratio is logarithmic
_ACF = "largest ACF error"


def gain(sweep: xr.Dataset) -> Figure:
    """Against ε, or else another axis, with a curve for each memory and a panel for each τ."""
    varying = _varying(sweep)
    memory = [axis for axis in MEMORY_AXES if axis in varying]
    others = [axis for axis in varying if axis not in (*memory, "tau")]
    along = (others or memory[::-1] or ["tau"])[0]
    between = [axis for axis in memory if axis != along] if memory else others[1:2]
    facets = [axis for axis in varying if axis not in (along, *between)]
    score, label = _forecast_score(sweep)
    errors = []
    climates = []
    for title, own in _facets(sweep, facets, [along, *between]):
        x = own[along].values
        log = "x" if x.dtype.kind == "f" and 0 < _WIDE * x.min() <= x.max() else ""
        notes: list[tuple[Any, str]] = []
        if along in memory:
            title = ", ".join(filter(None, [title, f"least: {_least(own, memory)}"]))
        elif memory:
            notes = [(x[k], _least(own.isel({along: k}), memory)) for k in range(len(x))]
        curves = _curves(own, score, along, between)
        level = 1 if memory else None
        xlabel = symbol_of(along)
        scales = log + "y" * bool(own[score].max() > _WIDE * own[score].min())
        errors.append(Panel(title, xlabel, label, curves, "points", scales, level, notes=notes))
        curves = _curves(own, "acf_error", along, between)
        ticks = [(place, "") for place, _ in notes]
        climates.append(Panel(title, xlabel, _ACF, curves, "points", log, notes=ticks))
    key = ""
    if memory:
        names = ", ".join(map(symbol_of, memory))
        key = f"On top stands the least ({names}) that forecasts as well as the best."
    heading = _heading(sweep, facets, key)
    columns = len(errors) if len(errors) == 3 else 2
    return Figure([*errors, *climates], columns, 2.5, bool(between), heading)


def maps(sweep: xr.Dataset) -> Figure:
    """Over m and n, or else the last axes that vary, with a panel for each value of the others."""
    varying = _varying(sweep)
    in_order = [axis for axis in varying if axis not in ("m", "n")]
    in_order += [axis for axis in varying if axis in ("m", "n")]
    unvaried = [axis for axis in ("m", "n") if axis not in varying]
    rows, columns = [*unvaried, *in_order][-2:]
    facets = in_order[:-2]
    cuts = list(_facets(sweep, facets, [rows, columns]))
    across = sweep.sizes[facets[0]] if facets else 1
    if across > _MOST_COLUMNS:
        across = max(count for count in range(1, _MOST_COLUMNS + 1) if len(cuts) % count == 0)
    panels = []
    for score, label in (_forecast_score(sweep), ("acf_error", _ACF)):
        ends = _ends(sweep[score].values, score == "rmse_ratio")
        for index, (title, own) in enumerate(cuts, 1):
            panel = Map(
                title,
                symbol_of(columns),
                symbol_of(rows),
                columns=[_text(value) for value in own[columns].values],
                rows=[_text(value) for value in own[rows].values],
                values=own[score].values,
                ends=ends,
                ratio=score == "rmse_ratio",
                marks=_marks(own, score),
                quantity=None if index % across else label,
            )
            panels.append(panel)
    key = "○ within its interval of the best;  – within its interval of 1;  × members diverged"
    return Figure(panels, max(across, 2), 1.6, False, _heading(sweep, facets, key))


def _varying(sweep: xr.Dataset) -> list[str]:
    return [str(dim) for dim in sweep["rmse"].dims if sweep.sizes[dim] > 1]


def _forecast_score(sweep: xr.Dataset) -> tuple[str, str]:
    if set(MEMORY_AXES) & set(_varying(sweep)):
        return "rmse_ratio", "RMSE / least memory's"
    return "rmse", with_units("RMSE", sweep["rmse"])


def _facets(
    sweep: xr.Dataset, facets: Sequence[str], kept: Sequence[str]
) -> Iterator[tuple[str, xr.Dataset]]:
    """The title and the scores of each panel. The first axis changes fastest."""
    own = sweep.isel({dim: 0 for dim in sweep.dims if dim not in (*facets, *kept)})
    places = list(product(*(range(own.sizes[axis]) for axis in reversed(facets))))
    for index in evenly(np.arange(len(places)), _MOST_PANELS):
        cut = own.isel(dict(zip(reversed(facets), places[index], strict=True)))
        yield ", ".join(_values_at(cut, facets)), cut.transpose(*kept)


def _curves(scores: xr.Dataset, score: str, along: str, between: Sequence[str]) -> list[Curve]:
    """The last axis sets the colour, and the others the dashes. Of many values, some are drawn."""
    *for_dashes, for_colour = between or [""]
    shades = evenly(np.arange(scores.sizes.get(for_colour, 1)), _MOST_COLOURS)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(shades)))
    kinds = list(product(*(range(scores.sizes[axis]) for axis in for_dashes)))
    curves: list[Curve] = []
    for kind, line in zip(evenly(np.arange(len(kinds)), len(_LINES)), _LINES, strict=False):
        for shade, colour in zip(shades, colours, strict=True):
            own = scores.isel(dict(zip(between, (*kinds[kind], shade), strict=False)))
            band = [own[score + end].values for end in ("", "_low", "_high")]
            style = {"color": colour, "linestyle": line[0], "marker": line[1]}
            label = ", ".join(_values_at(own, between))
            curves.append(Curve(f"curve{len(curves)}", label, own[along].values, band, style=style))
    return curves


def _least(scores: xr.Dataset, memory: Sequence[str]) -> str:
    """The point with the fewest lags among those that are as good as the best."""
    table = scores["as_good_as_best"].to_dataframe().reset_index()
    table = table[table["as_good_as_best"] == 1]
    if table.empty:
        return "none"
    lags = table[["m", "n"]].select_dtypes("number").sum(axis=1)
    return f"({', '.join(_text(table[axis][lags.idxmin()]) for axis in memory)})"


def _ends(values: np.ndarray, is_ratio: bool) -> tuple[float, float]:
    """Of the colours. Those of a ratio lie evenly about 1, and reach from a half to 2 at most."""
    known = values[np.isfinite(values) & (values > 0)]
    if not len(known):
        return 0.5, 2.0
    if is_ratio:
        reach = np.clip(max(known.max(), 1 / known.min()), 1.05, 2.0)
        return 1 / reach, reach
    return known.min() / 1.01, known.max() * 1.01


def _marks(scores: xr.Dataset, score: str) -> dict[str, Any]:
    """Each marker, with its cells."""
    if score == "rmse_ratio":
        like_first = (scores["rmse_ratio_low"] <= 1) & (scores["rmse_ratio_high"] >= 1)
        marks = {
            "o": scores["as_good_as_best"],
            "_": like_first & (scores["as_good_as_best"] == 0),
        }
    else:
        marks = {"o": scores[f"{score}_low"] <= scores[score].min()}
    lost = scores["diverged_free_runs" if score == "acf_error" else "diverged_forecasts"] > 0
    return {marker: (cells & ~lost).values for marker, cells in marks.items()} | {"x": lost.values}


def _text(value: Any) -> str:
    return plain(value) if isinstance(value, str) else f"{value:.4g}"


def _values_at(place: xr.Dataset, axes: Sequence[str]) -> list[str]:
    return [f"{symbol_of(axis)} = {_text(place[axis].item())}" for axis in axes]


def _heading(sweep: xr.Dataset, facets: Sequence[str], key: str) -> str:
    single = [str(dim) for dim in sweep["rmse"].dims if sweep.sizes[dim] == 1]
    held = [f"{plain(k)} = {_text(v)}" for k, v in sweep.attrs.items() if k not in _NO_SETTINGS]
    settings = [each.replace(" ", "\N{NBSP}") for each in _values_at(sweep, single) + held]
    system, closure = (plain(sweep.attrs[name]) for name in ("system", "closure"))
    title = f"System {system}, closure {closure}; forecasts at lead {sweep.attrs['score_lead']:g}"
    if (count := prod(sweep.sizes[axis] for axis in facets)) > _MOST_PANELS:
        title += f"; {_MOST_PANELS} of {count} panels"
    return "\n".join(filter(None, [title, fill(", ".join(settings), _HEADING_WIDTH), key]))
