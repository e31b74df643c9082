"""Stage 1 for a built-in system: simulate the full model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from missingdyn.progress import track
from missingdyn.seeds import stream
from missingdyn.storage import PathLike
from missingdyn.study import trajectories
from missingdyn.study.point import simulator


def generate_data(job: Mapping[str, Any], output: PathLike) -> None:
    """The roles `train`, `test` and `climate` are independent runs."""
    system, spec = simulator(job["system"]), job["system"]
    rng = stream(job["seed"], spec["name"], spec["eps"], job["role"])
    if job["role"] != "climate":
        run = system.simulate(job["length"], spec["dt"], job["spinup"], rng)
        trajectories.write(run.record.values, system.layout, spec["dt"], output, job, run.extras)
        return
    layout, samples = system.layout, round(job["length"] / job["every"])
    values = np.empty((layout.nx + layout.ny, layout.sites, job["replicates"], samples))
    for replicate in track(range(job["replicates"]), "replicates"):
        run = system.simulate(job["length"], job["every"], job["spinup"], rng)
        values[:, :, replicate] = run.record.values
    trajectories.write(values, layout, job["every"], output, job)
