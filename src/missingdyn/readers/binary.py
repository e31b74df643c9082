"""Readers of binary formats: netCDF, HDF5, Zarr, MATLAB, NumPy, Parquet and spreadsheets.

The first three are decoded by the CF conventions, and the last two need the extra `formats`.
No file is ever unpickled.
"""

import datetime
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.errors import InputError, opening, spelled
from missingdyn._util.netcdf import check_version, damaged, unlocked
from missingdyn.options import TABLE_OPTIONS
from missingdyn.readers.in_memory import from_arrays, from_frame
from missingdyn.readers.rows import NoNumbers, Row, table_of
from missingdyn.readers.table import NO_STATE, Reading, Table, quoted

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CF_ATTRIBUTES = (
    *("units", "calendar", "long_name", "scale_factor", "add_offset"),
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
)

ZIP = b"PK\x03\x04"

_MOST_CELLS = 20_000_000  # of a sheet
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class NetcdfReader:
    """The classic formats. netCDF 4 is HDF5."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")

    def read(self, path: Path, options: Reading) -> Table:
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

    def read(self, path: Path, options: Reading) -> Table:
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
                raw = Table(_plain_arrays(sets))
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

    def read(self, path: Path, options: Reading) -> Table:
        import zarr  # noqa: F401  # so that its absence is named

        with opening(path):
            raw = xr.load_dataset(path, engine="zarr", decode_cf=False, consolidated=False)
        return _decoded(Table.of(raw))


def _opened(path: Path) -> Table:
    with unlocked(path) as file:
        dataset = _loaded(file)
        check_version(dataset, path)
        return _with_groups(Table.of(dataset), file)


def _loaded(group: Any) -> xr.Dataset:
    dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_cf=False).load()
    dataset.set_close(None)
    return dataset


def _with_groups(table: Table, parent: Any) -> Table:
    """A variable in a group goes by its path. It is x only if the user names it."""
    dataset = table.dataset
    for group in parent.groups.values():
        prefix = group.path.lstrip("/")
        own_dims = {dim: f"{prefix}/{dim}" for dim in group.dimensions}
        for name, variable in _loaded(group).variables.items():
            dims = [own_dims.get(dim, dim) for dim in variable.dims]
            if any(dataset.sizes.get(d, n) != n for d, n in zip(dims, variable.shape, strict=True)):
                table = table.noted(f"left out '{prefix}/{name}', which has other dimensions")
                continue
            attrs = variable.attrs | {NO_STATE: "in a group"}
            dataset[f"{prefix}/{name}"] = (dims, variable.values, attrs)
        if own_dims and group.variables:
            table = table.noted(f"the group {prefix!r} has dimensions of its own")
        table = _with_groups(table, group)
    return table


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


def _decoded(table: Table) -> Table:
    """Unpack, mask what is missing, and decode the times that can be; others stay numbers."""
    raw = table.dataset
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
    return table.holding(dataset)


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
            return Table(dataset).noted(f"left out the objects {quoted(objects)}")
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


class ParquetReader:
    """Reads a table in Parquet."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"PAR1")

    def read(self, path: Path, options: Reading) -> Table:
        with opening(path):
            frame = pd.read_parquet(path)
        return Table(from_frame(frame), has_columns=True)


class SpreadsheetReader:
    """Cells are read as the text that they stand for, so a sheet may be laid out as any table."""

    options = (*TABLE_OPTIONS, "sheet")

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith((ZIP, _OLD_EXCEL))

    def read(self, path: Path, options: Reading) -> Table:
        with opening(path):
            book = pd.ExcelFile(path, engine=_engine(path))
        tables = {}
        with book:
            for name in _wanted([str(name) for name in book.sheet_names], options.sheet, path):
                rows = _rows_of(book, name, path)
                with suppress(NoNumbers):
                    tables[name] = table_of(rows, path, options)
        # A sheet of settings has one column of numbers, and a series has its times too.
        series = [name for name, table in tables.items() if _holds_a_series(table)] or list(tables)
        if not series:
            raise NoNumbers(path)
        if len(series) > 1:
            raise InputError(
                f"{path} has data in the sheets {quoted(series)}. Name one with "
                f"{spelled('sheet')}. To fit several, give a list of what `read` makes of each."
            )
        return tables[series[0]]


def _holds_a_series(table: Table) -> bool:
    values = [v for v in table.variables.values() if NO_STATE not in v.attrs]
    return len(values) > 1 or not table.has_columns


def _rows_of(book: pd.ExcelFile, name: str, path: Path) -> list[Row]:
    if book.engine == "openpyxl":  # pandas would fill in the whole rectangle
        sheet = book.book[name]
        if (sheet.max_row or 1) * (sheet.max_column or 1) > _MOST_CELLS:
            raise InputError(
                f"{path}: the sheet {name!r} spans {sheet.calculate_dimension()}; the limit "
                f"is {_MOST_CELLS:,} cells. Delete any cell far from the table, or save as CSV."
            )
    with opening(path):
        cells = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False)
    columns = []
    for column in cells.values.T:
        has_clocks = any(isinstance(cell, datetime.time) for cell in column)
        columns.append([_text(cell, has_clocks) for cell in column])
    rows = (Row(k, list(row)) for k, row in enumerate(zip(*columns, strict=True), 1))
    return [row for row in rows if any(row.cells)]


def _engine(path: Path) -> Literal["xlrd", "openpyxl", "odf"]:
    with path.open("rb") as file:
        if file.read(4) == _OLD_EXCEL:
            return "xlrd"
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return "openpyxl"
        return "odf"


def _wanted(names: list[str], sheet: Any, path: Path) -> list[str]:
    if sheet is None:
        return names
    if str(sheet) in names:
        return [str(sheet)]
    if str(sheet).isdigit() and 1 <= int(sheet) <= len(names):
        return [names[int(sheet) - 1]]
    raise InputError(f"{path} has no sheet {sheet!r}. Choose from {', '.join(names)}.")


def _text(cell: Any, among_clocks: bool) -> str:
    """A sheet holds a time as a count of days, so a clock past 24:00 comes as a date in 1900."""
    if isinstance(cell, datetime.datetime) and among_clocks and cell.year == _DAY_ZERO.year + 1:
        cell -= _DAY_ZERO
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell).round("ms"))
    if isinstance(cell, datetime.datetime):
        return pd.Timestamp(cell).round("ms").isoformat()
    return "" if pd.isna(cell) else str(cell).strip()
