"""Advance x over one step of the known dynamics, by the classical Runge-Kutta method.

    dx = E[a(x, y) | z] dt + E[b bᵀ | z]^½ dW

This is equation 3 of Jiang and Harlim (arXiv:1905.08082). If a is linear in y and b is free of it,
the mean of y is enough. Otherwise both are averaged over the conditional law.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, evenly, psd_root
from missingdyn._util.errors import InputError
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record

# Of x and y, each (member, value); if the dynamics are forced, also of the time and the inputs.
Field = Callable[..., Floats]
OBSERVED = "observed"
RECOVERED = "recovered"
INCREMENT = "increment"
_PROBES = 61

_FAR = 37  # standard deviations; beyond, exp would underflow, which is slow


def driven_rk4(rate: Callable[[Floats, float], Floats], x: Floats, h: Any, steps: int) -> Floats:
    """Classical Runge-Kutta steps of length h. `rate` gets x, and the share of all steps so far."""
    for step in range(steps):
        k1 = rate(x, step / steps)
        k2 = rate(x + h / 2 * k1, (step + 0.5) / steps)
        k3 = rate(x + h / 2 * k2, (step + 0.5) / steps)
        k4 = rate(x + h * k3, (step + 1) / steps)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x


def rk4(rate: Callable[[Floats], Floats], x: Floats, h: float, steps: int = 1) -> Floats:
    """The same for a rate that depends on x alone."""
    return driven_rk4(lambda at, _: rate(at), x, h, steps)


def to_rows(state: Floats) -> Floats:
    """From (channel, site, member) to the (member, value) that drift functions take."""
    return state.reshape(-1, state.shape[-1]).T


def from_rows(rows: Floats, sites: int) -> Floats:
    return rows.T.reshape(-1, sites, len(rows))


class Drive(NamedTuple):
    """When a step begins, (member,), and the inputs at its two ends, (member, value)."""

    time: Floats
    before: Floats
    after: Floats

    @classmethod
    def of(cls, record: Record, times: Ints, step: int = 0) -> "Drive":
        now = np.clip(times + step, 0, record.length - 1)
        before, after = (_input_rows(record, at) for at in (now - 1, now))
        # A record does not hold the input at the first sample of a trajectory.
        before = np.where(np.isnan(before), after, before)
        return cls(clock_of(record, times, step), before, after)

    def at(self, share: float, dt: float) -> tuple[Floats, Floats]:
        """The time and the inputs, a share of the way through the step."""
        return self.time + share * dt, self.before + share * (self.after - self.before)


def clock_of(record: Record, times: Ints, step: int) -> Floats:
    """The time some steps after samples. Beyond either end of the record, the clock runs on."""
    known = np.clip(times, 0, record.length - 1)
    return record.time_of(known) + (times + step - known) * record.dt


def _input_rows(record: Record, times: Ints) -> Floats:
    return record.inputs[..., times].reshape(record.n_inputs * record.sites, len(times)).T


class Quadrature(NamedTuple):
    """Values of y, (node, channel, site, member), with their weights, (node, site, member)."""

    nodes: Floats
    weights: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, (channel, site, member)."""
        weights = self.weights[:, None]
        mean = (weights * self.nodes).sum(axis=0)
        return mean, np.sqrt((weights * (self.nodes - mean) ** 2).sum(axis=0))

    def density(self, points: Floats, width: float) -> Floats:
        """Of each channel at some points, (channel, site, member, point), by Gaussian kernels.

        Their `width` is a share of the spread. The nodes are drawn in, so that the variance stays.
        """
        mean, spread = (each[..., None] for each in self.moments())
        width_of_each = width * np.maximum(spread, np.sqrt(TINY))
        total = np.zeros(())
        for node, weight in zip(*self, strict=True):
            centre = mean + np.sqrt(1 - width**2) * (node[..., None] - mean)
            distance = np.minimum(np.abs(points - centre) / width_of_each, _FAR)
            total = total + weight[..., None] * np.exp(-(distance**2) / 2)
        return total / (np.sqrt(2 * np.pi) * width_of_each)

    def mean_of(self, drift: Field, rows: Floats) -> Floats:
        """E[a(x, Y)], for x as (member, value)."""
        return (self._shares(rows) * self._values(drift, rows)).sum(axis=0)

    def mean_square(self, diffusion: Field, rows: Floats) -> Floats:
        """E[b bᵀ], as (member, value, value), or as (member, value) if b is a diagonal."""
        b = self._values(diffusion, rows)
        if b.ndim == 3:
            return (self._shares(rows) * b**2).sum(axis=0)
        weighted = b * np.sqrt(self._shares(rows))[..., None]
        return np.einsum("amis,amjs->mij", weighted, weighted)

    def _values(self, function: Field, rows: Floats) -> Floats:
        """(node, member, ...), from one call."""
        count = len(self.nodes)
        y = self.nodes.transpose(0, 3, 1, 2).reshape(count * len(rows), -1)
        values = function(np.tile(rows, (count, 1)), y)
        return values.reshape(count, len(rows), *values.shape[1:])

    def _shares(self, rows: Floats) -> Floats:
        """The weight of each value's site, (node, member, value)."""
        channels = rows.shape[1] // self.weights.shape[1]
        return np.tile(self.weights, (1, channels, 1)).transpose(0, 2, 1)


@dataclass(frozen=True)
class Dynamics:
    """dx = drift(x, y) dt + diffusion(x, y) dW, with the values on the last axis.

    `diffusion` returns (member, value, source), or (member, value) for a diagonal matrix. Without
    a drift, dx/dt is y itself. `averaged` says that the mean of y is not enough: the drift is
    nonlinear in y, or the diffusion depends on it. `curved` says the first of those, or that the
    diffusion joins the y of several sites.

    `features` takes x and the `Drive`. If `stepped`, the first features are what the user's own
    solver adds to x per unit time, and there is no drift.
    """

    drift: Field | None = None
    diffusion: Field | None = None
    substeps: int = 1
    averaged: bool = False
    curved: bool = False
    forced: bool = False
    features: Callable[[Floats, Drive], Floats] | None = None
    stepped: bool = False
    takes_one_state: bool = False  # in each call, so an ensemble needs many
    interpreted: bool = False  # a user's Python, which costs much for each call whatever its size
    compiler: Callable[[], Any] | None = None  # gives the drift as `compiled_loop.rate` does

    # The steps that repay compiling: about two seconds of NumPy.
    worth_compiling: ClassVar[int] = 20_000

    def repays_compiling(self, steps: int) -> bool:
        """Without a drift there is little to compile."""
        return steps >= (self.worth_compiling if self.drift else self.worth_compiling // 50)

    def flow(self, x: Floats, y: Floats, dt: float) -> Floats:
        """One step without noise or forcing. States here are (channel, site, member)."""
        drift = self.drift
        held = to_rows(y)
        if drift is None:
            return x + dt * y
        rows = rk4(lambda at: drift(at, held), to_rows(x), dt / self.substeps, self.substeps)
        return rows.T.reshape(x.shape)

    def driven_flow(self, x: Floats, y: Floats, dt: float, drive: Drive) -> Floats:
        """As `flow`, for a drift that may read the time and the inputs."""
        drift = self.drift
        held = to_rows(y)
        if drift is None or not self.forced:
            return self.flow(x, y, dt)

        def rate(at: Floats, share: float) -> Floats:
            return drift(at, held, *drive.at(share, dt))

        return driven_rk4(rate, to_rows(x), dt / self.substeps, self.substeps).T.reshape(x.shape)

    def frozen(self, drive: Drive, dt: float) -> "Dynamics":
        """With the time and the inputs held at the middle of the step."""
        time, inputs = drive.at(0.5, dt)

        def hold(function: Any) -> Field:
            def held(x: Floats, y: Floats) -> Floats:
                copies = len(x) // len(time)  # a `Quadrature` stacks one for each node
                return function(x, y, np.tile(time, copies), np.tile(inputs, (copies, 1)))

            return function and held

        if not self.forced:
            return self
        return replace(self, drift=hold(self.drift), diffusion=hold(self.diffusion), forced=False)

    def at_times(self, record: Record, times: Ints) -> "Dynamics":
        """With the time and the inputs of these samples."""
        drive = Drive.of(record, times)
        return self.frozen(drive._replace(after=drive.before), 0.0)

    def step(
        self,
        x: Floats,
        y: Floats,
        dt: float,
        rng: np.random.Generator | None,
        law: Quadrature | None = None,
        rate_near: Callable[[Floats], Callable[[Floats], Floats]] | None = None,
    ) -> Floats:
        """One step, with the diffusion if there is a random stream.

        With a `law`, the diffusion is the root of E[b bᵀ]. `rate_near` replaces the drift at y by a
        function of x alone, which holds near the rows that it is given.
        """
        drift = self.drift
        diffusion = rng and self.diffusion
        if drift is None or not (diffusion or rate_near):
            return self.flow(x, y, dt)
        law = law or Quadrature(y[None], np.ones((1, 1, 1)))
        held = to_rows(y)
        rows = to_rows(x)
        h = dt / self.substeps
        for _ in range(self.substeps):
            rate = rate_near(rows) if rate_near else lambda at: drift(at, held)
            force: Floats | float = 0.0
            if rng and diffusion:
                # As a steady force, the Itô increment makes additive noise second order.
                force = _gaussian(law.mean_square(diffusion, rows), rng) / np.sqrt(h)
            rows = rk4(lambda at, rate=rate, force=force: rate(at) + force, rows, h)  # type: ignore[misc]
        return rows.T.reshape(x.shape)


@dataclass(frozen=True)
class Setup:
    """A record with its y, and the dynamics that take that y.

    `source` says where y came from: it is "observed", "recovered" from x and an additive drift,
    or the whole "increment" of x per unit time.
    """

    record: Record
    layout: Layout
    dynamics: Dynamics
    source: str
    remarks: tuple[str, ...] = ()
    unused: Mapping[str, str] = field(default_factory=dict)  # what the user gave in vain, and why


class Probes(NamedTuple):
    """Some states of a record, as rows (member, value), at which a user's functions are tried."""

    x: Floats
    y: Floats
    drive: Drive


def probes(record: Record, with_extremes: bool = False) -> Probes:
    """y is zero if it is not observed. A change to a drift may act only at a channel's extremes."""
    if not record.complete.any():
        raise InputError("No time has all the variables. Leave out those with the most gaps.")
    # The rows are never square, so that a transposed result has another shape.
    count = _PROBES + 1 if record.nx * record.sites == _PROBES else _PROBES
    times = np.resize(evenly(np.flatnonzero(record.complete), count), count)
    if with_extremes:
        extremes = [
            np.argmax(np.where(record.complete, sign * reduce(channel, axis=0), -np.inf))
            for channel in record.values[:_PROBES]
            for sign, reduce in ((1, np.max), (-1, np.min))
        ]
        times = np.append(times, extremes)
        times = times[int(len(times) == record.nx * record.sites) :]
    x = to_rows(record.x[..., times])
    y = to_rows(record.y[..., times]) if record.ny else np.zeros_like(x)
    return Probes(x, y, Drive.of(record, times))


def results(dynamics: Dynamics, states: Probes, dt: float) -> Floats:
    """The drift, the diffusion and the features at some states, side by side."""
    frozen = dynamics.frozen(states.drive, dt)
    x = states.x
    columns = [f(x, states.y).reshape(len(x), -1) for f in (frozen.drift, frozen.diffusion) if f]
    if dynamics.features:
        columns.append(dynamics.features(x, states.drive))
    return np.hstack([np.empty((len(x), 0)), *columns])


def reads_time(dynamics: Dynamics, states: Probes, dt: float) -> bool:
    """Whether the user's functions use t. One written for SciPy takes it, needed or not."""
    if not dynamics.forced:
        return False
    at_other_times = states._replace(drive=states.drive._replace(time=states.drive.time[::-1]))
    with np.errstate(all="ignore"):
        usual, changed = (results(dynamics, each, dt) for each in (states, at_other_times))
    return not np.array_equal(usual, changed)


def as_matrices(covariance: Floats) -> Floats:
    """(member, value, value), from those or from their diagonals."""
    if covariance.ndim == 3:
        return covariance
    return covariance[..., None] * np.eye(covariance.shape[1])


def _gaussian(covariance: Floats, rng: np.random.Generator) -> Floats:
    """A draw for each member, from covariances or from their diagonals."""
    white = rng.standard_normal(covariance.shape[:2])
    if covariance.ndim == 2:
        return np.sqrt(covariance) * white
    return np.einsum("mij,mj->mi", psd_root(np.nan_to_num(covariance)), white)
