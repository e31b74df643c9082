"""Draw panels for print, with one colour-blind-safe style (Okabe and Ito) for each closure."""

from collections.abc import Iterable, Mapping
from io import BytesIO
from math import ceil
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure as MatplotlibFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, LogLocator, NullFormatter

from missingdyn.scoring.panels import Field, Figure, Map, Panel, numbers
from missingdyn.support import outputs, storage

_WIDTH = 7.2  # inches: two journal columns
_MOST_TICKS = 12
_FEW_DECADES = 50  # the ratio of the ends of a logarithmic axis
_THICKEST = 2.4  # points
_THINNEST = 0.9  # points
_DASH_DOT = (0, (5, 1.5, 1, 1.5))
_LONG_DASH = (0, (7, 2))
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
    "interpolated": ("#D55E00", (0, (1.5, 1.5)), "p"),
    "richer": ("#009E73", (0, (1.5, 1.5)), "p"),
    "recurrent": ("#666666", (0, (4, 1)), "h"),
    "auto": ("#D55E00", "-", "*"),
}
# The size and the layer of scattered points: the truth lies below, and a mere curve on top.
_DOTS = {"truth": (2.2, 1), "memory": (1.0, 1.5), "wilks": (2.6, 2)}
_RINGS = {"color": "#000000", "linestyle": "", "marker": "o", "markerfacecolor": "#ffffff"}
_RING_COUNT = 20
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
_MAKER = "missingdyn, with Matplotlib"
_METADATA: dict[str, dict[str, str | None]] = {
    ".pdf": {"Creator": _MAKER, "CreationDate": None},
    ".png": {"Software": _MAKER},
    ".svg": {"Creator": _MAKER},
}


class Canvas(MatplotlibFigure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plain(text: object) -> str:
    """Keep a user's text from being read as mathematics."""
    return str(text).replace("$", r"\$")


def is_our_picture(path: Path) -> bool:
    return _MAKER.encode() in path.read_bytes()


def save(figure: Figure, paths: Iterable[storage.PathLike], provenance: Mapping[str, Any]) -> None:
    """Write the picture to each .pdf or .png, and its numbers to each .nc."""
    with matplotlib.rc_context(_SETTINGS), outputs.all_or_nothing():
        canvas = _draw(figure)
        canvas.draw_without_rendering()
        canvas.set_layout_engine("none")  # or each format would work it out again
        for path in map(Path, paths):
            if path.suffix == ".nc":
                storage.write(numbers(figure), path, "figure", provenance)
                continue
            with outputs.atomic(path, is_our_picture) as scratch:
                canvas.savefig(scratch, metadata=_METADATA[path.suffix.lower()])


def drawn(figure: Figure) -> Canvas:
    with matplotlib.rc_context(_SETTINGS):
        return _draw(figure)


def _draw(figure: Figure) -> Canvas:
    """Lettered panels on a grid, with one legend for them all."""
    rows = ceil(len(figure.panels) / figure.columns)
    canvas = Canvas((_WIDTH, rows * figure.panel_height + 0.45), layout="constrained")
    renderer = FigureCanvasAgg(canvas).get_renderer()
    legend: dict[str, Line2D] = {}
    spare: dict[str, str] = {}
    for index, panel in enumerate(figure.panels):
        axes = canvas.add_subplot(rows, figure.columns, index + 1)
        if len(figure.panels) > 1:
            letter = rf"$\mathbf{{({ascii_lowercase[index]})}}$ "
        else:
            letter = ""
        axes.set_title(letter + panel.title, loc="left")
        axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
        if isinstance(panel, Map):
            _map(canvas, axes, panel)
            continue
        if isinstance(panel, Field):
            _field(canvas, axes, panel)
            continue
        for position, curve in enumerate(panel.curves):
            if curve.name not in _STYLES:
                spare.setdefault(curve.name, _SPARE[len(spare) % len(_SPARE)])
            colour, dashes, marker = _STYLES[spare.get(curve.name, curve.name)]
            style: dict[str, Any] = {
                "color": colour,
                "linestyle": "-" if panel.thin else dashes,
                "marker": marker if panel.kind == "points" else "",
            }
            if curve.rings:
                style = _RINGS
            _curve(axes, panel, position, style)
            if figure.legend and (curve.label not in legend or style["marker"]):
                legend[curve.label] = Line2D([], [], **style)
        _finish(axes, panel)
        if panel.span:
            legend["beyond the data"] = Line2D([], [], color="#e6e6e6", linewidth=7)
    place: Any = "outside upper center"
    if figure.heading:
        canvas.suptitle(figure.heading, fontsize="medium")
        place = "outside lower center"
    for lines in range(1, len(legend) + 1):  # as few as fit across the page
        columns = ceil(len(legend) / lines)
        box = canvas.legend(list(legend.values()), list(legend), loc=place, ncols=columns)
        if columns == 1 or box.get_window_extent(renderer).width < canvas.bbox.width:
            break
        box.remove()
    return canvas


def _curve(axes: Axes, panel: Panel, position: int, style: dict[str, Any]) -> None:
    """Draw the panel's curve at that position, with its interval if it has one."""
    curve = panel.curves[position]
    colour = style["color"]
    y, *interval = np.atleast_2d(curve.y)
    if panel.kind == "scatter":
        truth = curve.name == "truth"
        size, layer = _DOTS.get(curve.name, (1.0, 2))
        dots: dict[str, Any] = {
            "color": "#b8b8b8" if truth else colour,
            "markersize": size,
            "markeredgewidth": 0,
        }
        axes.plot(curve.x, y, "o", rasterized=True, zorder=layer, **dots)
    elif curve.rings:
        axes.plot(curve.x, y, markevery=ceil(len(y) / _RING_COUNT), markeredgewidth=0.7, **style)
    elif curve.dots:
        size = np.clip(24 / np.sqrt(len(y)), 1.2, 3.2)
        axes.plot(curve.x, y, "o", color=colour, markersize=size, markeredgewidth=0, alpha=0.6)
    elif panel.kind == "bars":
        width = 0.84 / len(panel.curves)
        places = np.arange(len(curve.x))
        x = places + width * (position - (len(panel.curves) - 1) / 2)
        errors = np.abs(np.array(interval) - y) if interval else None
        axes.bar(x, y, width, color=colour, yerr=errors, error_kw={"linewidth": 0.7})
        axes.set_xticks(places, map(str, curve.x))
        axes.tick_params(axis="x", bottom=any(map(str, curve.x)))
    else:
        # Each curve is thinner than the one below it, so that curves which coincide all show.
        names = list(dict.fromkeys(each.name for each in panel.curves if not each.rings))
        width = 0.6 if panel.thin else 1.3
        if panel.kind == "lines" and len(names) > 2 and not panel.thin:
            width = np.linspace(_THICKEST, _THINNEST, len(names))[names.index(curve.name)]
        axes.plot(curve.x, y, linewidth=width, label=curve.label, **style)
        if interval and panel.kind == "points":
            axes.vlines(curve.x, *interval, color=colour, linewidth=0.8)
        elif interval:
            axes.fill_between(curve.x, *interval, color=colour, alpha=0.2, linewidth=0)


def _finish(axes: Axes, panel: Panel) -> None:
    """Guide lines, limits, scales and ticks."""
    if panel.level is not None:
        axes.axhline(
            panel.level, color="#666666", linewidth=0.5, zorder=3 if panel.kind == "bars" else 0
        )
    if panel.span:
        for edge, end in zip(panel.span, panel.curves[0].x[[0, -1]], strict=True):
            axes.axvspan(edge, end, color="#e6e6e6", linewidth=0, zorder=0)
    if panel.kind == "lines":
        axes.margins(x=0)
        if np.asarray(panel.curves[0].x).dtype.kind == "M":
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        else:
            axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    axes.set(**{f"{axis}lim": limits for axis, limits in panel.limits.items()})
    if (
        panel.kind == "points"
        and "x" not in panel.log
        and np.asarray(panel.curves[0].x).dtype.kind == "i"
    ):
        axes.locator_params(axis="x", integer=True)
    for name in panel.log:
        low, high = getattr(axes, f"get_{name}lim")()
        if high < _FEW_DECADES * low:  # powers of ten would leave it next to no labels
            axis = getattr(axes, f"{name}axis")
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


class _Decimal(LogFormatter):
    """Labels a logarithmic axis with 0.01 in place of a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _field(canvas: Canvas, axes: Axes, panel: Field) -> None:
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#8c8c8c")
    image = axes.imshow(panel.values, colours, origin="lower", interpolation="nearest")
    image.set_clim(*panel.ends)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    if panel.quantity is not None:
        canvas.colorbar(image, ax=axes, shrink=0.8, label=panel.quantity)


def _map(canvas: Canvas, axes: Axes, panel: Map) -> None:
    """A score over two axes of a sweep. A cross marks where members diverged."""
    values = np.ma.masked_invalid(panel.values)
    wide = values.count() and 0 < 10 * values.min() < values.max()
    colours = matplotlib.colormaps["cividis"].with_extremes(bad="#e6e6e6")
    image = axes.imshow(values, colours, LogNorm() if wide else None, aspect="auto", origin="lower")
    bar = canvas.colorbar(image, ax=axes)
    if wide:
        bar.formatter = _Decimal()
        bar.minorformatter = _Decimal(minor_thresholds=(2, 0.4))
    for axis, labels in ((axes.xaxis, panel.columns), (axes.yaxis, panel.rows)):
        ticks = range(0, len(labels), ceil(len(labels) / _MOST_TICKS))
        axis.set_ticks(ticks, [labels[k] for k in ticks])
    if sum(map(len, panel.columns)) > 24:
        axes.tick_params(axis="x", labelrotation=90)
    rows, columns = np.nonzero(np.asarray(panel.diverged) > 0)
    axes.plot(columns, rows, "x", color="#D55E00", markersize=6, markeredgewidth=1.5)
