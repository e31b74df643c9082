"""From datasets to one checked record, with the names and the times of its samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from missingdyn.data.containers import ROW_NUMBER
from missingdyn.data.grid import Grid
from missingdyn.data.layout import Layout, Variable, with_distinct_keys
from missingdyn.data.notes import notes_of, source_of
from missingdyn.data.options import RecordOptions
from missingdyn.data.record import Record
from missingdyn.data.steps import Step, spacing_of
from missingdyn.data.time_axis import find_name
from missingdyn.data.timeline import Timeline, position_of
from missingdyn.data.variables import describe, forecastable, values_of
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.progress import log

_MOST_NAMES = 20
_FEWEST_SITES = 3  # along each axis: a site and its two neighbours


@dataclass(frozen=True)
class Series:
    record: Record
    layout: Layout
    timeline: Timeline
    notes: list[str]


class _Trajectory(NamedTuple):
    """With a sample of NaN at each gap, and one at the end."""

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
    x = [name for name in available if name not in taken] if x is None else names_in(x)
    layout = layout_of(datasets[0], x, names_in(y), options)
    series = assemble(datasets, layout, options.dt, bridged=bridged)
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
    return series


def layout_of(
    dataset: xr.Dataset, x: Sequence[str], y: Sequence[str], options: RecordOptions
) -> Layout:
    """Describe the named variables as this dataset has them."""
    names = [*x, *y, *names_in(options.inputs)]
    if not x or len(set(names)) < len(names):
        raise InputError(f"Name at least one variable in {spelled('x')}, and no variable twice.")
    variables = with_distinct_keys([describe(dataset, name) for name in names])
    of_x, of_y = variables[: len(x)], variables[len(x) : len(x) + len(y)]
    inputs = variables[len(x) + len(y) :]
    return Layout(of_x, of_y, _grid(of_x, of_y, inputs, options), inputs)


def assemble(
    datasets: Sequence[xr.Dataset],
    layout: Layout,
    dt: float | None,
    owner: str = "the first file",
    step: Step | None = None,
    bridged: int = 0,
) -> Series:
    """Join trajectories. Each must match the layout, which is that of `owner`.

    `step` is taken for a lone sample. A gap of up to `bridged` steps gets a sample for each.
    """
    notes: list[str] = []
    parts = [_trajectory(dataset, layout, owner, notes, step, bridged) for dataset in datasets]
    timeline = parts[0].timeline
    for dataset, part in zip(datasets, parts, strict=True):
        _check_same_step(source_of(dataset), part.timeline.step, timeline.step)
    if dt is None and timeline.step is None:
        raise InputError(
            f"{source_of(datasets[0])} has no time axis. Give {spelled('dt')}, or name the axis "
            f"with {spelled('time')}."
        )
    dt = float(dt or (timeline.step or Step(1)).size)
    values = parts[0].values if len(parts) == 1 else np.concatenate([p.values for p in parts], 2)
    position = np.concatenate([part.timeline.position for part in parts])[:-1]
    alike = len({part.timeline.times.dtype.kind for part in parts}) == 1
    times = np.concatenate([part.timeline.times for part in parts])[:-1] if alike else position
    timeline = replace(timeline, times=times if timeline.step else times * dt, position=position)
    inputs = len(layout.input_names)
    record = Record(
        values[..., :-1], layout.nx, dt, n_inputs=inputs, clock=position * dt, grid=layout.grid
    )
    return Series(record, layout, timeline, list(dict.fromkeys(notes)))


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


def _trajectory(
    dataset: xr.Dataset,
    layout: Layout,
    owner: str,
    notes: list[str],
    usual: Step | None,
    bridged: int,
) -> _Trajectory:
    where, own_notes = source_of(dataset), notes_of(dataset)
    if not dataset.sizes["time"]:
        raise InputError(f"{where} has no samples. Give a longer record.")
    dataset, counts, step = _counted(dataset, own_notes)
    if step is None and "time" in dataset.coords:
        step = usual
    values = _channels(dataset, layout, owner)
    gaps = np.flatnonzero(np.diff(counts) > 1) + 1
    incomplete = int(np.isnan(values).any(axis=(0, 1)).sum())
    if incomplete or len(gaps):
        own_notes.append(f"{incomplete} samples with missing values and {len(gaps)} gaps in time")
    notes += [f"{where}: {note}" for note in own_notes]
    missed = np.diff(counts)[gaps - 1] - 1
    breaks = np.append(np.repeat(gaps, np.where(missed <= bridged, missed, 1)), len(counts))
    values = np.insert(values, breaks, np.nan, axis=2)
    inputs = values[layout.nx + layout.ny :]
    inputs[..., :-1] = inputs[..., 1:].copy()  # each sample holds the input at the end of its step
    rows = np.insert(np.arange(len(counts)), breaks, breaks - 1)
    # The clock runs on through a bridged gap, and stands still at a break.
    since_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    position = counts[rows] + np.where(np.isin(rows + 1, gaps[missed <= bridged]), since_row, 0)
    time = dataset["time"].variable if step else xr.Variable("time", counts)
    first = position_of(time.values[0], step, time.attrs) if step else 0.0
    return _Trajectory(
        values, Timeline(time.values[rows], first + position, step, dict(time.attrs))
    )


def _counted(dataset: xr.Dataset, notes: list[str]) -> tuple[xr.Dataset, np.ndarray, Step | None]:
    """The dataset in order, the number of steps from its first sample to each, and the step."""
    if "time" in dataset.coords and dataset.sizes["time"] > 1:
        dataset, ordering_notes = in_time_order(dataset)
        spacing = spacing_of(dataset)
        notes += ordering_notes + spacing.notes
        return dataset, spacing.counts, spacing.step
    if ROW_NUMBER in dataset.coords and dataset.sizes["time"] > 1:
        rows = dataset[ROW_NUMBER].values - dataset[ROW_NUMBER].values[0]
        notes.append("took the holes in the index for gaps; otherwise reset the index")
        return dataset, rows // np.gcd.reduce(rows), None
    return dataset, np.arange(dataset.sizes["time"]), None


def _channels(dataset: xr.Dataset, layout: Layout, owner: str) -> Floats:
    blocks = [values_of(dataset, variable, owner) for variable in layout.x + layout.y]
    for variable in layout.inputs:
        values = values_of(dataset, variable, owner)
        blocks.append(values.repeat(layout.sites, axis=0) if variable.size == 1 else values)
    table = np.concatenate(blocks)
    table[~np.isfinite(table)] = np.nan
    return table.reshape(-1, layout.sites, table.shape[1])


def _check_same_step(where: str, step: Step | None, first: Step | None) -> None:
    same = step.matches(first) if step and first else step is first
    if not same:
        raise InputError(f"{where} has time step {step}, and the first file {first}. Resample one.")


def _grid(
    x: Sequence[Variable], y: Sequence[Variable], inputs: Sequence[Variable], options: RecordOptions
) -> Grid | None:
    if not options.periodic and options.grid is None:
        return None
    shape = x[0].shape or (len(x),)
    kinds = names_in(options.grid or "periodic")
    kinds = kinds * len(shape) if len(kinds) == 1 else kinds
    grid = Grid(shape, tuple(kind == "periodic" for kind in kinds))
    asked = spelled("grid") if options.grid else spelled("periodic", True)
    if (
        len({variable.shape for variable in (*x, *y)}) > 1
        or any(variable.live is not None for variable in (*x, *y, *inputs))
        or len(shape) > 2
        or min(shape) < _FEWEST_SITES
        or sum(variable.size for variable in y) % grid.sites
        or any(variable.shape not in ((), shape) for variable in inputs)
    ):
        raise InputError(
            f"{asked} needs variables that share one or two dimensions of at least "
            f"{_FEWEST_SITES} sites, none masked, or one column for each site. Check the names, "
            "or leave it out."
        )
    if len(kinds) != len(shape):
        raise InputError(
            f"{asked} names {len(kinds)} axes, but the variables have {len(shape)} besides time. "
            "Give one word for each."
        )
    return grid
