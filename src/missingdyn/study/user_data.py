"""Stage 1 for a user's data: read the files, and split them into training and test records.

Equations with something open skip the stages: they are fitted to some runs and scored on the rest.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import isclose
from typing import Any

import xarray as xr

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn._util.parallel import log
from missingdyn.data.align import Series, check_training_clock
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.series import series_of
from missingdyn.data.transforms import Preparation, prepare, within_bounds
from missingdyn.data.variables import names_in, reading_for
from missingdyn.equations.experiment import columns_named
from missingdyn.model.defaults import with_angles_or_trend
from missingdyn.options import EquationOptions, ReadOptions, RecordOptions
from missingdyn.readers.sources import read_tables
from missingdyn.readers.table import Table
from missingdyn.readers.trajectories import split_rows
from missingdyn.study.generate_data import Origin, dataset_of

_SAME_STEP = 1e-4  # as a share; times in single precision differ by less


def imported_record(job: Mapping[str, Any]) -> xr.Dataset:
    """The last `test_share` of the samples is the test record; in blocks, also the climate."""
    if job["role"] == "climate":
        return dataset_of(*climate_runs(job))
    series, preparation, record, layout = _part(job)
    assert record.clock is not None
    origin = Origin(series.layout, preparation, series.clock, record.clock, record.inputs)
    values = record.values[: record.nx + record.ny]
    return dataset_of(values, layout, record.dt, origin=origin)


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
    options, seen = with_angles_or_trend(training, options, has_dynamics)
    preparation, remarks = prepare(training, options, True, has_dynamics, not has_dynamics)
    check_training_clock(series, bool(preparation.trend or preparation.periods))
    series = within_bounds(series, preparation.rules)
    for remark in remarks + seen:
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


def _tables(source: Mapping[str, Any]) -> list[Table]:
    columns = columns_named(EquationOptions.among(source), source["observation_noise"])
    given = [*names_in(source["inputs"]), *columns]
    reading = reading_for(ReadOptions.among(source), source["x"], source["y"], given)
    return read_tables(source["files"], reading)


def _series(source: Mapping[str, Any]) -> Series:
    tables = _tables(source)
    return series_of(tables, source["x"], source["y"], RecordOptions.among(source))


def training_and_test_runs(source: Mapping[str, Any]) -> tuple[list[Table], list[Table]]:
    """The last runs are held out or, if the share is less than one run, the end of each."""
    tables = _tables(source)
    runs = [run for table in tables for run in split_rows(table)]
    if held_out := int(source["test_share"] * len(runs)):
        return runs[:-held_out], runs[-held_out:]
    cuts = [(run, round((1 - source["test_share"]) * run.length)) for run in runs]
    training = [run.rows(slice(cut)) for run, cut in cuts]
    return training, [run.rows(slice(cut, None)) for run, cut in cuts]
