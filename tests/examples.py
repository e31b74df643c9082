"""Small records that several tests share."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from missingdyn.data.layout import labelled
from missingdyn.study.systems import l96


def oscillation(length=400, seed=0):
    """Two noisy damped oscillations, u and v, every half time unit."""
    noise = np.random.default_rng(seed).standard_normal((2, length))
    u, v = lfilter([1], [1, -1.6, 0.8], noise)
    return xr.Dataset({"u": ("time", u), "v": ("time", v + u / 2)}, {"time": np.arange(length) / 2})


def driven(length=1200, seed=0, noise=0.1):
    """x(t) = 0.8 x(t - 1) + u(t) - 0.5 u(t - 2) + noise."""
    u, kicks = np.random.default_rng(seed).standard_normal((2, length))
    x = lfilter([1, 0, -0.5], [1, -0.8], u) + lfilter([noise], [1, -0.8], kicks)
    return xr.Dataset({"x": ("time", x), "u": ("time", u)}, {"time": np.arange(length)})


def dataset_of(system, record):
    dataset = labelled(system.layout.x + system.layout.y, record.values, ["time"])
    return dataset.assign_coords(time=np.arange(record.length) * record.dt)


def simulated(system, length, dt=0.01, seed=0, spinup=5):
    return system.simulate(length, dt, spinup, np.random.default_rng(seed)).record


@cache
def lorenz(length, seed=0):
    return simulated(l96.Lorenz96(eps=0.5), length, seed=seed)


def lorenz_drift(x):
    return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + 10


def pumped(length=300, seed=0):
    """`driven` as a table, with its times in the column t."""
    return driven(length, seed).to_dataframe().rename_axis("t").reset_index()


LINEAR = {"m": 1, "n": 0, "basis": "pod"}
