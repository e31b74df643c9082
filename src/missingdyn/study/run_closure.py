"""Stage 3: forecast the test record with a closure, and let it run freely."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Ints, evenly, multiples, stream
from missingdyn._util.errors import InputError, PathLike
from missingdyn._util.parallel import log
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import with_signals
from missingdyn.closure.kalman import filtered_histories
from missingdyn.closure.run import run
from missingdyn.data.layout import Layout, Variable, labelled
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Setup
from missingdyn.model.fitted_closure import FittedClosure
from missingdyn.scores.forecast import aligned
from missingdyn.study.records import setup_of, stride_of
from missingdyn.study.systems import simulator

_LEADS = {"lead": "lead_time", "y_lead": "y_lead_time"}
_Y_SAMPLES = 500
_FITTED_BLOCKS = 16
_SAMPLED_VALUES = 10_000
_LARGEST_OFFSET = 100  # in spreads: single precision then keeps five digits of a change
_LEAST_SPREAD = 1e-20  # well within the range of single precision


def forecasts_of(
    job: Mapping[str, Any], fitted: FittedClosure, setup: Setup, test: PathLike
) -> xr.Dataset:
    """Each experiment under its own prefix. `truth_*` holds what really happened."""
    parts = {name: _forecast(job, name, fitted, setup, test) for name in job["forecasts"]}
    parts["fitted"] = _fitted(fitted.closure, setup, _layout(job, fitted))
    return _described(netcdf.prefixed(parts), job, fitted)


def free_run_of(job: Mapping[str, Any], fitted: FittedClosure, setup: Setup) -> xr.Dataset:
    """Replicates with noise, after their spin-up. Fewer samples are kept of y than of x."""
    spec = job["free"]
    closure = fitted.closure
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
    usable = _usable(setup.record, max(closure.depth, _steps(job, job["history"])), ahead)
    starts = np.resize(evenly(usable, spec["replicates"]), spec["replicates"])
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
    dataset = result.labelled(
        _layout(job, fitted), *(np.arange(0, steps + 1, e) for e in (every, y_every))
    )
    leads = [dim for dim in ("lead", "y_lead") if dim in dataset.dims]
    dataset = dataset.sel({dim: slice(first, None) for dim in leads}).isel(member=0, drop=True)
    dataset = dataset.rename(start="replicate").transpose(..., "replicate", *leads)
    return _described(_in_time(_compact(dataset), job, fitted), job, fitted)


def setup_for(job: Mapping[str, Any], fitted: FittedClosure, test: PathLike) -> Setup:
    """The test record, with what the fit decided about the dynamics."""
    setup, _ = setup_of(job, [test], fitted.known.decisions)
    return replace(setup, record=with_signals(setup.record, fitted.closure.signals))


def _layout(job: Mapping[str, Any], fitted: FittedClosure) -> Layout:
    """A variable or an axis that is called as one of our coordinates gets an underscore."""
    taken = {*job["coordinates"], *_LEADS.values()}

    def renamed(variable: Variable) -> Variable:
        axes = tuple(replace(a, name=f"{a.name}_") if a.key in taken else a for a in variable.axes)
        alias = f"{variable.key}_" if variable.key in taken else variable.alias
        return replace(variable, axes=axes, alias=alias)

    layout = fitted.layout
    return replace(layout, x=tuple(map(renamed, layout.x)), y=tuple(map(renamed, layout.y)))


def _described(dataset: xr.Dataset, job: Mapping[str, Any], fitted: FittedClosure) -> xr.Dataset:
    attrs = {"layout": _layout(job, fitted).to_json(), "time_units": _time_units(job, fitted)}
    return netcdf.placed(dataset, job["coordinates"]).assign_attrs(attrs, tau=job["tau"])


def _in_time(dataset: xr.Dataset, job: Mapping[str, Any], fitted: FittedClosure) -> xr.Dataset:
    """With leads in units of time, and not in steps."""
    for steps, name in _LEADS.items():
        if steps in dataset.dims:
            times = multiples(job["tau"], dataset[steps].values)
            leads = netcdf.described(name, times, "time since the start", _time_units(job, fitted))
            dataset = dataset.rename({steps: name}).assign_coords({name: leads})
    return dataset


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


def _usable(record: Record, depth: int, ahead: int) -> Ints:
    usable = record.starts(depth, ahead)
    if not len(usable):
        raise InputError("The test record is too short for this memory and lead. Lengthen it.")
    return usable


def _starts(
    job: Mapping[str, Any], closure: Closure, record: Record, ahead: int, count: int
) -> Ints:
    """The same for every closure. One with more memory than `history` skips the first few."""
    shared = evenly(_usable(record, _steps(job, job["history"]), ahead), count)
    own = _usable(record, closure.depth, ahead)
    starts = shared[np.isin(shared, own, kind="table")]
    if len(starts) < 2:
        raise InputError("The closure's memory leaves under two starts. Raise history or test.")
    return starts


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
    starts = _starts(job, closure, record, leads[-1], spec["starts"])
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
    if angles := record.rules.angles:
        flat = [each.reshape(-1, *each.shape[2:]) for each in (truth, result.x)]
        near_truth, (near_x,) = aligned(angles, record.sites, flat[0], flat[1:])
        truth = near_truth.reshape(truth.shape)
        result = replace(result, x=near_x.reshape(result.x.shape))
    layout = _layout(job, fitted)
    truths = labelled(layout.x, truth, ("start", "lead"))
    dataset = result.labelled(layout, leads)
    dataset.update(truths.rename({key: f"truth_{key}" for key in truths.data_vars}))
    dataset = dataset.assign_coords(start=starts * record.dt)
    return _in_time(_compact(dataset.transpose(..., "start", "member", "lead")), job, fitted)


def _fitted(closure: Closure, setup: Setup, layout: Layout) -> xr.Dataset:
    """True x beside the closure's mean of y along the true path, in blocks."""
    record = setup.record
    times = evenly(
        record.starts(closure.mean.depth, 1 if record.n_inputs else 0), _FITTED_BLOCKS * _Y_SAMPLES
    )
    times = np.resize(times, max(1, len(times) // _FITTED_BLOCKS) * _FITTED_BLOCKS)
    mean = closure.expected_at(record, times)
    values = np.concatenate([record.values[: record.nx, :, times], mean])
    blocks = values.reshape(*values.shape[:2], _FITTED_BLOCKS, -1)
    return labelled(layout.x + layout.y, blocks, ("replicate", "time"))
