"""Score a model's forecasts of a user's data beside three references."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.closures.closure import Closure
from missingdyn.data.layout import NO_UNITS, UNKNOWN_UNITS, Variable
from missingdyn.data.record import Record
from missingdyn.models.applying import Case
from missingdyn.models.fitted import fingerprints
from missingdyn.models.forecasting import Owners, check_size, restored_run
from missingdyn.scoring.climate import mean_of_known
from missingdyn.scoring.intervals import root_mean_band
from missingdyn.scoring.skill import gaussian_crps, skill
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.seeds import stream
from missingdyn.support.storage import described

_MOST_STARTS = 1000
_FEWEST_STARTS = 20
_MOST_VALUES = 20_000_000  # of an ensemble forecast: 160 MB
_FAIR_SPREAD = 1.25  # the ratio of spread to error, either way, that still passes
_MOST_REMARKS = 4
_FLAT = 1e-20  # a forecast with a smaller share of the truth's variance has no correlation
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


class Forecast(NamedTuple):
    """(value, start, member, lead). A Gaussian forecast has a `spread`, and an exact CRPS."""

    name: str
    single: Floats
    ensemble: Floats
    spread: Floats | None = None

    def of(self, values: slice) -> "Forecast":
        spread = None if self.spread is None else self.spread[values]
        return Forecast(self.name, self.single[values], self.ensemble[values], spread)


def verify(case: Case, steps: int, members: int, seed: int) -> xr.Dataset:
    """Score the closure and three simple forecasts at each lead, from evenly spaced starts."""
    fitted = case.fitted
    measured = case.series.record
    check_size(case, members, steps)
    starts = case.starts(fitted.closure.depth, steps)
    variables = fitted.data.x
    leads = np.arange(steps + 1)
    most = _MOST_VALUES // (members * steps * measured.x[..., 0].size)
    spun_up = starts[case.history_of(starts) >= fitted.closure.spin_up]
    starts = spun_up if len(spun_up) else starts
    case.warn_if_not_spun_up(starts)
    starts = evenly(starts, int(np.clip(most, _FEWEST_STARTS, _MOST_STARTS)))
    check_size(case, len(starts) * members, steps)
    case.warn_if_off_the_clock("The climatology")
    overlap = warn_of_overlap(fitted.landmarks, measured)
    truth = measured.x[..., starts[:, None] + leads].reshape(-1, len(starts), len(leads))
    forecasts = _forecasts(case, starts, truth, members, seed)
    series = Owners(case.owners(starts), case.series.labels)
    aligned_forecasts = (_aligned_forecast(case, each, truth) for each in forecasts)
    scores = scores_of(aligned_forecasts, variables, series, members, seed)
    return scores.assign_attrs(dt=fitted.dt, training_period=int(overlap))


def _aligned_forecast(case: Case, forecast: Forecast, truth: Floats) -> tuple[Forecast, Floats]:
    seen, (single, ensemble) = aligned(case, truth, [forecast.single, forecast.ensemble])
    return forecast._replace(single=single, ensemble=ensemble), seen


def scores_of(
    forecasts: Iterable[tuple[Forecast, Floats]],
    variables: Sequence[Variable],
    series: Owners,
    members: int,
    seed: int,
) -> xr.Dataset:
    """Each forecast comes with the truth, (value, start, lead)."""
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


def _by_series(series: Owners, misses: Floats) -> Floats:
    """The RMSE, (series, lead), from (value, start, lead); NaN for a series with no start."""
    squares = pd.DataFrame(mean_of_known(misses**2, 0)).groupby(series.of_starts).mean()
    return np.sqrt(squares.reindex(range(len(series.labels))).to_numpy())


def warn_of_overlap(landmarks: Ints, record: Record) -> bool:
    overlap = bool(np.isin(landmarks, fingerprints(record)).any())
    if overlap:
        warnings.warn(
            "These data include the training period, so the scores flatter the closure. "
            "Verify on data that it was not fitted to.",
            stacklevel=4,
        )
    return overlap


def aligned(case: Case, truth: Floats, runs: list[Floats]) -> tuple[Floats, list[Floats]]:
    """Move angles by whole turns, so that plain scores hold for them.

    The truth, (value, start, lead), goes near its own mean. The members of a run,
    (value, start, member, lead), go near theirs, and that near the truth.
    """
    angles = case.fitted.preparation.rules.angles
    sites = case.record.sites
    if angles:
        truth = truth.copy()
        runs = [run.copy() for run in runs]
    for angle in angles:
        own = slice(angle.channel * sites, (angle.channel + 1) * sites)
        truth[own] = angle.near(truth[own], angle.mean(truth[own], (1, 2)))
        for run in runs:
            mean = angle.near(angle.mean(run[own], 2), np.nan_to_num(truth[own][:, :, None]))
            run[own] = angle.near(run[own], mean)
    return truth, runs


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


def _forecasts(
    case: Case, starts: Ints, truth: Floats, members: int, seed: int
) -> Iterator[Forecast]:
    """The closure and three simple forecasts, for a `truth` of (value, start, lead)."""
    fitted = case.fitted
    steps = truth.shape[-1] - 1
    rng = stream(seed, "measurements")
    preparation = fitted.preparation
    unseen = _unseen_spread(case)[: len(truth), None, None, None]

    def runs(closure: Closure, size: int) -> Floats:
        x = restored_run(case, closure, starts, steps, size, size > 1, seed, "verify").x
        x = x[: len(truth), 0]
        if size > 1 and unseen.any():  # the truth here is a measurement, so members become some
            x += unseen * rng.standard_normal(x.shape)
        return x

    for name, closure in (("closure", fitted.closure), ("no memory", fitted.memoryless)):
        if closure:
            yield Forecast(name, runs(closure, 1), runs(closure, members))
    held = np.broadcast_to(truth[:, :, None, :1], (*truth.shape[:2], 1, steps + 1))
    yield Forecast("persistence", held, held)
    clock = case.clock(starts, steps)[:, None]
    mean = preparation.restored(fitted.climatology.mean_at(clock), clock)[: len(truth)]
    spread = preparation.restored_spread(fitted.climatology.spread_at(clock))[: len(truth)]
    drawn = mean + spread * rng.standard_normal((*truth.shape[:2], members, steps + 1))
    yield Forecast("climatology", mean, drawn, spread)


def _unseen_spread(case: Case) -> Floats:
    """What a measurement holds beyond the closure's state, for each value."""
    fitted = case.fitted
    record = case.record
    if fitted.preparation.patterns:
        return fitted.preparation.patterns.leftover
    if fitted.observation_noise is None:
        noise = np.zeros(record.nx)
    else:
        noise = fitted.observation_noise
    return noise.repeat(record.sites)


def _scores(
    forecast: Forecast, truth: Floats, members: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """By name, each with the leads on its first axis. A single forecast has no spread or ranks."""
    single = forecast.single[:, :, 0]
    leads = np.arange(truth.shape[-1])
    kept = ~np.isnan(single[0, :, -1])
    rmse, low, high = root_mean_band(mean_of_known((single - truth)[:, kept] ** 2, 0))
    scores = {"rmse": rmse, "rmse_low": low, "rmse_high": high}
    scores["correlation"] = _correlation(single[:, kept], truth[:, kept])
    miss = forecast.ensemble.mean(axis=2) - truth
    scores["rmse_of_mean"] = np.sqrt(mean_of_known(miss**2, (0, 1)))
    if forecast.ensemble.shape[2] == 1:
        scores["crps"] = mean_of_known(np.abs(single - truth), (0, 1))
        scores["spread"] = np.full(len(leads), np.nan)
        return scores | {"ranks": np.full((len(leads), members + 1), np.nan)}
    # A cell that was not measured counts as forecast by the first member.
    filled = np.where(np.isnan(truth), forecast.ensemble[:, :, 0], truth)
    found = skill(forecast.ensemble, filled, np.zeros(len(truth)), leads, rng, 1, fair=True).isel(
        block=0
    )
    scores |= {name: found[name].values for name in ("crps", "ranks")}
    scores["spread"] = np.sqrt(found["spread"].values)
    if forecast.spread is not None:
        scores["crps"] = mean_of_known(
            gaussian_crps(single, forecast.spread[:, :, 0], truth), (0, 1)
        )
    return scores


def _correlation(forecast: Floats, truth: Floats) -> Floats:
    f, t = (np.nan_to_num(a - mean_of_known(a, 1)[:, None]) for a in (forecast, truth))
    ff, tt, ft = ((a * b).sum(axis=(0, 1)) for a, b in ((f, f), (t, t), (f, t)))
    return ft / np.sqrt(np.where((ff > _FLAT * tt) & (tt > 0), ff * tt, np.nan))
