"""Small records that several tests share."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from missingdyn.record import labelled
from missingdyn.systems import l96


def oscillation(length=400, seed=0):
    """Two noisy damped oscillations, u and v, every half time unit."""
    noise = np.random.default_rng(seed).standard_normal((2, length))
    u, v = lfilter([1], [1, -1.6, 0.8], noise)
    return xr.Dataset({"u": ("time", u), "v": ("time", v + u / 2)}, {"time": np.arange(length) / 2})


def dataset_of(system, record):
    dataset = labelled(system.layout.x + system.layout.y, record.values, ["time"])
    return dataset.assign_coords(time=np.arange(record.length) * record.dt)


def simulated(system, length, dt=0.01, seed=0, spinup=5):
    return system.simulate(length, dt, spinup, np.random.default_rng(seed)).record


@cache
def lorenz(length, seed=0):
    return simulated(l96.Model(eps=0.5), length, seed=seed)


def lorenz_drift(x):
    return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + 10
