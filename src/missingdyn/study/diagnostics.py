"""Stage 4: reduce runs to statistics and scores, each by block and as a mean with its interval.

Those of a sweep are gathered into one dataset, with a dimension for each of its axes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from math import ceil, floor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats, evenly, stream
from missingdyn._util.errors import PathLike
from missingdyn._util.netcdf import described
from missingdyn._util.parallel import track
from missingdyn.data.layout import Layout, unlabelled
from missingdyn.scores.climate import climate, joint, mean_of_known, moments
from missingdyn.scores.forecast import (
    Estimate,
    band,
    distance,
    estimate,
    noise_floor,
    resampled,
    skill,
    total_variation,
    useful_lead,
)
from missingdyn.study.grid import TESTED, SweepGrid, diagnostics_of, is_number, text_of

_SCATTER_POINTS = 6000
_BOUNDS = ["mean", "low", "high"]

_CORRELATIONS = ("acf", "ccf")

_LONG_NAMES = {
    "rmse": "RMSE at the scored lead",
    "useful_lead": "lead at which ANCR falls below 0.6",
    "acf_error": "largest ACF error",
    "pdf_error": "largest PDF error, as a share of the peak",
}
_ENDS = {"": "", "_low": ", lower 95 % bound", "_high": ", upper 95 % bound"}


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


class Scaled(NamedTuple):
    """Two sets of replicates of a statistic on one grid, as shares of the second's peak."""

    ours: Floats
    theirs: Floats


class Evidence:
    """Some diagnostics. Each method gives one statistic, with its interval or as draws."""

    def __init__(self, data: Mapping[str, xr.Dataset]) -> None:
        self.data = data

    @classmethod
    def read(cls, paths: Mapping[str, PathLike]) -> "Evidence":
        files = {str(path): netcdf.read(path, "diagnostics") for path in set(paths.values())}
        return cls({key: files[str(path)] for key, path in paths.items()})

    def climate_error(self, key: str, statistic: str, against: str | None = None) -> Estimate:
        """The largest gap to the truth, or to another closure, over all lags and variables."""
        ours, theirs = self._scaled(key, statistic, against or _truth(key))
        gap = distance(ours, theirs)
        if statistic in _CORRELATIONS:
            return gap
        # The gap is measured in units of the peak, so doubt about the peak widens its interval.
        mean, _, upper = band(theirs)
        peak = np.abs(mean).argmax()
        relative_doubt = float(upper[peak] - mean[peak])  # since the peak is scaled to 1
        doubt = gap.value * relative_doubt
        return Estimate(gap.value, float(np.maximum(gap.low - doubt, 0.0)), gap.high + doubt)

    def exact_error(self, key: str, exact: str) -> Estimate:
        acv = self.data[exact]["acv"]
        lags = self.data[key]["climate.lag"].values
        ours = self.data[key]["climate.acv"].values[:, 0]
        theirs = np.interp(lags, acv["lag"].values, acv.values)[None]
        return distance(ours / theirs[0, 0], theirs / theirs[0, 0])

    def floor(self, key: str, statistic: str, replicates_per_run: float) -> float:
        return noise_floor(
            self._scaled(_truth(key), statistic, _truth(key)).theirs, replicates_per_run
        )

    def scatter_error(self, key: str, run: str) -> Estimate:
        truth = self.data[_truth(key)]["climate.joint"].values
        return distance(self.data[key][f"{run}.joint"].values, truth, total_variation)

    def variance_ratio(self, key: str, channels: slice) -> Estimate:
        ours, theirs = (
            self.data[k]["climate.variance"].values[:, channels] for k in (key, _truth(key))
        )
        return estimate(resampled(ours.sum(axis=1), 1) / resampled(theirs.sum(axis=1), 2))

    def draws(self, key: str, run: str, score: str, lead: float | None = None) -> Floats:
        """Bootstrap draws over blocks of starts; they are paired between closures."""
        values = netcdf.unprefixed(self.data[key], run)[score]
        if lead is None:
            return resampled(values.values)
        before, after, share = _around(values, lead)
        return resampled((1 - share) * before + share * after if share else before)

    def rmse(self, key: str, lead: float) -> Floats:
        """Between two saved leads it is the error that is interpolated, and not its square."""
        *squares, share = _around(netcdf.unprefixed(self.data[key], "single")["mse"], lead)
        before, after = (np.sqrt(resampled(each).clip(0)) for each in squares)
        if share:
            return (1 - share) * before + share * after
        return before

    def mean_rmses(self, keys: Sequence[str], longest: float, run: str = "single") -> Floats:
        """Of each closure, averaged over the leads before any of them has lost its skill.

        Beyond that, all errors near the same plateau, and would hide what differs.
        """
        useful = [self.useful_lead(key, run)[0] for key in keys]
        until = np.nanmin([longest, *useful])
        means = []
        for key in keys:
            leads = self.data[key][f"{run}.lead_time"].values
            within = leads <= max(until, leads[1]) + 1e-9
            curves = np.sqrt(self.draws(key, run, "mse")[:, within].clip(0))
            means.append(np.trapezoid(curves, leads[within]) / leads[within][-1])
        return np.array(means)

    def useful_lead(self, key: str, run: str = "single") -> Floats:
        leads = self.data[key][f"{run}.lead_time"].values
        return useful_lead(self.draws(key, run, "ancr"), leads)

    def diverged(self, key: str) -> int:
        return int(self.data[key].attrs.get("diverged", 0))

    def _scaled(self, key: str, statistic: str, against: str) -> Scaled:
        """Both sides' replicates on the same lags, over the peak unless they are correlations."""
        ours, theirs = (self.data[k][f"climate.{statistic}"] for k in (key, against))
        a = ours.values
        b = theirs.values
        if "climate.lag" in ours.dims:  # a closure's step may give it other lags
            own = ours["climate.lag"].values
            other = theirs["climate.lag"].values
            within = own <= other[-1] + 1e-9
            a = a[..., within]
            b = np.apply_along_axis(lambda row: np.interp(own[within], other, row), -1, b)
        peak = np.abs(np.nan_to_num(mean_of_known(b, 0))).max(axis=-1, keepdims=True)
        known = ~np.isnan(b).any(axis=0) & (peak > 0)  # a constant variable has no correlation
        known = known if known.any() else ~known
        scale: Floats | float
        if statistic in _CORRELATIONS:
            scale = 1.0
        else:
            scale = np.where(peak > 0, peak, np.nan)
        return Scaled((a / scale)[:, known], (b / scale)[:, known])


def _around(values: xr.DataArray, lead: float) -> tuple[Floats, Floats, float]:
    """The values at the saved leads on either side, and how far the lead is from first to second.

    A closure whose step does not divide the lead has no state there.
    """
    leads = values["lead_time"].values
    place = round(float(np.interp(lead, leads, np.arange(len(leads)))), 9)
    before, after = (values.isel(lead_time=k).values for k in (floor(place), ceil(place)))
    return before, after, place % 1


def _truth(key: str) -> str:
    return f"{key.rpartition('/')[0]}/truth"


def scores_of(diagnostics: xr.Dataset, truth: xr.Dataset, lead: float) -> dict[str, Estimate]:
    """They leave out the members that diverged."""
    evidence = Evidence({"/point": diagnostics, "/truth": truth})
    return {
        "rmse": estimate(evidence.rmse("/point", lead)),
        "useful_lead": estimate(evidence.useful_lead("/point")),
        "acf_error": evidence.climate_error("/point", "acf"),
        "pdf_error": evidence.climate_error("/point", "pdf"),
    }


def gather_sweep(job: Mapping[str, Any], output: PathLike) -> None:
    """It finds the files of the points itself, since a command line could not hold them all."""
    grid = SweepGrid(**job["grid"])
    workdir = Path(output).parents[2]
    read_truth = cache(lambda run: netcdf.read(workdir / diagnostics_of(run), "diagnostics"))
    scores = []
    diverged = []
    for place in track(list(grid.places()), "gathering"):
        point = grid.point_at(place)
        data = netcdf.read(workdir / diagnostics_of(point), "diagnostics")
        scores.append(scores_of(data, read_truth(point.tested_run), job["score_lead"]))
        diverged.append(data.attrs["diverged"] / data.attrs["members"])

    axes = {name: values for name, values in grid.axes.items() if values != [None]}
    dims = list(axes)
    shape = [len(values) for values in axes.values()]
    time_units = data["single.lead_time"].attrs.get("units", "")
    units = {"rmse": data["single.rmse_band"].attrs.get("units", ""), "useful_lead": time_units}
    sweep = xr.Dataset(coords={name: _labels(values) for name, values in axes.items()})
    for name, long_name in _LONG_NAMES.items():
        for index, (suffix, end) in enumerate(_ENDS.items()):
            values = np.reshape([each[name][index] for each in scores], shape)
            sweep[name + suffix] = described(dims, values, long_name + end, units.get(name, "1"))
    share = np.reshape(diverged, shape)
    sweep["diverged_fraction"] = described(dims, share, "share of all members that diverged")
    _describe_axes(sweep, time_units)
    held = {name: value for name, value in job["held"].items() if name not in axes}
    sweep.attrs = held | {"system": grid.system, "closure": grid.closure}
    netcdf.write(sweep.assign_attrs(score_lead=job["score_lead"]), output, "sweep", job)


def _labels(values: list[Any]) -> list[Any]:
    if all(map(is_number, values)):
        return values
    return [text_of(value) for value in values]


def _describe_axes(sweep: xr.Dataset, time_units: str) -> None:
    """With the memory in units of time beside each axis of lags."""
    sweep["tau"].attrs = described((), 0, "time step of the closure", time_units).attrs
    for name in map(str, sweep.dims):
        if name.startswith(TESTED):
            long_name = f"{name.removeprefix(TESTED)} of the run on which the closure is scored"
            sweep[name].attrs = {"long_name": long_name, "units": "1"}
    for lags in ("m", "n"):
        if sweep[lags].dtype.kind == "i":
            memory = sweep[lags].clip(min=0) * sweep["tau"]
            long_name = f"memory length {lags} tau"
            described_memory = described(memory.dims, memory.values, long_name, time_units)
            sweep.coords[f"{lags}_memory"] = described_memory
