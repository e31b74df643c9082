"""Records as netCDF files."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from missingdyn import storage
from missingdyn.arrays import Floats
from missingdyn.record import Layout, Record, labelled, unlabelled
from missingdyn.storage import PathLike


def write(
    values: Floats,
    layout: Layout,
    dt: float,
    path: PathLike,
    provenance: Mapping[str, Any],
    extras: Mapping[str, tuple[Floats, str]] | None = None,
) -> None:
    """`values` is (channel, site, time) or (channel, site, replicate, time)."""
    dims = ("replicate", "time")[4 - values.ndim :]
    dataset = labelled(layout.x + layout.y, values, dims).transpose(..., *dims)
    dataset.coords["time"] = np.arange(values.shape[-1]) * dt
    for name, (series, long_name) in (extras or {}).items():
        dataset[name] = storage.described("time", series, long_name)
    dataset.attrs = {"layout": layout.to_json(), "dt": dt}
    storage.write(dataset, path, "trajectory", provenance)


def read(path: PathLike, stride: int = 1) -> tuple[Record, Layout]:
    with storage.opened(path, "trajectory") as dataset:
        layout = Layout.from_json(dataset.attrs["layout"])
        values = unlabelled(dataset, layout.x + layout.y, layout.sites)
        record = Record(values, layout.nx, float(dataset.attrs["dt"]))
    return record.subsampled(stride) if stride > 1 else record, layout
