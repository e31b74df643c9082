"""
A driven system
===============

A pump fills a tank that leaks. The pump is an input: its future is known, and is never forecast.
"""

import numpy as np
import pandas as pd

import missingdyn as md

rng = np.random.default_rng(0)
pump = rng.uniform(0.2, 1.0, 100).repeat(20)
level = np.ones(len(pump))
for t in range(1, len(pump)):
    change = 0.2 * pump[t] - 0.12 * np.sqrt(level[t - 1]) + 0.01 * rng.standard_normal()
    level[t] = max(level[t - 1] + change, 0)
data = pd.DataFrame({"time": np.arange(2000), "level": level, "pump": pump})

model = md.fit(data[:1800], "level", inputs="pump")
print(model.summary)

# %%
# The forecast sees the later settings of the pump, but none of the later levels.

plan = data.loc[1800:, ["time", "pump"]]
figure = md.plot(md.forecast(model, data[:1800], 200, members=40, future=plan))
figure.axes[0].plot(plan["time"], level[1800:], "k:", linewidth=1)
figure.axes[0].set_title("The dotted line is what really happened", loc="left", size=8)
