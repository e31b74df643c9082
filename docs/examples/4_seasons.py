"""
A seasonal series with dates
============================

These monthly temperatures follow the year, warm slowly, and remember an anomaly best in winter. The
dates tell the search to try the year. The trend has to be asked for.
"""

import numpy as np
import pandas as pd

import missingdyn as md

rng, months = np.random.default_rng(0), np.arange(720)
winter, anomaly = np.cos(2 * np.pi * months / 12), np.zeros(720)
for t in months[1:]:
    anomaly[t] = (0.6 + 0.35 * winter[t]) * anomaly[t - 1] + rng.standard_normal()
dates = pd.date_range("1960-01", periods=720, freq="MS")
data = pd.DataFrame({"temperature": 10 - 4 * winter + months / 300 + anomaly}, dates)

model = md.fit(data, trend=True)
print(model.summary)

# %%
# The forecast has dates too, in its coordinate ``valid_time``.

figure = md.plot(md.forecast(model, data, 36, members=200))
