"""A model as one netCDF file, with no code in it. docs/reference/model-file.md has the schema."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn import closures
from missingdyn.closures.bases import outside
from missingdyn.closures.embedding import Embedding
from missingdyn.models import format_1, format_2, format_3
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.fitted import Fitted
from missingdyn.models.model import Model, closure_of, model_of, whole_content_of
from missingdyn.models.user_code import unpacked_code
from missingdyn.support import schema, storage
from missingdyn.support.errors import InputError

_COVERED = ("structure", "summary", "x", "y", "inputs", "units", "dt", "x_lags", "y_lags")


def save(model: Model, path: storage.PathLike, provenance: Mapping[str, Any]) -> None:
    """As netCDF: its arrays, their structure as JSON, and some attributes for other readers."""
    content = whole_content_of(model)
    arrays: dict[str, xr.Variable] = {}
    structure = json.dumps(schema.flatten(content, arrays))
    dataset = xr.Dataset(arrays)
    for name, column in model.selection.items():
        dataset[f"selection.{name}"] = ("candidate", np.array(column.tolist()))
    fitted = closure_of(model)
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
    storage.write(dataset, path, "model", provenance)


def load(path: storage.PathLike) -> Model:
    """Migrate the file to the present format, rebuild its parts, and check them."""
    dataset = storage.read(path, "model")
    schema.declare_all_in(closures)
    try:
        if dataset.attrs["format_version"] == 1:
            structure, arrays = format_1.migrated_from_format_1(dataset)
        else:
            schema.require(checksum(dataset) == dataset.attrs["checksum"], "the checksum")
            structure = json.loads(dataset.attrs["structure"])
            arrays = dict(dataset.variables)
        if dataset.attrs["format_version"] <= 2:
            structure = format_2.migrated_from_format_2(structure, arrays)
        if dataset.attrs["format_version"] <= 3:
            format_3.forget_unstated_units(structure)
        fitted = schema.rebuild(structure, arrays)
        schema.require(isinstance(fitted, Fitted | Continuous), "the outermost part")
        # The kernels check no bounds, and anyone can compute a checksum.
        fitted.check()
        table = pd.DataFrame(
            {n: v.values for n, v in storage.unprefixed(dataset, "selection").items()}
        )
        return model_of(fitted, str(dataset.attrs["summary"]), table)
    except InputError:  # such as a basis that is not installed
        raise
    except schema.Unknown as error:
        raise InputError(
            f"{path} holds a {error}, which this missingdyn does not know. Open it with the "
            "version, or the added basis, that wrote it."
        ) from error
    except (
        schema.Malformed,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise storage.damaged(path) from error


def to_bytes(model: Model) -> bytes:
    with TemporaryDirectory() as folder:
        save(model, path := Path(folder, "model.nc"), {})
        return path.read_bytes()


def from_bytes(content: bytes, packed_code: Any) -> Model:
    known, basis = unpacked_code(packed_code)
    with TemporaryDirectory() as folder, outside.offering(basis):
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
