"""Stage 4: reduce runs to statistics and scores, each as a mean with its interval."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats, evenly, stream
from missingdyn._util.netcdf import described
from missingdyn.data.layout import Layout, unlabelled
from missingdyn.scores.climate import climate, joint, mean_of_known, moments
from missingdyn.scores.forecast import skill
from missingdyn.scores.intervals import band, serial_band

_SCATTER_POINTS = 6000
_PAIRED_POINTS = 1500  # of each variable, in a summary
_POSITIVE = ("mse", "crps", "spread", "sup_error")
_BOUNDS = ["mean", "low", "high"]


def true_climate(job: Mapping[str, Any], values: Floats, layout: Layout) -> xr.Dataset:
    """`values` are long true runs, (channel, site, replicate, time). They are never stored."""
    means, variances = moments(values)
    centre = mean_of_known(means, 0)
    spread = np.sqrt(mean_of_known(variances, 0))
    spread[spread == 0] = 1.0  # a constant channel still needs histogram bins of some width
    x = values[: layout.nx]
    stats = _climate(job, layout, x, x, values[layout.nx :], job["every"], centre, spread)
    stats["centre"] = described("channel", centre, "mean of all replicates")
    stats["spread"] = described("channel", spread, "standard deviation of all replicates")
    return netcdf.placed(netcdf.prefixed({"climate": banded(stats)}), job["coordinates"])


def diagnostics(
    job: Mapping[str, Any], forecasts: xr.Dataset, free: xr.Dataset, truth: xr.Dataset
) -> xr.Dataset:
    """The statistics of a closure's free run and the scores of its forecasts, with intervals."""
    centre = truth["climate.centre"].values
    spread = truth["climate.spread"].values
    layout = Layout.from_json(forecasts.attrs["layout"])
    parts = {"climate": _free_run(job, free, centre, spread)}
    for name in job["forecasts"]:
        rng = stream(job["seed"], job["identity"], name, "ranks")
        parts[name] = _scores(netcdf.unprefixed(forecasts, name), layout, free.attrs["tau"], rng)
    if len(centre) > layout.nx:
        fitted = netcdf.unprefixed(forecasts, "fitted")
        values = unlabelled(fitted, layout.x + layout.y, layout.sites)
        parts["fitted"] = _scatter(values[0], values[layout.nx], layout, centre, spread)
    units = forecasts.attrs["time_units"]
    parts = {name: _with_units(banded(stats), layout, units) for name, stats in parts.items()}
    counts = {n: sum(int(p.get(n, 0)) for p in parts.values()) for n in ("diverged", "members")}
    whole = netcdf.prefixed(parts).assign_attrs(job["point"] | counts)
    return netcdf.placed(whole, job["coordinates"])


def _free_run(
    job: Mapping[str, Any], free: xr.Dataset, centre: Floats, spread: Floats
) -> xr.Dataset:
    """The climate of the replicates that did not diverge, on the truth's bins."""
    layout = Layout.from_json(free.attrs["layout"])
    x, y = (unlabelled(free, variables, layout.sites) for variables in (layout.x, layout.y))
    lost = free["diverged_at"].values >= 0
    x[:, :, lost] = np.nan
    y[:, :, lost] = np.nan
    if len(centre) == layout.nx:  # y was never observed, so there is no truth to compare with
        layout = replace(layout, y=())
        y = y[:0]
    leads = free["lead_time"].values
    paired = x[..., np.isin(leads, free.get("y_lead_time", leads))]
    tau = free.attrs["tau"]
    step = tau * round((leads[1] - leads[0]) / tau)
    return _climate(job, layout, x, paired, y, step, centre, spread).assign(_divergences(free, tau))


def _climate(
    job: Mapping[str, Any],
    layout: Layout,
    x: Floats,
    paired: Floats,
    y: Floats,
    step: float,
    centre: Floats,
    spread: Floats,
) -> xr.Dataset:
    """`paired` is x at the times of y."""
    nx = layout.nx
    names = layout.channel_names
    lags = min(int(job["max_lag"] / step + 1e-9), x.shape[-1] - 1)
    is_ring = layout.grid is not None and layout.grid.wraps and len(layout.grid.shape) == 1
    stats = climate(x, step, lags, centre[:nx], spread[:nx], is_ring)
    means, variances = (np.hstack(pair) for pair in zip(moments(x), moments(y), strict=True))
    stats["mean"] = described(("replicate", "channel"), means, "mean")
    stats["variance"] = described(("replicate", "channel"), variances, "variance")
    if len(y):
        stats.update(_scatter(paired[0], y[0], layout, centre, spread))
        stats.update(_pairs(paired, y, names[:nx], names[nx:]))
    else:
        stats.update(_pairs(x[..., :-1], x[..., 1:], names, [f"the next {n}" for n in names]))
    return stats.assign_coords(variable=names[:nx], channel=names)


def _scatter(x: Floats, y: Floats, layout: Layout, centre: Floats, spread: Floats) -> xr.Dataset:
    """The joint histogram of the first channels of x and y, and a sample of their pairs."""
    both = [0, layout.nx]
    stats = xr.Dataset({"joint": joint(x, y, centre[both], spread[both])})
    sample = np.unravel_index(evenly(np.arange(y[0].size), _SCATTER_POINTS), y[0].shape)
    for name, values, channel in zip("xy", (x, y), both, strict=True):
        long_name = f"{layout.channel_names[channel]} at the first site"
        stats[f"scatter_{name}"] = described("point", values[0][sample], long_name)
    return stats


def _pairs(x: Floats, y: Floats, x_names: list[str], y_names: list[str]) -> xr.Dataset:
    """A sample of each channel of x beside one of y. The shorter list repeats its last."""
    sample = np.unravel_index(evenly(np.arange(y[0].size), _PAIRED_POINTS), y[0].shape)
    pairs = xr.Dataset()
    for side, values, names in (("x", x, x_names), ("y", y, y_names)):
        channels = np.minimum(np.arange(max(len(x), len(y))), len(values) - 1)
        points = [values[channel][sample] for channel in channels]
        pairs[f"pair_{side}"] = described(("pair", "sample"), points, "a sample of values")
        pairs.coords[f"{side}_name"] = ("pair", [names[channel] for channel in channels])
    return pairs


def _scores(
    dataset: xr.Dataset, layout: Layout, tau: float, rng: np.random.Generator
) -> xr.Dataset:
    """The mean over the variables of x and, if there are several, each by itself."""
    truths = [replace(v, alias=f"truth_{v.key}") for v in layout.x]
    forecast, truth = (unlabelled(dataset, each, layout.sites) for each in (layout.x, truths))
    of_variables = [skill(f, t, rng) for f, t in zip(forecast, truth, strict=True)]
    scores = xr.Dataset(coords={"lead_time": dataset["lead_time"].values})
    for name, first in of_variables[0].items():
        each = np.stack([own[name].values for own in of_variables], axis=1)
        scores[name] = first.copy(data=mean_of_known(each, 1))
        if layout.nx > 1:
            dims = ("block", "variable", *first.dims[1:])
            scores[f"variable_{name}"] = described(dims, each, first.attrs["long_name"])
    largest = scores["mse"].values.max(axis=1)
    scores["sup_error"] = described("block", largest, "largest squared error along a path")
    scores.coords["start"] = ("block", dataset["start"].values)
    scores.coords["variable"] = layout.channel_names[: layout.nx]
    return scores.assign(_divergences(dataset, tau))


def _divergences(dataset: xr.Dataset, tau: float) -> dict[str, xr.Variable]:
    steps = dataset["diverged_at"].values
    first = tau * steps[steps >= 0].min() if (steps >= 0).any() else np.nan
    return {
        "members": described((), steps.size, "members that were run"),
        "diverged": described((), (steps >= 0).sum(), "members that diverged and were left out"),
        "first_divergence": described((), first, "time of the earliest divergence"),
    }


def banded(stats: xr.Dataset) -> xr.Dataset:
    """With a 95 % interval for each statistic of replicates or of successive forecasts."""
    bands = {}

    def add(name: str, like: xr.DataArray, values: Floats, long_name: str) -> None:
        dims = ("bound", *like.dims[1:])
        bands[f"{name}_band"] = described(dims, values, f"{long_name}, with its 95 % interval")

    for name, array in zip(map(str, stats), stats.values(), strict=True):
        if array.dims[:1] == ("replicate",):
            add(name, array, band(array.values), array.attrs["long_name"])
        if array.dims[:1] == ("block",):
            values = serial_band(array.values, name.endswith(_POSITIVE))
            add(name, array, values, array.attrs["long_name"])
            if name.endswith("mse"):
                add(name.replace("mse", "rmse"), array, np.sqrt(values), "RMSE")
    if "spread" in stats and "mse" in stats:
        error = np.where(bands["mse_band"][0] > 0, bands["mse_band"][0], np.nan)
        # First order in each start's departure from the mean ratio.
        ratio = bands["spread_band"].values[0] / error
        terms = ratio + (stats["spread"].values - ratio * stats["mse"].values) / error
        add("spread_ratio", stats["mse"], np.sqrt(serial_band(terms, True)), "spread over error")
    return stats.assign(bands).assign_coords(bound=_BOUNDS)


def _with_units(stats: xr.Dataset, layout: Layout, time_units: str) -> xr.Dataset:
    """Scores pool the variables of x, so they have units only if those agree."""
    units = {variable.units for variable in layout.x}
    of_x = (units.pop() or "1") if len(units) == 1 else "1"
    squared = "1" if of_x == "1" else f"({of_x})^2"
    found = dict.fromkeys(("lead_time", "start", "lag", "first_divergence"), time_units)
    if "mse" in stats:
        found |= dict.fromkeys(("rmse", "crps"), of_x)
        found |= dict.fromkeys(("mse", "spread", "sup_error"), squared)
    for name, variable in stats.variables.items():
        if (own := str(name).removesuffix("_band").removeprefix("variable_")) in found:
            variable.attrs = {"long_name": own.replace("_", " "), **variable.attrs}
            variable.attrs["units"] = found[own]
    return stats
