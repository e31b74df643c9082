"""Several series as one record, in which each keeps its label and its own dates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout
from missingdyn.data.placing import placed_side_by_side
from missingdyn.data.series import Series, joined_series
from missingdyn.data.timeline import Timeline
from missingdyn.support.arrays import Ints


def stacked(parts: Sequence[Series], labels: Sequence[Any]) -> Series:
    """An empty sample comes before each, in which the clock stands still."""
    first, record = parts[0], parts[0].record
    rows = [np.append(0, np.arange(part.record.length)) for part in parts]
    values = [part.record.values[..., own] for part, own in zip(parts, rows, strict=True)]
    for each in values:
        each[..., 0] = np.nan
    timelines = [_continued(part.timeline, own) for part, own in zip(parts, rows, strict=True)]
    timeline = Timeline.joined(timelines, first.clock.readings)
    clock = first.clock.readings(timeline.position)
    return replace(
        first,
        record=replace(record, values=np.concatenate(values, axis=2), clock=clock),
        timeline=timeline,
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        misfits=[misfit for part in parts for misfit in part.misfits],
        doubts=[doubt for part in parts for doubt in part.doubts],
        labels=list(labels),
        owners=np.repeat(np.arange(len(parts)), list(map(len, rows))),
    )


def _continued(timeline: Timeline, rows: Ints) -> Timeline:
    """Rows beyond its end hold only future inputs. They need a place on the clock, and no date."""
    inside = np.minimum(rows, len(timeline.times) - 1)
    return replace(timeline.at(inside), position=timeline.position[inside] + rows - inside)


def long_table_series(table: xr.Dataset, layout: Layout, clock: Clock) -> Series | None:
    """All at once, which is much quicker. None unless each series is unbroken and in order."""
    name = table.attrs.get("runs")
    if name not in table.coords or table[name].dims != ("time",) or "time" not in table.coords:
        return None
    owners, labels = pd.factorize(table[name].values, use_na_sentinel=False)
    order = np.argsort(owners, kind="stable")
    rows = placed_side_by_side(table.isel(time=order).drop_vars([name]), owners[order], clock)
    if rows is None or len(labels) < 2:
        return None
    series = joined_series([rows], clock, layout, "the model", 0, lead_in=True)
    of_samples = np.repeat(np.arange(len(labels)), np.bincount(owners) + 1)
    notes = [note for note in series.notes if "gaps in time" not in note]
    return replace(series, notes=notes, labels=list(labels), owners=of_samples)
