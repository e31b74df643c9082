"""A sweep: its scores in one dataset, with a dimension for each axis, and its figures."""

from collections.abc import Mapping, Sequence
from functools import cache
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.errors import PathLike
from missingdyn._util.netcdf import described
from missingdyn._util.parallel import track
from missingdyn.scores.draw import Curve, Figure, Map, Panel, plain
from missingdyn.study.evidence import scores_of
from missingdyn.study.figures import symbol_of, with_units
from missingdyn.study.grid import TESTED, SweepGrid, diagnostics_of, is_number, text_of

_LONG_NAMES = {
    "rmse": "RMSE at the scored lead",
    "useful_lead": "lead at which ANCR falls below 0.6",
    "acf_error": "largest ACF error",
    "pdf_error": "largest PDF error, as a share of the peak",
}


_ENDS = {"": "", "_low": ", lower 95 % bound", "_high": ", upper 95 % bound"}
_NO_SETTINGS = (
    *("system", "closure", "score_lead", "provenance", "Conventions", "format_version"),
    *("missingdyn_kind", "missingdyn_version", "missingdyn_commit"),
)


_MOST_CURVES = 6  # there are no more styles


_HEADING_WIDTH = 150  # characters


def gather_sweep(job: Mapping[str, Any], output: PathLike) -> None:
    """It finds the files of the points itself, since a command line could not hold them all."""
    grid = SweepGrid(**job["grid"])
    workdir = Path(output).parents[2]
    read_truth = cache(lambda run: netcdf.read(workdir / diagnostics_of(run), "diagnostics"))
    scores = []
    diverged = []
    for place in track(list(grid.places()), "gathering"):
        point = grid.point_at(place)
        data = netcdf.read(workdir / diagnostics_of(point), "diagnostics")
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
    netcdf.write(sweep.assign_attrs(score_lead=job["score_lead"]), output, "sweep", job)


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


def skill_maps(sweep: xr.Dataset) -> Figure:
    """Scores with their intervals along the last axis that varies, and a map of every point."""
    scores = {
        "rmse": with_units(f"RMSE at lead {sweep.attrs['score_lead']:g}", sweep["rmse"]),
        "acf_error": "largest ACF error",
    }
    varying = [str(dim) for dim in sweep["rmse"].dims if sweep.sizes[dim] > 1]
    single = {str(dim): 0 for dim in sweep["rmse"].dims if dim not in varying}
    heading = _heading(sweep, list(single))
    if not varying:  # one point, which is drawn at its step
        varying = ["tau"]
        del single["tau"]
    sweep = sweep.isel(single)
    panels: list[Panel | Map] = [_lines(sweep, *score, varying) for score in scores.items()]
    if len(varying) > 1:
        panels += [_map(sweep, *score, varying) for score in scores.items()]
    return Figure(panels, 2, 2.4, legend=len(varying) > 1, heading=heading)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return plain(value)
    return f"{value:g}"


def _values_at(place: xr.Dataset, axes: Sequence[str]) -> list[str]:
    return [f"{symbol_of(axis)} = {_text(place[axis].item())}" for axis in axes]


def _heading(sweep: xr.Dataset, single_axes: Sequence[str]) -> str:
    held = [f"{plain(k)} = {_text(v)}" for k, v in sweep.attrs.items() if k not in _NO_SETTINGS]
    settings = [each.replace(" ", "\N{NBSP}") for each in _values_at(sweep, single_axes) + held]
    title = f"System {plain(sweep.attrs['system'])}, closure {plain(sweep.attrs['closure'])}"
    return f"{title}\n{fill(', '.join(settings), _HEADING_WIDTH)}".strip()


def _lines(sweep: xr.Dataset, score: str, label: str, varying: list[str]) -> Panel:
    """A curve for each value of one more axis. The others are held at their last values."""
    *others, along = varying
    over_memory = f"{along}_memory" in sweep.coords and "tau" in others
    between = "tau" if over_memory else next(reversed(others), None)
    held = [axis for axis in others if axis != between]
    cut = sweep.isel(dict.fromkeys(held, -1))
    rows = [cut]
    if between:
        every = ceil(cut.sizes[between] / _MOST_CURVES)
        rows = [cut.isel({between: k}) for k in range(0, cut.sizes[between], every)]
    curves = []
    for index, row in enumerate(rows):
        name = f"{between or 'closure'}{index}"
        legend = _values_at(row, [between])[0] if between else label
        x = row[f"{along}_memory" if over_memory else along].values
        band = [row[score + end].values for end in ("", "_low", "_high")]
        curves.append(Curve(name, legend, x, band))
    if over_memory:
        xlabel = rf"memory length ${along}\tau$"
    else:
        xlabel = symbol_of(along)
    x = curves[0].x
    is_wide = x.dtype.kind == "f" and 0 < 30 * x.min() < x.max()
    title = ", ".join(_values_at(cut, held))
    return Panel(title, xlabel, label, curves, "points", "x" if is_wide else "")


def _map(sweep: xr.Dataset, score: str, label: str, varying: list[str]) -> Map:
    rows = varying[: len(varying) // 2]
    columns = varying[len(varying) // 2 :]
    grid = sweep[[score, "diverged_fraction"]].stack(row=rows, column=columns)
    grid = grid.transpose("row", "column")
    diverged = grid["diverged_fraction"].values

    def ticks(dim: str) -> list[str]:
        return [", ".join(map(_text, place)) for place in grid[dim].values]

    return Map(
        title=f"{label}; × diverged" if diverged.any() else label,
        xlabel=", ".join(map(symbol_of, columns)),
        ylabel=", ".join(map(symbol_of, rows)),
        columns=ticks("column"),
        rows=ticks("row"),
        values=grid[score].values,
        diverged=diverged,
    )
