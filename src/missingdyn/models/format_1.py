"""Open a model file of format 1, by rewriting its structure as that of format 2."""

import hashlib
import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data.layout import Layout
from missingdyn.data.steps import MONTHS, SECONDS
from missingdyn.stepping.dynamics import INCREMENT, OBSERVED
from missingdyn.support import schema

_KINDS = {
    "Closure": "closure",
    "Law": "law",
    "Noise": "noise",
    "Regression": "regression",
    "LinearTerm": "linear term",
    "HermiteTerm": "hermite term",
    "Embedding": "embedding",
    "Step": "step",
}


def migrated_from_format_1(dataset: xr.Dataset) -> tuple[Any, dict[Any, xr.Variable]]:
    """The structure and the arrays that format 2 would hold for the same model."""
    attrs = dataset.attrs
    arrays = dict(dataset.variables)
    old = json.loads(attrs["structure"])
    digest = hashlib.sha256(attrs["structure"].encode())
    for name in _array_names(old):
        digest.update(
            repr(arrays[name].shape).encode() + arrays[name].values.astype("<f8").tobytes()
        )
    schema.require(digest.hexdigest() == attrs["checksum"], "the checksum")
    old = old["fields"]
    dt = float(attrs["dt"])
    layout = Layout.from_format_1(_plain(old["layout"]))

    def added(name: str, values: Any) -> dict[str, str]:
        arrays[name] = xr.Variable([f"{name}{k}" for k in range(values.ndim)], values)
        return {"array": name}

    mean, spread = arrays[old["climate"]["array"]].values.repeat(layout.sites, axis=1)[..., None]
    probes = len(arrays[old["probe_x"]["array"]])
    known = {"x": old["probe_x"], "y": old["probe_y"], "values": old["probe_rates"]}
    known |= {
        "time": added("time", np.zeros(probes)),
        "inputs": added("inputs", np.zeros((probes, 0))),
    }
    known |= {"substeps": old["substeps"], "averaged": old["averaged"]}
    climatology = {
        "periods": [],
        "dt": dt,
        "mean": added("mean", mean),
        "variance": added("variance", spread**2),
    }
    fields = {
        name: _renamed(old[name])
        for name in ("closure", "source", "step", "landmarks", "memoryless")
    }
    fields |= {
        "layout": schema.flatten(layout, {}),
        "data": schema.flatten(_data(layout, old["source"], attrs), {}),
        "dt": dt,
        "dated": bool(old["step"]) and old["step"]["fields"]["unit"] in (*SECONDS, *MONTHS),
        "known": {"part": "known dynamics", "fields": known},
        "climatology": {"part": "climatology", "fields": climatology},
    }
    return {"part": "model", "fields": fields}, arrays


def _data(layout: Layout, source: str, attrs: dict[Any, Any]) -> Layout:
    """The checksum left out the names, so they are held against the layout, which it covered."""
    x = json.loads(attrs["x"])
    y = json.loads(attrs["y"])
    read = layout.x + layout.y if source == OBSERVED else layout.x
    schema.require([*x, *y] == [variable.name for variable in read], "the names")
    schema.require(len(x) == len(layout.x) or (x and source == INCREMENT), "the names")
    return replace(layout, x=read[: len(x)], y=read[len(x) :])


def _array_names(node: Any) -> list[str]:
    if isinstance(node, dict) and "array" in node:
        return [node["array"]]
    children = node["fields"].values() if isinstance(node, dict) else node
    nested = isinstance(node, dict | list)
    return [name for child in (children if nested else ()) for name in _array_names(child)]


def _plain(node: Any) -> Any:
    if isinstance(node, dict):
        return {name: _plain(child) for name, child in node["fields"].items()}
    if isinstance(node, list):
        return [_plain(child) for child in node]
    return node


def _renamed(node: Any) -> Any:
    if isinstance(node, list):
        return [_renamed(child) for child in node]
    if not isinstance(node, dict) or "array" in node:
        return node
    fields = {name: _renamed(child) for name, child in node["fields"].items()}
    if node["part"] == "Closure":
        fields["stepper"] = "midpoint" if fields.pop("midpoint") else "hold"
    return {"part": _KINDS[node["part"]], "fields": fields}
