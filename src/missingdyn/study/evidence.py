"""Statistics of several diagnostics at once, with their intervals, for verdicts and tables."""

from collections.abc import Mapping, Sequence
from math import ceil, floor
from typing import NamedTuple

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats
from missingdyn._util.errors import PathLike
from missingdyn.scores.climate import mean_of_known
from missingdyn.scores.forecast import useful_lead
from missingdyn.scores.intervals import (
    Estimate,
    band,
    distance,
    estimate,
    noise_floor,
    resampled,
    total_variation,
)

_CORRELATIONS = ("acf", "ccf")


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
