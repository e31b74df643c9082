"""netCDF, HDF5, MATLAB and NumPy files, told apart by their first bytes. None is unpickled."""

import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.errors import InputError
from missingdyn.storage import check_version, damaged

_HDF5 = b"\x89HDF"
_CF_ATTRIBUTES = ("units", "calendar", "long_name", "scale_factor", "add_offset")


def read(path: Path, head: bytes) -> xr.Dataset | None:
    """None if the file is of none of these kinds."""
    try:
        if head.startswith(b"CDF") and head[3:4] in b"\x01\x02\x05":
            return _decoded(_netcdf(path, classic=head[3] < 5))
        if _HDF5 in (head[:4], head[512:516]):
            return _decoded(_hdf5(path))
        if head.startswith(b"MATLAB"):
            from scipy.io import loadmat

            return from_arrays(_flattened(loadmat(path, simplify_cells=True)))
        if head.startswith(b"\x93NUMPY"):
            return from_array(np.load(path, allow_pickle=False))
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _archive(path, head)
    except InputError:
        raise
    except Exception as error:  # each library has its own way to fail on a broken file
        if "allow_pickle" in str(error):
            raise InputError(
                f"{path} holds pickled objects, which can run code. Save plain numeric arrays."
            ) from error
        raise damaged(path) from error
    return None


def from_array(array: np.ndarray) -> xr.Dataset:
    """A bare table. Time runs along its longer axis, and columns are named by position, from 1."""
    if array.dtype.names:
        return from_arrays({name: array[name] for name in array.dtype.names})
    table = np.atleast_1d(array.squeeze())
    if table.ndim > 2 or not table.size:
        raise InputError(f"The array has shape {array.shape}. Give one of (time, variable).")
    table = table.reshape(len(table), -1)
    columns = table.T if len(table) >= table.shape[1] else table
    variables = {str(k): ("row", column) for k, column in enumerate(columns, 1)}
    return xr.Dataset(variables, attrs={"table": 1})


def from_arrays(
    arrays: Mapping[str, Any], attributes: Mapping[str, dict[str, Any]] | None = None
) -> xr.Dataset:
    """Arrays without named axes. Axes of equal length are taken to be the same dimension."""
    dataset = xr.Dataset()
    for name, value in arrays.items():
        array = np.asarray(value).squeeze()
        if array.ndim and array.dtype.kind in "biufcMSU":
            dims = [f"dim_{n}" + "_" * array.shape[:k].count(n) for k, n in enumerate(array.shape)]
            dataset[name] = (dims, array, (attributes or {}).get(name))
    return dataset


def _archive(path: Path, head: bytes) -> xr.Dataset:
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if all(name.endswith(".npy") for name in names):
            with np.load(path, allow_pickle=False) as arrays:
                return from_arrays(dict(arrays))
    raise InputError(f"{path} is a spreadsheet or an archive. Unpack it, or export it as CSV.")


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray):
            flat[prefix + name] = value
    return flat


def _netcdf(path: Path, classic: bool = False) -> xr.Dataset:
    # The netCDF library would pad a truncated classic file with zeros; SciPy's reader notices.
    options: dict[str, Any] = (
        {"engine": "scipy", "mmap": False} if classic else {"engine": "netcdf4"}
    )
    with xr.open_dataset(path, decode_cf=False, **options) as dataset:
        check_version(dataset, path)
        return dataset.load()


def _hdf5(path: Path) -> xr.Dataset:
    import h5py

    arrays: dict[str, Any] = {}
    attributes = {}
    with h5py.File(path, "r", locking=False) as file:
        found: dict[str, Any] = {}
        file.visititems(found.__setitem__)
        sets = {n: d for n, d in found.items() if isinstance(d, h5py.Dataset) and n[0] != "#"}
        labelled = any("DIMENSION_LIST" in d.attrs for n, d in sets.items() if "/" not in n)
        for name, data in () if labelled else sets.items():
            if data.dtype.names:
                arrays |= {f"{name}/{field}": data[field] for field in data.dtype.names}
                continue
            arrays[name] = data[()]
            attributes[name] = {
                key: value.decode(errors="replace") if isinstance(value, bytes) else value
                for key, value in data.attrs.items()
                if key in (*_CF_ATTRIBUTES, "_FillValue", "missing_value")
            }
    return _netcdf(path) if labelled else from_arrays(arrays, attributes)


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack, mask fill values, and decode the times that can be; others stay numbers."""
    from netCDF4 import default_fillvals

    for variable in raw.data_vars.values():
        unwritten = default_fillvals.get(variable.dtype.str[1:])
        undeclared = variable.dtype.kind in "if" and "_FillValue" not in variable.attrs
        if undeclared and variable.dtype.itemsize > 1 and (variable.values == unwritten).any():
            variable.attrs["_FillValue"] = variable.dtype.type(unwritten)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return xr.decode_cf(raw, decode_timedelta=False).load()
        except (ValueError, OverflowError):
            return xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
