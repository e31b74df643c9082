"""Draw panels for print, with one colour-blind-safe style (Okabe and Ito) for each closure."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from missingdyn import storage
from missingdyn.figures.panels import Figure, Map, Panel, numbers

_WIDTH = 7.2  # inches: two journal columns
_DASH_DOT, _LONG_DASH = (0, (5, 1.5, 1, 1.5)), (0, (7, 2))
_STYLES: dict[str, tuple[str, Any, str]] = {
    "truth": ("#000000", "-", "o"),
    "exact": ("#8c8c8c", (0, (1, 1)), "+"),
    "guide": ("#8c8c8c", _LONG_DASH, ""),
    "averaging": ("#CC79A7", _DASH_DOT, "v"),
    "wilks": ("#E69F00", _DASH_DOT, "s"),
    "markov": ("#009E73", (0, (1.5, 1.5)), "^"),
    "memory": ("#0072B2", "--", "D"),
    "coarse": ("#E69F00", _LONG_DASH, "P"),
    "short": ("#009E73", (0, (3, 1, 1, 1, 1, 1)), "X"),
    "ar1": ("#CC79A7", _LONG_DASH, "<"),
    "narma": ("#56B4E9", (0, (3, 1, 1, 1, 1, 1)), ">"),
    "auto": ("#D55E00", "-", "*"),
}
_SPARE = ("memory", "wilks", "averaging", "narma", "markov", "auto")
_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.2,
    "lines.markersize": 3.2,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 220,
}


def plain(text: object) -> str:
    """Keep a user's text from being read as mathematics."""
    return str(text).replace("$", r"\$")


def save(figure: Figure, paths: Iterable[storage.PathLike], provenance: Mapping[str, Any]) -> None:
    """Write the picture to each .pdf or .png, and its numbers to each .nc."""
    with matplotlib.rc_context(_SETTINGS):
        canvas = _draw(figure)
        for path in map(Path, paths):
            if path.suffix == ".nc":
                storage.write(numbers(figure), path, "figure", provenance)
                continue
            with storage.atomic(path) as scratch:
                canvas.savefig(
                    scratch, metadata={"CreationDate": None} if path.suffix == ".pdf" else {}
                )


def _draw(figure: Figure) -> Canvas:
    rows = -(-len(figure.panels) // figure.columns)
    canvas = Canvas((_WIDTH, rows * figure.panel_height + 0.45), layout="constrained")
    renderer = FigureCanvasAgg(canvas).get_renderer()
    legend: dict[str, Line2D] = {}
    spare: dict[str, str] = {}
    for index, panel in enumerate(figure.panels):
        axes = canvas.add_subplot(rows, figure.columns, index + 1)
        axes.set_title(rf"$\mathbf{{({ascii_lowercase[index]})}}$ {panel.title}", loc="left")
        axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
        if isinstance(panel, Map):
            _map(canvas, axes, panel)
            continue
        for position, curve in enumerate(panel.curves):
            if curve.name not in _STYLES:
                spare.setdefault(curve.name, _SPARE[len(spare) % len(_SPARE)])
            colour, dashes, marker = _STYLES[spare.get(curve.name, curve.name)]
            style = {
                "color": colour,
                "linestyle": dashes,
                "marker": marker * (panel.kind == "points"),
            }
            _curve(axes, panel, position, style)
            if curve.label not in legend or style["marker"]:
                legend[curve.label] = Line2D([], [], **style)
        _finish(axes, panel)
    for lines in range(1, len(legend) + 1):  # as few as fit across the page
        columns = -(-len(legend) // lines)
        box = canvas.legend(
            list(legend.values()), list(legend), loc="outside upper center", ncols=columns
        )
        if columns == 1 or box.get_window_extent(renderer).width < canvas.bbox.width:
            break
        box.remove()
    canvas.draw_without_rendering()
    canvas.set_layout_engine("none")  # or each format would work it out again
    return canvas


def _curve(axes: Any, panel: Panel, position: int, style: dict[str, Any]) -> None:
    curve, colour = panel.curves[position], style["color"]
    y, *interval = np.atleast_2d(curve.y)
    if panel.kind == "scatter":
        truth = curve.name == "truth"
        size = 2.2 if truth else 1.0 if curve.name != "wilks" else 2.6
        dots = {"color": "#b8b8b8" if truth else colour, "markersize": size, "markeredgewidth": 0}
        layer = 1 if truth else 1.5 if curve.name == "memory" else 2
        axes.plot(curve.x, y, "o", rasterized=True, zorder=layer, **dots)
    elif panel.kind == "bars":
        width = 0.84 / len(panel.curves)
        places = np.arange(len(curve.x))
        x = places + width * (position - (len(panel.curves) - 1) / 2)
        errors = np.abs(np.array(interval) - y) if interval else None
        axes.bar(x, y, width, color=colour, yerr=errors, error_kw={"linewidth": 0.7})
        axes.set_xticks(places, map(str, curve.x))
    else:
        axes.plot(curve.x, y, linewidth=1.7 if curve.name == "truth" else None, **style)
        if interval and panel.kind == "points":
            axes.vlines(curve.x, *interval, color=colour, linewidth=0.8)
        elif interval:
            axes.fill_between(curve.x, *interval, color=colour, alpha=0.2, linewidth=0)


def _finish(axes: Any, panel: Panel) -> None:
    if panel.level is not None:
        axes.axhline(
            panel.level, color="#666666", linewidth=0.5, zorder=3 if panel.kind == "bars" else 0
        )
    if panel.kind == "lines":
        axes.margins(x=0)
        axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    axes.set(**{f"{axis}lim": limits for axis, limits in panel.limits.items()})
    if (
        panel.kind == "points"
        and "x" not in panel.log
        and np.asarray(panel.curves[0].x).dtype.kind == "i"
    ):
        axes.locator_params(axis="x", integer=True)


class _Decimal(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _map(canvas: Canvas, axes: Any, panel: Map) -> None:
    values = np.ma.masked_invalid(panel.values)
    wide = values.count() and 0 < 10 * values.min() < values.max()
    colours = matplotlib.colormaps["cividis"].with_extremes(bad="#e6e6e6")
    image = axes.imshow(values, colours, LogNorm() if wide else None, aspect="auto", origin="lower")
    bar = canvas.colorbar(image, ax=axes)
    if wide:
        bar.formatter, bar.minorformatter = _Decimal(), _Decimal(minor_thresholds=(2, 0.4))
    for axis, labels in ((axes.xaxis, panel.columns), (axes.yaxis, panel.rows)):
        ticks = range(0, len(labels), -(-len(labels) // 12))
        axis.set_ticks(ticks, [labels[k] for k in ticks])
    if sum(map(len, panel.columns)) > 24:
        axes.tick_params(axis="x", labelrotation=90)
    rows, columns = np.nonzero(np.asarray(panel.diverged) > 0)
    axes.plot(columns, rows, "x", color="#D55E00", markersize=6, markeredgewidth=1.5)
