"""From datasets to one checked record, in three steps: describe, place and stack.

A fit describes the variables and sets the clock. All data then go the same way, with those.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from missingdyn.data.clock import Clock
from missingdyn.data.describing import layout_of, left_out_of
from missingdyn.data.layout import Layout
from missingdyn.data.options import RecordOptions
from missingdyn.data.placing import VALUES, Placed, clock_of, placed
from missingdyn.data.stacking import Series, stacked
from missingdyn.data.variables import forecastable, values_of
from missingdyn.files.names import find_name
from missingdyn.support.progress import log

_MOST_NAMES = 20


def series_of(
    datasets: Sequence[xr.Dataset],
    x: str | Sequence[str] | None,
    y: str | Sequence[str],
    options: RecordOptions,
    bridged: int = 0,
) -> Series:
    """The series to fit. What was read and what was guessed go to the log."""
    layout = layout_of(datasets, x, y, options)
    tables = [table_of(each, layout, "the first file", bridged, to_fit=True) for each in datasets]
    clock, notes = clock_of(tables, options.dt)
    parts = [part for table in tables for part in placed(table, clock, "the longest file has")]
    series = stacked(parts, layout, clock, bridged, lead_in=False)
    series = replace(series, notes=list(dict.fromkeys(series.notes + notes)))
    _log(series, datasets[0])
    if x is None:
        return replace(series, left_out=left_out_of(datasets[0], layout))
    return series


def later_trajectories(
    datasets: Sequence[xr.Dataset], layout: Layout, clock: Clock, bridged: int
) -> list[Placed]:
    """Of data for a model that has this layout and this clock."""
    tables = [table_of(dataset, layout, "the model", bridged, to_fit=False) for dataset in datasets]
    return [part for table in tables for part in placed(table, clock, "the model was fitted at")]


def table_of(
    dataset: xr.Dataset, layout: Layout, owner: str, bridged: int, to_fit: bool
) -> xr.Dataset:
    """The dataset with one more variable, `VALUES`, which is (channel, site, time).

    The data must match the layout, which is that of `owner`. Where gaps are `bridged`, a filter
    can also fill in sites that were never measured.
    """
    same_mask = not bridged and layout.grid is not None
    blocks = [values_of(dataset, variable, owner, same_mask) for variable in layout.x + layout.y]
    # In a fit, a row without x teaches nothing, so its level of a category need not be known.
    unused = np.isnan(blocks[0]).all(axis=0) if to_fit else False
    for variable in layout.inputs:
        values = values_of(dataset, variable, owner, unused_rows=unused)
        blocks.append(values.repeat(layout.sites, axis=0) if variable.size == 1 else values)
    values = np.concatenate(blocks)
    values[~np.isfinite(values)] = np.nan
    values = values.reshape(-1, layout.sites, values.shape[1])
    return dataset.assign({VALUES: ((f"{VALUES} channel", f"{VALUES} site", "time"), values)})


def _log(series: Series, dataset: xr.Dataset) -> None:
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
    available = forecastable(dataset)
    taken = {find_name(name, available) for name in names}
    if unused := [name for name in available if name not in taken]:
        log.info("Left out %s.", ", ".join(unused[:_MOST_NAMES]))
