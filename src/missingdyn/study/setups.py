"""A stored trajectory at a closure's time step, together with the known part of its system."""

from collections.abc import Mapping
from typing import Any

from missingdyn.dynamics import Dynamics, Setup
from missingdyn.storage import PathLike
from missingdyn.study import trajectories
from missingdyn.study.point import simulator


def stride_of(job: Mapping[str, Any]) -> int:
    return round(job["tau"] / job["system"]["dt"])


def setup_of(job: Mapping[str, Any], path: PathLike, like: Dynamics | None = None) -> Setup:
    system = job["system"]
    record, layout = trajectories.read(path, stride_of(job))
    if "model" in system:
        return Setup(record, layout, simulator(system).dynamics(record.dt), "observed")
    from missingdyn.known import load_known, set_up

    return set_up(record, layout, load_known(system["dynamics"]), like)
