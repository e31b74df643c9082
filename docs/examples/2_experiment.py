"""
From a laboratory's table to its rate constants
===============================================

Four people swallow a drug, each a dose of their own, and their blood is sampled twice at each of
seven times. The gut is never measured, but we know how much it holds at time 0. Without that,
the volume could not be told from the dose. The table is simulated, with 8 % of noise.
"""

import numpy as np
import pandas as pd

import missingdyn as md

table = pd.DataFrame(
    [
        {"subject": subject, "dose": dose, "time (h)": hour}
        for subject, dose in zip("ABCD", [100, 200, 300, 500], strict=True)
        for hour in np.repeat([0.5, 1, 2, 4, 8, 12, 24], 2)
    ]
)
hours = table["time (h)"]
clean = table["dose"] / 30 * 1.2 / (1.2 - 0.1) * (np.exp(-0.1 * hours) - np.exp(-1.2 * hours))
table["blood"] = clean * np.random.default_rng(0).normal(1, 0.08, len(table))
print(table.head())

# %%
# The true values are 1.2, 0.1 and 30.


def drift(x, uptake, removal, volume):
    blood, gut = x[..., 0], x[..., 1]
    return np.stack([uptake * gut / volume - removal * blood, -uptake * gut], axis=-1)


model = md.fit_equations(
    table,
    runs="subject",
    dynamics=drift,
    parameters={"uptake": 1, "removal": 0.2, "volume": 10},
    unobserved={"gut": 300},
    initial={"blood": 0, "gut": "dose"},
    initial_time=0,
)
print(model.summary)
figure = md.plot(model)
