"""Score one long free run against a whole record, as hydrologists and ocean modellers do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.layout import Variable
from missingdyn.data.stacking import labels_of
from missingdyn.models.applying import Case, case_of
from missingdyn.models.fitted import Fitted
from missingdyn.models.forecasting import angles_by_key, restored_run
from missingdyn.models.later_data import series_for, trajectories_for
from missingdyn.models.verification import _MOST_VALUES, aligned, units_of, warn_of_overlap
from missingdyn.scoring.climate import mean_of_known
from missingdyn.scoring.members import mean_and_quantiles
from missingdyn.scoring.spectra import spectrum
from missingdyn.stepping.known import Known
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.storage import described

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
