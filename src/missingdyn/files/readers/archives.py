"""Compressed files and archives. One file is unpacked to a temporary folder, and read there."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from missingdyn.support.errors import InputError, spelled
from missingdyn.support.limits import MAX_BYTES

ZIP = b"PK\x03\x04"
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
