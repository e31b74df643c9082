"""Gather the diagnostics of a sweep into one dataset on (eps, tau, m, n)."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.scoring.intervals import estimate
from missingdyn.study.evidence import Evidence
from missingdyn.study.point import Point, diagnostics_of
from missingdyn.support import storage
from missingdyn.support.progress import track
from missingdyn.support.storage import PathLike

_LONG_NAMES = {
    "rmse": "RMSE at the scored lead",
    "useful_lead": "lead at which ANCR falls below 0.6",
    "acf_error": "largest ACF error",
    "pdf_error": "largest PDF error, as a share of the peak",
    "diverged_fraction": "share of all members that diverged",
    "m_memory": "memory length m tau",
    "n_memory": "memory length n tau",
}


def _files(job: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """The diagnostics of each point and of its truth. A command line could not hold them all."""
    grid = product(*job["axes"])
    points = [Point(job["system"], eps, tau, m, n, job["closure"]) for eps, tau, m, n in grid]
    return [diagnostics_of(p) for p in points], [diagnostics_of(p.run) for p in points]


def gather_sweep(job: Mapping[str, Any], output: PathLike) -> None:
    """Scores leave out the members that diverged."""
    points, truths = _files(job)
    rows, true = [], {path: storage.read(path, "diagnostics") for path in set(truths)}
    for path, truth in track(list(zip(points, truths, strict=True)), "gathering"):
        data = storage.read(path, "diagnostics")
        evidence = Evidence({"/point": data, "/truth": true[truth]})
        scores = {
            "rmse": estimate(evidence.rmse("/point", job["score_lead"])),
            "useful_lead": estimate(evidence.useful_lead("/point")),
            "acf_error": evidence.climate_error("/point", "acf"),
            "pdf_error": evidence.climate_error("/point", "pdf"),
        }
        row = {name: data.attrs[name] for name in ("eps", "tau", "m", "n") if name in data.attrs}
        for name, (value, low, high) in scores.items():
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        rows.append(row | {"diverged_fraction": data.attrs["diverged"] / data.attrs["members"]})
    table = pd.DataFrame(rows)
    sweep = xr.Dataset.from_dataframe(
        table.set_index([d for d in ("eps", "tau", "m", "n") if d in table])
    )
    sweep = sweep.assign_coords(
        {f"{k}_memory": np.maximum(sweep[k], 0) * sweep["tau"] for k in "mn"}
    )
    for name, long_name in _LONG_NAMES.items():
        for suffix, end in (
            ("", ""),
            ("_low", ", lower 95 % bound"),
            ("_high", ", upper 95 % bound"),
        ):
            if name + suffix in sweep.variables:
                sweep[name + suffix].attrs |= {"long_name": long_name + end, "units": "1"}
    storage.write(sweep.assign_attrs(score_lead=job["score_lead"]), output, "sweep", job)
