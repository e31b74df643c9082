"""Stage 1: simulate the full model, and hold its records as labelled datasets.

Exact results, and the paper's set-ups run as stated, need no closure and are made here too.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats, multiples, stream
from missingdyn._util.errors import InputError, PathLike
from missingdyn._util.netcdf import described, part, stored
from missingdyn._util.parallel import track
from missingdyn.data.clock import Clock, clock_of_format_2
from missingdyn.data.layout import Layout, labelled, unlabelled
from missingdyn.data.record import Record
from missingdyn.data.transforms import Preparation, give_y_no_trend
from missingdyn.study.systems import INDEPENDENT_RUNS, simulator


@part("origin")
@dataclass(frozen=True)
class Origin:
    """How a record was made from a user's files, and what it holds besides x and y."""

    data: Layout = stored("data")
    preparation: Preparation = stored("preparation")
    clock: Clock = stored("clock")
    readings: Floats = stored("readings", "sample")
    inputs: Floats = stored("inputs", "input", "site", "sample")


def dataset_of(
    values: Floats, layout: Layout, dt: float, first_time: float = 0.0, origin: Origin | None = None
) -> xr.Dataset:
    """`values` is x and y, as (channel, site, time) or (channel, site, replicate, time)."""
    dims = ("time",) if values.ndim == 3 else ("replicate", "time")
    dataset = labelled(layout.x + layout.y, values, dims).transpose(..., *dims)
    dataset.coords["time"] = first_time + np.arange(values.shape[-1]) * dt
    arrays: dict[str, xr.Variable] = {}
    structure = json.dumps(netcdf.flatten(origin, arrays, "origin"))
    dataset = dataset.assign(arrays).assign_attrs(layout=layout.to_json(), dt=dt, origin=structure)
    dataset["time"].encoding = {"dtype": "int32", "scale_factor": dt}  # half the space
    return dataset


def read(path: PathLike, stride: int = 1) -> tuple[Record, Layout, Origin | None]:
    """Every `stride`-th sample, its layout and, for a user's data, how they were read."""
    with netcdf.opened(path, "trajectory") as dataset:
        layout = Layout.from_json(dataset.attrs["layout"])
        values = unlabelled(dataset, layout.x + layout.y, layout.sites)
        record = Record(values, layout.nx, float(dataset.attrs["dt"]), grid=layout.grid)
        if first_step := int(dataset["time"][0]):  # a user's drift reads the simulator's clock
            record = replace(record, clock=record.time_of(first_step + np.arange(record.length)))
        structure = json.loads(dataset.attrs.get("origin", "null"))
        arrays = dict(dataset.variables)
        if structure and dataset.attrs["format_version"] == 2:
            fields = structure["fields"]
            fields |= {"readings": fields["clock"], "clock": clock_of_format_2(fields, record.dt)}
            if not layout.y:
                give_y_no_trend(fields, arrays)
        origin = netcdf.rebuild(structure, arrays)
    if origin:
        values = np.concatenate([values, origin.inputs])
        record = replace(record, values=values, n_inputs=len(origin.inputs), clock=origin.readings)
        record = replace(record, rules=origin.preparation.rules)
        record = record.with_cycles(origin.preparation.periods)
    return record.subsampled(stride), layout, origin


def simulated_record(job: Mapping[str, Any]) -> xr.Dataset:
    """The roles `train`, `test` and `climate` are independent runs."""
    if job["role"] == "climate":
        return dataset_of(*climate_runs(job))
    system = simulator(job["system"])
    dt = job["system"]["dt"]
    run = system.simulate(job["length"], dt, job["spinup"], _stream(job))
    values = run.record.values.astype(system.precision, copy=False)
    first_time = float(run.record.time_of(np.arange(1))[0])
    dataset = dataset_of(values, system.layout, dt, first_time)
    for name, (series, long_name) in run.extras.items():
        dataset[name] = described("time", series.astype(system.precision), long_name)
    return dataset


def climate_runs(job: Mapping[str, Any]) -> tuple[Floats, Layout, float]:
    """(channel, site, replicate, time), its layout, and its time step."""
    system = simulator(job["system"])
    rng = _stream(job)
    layout = system.layout
    samples = round(job["length"] / job["every"])
    values = np.empty((layout.nx + layout.ny, layout.sites, job["replicates"], samples))
    for replicate in track(range(job["replicates"]), "replicates"):
        run = system.simulate(job["length"], job["every"], job["spinup"], rng)
        values[:, :, replicate] = run.record.values
        if replicate == 1 and np.array_equal(values[:, :, 0], values[:, :, 1]):
            raise InputError(f"{system} gave the same run twice. {INDEPENDENT_RUNS}")
    return values, layout, job["every"]


def _stream(job: Mapping[str, Any]) -> np.random.Generator:
    return stream(job["seed"], job["system"]["name"], job["system"]["eps"], job["role"])


def exact_linear(job: Mapping[str, Any]) -> xr.Dataset:
    """The exact ACV of x, and the exact error of the closure with exact weights for each m."""
    system: Any = simulator(job["system"])
    tau = job["tau"]
    lags = round(job["max_lag"] / tau)
    acv = system.exact_covariances(tau, lags)[:, 0]
    closed = np.array(
        [system.closure_acv(system.exact_weights(tau, m), tau, lags) for m in job["m"]]
    )
    place = {"eps": system.eps, "tau": tau, "n": 0, "closure": "exact"}
    return xr.Dataset(
        {
            "acv": described("lag", acv, "exact autocovariance of x"),
            "error": described(
                "m", np.abs(closed - acv).max(axis=1) / acv[0], "largest ACV error / var x"
            ),
        },
        {"lag": multiples(tau, np.arange(lags + 1)), "m": job["m"]} | place,
    )


def stated_setups(job: Mapping[str, Any]) -> xr.Dataset:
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
    return xr.Dataset({"blew_up": described("run", blown, "whether the run blew up")})
