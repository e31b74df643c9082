"""The figures of `missingdyn verify`."""

import xarray as xr

from missingdyn.figures.draw import plain
from missingdyn.figures.panels import Curve, Figure, Panel

_STYLES = {"closure": "auto", "no memory": "markov", "persistence": "wilks", "climatology": "exact"}
_MOST_VARIABLES = 6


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
