"""From datasets to one checked record, with the names and the times of its samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from missingdyn.data.clock import Clock
from missingdyn.data.grid import Grid
from missingdyn.data.layout import Layout, Variable, with_distinct_keys
from missingdyn.data.options import RecordOptions
from missingdyn.data.placing import Placed, placed, placed_on_own_clock
from missingdyn.data.record import Record
from missingdyn.data.timeline import Timeline
from missingdyn.data.variables import (
    describe,
    describe_input,
    forecastable,
    values_of,
    why_no_state,
)
from missingdyn.files.names import find_name
from missingdyn.files.notes import notes_of, source_of
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.errors import InputError, spelled, warn_unused
from missingdyn.support.progress import log

_MOST_NAMES, _MOST_AXES = 20, 3
_FEWEST_SITES = 3  # along each axis: a site and its two neighbours


@dataclass(frozen=True)
class Series:
    """`misfits` say why some of the data are not on the clock, and `doubts` why they may not be.

    If it holds several series, `owners` has the place among the `labels` of each sample's.
    `left_out` lists the variables that a fit chose not to use, each with the reason.
    """

    record: Record
    layout: Layout
    clock: Clock
    timeline: Timeline
    notes: list[str]
    misfits: list[str]
    doubts: list[str]
    labels: Sequence[Any] = ()
    owners: Ints | None = None
    left_out: Sequence[str] = ()

    def time_text(self, index: int, later: int = 0) -> str:
        """The time so many steps after a sample, for a message."""
        times = self.timeline.after(np.array([index]), np.array([later]), self.record.dt)
        time = self.timeline.labels(times[0], "lead").values[0]
        if isinstance(time, np.datetime64):
            return str(np.datetime_as_string(time, "auto"))
        return f"{time:.10g}" if isinstance(time, float) else str(time)


class _Trajectory(NamedTuple):
    """With a sample of NaN at each gap, and one before the first."""

    values: Floats
    timeline: Timeline


def names_in(names: str | Sequence[str] | None) -> list[str]:
    return [str(name) for name in ([names] if np.isscalar(names) else names or ())]


def series_of(
    datasets: Sequence[xr.Dataset],
    x: str | Sequence[str] | None,
    y: str | Sequence[str],
    options: RecordOptions,
    bridged: int = 0,
) -> Series:
    """The series to fit. What was read and what was guessed go to the log."""
    available, others = forecastable(datasets[0]), [*names_in(y), *names_in(options.inputs)]
    taken = {find_name(name, available) for name in others}
    reasons, chooses = why_no_state(datasets[0]), x is None
    named = {find_name(name, reasons) for name in others}
    left_out = [f"{name} ({why})" for name, why in reasons.items() if why and name not in named]
    x = [name for name in available if name not in taken] if x is None else names_in(x)
    layout = layout_of(datasets, x, names_in(y), options)
    clock, trajectories = placed_on_own_clock(datasets, options.dt)
    series = joined_series(trajectories, clock, layout, "the first file", bridged, lead_in=False)
    record, step = series.record, series.timeline.step
    log.info(
        "Read %s complete samples of %s from %s, %s; dt = %g.",
        f"{np.isfinite(record.values[: record.nx + record.ny]).all(axis=(0, 1)).sum():,}",
        ", ".join([*x, *others][:_MOST_NAMES]),
        "1 trajectory" if len(datasets) == 1 else f"{len(datasets)} trajectories",
        f"{step} apart" if step else "with no time axis",
        record.dt,
    )
    for note in series.notes:
        log.warning("%s.", note)
    taken |= {find_name(name, available) for name in x}
    if unused := [name for name in available if name not in taken]:
        log.info("Left out %s.", ", ".join(unused[:_MOST_NAMES]))
    return replace(series, left_out=left_out if chooses else [])


def layout_of(
    datasets: Sequence[xr.Dataset], x: Sequence[str], y: Sequence[str], options: RecordOptions
) -> Layout:
    """Describe the named variables as the first dataset has them."""
    names = [*x, *y, *names_in(options.inputs)]
    if not x or len(set(names)) < len(names):
        raise InputError(f"Name at least one variable in {spelled('x')}, and no variable twice.")
    described = [describe(datasets[0], name) for name in (*x, *y)]
    for name in names_in(options.inputs):
        described += _with_all_levels(datasets, name)
    variables = with_distinct_keys(described)
    of_x, of_y = variables[: len(x)], variables[len(x) : len(x) + len(y)]
    inputs = variables[len(x) + len(y) :]
    return Layout(of_x, of_y, _grid(of_x, of_y, inputs, options), inputs)


def _with_all_levels(datasets: Sequence[xr.Dataset], name: str) -> list[Variable]:
    """A level of a category may first come up in a later trajectory."""
    first = describe_input(datasets[0], name)
    if not first[0].levels:
        return first
    each = (describe_input(dataset, name)[0].levels or () for dataset in datasets)
    levels = tuple(sorted(set().union(*each)))
    return [replace(first[0], levels=levels, level=level) for level in levels[1:] or levels]


def later_series(
    datasets: Sequence[xr.Dataset], layout: Layout, clock: Clock, bridged: int = 0
) -> Series:
    """Data for a model that has this layout and this clock."""
    trajectories = [placed(dataset, clock) for dataset in datasets]
    return joined_series(
        trajectories, clock, layout, "the model", bridged, lead_in=bool(layout.inputs)
    )


def joined_series(
    trajectories: Sequence[Placed],
    clock: Clock,
    layout: Layout,
    owner: str,
    bridged: int,
    lead_in: bool,
) -> Series:
    """Each trajectory must match the layout, which is that of `owner`.

    A gap of up to `bridged` steps gets a sample for each. With `lead_in`, each begins with a
    sample that holds only the inputs at the time of the first row.
    """
    notes: list[str] = []
    parts = [_trajectory(each, layout, owner, notes, bridged) for each in trajectories]
    if not lead_in:
        for part in parts:
            part.values[..., 0] = np.nan
    kept = slice(0 if lead_in else 1, None)
    values = parts[0].values if len(parts) == 1 else np.concatenate([p.values for p in parts], 2)
    timeline = parts[0].timeline
    position = np.concatenate([part.timeline.position for part in parts])[kept]
    if len(parts) > 1:  # only the results of one trajectory are labelled with its times
        timeline = Timeline(clock.readings(position), position, timeline.step, {})
    else:
        timeline = timeline.at(kept)
    record = Record(
        values[..., kept],
        layout.nx,
        clock.dt,
        n_inputs=len(layout.input_names),
        clock=clock.readings(position),
        grid=layout.grid,
    )
    misfits = [each.misfit for each in trajectories if each.misfit]
    doubts = [each.doubt for each in trajectories if each.doubt]
    return Series(record, layout, clock, timeline, list(dict.fromkeys(notes)), misfits, doubts)


def _trajectory(
    rows: Placed, layout: Layout, owner: str, notes: list[str], bridged: int
) -> _Trajectory:
    dataset, counts, timeline = rows.dataset, rows.counts, rows.timeline
    values, own_notes = _channels(dataset, layout, owner, not bridged), notes_of(dataset)
    gaps = np.flatnonzero(np.diff(counts) > 1) + 1
    incomplete = int(np.isnan(values).any(axis=(0, 1)).sum())
    if incomplete or len(gaps):
        own_notes.append(f"{incomplete} samples with missing values and {len(gaps)} gaps in time")
    notes += [f"{source_of(dataset)}: {note}" for note in own_notes]
    missed = np.diff(counts)[gaps - 1] - 1
    breaks = np.append(0, np.repeat(gaps, np.where(missed <= bridged, missed, 1)))
    values = np.insert(values, breaks, np.nan, axis=2)
    inputs = values[layout.nx + layout.ny :]
    inputs[..., :-1] = inputs[..., 1:].copy()  # each sample holds the input at the end of its step
    inputs[..., -1] = np.nan
    row = np.insert(np.arange(len(counts)), breaks, np.maximum(breaks - 1, 0))
    # The clock runs on through a bridged gap, and stands still at a break.
    since_row = np.append(0, np.arange(len(row) - 1) - np.searchsorted(row[1:], row[1:]))
    in_bridge = np.isin(row + 1, gaps[missed <= bridged])
    position = timeline.position[row] + np.where(in_bridge, since_row, 0)
    return _Trajectory(values, replace(timeline.at(row), position=position))


def _channels(dataset: xr.Dataset, layout: Layout, owner: str, whole_fields: bool) -> Floats:
    """Without `whole_fields`, a filter can fill in sites that were never measured."""
    same_mask = whole_fields and layout.grid is not None
    blocks = [values_of(dataset, variable, owner, same_mask) for variable in layout.x + layout.y]
    for variable in layout.inputs:
        values = values_of(dataset, variable, owner)
        blocks.append(values.repeat(layout.sites, axis=0) if variable.size == 1 else values)
    table = np.concatenate(blocks)
    table[~np.isfinite(table)] = np.nan
    return table.reshape(-1, layout.sites, table.shape[1])


def _grid(
    x: Sequence[Variable], y: Sequence[Variable], inputs: Sequence[Variable], options: RecordOptions
) -> Grid | None:
    if not options.periodic and options.grid is None:
        return None
    if options.periodic and options.grid is not None:
        warn_unused("periodic", f"{spelled('grid')} says which axes wrap")
    shape = x[0].shape or (len(x),)
    kinds = names_in(options.grid or "periodic")
    kinds = kinds * len(shape) if len(kinds) == 1 else kinds
    live = x[0].live
    masked = () if live is None else tuple(np.setdiff1d(range(prod(shape)), live).tolist())
    grid = Grid(shape, tuple(kind == "periodic" for kind in kinds), masked)
    asked = spelled("grid") if options.grid else spelled("periodic", True)
    if (
        len({variable.shape for variable in (*x, *y)}) > 1
        or any(variable.live != live for variable in (*x, *y, *inputs) if variable.axes)
        or len(shape) > _MOST_AXES
        or min(shape) < _FEWEST_SITES
        or sum(variable.size for variable in y) % grid.sites
        or any(variable.shape not in ((), shape) for variable in inputs)
    ):
        raise InputError(
            f"{asked} needs variables that share one mask, and up to {_MOST_AXES} dimensions "
            f"of at least {_FEWEST_SITES} sites; or one column for each site. Check the names, or "
            "leave it out."
        )
    if len(kinds) != len(shape):
        raise InputError(
            f"{asked} names {len(kinds)} axes, but the variables have {len(shape)} besides time. "
            "Give one word for each."
        )
    return grid
