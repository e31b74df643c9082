"""Stage 3: forecast the test record with a closure, and let it run freely."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from missingdyn import model_file, storage
from missingdyn.arrays import Ints
from missingdyn.closure import Closure
from missingdyn.dynamics import Dynamics, Setup
from missingdyn.errors import InputError
from missingdyn.progress import log
from missingdyn.record import evenly, labelled
from missingdyn.runner import run
from missingdyn.seeds import stream
from missingdyn.storage import PathLike
from missingdyn.study.point import simulator
from missingdyn.study.setups import setup_of, stride_of

_Y_SAMPLES = 500
_FITTED_BLOCKS = 16


def run_closure(
    job: Mapping[str, Any], model: PathLike, test: PathLike, forecasts: PathLike, free: PathLike
) -> None:
    """`lead` counts the closure's steps, and `truth_*` holds what really happened."""
    fitted = model_file.load(model)._fitted
    like = Dynamics(substeps=fitted.substeps, averaged=fitted.averaged)
    attrs = {"layout": fitted.layout.to_json(), "tau": job["tau"]}
    # The record is read for each, so that it is gone by the time that writing makes its copies.
    runs = _forecasts(job, fitted.closure, setup_of(job, test, like), test)
    storage.write(runs.assign_attrs(attrs), forecasts, "forecast", job)
    del runs
    runs = _free_run(job, fitted.closure, setup_of(job, test, like))
    storage.write(runs.assign_attrs(attrs), free, "free run", job)


def _forecasts(
    job: Mapping[str, Any], closure: Closure, setup: Setup, test: PathLike
) -> xr.Dataset:
    parts = {name: _forecast(job, name, closure, setup, test) for name in job["forecasts"]}
    return storage.joined(parts | {"fitted": _fitted(closure, setup)})


def _steps(job: Mapping[str, Any], time: float) -> int:
    return max(1, round(time / job["tau"]))


def _starts(job: Mapping[str, Any], closure: Closure, setup: Setup, ahead: int, count: int) -> Ints:
    """The same for every closure whose memory fits within `history`."""
    usable = setup.record.starts(max(closure.depth, _steps(job, job["history"])), ahead)
    if not len(usable):
        raise InputError("The test record is too short for this memory and lead. Lengthen it.")
    return evenly(usable, count)


def _forecast(
    job: Mapping[str, Any], name: str, closure: Closure, setup: Setup, test: PathLike
) -> xr.Dataset:
    spec, record = job["forecasts"][name], setup.record
    every = _steps(job, spec["every"])
    leads = np.arange(0, max(every, _steps(job, spec["lead"])) + 1, every)
    starts, forcing = _starts(job, closure, setup, leads[-1], spec["starts"]), None
    if spec["shared_noise"]:
        system: Any = simulator(job["system"])
        with storage.opened(test, "trajectory") as trajectory:
            forcing = system.shared_noise(trajectory["w"].values[:: stride_of(job)], record.dt)
    result = run(
        closure,
        setup.dynamics,
        record,
        starts,
        int(leads[-1]),
        stream(job["seed"], job["identity"], name),
        members=spec["members"],
        every=every,
        noise=spec["members"] > 1,
        perturbation=spec["perturbation"],
        forcing=forcing,
        label=name,
    )
    log.info("%s: %d of %d members diverged", name, result.diverged, result.diverged_at.size)
    truth = record.values[: record.nx, :, starts[:, None] + leads]
    truths = labelled(setup.layout.x, truth, ("start", "lead"))
    dataset = result.labelled(setup.layout, leads)
    dataset.update(truths.rename({key: f"truth_{key}" for key in truths.data_vars}))
    return dataset.assign_coords(start=starts * record.dt).transpose(..., "start", "member", "lead")


def _fitted(closure: Closure, setup: Setup) -> xr.Dataset:
    """True x beside the closure's mean of y along the true path, in blocks."""
    record, layout = setup.record, setup.layout
    times = evenly(record.starts(closure.mean.depth), _FITTED_BLOCKS * _Y_SAMPLES)
    times = np.resize(times, max(1, len(times) // _FITTED_BLOCKS) * _FITTED_BLOCKS)
    mean = closure.guarded(closure.mean.at(record, times))
    values = np.concatenate([record.values[: record.nx, :, times], mean])
    blocks = values.reshape(*values.shape[:2], _FITTED_BLOCKS, -1)
    return labelled(layout.x + layout.y, blocks, ("replicate", "time"))


def _free_run(job: Mapping[str, Any], closure: Closure, setup: Setup) -> xr.Dataset:
    spec = job["free"]
    every = _steps(job, spec["every"])
    y_every = every * max(1, _steps(job, spec["length"]) // every // _Y_SAMPLES)
    first = -(-round(spec["spinup"] / job["tau"]) // y_every) * y_every
    steps = first + _steps(job, spec["length"])
    starts = np.resize(_starts(job, closure, setup, 0, spec["replicates"]), spec["replicates"])
    rng = stream(job["seed"], job["identity"], "free")
    arguments = closure, setup.dynamics, setup.record, starts, steps, rng
    result = run(*arguments, every=every, y_every=y_every, label="free run")
    log.info("free run: %d of %d members diverged", result.diverged, len(starts))
    dataset = result.labelled(setup.layout, *(np.arange(0, steps + 1, e) for e in (every, y_every)))
    leads = [dim for dim in ("lead", "y_lead") if dim in dataset.dims]
    dataset = dataset.sel({dim: slice(first, None) for dim in leads}).isel(member=0, drop=True)
    return dataset.rename(start="replicate").transpose(..., "replicate", *leads)
