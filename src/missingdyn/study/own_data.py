"""Stage 1 for a user's system: read the files, and split them into training and test records."""

from collections.abc import Mapping
from dataclasses import replace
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
    every, count = round(job["every"]), job["replicates"]
    values = record.values[: record.nx + record.ny, :, ::every]
    length = values.shape[-1] // count
    if length < 2:
        raise InputError("The test record is too short. Raise data.test_share.")
    blocks = values[..., : count * length].reshape(*values.shape[:2], count, length)
    return blocks, layout, every * record.dt


def _part(job: Mapping[str, Any]) -> tuple[Series, Preparation, Record, Layout]:
    """Patterns and a trend come from the training part alone."""
    source = job["source"]
    options, has_dynamics = RecordOptions.among(source), source["dynamics"] is not None
    datasets = datasets_of(source["files"], ReadOptions.among(source))
    series = series_of(datasets, source["x"], source["y"], options)
    cut = round(series.record.length * (1 - source["test_share"]))
    training = replace(series, record=series.record.at_times(slice(cut)))
    preparation, remarks = prepare(training, options, True, has_dynamics, not has_dynamics)
    check_training_clock(series, bool(preparation.slow or preparation.periods))
    series = within_bounds(series, preparation.rules)
    for remark in remarks:
        log.info("%s", remark)
    own = series.record.at_times(slice(cut) if job["role"] == "train" else slice(cut, None))
    record, layout = preparation.applied(own, series.layout)
    if not has_dynamics:  # then whatever was observed must be forecast
        layout = replace(layout, x=layout.x + layout.y, y=())
    return series, preparation, record, layout
