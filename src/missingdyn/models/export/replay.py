"""Values from Python's own evaluation of a closure, which `make check` compares the export with."""

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.signals import with_signals
from missingdyn.data import cycles
from missingdyn.data.record import Record
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.memory import Memory
from missingdyn.stepping.set_up import input_places
from missingdyn.support.arrays import Floats
from missingdyn.support.simd import LANES

STEPS = 8


def rows(fitted: Fitted) -> Floats:
    """For each sample: t, x, u, the stepped x, white numbers, and y. The past comes first."""
    closure = fitted.closure
    layout = fitted.layout
    prepared = fitted.preparation
    dt = fitted.dt
    samples = fitted.example(closure.depth + STEPS)
    nx = layout.nx
    ny = layout.ny
    count = len(samples)
    t = fitted.clock.origin_time + dt * np.arange(count)
    clock = t - fitted.clock.zero
    inputs = nx + ny + fitted.known.features

    def flat(first: int, channels: int) -> Floats:
        return samples[:, first : first + channels].reshape(count, -1).copy()

    before, after = (
        prepared.trend.at(at).T if prepared.trend else np.zeros((count, 1))
        for at in (clock, clock + dt)
    )
    x = stepped = flat(0, nx) + before
    # A kernel magnifies rounding, so Python gets what C will work out from these rows.
    samples[:, :nx] = (x - before).reshape(count, nx, -1)
    if fitted.known.stepped:
        unchanged = flat(0, nx) + after
        stepped = unchanged + dt * flat(nx + ny, nx)
        samples[:, nx + ny : inputs] = ((stepped - unchanged) / dt).reshape(count, nx, -1)
    waves = cycles.waves(prepared.periods, dt, clock)
    first = inputs + len(layout.input_names)
    samples[:, first : first + len(waves)] = waves.T[..., None]
    values = np.moveaxis(samples[:, : first + len(waves)], 0, 2)
    record = Record(
        values, nx, dt, fitted.known.features, len(layout.input_names), prepared.periods
    )
    record = with_signals(record, closure.signals)
    _, distinct_inputs = np.unique(input_places(layout), return_index=True)
    u = flat(inputs, len(layout.input_names))[:, distinct_inputs]
    white, y = _run(fitted.closure, record, clock)
    return np.column_stack([t, x, u, stepped, white, y + fitted.trend_in_y(clock).T])


def _run(closure: Closure, record: Record, clock: Floats) -> tuple[Floats, Floats]:
    """The white numbers that each step uses, and y. Everything but y follows the samples."""
    samples = np.moveaxis(record.values, 2, 0)
    depth = closure.depth
    wide = samples[..., None].repeat(LANES, axis=-1)
    memory = Memory(closure, wide[: depth + 1].copy(), np.random.default_rng(0), noisy=True)
    y = samples[:, memory.y_channels].reshape(len(samples), -1).copy()
    white = np.zeros((len(samples), 1 + closure.rule.ahead, y.shape[1]))
    same_numbers = np.random.default_rng(0)
    for time in range(depth, len(samples)):
        memory.now = time
        predicted = memory.y().copy()
        memory.slot()[:] = wide[time]
        memory.y()[:] = predicted
        memory.look_ahead(record, clock[time : time + 1])
        for k in range(time + closure.rule.ahead + 1 - memory.predicted):
            white[time, k] = same_numbers.standard_normal((y.shape[1], LANES))[:, 0]
        y[time] = memory.held()[..., 0].ravel()
    return white.reshape(len(samples), -1), y
