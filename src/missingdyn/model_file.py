"""A model as one netCDF file: arrays as variables, and the way they nest as JSON. No code."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn import storage
from missingdyn.bases.hermite import HermiteTerm
from missingdyn.bases.pod import LinearTerm
from missingdyn.closure import Closure, Law
from missingdyn.embedding import Embedding
from missingdyn.estimator import Regression
from missingdyn.model import Fitted, Model
from missingdyn.noise import Noise
from missingdyn.record import Layout, Variable
from missingdyn.timeline import Step

# The names of these classes and of their fields are part of the file format.
_NUMERICAL = (Fitted, Closure, Law, Noise, Regression, LinearTerm, HermiteTerm, Embedding)
_PARTS: dict[str, Any] = {part.__name__: part for part in (*_NUMERICAL, Layout, Variable, Step)}


def save(model: Model, path: storage.PathLike, provenance: Mapping[str, Any]) -> None:
    arrays: dict[str, xr.Variable] = {}
    fitted = model._fitted
    structure = json.dumps(_flatten(fitted, "", arrays))
    dataset = xr.Dataset(arrays)
    for name, column in model.selection.items():
        dataset[f"selection.{name}"] = ("candidate", np.array(column.tolist()))
    taps = fitted.closure.mean.taps
    of_x = taps[:, 0] < fitted.layout.nx
    dataset.attrs = {
        "summary": model.summary,
        "x": json.dumps(model.x, ensure_ascii=False),
        "y": json.dumps(model.y, ensure_ascii=False),
        "units": json.dumps({v.name: v.units for v in fitted.layout.x + fitted.layout.y}),
        "dt": model.dt,
        "x_lags": json.dumps(np.unique(taps[of_x, 1]).tolist()),
        "y_lags": json.dumps(np.unique(taps[~of_x, 1]).tolist()),
        "structure": structure,
        "checksum": _checksum(structure, arrays),
    }
    storage.write(dataset, path, "model", provenance)


def load(path: storage.PathLike) -> Model:
    dataset = storage.read(path, "model")
    attrs, arrays = dataset.attrs, dict[str, xr.Variable]()
    try:
        fitted = _rebuild(json.loads(attrs["structure"]), dataset, arrays)
        # The kernels check no bounds, so a file that was altered must not reach them.
        if _checksum(attrs["structure"], arrays) != attrs["checksum"]:
            raise storage.damaged(path)
        table = pd.DataFrame({n: v.values for n, v in storage.part(dataset, "selection").items()})
        x, y = (tuple(json.loads(attrs[name])) for name in "xy")
        return Model(x, y, float(attrs["dt"]), attrs["summary"], table, fitted)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise storage.damaged(path) from error


def _flatten(value: Any, name: str, arrays: dict[str, xr.Variable], dims: Any = ()) -> Any:
    if isinstance(value, np.ndarray):
        owner = name.rpartition(".")[0]
        long_name = name.strip(".").replace(".", " ").replace("_", " ")
        own = [f"{owner}.{dim}".strip(".") for dim in dims]
        arrays[name.strip(".")] = storage.described(own, value, long_name)
        return {"array": name.strip(".")}
    if is_dataclass(value):
        parts = {
            f.name: _flatten(
                getattr(value, f.name), f"{name}.{f.name}", arrays, f.metadata.get("dims")
            )
            for f in fields(value)
        }
        return {"part": type(value).__name__, "fields": parts}
    if isinstance(value, tuple | list):
        return [_flatten(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(node: Any, dataset: xr.Dataset, arrays: dict[str, xr.Variable]) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, dataset, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        arrays[node["array"]] = dataset.variables[node["array"]]
        return np.require(arrays[node["array"]].values, requirements=["C", "W"])
    parts = {name: _rebuild(item, dataset, arrays) for name, item in node["fields"].items()}
    return _PARTS[node["part"]](**parts)


def _checksum(structure: str, arrays: Mapping[str, xr.Variable]) -> str:
    digest = hashlib.sha256(structure.encode())
    for array in arrays.values():
        digest.update(repr(array.shape).encode() + array.values.astype("<f8").tobytes())
    return digest.hexdigest()
