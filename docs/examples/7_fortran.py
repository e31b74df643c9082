"""
A closure in a Fortran solver
=============================

The two-layer Lorenz-96 model has 18 slow variables and 360 fast ones. We learn what the fast ones
do from the slow ones alone, and export that to this solver, which has only the slow layer.

.. literalinclude:: ../examples/lorenz96.f90
   :language: fortran
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import missingdyn as md


def drift(x):
    return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + 10


def whole(t, state):
    x, y = state[:18], state[18:]
    fast = np.roll(y, -1) * (np.roll(y, 1) - np.roll(y, -2)) - y + x.repeat(20)
    return np.concatenate([drift(x) - y.reshape(18, 20).mean(axis=1), fast / 0.5])


times, start = np.arange(1000, 41_000) / 100, np.random.default_rng(0).standard_normal(378)
truth = solve_ivp(whole, (0, times[-1]), start, t_eval=times, rtol=1e-5).y[:18].T
data = xr.Dataset({"X": (("time", "site"), truth)}, {"time": times})
model = md.fit(data, dynamics=drift, periodic=True, m=1, n=2, basis="hermite", degree=4)

solver = Path("lorenz96.f90").resolve()
with TemporaryDirectory() as folder:
    md.export(model, folder)
    subprocess.run(["make", "--silent", "all", "check"], cwd=folder, check=True)
    link = ["gfortran", "-O2", solver, "closure_module.o", "closure.o", "-o", "solver"]
    subprocess.run(link, cwd=folder, check=True)
    closed = np.loadtxt(subprocess.check_output(["./solver"], cwd=folder).splitlines())

# %%
# The closed solver should have the distribution and the autocorrelation of the full model.

figure = Figure((7.2, 2.7), layout="constrained")
left, right = figure.subplots(1, 2)
for x, label, colour, width in (
    (truth[::5], "full model", "#bbbbbb", 4),
    (closed, "Fortran, closed", "#D55E00", 1.5),
):
    density, edges = np.histogram(x, 40, (-9, 14), density=True)
    left.plot((edges[1:] + edges[:-1]) / 2, density, color=colour, linewidth=width, label=label)
    anomaly = (x - x.mean()) / x.std()
    correlation = [np.mean(anomaly[k:] * anomaly[: len(x) - k]) for k in range(80)]
    right.plot(np.arange(80) * 0.05, correlation, color=colour, linewidth=width)
left.set(xlabel="X", ylabel="density")
right.set(xlabel="time lag", ylabel="autocorrelation")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
