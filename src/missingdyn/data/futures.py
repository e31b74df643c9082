"""Add the inputs of a second table to each trajectory, by its label and by their times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from missingdyn.data.placing import Placed
from missingdyn.data.stacking import labels_of
from missingdyn.files.notes import quoted
from missingdyn.support.errors import InputError, spelled

T = TypeVar("T")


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
