"""A stored trajectory at a closure's time step, together with the known part of its system."""

from collections.abc import Mapping
from typing import Any

from missingdyn.stepping.dynamics import OBSERVED, Dynamics, Setup
from missingdyn.study import trajectories
from missingdyn.study.point import simulator
from missingdyn.study.trajectories import Origin
from missingdyn.support.storage import PathLike


def stride_of(job: Mapping[str, Any]) -> int:
    return round(job["tau"] / job["system"]["dt"])


def setup_of(
    job: Mapping[str, Any], path: PathLike, like: Dynamics | None = None
) -> tuple[Setup, Origin | None]:
    system = job["system"]
    record, layout, origin = trajectories.read(path, stride_of(job))
    if "model" in system:
        return Setup(record, layout, simulator(system).dynamics(record.dt), OBSERVED), None
    from missingdyn.stepping.known import load_known
    from missingdyn.stepping.set_up import set_up

    trend = origin.preparation.slow if origin else None
    return set_up(record, layout, load_known(system["dynamics"]), like, trend), origin
