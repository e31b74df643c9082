"""Stage 4: reduce runs to statistics and scores, each as a mean with its interval."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats, evenly, stream
from missingdyn._util.errors import PathLike
from missingdyn._util.netcdf import described
from missingdyn.data.layout import Layout, unlabelled
from missingdyn.scores.climate import climate, joint, mean_of_known, moments
from missingdyn.scores.forecast import skill
from missingdyn.scores.intervals import band

_SCATTER_POINTS = 6000
_BOUNDS = ["mean", "low", "high"]


def diagnose_truth(
    job: Mapping[str, Any], values: Floats, layout: Layout, output: PathLike
) -> None:
    """`values` are long true runs, (channel, site, replicate, time). They are never stored."""
    means, variances = moments(values)
    centre = mean_of_known(means, 0)
    spread = np.sqrt(mean_of_known(variances, 0))
    spread[spread == 0] = 1.0  # a constant channel still needs histogram bins of some width
    x = values[: layout.nx]
    stats = _climate(job, layout, x, x, values[layout.nx :], job["every"], centre, spread)
    stats["centre"] = described("channel", centre, "mean of all replicates")
    stats["spread"] = described("channel", spread, "standard deviation of all replicates")
    netcdf.write(netcdf.prefixed({"climate": _banded(stats)}), output, "diagnostics", job)


def diagnose_closure(
    job: Mapping[str, Any], forecasts: PathLike, free: PathLike, truth: PathLike, output: PathLike
) -> None:
    """The statistics of a closure's free run and the scores of its forecasts, with intervals."""
    reference = netcdf.unprefixed(netcdf.read(truth, "diagnostics"), "climate")
    centre = reference["centre"].values
    spread = reference["spread"].values
    parts = {"climate": _free_run(job, free, centre, spread)}
    with netcdf.opened(forecasts, "forecast") as dataset:
        layout = Layout.from_json(dataset.attrs["layout"])
        tau = dataset.attrs["tau"]
        mean = np.repeat(centre[: layout.nx], layout.sites)
        for name in job["forecasts"]:
            rng = stream(job["seed"], job["identity"], name, "ranks")
            parts[name] = _scores(netcdf.unprefixed(dataset, name), layout, tau, mean, rng)
        if len(centre) > layout.nx:
            values = unlabelled(
                netcdf.unprefixed(dataset, "fitted"), layout.x + layout.y, layout.sites
            )
            parts["fitted"] = _scatter(values[0], values[layout.nx], layout, centre, spread)
        time_units = dataset.attrs.get("time_units", "1")
    banded = {
        name: _with_units(_banded(stats), layout, time_units) for name, stats in parts.items()
    }
    whole = netcdf.prefixed(banded)
    counts = {n: sum(int(p.get(n, 0)) for p in parts.values()) for n in ("diverged", "members")}
    netcdf.write(whole.assign_attrs(job["point"] | counts), output, "diagnostics", job)


def _free_run(job: Mapping[str, Any], path: PathLike, centre: Floats, spread: Floats) -> xr.Dataset:
    """The climate of the replicates that did not diverge, on the truth's bins."""
    with netcdf.opened(path, "free run") as dataset:
        layout = Layout.from_json(dataset.attrs["layout"])
        tau = dataset.attrs["tau"]
        x, y = (unlabelled(dataset, variables, layout.sites) for variables in (layout.x, layout.y))
        leads = dataset["lead"].values
        y_leads = dataset.get("y_lead", dataset["lead"]).values
        counts = _divergences(dataset, tau)
        lost = dataset["diverged_at"].values >= 0
    x[:, :, lost] = np.nan
    y[:, :, lost] = np.nan
    if len(centre) == layout.nx:  # y was never observed, so there is no truth to compare with
        layout = replace(layout, y=())
        y = y[:0]
    paired = x[..., np.isin(leads, y_leads)]
    step = tau * (leads[1] - leads[0])
    return _climate(job, layout, x, paired, y, step, centre, spread).assign(counts)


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
    stats = climate(x, step, lags, centre[:nx], spread[:nx])
    means, variances = (np.hstack(pair) for pair in zip(moments(x), moments(y), strict=True))
    stats["mean"] = described(("replicate", "channel"), means, "mean")
    stats["variance"] = described(("replicate", "channel"), variances, "variance")
    if len(y):
        stats.update(_scatter(paired[0], y[0], layout, centre, spread))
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


def _scores(
    dataset: xr.Dataset, layout: Layout, tau: float, mean: Floats, rng: np.random.Generator
) -> xr.Dataset:
    truths = [replace(v, alias=f"truth_{v.key}") for v in layout.x]
    forecast, truth = (unlabelled(dataset, variables, 1)[:, 0] for variables in (layout.x, truths))
    leads = np.round(tau * dataset["lead"].values, 12)
    return skill(forecast, truth, mean, leads, rng).assign(_divergences(dataset, tau))


def _divergences(dataset: xr.Dataset, tau: float) -> dict[str, xr.Variable]:
    steps = dataset["diverged_at"].values
    first = tau * steps[steps >= 0].min() if (steps >= 0).any() else np.nan
    return {
        "members": described((), steps.size, "members that were run"),
        "diverged": described((), (steps >= 0).sum(), "members that diverged and were left out"),
        "first_divergence": described((), first, "time of the earliest divergence"),
    }


def _banded(stats: xr.Dataset) -> xr.Dataset:
    """With a 95 % interval for each statistic that has replicates or blocks."""

    def add(name: str, like: xr.DataArray, values: Floats, long_name: str) -> None:
        dims = ("bound", *like.dims[1:])
        stats[f"{name}_band"] = described(dims, values, f"{long_name}, with its 95 % interval")

    for name, array in list(stats.data_vars.items()):
        if array.dims[:1] in (("replicate",), ("block",)):
            add(str(name), array, band(array.values), array.attrs["long_name"])
    if "mse" in stats:
        add("rmse", stats["mse"], np.sqrt(stats["mse_band"].values.clip(0)), "RMSE")
    if "spread" in stats and "mse" in stats:
        error = np.where(stats["mse_band"].values[0] > 0, stats["mse_band"].values[0], np.nan)
        # First order in each block's departure from the mean ratio.
        ratio = stats["spread_band"].values[0] / error
        blocks = ratio + (stats["spread"].values - ratio * stats["mse"].values) / error
        add("spread_ratio", stats["mse"], np.sqrt(band(blocks).clip(0)), "spread over error")
    return stats.assign_coords(bound=_BOUNDS)


def _with_units(stats: xr.Dataset, layout: Layout, time_units: str) -> xr.Dataset:
    """Scores pool the variables of x, so they have units only if those agree."""
    units = {variable.units for variable in layout.x}
    of_x = (units.pop() or "1") if len(units) == 1 else "1"
    squared = "1" if of_x == "1" else f"({of_x})^2"
    found = dict.fromkeys(("lead_time", "lag", "first_divergence"), time_units)
    if "mse" in stats:
        found |= dict.fromkeys(("rmse", "crps"), of_x)
        found |= dict.fromkeys(("mse", "spread", "sup_error"), squared)
    for name, variable in stats.variables.items():
        if (own := str(name).removesuffix("_band")) in found:
            variable.attrs = {"long_name": own.replace("_", " "), **variable.attrs}
            variable.attrs["units"] = found[own]
    return stats
