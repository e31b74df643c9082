"""Runs that are cut into pieces. Each piece begins at a *node*, whose state is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from missingdyn.data.measured import MeasuredRun
from missingdyn.equations.system import Spans
from missingdyn.support.arrays import Floats, Ints

_MOST_EXTRA_NODES = 4  # for each sample; a longer gap gets longer pieces


@dataclass(frozen=True)
class Pieces:
    """The nodes of all runs, end to end.

    Attributes:
        times: (node,).
        measured: (node, state). It is NaN where a state was not measured.
        repeats: (node, state): how many measurements that is the mean of.
        inputs: (node, input).
        run: (node,): the number of the run that each belongs to.
    """

    times: Floats
    measured: Floats
    repeats: Floats
    inputs: Floats
    run: Ints

    @classmethod
    def of(cls, runs: Sequence[MeasuredRun], states: int, splits_gaps: bool) -> "Pieces":
        """There is a node at each sample and, with `splits_gaps`, some within long intervals."""
        intervals = np.concatenate([np.diff(run.times) for run in runs])
        usual = np.inf
        if splits_gaps and len(intervals):
            usual = max(np.median(intervals), intervals.mean() / _MOST_EXTRA_NODES)
        parts = [_nodes(run, states, usual) for run in runs]
        numbers = np.repeat(np.arange(len(runs)), [len(part[0]) for part in parts])
        times, measured, repeats, inputs = map(np.concatenate, zip(*parts, strict=True))
        return cls(times, measured, repeats, inputs, numbers)

    @cached_property
    def starts(self) -> Ints:
        """The node at which each piece begins. It ends at the next one."""
        return np.flatnonzero(np.diff(self.run) == 0)

    @cached_property
    def firsts(self) -> Ints:
        """The first node of each run."""
        return np.flatnonzero(np.diff(self.run, prepend=-1))

    @property
    def lasts(self) -> Ints:
        return np.append(self.firsts[1:], len(self.run)) - 1

    @cached_property
    def spans(self) -> Spans:
        begins = self.starts
        ends = self.starts + 1
        lengths = self.times[ends] - self.times[begins]
        return Spans(self.times[begins], lengths, self.inputs[begins], self.inputs[ends])

    @cached_property
    def is_measured(self) -> np.ndarray:
        return np.isfinite(self.measured)

    @property
    def longest_run(self) -> int:
        """In nodes."""
        return int(np.bincount(self.run).max())

    def interpolated(self, guess: Floats) -> Floats:
        """States along straight lines between the measurements; `guess` where a run has none."""
        states = np.tile(guess, (len(self.times), 1))
        for first, last in zip(self.firsts, self.lasts, strict=True):
            nodes = np.arange(first, last + 1)
            for state in np.flatnonzero(self.is_measured[nodes].any(axis=0)):
                known = nodes[self.is_measured[nodes, state]]
                values = self.measured[known, state]
                states[nodes, state] = np.interp(self.times[nodes], self.times[known], values)
        return states


def _nodes(run: MeasuredRun, states: int, usual: float) -> tuple[Floats, Floats, Floats, Floats]:
    cuts = np.maximum(np.round(np.diff(run.times) / usual), 1).astype(int)
    node_of_row = np.concatenate([[0], np.cumsum(cuts)])
    nodes = np.arange(node_of_row[-1] + 1)
    times = np.interp(nodes, node_of_row, run.times)
    measured = np.full((len(nodes), states), np.nan)
    repeats = np.zeros_like(measured)
    measured[node_of_row, : run.x.shape[1]] = run.x
    repeats[node_of_row, : run.x.shape[1]] = run.repeats
    return times, measured, repeats, run.inputs_at(times)
