"""
Chaos from one sensor
=====================

Only x of the Lorenz-63 system is measured, and no equation is given. The recent past of x stands in
for the two hidden variables.
"""

import numpy as np
from scipy.integrate import solve_ivp

import missingdyn as md


def lorenz(t, state):
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


times = np.arange(200, 5600) * 0.05
x = solve_ivp(lorenz, (0, times[-1]), [1, 1, 20], "DOP853", times, rtol=1e-11, atol=1e-11).y[0]
past = {"time": times[:5000], "x": x[:5000]}

model = md.fit(past)
print(model.summary)

# %%
# The members stay together for as long as the forecast can be trusted.

figure = md.plot(md.forecast(model, past, 400, members=40))
figure.axes[0].plot(times[5000:], x[5000:], "k:", linewidth=1)
figure.axes[0].set_title("The dotted line is what really happened", loc="left", size=8)
