"""Stage 3: forecast the test record with a closure, and let it run freely."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Ints, evenly, stream
from missingdyn._util.errors import InputError, PathLike
from missingdyn._util.parallel import log
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import with_signals
from missingdyn.closure.kalman import filtered_histories
from missingdyn.closure.run import run
from missingdyn.data.layout import labelled
from missingdyn.dynamics.integrate import Setup
from missingdyn.model.file import load
from missingdyn.model.fitted_closure import FittedClosure
from missingdyn.study.fit_embedding import setup_of, stride_of
from missingdyn.study.systems import simulator

_Y_SAMPLES = 500
_FITTED_BLOCKS = 16
_SAMPLED_VALUES = 10_000
_LARGEST_OFFSET = 100  # in spreads: single precision then keeps five digits of a change
_LEAST_SPREAD = 1e-20  # well within the range of single precision


def run_closure(
    job: Mapping[str, Any], model: PathLike, test: PathLike, forecasts: PathLike, free: PathLike
) -> None:
    """`lead` counts the closure's steps, and `truth_*` holds what really happened."""
    fitted = load(model)._closure
    setup, _ = setup_of(job, [test], fitted.known.decisions)
    setup = replace(setup, record=with_signals(setup.record, fitted.closure.signals))
    attrs = {"layout": fitted.layout.to_json(), "tau": job["tau"]}
    attrs["time_units"] = _time_units(job, fitted)
    parts = {name: _forecast(job, name, fitted, setup, test) for name in job["forecasts"]}
    parts["fitted"] = _fitted(fitted.closure, setup)
    netcdf.write(netcdf.prefixed(parts).assign_attrs(attrs), forecasts, "forecast", job)
    del parts
    runs = _compact(_free_run(job, fitted.closure, setup))
    netcdf.write(runs.assign_attrs(attrs), free, "free run", job)


def _time_units(job: Mapping[str, Any], fitted: FittedClosure) -> str:
    """Those of tau. A model's time is a pure number, and so is a count of samples."""
    step = fitted.clock.step
    if step is None or not np.isclose(job["tau"], step.size, rtol=1e-4):
        return "1"
    return step.unit or "1"


def _compact(runs: xr.Dataset) -> xr.Dataset:
    """Single precision halves the file, unless an offset would leave the changes few digits."""
    for name, array in runs.data_vars.items():
        some = array.values.flat[:: 1 + array.size // _SAMPLED_VALUES]
        some = some[np.isfinite(some)]
        if (
            len(some)
            and max(abs(some).max() / _LARGEST_OFFSET, _LEAST_SPREAD)
            < some.std()
            < 1 / _LEAST_SPREAD
        ):
            runs[name] = array.astype(np.float32)
    return runs


def _steps(job: Mapping[str, Any], time: float) -> int:
    return max(1, round(time / job["tau"]))


def _starts(job: Mapping[str, Any], closure: Closure, setup: Setup, ahead: int, count: int) -> Ints:
    """The same for every closure whose memory fits within `history`."""
    usable = setup.record.starts(max(closure.depth, _steps(job, job["history"])), ahead)
    if not len(usable):
        raise InputError("The test record is too short for this memory and lead. Lengthen it.")
    return evenly(usable, count)


def _forecast(
    job: Mapping[str, Any], name: str, fitted: FittedClosure, setup: Setup, test: PathLike
) -> xr.Dataset:
    """The experiment `name`: forecasts of the test record, each with the truth beside it."""
    spec = job["forecasts"][name]
    record = setup.record
    closure = fitted.closure
    every = _steps(job, spec["every"])
    saves = ceil(round(spec["lead"] / (every * job["tau"]), 6))  # the last reaches the lead
    leads = every * np.arange(saves + 1)
    starts = _starts(job, closure, setup, leads[-1], spec["starts"])
    forcing = None
    if spec["shared_noise"]:
        system: Any = simulator(job["system"])
        with netcdf.opened(test, "trajectory") as trajectory:
            forcing = system.shared_noise(
                trajectory["w"].values[:: stride_of(job)].astype(float), record.dt
            )
    rng = stream(job["seed"], job["identity"], name)
    histories = None
    if (noise := fitted.observation_noise) is not None:
        histories = filtered_histories(
            closure, setup.dynamics, record, noise, starts, spec["members"], rng
        )
    result = run(
        closure,
        setup.dynamics,
        record,
        starts,
        int(leads[-1]),
        rng,
        members=spec["members"],
        every=every,
        noise=spec["members"] > 1 if spec["noise"] is None else spec["noise"],
        perturbation=spec["perturbation"],
        forcing=forcing,
        histories=histories,
        label=name,
    )
    log.info("%s: %d of %d members diverged", name, result.diverged, result.diverged_at.size)
    truth = record.values[: record.nx, :, starts[:, None] + leads]
    truths = labelled(setup.layout.x, truth, ("start", "lead"))
    dataset = result.labelled(setup.layout, leads)
    dataset.update(truths.rename({key: f"truth_{key}" for key in truths.data_vars}))
    dataset = dataset.assign_coords(start=starts * record.dt)
    return _compact(dataset.transpose(..., "start", "member", "lead"))


def _fitted(closure: Closure, setup: Setup) -> xr.Dataset:
    """True x beside the closure's mean of y along the true path, in blocks."""
    record = setup.record
    layout = setup.layout
    times = evenly(
        record.starts(closure.mean.depth, 1 if record.n_inputs else 0), _FITTED_BLOCKS * _Y_SAMPLES
    )
    times = np.resize(times, max(1, len(times) // _FITTED_BLOCKS) * _FITTED_BLOCKS)
    mean = closure.expected_at(record, times)
    values = np.concatenate([record.values[: record.nx, :, times], mean])
    blocks = values.reshape(*values.shape[:2], _FITTED_BLOCKS, -1)
    return labelled(layout.x + layout.y, blocks, ("replicate", "time"))


def _free_run(job: Mapping[str, Any], closure: Closure, setup: Setup) -> xr.Dataset:
    """Replicates with noise, after their spin-up. Fewer samples are kept of y than of x."""
    spec = job["free"]
    every = _steps(job, spec["every"])
    y_every = every * max(1, _steps(job, spec["length"]) // every // _Y_SAMPLES)
    first = ceil(round(spec["spinup"] / job["tau"]) / y_every) * y_every
    steps = first + _steps(job, spec["length"])
    ahead = 0
    if setup.record.n_inputs:  # a driven run lasts no longer than its inputs
        room = int(setup.record.driven_for(setup.record.starts(closure.depth)).max())
        steps = min(steps, room // 2)
        first = min(first, steps // 2 // y_every * y_every)
        ahead = steps
    starts = np.resize(_starts(job, closure, setup, ahead, spec["replicates"]), spec["replicates"])
    rng = stream(job["seed"], job["identity"], "free")
    result = run(
        closure,
        setup.dynamics,
        setup.record,
        starts,
        steps,
        rng,
        every=every,
        y_every=y_every,
        label="free run",
    )
    log.info("free run: %d of %d members diverged", result.diverged, len(starts))
    dataset = result.labelled(setup.layout, *(np.arange(0, steps + 1, e) for e in (every, y_every)))
    leads = [dim for dim in ("lead", "y_lead") if dim in dataset.dims]
    dataset = dataset.sel({dim: slice(first, None) for dim in leads}).isel(member=0, drop=True)
    return dataset.rename(start="replicate").transpose(..., "replicate", *leads)
