"""Long runs with noise, which show whether a closure is stable and keeps the record's climate."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.data.record import Record
from missingdyn.learning.search.costs import Costs
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.scoring.climate_error import BLOCKS, ClimateError, Yardstick, in_blocks
from missingdyn.stepping.runner import run
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.seeds import stream
from missingdyn.support.simd import LANES, padded

_TERM_WORK = 10  # multiplications that a term costs beyond one for each output; a drift costs more


class FreeRun(NamedTuple):
    """How a closure's long runs compare with the record, and how long and many they were."""

    climate: ClimateError
    steps: int
    members: int
    lowest: Floats | None = None  # of each channel of x

    @property
    def stable(self) -> bool:
        return bool(np.isfinite(self.climate.error)) and not self.climate.grows


def free_run(space: Space, closure: Closure, terms: int, horizon: int, seed: int) -> FreeRun:
    """Run it with noise from some states of the record, and compare its climate with theirs."""
    record = space.record
    every = max(1, horizon // POLICY.leads)
    starts, steps = _plan(space, closure, terms, horizon)
    if not Costs(space).free_runs_are_cheap:  # then it ends as soon as it is far outside the data
        bounds = record.bounds[:, : record.nx]
        closure = replace(closure, x_range=bounds + np.outer([-1, 1], np.ptp(bounds, axis=0)))
    free = run(
        closure,
        space.dynamics,
        record,
        starts,
        steps,
        stream(seed, "climate"),
        every=every,
        y_every=every,
    )
    if free.diverged or free.y is None:
        return FreeRun(ClimateError(np.inf), steps, len(starts))
    states = np.concatenate([_unwound(free.x, record), free.y])
    states = states[:, :, :, 0, : max(1, free.x.shape[-1] - 1)]
    settled = states[..., states.shape[-1] // 5 :]  # the start is forgotten after a fifth
    replicate = settled.shape[-1] // max(1, BLOCKS // len(starts))
    lags = min(POLICY.free_horizons * horizon // every, replicate, record.length // every // BLOCKS)
    climate = _yardstick(space, every, lags // 4).compared(settled)
    return FreeRun(climate, steps, len(starts), free.x.min(axis=(1, 2, 3, 4)))


@lru_cache(maxsize=1)
def _yardstick(space: Space, every: int, lags: int) -> Yardstick:
    record = space.record
    x = _unwound(record.x[..., ::every], record)
    states = np.concatenate([x, record.y[..., ::every]])[:, :, None]
    return Yardstick(in_blocks(states, BLOCKS), len(x), record.geometry, lags)


def _unwound(x: Floats, record: Record) -> Floats:
    """With the cosine and the sine of each angle in its place."""
    angles = record.rules.angles
    if angles:
        plain = np.delete(x, [angle.channel for angle in angles], axis=0)
    else:
        plain = x
    return np.concatenate([plain, *(angle.waves(x[angle.channel]) for angle in angles)])


def _plan(space: Space, closure: Closure, terms: int, horizon: int) -> tuple[Ints, int]:
    """The members together run for twice the record, and for longer if that is cheap."""
    record = space.record
    members = max(1.0, POLICY.free_members / record.sites**POLICY.site_worth)
    steps = POLICY.free_horizons * horizon
    step_work = record.sites * (terms + _TERM_WORK * record.nx) * (record.ny + _TERM_WORK)
    # The members and the steps give way by the same factor.
    cut = min(1.0, np.sqrt(POLICY.free_work / (members * steps * step_work)))
    count = padded(int(members * cut) or 1) if members > 2 else 1
    affordable = min(POLICY.free_steps, POLICY.free_value_steps / record.x[..., 0].size)
    covering = min(2 * record.length, affordable) / count
    steps = int(max(steps * cut, covering))
    if space.dynamics.takes_one_state:
        count = min(count, LANES)
        steps = min(steps, POLICY.slow_steps)
    steps += 2 * closure.depth
    starts = record.starts(closure.depth)
    if record.n_inputs:
        room = record.driven_for(starts)
        steps = min(steps, max(1, int(room.max()) * 3 // 4))
        starts = starts[room >= steps]
    return np.resize(evenly(starts, count), count), steps
