"""Statistics of several diagnostics at once, with their intervals, for verdicts and tables."""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import TINY, Floats
from missingdyn._util.errors import InputError, PathLike
from missingdyn.scores.climate import mean_of_known
from missingdyn.scores.forecast import useful_lead
from missingdyn.scores.intervals import (
    Estimate,
    band,
    distance,
    estimate,
    noise_floor,
    resampled,
    serial_draws,
    total_variation,
)

_CORRELATIONS = ("acf", "ccf")
_ROUNDING = 1 + 1e-9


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

    def draws(self, keys: Sequence[str], run: str, score: str, lead: float | None = None) -> Floats:
        """Of a mean over the starts that the closures share, paired: (closure, draw, ...)."""
        series = on_common_starts([self.data[key] for key in keys], run)
        arrays = [netcdf.unprefixed(each[[f"{run}.{score}"]], run)[score] for each in series]
        values = [array.values if lead is None else _at_lead(array, lead) for array in arrays]
        return serial_draws(values, positive=score not in ("ancr", "ranks"))

    def rmses(self, keys: Sequence[str], lead: float) -> Floats:
        return np.sqrt(self.draws(keys, "single", "mse", lead))

    def mean_rmses(self, keys: Sequence[str], until: float, run: str = "single") -> Floats:
        """Averaged over the leads up to that, or over the first step if it is later."""
        series = on_common_starts([self.data[key] for key in keys], run)
        leads = min((each[f"{run}.lead_time"].values for each in series), key=len)
        leads = leads[leads <= max(until, leads[1]) * _ROUNDING]
        arrays = [netcdf.unprefixed(each[[f"{run}.mse"]], run)["mse"] for each in series]
        squares = [np.stack([_at_lead(array, lead) for lead in leads], axis=1) for array in arrays]
        return np.trapezoid(np.sqrt(serial_draws(squares, positive=True)), leads) / leads[-1]

    def useful_lead(self, key: str) -> Floats:
        leads = self.data[key]["single.lead_time"].values
        return useful_lead(self.draws([key], "single", "ancr")[0], leads)

    def useful_lead_ratio(self, key: str, other: str) -> Floats:
        leads = self.data[key]["single.lead_time"].values
        if not np.array_equal(leads, self.data[other]["single.lead_time"]):
            return self.useful_lead(key) / self.useful_lead(other)
        ours, theirs = useful_lead(self.draws([key, other], "single", "ancr"), leads)
        return np.asarray(ours / theirs)

    def diverged(self, key: str) -> int:
        return int(self.data[key].attrs.get("diverged", 0))

    def _scaled(self, key: str, statistic: str, against: str) -> Scaled:
        """Both sides' replicates on the same lags, over the peak unless they are correlations."""
        ours, theirs = (self.data[k][f"climate.{statistic}"] for k in (key, against))
        a = ours.values
        b = theirs.values
        if "climate.wavenumber" in ours.dims:  # wavenumber 0 is only the mean of x
            a = a[..., 1:]
            b = b[..., 1:]
        if "climate.lag" in ours.dims:  # a closure's step may give it other lags
            own = ours["climate.lag"].values
            other = theirs["climate.lag"].values
            within = own <= other[-1] * _ROUNDING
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


def on_common_starts(diagnostics: Sequence[xr.Dataset], run: str) -> list[xr.Dataset]:
    """Closures with different steps have none, but theirs are spread over the same record."""
    starts = [each[f"{run}.start"].values for each in diagnostics]
    if len({each.attrs["tau"] for each in diagnostics}) > 1:
        return list(diagnostics)
    common = reduce(np.intersect1d, starts)
    kept = [np.isin(own, common) for own in starts]
    pairs = zip(diagnostics, kept, strict=True)
    return [each if own.all() else each.isel({f"{run}.block": own}) for each, own in pairs]


def _at_lead(values: xr.DataArray, lead: float) -> Floats:
    """A closure whose step does not divide the lead has no state there, so it is interpolated."""
    leads = values["lead_time"].values
    if lead > leads[-1] * _ROUNDING:
        raise InputError(
            f"Forecasts end at {leads[-1]:g}, but lead {lead:g} is scored. Raise lead."
        )
    place = round(float(np.interp(lead, leads, np.arange(len(leads)))), 9)
    axis = values.dims.index("lead_time")
    before, after = (values.values.take(k, axis) for k in (floor(place), ceil(place)))
    if not (share := place % 1):
        return before
    between = (1 - share) * before + share * after
    if values.name not in ("mse", "spread"):
        return between
    # It is the root that grows about evenly, and not the square.
    roots = [np.sqrt(mean_of_known(each, 0)) for each in (before, after)]
    root = (1 - share) * roots[0] + share * roots[1]
    return between * root**2 / np.maximum(mean_of_known(between, 0), TINY)


def _truth(key: str) -> str:
    return f"{key.rpartition('/')[0]}/truth"


def scores_of(diagnostics: xr.Dataset, truth: xr.Dataset, lead: float) -> dict[str, Estimate]:
    """They leave out the members that diverged."""
    evidence = Evidence({"/point": diagnostics, "/truth": truth})
    return {
        "rmse": estimate(evidence.rmses(["/point"], lead)[0]),
        "useful_lead": estimate(evidence.useful_lead("/point")),
        "acf_error": evidence.climate_error("/point", "acf"),
        "pdf_error": evidence.climate_error("/point", "pdf"),
    }


def ensemble_of(diagnostics: xr.Dataset, lead: float) -> str | None:
    """The first experiment that has several members and reaches that lead."""
    runs = (str(name).removesuffix(".crps") for name in diagnostics if str(name).endswith(".crps"))
    return next((r for r in runs if diagnostics[f"{r}.lead_time"][-1] * _ROUNDING >= lead), None)


def ensemble_scores(diagnostics: xr.Dataset, lead: float) -> dict[str, Estimate]:
    if (run := ensemble_of(diagnostics, lead)) is None:
        return {}
    evidence = Evidence({"point": diagnostics})
    crps, variance = (evidence.draws(["point"], run, name, lead)[0] for name in ("crps", "spread"))
    return {"crps": estimate(crps), "spread": estimate(np.sqrt(variance))}


def with_bounds(row: Mapping[str, Any]) -> dict[str, Any]:
    """Each estimate becomes three entries: NAME, NAME_low and NAME_high."""
    flat: dict[str, Any] = {}
    for name, cell in row.items():
        if isinstance(cell, Estimate):
            flat |= {name: cell.value, f"{name}_low": cell.low, f"{name}_high": cell.high}
        else:
            flat[name] = cell
    return flat


def divergences(diagnostics: xr.Dataset) -> dict[str, tuple[int, int]]:
    """How many members diverged, and how many ran."""
    lost, run = (int(diagnostics[f"climate.{name}"]) for name in ("diverged", "members"))
    of_forecasts = diagnostics.attrs["diverged"] - lost, diagnostics.attrs["members"] - run
    return {"free runs": (lost, run), "forecasts": of_forecasts}
