"""Simulated experiments with known starts, fitted beside lmfit with solve_ivp."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import missingdyn as md
from benchmarks.completion.problems import Array
from benchmarks.measure import Work, isolated, show

_TOLERANCE = 1e-7  # of the peer's solver; its differences need that to give right errors
_DIFFERENCE = 1e-7  # the square of the relative step of those differences


class Experiment(NamedTuple):
    """`rates(t, states, **parameters)` gives a list. The first `measured` states are."""

    rates: Callable[..., list[Any]]
    truth: dict[str, float]
    starts: list[list[float]]
    times: Array
    measured: int
    noise: float

    def solved(self, start: list[float], values: dict[str, float], tolerance: float) -> Array:
        def rate(t: float, x: Array) -> list[Any]:
            return self.rates(t, x, **values)

        span = 0, self.times[-1]
        found = solve_ivp(rate, span, start, "LSODA", self.times, rtol=tolerance, atol=tolerance)
        return np.asarray(found.y[: self.measured].T)

    def runs(self) -> Array:
        clean = np.array([self.solved(start, self.truth, 1e-11) for start in self.starts])
        return np.asarray(clean + self.noise * np.random.default_rng(0).normal(size=clean.shape))

    @property
    def guesses(self) -> dict[str, float]:
        return {name: 0.7 * value for name, value in self.truth.items()}


def _outbreak(t: Any, x: Any, beta: Any, gamma: Any) -> list[Any]:
    return [(beta * x[1] / 1000 - gamma) * x[0], -beta * x[0] * x[1] / 1000]


def _kinetics(t: Any, x: Any, k1: Any, k2: Any, k3: Any) -> list[Any]:
    return [-k1 * x[0], k1 * x[0] - k2 * x[1] + k3 * x[2], k2 * x[1] - k3 * x[2]]


def _doses(t: Any, x: Any, uptake: Any, removal: Any, volume: Any) -> list[Any]:
    return [uptake * x[1] / volume - removal * x[0], -uptake * x[1]]


def _heater(t: Any, x: Any, gain: Any, tau: Any, dead: Any) -> list[Any]:
    return [(gain * (t > dead) - x[0]) / tau]


EXPERIMENTS = {
    "outbreak": Experiment(
        _outbreak, {"beta": 1.5, "gamma": 0.4}, [[1, 999]], np.arange(1.0, 16), 1, 15
    ),
    "kinetics": Experiment(
        _kinetics, {"k1": 0.3, "k2": 0.2, "k3": 0.05}, [[1, 0, 0]], np.arange(1.0, 20, 2), 3, 0.01
    ),
    "twelve doses": Experiment(
        _doses,
        {"uptake": 1.5, "removal": 0.08, "volume": 0.5},
        [[0, dose] for dose in np.linspace(3, 6, 12)],
        np.geomspace(0.25, 24, 10),
        1,
        0.5,
    ),
    "dead time": Experiment(
        _heater, {"gain": 30, "tau": 150, "dead": 16.5}, [[0]], np.arange(1.0, 800), 1, 0.2
    ),
}


def _fitting(each: Experiment) -> Callable[[], md.EquationModel]:
    names = [f"x{k}" for k in range(len(each.starts[0]))]
    columns = [f"start of {name}" for name in names]
    tables = [
        pd.DataFrame(run, columns=names[: each.measured]).assign(
            time=each.times, **dict(zip(columns, start, strict=True))
        )
        for run, start in zip(each.runs(), each.starts, strict=True)
    ]

    def drift(x: Array, t: Array, **values: Any) -> Array:
        return np.stack(each.rates(t[..., 0], np.moveaxis(x, -1, 0), **values), axis=-1)

    hidden = zip(names[each.measured :], each.starts[0][each.measured :], strict=True)
    options: dict[str, Any] = {
        "parameters": each.guesses,
        "unobserved": dict(hidden),
        "initial": dict(zip(names, columns, strict=True)),
        "initial_time": 0,
        "observation_noise": each.noise,
        "process_noise": [],
    }
    return lambda: md.fit_equations(tables, dynamics=drift, **options)


def _ours(name: str) -> Work:
    fitting = _fitting(EXPERIMENTS[name])
    return lambda: fitting().parameters.to_numpy()


def _theirs(name: str) -> Work:
    import lmfit

    each = EXPERIMENTS[name]
    runs = each.runs()

    def residuals(parameters: Any) -> Array:
        values = parameters.valuesdict()
        return np.ravel([each.solved(start, values, _TOLERANCE) for start in each.starts] - runs)

    def work() -> Array:
        found = lmfit.minimize(residuals, lmfit.create_params(**each.guesses), epsfcn=_DIFFERENCE)
        return np.array([[p.value, p.stderr] for p in found.params.values()])

    return work


def beside_lmfit() -> None:
    """`apart` is the largest difference of a value, in lmfit's standard errors."""
    rows = []
    for name in EXPERIMENTS:
        ours, theirs = (isolated(prepare, name, repeats=2) for prepare in (_ours, _theirs))
        apart = np.abs(ours.answer[:, 0] - theirs.answer[:, 0]) / theirs.answer[:, 1]
        row = {"experiment": name, "s": ours.best, "lmfit (s)": theirs.best}
        rows.append(row | {"apart": apart.max(), "MB": ours.megabytes})
    show(rows)
