"""A stochastic triad, as an example of your own simulator. triad.yaml runs it.

A slow mode u exchanges energy with two fast ones, v and w, which are damped and forced by noise
(Majda, Timofeyev and Vanden-Eijnden, Comm. Pure Appl. Math. 54, 2001):

    du = coupling v w dt / sqrt(eps)
    dv = -coupling u w dt / (2 sqrt(eps)) - v dt / eps + sqrt(2 / eps) dW1
    dw = -coupling u v dt / (2 sqrt(eps)) - w dt / eps + sqrt(2 / eps) dW2

The exchange conserves u² + v² + w², so each mode is Gaussian with variance 1. The modeller knows
the first equation, but not where the product v w comes from.
"""

from math import ceil, exp, sqrt

import numpy as np

x = ["u"]
y = ["vw"]
STEPS_PER_EPS = 10


def drift(x: np.ndarray, y: np.ndarray, eps: float, coupling: float) -> np.ndarray:
    return coupling / sqrt(eps) * y


def simulate(
    times: np.ndarray, rng: np.random.Generator, eps: float, coupling: float
) -> np.ndarray:
    """Each step is one of the exchange, by the midpoint rule, and an exact one of the forcing."""
    interval = times[1] - times[0]
    steps = ceil(STEPS_PER_EPS * interval / eps)
    exchange = coupling / sqrt(eps) * interval / steps
    decay = exp(-interval / steps / eps)
    noise = sqrt(1 - decay**2) * rng.standard_normal((len(times), steps, 2))

    u, v, w = rng.standard_normal(3).tolist()
    path = np.empty((len(times), 2))
    for row in range(len(times)):
        path[row] = u, v * w
        for noise_v, noise_w in noise[row].tolist():
            mid_u = u + exchange * v * w / 2
            mid_v = v - exchange * u * w / 4
            mid_w = w - exchange * u * v / 4
            u += exchange * mid_v * mid_w
            v = decay * (v - exchange * mid_u * mid_w / 2) + noise_v
            w = decay * (w - exchange * mid_u * mid_v / 2) + noise_w
    return path
