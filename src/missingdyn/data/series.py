"""From tables to what a fit takes: an evenly spaced series, or runs as they were measured.

A fit describes the variables and sets the clock. All data are then placed with those. Measured
runs may have any times, and any variable may be missing from any row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.parallel import log
from missingdyn.data.align import (
    VALUES,
    Placed,
    Series,
    clock_of,
    counted,
    in_terms_of,
    placed,
    stacked,
)
from missingdyn.data.clock import Clock, Timeline, calendar_of
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.time_step import EVEN, Step, check_known, typical_step
from missingdyn.data.variables import forecastable, layout_of, left_out_of, values_of
from missingdyn.options import RecordOptions
from missingdyn.readers.names import find_name
from missingdyn.readers.table import Table
from missingdyn.readers.trajectories import labels_at, split_rows

_MOST_NAMES = 20
_INSTANT = 1e-7  # of the shortest interval: how long a step in an input takes


def series_of(
    tables: Sequence[Table],
    x: str | Sequence[str] | None,
    y: str | Sequence[str],
    options: RecordOptions,
    bridged: int = 0,
) -> Series:
    """The series to fit. What was read and what was guessed go to the log."""
    layout = layout_of(tables, x, y, options)
    filled = [with_values(each, layout, "the first file", bridged, to_fit=True) for each in tables]
    clock, notes = clock_of(filled, options.dt)
    parts = [part for table in filled for part in placed(table, clock, "the longest file has")]
    series = stacked(parts, layout, clock, bridged, lead_in=False)
    series = replace(series, notes=list(dict.fromkeys(series.notes + notes)))
    _log(series, tables[0])
    if x is None:
        return replace(series, left_out=left_out_of(tables[0], layout))
    return series


def later_trajectories(
    tables: Sequence[Table], layout: Layout, clock: Clock, bridged: int
) -> list[Placed]:
    """Of data for a model that has this layout and this clock."""
    tables = [with_values(table, layout, "the model", bridged, to_fit=False) for table in tables]
    return [part for table in tables for part in placed(table, clock, "the model was fitted at")]


def with_values(table: Table, layout: Layout, owner: str, bridged: int, to_fit: bool) -> Table:
    """The table with one more variable, `VALUES`, which is (channel, site, time).

    The data must match the layout, which is that of `owner`. Where gaps are `bridged`, a filter
    can also fill in sites that were never measured.
    """
    if table.doubt:
        raise InputError(f"{table.name}: {table.doubt}.")
    same_mask = not bridged and layout.grid is not None
    blocks = [values_of(table, variable, owner, same_mask) for variable in layout.x + layout.y]
    # In a fit, a row without x teaches nothing, so its level of a category need not be known.
    unused = np.isnan(blocks[0]).all(axis=0) if to_fit else False
    for variable in layout.inputs:
        values = values_of(table, variable, owner, unused_rows=unused, is_input=True)
        blocks.append(values.repeat(layout.sites, axis=0) if variable.size == 1 else values)
    values = np.concatenate(blocks)
    values[~np.isfinite(values)] = np.nan
    values = values.reshape(-1, layout.sites, values.shape[1])
    dims = (f"{VALUES} channel", f"{VALUES} site", "time")
    return table.holding(table.dataset.assign({VALUES: (dims, values)}))


def _log(series: Series, table: Table) -> None:
    record = series.record
    layout = series.layout
    step = series.clock.step
    names = list(dict.fromkeys(v.name for v in layout.x + layout.y + layout.inputs))
    log.info(
        "Read %s complete samples of %s from %s, %s; dt = %g.",
        f"{np.isfinite(record.values[: record.nx + record.ny]).all(axis=(0, 1)).sum():,}",
        ", ".join(names[:_MOST_NAMES]),
        f"{len(series.labels)} trajectories" if series.labels else "1 trajectory",
        f"{step} apart" if step else "with no time axis",
        record.dt,
    )
    for note in series.notes:
        log.warning("%s.", note)
    available = forecastable(table)
    taken = {find_name(name, available) for name in names}
    if unused := [name for name in available if name not in taken]:
        log.info("Left out %s.", ", ".join(unused[:_MOST_NAMES]))


@dataclass(frozen=True)
class MeasuredRun:
    """One run, with a row for each distinct time, the earliest first.

    Attributes:
        times: In the drift's unit.
        x: (row, value). It is NaN where a value was not measured.
        repeats: (row, value): how many measurements that is the mean of.
        scatter: (row, value): the sum of their squares about that mean.
        errors: (row, value): the standard deviation of one of them, or NaN if the data give none.
        inputs: (row, value).
        timeline: The times as the data wrote them, and their step if they have one.
        label: What the data call this run, or None.
        held: The inputs that keep their value until their next sample.
        firsts: The first value of each column that gives a start.
    """

    times: Floats
    x: Floats
    repeats: Floats
    scatter: Floats
    errors: Floats
    inputs: Floats
    timeline: Timeline
    label: Any = None
    held: tuple[int, ...] = ()
    firsts: Mapping[str, float] = field(default_factory=dict)

    def rows(self, which: Ints | slice) -> "MeasuredRun":
        names = ("times", "x", "repeats", "scatter", "errors", "inputs")
        arrays: dict[str, Any] = {name: getattr(self, name)[which] for name in names}
        return replace(self, timeline=self.timeline.at(which), **arrays)

    def with_rows_at(self, times: Floats) -> "MeasuredRun":
        """The new rows are empty. Their `timeline` only repeats that of an earlier row."""
        every = np.union1d(self.times, times)
        longer = self.rows((np.searchsorted(self.times, every, "right") - 1).clip(0))
        is_new = ~np.isin(every, self.times)
        longer.x[is_new] = longer.inputs[is_new] = np.nan
        longer.repeats[is_new] = longer.scatter[is_new] = 0.0
        return replace(longer, times=every)

    @property
    def rows_with_x(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.x).any(axis=1))

    @property
    def filled(self) -> "MeasuredRun":
        """With inputs in every row, so that a part of it has the same."""
        return replace(self, inputs=self.inputs_at(self.times))

    def inputs_at(self, times: Floats) -> Floats:
        """(time, input): held, or along straight lines between the rows that have them."""
        found = np.full((len(times), self.inputs.shape[1]), np.nan)
        for k, values in enumerate(self.inputs.T):
            known = np.isfinite(values)
            if known.any() and k in self.held:
                latest = np.searchsorted(self.times[known], times, "right") - 1
                found[:, k] = values[known][latest.clip(0)]
            elif known.any():
                found[:, k] = np.interp(times, self.times[known], values[known])
        return found


class Columns(NamedTuple):
    """`errors` pairs a value of x with the column that has its standard deviation."""

    held: tuple[int, ...] = ()
    starts: tuple[str, ...] = ()
    errors: tuple[tuple[int, str], ...] = ()


def run_tables(tables: Sequence[Table], layout: Layout, owner: str, to_fit: bool) -> list[Table]:
    """Time goes on over a weekend, unless the user says otherwise."""
    plain = replace(layout, grid=None)
    tables = [with_values(table, plain, owner, 0, to_fit) for table in tables]
    return [replace(table, weekends=table.weekends or "gaps") for table in tables]


def clock_for(tables: Sequence[Table], dt: float | None) -> tuple[Clock, bool]:
    """The clock of training data, and whether all their times lie on its ticks."""
    try:
        clock = clock_of(tables, dt)[0]
        for table in tables:
            placed(table, clock, "the longest run has")
        return clock, (clock.slack or 0.0) <= EVEN
    except InputError:
        if not all(table.has_times for table in tables):
            raise
    if dt is not None:
        raise InputError(
            f"The times are uneven, so {spelled('dt')} cannot say how long a step is. Leave it "
            "out, and give the times as numbers in the drift's unit."
        )
    runs = [_in_order(part) for table in tables for part in split_rows(table)]
    step = typical_step(max(runs, key=lambda run: run.length).time)
    clock = Clock.set_by(runs[0].dataset, np.arange(runs[0].length), step, step.size)
    return replace(clock, slack=None), False


def measured_runs(
    tables: Sequence[Table], clock: Clock, values: int, columns: Columns | None = None
) -> list[MeasuredRun]:
    """`values` says how many of the tables' channels are x. The rest are inputs."""
    parts = (part for table in tables for part in split_rows(table))
    return [_run(part, clock, values, columns or Columns()) for part in parts]


def as_record(runs: Sequence[MeasuredRun]) -> Record:
    """Their measurements end to end, which is enough to recognise them."""
    x = np.concatenate([run.x[run.rows_with_x] for run in runs]).T
    x = x[np.isfinite(x).any(axis=1)]
    return Record(x[:, None], len(x), 1.0)


def times_on(clock: Clock, time: xr.Variable) -> Floats:
    """In the drift's unit, from the data's own numbers or dates."""
    dataset = in_terms_of(clock, Table(xr.Dataset(coords={"time": time}))).dataset
    return clock.readings(clock.exact_positions(dataset, clock.tick))


def _in_order(part: Table) -> Table:
    check_known(part)
    return part.rows(np.argsort(part.time.values, kind="stable"))


def _run(part: Table, clock: Clock, values: int, columns: Columns) -> MeasuredRun:
    """One trajectory, in which rows with the same time are pooled. `values` counts those of x."""
    if not part.length:
        raise InputError(f"{part.name} has no samples. Give a longer record.")
    if part.has_times:
        part = _in_order(part)
        timeline = _timeline(part, clock)
        times = clock.readings(timeline.position)
    else:
        counts = counted(part, None).counts
        times = np.multiply(counts, clock.dt)
        timeline = Timeline(times, counts.astype(float), None, {})
    x, inputs = np.split(part.dataset[VALUES].values[:, 0].T, [values], axis=1)
    of_rows = _with_steps_apart(times, inputs)
    inputs = pd.DataFrame(inputs).groupby(of_rows).mean().to_numpy()
    errors = np.full(x.shape, np.nan)
    for value, name in columns.errors:
        errors[:, value] = _column(part, name)
        if not (errors[np.isfinite(x[:, value]), value] > 0).all():
            raise InputError(f"{part.name}: {name!r} must be above 0 beside each measurement.")
    given = {name: pd.Series(_column(part, name)).dropna() for name in columns.starts}
    starts = {name: float(column.iloc[0]) for name, column in given.items() if len(column)}
    times, firsts, group = np.unique(of_rows, return_index=True, return_inverse=True)
    pooled = _pooled(x, errors, group, firsts)
    label = labels_at(part, np.arange(1), even_of_one=True)[0]
    return MeasuredRun(times, *pooled, inputs, timeline.at(firsts), label, columns.held, starts)


def _column(part: Table, name: str) -> Floats:
    """NaN if the data have no such numbers."""
    column = part.dataset.variables.get(name)
    if column is None or column.dtype.kind not in "iuf" or column.dims not in ((), ("time",)):
        return np.full(part.length, np.nan)
    return np.broadcast_to(column.values.astype(float), part.length)


@np.errstate(all="ignore")
def _pooled(
    x: Floats, errors: Floats, group: Ints, firsts: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """The mean, the count, the scatter and the error of each group of replicates.

    Where replicates have errors of their own, they are weighted by those.
    """
    is_measured = np.isfinite(x)
    weights = np.where(is_measured, np.nan_to_num(errors**-2, nan=1.0), 0.0)
    repeats = np.add.reduceat(is_measured.astype(float), firsts)
    typical = np.add.reduceat(weights, firsts) / repeats
    weights /= typical[group]
    means = np.add.reduceat(np.where(is_measured, weights * x, 0.0), firsts) / repeats
    scatter = np.add.reduceat(np.nan_to_num(weights * (x - means[group]) ** 2), firsts)
    return means, repeats, scatter, np.where(np.isnan(errors).all(axis=0), np.nan, typical**-0.5)


def _with_steps_apart(times: Floats, inputs: Floats) -> Floats:
    """Two rows at one time that differ in an input are a step in it, so the first is moved back."""
    known = pd.DataFrame(inputs).groupby(times).ffill().to_numpy()
    is_step = (np.diff(times) == 0) & (np.abs(np.diff(known, axis=0)) > 0).any(axis=1)
    if not is_step.any():
        return times
    steps_so_far = np.append(0, np.cumsum(is_step))
    steps_to_come = steps_so_far[np.searchsorted(times, times, "right") - 1] - steps_so_far
    intervals = np.diff(np.unique(times))
    instant = max(_INSTANT * intervals.min(initial=1.0), 4 * np.spacing(np.abs(times).max()))
    return np.asarray(times - instant * steps_to_come)


def _timeline(part: Table, clock: Clock) -> Timeline:
    """Its step is the even one of these times, or else the typical one."""
    if calendar_of(part.time.variable) and not clock.calendar:
        raise InputError(
            f"{part.name} has dates, but the model was fitted to times that are numbers. "
            "Give data with the same kind of time axis."
        )
    as_written = "time_zone" not in part.time.attrs
    part = in_terms_of(clock, part)
    step: Step | None = clock.tick
    if len(np.unique(part.time.values)) > 1:
        try:
            times_alone = part.dataset.drop_vars(VALUES).assign(row=part.time.notnull())
            step = counted(part.holding(times_alone), None).step
        except InputError:
            step = typical_step(part.time)
    position = clock.exact_positions(part.dataset, clock.tick)
    return Timeline.of(part.dataset, position, step, as_written)
