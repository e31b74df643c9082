"""How an object becomes JSON and named arrays, and comes back. docs/reference/model-file.md.

A stored class declares its kind with `part`, and the stored name of each field with `stored`.
Those names belong to the file format. The Python names beside them can change freely.
"""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import MISSING, field, fields, is_dataclass
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from missingdyn.support.storage import described

T = TypeVar("T")
PARTS: dict[str, Any] = {}
_KINDS: dict[type, str] = {}


class Malformed(Exception):
    """The contents of a file contradict the schema, or one another."""


class Unknown(Exception):
    """A file holds a kind of part that nothing here has declared."""


def require(condition: Any, what: str) -> None:
    if not condition:
        raise Malformed(what)


def part(kind: str) -> Callable[[type[T]], type[T]]:
    def register(cls: type[T]) -> type[T]:
        PARTS[kind] = cls
        _KINDS[cls] = kind
        return cls

    return register


@cache
def declare_all_in(package: ModuleType) -> None:
    """Import each of its modules, so that their parts are known."""
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        import_module(module.name)


def part_name(value: Any) -> str:
    return _KINDS[type(value)]


def stored(name: str, *dims: str, whole: bool = False, default: Any = MISSING) -> Any:
    """A field. With `dims` it is an array, of float64 or, if `whole`, of int64."""
    return field(default=default, metadata={"name": name, "dims": dims, "whole": whole})


def stored_fields(part: Any) -> list[Any]:
    return [member for member in fields(part) if member.metadata]


def flatten(value: Any, arrays: dict[str, xr.Variable], path: str = "", dims: Any = ()) -> Any:
    """The JSON of a value. Its arrays are put into `arrays`, named by their place in it."""
    if isinstance(value, np.ndarray):
        owner = path.rpartition(".")[0]
        name = path.strip(".")
        own_dims = [f"{owner}.{dim}".strip(".") for dim in dims]
        arrays[name] = described(own_dims, value, name.replace(".", " ").replace("_", " "))
        return {"array": name}
    if is_dataclass(value):
        members = {}
        for member in stored_fields(value):
            name = member.metadata["name"]
            own_dims = member.metadata["dims"]
            members[name] = flatten(getattr(value, member.name), arrays, f"{path}.{name}", own_dims)
        return {"part": part_name(value), "fields": members}
    if isinstance(value, tuple | list):
        return [flatten(item, arrays, f"{path}.{k}") for k, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    return value


def rebuild(node: Any, arrays: Mapping[Any, xr.Variable]) -> Any:
    """The inverse of `flatten`. A field that the node lacks takes its default."""
    if isinstance(node, list):
        return tuple(rebuild(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.require(arrays[node["array"]].values, requirements=["C", "W"])
    if node["part"] not in PARTS:
        raise Unknown(repr(node["part"]))
    cls = PARTS[node["part"]]
    members = {}
    sizes: dict[str, int] = {}
    by_stored_name = {member.metadata["name"]: member for member in stored_fields(cls)}
    for name, item in node["fields"].items():
        member = by_stored_name[name]
        members[member.name] = value = rebuild(item, arrays)
        if member.metadata["dims"] and not (value is None and member.default is None):
            _check_array(name, value, member.metadata, sizes)
    return cls(**members)


def _check_array(name: str, value: Any, declared: Mapping[str, Any], sizes: dict[str, int]) -> None:
    """The arrays of one part must agree on the size of each dimension that they share."""
    dtype = np.int64 if declared["whole"] else np.float64
    require(isinstance(value, np.ndarray) and value.dtype == dtype, f"the type of {name}")
    require(value.ndim == len(declared["dims"]), f"the shape of {name}")
    for dim, size in zip(declared["dims"], value.shape, strict=True):
        require(sizes.setdefault(dim, size) == size, f"the shape of {name}")
