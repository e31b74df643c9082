"""Stage 1 for a user's system: read the files, and split them into training and test records."""

from collections.abc import Mapping
from dataclasses import replace
from math import isclose
from typing import Any

from missingdyn.data.layout import Layout
from missingdyn.data.options import RecordOptions
from missingdyn.data.preparation import Preparation, prepare
from missingdyn.data.record import Record
from missingdyn.data.series import series_of
from missingdyn.data.stacking import Series
from missingdyn.data.stated_rules import within_bounds
from missingdyn.files.options import ReadOptions
from missingdyn.files.reading import datasets_of
from missingdyn.models.timing import check_training_clock
from missingdyn.study import trajectories
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError
from missingdyn.support.progress import log
from missingdyn.support.storage import PathLike

_SAME_STEP = 1e-4  # as a share; times in single precision differ by less


def import_data(job: Mapping[str, Any], output: PathLike) -> None:
    """The last `test_share` of the samples is the test record; in blocks, also the climate."""
    if job["role"] == "climate":
        trajectories.write(*climate_runs(job), output, job)
        return
    series, preparation, record, layout = _part(job)
    assert record.clock is not None
    origin = trajectories.Origin(
        series.layout, preparation, series.clock, record.clock, record.inputs
    )
    values = record.values[: record.nx + record.ny]
    trajectories.write(values, layout, record.dt, output, job, origin=origin)


def climate_runs(job: Mapping[str, Any]) -> tuple[Floats, Layout, float]:
    """(channel, site, replicate, time), its layout, and its time step."""
    *_, record, layout = _part(job)
    every = round(job["every"] / job["dt"])
    count = job["replicates"]
    values = record.values[: record.nx + record.ny, :, ::every]
    length = values.shape[-1] // count
    if length < 2:
        raise InputError("The test record is too short. Raise data.test_share.")
    blocks = values[..., : count * length].reshape(*values.shape[:2], count, length)
    return blocks, layout, every * record.dt


def _part(job: Mapping[str, Any]) -> tuple[Series, Preparation, Record, Layout]:
    """Patterns and a trend come from the training part alone."""
    source = job["source"]
    options = RecordOptions.among(source)
    has_dynamics = source["dynamics"] is not None
    series = _series(source)
    if job["dt"] != 1 and not isclose(job["dt"], series.record.dt, rel_tol=_SAME_STEP):
        raise InputError(
            f"dt is {job['dt']:g}, but the step of the data is {series.record.dt:g}. Give that, "
            "or leave dt out and count times in samples."
        )
    cut = round(series.record.length * (1 - source["test_share"]))
    training = replace(series, record=series.record.at_times(slice(cut)))
    preparation, remarks = prepare(training, options, True, has_dynamics, not has_dynamics)
    check_training_clock(series, bool(preparation.trend or preparation.periods))
    series = within_bounds(series, preparation.rules)
    for remark in remarks:
        log.info("%s", remark)
    rows = slice(cut, None)
    if job["role"] == "train":
        rows = slice(_training_samples(job, cut))
    own = series.record.at_times(rows)
    record, layout = preparation.applied(own, series.layout)
    if not has_dynamics:  # then whatever was observed must be forecast
        layout = replace(layout, x=layout.x + layout.y, y=())
    return series, preparation, record, layout


def _training_samples(job: Mapping[str, Any], available: int) -> int:
    """All, unless a sweep asks for a length."""
    if "length" in job:
        count = round(job["length"] / job["dt"])
    else:
        count = available
    if count > available:
        raise InputError(
            f"train = {job['length']:g} needs {count} samples, and {available} come before the "
            "test record. Lower train or data.test_share."
        )
    return count


def step_of(source: Mapping[str, Any]) -> float:
    """The time between samples, without the rounding of the data's times."""
    return float(f"{_series(source).record.dt:.7g}")


def _series(source: Mapping[str, Any]) -> Series:
    datasets = datasets_of(source["files"], ReadOptions.among(source))
    return series_of(datasets, source["x"], source["y"], RecordOptions.among(source))
