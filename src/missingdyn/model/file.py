"""A model as one netCDF file with no code in it, and the migrations from earlier formats.

docs/reference/model-file.md has the schema. A pickle holds that file, and the user's functions.
"""

import hashlib
import json
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from modulefinder import ModuleFinder
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.errors import InputError
from missingdyn._util.jit import scratch_folder
from missingdyn.closure.bases.user import offering
from missingdyn.closure.delay_vector import Embedding
from missingdyn.data.clock import clock_of_format_2
from missingdyn.data.layout import Layout
from missingdyn.data.time_step import MONTHS, SECONDS
from missingdyn.data.transforms import forget_unstated_units, give_y_no_trend
from missingdyn.dynamics.integrate import INCREMENT, OBSERVED
from missingdyn.dynamics.user_code import Known, load_known
from missingdyn.equations.likelihood import PROPORTIONAL
from missingdyn.equations.result import Extent
from missingdyn.equations.system import variables_of
from missingdyn.model.fitted_closure import FittedClosure
from missingdyn.model.fitted_equations import FittedEquations
from missingdyn.model.model import ClosureModel, EquationModel, Model, checked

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


_FILE = "file name"
_PYTHON = sys.implementation.cache_tag

_COVERED = ("structure", "summary", "x", "y", "inputs", "units", "dt", "x_lags", "y_lags")
_CLASSES: dict[type, Any] = {FittedClosure: ClosureModel, FittedEquations: EquationModel}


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
    netcdf.require(digest.hexdigest() == attrs["checksum"], "the checksum")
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
        "layout": netcdf.flatten(layout, {}),
        "data": netcdf.flatten(_data(layout, old["source"], attrs), {}),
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
    netcdf.require([*x, *y] == [variable.name for variable in read], "the names")
    netcdf.require(len(x) == len(layout.x) or (x and source == INCREMENT), "the names")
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


def migrated_from_format_2(structure: Any, arrays: dict[Any, xr.Variable]) -> Any:
    """Of a model. `arrays` are changed in place."""
    fields = structure["fields"]
    fields["clock"] = clock_of_format_2(fields, fields.pop("dt"))
    for closure in filter(None, (fields["closure"], fields.get("memoryless"))):
        _list_constraints(closure["fields"])
    if fields["source"] == INCREMENT:
        give_y_no_trend(fields, arrays)
    return structure


def _migrate_equations(fields: dict[str, Any], arrays: dict[Any, xr.Variable]) -> None:
    """Format 4 held the training runs, a fixed step of the solver, and two kinds of noise."""

    def values_of(node: Any) -> Any:
        return {name: arrays[each["array"]].values for name, each in node.items()}

    del fields["substeps"]
    runs = values_of(fields.pop("runs")["fields"])
    variables = variables_of(runs["states"], runs["times"], runs["inputs"])
    probes = variables[:, arrays[fields.pop("probed")["array"]].values]
    extent = replace(Extent.of(variables), probes=probes)
    fields["extent"] = netcdf.flatten(extent, arrays, "extent")
    noise = fields["noise"]["fields"]
    old = values_of({name: noise[name] for name in ("spread", "least_level")})
    is_proportional = old["least_level"] > 0
    noise["kinds"] = np.where(is_proportional, PROPORTIONAL, "constant").tolist()
    noise["floor"] = netcdf.flatten(old["spread"] * ~is_proportional, arrays, "floor", ["state"])
    noise["slope"] = netcdf.flatten(1.0 * is_proportional, arrays, "slope", ["state"])
    noise["process"] = netcdf.flatten(0.0 * is_proportional, arrays, "process", ["state"])


def _list_constraints(closure: dict[str, Any]) -> None:
    """Format 2 had a field for each of its two."""
    y_range = closure.pop("y_range", None)
    fence = closure.pop("fence", None)
    guard = y_range and {"part": "range", "fields": {"limits": y_range}}
    closure["constraints"] = [each for each in (guard, fence) if each]


def packed_code(model: Model) -> dict[str, tuple[bytes | None, ...]]:
    """Each is pickled by itself, so that one which is gone later does not spoil the rest."""
    dynamics, features = model._known.as_given() if model._known else (None, None)
    if isinstance(dynamics, Path) and dynamics.is_file():  # its folder is the user's own business
        dynamics = {_FILE: dynamics.name, "sources": _sources(dynamics)}
    terms = [term for fitted in model._closures for term in fitted.closure.mean.terms]
    bases = [term.user_code for term in terms if term.user_code is not None]
    given = {"dynamics": dynamics, "features": features, "basis": next(iter(bases), None)}
    return {name: _packed(code) for name, code in given.items() if code is not None}


def unpacked_code(packed: Any) -> tuple[Known | None, Any]:
    """The known dynamics, and the basis."""
    if isinstance(packed, dict):
        code = {name: _unpacked(*each) for name, each in packed.items()}
    else:  # format 3 held the dynamics and the features as they were
        code = dict(zip(("dynamics", "features"), packed or (), strict=False))
    try:
        known = load_known(_as_file(code.get("dynamics")), code.get("features"))
    except InputError:  # their file has moved, so they must be given again
        known = load_known(None, code.get("features"))
    return known, code.get("basis")


def _sources(file: Path) -> dict[str, bytes]:
    """The file, and the modules that it imports from its folder."""
    finder = ModuleFinder([str(file.parent)])
    finder.run_script(str(file))
    paths = [Path(path) for each in finder.modules.values() if (path := vars(each)["__file__"])]
    return {path.relative_to(file.parent).as_posix(): path.read_bytes() for path in paths}


def _as_file(dynamics: Any) -> Any:
    """A file that was packed: the one in this folder if that is the same, or else a copy."""
    if not isinstance(dynamics, dict) or _FILE not in dynamics:
        return dynamics
    path = Path(dynamics[_FILE])
    is_same = path.is_file() and path.read_bytes() == dynamics["sources"][path.name]
    if is_same and _sources(path.resolve()) == dynamics["sources"]:
        return path
    folder = Path(mkdtemp(dir=scratch_folder().name))
    for name, content in dynamics["sources"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / path


def _packed(code: Any) -> tuple[bytes | None, ...]:
    """Both by value, which only this version of Python can read, and by name."""
    import cloudpickle

    by_value = by_name = None
    with suppress(Exception):  # a user's objects can refuse to be copied in any way
        by_value = cloudpickle.dumps(code)
    with suppress(Exception):
        by_name = pickle.dumps(code)
    return _PYTHON.encode(), by_value, by_name


def _unpacked(python: bytes, by_value: bytes | None, by_name: bytes | None) -> Any:
    for content in (by_value if python == _PYTHON.encode() else None, by_name):
        with suppress(Exception):  # its module may be gone
            if content is not None:
                return pickle.loads(content)
    return None


def save(model: Model, path: netcdf.PathLike, provenance: Mapping[str, Any]) -> None:
    """As netCDF: its arrays, their structure as JSON, and some attributes for other readers."""
    content = checked(model)._content
    arrays: dict[str, xr.Variable] = {}
    structure = json.dumps(netcdf.flatten(content, arrays))
    dataset = xr.Dataset(arrays)
    for name, column in model.selection.items():
        dataset[f"selection.{name}"] = ("candidate", np.array(column.tolist()))
    fitted = next(iter(model._closures), None)
    layout = fitted.layout if fitted else content.data
    z = fitted.closure.mean.embedding if fitted else Embedding.of([0], [0])
    of_x = z.channels < layout.nx
    of_y = ~of_x & (z.channels < layout.nx + layout.ny)
    for_readers = {
        "x": model.x,
        "y": model.y,
        "inputs": model.inputs,
        "units": {v.name: v.units for v in layout.x + layout.y + layout.inputs},
        "x_lags": np.unique(z.lags[of_x]).tolist(),
        "y_lags": np.unique(z.lags[of_y]).tolist(),
    }
    dataset.attrs = {
        name: json.dumps(value, ensure_ascii=False) for name, value in for_readers.items()
    }
    dataset.attrs |= {"summary": model.summary, "dt": model.dt, "structure": structure}
    dataset.attrs["checksum"] = checksum(dataset)
    netcdf.write(dataset, path, "model", provenance)


def load(path: netcdf.PathLike) -> Model:
    """Migrate the file to the present format, rebuild its parts, and check them."""
    dataset = netcdf.read(path, "model")
    netcdf.declare_all_in(import_module("missingdyn.closure"))
    try:
        if dataset.attrs["format_version"] == 1:
            structure, arrays = migrated_from_format_1(dataset)
        else:
            netcdf.require(checksum(dataset) == dataset.attrs["checksum"], "the checksum")
            structure = json.loads(dataset.attrs["structure"])
            arrays = dict(dataset.variables)
        if dataset.attrs["format_version"] <= 2:
            structure = migrated_from_format_2(structure, arrays)
        if dataset.attrs["format_version"] <= 3:
            forget_unstated_units(structure)
        if dataset.attrs["format_version"] == 4 and structure["part"] == "continuous model":
            _migrate_equations(structure["fields"]["equations"]["fields"], arrays)
        fitted = netcdf.rebuild(structure, arrays)
        kind = _CLASSES[type(fitted)]
        # The kernels check no bounds, and anyone can compute a checksum.
        fitted.check()
        table = pd.DataFrame(
            {n: v.values for n, v in netcdf.unprefixed(dataset, "selection").items()}
        )
        return kind(fitted, str(dataset.attrs["summary"]), table)
    except InputError:  # such as a basis that is not installed
        raise
    except netcdf.Unknown as error:
        raise InputError(
            f"{path} holds a {error}, which this missingdyn does not know. Open it with the "
            "version, or the added basis, that wrote it."
        ) from error
    except (
        netcdf.Malformed,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise netcdf.damaged(path) from error


def to_bytes(model: Model) -> bytes:
    with TemporaryDirectory() as folder:
        save(model, path := Path(folder, "model.nc"), {})
        return path.read_bytes()


def from_bytes(content: bytes, packed: Any) -> Model:
    known, basis = unpacked_code(packed)
    with TemporaryDirectory() as folder, offering(basis):
        (path := Path(folder, "model.nc")).write_bytes(content)
        return replace(load(path), _known=known)


def checksum(dataset: xr.Dataset) -> str:
    """Of every variable, and of every attribute that says something about the model."""
    attributes = [str(dataset.attrs[name]) for name in _COVERED]
    digest = hashlib.sha256(json.dumps(attributes).encode())
    for name in sorted(map(str, dataset.data_vars)):
        values = dataset.variables[name].values
        digest.update(json.dumps([name, values.shape]).encode())
        if values.dtype.kind in "iuf":
            digest.update(values.astype("<f8" if values.dtype.kind == "f" else "<i8").tobytes())
        else:
            digest.update(json.dumps(values.tolist()).encode())
    return digest.hexdigest()
