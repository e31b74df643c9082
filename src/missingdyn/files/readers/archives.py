"""Compressed files and archives. One file is unpacked to a temporary folder, and read there."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from missingdyn.support.errors import InputError, spelled
from missingdyn.support.limits import MAX_BYTES

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TAR, _TAR_PLACE = b"ustar", 257
_OWN_FORMATS = ("xl/workbook.xml", "content.xml")  # spreadsheets are zip files too
_CHUNK = 2**22


def unpacked(path: Path, head: bytes, folder: Path, member: Any) -> Path | None:
    """The file that it holds, written into the folder; None if it is no archive."""
    for mark, opener in _STREAMS.items():
        if head.startswith(mark) and (mark != b"BZh" or head[3:4].isdigit()):
            with opener(path) as stream:
                return _copied(stream, folder, path)
    if head[_TAR_PLACE:].startswith(_TAR):
        with tarfile.open(path) as tar:
            name = _chosen([each.name for each in tar if each.isfile()], member, path)
            return _copied(tar.extractfile(name), folder, path)
    if not head.startswith(ZIP):
        return None
    with zipfile.ZipFile(path) as archive:
        names = [each.filename for each in archive.infolist() if not each.is_dir()]
        if set(names) & set(_OWN_FORMATS) or all(name.endswith(".npy") for name in names):
            _check_size(sum(each.file_size for each in archive.infolist()), path)
            return None
        name = _chosen(names, member, path)
        _check_size(archive.getinfo(name).file_size, path)
        with archive.open(name) as stream:
            return _copied(stream, folder, path)


def _chosen(names: list[str], member: Any, path: Path) -> str:
    """Hidden files, and those that only describe the rest, do not count."""
    unwanted = (".", "__macosx", "readme", "licen")

    def counts(name: str) -> bool:
        parts = [part.lower() for part in PurePosixPath(name).parts if part != ".."]
        return not any(part.startswith(unwanted) for part in parts)

    names = list(filter(counts, names))
    wanted = [name for name in names if member in (name, PurePosixPath(name).name)]
    if len(wanted or names) != 1:
        raise InputError(
            f"{path} holds {len(names)} files: {', '.join(names[:20])}. Name one with "
            f"{spelled('sheet')}, or unpack it and give those that you want."
        )
    return (wanted or names)[0]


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
