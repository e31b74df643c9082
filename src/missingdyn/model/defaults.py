"""What a record shows of itself, where the user has not said: a trend, an angle or a bound."""

from dataclasses import replace

import numpy as np

from missingdyn._util.arrays import Floats, evenly, stream
from missingdyn._util.errors import spelled
from missingdyn.closure.closure import Closure
from missingdyn.closure.run import run
from missingdyn.data.align import Series
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.transforms import trending
from missingdyn.data.variables import names_in
from missingdyn.dynamics.integrate import Setup
from missingdyn.options import RecordOptions

_FORETOLD = 0.5  # the share of the mean's error that a line from the first half may leave
_BLOCKS = 4  # of the second half, whose means are what the line must foretell
_MONOTONIC = 0.05  # the share of steps that go the other way
_STEADY_PARTS = 8
_CLEAR = 3.0  # standard errors
_FULL_TURNS = (2 * np.pi, 360.0)
_WHOLE_RANGE = 0.9  # of a turn, which an angle that wraps must span
_FEWEST_JUMPS = 2
_FEWEST_LEVELS = 20  # with fewer levels, a variable that jumps is a switch
_SAMPLES = 2000
_STARTS, _STEPS = 50, 40  # of the runs that may cross zero
_RARE = 1e-3  # of their values


def with_angles_or_trend(
    series: Series, options: RecordOptions, has_functions: bool
) -> tuple[RecordOptions, list[str]]:
    """Also returns remarks. Dynamics and inputs can follow a trend by themselves."""
    record = series.record
    if options.trend not in (None, False, "none") or not isinstance(options.modes, str):
        return options, []
    turns = {name: _full_turn(record.x[c]) for c, name in _own_channels(series.layout).items()}
    taken = [*(options.bounds or ()), *names_in(options.conserve)]
    angles = {name: turn for name, turn in turns.items() if turn and name not in taken}
    if angles and options.angles is None:
        remark = f"{', '.join(angles)} wraps around as an angle; {spelled('angles')} decides that."
        return replace(options, angles=angles), [remark]
    is_free = not (has_functions or record.n_inputs or options.bounds or options.angles)
    is_placed = not (series.misfits or (series.doubts and len(series.labels)))
    if options.trend is None and is_free and is_placed and _has_a_lasting_trend(record):
        return replace(options, trend=True), [f"{spelled('trend', False)} would leave it in."]
    return options, []


def crossing_zero(setup: Setup, closure: Closure, record: Record, seed: int) -> list[str]:
    """The variables that never go below zero in the record, but do in the closure's runs."""
    names = {c: n for c, n in _own_channels(setup.layout).items() if record.bounds[0, c] >= 0}
    starts = record.starts(closure.depth, _STEPS)
    if not names or not len(starts):
        return []
    starts = evenly(starts, max(1, _STARTS // int(np.sqrt(record.sites))))
    x = run(closure, setup.dynamics, record, starts, _STEPS, stream(seed, "bounds"), members=4).x
    return [name for channel, name in names.items() if np.mean(x[channel] < 0) > _RARE]


def _own_channels(layout: Layout) -> dict[int, str]:
    """The variables of x that are one channel each."""
    firsts = np.cumsum([0, *(variable.size for variable in layout.x)]) // layout.sites
    pairs = zip(firsts.tolist(), layout.x, strict=False)
    return {first: variable.name for first, variable in pairs if variable.size == layout.sites}


def _has_a_lasting_trend(record: Record) -> bool:
    """Whether a line through the first half foretells every part of the second, held out."""
    times = np.flatnonzero(record.x_known)
    clock = record.time_of(times)
    in_order = np.argsort(clock, kind="stable")
    early, late = np.array_split(in_order, 2)
    for channel in trending(record):
        values = record.x[channel].mean(axis=0)[times]
        rises = np.mean(np.diff(values[in_order]) > 0)
        if min(rises, 1 - rises) < _MONOTONIC:  # such growth is the dynamics itself
            continue
        line = np.polynomial.Polynomial.fit(clock[early], values[early], 1)
        blocks = np.array_split(late, _BLOCKS)
        left = np.array([np.mean(values[block] - line(clock[block])) for block in blocks])
        whole = np.array([values[block].mean() for block in blocks]) - values[early].mean()
        # A random walk may pass that too, but its steps do not all go one way.
        steps = np.diff([values[part].mean() for part in np.array_split(in_order, _STEADY_PARTS)])
        is_steady = abs(steps.mean()) * np.sqrt(len(steps)) > _CLEAR * steps.std(ddof=1)
        if is_steady and (np.abs(left) < _FORETOLD * np.abs(whole)).all():
            return True
    return False


def _full_turn(values: Floats) -> float | None:
    """If the values span one, and steps of nearly all of it outnumber those of a good half."""
    extent = np.nanmax(values) - np.nanmin(values)
    turn = next((turn for turn in _FULL_TURNS if _WHOLE_RANGE * turn < extent <= turn), None)
    if turn is None or len(np.unique(values[0, :_SAMPLES])) <= _FEWEST_LEVELS:
        return None
    steps = np.abs(np.diff(values[:_FEWEST_LEVELS])) / turn
    nearly_whole = (steps > 0.8).sum()
    middling = ((steps > 0.4) & (steps < 0.6)).sum()
    return turn if _FEWEST_JUMPS + 2 * middling <= nearly_whole < steps.size / 4 else None
