"""Small systems with a part left open. Their true runs come from SciPy's own solver."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import missingdyn as md


def rates(*each):
    return np.stack(np.broadcast_arrays(*each), axis=-1)


def run_of(rate, start, times, names, noise=0.0, seed=0):
    """Only the states with a name are kept."""
    path = solve_ivp(rate, (times[0], times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-12).y
    path = path + noise * np.random.default_rng(seed).standard_normal(path.shape)
    return pd.DataFrame({"time": times, **dict(zip(names, path, strict=False))})


def spring(x, y, k):
    return rates(x[..., 1], y[..., 0] - k * x[..., 0])


def true_spring(t, x):
    return [x[1], -4 * x[0] - 0.3 * x[1] * abs(x[1])]


def swings(noise=0.02, seed=0, times=None, names="qv"):
    times = np.arange(80) / 10 if times is None else times
    starts = enumerate([[1, 0], [-2, 1]])
    return [run_of(true_spring, s, times, names, noise, 2 * seed + k) for k, s in starts]


SPRING = {"dynamics": spring, "parameters": {"k": 2.0}, "unknown": {"drag": ["v"]}}


@cache
def spring_model():
    return md.fit(swings(), **SPRING)


@cache
def hidden_model():
    """From the position alone."""
    return md.fit(swings(names="q"), unobserved={"v": 0}, **SPRING)
