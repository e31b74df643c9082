"""netCDF, HDF5 and Zarr, decoded by the CF conventions."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from missingdyn.files.bookkeeping import NO_STATE
from missingdyn.files.choices import Reading
from missingdyn.files.containers import from_arrays
from missingdyn.files.notes import noted
from missingdyn.files.readers.failures import opening
from missingdyn.support.storage import check_version, damaged

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CF_ATTRIBUTES = (
    *("units", "calendar", "long_name", "scale_factor", "add_offset"),
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
)


class NetcdfReader:
    """The classic formats. netCDF 4 is HDF5."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")

    def read(self, path: Path, options: Reading) -> xr.Dataset:
        with opening(path):
            _check_whole(path)
            raw = _opened(path)
        return _decoded(raw)


class Hdf5Reader:
    """Reads netCDF files, and other files in HDF5."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """A block of the writer's own may come first, whose size is a power of two."""
        if not path.is_file() or head.startswith(_HDF5):
            return head.startswith(_HDF5)
        with path.open("rb") as file:
            for power in range(9, path.stat().st_size.bit_length()):
                file.seek(2**power)
                if file.read(len(_HDF5)) == _HDF5:
                    return True
        return False

    def read(self, path: Path, options: Reading) -> xr.Dataset:
        import h5py

        with opening(path), _hdf5_file(path) as file:
            found: dict[str, Any] = {}
            file.visititems(found.__setitem__)
            sets = {n: d for n, d in found.items() if isinstance(d, h5py.Dataset) and n[0] != "#"}
            described = [d for n, d in sets.items() if "/" not in n and "DIMENSION_LIST" in d.attrs]
            # netCDF has one scale for each axis. h5py's own calls for scales can reach the HDF5
            # library that netCDF4 has loaded, and fail, so the attributes are read instead.
            axes = [axis for each in described for axis in each.attrs["DIMENSION_LIST"]]
            raw = None
            if described and all(len(axis) == 1 for axis in axes):
                with suppress(OSError, AttributeError):  # the netCDF library reads less than h5py
                    raw = _opened(path)
            if raw is None:
                raw = _plain_arrays(sets)
        return _decoded(raw)


@contextmanager
def _hdf5_file(path: Path) -> Iterator[Any]:
    """HDF5 will not open a file again in another way, unless it is given only the bytes."""
    import h5py

    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)


class ZarrReader:
    """Reads a Zarr store, which is a folder."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))

    def read(self, path: Path, options: Reading) -> xr.Dataset:
        import zarr  # noqa: F401  # so that its absence is named

        with opening(path):
            raw = xr.load_dataset(path, engine="zarr", decode_cf=False, consolidated=False)
        return _decoded(raw)


def _opened(path: Path) -> xr.Dataset:
    try:
        file = netCDF4.Dataset(path)
    except OSError:  # another program may hold a lock on it
        file = netCDF4.Dataset(path.name, memory=path.read_bytes())
    with file:
        dataset = _loaded(file)
        check_version(dataset, path)
        return _with_groups(dataset, file)


def _loaded(group: Any) -> xr.Dataset:
    dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_cf=False).load()
    dataset.set_close(None)
    return dataset


def _with_groups(dataset: xr.Dataset, parent: Any) -> xr.Dataset:
    """A variable in a group goes by its path. It is x only if the user names it."""
    for group in parent.groups.values():
        prefix = group.path.lstrip("/")
        own_dims = {dim: f"{prefix}/{dim}" for dim in group.dimensions}
        for name, variable in _loaded(group).variables.items():
            dims = [own_dims.get(dim, dim) for dim in variable.dims]
            if any(dataset.sizes.get(d, n) != n for d, n in zip(dims, variable.shape, strict=True)):
                dataset = noted(dataset, f"left out '{prefix}/{name}', which has other dimensions")
                continue
            attrs = variable.attrs | {NO_STATE: "in a group"}
            dataset[f"{prefix}/{name}"] = (dims, variable.values, attrs)
        if own_dims and group.variables:
            dataset = noted(dataset, f"the group {prefix!r} has dimensions of its own")
        dataset = _with_groups(dataset, group)
    return dataset


def _check_whole(path: Path) -> None:
    """The library pads a truncated classic file with zeros. Other padding then reads otherwise."""
    raw = path.read_bytes()
    with netCDF4.Dataset(path) as file:
        if sum(v.size * v.dtype.itemsize for v in file.variables.values()) > len(raw):
            raise damaged(path)
        ends = _last_values(file)
    padding = b"\xaa" * min(len(raw) + 2**16, 2**24)  # more than any header could hide
    with netCDF4.Dataset("padded", memory=raw + padding) as file:
        if _last_values(file) != ends:
            raise damaged(path)


def _last_values(file: Any) -> list[bytes]:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    variables = [variable for variable in file.variables.values() if variable.size]
    return [np.asarray(v[(-1,) * v.ndim]).tobytes() for v in variables]


def _plain_arrays(sets: dict[str, Any]) -> xr.Dataset:
    arrays: dict[str, Any] = {}
    attributes = {}
    for name, data in sets.items():
        if data.dtype.names:
            arrays |= {f"{name}/{field}": data[field] for field in data.dtype.names}
            continue
        arrays[name] = data[()]
        attributes[name] = {
            key: value.decode(errors="replace") if isinstance(value, bytes) else value
            for key, value in data.attrs.items()
            if key in _CF_ATTRIBUTES
        }
    dataset = from_arrays(arrays, attributes)
    # A dimension scale labels an axis of other arrays, and is no state.
    scales = [n for n, data in sets.items() if data.attrs.get("CLASS") == b"DIMENSION_SCALE"]
    return dataset.set_coords([name for name in scales if name in dataset.data_vars])


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack, mask what is missing, and decode the times that can be; others stay numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
        for name, variable in raw.variables.items():
            invalid = _invalid(variable, dataset.variables[name])
            if invalid.any():
                masked = dataset.variables[name].where(xr.Variable(variable.dims, ~invalid))
                dataset[name] = (masked.dims, masked.values, dataset.variables[name].attrs)
        for name in list(dataset.variables):
            if " since " in str(dataset.variables[name].attrs.get("units")):
                dataset[name] = _as_dates(dataset.variables[name])
    return dataset


def _invalid(raw: xr.Variable, unpacked: xr.Variable) -> np.ndarray:
    """Values that were never written, or that lie outside the declared range."""
    values = raw.values
    attrs = raw.attrs
    invalid = np.zeros(raw.shape, bool)
    if raw.dtype.kind not in "iuf":
        return invalid
    if "_FillValue" not in attrs and raw.dtype.itemsize > 1:  # a byte may use all its values
        invalid |= values == netCDF4.default_fillvals.get(raw.dtype.str[1:])
    declared = np.atleast_1d(attrs.get("valid_range", ()))
    if len(declared) == 2:
        limits = tuple(declared)
    else:
        limits = (attrs.get("valid_min"), attrs.get("valid_max"))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        limit = np.asarray(limit)
        if limit.dtype.kind in "iuf":
            # Limits are in the packed type, but some files give them in the unpacked one.
            in_unpacked = limit.dtype.kind == "f" and raw.dtype.kind != "f"
            if attrs.get("_Unsigned") == "true" and not in_unpacked:
                unsigned = f"u{raw.dtype.itemsize}"
                invalid |= beyond(values.astype(unsigned), limit.astype(unsigned))
            else:
                invalid |= beyond(unpacked.values if in_unpacked else values, limit)
    return invalid


def _as_dates(variable: xr.Variable) -> xr.Variable:
    monthly = re.match(r"(month|year)s? since (\d+)(?:-(\d+))?", variable.attrs["units"].lower())
    if monthly:
        # CF's months have a fixed length, but files that use them mean the calendar's.
        months = variable.values * (12 if monthly[1] == "year" else 1)
        if (2 * months % 1 != 0).any():
            return variable
        epoch = np.datetime64(f"{int(monthly[2]):04}-{int(monthly[3] or 1):02}")
        days = np.where(months % 1, 15, 0).astype("timedelta64[D]")
        dates = (epoch + np.floor(months).astype(int)).astype("datetime64[s]") + days
        return xr.Variable(variable.dims, dates)
    try:
        decoded = xr.decode_cf(xr.Dataset({"dates": variable}), decode_timedelta=False).load()
    except (ValueError, OverflowError):
        return variable
    return decoded["dates"].variable
