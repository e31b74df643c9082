"""How the files in format-2/ were made, by running this module at commit 4f79c4e.

The tests take the data and the dynamics from here. The files themselves are never rewritten.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import missingdyn as md
from tests.examples import driven, oscillation

FOLDER = Path(__file__).with_name("format-2")
LINEAR = {"m": 1, "n": 0, "basis": "pod"}
KERNEL = {"m": 1, "n": 0, "width": 1, "ridge": 1e-4, "centres": 12}
STEPS = 4


class Kind(NamedTuple):
    data: xr.Dataset
    options: dict[str, Any]
    functions: dict[str, Any] = {}  # noqa: RUF012


def field(*shape):
    noise = np.random.default_rng(3).standard_normal((120, *shape))
    values = lfilter([1], [1, -0.8], noise + np.roll(noise, 1, axis=1), axis=0)
    dims = ("time", "row", "column")[: values.ndim]
    return xr.Dataset({"u": (dims, values)}, {"time": np.arange(120.0)})


def timed(times):
    data = oscillation(len(times))
    return (data + np.sin(np.arange(len(times)) / 2) + data["time"] / 20).assign_coords(time=times)


def planned():
    """The last rows have an input and no x."""
    data = driven(200)
    return data.assign(x=data["x"].where(data["time"] < 190))


def decay(x):
    return -0.3 * x


def kinds():
    waves = oscillation(200)
    cycle = LINEAR | {"period": 12, "trend": True}
    days_360 = xr.date_range("2001-03-01", periods=200, calendar="360_day", use_cftime=True)
    hours = pd.date_range("2023-03-20", periods=200, freq="h")
    curved_in_y = (lambda x, y: np.tanh(y) - x, lambda x, y: np.sqrt(1 + y**2) / 4)
    ahead = {"x": "u", "y": "v", "m": 2, "first_lag": 1, "stepper": "interpolated"}
    return {
        "automatic": Kind(waves, {"basis": "kernel", "centres": 12}),
        "hermite": Kind(waves, LINEAR | {"basis": "hermite", "degree": 2, "noise": "ar1"}),
        "diffusion": Kind(waves, KERNEL | {"basis": "diffusion"}),
        "narma": Kind(waves, {"m": 1, "n": 1, "basis": "narma", "degree": 2}),
        "interpolated": Kind(waves, LINEAR | ahead, {"dynamics": decay}),
        "averaged": Kind(waves, LINEAR | {"x": "u", "y": "v"}, {"dynamics": curved_in_y}),
        "stepped": Kind(waves, LINEAR, {"dynamics": lambda x, dt: 0.9 * x, "features": np.tanh}),
        "filtered": Kind(waves[["u"]], LINEAR | {"observation_noise": 0.3}),
        "inputs": Kind(
            planned(), cycle | {"inputs": "u"}, {"dynamics": lambda x, t, u: u + np.sin(t) - x}
        ),
        "months": Kind(timed(pd.date_range("1990-05", periods=200, freq="MS")), cycle),
        "360-days": Kind(timed(days_360), cycle),
        "zone": Kind(timed(hours), cycle | {"time_zone": "Asia/Tokyo"}),
        "untimed": Kind(waves.drop_vars("time"), cycle | {"dt": 1}),
        "modes": Kind(field(4, 3), LINEAR | {"modes": 2, "trend": True}),
        "per-site": Kind(field(5), LINEAR | {"periodic": True, "pooled": False, "neighbours": 1}),
        "edges": Kind(field(4, 3), LINEAR | {"grid": ["bounded", "periodic"], "neighbours": 1}),
    }


def forecast(model, kind):
    if patterns := model._closures and model._closure.preparation.patterns:
        patterns.leftover[:] = 0  # which members did not get before format 5
    zone = kind.options.get("time_zone")
    data = md.read(kind.data, time_zone=zone) if zone else kind.data
    result = md.forecast(model, data, STEPS, members=2, **kind.functions)
    return result[model.x[0]].values.ravel()


def steps_of(term, x, count):
    for _ in range(count):
        x = x + term.dt * term(x)
    return x


def write():
    expected = {}
    for name, kind in kinds().items():
        model = md.fit(kind.data, **kind.options, **kind.functions)
        md.save(model, FOLDER / f"{name}.nc")
        expected[name] = forecast(model, kind).tolist()
    # That release wrote this one, and then could not load it.
    rising = timed(np.arange(200.0))
    model = md.fit(rising, "u", "v", trend=True, **LINEAR)
    md.save(model, FOLDER / "trend-with-y.nc")
    expected["trend-with-y"] = forecast(model, Kind(rising, {})).tolist()
    term = md.online(md.load(FOLDER / "months.nc"), kinds()["months"].data, members=2)
    x = steps_of(term, term.start, STEPS)
    term.save(FOLDER / "restart.nc")
    expected["restart"] = {"x": x.tolist(), "later": steps_of(term, x, STEPS).tolist()}
    (FOLDER / "forecasts.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write()
