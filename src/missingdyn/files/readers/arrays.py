"""MATLAB and NumPy files. None is ever unpickled."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn.files.containers import from_arrays
from missingdyn.files.notes import noted, quoted
from missingdyn.files.options import ReadOptions
from missingdyn.files.readers.archives import ZIP
from missingdyn.support.errors import InputError


class MatlabReader:
    """Up to version 7. Version 7.3 is HDF5."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"MATLAB")

    def read(self, path: Path, options: ReadOptions) -> Any:
        from scipy.io import loadmat
        from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

        contents = loadmat(path, simplify_cells=True)
        found = _flattened({name: each for name, each in contents.items() if name[:2] != "__"})
        kinds = MatlabFunction, MatlabObject, MatlabOpaque
        objects = [name for name, each in found.items() if isinstance(each, kinds)]
        dataset = from_arrays({name: found[name] for name in found if name not in objects})
        if objects and not dataset.data_vars:
            raise InputError(
                f"{path} holds a MATLAB object, such as a timeseries or a table, which only MATLAB "
                "can open. Save its times and values as plain arrays."
            )
        return noted(dataset, f"left out the objects {quoted(objects)}") if objects else dataset


class NumpyReader:
    def recognises(self, path: Path, head: bytes) -> bool:
        if head.startswith(ZIP) and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return all(name.endswith(".npy") for name in archive.namelist())
        return head.startswith(b"\x93NUMPY")

    def read(self, path: Path, options: ReadOptions) -> Any:
        try:
            found = np.load(path, allow_pickle=False)
            if isinstance(found, np.ndarray):
                return found
            with found:
                return from_arrays(dict(found))
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                f"{path} holds pickled objects, which can run code. Save plain numeric arrays."
            ) from error


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, list):  # an array of structures
            value = _by_label([each for each in value if isinstance(each, dict)])
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray):
            flat[prefix + name] = value
    return flat


def _by_label(structures: list[dict[str, Any]]) -> dict[str, Any]:
    """Each under its own name if all have one, or else its number. One array stands for itself."""
    labels = [each.get("label", each.get("name")) for each in structures]
    if not all(isinstance(label, str) and labels.count(label) == 1 for label in labels):
        labels = list(range(1, len(structures) + 1))
    found = {}
    for label, each in zip(labels, structures, strict=True):
        arrays = [value for value in each.values() if isinstance(value, np.ndarray) and value.size]
        found[str(label)] = arrays[0] if len(arrays) == 1 else each
    return found
