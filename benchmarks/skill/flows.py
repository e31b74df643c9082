"""Trajectories of the chaotic flows in the `dysts` collection, and how forecasts of them score."""

import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

CACHE = Path("results/skill")
TRAIN, LONGEST = 5000, 600
STARTS = TRAIN + 25 * np.arange(60)
SAMPLES_PER_PERIOD, SPIN_UP = 20, 400
VALID_ERROR = 0.4  # standard deviations

# From a series (time, variable), starts and a number of steps to (start, step, variable).
Forecaster = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def names() -> list[str]:
    from dysts.systems import get_attractor_list

    return get_attractor_list("continuous_no_delay")[::3]


def trajectory(name: str) -> np.ndarray:
    """(time, variable), standardised. It is kept on disk, since it takes seconds to make."""
    path = CACHE / "flows" / f"{name}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, _integrate(name))
    return np.load(path)


def _integrate(name: str) -> np.ndarray:
    from dysts import flows

    flow = getattr(flows, name)()
    times = np.arange(SPIN_UP, SPIN_UP + STARTS[-1] + LONGEST + 1) * flow.period
    times /= SAMPLES_PER_PERIOD
    path = solve_ivp(
        lambda t, x: flow.rhs(x, t), (0, times[-1]), flow.ic, "LSODA", times, rtol=1e-12, atol=1e-12
    ).y
    if hasattr(flow, "_postprocessing"):  # wraps the phases, which would grow without bound
        path = np.stack(flow._postprocessing(*path))
    return (path.T - path.mean(axis=1)) / path.std(axis=1)


def observed(name: str, every_coordinate: bool, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The truth, and what a forecaster sees of it."""
    truth = trajectory(name) if every_coordinate else trajectory(name)[:, :1]
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return truth, truth + noise * rng.standard_normal(truth.shape)


def valid_steps(forecast: np.ndarray, truth: np.ndarray, starts: np.ndarray) -> float:
    """The mean number of steps before the error of a standardised series first passes the limit."""
    steps = forecast.shape[1]
    with np.errstate(all="ignore"):
        error = forecast - truth[starts[:, None] + np.arange(1, steps + 1)]
        valid = np.sqrt((error**2).mean(axis=2)) <= VALID_ERROR
    return float(np.cumprod(valid, axis=1).sum(axis=1).mean())
