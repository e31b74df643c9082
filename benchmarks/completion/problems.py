"""Equations that are known in part, each with a few noisy runs to fit and clean runs to test on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from benchmarks.skill.records import file_of

Array = np.ndarray


@dataclass
class Problem:
    """`options` go to `fit`. A test run is forecast from its first `given` rows.

    `true` has the true constants, and `unit` divides the RMSE in place of each run's spread.
    """

    x: list[str]
    drift: Callable[..., Array]
    options: dict[str, Any]
    train: list[pd.DataFrame]
    test: list[pd.DataFrame]
    given: int
    true: dict[str, float] = field(default_factory=dict)
    unit: float | None = None

    def score(self, forecasts: Sequence[Array]) -> float:
        """Each forecast is (time, x), for the rows after those that are given."""
        squares = []
        for forecast, run in zip(forecasts, self.test, strict=True):
            truth = run[self.x].to_numpy()[self.given :]
            squares.append(np.mean(((forecast - truth) / (self.unit or truth.std(axis=0))) ** 2))
        return float(np.sqrt(np.mean(squares))) if np.isfinite(squares).all() else np.inf


def rates(*each: Any) -> Array:
    return np.stack(np.broadcast_arrays(*each), axis=-1)


def solved(
    drift: Callable[..., Array],
    terms: Callable[..., Sequence[float]],
    starts: Sequence[Sequence[float]],
    times: Array,
    names: Sequence[str],
    inputs: dict[str, Callable[[Any], Any]] | None = None,
    **constants: float,
) -> list[pd.DataFrame]:
    """Exact runs of the drift with its true terms. Only the states with a name are kept."""
    inputs = inputs or {}

    def rate(t: float, x: Array) -> Array:
        u = np.array([each(t) for each in inputs.values()])
        return drift(x, np.array(terms(*x)), u, **constants)

    runs = []
    for start in starts:
        path = solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-12).y
        columns = {name: each(times) for name, each in inputs.items()}
        runs.append(
            pd.DataFrame({"time": times, **dict(zip(names, path, strict=False)), **columns})
        )
    return runs


def noisy(runs: Sequence[pd.DataFrame], seed: int, **sizes: float) -> list[pd.DataFrame]:
    rng, found = np.random.default_rng(seed), []
    for run in runs:
        errors = {name: size * rng.normal(size=len(run)) for name, size in sizes.items()}
        found.append(run.assign(**{name: run[name] + errors[name] for name in sizes}))
    return found


def every(step: float, count: int) -> Array:
    return step * np.arange(count)


def predators(seed: int) -> Problem:
    """Lotka-Volterra without its meetings; one cycle to fit, and nine ahead"""

    def drift(x: Array, y: Array, u: Array) -> Array:
        return rates(1.3 * x[..., 0], -1.8 * x[..., 1]) + y

    def meetings(prey: float, hunters: float) -> list[float]:
        return [-0.9 * prey * hunters, 0.8 * prey * hunters]

    x = ["prey", "hunters"]
    test = solved(drift, meetings, [[0.4425, 4.628]], every(0.1, 501), x)
    train = noisy([test[0][:51]], seed, prey=0.022, hunters=0.014)
    return Problem(x, drift, {"unknown": {"eaten": x, "fed": x}}, train, test, 51)


def pendulum(seed: int, samples: int = 200) -> Problem:
    """A pendulum with a guessed constant and unknown friction"""

    def drift(x: Array, y: Array, u: Array, k: float) -> Array:
        return rates(x[..., 1], y[..., 0] - k * np.sin(x[..., 0]))

    def released(angles: Sequence[float], count: int) -> list[pd.DataFrame]:
        starts = [[angle, 0] for angle in angles]
        return solved(
            drift,
            lambda q, w: [-(0.1 + 0.08 * abs(w)) * w],
            starts,
            every(0.05, count),
            "qw",
            k=9.81,
        )

    train = noisy(released([1, 1.8, 2.6], samples), seed, q=0.01, w=0.03)
    options = {"unknown": {"friction": ["w"]}, "parameters": {"k": 8.0}}
    return Problem(
        ["q", "w"], drift, options, train, released([0.7, 1.4, 2.9], 230), 30, {"k": 9.81}
    )


def brusselator(seed: int) -> Problem:
    """The Brusselator, fitted where it settles and tested where it oscillates"""

    def drift(x: Array, y: Array, u: Array) -> Array:
        converted = u[..., 0] * x[..., 0] - y[..., 0]
        return rates(1 - x[..., 0] - converted, converted)

    def at(b: float, starts: list[list[float]], count: int) -> list[pd.DataFrame]:
        steady = {"b": lambda t: b + 0 * t}
        return solved(drift, lambda p, q: [p * p * q], starts, every(0.1, count), "pq", steady)

    train = [run for b in (1.2, 1.5, 1.8) for run in at(b, [[0.5, 3], [2, 0.7]], 150)]
    test = [run for b in (2.3, 3) for run in at(b, [[0.8, 2.8]], 320)]
    options = {"unknown": {"reaction": ["p", "q"]}, "inputs": ["b"]}
    return Problem(["p", "q"], drift, options, noisy(train, seed, p=0.005, q=0.005), test, 20)


def reactor(seed: int) -> Problem:
    """Six batches of a culture at uneven times, whose growth is no polynomial"""

    def drift(x: Array, y: Array, u: Array) -> Array:
        return x[..., 1:] * rates(-2 * y[..., 0], y[..., 0] - 0.02)

    def haldane(food: float, cells: float) -> list[float]:
        return [0.6 * food / (1.5 + food + food**2 / 8)]

    x, rng, train = ["food", "cells"], np.random.default_rng(seed), []
    for start in ([4, 0.3], [6, 0.6], [8, 0.2], [10, 0.5], [12, 0.3], [7, 0.4]):
        times = np.append(0, rng.uniform(0.4, 2, 19).cumsum())
        train += solved(drift, haldane, [start], times, x)
    test = solved(drift, haldane, [[5, 0.4], [9, 0.25], [11, 0.6]], every(0.5, 49), x)
    train = noisy(train, seed, food=0.05, cells=0.05)
    return Problem(x, drift, {"unknown": {"growth": ["food"]}}, train, test, 5)


def epidemic(seed: int) -> Problem:
    """An epidemic whose exposed are never counted"""

    def drift(x: Array, y: Array, u: Array) -> Array:
        recovering, falling_ill = 0.1 * x[..., 0], 0.2 * x[..., 2]
        infected = y[..., 0] * x[..., 0] * (1 - x.sum(axis=-1))
        return rates(falling_ill - recovering, recovering, infected - falling_ill)

    def outbreaks(*starts: list[float]) -> list[pd.DataFrame]:
        return solved(drift, lambda ill, *_: [0.45 / (1 + 15 * ill)], starts, every(1.0, 120), x)

    x = ["ill", "healed"]
    train = outbreaks(
        [0.001, 0.01, 0.002], [0.004, 0.1, 0.02], [0.005, 0.25, 0.001], [0.01, 0.4, 0.01]
    )
    test = outbreaks([0.001, 0.05, 0.004], [0.003, 0.2, 0.003], [0.002, 0.32, 0.006])
    options = {"unknown": {"contacts": ["ill"]}, "unobserved": {"exposed": 0.005}}
    return Problem(x, drift, options, noisy(train, seed, ill=0.0005, healed=0.003), test, 20)


def tanks(seed: int) -> Problem:
    """The real cascaded tanks, with five guessed constants and a hidden level; in volts"""

    def drift(
        x: Array,
        y: Array,
        u: Array,
        fill: float,
        drain: float,
        feed: float,
        leak: float,
        caught: float,
    ) -> Array:
        outflow, overflow = np.sqrt(x.clip(1e-6)), 0.4 * (x - 10).clip(0)
        from_above = feed * outflow[..., 1] + caught * overflow[..., 1]
        lower = from_above - leak * outflow[..., 0] + y[..., 0]
        return rates(lower, fill * u[..., 0] - drain * outflow[..., 1]) - overflow

    table = pd.read_csv(file_of("cascaded_tanks.csv"))
    train, test = (
        [pd.DataFrame({"time": every(4.0, len(table)), "lower": table[y], "pump": table[u]})]
        for y, u in (("yEst", "uEst"), ("yVal", "uVal"))
    )
    options = {
        "parameters": dict.fromkeys(["fill", "drain", "feed", "leak"], 0.05) | {"caught": 0.5},
        "unknown": {"rest": ["lower", "upper"]},
        "unobserved": {"upper": 5.0},
        "inputs": ["pump"],
    }
    return Problem(["lower"], drift, options, train, test, 50, unit=1.0)


def aphynity(seed: int) -> Problem:
    """The damped pendulum of APHYNITY (Yin et al., arXiv:2010.04456), without its damping"""

    def drift(x: Array, y: Array, u: Array, k: float) -> Array:
        return rates(x[..., 1], -k * np.sin(x[..., 0])) + y

    rng, k = np.random.default_rng(seed), (2 * np.pi / 6) ** 2
    radius, angle = rng.uniform(1.3, 2.3, 50), rng.uniform(0, 2 * np.pi, 50)
    starts = rates(radius * np.cos(angle), radius * np.sin(angle)).tolist()
    runs = solved(drift, lambda q, w: [0, -0.2 * w], starts, every(0.5, 40), "qw", k=k)
    options = {"unknown": {"dq": ["q", "w"], "dw": ["q", "w"]}, "parameters": {"k": 0.5}}
    train = noisy(runs[:25], seed, q=0.01, w=0.01)
    return Problem(["q", "w"], drift, options, train, runs[25:], 1, {"k": k})


def lorenz(seed: int, samples: int = 1500) -> Problem:
    """Lorenz-63 with a guessed constant and without its products; two units of time ahead"""

    def drift(x: Array, y: Array, u: Array, rho: float) -> Array:
        a, b, c = np.moveaxis(x, -1, 0)
        return rates(10 * (b - a), rho * a - b + y[..., 0], y[..., 1] - 8 / 3 * c)

    def runs(starts: list[list[float]], count: int) -> list[pd.DataFrame]:
        return solved(drift, lambda a, b, c: [-a * c, a * b], starts, every(0.02, count), x, rho=28)

    x = ["a", "b", "c"]
    train = noisy(runs([[-6, -8, 22]], samples), seed, a=0.4, b=0.4, c=0.4)
    test = runs([[3, 5, 18], [-10, -6, 33], [8, 12, 20]], 120)
    options = {"unknown": {"first": ["b", "c", "a"], "second": x}, "parameters": {"rho": 20}}
    return Problem(x, drift, options, train, test, 20, {"rho": 28})


def neuron(seed: int) -> Problem:
    """FitzHugh-Nagumo from its voltage alone, with three guessed constants"""

    def drift(x: Array, y: Array, u: Array, a: float, b: float, c: float) -> Array:
        v, r = x[..., 0], x[..., 1]
        return rates(c * (v - v**3 / 3 + r), (a - v - b * r) / c)

    true = {"a": 0.2, "b": 0.2, "c": 3.0}
    runs = solved(drift, lambda *_: [], [[-1, 1], [1.5, -0.5]], every(0.1, 200), ["v"], **true)
    options = {"parameters": {"a": 0.8, "b": 0.8, "c": 1.5}, "unknown": {}, "unobserved": {"r": 0}}
    return Problem(["v"], drift, options, noisy(runs[:1], seed, v=0.2), runs[1:], 30, true)


def van_der_pol(seed: int) -> Problem:
    """Van der Pol from its position alone, with unknown damping"""

    def drift(x: Array, y: Array, u: Array) -> Array:
        return rates(x[..., 1], y[..., 0] - x[..., 0])

    starts = [[0.2, 0], [3, 0], [-1, 2.5]]
    runs = solved(drift, lambda q, v: [1.5 * (1 - q * q) * v], starts, every(0.1, 250), ["q"])
    options = {"unknown": {"damping": ["q", "v"]}, "unobserved": {"v": 0.0}}
    return Problem(["q"], drift, options, noisy(runs[:2], seed, q=0.05), runs[2:], 20)


def duffing(seed: int) -> Problem:
    """A driven spring with unknown stiffness, tested with a stronger drive"""

    def drift(x: Array, y: Array, u: Array, c: float) -> Array:
        return rates(x[..., 1], u[..., 0] + y[..., 0] - c * x[..., 1])

    def driven(size: float, count: int) -> list[pd.DataFrame]:
        force = {"force": lambda t: size * (np.sin(0.7 * t) + np.cos(1.9 * t))}
        return solved(
            drift, lambda q, v: [-q - 0.5 * q**3], [[0, 0]], every(0.05, count), "qv", force, c=0.4
        )

    options = {"unknown": {"spring": ["q"]}, "parameters": {"c": 1.0}, "inputs": ["force"]}
    train = noisy(driven(0.5, 800), seed, q=0.05, v=0.05)
    return Problem(["q", "v"], drift, options, train, driven(1.2, 600), 20, {"c": 0.4})


def drug(seed: int) -> Problem:
    """A drug in the blood: ten samples for each dose, noise of 5 %, and a saturating removal"""

    def drift(x: Array, y: Array, u: Array, uptake: float) -> Array:
        absorbed = uptake * x[..., 1]
        return rates(absorbed - y[..., 0] * x[..., 0], -absorbed)

    def doses(sizes: Sequence[float], times: Array) -> list[pd.DataFrame]:
        starts = [[0.0, size] for size in sizes]
        return solved(
            drift, lambda blood, _: [2 / (4 + blood)], starts, times, ["blood"], uptake=1.2
        )

    rng = np.random.default_rng(seed)
    train = [run[1:] for run in doses([2, 5, 10, 20, 30], np.append(0, np.geomspace(0.25, 24, 10)))]
    train = [run.assign(blood=run["blood"] * rng.lognormal(0, 0.05, len(run))) for run in train]
    options = {
        "unknown": {"removal": ["blood"]},
        "parameters": {"uptake": 0.5},
        "unobserved": {"gut": 5},
    }
    return Problem(
        ["blood"], drift, options, train, doses([8, 16, 25], every(0.5, 49)), 6, {"uptake": 1.2}
    )


PROBLEMS = (
    *(predators, pendulum, brusselator, reactor, epidemic, tanks, aphynity),
    *(lorenz, neuron, van_der_pol, duffing, drug),
)
