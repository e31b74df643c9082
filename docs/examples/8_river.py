"""
A river
=======

Snow piles up all winter and melts in spring, and the soil must be wet before rain runs off. Neither
store is measured. The search finds that a recurrent network can stand in for both.
"""

import numpy as np
import pandas as pd

import missingdyn as md

rng = np.random.default_rng(0)
days = pd.date_range("2001-10-01", "2011-09-30")
season = np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 200) / 365)
warmth = 5 + 13 * season + 3 * rng.standard_normal(len(days))
rain = np.where(rng.random(len(days)) < 0.35, rng.exponential(8, len(days)), 0)

snow, soil, channel, flow = 0.0, 80.0, 5.0, []
for fall, degrees in zip(rain, warmth, strict=True):
    if degrees < 0:
        snow, water = snow + fall, 0.0
    else:
        melt = min(snow, 3 * degrees)
        snow, water = snow - melt, fall + melt
    runoff = water * min(1, soil / 150) ** 3
    soil += water - runoff - 0.2 * max(degrees, 0) * soil / 150
    channel = 0.8 * channel + runoff
    flow.append(0.2 * channel * rng.lognormal(0, 0.05))
data = pd.DataFrame({"flow": flow, "rain": rain, "warmth": warmth}, days)

past, later = data[:"2008-09-30"], data["2008-10-01":]
model = md.fit(past, "flow", inputs=["rain", "warmth"], bounds={"flow": (0, None)})
print(model.summary)

# %%
# One run through the later years sees the weather, and no flow after its start. It starts once the
# network's state has spun up.

scores = md.verify(model, later)
print(scores[["nse", "kge", "coverage"]].to_dataframe().round(2))
figure = md.plot(scores)
