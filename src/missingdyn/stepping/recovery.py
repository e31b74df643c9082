"""What the known dynamics make of a record: their features, their substeps, and the y they miss."""

from dataclasses import replace

import numpy as np

from missingdyn.data.record import Record
from missingdyn.stepping.dynamics import Drive, Dynamics, Probes, from_rows, to_rows
from missingdyn.support.arrays import Floats, Ints, chunks
from missingdyn.support.errors import InputError, spelled

_MOST_SUBSTEPS = 256
_STEP_ACCURACY = 1e-3  # the closure learns whatever error is left
_MOST_ITERATIONS = 200
_PLAIN_ITERATIONS = 4
_VALUES_AT_ONCE = 2**16  # RK4's temporaries then stay in the cache
_CONVERGED = 1e-10  # as a share of a value
_ROUNDING = 1e-14  # as a share of the largest value at its time
_STIFF = "If the model is stiff, define its own stepper step(x, dt) in place of the drift."


def features_of(record: Record, dynamics: Dynamics) -> Floats:
    """(feature, site, time); NaN where x is missing."""
    if dynamics.features is None:
        return record.values[:0]
    out = record.values[:0]
    for times in _batches(record, np.flatnonzero(record.x_known)):
        rows = dynamics.features(to_rows(record.x[..., times]), Drive.of(record, times))
        if not len(out):
            out = np.full((rows.shape[1] // record.sites, record.sites, record.length), np.nan)
        out[..., times] = from_rows(rows, record.sites)
    return out


@np.errstate(all="ignore")
def substeps(dynamics: Dynamics, record: Record, states: Probes) -> int:
    """The fewest RK4 steps for which doubling them hardly changes a step."""
    x = from_rows(states.x, record.sites)
    y = from_rows(states.y, record.sites)
    steps = 1
    coarse = dynamics.driven_flow(x, y, record.dt, states.drive)
    while steps <= _MOST_SUBSTEPS:
        fine = replace(dynamics, substeps=2 * steps).driven_flow(x, y, record.dt, states.drive)
        size = np.abs(fine - x).mean(axis=(1, 2)) + _CONVERGED * np.abs(x).max(axis=(1, 2))
        change = np.abs(fine - coarse).mean(axis=(1, 2))
        if np.isfinite(fine).all() and (change <= _STEP_ACCURACY * size).all():
            return steps
        steps = 2 * steps
        coarse = fine
    raise InputError(
        f"The drift cannot be integrated over a step of {record.dt:g}. Check that the drift and "
        f"the data use the same unit of time; {spelled('dt')} sets the step in the drift's unit. "
        f"{_STIFF}"
    )


def missing_term(record: Record, dynamics: Dynamics) -> Floats:
    """The constant forcing that carries x from each sample exactly to the next."""
    if dynamics.drift is None:
        change = np.diff(record.x, axis=2, append=np.nan)
        if not dynamics.stepped:
            return record.rules.difference(change, 0.0) / record.dt
        stepped = record.dt * record.values[record.feature_channels[: record.nx]]
        return record.rules.difference(change, stepped) / record.dt
    y = np.full_like(record.x, np.nan)
    usable = record.complete[:-1] & record.x_known[1:]
    if dynamics.forced and record.n_inputs:  # the sample before holds the input as a step begins
        usable &= np.append(False, np.isfinite(record.inputs[..., :-2]).all(axis=(0, 1)))
    for times in _batches(record, np.flatnonzero(usable)):
        y[..., times] = _forcing(times, record, dynamics)
    return y


@np.errstate(all="ignore")
def _forcing(times: Ints, record: Record, dynamics: Dynamics) -> Floats:
    """Correct y by what a step misses. Each time stops on its own, so it depends on no other."""
    y = np.zeros_like(record.x[..., times])
    left = np.arange(len(times))
    dt = record.dt
    change = last_miss = y.copy()
    for iteration in range(_MOST_ITERATIONS):
        now = record.x[..., times[left]]
        then = record.x[..., times[left] + 1]
        reached = dynamics.driven_flow(now, y[..., left], dt, Drive.of(record, times[left]))
        miss = record.rules.difference(then, reached)
        gain: Floats | float
        if iteration < _PLAIN_ITERATIONS:
            gain = 1 / dt
        else:
            gain = _secant(change, last_miss - miss, dt)
        y[..., left] += gain * miss
        size = np.abs(now) + np.abs(then) + np.abs(y[..., left]) * dt
        allowed = _CONVERGED * size + _ROUNDING * size.max(axis=(0, 1))
        going = ~(np.abs(miss) <= allowed).all(axis=(0, 1))
        left = left[going]
        change = (gain * miss)[..., going]
        last_miss = miss[..., going]
        if not len(left):
            return y
    raise InputError(
        f"The missing term cannot be recovered at sample {times[left[0]]}: the step is too long "
        f"for this drift. Check {spelled('dt')}, or sample more finely. {_STIFF}"
    )


def _secant(change: Floats, response: Floats, dt: float) -> Floats:
    """A drift that damps strongly hides most of a change of y, so the correction must be larger."""
    gain = (change * response).sum(axis=(0, 1)) / (response**2).sum(axis=(0, 1))
    return np.where(gain > 0, gain, 1 / dt)


def _batches(record: Record, times: Ints) -> list[Ints]:
    size = 1 + _VALUES_AT_ONCE // (record.nx * record.sites)
    return [times[first:stop] for first, stop in chunks([(0, len(times))], size)]
