"""Gather the diagnostics of a sweep into one dataset, with a dimension for each of its axes."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.scoring.intervals import Estimate, estimate
from missingdyn.study.evidence import Evidence
from missingdyn.study.grids import TESTED, SweepGrid, is_number
from missingdyn.study.point import diagnostics_of, text_of
from missingdyn.support import storage
from missingdyn.support.progress import track
from missingdyn.support.storage import PathLike, described

_LONG_NAMES = {
    "rmse": "RMSE at the scored lead",
    "useful_lead": "lead at which ANCR falls below 0.6",
    "acf_error": "largest ACF error",
    "pdf_error": "largest PDF error, as a share of the peak",
}
_ENDS = {"": "", "_low": ", lower 95 % bound", "_high": ", upper 95 % bound"}


def scores_of(diagnostics: xr.Dataset, truth: xr.Dataset, lead: float) -> dict[str, Estimate]:
    """They leave out the members that diverged."""
    evidence = Evidence({"/point": diagnostics, "/truth": truth})
    return {
        "rmse": estimate(evidence.rmse("/point", lead)),
        "useful_lead": estimate(evidence.useful_lead("/point")),
        "acf_error": evidence.climate_error("/point", "acf"),
        "pdf_error": evidence.climate_error("/point", "pdf"),
    }


def gather_sweep(job: Mapping[str, Any], output: PathLike) -> None:
    """It finds the files of the points itself, since a command line could not hold them all."""
    grid = SweepGrid(**job["grid"])
    workdir = Path(output).parents[2]
    read_truth = cache(lambda run: storage.read(workdir / diagnostics_of(run), "diagnostics"))
    scores = []
    diverged = []
    for place in track(list(grid.places()), "gathering"):
        point = grid.point_at(place)
        data = storage.read(workdir / diagnostics_of(point), "diagnostics")
        scores.append(scores_of(data, read_truth(point.tested_run), job["score_lead"]))
        diverged.append(data.attrs["diverged"] / data.attrs["members"])

    axes = {name: values for name, values in grid.axes.items() if values != [None]}
    dims = list(axes)
    shape = [len(values) for values in axes.values()]
    time_units = data["single.lead_time"].attrs.get("units", "")
    units = {"rmse": data["single.rmse_band"].attrs.get("units", ""), "useful_lead": time_units}
    sweep = xr.Dataset(coords={name: _labels(values) for name, values in axes.items()})
    for name, long_name in _LONG_NAMES.items():
        for index, (suffix, end) in enumerate(_ENDS.items()):
            values = np.reshape([each[name][index] for each in scores], shape)
            sweep[name + suffix] = described(dims, values, long_name + end, units.get(name, "1"))
    share = np.reshape(diverged, shape)
    sweep["diverged_fraction"] = described(dims, share, "share of all members that diverged")
    _describe_axes(sweep, time_units)
    held = {name: value for name, value in job["held"].items() if name not in axes}
    sweep.attrs = held | {"system": grid.system, "closure": grid.closure}
    storage.write(sweep.assign_attrs(score_lead=job["score_lead"]), output, "sweep", job)


def _labels(values: list[Any]) -> list[Any]:
    if all(map(is_number, values)):
        return values
    return [text_of(value) for value in values]


def _describe_axes(sweep: xr.Dataset, time_units: str) -> None:
    """With the memory in units of time beside each axis of lags."""
    sweep["tau"].attrs = described((), 0, "time step of the closure", time_units).attrs
    for name in map(str, sweep.dims):
        if name.startswith(TESTED):
            long_name = f"{name.removeprefix(TESTED)} of the run on which the closure is scored"
            sweep[name].attrs = {"long_name": long_name, "units": "1"}
    for lags in ("m", "n"):
        if sweep[lags].dtype.kind == "i":
            memory = sweep[lags].clip(min=0) * sweep["tau"]
            long_name = f"memory length {lags} tau"
            described_memory = described(memory.dims, memory.values, long_name, time_units)
            sweep.coords[f"{lags}_memory"] = described_memory
