"""How the files in format-4/ were made, by calling `write` at commit c67101a.

The tests take the data and the dynamics from here. The files themselves are never rewritten.
"""

import json
import pickle
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import missingdyn as md
from tests.equations.systems import SPRING, rates, run_of, spring, swings
from tests.examples import oscillation
from tests.stored.format_2 import LINEAR, STEPS, Kind, decay, steps_of

FOLDER = Path(__file__).with_name("format-4")
PICKLED = ("formula", "sum")
RESTARTED = "memory"
WITH_RECIPE = "searched"


def loss(x, y):
    return -y


def relaxation(x, k):
    return -k * x


def frictionless(x):
    return rates(x[..., 1], -4 * x[..., 0])


def kinds():
    waves = oscillation(200)
    saturating = run_of(lambda t, s: -s / (0.2 + s), [3], np.arange(60) / 10, "s", 0.002)
    force = lfilter([0.1], [1, -1.76, 0.96], np.random.default_rng(7).standard_normal(200))
    forced = {"time": np.arange(200.0), "x": lfilter([1], [1, -0.8], force)}
    open_spring = {name: SPRING[name] for name in ("parameters", "unknown")}
    hidden = open_spring | {"unobserved": {"v": 0}}
    with_memory = {"parameters": {"k": 1}, "m": 1, "n": 1, "basis": "pod"}
    summed = LINEAR | {"basis": ["pod", "products"], "centres": 3}
    return {
        "formula": Kind(swings()[1], open_spring, {"dynamics": spring}),
        "curve": Kind(saturating, {"unknown": {"loss": "s"}}, {"dynamics": loss}),
        "hidden": Kind(swings(names="q")[1], hidden, {"dynamics": spring}),
        "memory": Kind(forced, with_memory, {"dynamics": relaxation}),
        "found": Kind(swings(0.01, times=np.arange(240) / 10)[1], {}, {"dynamics": frictionless}),
        "sum": Kind(waves, summed, {"dynamics": decay}),
        "searched": Kind(waves, {"basis": "hermite"}),
    }


def forecast(model, kind):
    result = md.forecast(model, kind.data, STEPS, members=2, **kind.functions)
    return result.to_dataarray().values.ravel()


def write():
    expected = {}
    for name, kind in kinds().items():
        model = md.fit(kind.data, cores=1, **kind.options, **kind.functions)
        md.save(model, FOLDER / f"{name}.nc")
        expected[name] = {
            "forecast": forecast(model, kind).tolist(),
            "history": model.history,
            "equations": model.equations,
            "parameters": model.parameters.to_dict(),
        }
        if name in PICKLED:
            (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(model))
        if name == WITH_RECIPE:
            (FOLDER / "recipe.json").write_text(json.dumps(model.recipe))
        if name == RESTARTED:
            term = md.online(model, kind.data, members=2)
            x = steps_of(term, term.start, STEPS)
            term.save(FOLDER / "restart.nc")
            expected["restart"] = {"x": x.tolist(), "later": steps_of(term, x, STEPS).tolist()}
    (FOLDER / "forecasts.json").write_text(json.dumps(expected))
