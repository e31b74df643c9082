"""A stored trajectory at a closure's time step, together with the known part of its system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn.data.layout import Variable
from missingdyn.data.record import Record
from missingdyn.stepping.dynamics import Dynamics, Setup
from missingdyn.study import trajectories
from missingdyn.study.simulators import simulator
from missingdyn.study.trajectories import Origin
from missingdyn.support.storage import PathLike


def stride_of(job: Mapping[str, Any]) -> int:
    return round(job["tau"] / job["system"]["dt"])


def setup_of(
    job: Mapping[str, Any], paths: Sequence[PathLike], like: Dynamics | None = None
) -> tuple[Setup, Origin | None]:
    """There are several paths only if the closure is `told` the values at which each was made."""
    system = job["system"]
    record, layout, origin = trajectories.read(paths[0], stride_of(job))
    if "told" in job:
        others = [trajectories.read(path, stride_of(job))[0] for path in paths[1:]]
        record = _joined([record, *others], list(zip(*job["told"].values(), strict=True)))
        inputs = tuple(Variable(name, name) for name in job["told"])
        setup = simulator(system).setup(record, like)
        return replace(setup, layout=replace(setup.layout, inputs=inputs)), None
    if "model" in system:
        return simulator(system).setup(record, like), None
    from missingdyn.stepping.known import load_known
    from missingdyn.stepping.set_up import set_up
    from missingdyn.study.own_simulator import with_values

    known = load_known(system["dynamics"])
    if known and system["eps"] is not None:
        known = with_values(known, {"eps": system["eps"]})
    trend = origin.preparation.trend if origin else None
    return set_up(record, layout, known, like, trend), origin


def _joined(records: Sequence[Record], told: Sequence[Sequence[float]]) -> Record:
    """One record, in which each run has its own values as constant inputs."""
    parts = []
    for record, values in zip(records, told, strict=True):
        shape = (len(values), record.sites, record.length)
        inputs = np.broadcast_to(np.reshape(values, (-1, 1, 1)), shape)
        run = np.concatenate([record.values, inputs])
        gap = np.full_like(run[..., :1], np.nan)
        parts += [run, gap]
    return replace(records[0], values=np.concatenate(parts[:-1], axis=2), n_inputs=len(told[0]))
