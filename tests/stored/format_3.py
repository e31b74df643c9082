"""How the files in format-3/ were made, by running this module at commit 3422d38.

The tests take the data and the dynamics from here. The files themselves are never rewritten.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import missingdyn as md
from tests.examples import driven, oscillation
from tests.stored import format_2
from tests.stored.format_2 import LINEAR, STEPS, Kind, decay, field, planned, timed

FOLDER = Path(__file__).with_name("format-3")
RESTARTED = ("recurrent", "seasons")
PICKLED = "drift"


def squares(z):
    return np.column_stack([z, z**2])


def logistic_map():
    x = [0.3]
    for _ in range(299):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    return oscillation(300)[["u"]].assign(u=("time", x))


def with_levels():
    data = planned()
    return data.assign(u=("time", np.where(data["u"] > 0, "open", "shut")))


def with_land():
    data = field(4, 4)
    data["u"][:, 0, 0] = np.nan
    return data


def kinds():
    waves, pushed = oscillation(200), driven(300)
    pushed["x"][-10:] = np.nan
    resting = waves[["u"]].clip(-2, None)
    cycle = LINEAR | {"period": 12, "trend": True}
    office_hours = pd.date_range("2023-03-20 09:00", periods=200, freq="bh")
    hours = pd.date_range("2023-03-20", periods=200, freq="h", tz="Europe/Paris")
    near = LINEAR | {"neighbours": 1, "conserve": "u"}
    earlier = format_2.kinds()
    kept = ("hermite", "diffusion", "narma", "interpolated", "averaged", "stepped", "filtered")
    return {name: earlier[name] for name in (*kept, "inputs", "modes", "per-site")} | {
        "automatic": Kind(logistic_map(), {"cores": 1}),
        "fenced": Kind(waves, {"basis": "kernel", "centres": 12, "cores": 1}),
        "drift": Kind(waves, LINEAR, {"dynamics": decay}),
        "bends": Kind(waves, LINEAR | {"basis": "bends", "centres": 4}),
        "own-basis": Kind(waves, LINEAR | {"basis": squares}),
        "recurrent": Kind(pushed, {"inputs": "u", "basis": "recurrent", "hidden": 3, "cores": 1}),
        "conditional": Kind(waves[["u"]], LINEAR | {"noise": "conditional"}),
        "bounds": Kind(resting, LINEAR | {"bounds": {"u": (-2, None)}}),
        "angles": Kind(waves[["u"]] * 30 % 360, LINEAR | {"angles": {"u": 360}}),
        "levels": Kind(with_levels(), LINEAR | {"inputs": "u"}),
        "seasons": Kind(timed(pd.date_range("1990-05", periods=200, freq="MS")), cycle),
        "office-hours": Kind(timed(office_hours), LINEAR | {"trend": True}),
        "daylight-saving": Kind(timed(hours.tz_localize(None)), cycle | {"period": 24}),
        "fourier": Kind(field(6), LINEAR | {"periodic": True, "basis": "fourier"}),
        "zero-sum": Kind(field(5), near | {"periodic": True}),
        "flux": Kind(field(5), near | {"grid": "bounded"}),
        "land": Kind(with_land(), LINEAR | {"grid": "bounded", "neighbours": 1}),
    }


def load(path):
    return md.load(path, basis=squares) if path.stem == "own-basis" else md.load(path)


def write():
    expected = {}
    for name, kind in kinds().items():
        model = md.fit(kind.data, **kind.options, **kind.functions)
        md.save(model, FOLDER / f"{name}.nc")
        expected[name] = format_2.forecast(model, kind).tolist()
        if name == PICKLED:
            (FOLDER / "model.pickle").write_bytes(pickle.dumps(model))
        if name in RESTARTED:
            term = md.online(model, kind.data, members=2)
            x = format_2.steps_of(term, term.start, STEPS)
            term.save(FOLDER / f"restart-{name}.nc")
            later = format_2.steps_of(term, x, STEPS)
            expected[f"restart-{name}"] = {"x": x.tolist(), "later": later.tolist()}
    (FOLDER / "forecasts.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write()
