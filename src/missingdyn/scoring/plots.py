"""The figures of `verify` and `plot`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.scoring.draw import plain
from missingdyn.scoring.panels import Curve, Figure, Panel
from missingdyn.support.arrays import Floats

_STYLES = {"closure": "auto", "no memory": "markov", "persistence": "wilks", "climatology": "exact"}
_MOST_VARIABLES = 6
_SHORTEST_HISTORY = 30  # samples that are shown before a forecast, or as many as it has steps


def fan(forecast: xr.Dataset) -> Figure:
    """The recent past and the last forecast. A variable with several values shows its first."""
    if "start" in forecast.dims:
        forecast = forecast.isel(start=-1)
    ahead, label = _time_axis(forecast)
    names = [name for name, array in forecast.data_vars.items() if "lead" in array.dims]
    panels = []
    for index, name in enumerate(names[:_MOST_VARIABLES]):
        title, members = _first_value(forecast[name])
        past = np.atleast_1d(forecast.attrs.get(f"history_{index}", []))
        past = past[-max(_SHORTEST_HISTORY, len(ahead)) :]
        step = (ahead[-1] - ahead[0]) / max(1, len(ahead) - 1)
        curves = (
            [Curve("truth", "data", ahead[0] - step * np.arange(len(past))[::-1], past)]
            if len(past)
            else []
        )
        units = plain(forecast[name].attrs.get("units", "1"))
        ylabel = plain(name) if units == "1" else f"{plain(name)} ({units})"
        panels.append(Panel(title, label, ylabel, [*curves, *_fan_curves(ahead, members)]))
    return Figure(panels, 1 if len(panels) < 4 else 2, 2.4 if len(panels) == 1 else 1.7)


def memory(names: Sequence[str], influence: Floats) -> Figure:
    """The channels that matter most, from the `influence` of each (channel, lag)."""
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
    return Figure([panel], 1, 2.8)


def _time_axis(forecast: xr.Dataset) -> tuple[Any, str]:
    times = forecast.get("local_time", forecast.get("valid_time"))
    if times is None or times.dtype.kind not in "Miuf":  # Matplotlib knows only our own calendar
        return forecast["lead"].values, "steps after the start"
    units = times.attrs.get("units", "1")
    return times.values, "time" if units == "1" else f"time ({plain(units)})"


def _first_value(array: xr.DataArray) -> tuple[str, Floats]:
    """A title, and (member, lead)."""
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


def _fan_curves(times: Any, members: Floats) -> list[Curve]:
    if len(members) == 1:
        return [Curve("auto", "forecast", times, members[0])]
    label = "forecast: the median, with 50 % and 90 % of the members"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where all members have diverged
        bands = [np.nanquantile(members, [0.5, low, 1 - low], axis=0) for low in (0.05, 0.25)]
    return [Curve("auto", label, times, band) for band in bands]


def skill(scores: xr.Dataset) -> Figure:
    """One row for each of the first variables."""
    panels = []
    for index in range(min(scores.sizes["variable"], _MOST_VARIABLES)):
        own = scores.isel(variable=index)
        name, units = plain(own["variable"].item()), plain(own["variable_units"].item())
        suffix = "" if units == "1" else f" ({units})"
        for label, rows in (
            (f"RMSE{suffix}", ("rmse", "rmse_low", "rmse_high")),
            ("correlation", ("correlation",)),
            (f"CRPS{suffix}", ("crps",)),
        ):
            curves = [
                Curve(
                    _STYLES[m],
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
        Curve(_STYLES[m], m, last["rank"].values, last["ranks"].sel(forecaster=m).values)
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
