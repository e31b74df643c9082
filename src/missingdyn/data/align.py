"""Place the rows of tables on a model's clock, and stack their trajectories into one record.

Each trajectory keeps its label and its own dates. Future inputs join it by both.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn.data.clock import UNKNOWN, UNTIMED, Clock, Timeline
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.time_step import BUSINESS_DAYS, MONTHS, Step, spacing_of, unit_of
from missingdyn.data.variables import forecastable
from missingdyn.readers import dates, trajectories
from missingdyn.readers.in_memory import ROW_NUMBER
from missingdyn.readers.table import Table, quoted

VALUES = "missingdyn values"  # the variable of a table that holds all its channels

_EXACTLY = 1e-6  # of a step

T = TypeVar("T")


@dataclass(frozen=True)
class Placed:
    """The rows of one trajectory, or of several end to end, each with its place on the clock.

    Attributes:
        values: (channel, site, row).
        counts: The steps from the first row of its trajectory to each row.
        labels: Of each trajectory, as the data tell them apart; None if they do not.
        own_labels: The same, but also from a column that has one label throughout.
        misfit, doubt: See `Clock`.
    """

    values: Floats
    counts: Ints
    timeline: Timeline
    labels: list[Any]
    own_labels: list[Any]
    notes: list[str]
    misfit: str | None = None
    doubt: str | None = None

    def since(self, row: int) -> "Placed":
        """Of one trajectory."""
        counts = self.counts[row:] - self.counts[row]
        timeline = self.timeline.at(slice(row, None))
        return replace(self, values=self.values[..., row:], counts=counts, timeline=timeline)

    def each(self) -> Iterator["Placed"]:
        """One for each trajectory."""
        edges = [*np.flatnonzero(self.counts == 0), len(self.counts)]
        for number, (first, stop) in enumerate(pairwise(edges)):
            yield replace(
                self,
                values=self.values[..., first:stop],
                counts=self.counts[first:stop],
                timeline=self.timeline.at(slice(first, stop)),
                labels=[self.labels[number]],
                own_labels=[self.own_labels[number]],
            )


class Counted(NamedTuple):
    """A trajectory in order, with the steps from its first row to each."""

    table: Table
    counts: Ints
    step: Step | None


def clock_of(tables: Sequence[Table], dt: float | None) -> tuple[Clock, list[str]]:
    """The first trajectory gives the origin, and the longest the step, which it shows best.

    Also returns the notes on how that step was found.
    """
    each = [(table, rows) for table in tables for rows in trajectories.rows_of_each(table)]
    longest = max(each, key=lambda pair: len(pair[1]))
    best = counted(_part(*longest), None)
    if dt is None and best.step is None:
        raise _no_time_axis(best.table)
    first = best if each[0] is longest else counted(_part(*each[0]), best.step)
    if first.step != best.step:
        raise _other_step(first, best.step, "the longest file has")
    dt = float(dt or (best.step or Step(1)).size)
    return Clock.set_by(first.table.dataset, first.counts, first.step, dt), notes_of(best.table)


def _part(table: Table, rows: Ints) -> Table:
    return table if len(rows) == table.length else table.rows(rows)


def placed(table: Table, clock: Clock, owner: str) -> list[Placed]:
    """The trajectories of a table, which must have the clock's step. `owner` set that step."""
    if trajectories.is_long_table(table) and (together := _placed_together(table, clock)):
        return [together]
    return [_placed_alone(part, clock, owner) for part in trajectories.split_rows(table)]


def counted(table: Table, usual: Step | None, slack: float = 0.0) -> Counted:
    """If rows without a value upset the even step, they are no samples, and are left out."""
    try:
        return _counted(table, usual, slack)
    except InputError:
        is_idle = _has_no_value(table)
        if is_idle.all() or not is_idle.any():
            raise
    note = f"left out {is_idle.sum()} rows without a value, since some lie between the samples"
    return _counted(table.rows(~is_idle).noted(note), usual, slack)


def _placed_alone(table: Table, clock: Clock, owner: str) -> Placed:
    """Give each row its place on the clock, or refuse data that have another step than `owner`."""
    as_written = not table.has_times or "time_zone" not in table.time.attrs
    found = counted(in_terms_of(clock, table), clock.tick, clock.slack or 0.0)
    table, counts, step = found
    if step and (step.size != clock.tick.size or not step.matches(clock.tick)):
        raise _other_step(found, clock.tick, owner)
    if step is None:
        timeline = Timeline(counts * clock.dt, counts.astype(float), None, {})
    else:
        position = clock.positions(table.dataset, counts, step)
        timeline = Timeline.of(table.dataset, position, step, as_written)
    rows = _with_rows(table, counts, timeline)
    return replace(rows, misfit=clock.misfit(table.dataset), doubt=clock.doubt(table.dataset))


def _placed_together(table: Table, clock: Clock) -> Placed | None:
    """A long table at once, which only saves time. None unless each row is on the next tick."""
    each = trajectories.rows_of_each(table)
    if len(each) < 2 or clock.step is None or not table.has_times or table.time.isnull().any():
        return None
    as_written = "time_zone" not in table.time.attrs
    table = in_terms_of(clock, table.rows(np.concatenate(each)))
    dataset = table.dataset
    tick = clock.tick
    in_unit = Step(tick.size, unit_of(table.time.variable)).matches(tick)
    if dates.WALL in dataset.coords or clock.shifts or clock.misfit(dataset) or not in_unit:
        return None
    counts = np.concatenate([np.arange(len(rows)) for rows in each])
    position = clock.exact_positions(dataset, tick)
    if not (np.abs(np.diff(position) - 1)[counts[1:] > 0] < _EXACTLY).all():
        return None
    timeline = Timeline.of(dataset, clock.snapped(position, 0.0), tick, as_written)
    return _with_rows(table, counts, timeline)


def _with_rows(table: Table, counts: Ints, timeline: Timeline) -> Placed:
    values = table.dataset.variables[VALUES].values
    firsts = np.flatnonzero(counts == 0)
    gaps = int((np.diff(counts) > 1).sum())
    incomplete = int(np.isnan(values).any(axis=(0, 1)).sum())
    if incomplete or gaps:
        table = table.noted(f"{incomplete} samples with missing values and {gaps} gaps in time")
    labels = trajectories.labels_at(table, firsts)
    own_labels = trajectories.labels_at(table, firsts, even_of_one=True)
    return Placed(values, counts, timeline, labels, own_labels, notes_of(table))


def notes_of(table: Table) -> list[str]:
    return [f"{table.name}: {note}" for note in table.notes]


def _has_no_value(table: Table) -> np.ndarray:
    """For each row. It goes by the variables that are used or, if none are chosen, by all."""
    is_idle = np.ones(table.length, bool)
    for name in [VALUES] if VALUES in table.dataset else forecastable(table):
        variable = table.dataset.variables[name]
        is_idle &= variable.isnull().all([dim for dim in variable.dims if dim != "time"]).values
    return is_idle


def _other_step(found: Counted, expected: Step | None, owner: str) -> InputError:
    return InputError(
        f"{found.table.name} has time step {found.step}, but {owner} {expected}. "
        "Resample the data, so that all have one step."
    )


def _no_time_axis(table: Table) -> InputError:
    arrays = {name: table.dataset[name].values for name in forecastable(table) if name != VALUES}
    columns = {n: v for n, v in arrays.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    rising = [name for name, v in columns.items() if (v[1:] >= v[:-1]).all() and v[-1] > v[0]]
    if 0 < len(rising) < len(arrays):
        return InputError(
            f"{table.name} has no even clock, but {quoted(rising)} may tell the time. "
            f"Name it with {spelled('time')}, or leave it out of {spelled('x')} and give "
            f"{spelled('time', 'none')} and the step."
        )
    return InputError(
        f"{table.name} has no time axis. Give {spelled('dt')}, or name the axis "
        f"with {spelled('time')}."
    )


def _in_time_order(table: Table) -> Table:
    """Put the earliest row first, and drop rows that only repeat the one before."""
    index = table.dataset.indexes["time"]
    if index.is_monotonic_decreasing and index[0] != index[-1]:
        table = table.rows(slice(None, None, -1))
        table = table.noted("the latest time came first, so the rows were reversed")
    times = table.time.values
    again = np.flatnonzero(times[1:] == times[:-1])
    if len(again):
        data = table.dataset.drop_vars(table.time.coords)
        if data.isel(time=again).equals(data.isel(time=again + 1)):
            table = table.rows(np.delete(np.arange(len(times)), again + 1))
            table = table.noted(f"left out {len(again)} rows that repeat the one before")
    return table


def in_terms_of(clock: Clock, table: Table) -> Table:
    """Read the times as the training data's were read, which a short file cannot tell by itself."""
    if not table.has_times or not table.length or not clock.calendar:
        return table
    time = table.time.variable
    tick = clock.tick
    if tick.unit in MONTHS and dates.are_years(time.values) and unit_of(time) in ("", "years"):
        return dates.with_times(table, dates.months_of(time.values))
    if not dates.has_dates(table.dataset):
        return table
    has_zone = "time_zone" in time.attrs
    if clock.zone and not has_zone:
        try:
            utc = dates.localised(table, clock.zone).tz_convert(None).to_numpy()
        except InputError:  # `Clock.misfit` says so, if the time matters
            return table
        return dates.with_times(table, xr.Variable("time", utc, {"time_zone": clock.zone}))
    by_date = tick.unit in ("days", BUSINESS_DAYS, *MONTHS) and clock.calendar != UNKNOWN
    if has_zone and not clock.zone and by_date:
        return dates.with_times(table, dates.wall_times(table.dataset))
    return table


def _counted(table: Table, usual: Step | None, slack: float = 0.0) -> Counted:
    rows = table.length
    if not rows:
        raise InputError(f"{table.name} has no samples. Give a longer record.")
    if table.has_times and rows > 1:
        table = _in_time_order(table)
        spacing = spacing_of(table, usual, slack)
        return Counted(table.noted(*spacing.notes), spacing.counts, spacing.step)
    if ROW_NUMBER in table.dataset.coords and rows > 1:
        index = table.dataset[ROW_NUMBER].values - table.dataset[ROW_NUMBER].values[0]
        note = "took the holes in the index for gaps; otherwise reset the index"
        return Counted(table.noted(note), index // np.gcd.reduce(index), None)
    return Counted(table, np.arange(rows), usual if table.has_times else None)


@dataclass(frozen=True)
class Series:
    """A record, with the names and the times of its samples.

    Attributes:
        notes: What was guessed, for the user.
        misfits: Why some of the data are not on the clock.
        doubts: Why some may not be.
        labels: Of the trajectories, if there are several.
        owners: The number of the trajectory that each sample belongs to.
        left_out: The variables that a fit chose not to use, each with the reason.
    """

    record: Record
    layout: Layout
    clock: Clock
    timeline: Timeline
    notes: list[str]
    misfits: list[str]
    doubts: list[str]
    labels: Sequence[Any]
    owners: Ints
    left_out: Sequence[str] = ()

    def time_text(self, index: int, later: int = 0) -> str:
        """The time so many steps after a sample, for a message."""
        times = self.timeline.after(np.array([index]), np.array([later]), self.record.dt)
        time = self.timeline.labels(times[0], "lead").values[0]
        if isinstance(time, np.datetime64):
            return str(np.datetime_as_string(time, "auto"))
        if isinstance(time, float):
            return f"{time:.10g}"
        return str(time)


def stacked(
    parts: Sequence[Placed], layout: Layout, clock: Clock, bridged: int, lead_in: bool
) -> Series:
    """An empty sample stands in each gap, and before each trajectory but the first.

    A gap of up to `bridged` steps gets an empty sample for each. With `lead_in`, the first
    trajectory has one before it too, and those samples hold the inputs of each first row.
    """
    next_rows, own_rows, steps_on = _empty_samples(parts, bridged)[:, 0 if lead_in else 1 :]
    places = next_rows + np.arange(len(next_rows))
    values = np.concatenate([part.values for part in parts], axis=2)
    if len(places):
        values = np.insert(values, next_rows, np.nan, axis=2)
    inputs = values[layout.nx + layout.ny :]
    inputs[..., :-1] = inputs[..., 1:].copy()  # each sample holds the input at the end of its step
    inputs[..., -1] = np.nan
    leading_in = places[own_rows == next_rows]
    if not lead_in:
        inputs[..., leading_in] = np.nan
    timeline = Timeline.joined([part.timeline for part in parts], clock.readings)
    if len(places):
        timeline = timeline.at(np.insert(np.arange(len(timeline.times)), next_rows, own_rows))
        timeline.position[places] += steps_on
    lengths = np.diff([0, *leading_in[1 if lead_in else 0 :], values.shape[2]])
    record = Record(
        values,
        layout.nx,
        clock.dt,
        n_inputs=len(layout.input_names),
        clock=clock.readings(timeline.position),
        grid=layout.grid,
    )
    return Series(
        record,
        layout,
        clock,
        timeline,
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        misfits=[part.misfit for part in parts if part.misfit],
        doubts=[part.doubt for part in parts if part.doubt],
        labels=labels_of(parts) if len(lengths) > 1 else (),
        owners=np.repeat(np.arange(len(lengths), dtype=np.int32), lengths),
    )


def _empty_samples(parts: Sequence[Placed], bridged: int) -> Ints:
    """For each: the row that it comes before, the row whose time it takes, and the steps from that.

    The clock runs on through a bridged gap, and stands still in any other.
    """
    counts = np.concatenate([part.counts for part in parts])
    breaks = np.append(0, np.flatnonzero(np.diff(counts) != 1) + 1)
    missed = np.where(counts[breaks] == 0, 0, counts[breaks] - counts[breaks - 1] - 1)
    is_bridged = (missed > 0) & (missed <= bridged)
    sizes = np.where(is_bridged, missed, 1)
    next_rows = breaks.repeat(sizes)
    within_gap = np.arange(len(next_rows)) - np.searchsorted(next_rows, next_rows)
    steps_on = is_bridged.repeat(sizes) * (within_gap + 1)
    return np.array([next_rows, next_rows - (counts[next_rows] > 0), steps_on])


def distinct_labels(own: Sequence[Any]) -> list[Any]:
    """The trajectories' own, if each has one that no other has; otherwise their places."""
    if None not in own and len(set(own)) == len(own):
        return list(own)
    return list(range(len(own)))


def labels_of(parts: Sequence[Placed]) -> list[Any]:
    return distinct_labels([label for part in parts for label in part.labels])


def with_futures(histories: Sequence[Placed], futures: Sequence[Placed], nx: int) -> list[Placed]:
    """One for each trajectory. A future holds only the last channels, which are the inputs."""
    histories = [each for part in histories for each in part.each()]
    futures = [each for part in futures for each in part.each()]
    wanted = [history.own_labels[0] for history in histories]
    offered = [future.own_labels[0] for future in futures]
    pairs = zip(histories, matched(futures, offered, wanted, labels_of(histories)), strict=True)
    return [_with_future(history, future, nx) for history, future in pairs]


def matched(futures: list[T], offered: list[Any], wanted: list[Any], shown: list[Any]) -> list[T]:
    """The future of each history. One without a label serves them all.

    `offered` has the labels of the futures, `wanted` those of the histories, and `shown` those
    that the histories have in a result.
    """
    if len(futures) == 1 and (offered == [None] or wanted == [None]):
        return futures * len(wanted)
    if None in offered and len(futures) == len(wanted):
        return futures
    if offered == wanted:
        return futures
    if None in offered or len(set(offered)) < len(offered) or wanted == [None]:
        raise InputError(
            f"{spelled('future')} holds {len(futures)} trajectories, which are not those of the "
            "data. Give one, or one for each series under its label."
        )
    if None in wanted:
        wanted = shown
    by_label = dict(zip(map(_key, offered), futures, strict=True))
    for label in wanted:
        if _key(label) not in by_label:
            raise InputError(
                f"{spelled('future')} has no inputs for the series {label!r}, only for "
                f"{quoted(offered)}. Add rows with that label or, if one future is to serve every "
                "series, leave out its column of labels."
            )
    return [by_label[_key(label)] for label in wanted]


def _key(label: Any) -> str:
    """A text file cannot tell the label 7 from the label "7"."""
    return str(label).strip()


def _with_future(history: Placed, future: Placed, nx: int) -> Placed:
    """The inputs after the last known x. If either has no times, the future's rows follow that."""
    timeline = history.timeline
    if timeline.step and future.timeline.step and future.misfit != history.misfit:
        raise InputError(
            f"The times of {spelled('future')} cannot be set beside those of the data. Give both "
            "the same kind of time axis, calendar and zone."
        )
    last = int(np.flatnonzero(np.isfinite(history.values[:nx]).all(axis=(0, 1))).max(initial=0))
    ahead = np.round(timeline.steps_to(future.timeline, last)).astype(np.int64)
    usable = (ahead > 0) & np.isfinite(future.values).all(axis=(0, 1))
    future_counts = history.counts[last] + ahead[usable]

    counts = np.union1d(history.counts, future_counts)
    values = np.full((*history.values.shape[:2], len(counts)), np.nan)
    values[..., np.searchsorted(counts, history.counts)] = history.values
    inputs = values[len(values) - len(future.values) :]
    inputs[..., np.searchsorted(counts, future_counts)] = future.values[..., usable]

    # A new row is never a start, so it needs a place on the clock, but no date of its own.
    row_before = np.searchsorted(history.counts, counts, "right") - 1
    position = timeline.position[row_before] + counts - history.counts[row_before]
    timeline = replace(timeline.at(row_before), position=position)
    return replace(history, values=values, counts=counts, timeline=timeline)


def check_training_clock(series: Series, time_matters: bool) -> None:
    sets_the_clock = series.doubts == [UNTIMED]  # as a lone trajectory without times does
    if time_matters and not sets_the_clock:
        require_clock(series)


def require_clock(series: Series) -> None:
    """Refuse data that cannot be placed on the clock, and warn of those that may be misplaced."""
    if series.misfits:
        raise InputError(f"The model depends on the time, and {series.misfits[0]}.")
    for doubt in series.doubts[:1]:
        warnings.warn(f"The model depends on the time, but {doubt}.", stacklevel=4)
