"""Open what format 2 stored, by rewriting its structure as that of the present format."""

from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data.clock import UNKNOWN
from missingdyn.data.layout import Layout
from missingdyn.stepping.dynamics import INCREMENT
from missingdyn.support import schema


def migrated_from_format_2(structure: Any, arrays: dict[Any, xr.Variable]) -> Any:
    """Of a model. `arrays` are changed in place."""
    fields = structure["fields"]
    fields["clock"] = clock_from(fields, fields.pop("dt"))
    for closure in filter(None, (fields["closure"], fields.get("memoryless"))):
        _list_constraints(closure["fields"])
    if fields["source"] == INCREMENT:
        give_y_no_trend(fields, arrays)
    return structure


def _list_constraints(closure: dict[str, Any]) -> None:
    """Format 2 had a field for each of its two."""
    y_range = closure.pop("y_range", None)
    fence = closure.pop("fence", None)
    guard = y_range and {"part": "range", "fields": {"limits": y_range}}
    closure["constraints"] = [each for each in (guard, fence) if each]


def clock_from(fields: dict[str, Any], dt: float) -> Any:
    """Take out the pieces of a clock that format 2 had, and join them."""
    step = fields.pop("step", None)
    dated = fields.pop("dated", False)
    if "preparation" in fields:
        origin = fields["preparation"]["fields"].pop("origin", 0.0)
    else:
        origin = 0.0
    size = step["fields"]["size"] if step else dt
    clock = {"dt": dt, "step": step, "origin": origin / dt * size}
    return {"part": "clock", "fields": clock | {"calendar": UNKNOWN if dated else None}}


def give_y_no_trend(fields: dict[str, Any], arrays: dict[Any, xr.Variable]) -> None:
    """Format 2 removed no trend from a y that joins x, and stored no columns for one."""
    trend = fields.get("preparation", {}).get("fields", {}).get("trend")
    if trend:
        data: Layout = schema.rebuild(fields["data"], arrays)
        name = trend["fields"]["coefficients"]["array"]
        values = data.ny * data.sites
        padded = np.pad(arrays[name].values, [(0, 0), (0, values)])
        arrays[name] = xr.Variable(arrays[name].dims, padded)
