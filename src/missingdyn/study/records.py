"""A stored record with its known dynamics, as a fit or a run takes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn._util.errors import PathLike
from missingdyn.data.layout import Variable
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Dynamics, Setup
from missingdyn.study.generate_data import Origin, read
from missingdyn.study.systems import simulator


def stride_of(job: Mapping[str, Any]) -> int:
    return round(job["tau"] / job["system"]["dt"])


def setup_of(
    job: Mapping[str, Any], paths: Sequence[PathLike], like: Dynamics | None = None
) -> tuple[Setup, Origin | None]:
    """There are several paths only if the closure is conditioned on the parameters of each."""
    system = job["system"]
    record, layout, origin = read(paths[0], stride_of(job))
    if "conditioned" in job:
        others = [read(path, stride_of(job))[0] for path in paths[1:]]
        record = _joined([record, *others], list(zip(*job["conditioned"].values(), strict=True)))
        inputs = tuple(Variable(name, name) for name in job["conditioned"])
        setup = simulator(system).setup(record, like)
        return replace(setup, layout=replace(setup.layout, inputs=inputs)), None
    if "model" in system:
        return simulator(system).setup(record, like), None
    from missingdyn.closure.missing_term import set_up
    from missingdyn.dynamics.user_code import load_known
    from missingdyn.study.own_simulator import with_values

    known = load_known(system["dynamics"])
    if known and system["eps"] is not None:
        known = with_values(known, {"eps": system["eps"]})
    trend = origin.preparation.trend if origin else None
    return set_up(record, layout, known, like, trend), origin


def _joined(records: Sequence[Record], conditioned: Sequence[Sequence[float]]) -> Record:
    """One record, in which each run has its own values as constant inputs."""
    parts = []
    for record, values in zip(records, conditioned, strict=True):
        shape = (len(values), record.sites, record.length)
        inputs = np.broadcast_to(np.reshape(values, (-1, 1, 1)), shape)
        run = np.concatenate([record.values, inputs])
        gap = np.full_like(run[..., :1], np.nan)
        parts += [run, gap]
    return replace(
        records[0], values=np.concatenate(parts[:-1], axis=2), n_inputs=len(conditioned[0])
    )
