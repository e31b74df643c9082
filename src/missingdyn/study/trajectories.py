"""Records as netCDF files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout, labelled, unlabelled
from missingdyn.data.preparation import Preparation
from missingdyn.data.record import Record
from missingdyn.models import format_2
from missingdyn.support import schema, storage
from missingdyn.support.arrays import Floats
from missingdyn.support.schema import part, stored
from missingdyn.support.storage import PathLike


@part("origin")
@dataclass(frozen=True)
class Origin:
    """How a record was made from a user's files, and what it holds besides x and y."""

    data: Layout = stored("data")
    preparation: Preparation = stored("preparation")
    clock: Clock = stored("clock")
    readings: Floats = stored("readings", "sample")
    inputs: Floats = stored("inputs", "input", "site", "sample")


def write(
    values: Floats,
    layout: Layout,
    dt: float,
    path: PathLike,
    provenance: Mapping[str, Any],
    extras: Mapping[str, tuple[Floats, str]] | None = None,
    origin: Origin | None = None,
) -> None:
    """`values` is x and y, as (channel, site, time) or (channel, site, replicate, time)."""
    dims = ("time",) if values.ndim == 3 else ("replicate", "time")
    dataset = labelled(layout.x + layout.y, values, dims).transpose(..., *dims)
    dataset.coords["time"] = np.arange(values.shape[-1]) * dt
    dataset["time"].encoding = {"dtype": "int32", "scale_factor": dt}  # half the space
    for name, (series, long_name) in (extras or {}).items():
        dataset[name] = storage.described("time", series, long_name)
    arrays: dict[str, xr.Variable] = {}
    structure = json.dumps(schema.flatten(origin, arrays, "origin"))
    dataset = dataset.assign(arrays).assign_attrs(layout=layout.to_json(), dt=dt, origin=structure)
    storage.write(dataset, path, "trajectory", provenance)


def read(path: PathLike, stride: int = 1) -> tuple[Record, Layout, Origin | None]:
    """Every `stride`-th sample, its layout and, for a user's data, how they were read."""
    with storage.opened(path, "trajectory") as dataset:
        layout = Layout.from_json(dataset.attrs["layout"])
        values = unlabelled(dataset, layout.x + layout.y, layout.sites)
        record = Record(values, layout.nx, float(dataset.attrs["dt"]), grid=layout.grid)
        structure = json.loads(dataset.attrs.get("origin", "null"))
        arrays = dict(dataset.variables)
        if structure and dataset.attrs["format_version"] == 2:
            fields = structure["fields"]
            fields |= {"readings": fields["clock"], "clock": format_2.clock_from(fields, record.dt)}
            if not layout.y:
                format_2.give_y_no_trend(fields, arrays)
        origin = schema.rebuild(structure, arrays)
    if origin:
        values = np.concatenate([values, origin.inputs])
        record = replace(record, values=values, n_inputs=len(origin.inputs), clock=origin.readings)
        record = replace(record, rules=origin.preparation.rules)
        record = record.with_cycles(origin.preparation.periods)
    return record.subsampled(stride), layout, origin
