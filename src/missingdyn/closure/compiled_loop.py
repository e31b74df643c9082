"""Run one member wholly in compiled code, where NumPy's cost for each call would dominate.

This is a shortcut for the commonest parts. A closure with any other takes the runner's plain way.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from missingdyn._util.arrays import Floats, Ints, chunks
from missingdyn._util.errors import FunctionError
from missingdyn._util.jit import LANES, padded
from missingdyn.closure.closure import Closure
from missingdyn.closure.compiled_kernels import Tape, aligned, take_steps, tape_of
from missingdyn.closure.constraints import Bounds, Range, Restoring
from missingdyn.closure.ensemble import Ensemble
from missingdyn.closure.noise.gaussian import GaussianNoise
from missingdyn.data.record import cycle_waves
from missingdyn.dynamics.user_code import Call

_STRETCH_VALUES = 2**15  # the history of a stretch of steps should leave the cache to the tape
_VECTOR = numba.float64[::1]


class Rate(NamedTuple):
    """`function(x, y, out, parameters)` writes dx/dt to `out`; all four are flat arrays."""

    function: Any
    parameters: Floats


@cache
def _compiled(function: Callable[..., None]) -> Any:
    return numba.cfunc(numba.void(*[_VECTOR] * 4), error_model="numpy")(function)


def rate(function: Callable[..., None], *parameters: float) -> Rate:
    return Rate(_compiled(function), np.array(parameters, dtype=float))


def rate_of_call(call: Call) -> Rate | None:
    """The user's drift, if Numba can compile it for one state."""
    additive = "y" not in call.roles
    args = call.args[: call.roles.count("args")]
    if call.keywords or call.roles[: len(call.roles) - len(args)] not in (("x",), ("x", "y")):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            source = getattr(call.function, "py_func", call.function)
            drift = numba.njit(source, boundscheck=True, error_model="numpy")

            def added(x: Any, y: Any) -> Any:
                return np.asarray(drift(x.copy(), *args)) + y

            def given(x: Any, y: Any) -> Any:
                return np.asarray(drift(x.copy(), y.copy(), *args))

            rates = numba.njit(added if additive else given, error_model="numpy")

            # No exception can leave compiled code of this kind. NaN ends the run; see `_explain`.
            def guarded(x: Any, y: Any, out: Any, _: Any) -> None:
                try:
                    out[:] = rates(x, y)
                except Exception:
                    out[:] = np.nan

            return rate(guarded)
    except Exception:  # Numba's refusals are of many classes, and NumPy can run the drift anyway
        return None


def _y_itself(x: Any, y: Any, out: Any, _: Any) -> None:
    for i in range(len(y)):
        out[i] = y[i]


class _Program(NamedTuple):
    """All that stays the same from step to step, in a form that Numba can take."""

    sites: int
    stride: int  # from one time to the next in the flat history
    dt: float
    substeps: int
    parameters: Floats
    ahead: int
    lags: Ints
    shares: Floats
    x_range: Floats
    y_range: Floats
    restoring: Floats
    restoring_rate: float
    bounds: Floats  # (lower, upper and tolerance; channel)
    limits_y: bool
    scaled: bool
    ar: Floats
    ma: Floats


class _Work(NamedTuple):
    """Arrays that each step overwrites, so that none has to allocate."""

    x: Floats
    trial: Floats
    slope: Floats
    total: Floats
    y: Floats
    carried: Floats
    values: Floats
    scratch: Floats


class _Parts(NamedTuple):
    """Those that the loop knows, besides the terms."""

    noise: GaussianNoise | None
    y_range: Range | None
    restoring: Restoring | None
    bounds: Bounds | None


def _parts_of(closure: Closure) -> _Parts | None:
    known = [Range, Restoring, Bounds]  # in the order in which the loop applies them
    found: dict[type, Any] = {type(each): each for each in closure.constraints}
    in_order = [type(each) for each in closure.constraints] == [k for k in known if k in found]
    if not in_order or not isinstance(closure.noise, GaussianNoise | None):
        return None
    if Bounds in found and closure.noise:
        return None
    return _Parts(closure.noise, *map(found.get, known))


class Loop:
    """Advances the first member of an ensemble, a stretch of steps at a time."""

    def __init__(self, ensemble: Ensemble, parts: _Parts, tape: Tape, drift: Rate) -> None:
        self.ensemble = ensemble
        self.parts = parts
        self.tape = tape
        self.drift = drift
        self.memory = ensemble.memory
        self.record = ensemble.record

    def stretches(self, steps: int) -> Iterator[tuple[int, Floats]]:
        """The first step of each stretch, and its states (step, channel, site)."""
        memory = self.memory
        program = self._program()
        memory.predict(memory.now + program.ahead)
        work = self._work()
        past = memory.now
        kept = len(memory.history)
        length = max(kept, _STRETCH_VALUES // program.stride)
        flat = aligned(
            LANES + (kept + length) * program.stride
        )  # a window may start a little early
        states = flat[LANES:].reshape(-1, *memory.history.shape[1:3])
        states[:kept] = memory.history[..., 0]
        for first, stop in chunks([(0, steps)], length):
            count = stop - first
            now = LANES + past * program.stride
            self._drive(states[past : past + count + program.ahead], first)
            innovations = self._innovations(count)
            done = take_steps(
                flat, now, count, self.tape, program, work, innovations, self.drift.function
            )
            yield first, states[past : past + count]
            if done < count:
                self._explain(states[past + done, : memory.nx], work)
                self.ensemble.diverged_at[0] = first + done + 1
                return
            states[:kept] = states[count : count + kept]

    @np.errstate(all="ignore")
    def _explain(self, x: Floats, work: _Work) -> None:
        """Take the step that failed again in Python, where an error of the drift is raised."""
        record = self.record
        held = work.y.reshape(record.ny, record.sites, 1)
        again = self.ensemble.dynamics.flow(x[..., None], held, record.dt)
        low, high = self.memory.closure.x_range[:, :, None, None]
        if np.isnan(work.x).any() and ((low < again) & (again < high)).all():
            raise FunctionError(
                f"The drift fails at x = {x.ravel()} once its indices are checked. It reads "
                "beyond the end of an array there. Correct it."
            )

    def _drive(self, states: Floats, first: int) -> None:
        """Write the channels that are known beforehand into states (step, channel, site)."""
        record = self.record
        start = self.ensemble.times[0]
        steps = first + np.arange(len(states))
        times = np.minimum(start + steps, record.length - 1)
        if record.n_inputs:
            inputs = record.inputs[..., times]
            states[:, record.input_channels] = np.nan_to_num(inputs.transpose(2, 0, 1))
        for signal in self.ensemble.driven:
            known = record.values[signal.channels][..., times]
            states[:, signal.channels] = known.transpose(2, 0, 1)
        if record.periods:
            clock = record.time_of(start) + steps * record.dt
            waves = cycle_waves(record.periods, record.dt, clock)
            states[:, record.cycle_channels] = waves.T[..., None]

    def _innovations(self, steps: int) -> Floats:
        """(step, value), from the numbers that the first member of an ensemble would get."""
        noise = self.parts.noise
        if noise is None or not (self.memory.noisy or noise.warm_up):
            return np.empty((steps, 0))
        innovations = noise.innovation(self.memory.white(steps)[..., 0].T)
        return np.ascontiguousarray(innovations.reshape(-1, steps).T)

    def _program(self) -> _Program:
        """All that the loop needs besides the terms. An absent constraint has no limits."""
        closure = self.memory.closure
        record = self.record
        noise, y_range, restoring, bounds = self.parts
        weights = closure.rule.weights
        unlimited = np.outer([-np.inf, np.inf], np.ones(record.ny))
        return _Program(
            sites=record.sites,
            stride=record.values[..., 0].size,
            dt=float(record.dt),
            substeps=self.ensemble.dynamics.substeps,
            parameters=self.drift.parameters,
            ahead=closure.rule.ahead,
            lags=np.array(list(weights)),
            shares=np.array(list(weights.values()), dtype=float),
            x_range=np.ascontiguousarray(closure.x_range),
            y_range=y_range.limits if y_range else unlimited,
            restoring=restoring.limits if restoring else unlimited,
            restoring_rate=float(restoring.rate) if restoring else 0.0,
            bounds=np.vstack([bounds.limits, bounds.tolerance]) if bounds else np.empty((0, 0)),
            limits_y=bool(bounds and bounds.limits_y),
            scaled=bool(noise and noise.scale),
            ar=noise.ar if noise else np.empty(0),
            ma=noise.ma if noise else np.empty(0),
        )

    def _work(self) -> _Work:
        record = self.record
        x, trial, slope, total = (aligned(record.nx * record.sites) for _ in range(4))
        carried = self.memory.carried[..., 0].flatten()
        values = aligned(record.ny * padded(record.sites)).reshape(record.ny, -1)
        scratch = aligned(self.tape.scratch)
        return _Work(x, trial, slope, total, np.zeros_like(carried), carried, values, scratch)


def loop_for(ensemble: Ensemble) -> Loop | None:
    """None where a step needs something that only NumPy can do."""
    dynamics = ensemble.dynamics
    memory = ensemble.memory
    record = ensemble.record
    diffuses = dynamics.diffusion is not None and memory.noisy
    if dynamics.features or dynamics.forced or dynamics.averaged or diffuses or ensemble.forcing:
        return None
    parts = _parts_of(memory.closure)
    if len(ensemble.driven) < len(memory.closure.signals):
        return None
    if parts is None or memory.closure.reads_unknown_drivers(record):
        return None
    if dynamics.drift is None:
        drift: Rate | None = rate(_y_itself)
    else:
        drift = dynamics.compiler() if dynamics.compiler else None
    if drift is None:
        return None
    noise = parts.noise
    regressions = [memory.closure.mean, *([noise.scale] if noise and noise.scale else [])]
    tape = tape_of(regressions, len(record.values), record.sites)
    if tape:
        return Loop(ensemble, parts, tape, drift)
    return None
