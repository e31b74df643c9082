"""Readers turn one kind of file into a dataset. Finding its time axis comes afterwards."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Protocol

import xarray as xr

from missingdyn.files.choices import Reading
from missingdyn.files.readers import archives
from missingdyn.files.readers.failures import opening
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.registry import Registry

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
    """What the reader of one file format must have."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """`head` is the first kilobyte of the file, and empty for a folder."""

    def read(self, path: Path, options: Reading) -> Any:
        """A Dataset, or an array if the file names nothing."""


class BareArray(NamedTuple):
    """Values without names or times, and where they came from."""

    values: Any
    source: str


def read_file(
    path: Path, options: Reading, source: str, depth: int = 0
) -> tuple[xr.Dataset | BareArray, tuple[str, ...]]:
    """Also returns the `FILE_OPTIONS` that apply. What no reader recognises is tried as text."""
    with TemporaryDirectory() as folder:
        inner = None
        if depth < _DEEPEST:
            head = _head(path, source)
            with opening(source):
                inner = archives.unpacked(path, head, Path(folder), options.sheet)
        if inner is None:
            return _read_plain(path, options, source)
        names_member = inner.member and archives.is_named(inner.member, options.sheet)
        for_inner = replace(options, sheet=None) if names_member else options
        try:
            found, used = read_file(inner.path, for_inner, source, depth + 1)
        except InputError as error:
            raise InputError(str(error).replace(str(inner.path), source)) from error
    if not inner.member or "sheet" in used:
        return found, used
    if not names_member and str(options.sheet) not in ("None", "1"):
        raise InputError(
            f"{source} holds no file {options.sheet!r}, only {inner.member}. Name that, or leave "
            f"out {spelled('sheet')}."
        )
    return found, (*used, "sheet")


def _read_plain(
    path: Path, options: Reading, source: str
) -> tuple[xr.Dataset | BareArray, tuple[str, ...]]:
    """By the first reader that knows the file, or else as text; and the options it heeds."""
    head = _head(path, source)
    reader = next((each for each in READERS.values() if each.recognises(path, head)), None)
    if reader is None:
        from missingdyn.files.readers.text import read_text

        try:
            table = read_text(path, options)
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
        return table.assign_attrs(source=source), (*TABLE_OPTIONS, "encoding")
    try:
        found = reader.read(path, options)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"{source} needs a library that is not installed. Install missingdyn with its extra "
            "`formats`: pip install '.[formats]' in its folder."
        ) from error
    except Exception as error:  # a file can be laid out in more ways than a reader foresees
        raise InputError(
            f"Cannot make a time series of what {source} holds ({type(error).__name__}: {error}). "
            "Save its times and values as plain arrays, or as a table."
        ) from error
    used = getattr(reader, "options", ())
    if isinstance(found, xr.Dataset):
        return found.assign_attrs(source=source), used
    return BareArray(found, source), used


def _head(path: Path, source: str) -> bytes:
    try:
        if path.is_dir():
            return b""
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
