"""Put the rows of a trajectory in order, count their steps, and place them on a clock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from missingdyn.data.clock import UNKNOWN, Clock
from missingdyn.data.steps import BUSINESS_DAYS, MONTHS, Step, spacing_of, unit_of
from missingdyn.data.timeline import Timeline
from missingdyn.data.variables import forecastable
from missingdyn.files import dates, local_time
from missingdyn.files.containers import ROW_NUMBER
from missingdyn.files.notes import noted, quoted, source_of
from missingdyn.support.arrays import Ints
from missingdyn.support.errors import InputError, spelled

_EXACTLY = 1e-6  # of a step


class Placed(NamedTuple):
    """`counts` are the steps from the first row to each. See `Clock` for the last two."""

    dataset: xr.Dataset
    counts: Ints
    timeline: Timeline
    misfit: str | None
    doubt: str | None


class _Counted(NamedTuple):
    dataset: xr.Dataset
    counts: Ints
    step: Step | None


def placed_on_own_clock(
    datasets: Sequence[xr.Dataset], dt: float | None
) -> tuple[Clock, list[Placed]]:
    """The first trajectory gives the origin, and the longest the step, which it shows best."""
    longest = max(datasets, key=lambda dataset: dataset.sizes["time"])
    best = _counted(longest, None)
    if dt is None and best.step is None:
        if rising := _rising_columns(longest):
            raise InputError(
                f"{source_of(longest)} has no even clock, but {quoted(rising)} may tell the time. "
                f"Name it with {spelled('time')}, or leave it out of {spelled('x')} and give "
                f"{spelled('time', 'none')} and the step."
            )
        raise InputError(
            f"{source_of(longest)} has no time axis. Give {spelled('dt')}, or name the axis "
            f"with {spelled('time')}."
        )
    counted = [best if each is longest else _counted(each, best.step) for each in datasets]
    for each in counted:
        if each.step != best.step:
            raise InputError(
                f"{source_of(each.dataset)} has time step {each.step}, and the longest file "
                f"{best.step}. Resample one."
            )
    clock = Clock.set_by(*counted[0], float(dt or (best.step or Step(1)).size))
    in_zone = (each._replace(dataset=_in_terms_of(clock, each.dataset)) for each in counted)
    return clock, [_placed(each, clock, as_written=True) for each in in_zone]


def _rising_columns(dataset: xr.Dataset) -> list[str]:
    """Those that would be fitted as states, though they never fall."""
    arrays = {name: dataset[name].values for name in forecastable(dataset)}
    columns = {n: v for n, v in arrays.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    rising = [name for name, v in columns.items() if (v[1:] >= v[:-1]).all() and v[-1] > v[0]]
    return rising if len(rising) < len(arrays) else []


def placed_side_by_side(dataset: xr.Dataset, owners: Ints, clock: Clock) -> Placed | None:
    """Series that follow one another in a table. None unless every step in each is the clock's."""
    as_written = "time_zone" not in dataset["time"].attrs
    dataset, tick = _in_terms_of(clock, dataset), clock.tick
    in_unit = Step(tick.size, unit_of(dataset["time"].variable)).matches(tick)
    if local_time.WALL in dataset.coords or clock.shifts or clock.misfit(dataset) or not in_unit:
        return None
    if clock.step is None or dataset["time"].isnull().any():
        return None
    begins = np.diff(owners, prepend=0) != 0
    position = clock.exact_positions(dataset, tick)
    if not (np.abs(np.diff(position) - 1)[~begins[1:]] < _EXACTLY).all():
        return None
    counts = np.arange(len(owners)) + owners  # a step is skipped between two series, to part them
    time, position = dataset["time"], clock.snapped(position, 0.0)
    return Placed(
        dataset,
        counts,
        Timeline(time.values, position, tick, dict(time.attrs), None, as_written),
        None,
        None,
    )


def placed(dataset: xr.Dataset, clock: Clock) -> Placed:
    """Later data, which must have the clock's step."""
    as_written = "time" not in dataset.coords or "time_zone" not in dataset["time"].attrs
    counted = _counted(_in_terms_of(clock, dataset), clock.tick, clock.slack or 0.0)
    step = counted.step
    if step and (step.size != clock.tick.size or not step.matches(clock.tick)):
        raise InputError(
            f"{source_of(dataset)} has time step {step}, but the model was fitted at "
            f"{clock.tick}. Resample the data, or fit again."
        )
    return _placed(counted, clock, as_written)


def in_time_order(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Put the earliest row first, and drop rows that only repeat the one before."""
    notes = []
    index = dataset.indexes["time"]
    if index.is_monotonic_decreasing and index[0] != index[-1]:
        dataset = dataset.isel(time=slice(None, None, -1))
        notes.append("the latest time came first, so the rows were reversed")
    times = dataset["time"].values
    again = np.flatnonzero(times[1:] == times[:-1])
    if len(again):
        data = dataset.drop_vars([c for c in dataset.coords if "time" in dataset[c].dims])
        if data.isel(time=again).equals(data.isel(time=again + 1)):
            dataset = dataset.isel(time=np.delete(np.arange(len(times)), again + 1))
            notes.append(f"left out {len(again)} rows that repeat the one before")
    return dataset, notes


def _in_terms_of(clock: Clock, dataset: xr.Dataset) -> xr.Dataset:
    """Read the times as the training data's were read, which a short file cannot tell by itself."""
    if "time" not in dataset.coords or not dataset.sizes["time"] or not clock.calendar:
        return dataset
    time, tick = dataset["time"].variable, clock.tick
    if tick.unit in MONTHS and dates.are_years(time.values) and unit_of(time) in ("", "years"):
        return dataset.assign_coords(time=dates.months_of(time.values))
    if not local_time.has_dates(dataset):
        return dataset
    has_zone = "time_zone" in time.attrs
    if clock.zone and not has_zone:
        try:
            utc = local_time.localised(dataset, clock.zone).tz_convert(None).to_numpy()
        except InputError:  # `Clock.misfit` says so, if the time matters
            return dataset
        time = xr.Variable("time", utc, {"time_zone": clock.zone})
        return dataset.drop_vars(local_time.WALL, errors="ignore").assign_coords(time=time)
    by_date = tick.unit in ("days", BUSINESS_DAYS, *MONTHS) and clock.calendar != UNKNOWN
    if has_zone and not clock.zone and by_date:
        wall = local_time.wall_times(dataset)
        return dataset.drop_vars(local_time.WALL, errors="ignore").assign_coords(time=wall)
    return dataset


def _counted(dataset: xr.Dataset, usual: Step | None, slack: float = 0.0) -> _Counted:
    rows = dataset.sizes["time"]
    if not rows:
        raise InputError(f"{source_of(dataset)} has no samples. Give a longer record.")
    if "time" in dataset.coords and rows > 1:
        dataset, notes = in_time_order(dataset)
        spacing = spacing_of(dataset, usual, slack)
        return _Counted(noted(dataset, *notes, *spacing.notes), spacing.counts, spacing.step)
    if ROW_NUMBER in dataset.coords and rows > 1:
        index = dataset[ROW_NUMBER].values - dataset[ROW_NUMBER].values[0]
        note = "took the holes in the index for gaps; otherwise reset the index"
        return _Counted(noted(dataset, note), index // np.gcd.reduce(index), None)
    return _Counted(dataset, np.arange(rows), usual if "time" in dataset.coords else None)


def _placed(counted: _Counted, clock: Clock, as_written: bool) -> Placed:
    dataset, counts, step = counted
    misfit = clock.misfit(dataset)
    if step is None:
        timeline = Timeline(counts * clock.dt, counts.astype(float), None, {})
    else:
        time, wall = dataset["time"], dataset.coords.get(local_time.WALL)
        position = clock.positions(dataset, counts, step)
        wall_values = None if wall is None else wall.values
        timeline = Timeline(time.values, position, step, dict(time.attrs), wall_values, as_written)
    return Placed(dataset, counts, timeline, misfit, clock.doubt(dataset))
