"""Trajectories end to end, as one record in which each keeps its label and its own dates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout
from missingdyn.data.placing import Placed
from missingdyn.data.record import Record
from missingdyn.data.timeline import Timeline
from missingdyn.support.arrays import Ints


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
    counts = np.concatenate([part.counts for part in parts])
    is_first = np.concatenate([part.is_first for part in parts])
    missed = np.where(is_first, 0, np.diff(counts, prepend=0) - 1)
    is_bridged = (missed > 0) & (missed <= bridged)
    empty_before = np.where(is_bridged, missed, is_first | (missed > 0))
    sample_of_row = np.cumsum(empty_before + 1) - 1

    values = np.full((*parts[0].values.shape[:2], sample_of_row[-1] + 1), np.nan)
    ends = np.cumsum([len(part.counts) for part in parts])
    for part, samples in zip(parts, np.split(sample_of_row, ends[:-1]), strict=True):
        values[..., samples] = part.values
    inputs = values[layout.nx + layout.ny :]
    inputs[..., :-1] = inputs[..., 1:].copy()  # each sample holds the input at the end of its step
    inputs[..., -1] = np.nan
    if not lead_in:
        inputs[..., sample_of_row[is_first] - 1] = np.nan

    # An empty sample takes the time of the row before its gap, or of the row that it leads in to.
    next_row = np.repeat(np.arange(len(counts)), empty_before + 1)
    samples = np.arange(len(next_row))
    in_gap = (samples != sample_of_row[next_row]) & ~is_first[next_row]
    row = next_row - in_gap
    timeline = Timeline.joined([part.timeline for part in parts], clock.readings).at(row)
    # The clock runs on through a bridged gap, and stands still in any other.
    steps_on = np.where(in_gap & is_bridged[next_row], samples - sample_of_row[row], 0)
    timeline = replace(timeline, position=timeline.position + steps_on)

    kept = slice(0 if lead_in else 1, None)
    timeline = timeline.at(kept)
    record = Record(
        values[..., kept],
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
        labels=labels_of(parts) if is_first.sum() > 1 else (),
        owners=(np.cumsum(is_first) - 1)[row][kept],
    )


def labels_of(parts: Sequence[Placed]) -> list[Any]:
    """Their own, if each trajectory has one that no other has; otherwise their places."""
    own = [label for part in parts for label in part.labels]
    if None not in own and len(set(own)) == len(own):
        return own
    return list(range(len(own)))
