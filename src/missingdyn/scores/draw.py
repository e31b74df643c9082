"""Figures as data, from which both the drawing and the file of plotted numbers come.

They are drawn for print, with one colour-blind-safe style (Okabe and Ito) for each closure.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from math import ceil
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure as MatplotlibFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from missingdyn._util import atomic_write, netcdf
from missingdyn._util.arrays import Floats
from missingdyn._util.netcdf import described
from missingdyn.scores.forecast import angle_of, mean_and_quantiles

_WIDTH = 7.2  # inches: two journal columns
_MOST_TICKS = 8
_ROOM_FOR_TICKS = 14  # characters, under a map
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
_MARKS: dict[str, Any] = _RINGS | {"markersize": 4.5}
_NOTE: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": "small"}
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

_STYLE_OF_FORECASTER = {
    "closure": "auto",
    "no memory": "markov",
    "persistence": "wilks",
    "climatology": "exact",
}
_MOST_VARIABLES = 6
_CLOSE_UP = 500  # steps, which a page can resolve
_FAINTEST = 1e-6  # of a spectrum's peak; a filter can leave far less
_SHORTEST_HISTORY = 30  # samples that are shown before a forecast, or as many as it has steps


@dataclass(frozen=True)
class Curve:
    """`name` picks the style. `y` is a row of values, or (mean, low, high)."""

    name: str
    label: str
    x: Any
    y: Any
    dots: bool = False  # measurements, among lines
    rings: bool = False  # a few open circles, which show even where other curves coincide
    style: Mapping[str, Any] = field(default_factory=dict)  # in place of that of its name


@dataclass(frozen=True)
class Panel:
    """`kind` is lines, points (joined markers), scatter or bars; `log` names the log axes."""

    title: str
    xlabel: str
    ylabel: str
    curves: Sequence[Curve]
    kind: str = "lines"
    log: str = ""
    level: float | None = None  # a horizontal guide
    limits: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    thin: bool = False  # for long series
    span: tuple[float, float] | None = None  # of the data along x; all beyond it is shaded
    tolerance: float | None = None  # how far a band reaches on each side of the level
    notes: Sequence[tuple[Any, str]] = ()  # along the top, each at its own x


@dataclass(frozen=True)
class Field:
    """A picture of values on a plane, whose colours span `ends`.

    `quantity` labels its colour bar. With None it has none, and shares that of another panel.
    """

    title: str
    xlabel: str
    ylabel: str
    values: Any
    ends: tuple[float, float]
    quantity: str | None = ""


@dataclass(frozen=True)
class Map:
    """A grid of values, (row, column), whose colours span `ends` on a logarithmic scale.

    A `ratio` is white at 1. `marks` has the cells that get each marker. With a `quantity` of None
    it has no colour bar, and shares that of another panel.
    """

    title: str
    xlabel: str
    ylabel: str
    columns: Sequence[str]
    rows: Sequence[str]
    values: Any
    ends: tuple[float, float]
    ratio: bool
    marks: Mapping[str, Any]
    quantity: str | None


@dataclass(frozen=True)
class Density:
    """A picture of a density of y for each x, (y, x)."""

    title: str
    xlabel: str
    ylabel: str
    x: Any
    y: Any
    values: Any


@dataclass(frozen=True)
class Figure:
    """Panels in rows of `columns`, under one legend and perhaps a heading."""

    panels: Sequence[Panel | Map | Field | Density]
    columns: int
    panel_height: float = 2.15  # inches
    legend: bool = True
    heading: str = ""


def _letter(index: int) -> str:
    """a to z, and then aa, ab and so on."""
    rounds, place = divmod(index, len(ascii_lowercase))
    return (_letter(rounds - 1) if rounds else "") + ascii_lowercase[place]


def numbers(figure: Figure) -> xr.Dataset:
    """Variables are named PANEL.CURVE.x, .y, .low and .high."""
    parts = {}
    for index, panel in enumerate(figure.panels):
        letter = _letter(index)
        if isinstance(panel, Field | Density | Map):
            parts[letter] = xr.Dataset(
                {"values": described(("row", "column"), panel.values, panel.title)}
            )
            continue
        for curve in panel.curves:
            rows = zip(("y", "low", "high"), np.atleast_2d(curve.y), strict=False)
            parts[f"{letter}.{curve.name}"] = xr.Dataset(
                {name: described("x", row, f"{panel.ylabel}: {curve.label}") for name, row in rows},
                {"x": described("x", np.asarray(curve.x), panel.xlabel)},
            )
    return netcdf.prefixed(parts)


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


def save(figure: Figure, paths: Iterable[netcdf.PathLike], provenance: Mapping[str, Any]) -> None:
    """Write the picture to each .pdf or .png, and its numbers to each .nc."""
    with matplotlib.rc_context(_SETTINGS), atomic_write.all_or_nothing():
        canvas = _draw(figure)
        canvas.draw_without_rendering()
        canvas.set_layout_engine("none")  # or each format would work it out again
        for path in map(Path, paths):
            if path.suffix == ".nc":
                netcdf.write(numbers(figure), path, "figure", provenance)
                continue
            with atomic_write.atomic(path, is_our_picture) as scratch:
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
            letter = rf"$\mathbf{{({_letter(index)})}}$ "
        else:
            letter = ""
        axes.set_title(letter + panel.title, loc="left")
        axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
        if isinstance(panel, Map):
            _map(canvas, axes, panel)
            continue
        if isinstance(panel, Density):
            image = axes.pcolormesh(panel.x, panel.y, panel.values, cmap="Blues", shading="gouraud")
            canvas.colorbar(image, ax=axes, label="density")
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
            style = _RINGS if curve.rings else style | dict(curve.style)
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
    if panel.level is not None and panel.tolerance:
        ends = panel.level - panel.tolerance, panel.level + panel.tolerance
        axes.axhspan(*ends, color="#eeeeee", linewidth=0, zorder=-1)
    if panel.notes:
        axes.margins(x=0.1, y=0.22)
    for x, text in panel.notes:
        axes.text(x, 1, text, transform=axes.get_xaxis_transform(), **_NOTE)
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
    places = np.asarray(panel.curves[0].x) if panel.curves else np.empty(0)
    if panel.kind == "points" and "x" not in panel.log and places.dtype.kind == "i":
        axes.locator_params(axis="x", integer=True)
    for name in panel.log:
        low, high = getattr(axes, f"get_{name}lim")()
        if high < _FEW_DECADES * low:  # powers of ten would leave it next to no labels
            axis = getattr(axes, f"{name}axis")
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    if panel.notes and places.dtype.kind in "iuf":
        axes.set_xticks(places, [f"{x:.4g}" for x in places])
        axes.set_xticks([], minor=True)


def _field(canvas: Canvas, axes: Axes, panel: Field) -> None:
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#8c8c8c")
    image = axes.imshow(panel.values, colours, origin="lower", interpolation="nearest")
    image.set_clim(*panel.ends)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    if panel.quantity is not None:
        canvas.colorbar(image, ax=axes, shrink=0.8, label=panel.quantity)


def _map(canvas: Canvas, axes: Axes, panel: Map) -> None:
    """A score over two axes of a sweep."""
    colours = matplotlib.colormaps["RdBu_r" if panel.ratio else "YlOrBr"]
    image = axes.imshow(
        np.ma.masked_invalid(panel.values),
        colours.with_extremes(bad="#bbbbbb"),
        LogNorm(*panel.ends),
        aspect="auto",
        origin="lower",
    )
    if panel.quantity is not None:
        bar = canvas.colorbar(image, ax=axes, label=panel.quantity)
        bar.set_ticks(np.geomspace(*panel.ends, 5).tolist())
        bar.ax.yaxis.set_major_formatter("{x:.3g}" if panel.ratio else "{x:.2g}")
        bar.minorticks_off()
    for axis, labels in ((axes.xaxis, panel.columns), (axes.yaxis, panel.rows)):
        ticks = range(0, len(labels), ceil(len(labels) / _MOST_TICKS))
        axis.set_ticks(ticks, [labels[k] for k in ticks])
    if sum(map(len, panel.columns)) > _ROOM_FOR_TICKS:
        axes.tick_params(axis="x", labelrotation=90)
    for marker, cells in panel.marks.items():
        rows, columns = np.nonzero(cells)
        style: dict[str, Any] = dict(_MARKS, marker=marker)
        axes.plot(columns, rows, **style)


def fan(forecast: xr.Dataset) -> Figure:
    """The recent past and the last forecast. A variable with several values shows its first."""
    forecast = forecast.isel(series=-1, missing_dims="ignore")
    if "start" in forecast.dims:
        forecast = forecast.isel(start=-1)
    ahead, label = _time_axis(forecast)
    names = [name for name, array in forecast.data_vars.items() if "lead" in array.dims]
    panels = []
    for index, name in enumerate(names[:_MOST_VARIABLES]):
        title, members = _first_value(forecast[name])
        past = np.atleast_1d(forecast.attrs.get(f"history_{index}", []))
        past = past[-max(_SHORTEST_HISTORY, len(ahead)) :]
        if angle := angle_of(forecast[name]):  # drawn without its jumps
            members = np.unwrap(members, period=angle.turn)
            past = np.unwrap(past[::-1], period=angle.turn)[::-1]
            title = f"{title}, unwrapped"
        step = (ahead[-1] - ahead[0]) / max(1, len(ahead) - 1)
        leads = np.atleast_1d(forecast.attrs.get("history_leads", np.arange(1 - len(past), 1)))
        is_measured = "history_leads" in forecast.attrs
        times = ahead[0] + step * leads[len(leads) - len(past) :]
        if len(past):
            curves = [Curve("truth", "data", times, past, is_measured)]
        else:
            curves = []
        units = plain(forecast[name].attrs.get("units", "1"))
        ylabel = plain(name) if units == "1" else f"{plain(name)} ({units})"
        panels.append(
            Panel(
                title,
                label,
                ylabel,
                [*curves, *_fan_curves(ahead, members, forecast.get("quantile"))],
            )
        )
    return Figure(panels, 1 if len(panels) < 4 else 2, 2.4 if len(panels) == 1 else 1.7)


def memory(names: Sequence[str], influence: Floats, time_scales: Floats | None = None) -> Figure:
    """The channels that matter most, from the `influence` of each (channel, lag).

    `time_scales` are those of the hidden state, (network, unit).
    """
    order = np.argsort(-np.nansum(influence, axis=1), kind="stable")[:_MOST_VARIABLES]
    curves = []
    for channel in sorted(order):
        lags = np.flatnonzero(np.isfinite(influence[channel]))
        if len(lags):
            name = plain(names[channel])
            curves.append(Curve(f"channel{channel}", name, lags, influence[channel, lags]))
    curves = curves or [Curve("none", "no memory at all", np.arange(1), np.zeros(1))]
    ylabel = "change of y for a change of the value\n(both in standard deviations)"
    panel = Panel(
        "The weight of each lag", "lag (steps)", ylabel, curves, "points", limits={"y": (0, None)}
    )
    if time_scales is None:
        return Figure([panel], 1, 2.8)
    in_order = np.sort(time_scales)
    units = 1 + np.arange(time_scales.shape[1])
    rows = [f(in_order, axis=0) for f in (np.median, np.min, np.max)]
    curve = Curve("truth", "the networks' median and range", units, rows)
    of_state = Panel(
        "The memory of the hidden state",
        "unit, in order",
        "time scale (steps)",
        [curve],
        "points",
        log="y",
    )
    return Figure([panel, of_state], 2, 2.8)


def long_run(scores: xr.Dataset) -> Figure:
    """The run against the record; on a grid, their spectra and their last states."""
    scores = scores.isel(series=-1, missing_dims="ignore")
    if "spectrum" in scores:
        return _fields(scores)
    panels = []
    times = scores.get("valid_time", scores["time"]).values
    times = times if times.dtype.kind in "Miuf" else np.arange(len(times))
    for index in range(min(scores.sizes["variable"], _MOST_VARIABLES // 2)):
        own = scores.isel(variable=index)
        name = plain(own["variable"].item())
        units = plain(own["variable_units"].item())
        ylabel = name if units in ("1", "") else f"{name} ({units})"
        kge = f", KGE {own['kge']:.2f}" if np.isfinite(own["kge"]) else ""
        titles = {f"NSE {own['nse']:.2f}{kge}": slice(None)}
        if len(times) > 2 * _CLOSE_UP:
            titles[f"The last {_CLOSE_UP} steps"] = slice(-_CLOSE_UP, None)
        for title, shown in titles.items():
            band = [own[row].values[shown] for row in ("run", "low", "high")]
            curves = [
                Curve("truth", "record", times[shown], own["record"].values[shown]),
                Curve("auto", "free run, with 90 % of the members", times[shown], band),
            ]
            panels.append(Panel(title, "time", ylabel, curves, thin=True))
    return Figure(panels, 1, 1.9)


def _fields(scores: xr.Dataset) -> Figure:
    """For each field: its spectrum and its last state, in the data and in the run."""
    panels: list[Panel | Field] = []
    for index in range(min(scores.sizes["field"], _MOST_VARIABLES // 2)):
        own = scores.isel(field=index, wavenumber=slice(1, None))
        name = plain(own["field"].item())
        snapshots = own["snapshot"].values
        while snapshots.ndim > 3:  # the middle level of three dimensions
            snapshots = snapshots[:, snapshots.shape[1] // 2]
        styles = dict(zip(("truth", "auto"), own["source"].values.tolist(), strict=True))
        power = own["spectrum"].values
        waves = own["wavenumber"].values
        lowest = _FAINTEST * np.nanmax(power)
        curves = [
            Curve(*style, waves, each) for style, each in zip(styles.items(), power, strict=True)
        ]
        limits: Any = {"y": (max(lowest, np.nanmin(power) / 2), 2 * np.nanmax(power))}
        panels.append(
            Panel(f"Spectrum of {name}", "wavenumber", "variance", curves, log="xy", limits=limits)
        )
        if snapshots.ndim == 2:
            sites = np.arange(snapshots.shape[1])
            lines = [
                Curve(*s, sites, each) for s, each in zip(styles.items(), snapshots, strict=True)
            ]
            panels.append(Panel("The last state", "site", name, lines))
            continue
        ends = np.nanmin(snapshots[0]), np.nanmax(snapshots[0])
        for source, values in zip(styles.values(), snapshots, strict=True):
            panels.append(Field(f"{name} in the {source}", "", "", values, ends))
    return Figure(panels, 2 if scores["snapshot"].ndim == 3 else 3, 2.1)


def _time_axis(forecast: xr.Dataset) -> tuple[Any, str]:
    times = forecast.get("local_time", forecast.get("valid_time"))
    if times is None or times.dtype.kind not in "Miuf":  # Matplotlib knows only our own calendar
        return forecast["lead"].values, "steps after the start"
    units = times.attrs.get("units", "1")
    return times.values, "time" if units == "1" else f"time ({plain(units)})"


def _first_value(array: xr.DataArray) -> tuple[str, Floats]:
    """A title, and (member, lead)."""
    if "quantile" in array.dims:
        array = array.rename(quantile="member")
    array = array if "member" in array.dims else array.expand_dims("member")
    array, title = (
        array.transpose("member", "lead", ...),
        plain(array.attrs.get("long_name", array.name)),
    )
    values = array.values.reshape(*array.shape[:2], -1)
    cell = int(np.isfinite(values[0, 0]).argmax())
    places = zip(array.dims[2:], np.unravel_index(cell, array.shape[2:] or (1,)), strict=False)
    where = ", ".join(f"{dim} = {array[dim].values[k]}" for dim, k in places)
    return f"{title} at {plain(where)}" if where else title, values[..., cell]


def _fan_curves(times: Any, members: Floats, levels: xr.DataArray | None) -> list[Curve]:
    if levels is not None:
        named = zip(np.atleast_1d(levels.values), members, strict=True)
        return [Curve(f"q{share}", f"quantile {share:g}", times, row) for share, row in named]
    if len(members) == 1:
        return [Curve("auto", "forecast", times, members[0])]
    label = "forecast: the median, with 50 % and 90 % of the members"
    found = mean_and_quantiles(members, [0.5, 0.05, 0.95, 0.25, 0.75], None)[1:]
    bands = found[:3], found[[0, 3, 4]]
    return [Curve("auto", label, times, band) for band in bands]


def skill(scores: xr.Dataset) -> Figure:
    """One row for each of the first variables."""
    panels = []
    for index in range(min(scores.sizes["variable"], _MOST_VARIABLES)):
        own = scores.isel(variable=index)
        name = plain(own["variable"].item())
        units = plain(own["variable_units"].item())
        suffix = "" if units in ("1", "") else f" ({units})"
        for label, rows in (
            (f"RMSE{suffix}", ("rmse", "rmse_low", "rmse_high")),
            ("correlation", ("correlation",)),
            (f"CRPS{suffix}", ("crps",)),
        ):
            curves = [
                Curve(
                    _STYLE_OF_FORECASTER[m],
                    m,
                    own["lead"].values,
                    [own[r].sel(forecaster=m).values for r in rows],
                )
                for m in map(str, own["forecaster"].values)
            ]
            panels.append(Panel(name, "lead (steps)", label, curves))
    return Figure(panels, 3, 1.9)


def uncertainty(scores: xr.Dataset, density: xr.DataArray | None) -> Figure:
    """The first variable's rank histogram at the last lead, and p(y | z) at a few times."""
    last = scores.isel(variable=0, lead=-1)
    bars = [
        Curve(
            _STYLE_OF_FORECASTER[m], m, last["rank"].values, last["ranks"].sel(forecaster=m).values
        )
        for m in map(str, last["forecaster"].values[:-2])
    ]
    title = f"{plain(last['variable'].item())} at lead {int(last['lead'])}"
    panels = [
        Panel(title, "rank of the truth", "frequency", bars, "bars", level=1 / last.sizes["rank"])
    ]
    if density is not None:
        times = (plain(time)[:19].removesuffix("T00:00:00") for time in density["time"].values)
        curves = [
            Curve(f"time{k}", f"at {time}", density["value"].values, density.values[k])
            for k, time in enumerate(times)
        ]
        panels.append(Panel(plain(density.attrs["long_name"]), "missing term y", "density", curves))
    return Figure(panels, 2, 2.5)
