"""netCDF files that say what they are, and how an object becomes JSON and named arrays in one.

A stored class declares its kind with `part`, and the stored name of each field with `stored`. Those
names belong to the file format (docs/reference/model-file.md). Python's names can change freely.
"""

import json
import os
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import MISSING, field, fields, is_dataclass
from functools import cache
from importlib import import_module
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import netCDF4
import numpy as np
import xarray as xr

from missingdyn._util.atomic_write import IsOurs, atomic
from missingdyn._util.errors import InputError, PathLike
from missingdyn._util.version import __version__, commit

FORMAT_VERSION = 5
_RAW: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
_COORDINATE_NAMES = {
    "time": "time",
    "start": "time of the last observation used",
    "member": "ensemble member",
    "replicate": "independent run",
    "lead": "steps since the start",
    "lag": "time lag",
    "block": "forecast, in the order of their starts",
    "rank": "rank of the truth among the members",
    "bin": "histogram bin",
    "eps": "time-scale ratio",
    "tau": "time step of the closure",
    "m": "lags of x",
    "n": "lags of y",
    "lead_time": "time since the start",
}

T = TypeVar("T")
PARTS: dict[str, Any] = {}
_KINDS: dict[type, str] = {}


def described(dims: Any, values: Any, long_name: str, units: str = "1") -> xr.Variable:
    """Empty units are not known. They are left out, since CF reads "1" as a pure number."""
    if units:
        attrs = {"long_name": long_name, "units": units}
    else:
        attrs = {"long_name": long_name}
    return xr.Variable(dims, values, attrs)


def write(dataset: xr.Dataset, path: PathLike, kind: str, provenance: Mapping[str, Any]) -> None:
    """Write a dataset with every dimension labelled and every variable described.

    It claims to follow CF-1.8, unless it needs 64-bit integers, as a model's hashes do, or the
    values of a coordinate are not in order.
    """
    dataset = dataset.assign_coords(
        {dim: range(size) for dim, size in dataset.sizes.items() if dim not in dataset.coords}
    )
    for name, variable in dataset.variables.items():
        own = str(name).rpartition(".")[2]
        fallback = _COORDINATE_NAMES.get(own, own.replace("_", " "))
        # What nobody has described is one of our own counters or pure numbers.
        if variable.dtype.kind in "iuf" and "long_name" not in variable.attrs:
            variable.attrs = {"units": "1", **variable.attrs}
        variable.attrs = {"long_name": fallback, **variable.attrs}
    dataset.attrs = {
        **dataset.attrs,
        "missingdyn_kind": kind,
        "format_version": FORMAT_VERSION,
        "missingdyn_version": __version__,
        "provenance": json.dumps(_without_folders(provenance), sort_keys=True, default=str),
    }
    if commit():
        dataset.attrs["missingdyn_commit"] = commit()
    indexes = (index for index in dataset.indexes.values() if index.dtype.kind in "iufMm")
    is_ordered = all(
        i.is_unique and (i.is_monotonic_increasing or i.is_monotonic_decreasing) for i in indexes
    )
    if _encode_for_cf(dataset) and is_ordered:
        dataset.attrs["Conventions"] = "CF-1.8"
    with atomic(path, holds(kind)) as scratch:
        # CF allows no missing values in a coordinate, so none may declare a fill value.
        for dim in dataset.dims:
            dataset.variables[dim].encoding["_FillValue"] = None
        dataset.to_netcdf(scratch, engine="netcdf4")


def _without_folders(value: Any) -> Any:
    """A file may be passed on, so it names a user's files, but not where they keep them."""
    if isinstance(value, Mapping):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_folders(item) for item in value]
    if isinstance(value, str | os.PathLike):
        folder, name = os.path.split(os.fspath(value).rstrip("/"))
        if folder and (os.path.isdir(folder) or folder.startswith(("/", "~"))):
            return name
    return value


def _encode_for_cf(dataset: xr.Dataset) -> bool:
    """CF-1.8 has no 64-bit or unsigned integers. Returns whether all could be avoided."""
    whole = [v for v in dataset.variables.values() if v.dtype.kind == "u" or v.dtype == np.int64]
    if dataset.attrs["missingdyn_kind"] == "model" or not all(_cf_type(v.values) for v in whole):
        return False
    for variable in whole:
        variable.encoding["dtype"] = _cf_type(variable.values)
    for variable in dataset.variables.values():
        is_date = variable.size and hasattr(variable.values.flat[0], "calendar")
        if variable.dtype.kind in "Mm" or is_date:
            variable.encoding["dtype"] = "float64"
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        for name, value in attrs.items():
            if (values := np.asarray(value)).dtype.kind in "iu":
                attrs[name] = values.astype(_cf_type(values) or "float64")[()]
    return True


def _cf_type(values: np.ndarray) -> str | None:
    """One that holds these whole numbers exactly."""
    for name in ("int32", "float64"):
        if np.array_equal(values.astype(name).astype(values.dtype), values):
            return name
    return None


def check_version(dataset: xr.Dataset, path: PathLike) -> None:
    if "missingdyn_kind" not in dataset.attrs:
        return
    version = dataset.attrs.get("format_version")
    if not isinstance(version, Integral) or int(version) < 1:
        raise damaged(path)
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}; missingdyn {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade missingdyn."
        )


def is_netcdf(path: PathLike) -> bool:
    """Whether the file starts as netCDF or HDF5 does."""
    try:
        with open(path, "rb") as file:
            return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def unlocked(path: PathLike) -> netCDF4.Dataset:
    """HDF5 will not open a file that another program writes to, unless it gets only the bytes."""
    try:
        return netCDF4.Dataset(path)
    except OSError:
        return netCDF4.Dataset(Path(path).name, memory=Path(path).read_bytes())


def kind_of(path: PathLike) -> str | None:
    """What `write` was told that the file holds; None for any other file."""
    if is_netcdf(path):
        # The netCDF library fails in several ways on HDF5 files that it did not write.
        with suppress(OSError, RuntimeError, AttributeError), unlocked(path) as file:
            return getattr(file, "missingdyn_kind", None)
    return None


def holds(kind: str) -> IsOurs:
    return lambda path: kind_of(path) == kind


def damaged(path: PathLike) -> InputError:
    return InputError(
        f"{path} is truncated or damaged. Copy it again, or delete it and make it again."
    )


@contextmanager
def not_damaged(path: PathLike) -> Iterator[None]:
    """The netCDF library fails on a truncated file in these ways."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise damaged(path) from error


@contextmanager
def opened(path: PathLike, kind: str) -> Iterator[xr.Dataset]:
    """Open, without loading, a file that `write` made; name whatever else it turns out to be."""
    remedy = f"Give a {kind} file that missingdyn wrote."
    if not is_netcdf(path):
        raise InputError(f"{path} is not a netCDF file, so not a missingdyn {kind}. {remedy}")
    with not_damaged(path), unlocked(path) as file:
        dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(file), cache=False, **_RAW)
        dataset.set_close(None)
        check_version(dataset, path)
        found = dataset.attrs.get("missingdyn_kind")
        if found != kind:
            if found:
                what = f"a missingdyn {found}"
            else:
                what = "a netCDF file from another program"
            raise InputError(f"{path} is {what}, not a missingdyn {kind}. {remedy}")
        for variable in dataset.variables.values():
            variable.attrs.pop("_FillValue", None)
        yield dataset


def read(path: PathLike, kind: str) -> xr.Dataset:
    with opened(path, kind) as dataset:
        return dataset.load().drop_encoding()


def placed(dataset: xr.Dataset, coordinates: Mapping[str, Any]) -> xr.Dataset:
    """With a place on the study's grid as scalar coordinates."""
    for name, value in coordinates.items():
        dataset.coords[name] = np.nan if value is None else value
    return dataset


def prefixed(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Several datasets as one, with every name, of dimensions too, prefixed by its part's."""
    whole = xr.Dataset()
    for prefix, dataset in parts.items():
        whole.update(
            dataset.rename({n: f"{prefix}.{n}" for n in {*dataset.variables, *dataset.dims}})
        )
    return whole


def unprefixed(whole: xr.Dataset, prefix: str) -> xr.Dataset:
    """The inverse of `prefixed`, for one part. It is empty if there is no such part."""
    own = whole.drop_vars([n for n in whole.variables if not str(n).startswith(f"{prefix}.")])
    names = {str(n) for n in (*own.variables, *own.dims) if str(n).startswith(f"{prefix}.")}
    return own.rename({name: name.removeprefix(f"{prefix}.") for name in names})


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
