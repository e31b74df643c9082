"""Reference data that need no closure: exact results, and the paper's set-ups run as stated."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.study.simulators import simulator
from missingdyn.support import storage
from missingdyn.support.errors import InputError
from missingdyn.support.progress import track
from missingdyn.support.seeds import stream
from missingdyn.support.storage import PathLike, described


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
    """Lorenz-96 with separated scales, at the paper's integration step."""
    spec = job["system"]
    step = job["step"]
    literal = spec["parameters"] | {"step": step, "step_per_eps": step / spec["eps"]}
    l96 = simulator(spec | {"parameters": literal})
    rng = stream(job["seed"], "stated")
    blown = np.ones(job["runs"], dtype=np.int8)
    for run in track(range(job["runs"]), "Lorenz-96"):
        with suppress(InputError):
            l96.simulate(job["length"], spec["dt"], 0, rng)
            blown[run] = 0
    dataset = xr.Dataset({"blew_up": described("run", blown, "whether the run blew up")})
    storage.write(dataset, output, "diagnostics", job)
