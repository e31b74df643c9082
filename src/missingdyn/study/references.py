"""Reference data that need no closure: exact results, and the paper's set-ups run as stated."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from missingdyn import storage
from missingdyn.errors import InputError
from missingdyn.progress import track
from missingdyn.seeds import stream
from missingdyn.storage import PathLike, described
from missingdyn.study.point import simulator

_ENERGY_BLOCKS = 40


def exact_linear(job: Mapping[str, Any], output: PathLike) -> None:
    """The exact ACV of x, and the exact error of the closure with exact weights for each m."""
    system: Any = simulator(job["system"])
    tau = job["tau"]
    lags = round(job["max_lag"] / tau)
    acv = system.exact_covariances(tau, lags)[:, 0]
    closed = np.array(
        [system.closure_acv(system.exact_weights(tau, m), tau, lags) for m in job["m"]]
    )
    dataset = xr.Dataset(
        {
            "acv": described("lag", acv, "exact autocovariance of x"),
            "error": described(
                "m", np.abs(closed - acv).max(axis=1) / acv[0], "largest ACV error / var x"
            ),
        },
        {"lag": np.round(tau * np.arange(lags + 1), 12), "m": job["m"]},
    )
    storage.write(dataset, output, "diagnostics", job)


def stated_setups(job: Mapping[str, Any], output: PathLike) -> None:
    """Lorenz-96 at the paper's step, and Burgers-Hopf without holding its energy."""
    spec, step = job["l96"], job["step"]
    literal = spec["parameters"] | {"step": step, "step_per_eps": step / spec["eps"]}
    l96, rng = simulator(spec | {"parameters": literal}), stream(job["seed"], "stated")
    blown = np.ones(job["runs"], dtype=np.int8)
    for run in track(range(job["runs"]), "Lorenz-96"):
        with suppress(InputError):
            l96.simulate(job["l96_length"], spec["dt"], 0, rng)
            blown[run] = 0
    tbh: Any = simulator(job["tbh"])
    steps = round(job["tbh_length"] / step / _ENERGY_BLOCKS)
    change = tbh.advance(tbh.initial_state(rng), step, steps, _ENERGY_BLOCKS, hold=False)[-1]
    dataset = xr.Dataset(
        {
            "blew_up": described("run", blown, "whether the Lorenz-96 run blew up"),
            "energy_loss": described("block", -np.diff(change, prepend=0), "share of energy lost"),
        }
    )
    storage.write(dataset, output, "diagnostics", job)
