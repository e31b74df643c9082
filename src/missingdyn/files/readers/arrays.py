"""MATLAB and NumPy files. None is ever unpickled."""

import re
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn.files.choices import Reading
from missingdyn.files.containers import from_arrays
from missingdyn.files.notes import noted, quoted
from missingdyn.files.readers.archives import ZIP
from missingdyn.files.readers.failures import opening
from missingdyn.support.errors import InputError


class MatlabReader:
    """Up to version 7. Version 7.3 is HDF5."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"MATLAB") or _is_level_4(head)

    def read(self, path: Path, options: Reading) -> Any:
        from scipy.io import loadmat
        from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

        with opening(path):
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
        if objects:
            return noted(dataset, f"left out the objects {quoted(objects)}")
        return dataset


class NumpyReader:
    """Reads .npy and .npz files."""

    def recognises(self, path: Path, head: bytes) -> bool:
        if head.startswith(ZIP) and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return all(name.endswith(".npy") for name in archive.namelist())
        return head.startswith(b"\x93NUMPY")

    def read(self, path: Path, options: Reading) -> Any:
        with opening(path):
            found = np.load(path, allow_pickle=False)  # a pickle can run code
            if isinstance(found, np.ndarray):
                return found
            with found:
                arrays = dict(found)
        return from_arrays(arrays)


def _is_level_4(head: bytes) -> bool:
    """Such a file has no signature. It begins with five integers and a variable's name."""
    for order in "<>":
        if len(head) > 20:
            kind, rows, columns, is_complex, length = struct.unpack(f"{order}5i", head[:20])
            is_name = re.fullmatch(rb"[A-Za-z]\w*\x00", head[20 : 20 + max(length, 0)])
            if is_name and 0 <= kind < 5000 and min(rows, columns) >= 0 and is_complex in (0, 1):
                return True
    return False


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
    """Each under its own name, or else its number. Its longest array stands for it.

    Shorter ones only describe that, such as the style in which each column is plotted.
    """
    names = [each.get("label", each.get("name")) for each in structures]
    names = [name if isinstance(name, str) else None for name in names]
    found = {}
    for number, (name, each) in enumerate(zip(names, structures, strict=True), 1):
        arrays = [value for value in each.values() if isinstance(value, np.ndarray) and value.size]
        length = max((max(array.shape) for array in arrays), default=0)
        longest = [array for array in arrays if length in array.shape]
        label = name if name and names.count(name) == 1 else str(number)
        found[label] = longest[0] if len(longest) == 1 else each
    return found
