"""From a file to a table: unpack any archive, and find the reader of its format.

One file of an archive is unpacked to a temporary folder, and read there. Finding the time axis
comes afterwards.
"""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

from missingdyn._util.errors import MAX_BYTES, InputError, opening, spelled
from missingdyn._util.validation import Registry
from missingdyn.options import TABLE_OPTIONS
from missingdyn.readers.binary import ZIP
from missingdyn.readers.in_memory import as_table, from_array
from missingdyn.readers.table import Reading, Table

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TAR = b"ustar"
_TAR_PLACE = 257
_OWN_FORMATS = ("xl/workbook.xml", "content.xml")  # spreadsheets are zip files too
_CHUNK = 2**22
# Hidden files, and those that only describe the rest.
_NO_DATA = re.compile(r"\.[^.].*|__macosx|(readme|licen[cs]e)([\W_].*)?", re.IGNORECASE)

READERS = Registry(
    {
        "netCDF": "missingdyn.readers.binary:NetcdfReader",
        "HDF5": "missingdyn.readers.binary:Hdf5Reader",
        "Zarr": "missingdyn.readers.binary:ZarrReader",
        "MATLAB": "missingdyn.readers.binary:MatlabReader",
        "NumPy": "missingdyn.readers.binary:NumpyReader",
        "Parquet": "missingdyn.readers.binary:ParquetReader",
        "spreadsheet": "missingdyn.readers.binary:SpreadsheetReader",
    }
)
_HEAD_BYTES = 1024
_DEEPEST = 3  # archives within one another; a .tar.gz is two


class Unpacked(NamedTuple):
    """`member` is the file's name in the archive; None if it was only compressed."""

    path: Path
    member: str | None = None


def unpacked(path: Path, head: bytes, folder: Path, wanted: Any) -> Unpacked | None:
    """The file that it holds, written into the folder; None if it is no archive."""
    for mark, opener in _STREAMS.items():
        if head.startswith(mark) and (mark != b"BZh" or head[3:4].isdigit()):
            with opener(path) as stream:
                return Unpacked(_copied(stream, folder, path))
    if head[_TAR_PLACE:].startswith(_TAR):
        with tarfile.open(path) as tar:
            name = _chosen([each.name for each in tar if each.isfile()], wanted, path)
            return Unpacked(_copied(tar.extractfile(name), folder, path), name)
    if not head.startswith(ZIP):
        return None
    with zipfile.ZipFile(path) as archive:
        names = [each.filename for each in archive.infolist() if not each.is_dir()]
        if set(names) & set(_OWN_FORMATS) or all(name.endswith(".npy") for name in names):
            _check_size(sum(each.file_size for each in archive.infolist()), path)
            return None
        name = _chosen(names, wanted, path)
        _check_size(archive.getinfo(name).file_size, path)
        with archive.open(name) as stream:
            return Unpacked(_copied(stream, folder, path), name)


def is_named(member: str, wanted: Any) -> bool:
    """By its whole path, or by its name alone."""
    path = PurePosixPath(member)
    return str(wanted) in (member, str(path), path.name)


def _chosen(names: list[str], wanted: Any, path: Path) -> str:
    """The one that is named, or else the only one that can hold data."""
    found = [name for name in names if name == wanted]
    found = found or [name for name in names if wanted is not None and is_named(name, wanted)]
    with_data = [n for n in names if not any(map(_NO_DATA.fullmatch, PurePosixPath(n).parts))]
    found = found or with_data
    if len(found) != 1:
        raise InputError(
            f"{path} holds {len(with_data)} files: {', '.join(with_data[:20])}. Name one with "
            f"{spelled('sheet')}, or unpack it and give those that you want."
        )
    return found[0]


def _copied(stream: IO[bytes] | None, folder: Path, path: Path) -> Path:
    """Under a name of our own, since that in an archive could point anywhere."""
    assert stream is not None
    target = folder / "unpacked"
    with target.open("wb") as file:
        while chunk := stream.read(_CHUNK):
            _check_size(file.tell() + len(chunk), path)
            file.write(chunk)
    return target


def _check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to more than {MAX_BYTES / 1e9:g} GB, which is the limit. Give a "
            "smaller part of the record."
        )


class Reader(Protocol):
    """What the reader of one file format must have."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """`head` is the first kilobyte of the file, and empty for a folder."""

    def read(self, path: Path, options: Reading) -> Any:
        """A Table, a Dataset, or an array if the file names nothing."""


def read_file(
    path: Path, options: Reading, source: str, depth: int = 0
) -> tuple[Table, tuple[str, ...]]:
    """Also returns the `FILE_OPTIONS` that apply. What no reader recognises is tried as text."""
    with TemporaryDirectory() as folder:
        inner = None
        if depth < _DEEPEST:
            head = _head(path, source)
            with opening(source):
                inner = unpacked(path, head, Path(folder), options.sheet)
        if inner is None:
            return _read_plain(path, options, source)
        names_member = inner.member and is_named(inner.member, options.sheet)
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


def _read_plain(path: Path, options: Reading, source: str) -> tuple[Table, tuple[str, ...]]:
    """By the first reader that knows the file, or else as text; and the options it heeds."""
    head = _head(path, source)
    reader = next((each for each in READERS.values() if each.recognises(path, head)), None)
    if reader is None:
        from missingdyn.readers.text import read_text

        try:
            table = read_text(path, options, list(READERS))
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
        return replace(table, source=source), (*TABLE_OPTIONS, "encoding")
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
    make_table = from_array if isinstance(found, np.ndarray) else as_table
    return replace(make_table(found, options), source=source), getattr(reader, "options", ())


def _head(path: Path, source: str) -> bytes:
    try:
        if path.is_dir():
            return b""
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
