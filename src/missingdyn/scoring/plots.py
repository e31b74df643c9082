"""The figures of `verify` and `plot`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.scoring.draw import plain
from missingdyn.scoring.members import angle_of
from missingdyn.scoring.panels import Curve, Field, Figure, Panel
from missingdyn.support.arrays import Floats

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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where all members have diverged
        bands = [np.nanquantile(members, [0.5, low, 1 - low], axis=0) for low in (0.05, 0.25)]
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
