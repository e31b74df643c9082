"""Completing equations from a few noisy runs, on one core"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import missingdyn as md
from benchmarks.completion import ours, peers, problems
from benchmarks.completion.experiments import beside_lmfit
from benchmarks.completion.problems import Array, Problem
from benchmarks.measure import Work, isolated, show
from benchmarks.skill import pde
from benchmarks.skill.records import file_of

_DRAWS, _DRAWS_FOR_COVERAGE = 3, 100
_SCALES = (1, 10, 100)  # of the usual number of samples
_OF_STAN = {"a": 0.55, "b": 0.028, "c": 0.80, "d": 0.024}  # Carpenter's case study, 2018

Make = Callable[..., Problem]


def _fitting(make: Make, *arguments: int) -> Work:
    problem = make(*arguments)
    warnings.simplefilter("ignore")
    return lambda: ours.fitted(problem).summary


def _available() -> list[Make]:
    has_tanks = file_of("cascaded_tanks.csv").exists()
    return [make for make in problems.PROBLEMS if has_tanks or make is not problems.tanks]


def skill() -> None:
    """Our score is the median over draws of the noise."""
    rows = []
    for make in _available():
        draws = [make(seed) for seed in range(1 if make is problems.tanks else _DRAWS)]
        scores = [each.score(ours.forecasts(ours.fitted(each), each)) for each in draws]
        timing = isolated(_fitting, make, 0, repeats=0)
        rows.append(
            {
                "problem": make.__name__,
                "score": np.median(scores),
                "s": timing.best,
                "MB": timing.megabytes,
            }
        )
    show(rows)


def beside_peers() -> None:
    """On the first draw of the noise, since the peers take minutes."""
    rows = []
    for make in _available():
        problem = make(0)
        row: dict[str, Any] = {"problem": make.__name__}
        for name, forecasts in (
            ("missingdyn", lambda each: ours.forecasts(ours.fitted(each), each)),
            ("pysindy", peers.pysindy),
            ("neural", peers.neural),
        ):
            began = time.process_time()
            if (found := forecasts(problem)) is not None:
                row |= {name: problem.score(found), f"{name} (s)": time.process_time() - began}
        print(row, flush=True)
        rows.append(row)
    show(rows)


def coverage() -> None:
    rows = []
    for make in (problems.pendulum, problems.neuron):
        draws = [make(seed) for seed in range(_DRAWS_FOR_COVERAGE)]
        tables = [ours.fitted(each).parameters for each in draws]
        for name, true in draws[0].true.items():
            misses = [abs(t.loc[name, "value"] - true) / t.loc[name, "error"] for t in tables]
            rows.append(
                {"problem": make.__name__, "constant": name, "covered": sum(np.less(misses, 1.96))}
            )
    show(rows)


def lynx_and_hare() -> None:
    def drift(x: Array, a: float, b: float, c: float, d: float) -> Array:
        return x * problems.rates(a - b * x[..., 1], d * x[..., 0] - c)

    if file_of("lynx_hare.csv").exists():
        guesses = {"a": 1, "b": 0.05, "c": 1, "d": 0.05}
        model = md.fit(
            file_of("lynx_hare.csv"),
            ["Hare", "Lynx"],
            dynamics=drift,
            parameters=guesses,
            unknown={},
        )
        show(model.parameters.assign(published=_OF_STAN).reset_index().to_dict("records"))


def _wrong_coefficient(noise: float) -> Work:
    def step(x: Array, dt: float, second: float) -> Array:
        return pde.kuramoto(35, 64, 0.25, second)(x, dt)

    path = pde.path_of(pde.kuramoto(35, 64, 0.25), pde.random_field(64, 0), 0.25, 4000, 1000)
    data = xr.Dataset(
        {"u": (("time", "site"), path + np.random.default_rng(0).normal(0, noise, path.shape))}
    )
    options = {"dynamics": step, "dt": 0.25, "parameters": {"second": 1.1}, "unknown": {}}
    return lambda: md.fit(data, **options).summary.partition("\n")[0]


def sizes() -> None:
    fits = {
        f"pendulum, 3 runs of {n:,}": (_fitting, problems.pendulum, 0, n)
        for n in (200 * scale for scale in _SCALES)
    }
    for n in (1500 * scale for scale in _SCALES[:2]):
        fits[f"Lorenz-63, {n:,} samples"] = (_fitting, problems.lorenz, 0, n)
    fits |= {
        f"Kuramoto-Sivashinsky, noise {size}": (_wrong_coefficient, size) for size in (0.0, 0.05)
    }
    rows = []
    for name, work in fits.items():
        timing = isolated(*work, repeats=0)
        found = timing.answer.partition("\n")[0]
        rows.append({"fit": name, "found": found, "s": timing.best, "MB": timing.megabytes})
    show(rows)


def main() -> None:
    warnings.simplefilter("ignore")
    for part in (skill, coverage, lynx_and_hare, sizes, beside_lmfit, beside_peers):
        print(f"### {part.__name__.replace('_', ' ').capitalize()}\n", flush=True)
        part()
