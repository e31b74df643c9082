"""Every file is written beside its place, and moved there once it is whole.

A file that is there already is replaced only if it is ours, of the same kind, and writable.
In CSV and Markdown, text stays text and labels keep every digit.
"""

import math
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import pandas as pd

from missingdyn._util.errors import InputError, PathLike

# Whether an existing file is an earlier output of the kind that is being written.
IsOurs = Callable[[Path], bool]

_FULL_DISK_BYTES = 2**16  # with less room than this, a failed write is put down to a full disk
_HEAD_BYTES = 4096

# Within `all_or_nothing`: the scratch file that waits for each place, or None to clear the place.
_WAITING = ContextVar[dict[Path, Path | None] | None]("waiting", default=None)


def made_by_the_workflow(path: Path) -> bool:
    """Snakemake owns the paths of its outputs, and clears them before each job."""
    return True


def begins_with(pattern: str) -> IsOurs:
    """Know our tables by a regular expression for their first characters, and by their stamp."""

    def is_ours(path: Path) -> bool:
        fraction = path.stat().st_mtime_ns % 10**9
        is_unchanged = fraction in (_stamp(path), 0)  # some file systems keep only whole seconds
        with path.open("rb") as file:
            return is_unchanged and re.match(pattern.encode(), file.read(_HEAD_BYTES)) is not None

    return is_ours


def _stamp(path: Path) -> int:
    """A CSV file has no room for a checksum, so the microseconds of its date hold one."""
    return 1000 * (zlib.crc32(path.read_bytes()) % 10**6)


def check(path: PathLike, is_ours: IsOurs, inputs: Iterable[PathLike] = ()) -> None:
    """Fail as writing would, but before the work."""
    for source in inputs:
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"{path} is also an input, and would be lost. Give another -o.")
    with _failures_named(Path(path)):
        _new_scratch(Path(path), is_ours).unlink()


@contextmanager
def atomic(path: PathLike, is_ours: IsOurs) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is wholly on disk."""
    with all_or_nothing() as waiting, _failures_named(Path(path)):
        scratch = _new_scratch(Path(path), is_ours)
        waiting[_behind_links(path)] = scratch
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())


def write_text(text: str, path: PathLike, is_ours: IsOurs = made_by_the_workflow) -> None:
    with atomic(path, is_ours) as scratch:
        scratch.write_text(text, encoding="utf-8")
        if is_ours is not made_by_the_workflow:
            second = math.floor(scratch.stat().st_mtime)
            os.utime(scratch, ns=(second * 10**9, second * 10**9 + _stamp(scratch)))


def remove(path: Path, is_ours: IsOurs) -> None:
    """Take away an earlier output that the new set of files has no use for."""
    with all_or_nothing() as waiting, _failures_named(path):
        if path.is_file() and is_ours(path):
            waiting[path] = None


@contextmanager
def all_or_nothing() -> Iterator[dict[Path, Path | None]]:
    """The files that are written within this block take their places together, at its end."""
    waiting = _WAITING.get()
    if waiting is not None:  # an outer block will move them
        yield waiting
        return
    waiting = {}
    token = _WAITING.set(waiting)
    try:
        yield waiting
        _move_into_place(waiting)
    finally:
        _WAITING.reset(token)
        for scratch in filter(None, waiting.values()):
            with suppress(OSError):
                scratch.unlink()


def _move_into_place(waiting: dict[Path, Path | None]) -> None:
    """Earlier files are first set aside, so that a failure can bring them all back."""
    set_aside: dict[Path, Path] = {}
    placed: list[Path] = []
    try:
        for target, scratch in waiting.items():
            with _failures_named(target):
                if scratch and target.exists():
                    with suppress(PermissionError):  # we may not be in its group
                        os.chown(scratch, -1, target.stat().st_gid)
                    shutil.copymode(target, scratch)
                if target.exists() and (len(waiting) > 1 or scratch is None):
                    aside = target.with_name(f".replaced-{uuid.uuid4().hex[:8]}-{target.name}")
                    set_aside[target] = target.replace(aside)
                if scratch:
                    placed.append(scratch.replace(target))
    except BaseException:
        for target in placed:
            target.unlink()
        for target, aside in set_aside.items():
            aside.replace(target)
        raise
    for aside in set_aside.values():
        aside.unlink()


def _behind_links(path: PathLike) -> Path:
    """Writing to a symbolic link changes the file that it points to."""
    return Path(os.path.realpath(path))


def _new_scratch(path: Path, is_ours: IsOurs) -> Path:
    """An empty file beside the one that it is to replace."""
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if path.exists() and path.stat().st_size and not is_ours(path):
        raise InputError(
            f"{path} exists, and would be lost: it is not a file of this kind from missingdyn, or "
            "it was changed since. Choose another name, or remove it first."
        )
    if path.exists() and not os.access(path, os.W_OK, effective_ids=True):
        raise InputError(f"{path} is write-protected. Choose another name, or allow writing.")
    target = _behind_links(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # Only on its own machine can one tell whether the writer of a scratch file was killed.
    stem = f".partial-{zlib.crc32(os.fsencode(target.name + os.uname().nodename)):08x}"
    for other in target.parent.glob(f"{stem}-*-*"):
        if _has_ended(int(other.name.split("-")[2])):
            other.unlink(missing_ok=True)
    scratch = target.parent / f"{stem}-{os.getpid()}-{uuid.uuid4().hex[:8]}{path.suffix}"
    scratch.touch()  # HDF5 would report any failure here as "permission denied"
    return scratch


def _has_ended(process: int) -> bool:
    try:
        os.kill(process, 0)  # which only asks
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


@contextmanager
def _failures_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # the netCDF library raises RuntimeError
        cause = getattr(error, "strerror", None) or str(error)
        with suppress(OSError):
            if shutil.disk_usage(path.parent).free < _FULL_DISK_BYTES:
                cause = "No space left on device"
        raise InputError(
            f"Cannot write {path}: {cause}. Choose a writable place with enough free space; "
            "an earlier file of that name is unchanged."
        ) from error


def write_csv(
    table: pd.DataFrame,
    path: PathLike,
    digits: int = 6,
    labels: Collection[str] = (),
    is_ours: IsOurs = made_by_the_workflow,
) -> None:
    """Numbers are rounded to `digits`, except in the columns that hold `labels` or times."""

    def inert(cell: object) -> object:
        """A spreadsheet would run text that starts as a formula does."""
        if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")):
            return f"'{cell}"
        return cell

    safe = table.rename(columns=inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(inert)
    for name in safe.select_dtypes("floating"):
        if name in labels:
            safe[name] = safe[name].map(_in_full, na_action="ignore")
    text = safe.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")
    write_text(text, path, is_ours)


def _in_full(number: float) -> str:
    """With every digit that is not rounding: 0.1 + 0.2 is written as 0.3."""
    if number.is_integer():
        return str(int(number))
    short = f"{number:.15g}"
    if abs(float(short) - number) <= 2 * math.ulp(number):
        return short
    return repr(float(number))


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    cells = ([re.sub(r"([|<*`])", r"\\\1", str(cell)) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)
