"""Score a model on a user's data: by lead beside three baselines, or in an open-loop simulation."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats, stream
from missingdyn._util.errors import InputError
from missingdyn._util.netcdf import described
from missingdyn.data.layout import NO_UNITS, UNKNOWN_UNITS, Variable, first_values
from missingdyn.model.forecast import Forecasts, Leads, Owners
from missingdyn.scores.climate import mean_of_known
from missingdyn.scores.forecast import ancr, gaussian_crps, mean_and_quantiles, skill
from missingdyn.scores.intervals import serial_band

T = TypeVar("T")

MOST_VALUES = 20_000_000  # of an ensemble forecast: 160 MB
_FAIR_SPREAD = 1.25  # the ratio of spread to error, either way, that still passes
_MOST_REMARKS = 4
_LONG_NAMES = {
    "rmse": "root-mean-square error of the run without noise",
    "rmse_low": "lower end of the 95 % interval of the RMSE",
    "rmse_high": "upper end of the 95 % interval of the RMSE",
    "correlation": "correlation of forecast and truth over the starts",
    "crps": "continuous ranked probability score, without the bias of a small ensemble",
    "spread": "standard deviation of the ensemble",
    "rmse_of_mean": "root-mean-square error of the ensemble's mean",
    "ranks": "frequency of each rank of the truth in the ensemble",
}

_MOST_MEMBERS = 100
# Times the longest run. With a longer axis, memory would grow with the square of their number.
_SHARED_AXIS = 2
_BAND = (0.05, 0.95)
_SCORES = {
    "rmse": "root-mean-square error of the run without noise",
    "nse": "Nash-Sutcliffe efficiency: one less the squared error over the variance",
    "kge": "Kling-Gupta efficiency, of the correlation and the ratios of spread and of mean",
    "coverage": "share of the record within the band of 90 % of the members",
}


class Hindcast(NamedTuple):
    """(value, start, member, lead). A Gaussian forecast has a `spread`, and an exact CRPS."""

    name: str
    single: Floats
    ensemble: Floats
    spread: Floats | None = None

    def of(self, values: slice) -> "Hindcast":
        spread = None if self.spread is None else self.spread[values]
        return Hindcast(self.name, self.single[values], self.ensemble[values], spread)


class OpenLoopRun(NamedTuple):
    """One simulation through a whole series, without noise and as an ensemble.

    Attributes:
        truth, single: (value, time).
        ensemble: (value, member, time).
        angles: The keys of the variables that wrap around.
        fields: The spectra and snapshots of a grid.
    """

    truth: Floats
    single: Floats
    ensemble: Floats
    times: xr.Variable
    angles: Collection[str] = ()
    fields: xr.Dataset | None = None


class Forecaster(ABC):
    """A model together with the data that it is applied to. Each kind of model has its own."""

    @abstractmethod
    def after_training(self) -> "Forecaster":
        """With only what follows the training data in each series."""

    @property
    @abstractmethod
    def labels(self) -> list[Any]:
        """One for each series."""

    @abstractmethod
    def forecasts(
        self, leads: Leads, members: int, noise: bool | None, seed: int, with_y: bool
    ) -> Forecasts:
        """Unless `noise` says otherwise, several members have noise and a single one has none."""

    @abstractmethod
    def hindcasts(
        self, steps: int, members: int, seed: int
    ) -> tuple[Owners, Iterable[tuple[Hindcast, Floats]]]:
        """Of the model and its baselines, each with the truth, (value, start, lead)."""

    @abstractmethod
    def open_loop_runs(self, members: int | None, seed: int) -> Iterable[OpenLoopRun]:
        """One for each series."""


def scores_by_lead(
    forecaster: Forecaster, variables: Sequence[Variable], steps: int, members: int, seed: int
) -> xr.Dataset:
    """Score the model and its baselines at each lead, from evenly spaced starts."""
    series, forecasts = forecaster.hindcasts(steps, members, seed)
    own = [slice(a, b) for a, b in pairwise(np.cumsum([0, *(v.size for v in variables)]))]
    rows = []
    by_series = []
    diverged = {}
    rng = stream(seed, "ranks")
    for forecast, truth in forecasts:
        rows.append([_scores(forecast.of(values), truth[values], members, rng) for values in own])
        by_series.append([_by_series(series, forecast.single[v, :, 0] - truth[v]) for v in own])
        runs = (forecast.single, forecast.ensemble)
        diverged[forecast.name] = count = sum(int(np.isnan(f[0, ..., -1]).sum()) for f in runs)
        if count:
            message = (
                f"{count} runs of {forecast.name!r} diverged; its scores leave out those starts."
            )
            warnings.warn(message, stacklevel=4)
    dims = ("forecaster", "variable", "lead", "rank")
    names = [v.name for v in variables]
    leads = np.arange(truth.shape[-1])
    scores = xr.Dataset(coords={"forecaster": list(diverged), "variable": names, "lead": leads})
    for name, long_name in _LONG_NAMES.items():
        values = np.array([[each[name] for each in row] for row in rows])
        if name in ("correlation", "ranks"):
            units = NO_UNITS
        else:
            units = units_of(variables)
        scores[name] = described(dims[: values.ndim], values, long_name, units)
    if series.labels:
        each = np.moveaxis(np.array(by_series), 2, 0)
        long_name = "the RMSE in each series"
        units = units_of(variables)
        scores["series_rmse"] = described(("series", *dims[:3]), each, long_name, units)
        scores.coords["series"] = list(series.labels)
    scores["diverged"] = described("forecaster", list(diverged.values()), "runs that diverged")
    scores.coords["variable_units"] = ("variable", [v.units for v in variables])
    return scores.assign_attrs(starts=len(series.of_starts), spread=_verdict_on_spread(scores))


def units_of(variables: Sequence[Variable]) -> str:
    """Those that all of them have. Otherwise `variable_units` gives each its own."""
    units = {variable.units for variable in variables}
    return units.pop() if len(units) == 1 else UNKNOWN_UNITS


def _by_series(series: Owners, residuals: Floats) -> Floats:
    """The RMSE, (series, lead), from (value, start, lead); NaN for a series with no start."""
    squares = pd.DataFrame(mean_of_known(residuals**2, 0)).groupby(series.of_starts).mean()
    return np.sqrt(squares.reindex(range(len(series.labels))).to_numpy())


def held_out(later: list[T]) -> list[T]:
    if not later:
        raise InputError(
            "The model was fitted to all of these data, so their scores would flatter it. Fit to "
            "a part of the record, and verify on the rest."
        )
    return later


def _verdict_on_spread(scores: xr.Dataset) -> str:
    """In words, from the spread over the error of the closure's ensembles, at all leads."""
    own = scores.sel(forecaster="closure").isel(lead=slice(1, None))
    remarks = []
    with np.errstate(all="ignore"):
        ratios = np.exp(np.log(own["spread"].values / own["rmse_of_mean"].values).mean(axis=1))
    for name, ratio in zip(own["variable"].values, ratios, strict=True):
        if ratio < 1 / _FAIR_SPREAD or ratio > _FAIR_SPREAD:
            fault = "narrow" if ratio < 1 else "wide"
            remarks.append(f"too {fault} for {name} (its spread is {ratio:.2g} times its error)")
    if not remarks:
        return "The ensemble's spread matches its error."
    return f"The ensemble is {', and '.join(remarks[:_MOST_REMARKS])}."


def _scores(
    forecast: Hindcast, truth: Floats, members: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """By name, each with the leads on its first axis. A single forecast has no spread or ranks."""
    single = forecast.single[:, :, 0]
    leads = np.arange(truth.shape[-1])
    kept = ~np.isnan(single[0, :, -1])
    squares = mean_of_known((single - truth) ** 2, 0)
    squares[~kept] = np.nan
    rmse, low, high = np.sqrt(serial_band(squares, positive=True))
    scores = {"rmse": rmse, "rmse_low": low, "rmse_high": high}
    scores["correlation"] = mean_of_known(ancr(single[:, kept], truth[:, kept]), 0)
    residual = forecast.ensemble.mean(axis=2) - truth
    scores["rmse_of_mean"] = np.sqrt(mean_of_known(residual**2, (0, 1)))
    if forecast.ensemble.shape[2] == 1:
        scores["crps"] = mean_of_known(np.abs(single - truth), (0, 1))
        scores["spread"] = np.full(len(leads), np.nan)
        return scores | {"ranks": np.full((len(leads), members + 1), np.nan)}
    found = skill(forecast.ensemble, truth, rng)
    scores |= {name: mean_of_known(found[name].values, 0) for name in ("crps", "ranks")}
    scores["spread"] = np.sqrt(mean_of_known(found["spread"].values, 0))
    if forecast.spread is not None:
        scores["crps"] = mean_of_known(
            gaussian_crps(single, forecast.spread[:, :, 0], truth), (0, 1)
        )
    return scores


def open_loop_scores(
    forecaster: Forecaster, variables: Sequence[Variable], members: int | None, seed: int
) -> xr.Dataset:
    """Score one simulation through each series. Several lie along a dimension `series`."""
    runs = [_scores_of_run(variables, run) for run in forecaster.open_loop_runs(members, seed)]
    if len(runs) == 1:
        return runs[0]
    diverged = sum(run.attrs["diverged"] for run in runs)
    if not _share_their_times(runs):
        runs = [run.rename_vars(time="valid_time").drop_indexes("valid_time") for run in runs]
        runs = [run.assign_coords(time=np.arange(run.sizes["time"])) for run in runs]
        runs = [run.reset_coords("valid_time") for run in runs]
    whole = xr.concat(runs, "series", "all", "minimal", "override", join="outer")
    whole = whole.set_coords([name for name in whole.data_vars if name == "valid_time"])
    return whole.assign_coords(series=forecaster.labels).assign_attrs(diverged=diverged)


def _share_their_times(runs: list[xr.Dataset]) -> bool:
    """Whether one axis of all their times would be little longer than the longest run."""
    times = [run["time"].values for run in runs]
    if len({each.dtype.kind for each in times}) > 1:
        return False
    return len(pd.unique(np.concatenate(times))) <= _SHARED_AXIS * max(map(len, times))


def usual_members(size: int) -> int:
    """For a run of so many numbers."""
    return int(np.clip(MOST_VALUES // size, 1, _MOST_MEMBERS))


def _scores_of_run(variables: Sequence[Variable], open_loop: OpenLoopRun) -> xr.Dataset:
    truth, run, members, times, angles, fields = open_loop
    low, high = mean_and_quantiles(members.swapaxes(0, 1), _BAND, None)[1:]
    firsts = first_values(variables)
    parts = zip(*(np.split(each, firsts[1:]) for each in (truth, run, low, high)), strict=True)
    rows = np.array([_efficiencies(*each) for each in parts])
    if members.shape[1] < 2:
        rows[:, -1] = np.nan  # one member has no band
    units = units_of(variables)
    scores = xr.Dataset(coords={"variable": [variable.name for variable in variables]})
    for (name, long_name), values in zip(_SCORES.items(), rows.T, strict=True):
        scores[name] = described("variable", values, long_name, units if name == "rmse" else "1")
    curves = {
        "record": (truth, "the first value of each variable in the record"),
        "run": (run, "the same in the run without noise"),
        "low": (low, "lower end of the band of 90 % of the members"),
        "high": (high, "upper end of that band"),
    }
    for name, (values, long_name) in curves.items():
        scores[name] = described(("variable", "time"), values[firsts], long_name, units)
    for index, variable in enumerate(variables):
        if variable.key in angles:
            scores["kge"][index] = np.nan  # it has a ratio of means, and an angle has no true zero
    scores = scores.assign_coords(variable_units=("variable", [v.units for v in variables]))
    scores.coords["time"] = times
    scores.update(fields or {})
    diverged = int(np.isnan(run[0, -1]) + np.isnan(members[0, :, -1]).sum())
    return scores.assign_attrs(members=members.shape[1], diverged=diverged)


@np.errstate(all="ignore")
def _efficiencies(truth: Floats, run: Floats, low: Floats, high: Floats) -> list[float]:
    """Over all values of a variable, wherever the record is known. A fixed pattern is no skill."""
    known = np.isfinite(truth)
    both = (np.where(known, each, np.nan) for each in (run, truth))
    ours, theirs = ((each - mean_of_known(each, 1)[:, None])[known] for each in both)
    inside = ((low <= truth) & (truth <= high))[known]
    truth = truth[known]
    run = run[known]
    error = np.mean((run - truth) ** 2)
    ratios = np.array(
        [np.corrcoef(ours, theirs)[0, 1], ours.std() / theirs.std(), run.mean() / truth.mean()]
    )
    return [
        np.sqrt(error),
        1 - error / theirs.var(),
        1 - float(np.linalg.norm(ratios - 1)),
        inside.mean(),
    ]
