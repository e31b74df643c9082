"""Stage 1 for a built-in system: simulate the full model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from missingdyn.data.layout import Layout
from missingdyn.study import trajectories
from missingdyn.study.simulators import simulator
from missingdyn.support.arrays import Floats
from missingdyn.support.progress import track
from missingdyn.support.seeds import stream
from missingdyn.support.storage import PathLike


def generate_data(job: Mapping[str, Any], output: PathLike) -> None:
    """The roles `train`, `test` and `climate` are independent runs."""
    if job["role"] == "climate":
        trajectories.write(*climate_runs(job), output, job)
        return
    system = simulator(job["system"])
    dt = job["system"]["dt"]
    run = system.simulate(job["length"], dt, job["spinup"], _stream(job))
    extras = {name: (v.astype(system.precision), text) for name, (v, text) in run.extras.items()}
    values = run.record.values.astype(system.precision, copy=False)
    trajectories.write(values, system.layout, dt, output, job, extras)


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
    return values, layout, job["every"]


def _stream(job: Mapping[str, Any]) -> np.random.Generator:
    return stream(job["seed"], job["system"]["name"], job["system"]["eps"], job["role"])
