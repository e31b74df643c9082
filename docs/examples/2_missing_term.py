"""
A known equation with a missing term
====================================

We know the spring, but not that it is tied to a second, hidden one.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import missingdyn as md


def spring(t, x):
    q, v = x
    return [v, -q - 0.2 * q**3]


def whole(t, state):
    q, v, hidden, speed = state
    return [v, spring(t, (q, v))[1] + 0.4 * (hidden - q), speed, -1.2 * hidden + 0.4 * (q - hidden)]


times = np.arange(3300) * 0.2
q, v, *_ = solve_ivp(whole, (0, times[-1]), [1, 0, 0, 0], "DOP853", times, rtol=1e-10, atol=1e-10).y
past = {"time": times[:3000], "q": q[:3000], "v": v[:3000]}

model = md.fit(past, dynamics=spring)
print(model.summary)

# %%
# The spring alone swings on for ever. With the closure, it trades energy as the real one does.

closed = md.forecast(model, past, 300)["q"].values[0, 0]
ahead = times[2999:] - times[2999]
alone = solve_ivp(spring, (0, ahead[-1]), [q[2999], v[2999]], t_eval=ahead, rtol=1e-8).y[0]

figure = Figure((7.2, 2.5), layout="constrained")
axes = figure.add_subplot(xlabel="time after the start", ylabel="position", xmargin=0)
axes.plot(ahead, q[2999:], color="#bbbbbb", linewidth=5, label="truth")
axes.plot(ahead, alone, ":", color="#0072B2", label="known equation alone")
axes.plot(ahead, closed, color="#D55E00", label="with the learnt closure")
axes.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=3, frameon=False)
