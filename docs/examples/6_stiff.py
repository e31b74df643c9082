"""
A stiff PDE with your own solver
================================

The Kuramoto-Sivashinsky equation is too stiff for RK4, so we bring a spectral solver. One of its
coefficients is wrong by a tenth. The closure learns one correction for all points of the ring.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import missingdyn as md

q = 2 * np.pi * np.fft.rfftfreq(32, 22 / 32)


def solver(coefficient):
    def advection(v):
        return -0.5j * q * np.fft.rfft(np.fft.irfft(v) ** 2)

    def step(x, dt):
        """The linear terms exactly, and the advection by the midpoint rule."""
        v, decay = np.fft.rfft(x), np.exp(dt / 2 * (coefficient * q**2 - q**4))
        middle = decay * (v + dt / 2 * advection(v))
        return np.fft.irfft(decay**2 * v + dt * decay * advection(middle))

    return step


def run(step, x, steps):
    path = [x]
    for _ in range(steps):
        path.append(step(path[-1], 0.25))
    return np.array(path)


start = np.random.default_rng(0).standard_normal(32)
truth = run(solver(1.0), (start - start.mean()) / 10, 3800)[500:]
past = xr.Dataset({"u": (("time", "point"), truth[:3001])})

model = md.fit(past, dynamics=solver(1.1), periodic=True, dt=0.25)
print(model.summary)

# %%
# Each panel shows a forecast less the truth. White is right.

forecasts = {
    "The solver alone": run(solver(1.1), truth[3000], 300),
    "With the closure": md.forecast(model, past, 300)["u"].values[0, 0],
}
figure = Figure((7.2, 3.4), layout="constrained")
for axes, (title, forecast) in zip(figure.subplots(2, sharex=True), forecasts.items(), strict=True):
    error = (forecast - truth[3000:]).T
    image = axes.imshow(error, "RdBu_r", vmin=-3, vmax=3, aspect="auto", extent=(0, 75, 0, 22))
    axes.set(title=title, ylabel="position")
axes.set_xlabel("time after the start")
figure.colorbar(image, ax=figure.axes, label="error")
