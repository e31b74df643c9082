"""Stage 1 for a user's system: read the files, and split them into training and test records."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from missingdyn.errors import InputError
from missingdyn.progress import log
from missingdyn.readers import read
from missingdyn.series import assemble
from missingdyn.storage import PathLike
from missingdyn.study import trajectories


def import_data(job: Mapping[str, Any], output: PathLike) -> None:
    """The last `test_share` of the samples is the test record; in blocks, also the climate."""
    source = job["source"]
    options = {key: source[key] for key in ("time", "missing", "decimal", "dates", "encoding")}
    datasets = [read(path, **options) for path in source["files"]]
    series = assemble(datasets, source["x"], source["y"], source["periodic"], source["dt"])
    for note in series.notes:
        log.info("%s", note)
    record, layout = series.record, series.layout
    if source["dynamics"] is None:
        layout = replace(layout, x=layout.x + layout.y, y=())
    cut, dt = round(record.length * (1 - source["test_share"])), record.dt
    values = record.values[..., :cut] if job["role"] == "train" else record.values[..., cut:]
    if job["role"] == "climate":
        every, count = round(job["every"]), job["replicates"]
        values, dt = values[..., ::every], every * dt
        length = values.shape[-1] // count
        if length < 2:
            raise InputError("The test record is too short. Raise data.test_share.")
        values = values[..., : count * length].reshape(*values.shape[:2], count, length)
    trajectories.write(values, layout, dt, output, job)
