"""
Noisy measurements
==================

An oscillation is measured with errors half as large as itself. With ``observation_noise``, the
closure describes the oscillation, not the errors, and each forecast starts from a filtered state.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import missingdyn as md

rng = np.random.default_rng(0)
truth = lfilter([0.06], [1, -1.9, 0.97], rng.standard_normal(4000))
seen = truth + 0.5 * rng.standard_normal(4000)

model = md.fit({"x": seen[:3800]}, dt=1, observation_noise="auto")
print(model.summary)

# %%
# Lead 0 of a forecast is the filtered state. It uses no later measurement.

starts = md.forecast(model, {"x": seen}, 1, every=1)["x"].isel(member=0, lead=0)[-120:]
times = starts["start"].values

figure = Figure((7.2, 2.6), layout="constrained")
axes = figure.add_subplot(xlabel="time", ylabel="x")
axes.plot(times, truth[-120:], color="#bbbbbb", linewidth=4, label="truth")
axes.plot(times, seen[-120:], "k.", markersize=3, label="measured")
axes.plot(times, starts, color="#D55E00", label="filtered")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
