"""Score a model's forecasts of a user's data beside three references.

Score one long free run against a whole record, as hydrologists and ocean modellers do.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats, Ints, evenly, stream
from missingdyn._util.netcdf import described
from missingdyn.closure.closure import Closure
from missingdyn.data.align import labels_of
from missingdyn.data.layout import NO_UNITS, UNKNOWN_UNITS, Variable
from missingdyn.data.record import Record
from missingdyn.dynamics.user_code import Known
from missingdyn.model.apply_closure import Case, case_of, series_for, trajectories_for
from missingdyn.model.fitted_closure import Fitted, fingerprints
from missingdyn.model.forecast import Owners, angles_by_key, check_size, restored_run
from missingdyn.scores.climate import mean_of_known, spectrum
from missingdyn.scores.forecast import gaussian_crps, mean_and_quantiles, root_mean_band, skill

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


class Forecast(NamedTuple):
    """(value, start, member, lead). A Gaussian forecast has a `spread`, and an exact CRPS."""

    name: str
    single: Floats
    ensemble: Floats
    spread: Floats | None = None

    def of(self, values: slice) -> "Forecast":
        spread = None if self.spread is None else self.spread[values]
        return Forecast(self.name, self.single[values], self.ensemble[values], spread)


def verify_closure(case: Case, steps: int, members: int, seed: int) -> xr.Dataset:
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


def verify_each(
    fitted: Fitted, data: Any, known: Known | None, members: int | None, seed: int
) -> xr.Dataset:
    """Several series get a run each, along a dimension `series`."""
    parts = [each for part in trajectories_for(fitted, data) for each in part.each()]
    cases = (case_of(fitted, series_for(fitted, [part]), known) for part in parts)
    runs = [_verify(case, members, seed) for case in cases]
    return as_series(runs, labels_of(parts))


def as_series(runs: list[xr.Dataset], labels: Sequence[Any]) -> xr.Dataset:
    if len(runs) == 1:
        return runs[0]
    diverged = sum(run.attrs["diverged"] for run in runs)
    if not _share_their_times(runs):
        runs = [run.rename_vars(time="valid_time").drop_indexes("valid_time") for run in runs]
        runs = [run.assign_coords(time=np.arange(run.sizes["time"])) for run in runs]
        runs = [run.reset_coords("valid_time") for run in runs]
    whole = xr.concat(runs, "series", "all", "minimal", "override", join="outer")
    whole = whole.set_coords([name for name in whole.data_vars if name == "valid_time"])
    return whole.assign_coords(series=list(labels)).assign_attrs(diverged=diverged)


def _share_their_times(runs: list[xr.Dataset]) -> bool:
    """Whether one axis of all their times would be little longer than the longest run."""
    times = [run["time"].values for run in runs]
    if len({each.dtype.kind for each in times}) > 1:
        return False
    return len(pd.unique(np.concatenate(times))) <= _SHARED_AXIS * max(map(len, times))


def _verify(case: Case, members: int | None, seed: int) -> xr.Dataset:
    """Score the longest run that the data allow: once without noise, and once as an ensemble."""
    fitted = case.fitted
    measured = case.series.record
    start, steps = _longest_run(case)
    case.warn_if_not_spun_up(start)
    overlap = warn_of_overlap(fitted.landmarks, measured)
    size = (steps + 1) * measured.x[..., 0].size
    members = members or usual_members(size)
    times = start[0] + np.arange(1, steps + 1)
    truth = measured.x[..., times].reshape(-1, steps)
    single, ensemble = (
        restored_run(case, fitted.closure, start, steps, count, noisy, seed, "verify")
        for count, noisy in ((1, False), (members, True))
    )
    runs = [each.x[: len(truth), 0, ..., 1:] for each in (single, ensemble)]
    near_truth, (run, near) = aligned(case, truth[:, None], runs)
    scores = scores_of_run(fitted.data.x, near_truth[:, 0], run[:, 0, 0], near[:, 0])
    for index, variable in enumerate(fitted.data.x):
        if variable.key in angles_by_key(fitted):
            scores["kge"][index] = np.nan  # it has a ratio of means, and an angle has no true zero
    scores.coords["time"] = case.times(times, "time")
    if fitted.layout.grid:
        scores.update(_of_fields(case, measured.x[..., times], runs[1][:, 0, 0]))
    diverged = single.diverged + ensemble.diverged
    return scores.assign_attrs(members=members, diverged=diverged, training_period=int(overlap))


def usual_members(size: int) -> int:
    """For a run of so many numbers."""
    return int(np.clip(_MOST_VALUES // size, 1, _MOST_MEMBERS))


def scores_of_run(
    variables: Sequence[Variable], truth: Floats, run: Floats, members: Floats
) -> xr.Dataset:
    """The truth and the run without noise are (value, time), the members (value, member, time)."""
    low, high = mean_and_quantiles(members.swapaxes(0, 1), _BAND, None)[1:]
    firsts = np.cumsum([0, *(variable.size for variable in variables)])[:-1]
    parts = zip(*(np.split(each, firsts[1:]) for each in (truth, run, low, high)), strict=True)
    rows = np.array([_open_loop_scores(*each) for each in parts])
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
    return scores.assign_coords(variable_units=("variable", [v.units for v in variables]))


def _longest_run(case: Case) -> tuple[Ints, int]:
    """It begins once any hidden state has spun up, if that leaves most of the record."""
    record = case.record
    closure = case.fitted.closure
    starts = case.starts(closure.depth)
    ends = np.append(np.flatnonzero(~record.follows_on), record.length) - 1
    room = np.minimum(ends[np.searchsorted(ends, starts)], np.flatnonzero(record.x_known)[-1])
    room = np.minimum(room - starts, record.driven_for(starts))
    if room.max() < 2:
        case.starts(closure.depth, record.length)  # which says that the data are too few
    ready = (case.history_of(starts) >= closure.spin_up) & (room > room.max() / 2)
    best = np.argmax(np.where(ready, room, 0) if ready.any() else room)
    return starts[[best]], int(room[best])


@np.errstate(all="ignore")
def _open_loop_scores(truth: Floats, run: Floats, low: Floats, high: Floats) -> list[float]:
    """Over all values of a variable, wherever the record is known."""
    known = np.isfinite(truth)
    variance = np.nanmean((truth - mean_of_known(truth, 1)[:, None]) ** 2)
    inside = ((low <= truth) & (truth <= high))[known]
    truth = truth[known]
    run = run[known]
    error = np.mean((run - truth) ** 2)
    ratios = np.array(
        [np.corrcoef(run, truth)[0, 1], run.std() / truth.std(), run.mean() / truth.mean()]
    )
    return [
        np.sqrt(error),
        1 - error / variance,
        1 - float(np.linalg.norm(ratios - 1)),
        inside.mean(),
    ]


def _of_fields(case: Case, truth: Floats, run: Floats) -> xr.Dataset:
    """The spectra of the record and of one member, less its first fifth, and their last states."""
    grid = case.fitted.grid
    layout = case.fitted.layout
    both = [truth, run.reshape(truth.shape)]
    rules = case.fitted.preparation.rules
    mean = mean_of_known(rules.centred(truth, (1, 2)), (1, 2))[:, None, None]
    anomalies = [rules.difference(each, mean) for each in both]
    spectra = [spectrum(each[..., each.shape[-1] // 5 :], grid) for each in anomalies]
    last = [grid.as_field(each[..., -1], np.nan) for each in both]
    axes = [f"axis_{k}" for k in range(len(grid.shape))]
    fields = {
        "spectrum": described(
            ("source", "field", "wavenumber"), spectra, "variance in each shell", ""
        ),
        "snapshot": described(
            ("source", "field", *axes), last, "the last state", units_of(case.fitted.data.x)
        ),
    }
    labels = {"source": ["record", "free run"], "field": layout.channel_names[: len(truth)]}
    return xr.Dataset(fields, labels | {"wavenumber": range(spectra[0].shape[1])})
