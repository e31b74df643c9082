"""Two classic tests of forecasting chaos from data alone."""

from typing import Any

import numpy as np

from benchmarks.skill import cases, flows
from benchmarks.skill.rivals import RIVALS
from missingdyn.dynamics.integrate import rk4

_LORENZ_STEP, _LORENZ_EXPONENT, _LORENZ_LONGEST = 0.05, 0.9056, 1200


def lorenz_63_path(samples: int) -> np.ndarray:
    def rate(s: np.ndarray) -> np.ndarray:
        x, y, z = s
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    path = [rk4(rate, np.array([1.0, 1.0, 20.0]), 0.005, 4000)]
    while len(path) < samples:
        path.append(rk4(rate, path[-1], _LORENZ_STEP / 10, 10))
    return (np.array(path) - np.mean(path, axis=0)) / np.std(path, axis=0)


def _forecasts(series: np.ndarray, starts: np.ndarray, steps: int, peers: bool) -> dict[str, Any]:
    train = series[: flows.TRAIN]
    found = {cases.OURS: cases.forecasts(cases.fitted(train), series, starts, steps)[:, 0]}
    for name, rival in RIVALS.items() if peers else ():
        found[name] = rival(train, give_up=False)[0](series, starts, steps)
    return found


def lorenz_63(peers: bool = True) -> list[dict[str, Any]]:
    """Lorenz-63 at step 0.05: valid time in Lyapunov times"""
    path, rows = lorenz_63_path(flows.STARTS[-1] + _LORENZ_LONGEST + 1), []
    for seen, series in (("x", path[:, :1]), ("x, y, z", path)):
        found = _forecasts(series, flows.STARTS, _LORENZ_LONGEST, peers)
        steps = {name: flows.valid_steps(f, series, flows.STARTS) for name, f in found.items()}
        rows.append(
            {"seen": seen} | {n: s * _LORENZ_STEP * _LORENZ_EXPONENT for n, s in steps.items()}
        )
    return rows


def laser(peers: bool = True) -> list[dict[str, Any]]:
    """The Santa Fe laser: mean squared error of 100-step forecasts, over the variance"""
    from reservoirpy.datasets import santafe_laser

    series = santafe_laser().astype(float).reshape(-1, 1)
    series = (series - series[: flows.TRAIN].mean()) / series[: flows.TRAIN].std()
    starts, rows = np.arange(4999, 9975, 25), []
    truth = series[starts[:, None] + np.arange(1, 101)]
    for name, forecast in _forecasts(series, starts, 100, peers).items():
        errors = ((forecast - truth) ** 2).mean(axis=(1, 2)) / series[flows.TRAIN :].var()
        rows.append({"method": name, "median": np.median(errors), "mean": errors.mean()})
    return rows
