"""
Averaging theory, learnt from data
==================================

A slow x is driven by a fast y, whose equation we pretend not to know:

.. math::

    dx = (\\sin(2y) - x)\\,dt + \\sqrt{1/4 + y^2}\\,dW, \\qquad
    dy = (\\tanh(x) - y)\\,dt / \\varepsilon + dV / \\sqrt{2 \\varepsilon}

For frozen x, y is Gaussian with the mean tanh x and the variance 1/4. So averaging theory gives
the drift and the diffusion of x exactly, in the limit of small ε. The closure should find them.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import missingdyn as md

DT = 0.05


def drift(x, y):
    return np.sin(2 * y) - x


def diffusion(x, y):
    return np.sqrt(0.25 + y**2)


def full_model(eps, runs=250, samples=200, spinup=60):
    """Euler-Maruyama steps for x, and for y the exact step with x frozen."""
    rng = np.random.default_rng(0)
    substeps = max(10, round(4 * DT / eps))
    h = DT / substeps
    decay = np.exp(-h / eps)
    x, y = np.zeros((2, runs))
    rows = []
    for _ in range(spinup + samples):
        rows.append((x, y))
        for slow, fast in rng.standard_normal((substeps, 2, runs)):
            change = h * drift(x, y) + np.sqrt(h) * diffusion(x, y) * slow
            y = np.tanh(x) + decay * (y - np.tanh(x)) + np.sqrt(1 - decay**2) / 2 * fast
            x = x + change
    time = {"time": DT * np.arange(samples)}
    paths = np.array(rows[spinup:]).T
    return [xr.Dataset({"x": ("time", x), "y": ("time", y)}, time) for x, y in paths]


# %%
# With ``m=0`` and ``n=0``, z is the present x alone, as in averaging theory.

x = np.linspace(-1.5, 1.5, 61)
learnt = {}
for eps in (1, 0.1, 0.001):
    data = full_model(eps)
    model = md.fit(data, "x", "y", dynamics=(drift, diffusion), m=0, n=0, noise="white")
    learnt[eps] = md.averaged(model, {"x": x})

figure = Figure((7.2, 3), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(x, np.sin(2 * np.tanh(x)) * np.exp(-0.5) - x, "0.75", lw=5, label="averaging theory")
right.plot(x, np.sqrt(0.5 + np.tanh(x) ** 2), "0.75", lw=5)
for (eps, found), dashes in zip(learnt.items(), (":", "--", "-"), strict=True):
    left.plot(x, found["drift"], dashes, label=f"ε = {eps}")
    right.plot(x, np.sqrt(found["covariance"]), dashes)
left.set(xlabel="x", ylabel=r"drift, $E[a \mid x]$")
right.set(xlabel="x", ylabel=r"diffusion, $E[b^2 \mid x]^{1/2}$")
left.legend(frameon=False)

# %%
# At ε = 1, y lags behind x, so its law given x is not that for frozen x. A closure then needs
# memory, which ``fit`` chooses if ``m`` and ``n`` are left out. As ε shrinks, the curves approach
# the theory. ``plot`` shows the same for the last model, with the density that it averages over.

figure = md.plot(model)
