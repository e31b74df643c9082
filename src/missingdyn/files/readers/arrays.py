"""MATLAB and NumPy files. None is ever unpickled."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn.files.containers import from_arrays
from missingdyn.files.options import ReadOptions
from missingdyn.support.errors import InputError

ZIP = b"PK\x03\x04"


class MatlabReader:
    """Up to version 7. Version 7.3 is HDF5."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"MATLAB")

    def read(self, path: Path, options: ReadOptions) -> Any:
        from scipy.io import loadmat

        return from_arrays(_flattened(loadmat(path, simplify_cells=True)))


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
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray):
            flat[prefix + name] = value
    return flat
