"""Recover the missing term y from x, where it was not observed.

    x(t + dt) = the flow of dx/dt = drift(x) + y over dt, solved for a constant y

This is the discrete-time model error of Chorin and Lu, PNAS 112 (2015) 9804. `set_up` also turns
the user's functions into the dynamics of a run.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, chunks
from missingdyn._util.errors import InputError, spelled
from missingdyn.closure.delay_vector import AngleWaves, with_signals
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record, Rules
from missingdyn.data.transforms import Trend
from missingdyn.dynamics.integrate import (
    INCREMENT,
    OBSERVED,
    RECOVERED,
    Drive,
    Dynamics,
    Field,
    Probes,
    Setup,
    from_rows,
    probes,
    to_rows,
)
from missingdyn.dynamics.user_code import SINGLY, Call, Known, call_of, tried

_MOST_SUBSTEPS = 256
_STEP_ACCURACY = 1e-3  # the closure learns whatever error is left
_MOST_ITERATIONS = 200
_PLAIN_ITERATIONS = 4
_VALUES_AT_ONCE = 2**16  # RK4's temporaries then stay in the cache
_CONVERGED = 1e-10  # as a share of a value
_ROUNDING = 1e-14  # as a share of the largest value at its time
_STIFF = "If the model is stiff, define its own solver step(x, dt) in place of the drift."

_STRAIGHT = 1e-6  # a drift that bends less than this share of its size is linear in y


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
    change = last_residual = y.copy()
    for iteration in range(_MOST_ITERATIONS):
        now = record.x[..., times[left]]
        then = record.x[..., times[left] + 1]
        reached = dynamics.driven_flow(now, y[..., left], dt, Drive.of(record, times[left]))
        residual = record.rules.difference(then, reached)
        gain: Floats | float
        if iteration < _PLAIN_ITERATIONS:
            gain = 1 / dt
        else:
            gain = _secant(change, last_residual - residual, dt)
        y[..., left] += gain * residual
        size = np.abs(now) + np.abs(then) + np.abs(y[..., left]) * dt
        allowed = _CONVERGED * size + _ROUNDING * size.max(axis=(0, 1))
        going = ~(np.abs(residual) <= allowed).all(axis=(0, 1))
        left = left[going]
        change = (gain * residual)[..., going]
        last_residual = residual[..., going]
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


def set_up(
    record: Record,
    layout: Layout,
    known: Known | None,
    like: Dynamics | None = None,
    trend: Trend | None = None,
    states: Probes | None = None,
) -> Setup:
    """`like` and `states` come from the fit, so that later data cannot change what it decided."""
    known = known or Known()
    has_model = known.has_model
    if not has_model:  # then whatever was observed must be forecast
        record = replace(record, nx=record.nx + record.ny)
        layout = replace(layout, x=layout.x + layout.y, y=())
    dynamics = Dynamics()
    remarks: list[str] = []
    unused: dict[str, str] = {}
    if has_model or known.features:
        states = states or probes(record)
        functions = _Functions.of(known, record, layout, states, trend)
        dynamics = functions.dynamics()
        remarks = functions.remarks()
        unused = _unused(known, functions.calls)
        record = record.with_features(features_of(record, dynamics))
    if dynamics.drift:
        assert states is not None
        steps = like.substeps if like else substeps(dynamics, record, states)
        averaged, curved = _needs_law(dynamics.frozen(states.drive, record.dt), states, record)
        dynamics = replace(dynamics, substeps=steps, averaged=averaged, curved=curved)
    if not record.ny and not dynamics.drift:
        record = replace(record, moved_by="stepper" if dynamics.stepped else "y")
    record = with_signals(record, AngleWaves.of(record))
    if record.ny:
        return Setup(record, layout, dynamics, OBSERVED, tuple(remarks), unused)
    record = record.with_y(missing_term(record, dynamics))
    source = RECOVERED if has_model else INCREMENT
    return Setup(record, with_rates_as_y(layout), dynamics, source, tuple(remarks), unused)


def _unused(known: Known, calls: dict[str, Call]) -> dict[str, str]:
    unused = {}
    if known.step and "step" not in calls:
        unused["step"] = "the dynamics also define a drift, which is used in its place"
    if known.diffusion and "diffusion" not in calls:
        unused["diffusion"] = "without a drift and an observed y, the closure's noise stands for it"
    taken = max(call.roles.count("args") for call in calls.values())
    if taken < len(known.args):
        unused["args"] = f"no function of the dynamics takes the last {len(known.args) - taken}"
    return unused


def with_rates_as_y(layout: Layout) -> Layout:
    variables = tuple(
        replace(
            v,
            name=f"{v.name}_missing",
            long_name=f"missing part of the rate of change of {v.name}",
            units=v.units and f"{v.units} per unit time",
            alias=v.alias and f"{v.alias}_missing",
        )
        for v in layout.x
    )
    return replace(layout, y=variables)


@dataclass(frozen=True)
class _Functions:
    """The user's functions, tried on real states. They see x with its trend; a run does not."""

    calls: dict[str, Call]
    input_columns: Ints  # on a grid, the record repeats an input with one value at every site
    trend: Trend | None
    sites: int
    dt: float
    rules: Rules

    @classmethod
    def of(
        cls, known: Known, record: Record, layout: Layout, states: Probes, trend: Trend | None
    ) -> "_Functions":
        """Call each of the user's functions on some states, to learn how it takes an ensemble."""
        offered = {role for role, count in (("y", record.ny), ("u", record.n_inputs)) if count}
        # A recovered y includes the diffusion, so the closure's noise stands for both.
        names = ["drift", "diffusion"] if record.ny else ["drift"]
        names = [*(names if known.drift else ["step"]), "features"]
        calls = {
            name: call_of(getattr(known, name), name, known.args, record.dt, offered)
            for name in names
            if getattr(known, name)
        }
        _check_y(calls.get("drift") or calls.get("step"), record)
        functions = cls(
            {},
            np.unique(input_places(layout), return_index=True)[1],
            trend,
            record.sites,
            record.dt,
            record.rules,
        )
        seen = states._replace(x=functions._raised(states.x, states.drive.time))
        inputs = states.drive.after[:, functions.input_columns]
        return replace(functions, calls={n: tried(c, seen, inputs) for n, c in calls.items()})

    def remarks(self) -> list[str]:
        return [f"Called {call} {call.manner}." for call in self.calls.values()]

    def dynamics(self) -> Dynamics:
        calls = self.calls
        forced = bool(self.trend) or any({"t", "u"} & set(call.roles) for call in calls.values())
        return Dynamics(
            self._unforced(self._drift, forced) if "drift" in calls else None,
            self._unforced(self._diffusion, forced) if "diffusion" in calls else None,
            forced=forced,
            features=self._features if calls.keys() & {"step", "features"} else None,
            stepped="step" in calls,
            takes_one_state=any(call.manner == SINGLY for call in calls.values()),
            interpreted=True,
            compiler=_Compiler(calls["drift"]) if "drift" in calls else None,
        )

    def _unforced(self, field: Field, forced: bool) -> Field:
        if forced:
            return field
        width = self.input_columns.max(initial=-1) + 1
        return lambda x, y: field(x, y, np.zeros(len(x)), np.empty((len(x), width)))

    def _raised(self, x: Floats, time: Floats) -> Floats:
        return x + self.trend.at(time).T if self.trend else x

    def _call(self, name: str, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        return self.calls[name](self._raised(x, t), y, t, u[:, self.input_columns])

    def _drift(self, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        rates = self._call("drift", x, y, t, u)
        if "y" not in self.calls["drift"].roles:
            rates += y
        if self.trend:
            return rates - self.trend.rate(t).T
        return rates

    def _diffusion(self, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        return self._call("diffusion", x, y, t, u)

    def _features(self, x: Floats, drive: Drive) -> Floats:
        """(member, value): the rate of change by a solver, and then the user's features."""
        arguments = (x, np.zeros_like(x), drive.time, drive.after)
        columns = []
        if "step" in self.calls:
            unchanged = self._raised(x, drive.time + self.dt)
            after = self._call("step", *arguments)
            change = self.rules.difference(*(from_rows(r, self.sites) for r in (after, unchanged)))
            columns.append(to_rows(change) / self.dt)
        if "features" in self.calls:
            own = self._call("features", *arguments)
            # Features that do not come one for each site hold for the whole grid.
            columns.append(own.repeat(self.sites, axis=1) if own.shape[1] % self.sites else own)
            if "drift" in self.calls and "y" not in self.calls["drift"].roles:
                columns.append(self._call("drift", *arguments))
        return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class _Compiler:
    """Compiles a drift when it is first needed, once in each process."""

    drift: Call

    def __call__(self) -> object:
        return self._rate

    def __reduce__(self) -> tuple[type, tuple[Call]]:
        return _Compiler, (self.drift,)  # machine code cannot go to another process

    @cached_property
    def _rate(self) -> object:
        from missingdyn.closure.compiled_loop import rate_of_call

        return rate_of_call(self.drift)


def input_places(layout: Layout) -> Ints:
    """For each input value of a record, its place in the user's u."""
    places: list[int] = []
    first = 0
    for variable in layout.inputs:
        places += np.resize(
            first + np.arange(variable.size), max(variable.size, layout.sites)
        ).tolist()
        first += variable.size
    return np.array(places, dtype=np.int64)


def _check_y(call: Call | None, record: Record) -> None:
    if call is None:
        return
    if "y" in call.roles and not record.ny:
        raise InputError(
            f"{call} needs observations of y. Name them with {spelled('y')} or, if the missing "
            "term is additive, define drift(x) without it. Time must be called t, and inputs u."
        )
    if "y" not in call.roles and record.ny not in (0, record.nx):
        raise InputError(
            f"{call} takes y to be added to it, but x has {record.nx * record.sites} values and "
            f"y has {record.ny * record.sites}. Define drift(x, y)."
        )


def _needs_law(dynamics: Dynamics, states: Probes, record: Record) -> tuple[bool, bool]:
    """`Dynamics.averaged` and `Dynamics.curved`, from the functions at two values of y."""
    assert dynamics.drift is not None
    x = states.x
    y = states.y
    other = np.roll(states.y, 7, axis=0)  # any other sample will do
    ends = dynamics.drift(x, y), dynamics.drift(x, other)
    bend = dynamics.drift(x, (y + other) / 2) - (ends[0] + ends[1]) / 2
    if (np.abs(bend) > _STRAIGHT * np.abs(ends[0]).max(axis=0)).any():
        return True, True
    diffusion = dynamics.diffusion
    if diffusion is None:
        return False, False

    def changes(to: Floats) -> Any:
        """Of the diffusion, at each site."""
        differs = ~np.isclose(diffusion(x, y), diffusion(x, to), rtol=1e-9, atol=0)
        return differs.reshape(len(x), record.nx, record.sites, -1).any(axis=(0, 1, 3))

    middle = record.sites // 2
    at_one_site = np.where(np.arange(y.shape[1]) % record.sites == middle, other, y)
    return bool(changes(other).any()), bool(np.delete(changes(at_one_site), middle).any())
