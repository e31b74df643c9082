"""A sweep's scores in one dataset, with a dimension for each axis, and what memory gains."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.netcdf import described
from missingdyn.scores.intervals import estimate
from missingdyn.study.evidence import Evidence, divergences, ensemble_scores, scores_of, with_bounds
from missingdyn.study.grid import TESTED, is_number, text_of

MEMORY_AXES = ("closure", "m", "n")  # points that differ only in these are compared
NEGLIGIBLE = 0.01  # a share of the RMSE; paired forecasts can resolve less than matters
_LONG_NAMES = {
    "rmse": "RMSE at the scored lead",
    "rmse_ratio": "RMSE over that with the least memory, from the same starts",
    "useful_lead": "lead at which ANCR falls below 0.6; infinite if it is beyond the forecasts",
    "acf_error": "largest ACF error",
    "pdf_error": "largest PDF error, as a share of the peak",
    "crps": "CRPS at the scored lead",
    "spread": "standard deviation of the ensemble at the scored lead",
    "as_good_as_best": "1 if no closure, m and n is shown to have over 1 % less RMSE",
    "diverged_fraction": "share of all members that diverged",
    "diverged_free_runs": "share of the free runs that diverged",
    "diverged_forecasts": "share of the forecasts that diverged",
}
_ENDS = {"": "", "_low": ", lower 95 % bound", "_high": ", upper 95 % bound"}


def gathered(job: Mapping[str, Any], points: Iterable[tuple[xr.Dataset, xr.Dataset]]) -> xr.Dataset:
    """`points` has the diagnostics and the truth of each, with the last axis changing fastest."""
    lead = job["score_lead"]
    rows: list[dict[str, Any]] = []
    errors = {}
    for data, truth in points:
        row = with_bounds(scores_of(data, truth, lead) | ensemble_scores(data, lead))
        row["diverged_fraction"] = data.attrs["diverged"] / data.attrs["members"]
        for what, (lost, run) in divergences(data).items():
            row[f"diverged_{what.replace(' ', '_')}"] = lost / run
        errors[str(len(rows))] = _errors_around(data, lead)
        rows.append(row)
    axes = {name: values for name, values in job["axes"].items() if values != [None]}
    shape = [len(values) for values in axes.values()]
    table = pd.DataFrame(rows)
    table = table.join(_comparisons(Evidence(errors), table, axes, lead))

    time_units = data["single.lead_time"].attrs.get("units", "")
    units = dict.fromkeys(
        ("rmse", "crps", "spread"), data["single.rmse_band"].attrs.get("units", "")
    )
    units["useful_lead"] = time_units
    sweep = xr.Dataset(coords={name: _labels(values) for name, values in axes.items()})
    for name, long_name in _LONG_NAMES.items():
        for suffix, end in _ENDS.items():
            if name + suffix in table:
                values = table[name + suffix].to_numpy().reshape(shape)
                sweep[name + suffix] = described(
                    axes, values, long_name + end, units.get(name, "1")
                )
    _describe_axes(sweep, time_units)
    held = {name: value for name, value in job["held"].items() if name not in axes}
    own = {"system": job["system"], "closure": ", ".join(job["closures"]), "score_lead": lead}
    return sweep.assign_attrs(held | own)


def _errors_around(data: xr.Dataset, lead: float) -> xr.Dataset:
    """At the saved leads on either side, which is all that a large grid has room for."""
    after = int(np.searchsorted(data["single.lead_time"], lead))
    near = slice(max(after - 1, 0), after + 1)
    return data[["single.mse"]].isel({"single.lead_time": near}).copy(deep=True)


def _comparisons(
    evidence: Evidence, table: pd.DataFrame, axes: Mapping[str, list[Any]], lead: float
) -> pd.DataFrame:
    """Of each point with the first and the best of those that differ only in their memory."""
    places = pd.MultiIndex.from_product([range(len(v)) for v in axes.values()], names=list(axes))
    others = [name for name in axes if name not in MEMORY_AXES]
    rows = {}
    for points in places.to_frame(index=False).groupby(others).groups.values():
        own = table.loc[points]
        # Starts that diverged are left out of an RMSE, which would flatter it.
        best = own.sort_values(["diverged_forecasts", "rmse"]).index[0]
        for point in points:
            over_first, over_best = (
                estimate(np.divide(*evidence.rmses([str(point), str(other)], lead)))
                for other in (points[0], best)
            )
            is_as_good = over_best.low <= 1 + NEGLIGIBLE and not own["diverged_forecasts"][point]
            rows[point] = with_bounds(
                {"rmse_ratio": over_first, "as_good_as_best": int(is_as_good)}
            )
    return pd.DataFrame.from_dict(rows, orient="index")


def _labels(values: list[Any]) -> list[Any]:
    if all(map(is_number, values)):
        return values
    return [",".join(map(text_of, v)) if isinstance(v, list) else text_of(v) for v in values]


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
