"""What a figure shows, as data: both the drawing and the file of plotted numbers come from this."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.support import storage
from missingdyn.support.storage import described


@dataclass(frozen=True)
class Curve:
    """`name` picks the style. `y` is a row of values, or (mean, low, high)."""

    name: str
    label: str
    x: Any
    y: Any
    dots: bool = False  # measurements, among lines
    rings: bool = False  # a few open circles, which show even where other curves coincide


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
    """A grid of values, (row, column), crossed where any member diverged."""

    title: str
    xlabel: str
    ylabel: str
    columns: Sequence[str]
    rows: Sequence[str]
    values: Any
    diverged: Any


@dataclass(frozen=True)
class Figure:
    """Panels in rows of `columns`, under one legend and perhaps a heading."""

    panels: Sequence[Panel | Map | Field]
    columns: int
    panel_height: float = 2.15  # inches
    legend: bool = True
    heading: str = ""


def numbers(figure: Figure) -> xr.Dataset:
    """Variables are named PANEL.CURVE.x, .y, .low and .high."""
    parts = {}
    for letter, panel in zip(ascii_lowercase, figure.panels, strict=False):
        if isinstance(panel, Field):
            parts[letter] = xr.Dataset(
                {"values": described(("row", "column"), panel.values, panel.title)}
            )
            continue
        if isinstance(panel, Map):
            dims = ("row", "column")
            labels = {"row": list(panel.rows), "column": list(panel.columns)}
            values = described(dims, panel.values, panel.title)
            diverged = described(dims, panel.diverged, "share of members that diverged")
            parts[letter] = xr.Dataset({"values": values, "diverged": diverged}, labels)
            continue
        for curve in panel.curves:
            rows = zip(("y", "low", "high"), np.atleast_2d(curve.y), strict=False)
            parts[f"{letter}.{curve.name}"] = xr.Dataset(
                {name: described("x", row, f"{panel.ylabel}: {curve.label}") for name, row in rows},
                {"x": described("x", np.asarray(curve.x), panel.xlabel)},
            )
    return storage.prefixed(parts)
