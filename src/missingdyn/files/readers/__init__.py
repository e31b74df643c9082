"""Readers turn one kind of file into a dataset. Finding its time axis comes afterwards."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Protocol

import xarray as xr

from missingdyn.files.options import ReadOptions
from missingdyn.files.readers import archives
from missingdyn.support.errors import InputError
from missingdyn.support.registry import Registry
from missingdyn.support.storage import damaged

READERS = Registry(
    {
        "netCDF": "missingdyn.files.readers.netcdf:NetcdfReader",
        "HDF5": "missingdyn.files.readers.netcdf:Hdf5Reader",
        "Zarr": "missingdyn.files.readers.netcdf:ZarrReader",
        "MATLAB": "missingdyn.files.readers.arrays:MatlabReader",
        "NumPy": "missingdyn.files.readers.arrays:NumpyReader",
        "Parquet": "missingdyn.files.readers.sheets:ParquetReader",
        "spreadsheet": "missingdyn.files.readers.sheets:SpreadsheetReader",
    }
)
_HEAD_BYTES = 1024
_DEEPEST = 3  # archives within one another; a .tar.gz is two
# The options that only some readers use. Such a reader names them in its attribute `options`.
TABLE_OPTIONS = ("decimal", "header", "table")
FILE_OPTIONS = (*TABLE_OPTIONS, "encoding", "sheet")


class Reader(Protocol):
    def recognises(self, path: Path, head: bytes) -> bool:
        """`head` is the first kilobyte of the file, and empty for a folder."""

    def read(self, path: Path, options: ReadOptions) -> Any:
        """A Dataset, or an array if the file names nothing."""


class BareArray(NamedTuple):
    values: Any
    source: str


def read_file(
    path: Path, options: ReadOptions, source: str, depth: int = 0
) -> tuple[xr.Dataset | BareArray, tuple[str, ...]]:
    """Also returns the `FILE_OPTIONS` that apply. What no reader recognises is tried as text."""
    with TemporaryDirectory() as folder:
        inner = _unpacked(path, Path(folder), options, source) if depth < _DEEPEST else None
        if inner is None:
            return _read_plain(path, options, source)
        try:
            found, used = read_file(inner, options, source, depth + 1)
        except InputError as error:
            raise InputError(str(error).replace(str(inner), source)) from error
    return found, (*used, "sheet")


def _unpacked(path: Path, folder: Path, options: ReadOptions, source: str) -> Path | None:
    try:
        head = _head(path)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    try:
        return archives.unpacked(path, head, folder, options.sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own way to fail on a broken file
        raise damaged(source) from error


def _read_plain(
    path: Path, options: ReadOptions, source: str
) -> tuple[xr.Dataset | BareArray, tuple[str, ...]]:
    try:
        head = _head(path)
        reader = next((each for each in READERS.values() if each.recognises(path, head)), None)
        if reader is None:
            from missingdyn.files.readers.text import read_text

            return read_text(path, options).assign_attrs(source=source), (
                *TABLE_OPTIONS,
                "encoding",
            )
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    try:
        found = reader.read(path, options)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"{source} needs a library that is not installed. Install missingdyn with its extra "
            "`formats`: pip install '.[formats]' in its folder."
        ) from error
    except Exception as error:  # each library has its own way to fail on a broken file
        raise damaged(source) from error
    used = getattr(reader, "options", ())
    if isinstance(found, xr.Dataset):
        return found.assign_attrs(source=source), used
    return BareArray(found, source), used


def _head(path: Path) -> bytes:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
