"""Every file is written beside its place, and moved there once it is whole.

A file that is already there is replaced only if it is one of ours, of the same kind. In CSV and
Markdown, text stays text and labels keep every digit.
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
    """Know our files by a regular expression for their first characters."""

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return re.match(pattern.encode(), file.read(_HEAD_BYTES)) is not None

    return is_ours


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
            f"{path} exists, and would be lost: it is not a file of this kind from missingdyn. "
            "Choose another name, or remove it first."
        )
    target = _behind_links(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    stem = f".partial-{zlib.crc32(os.fsencode(target.name)):08x}"
    for left_by_a_killed_job in target.parent.glob(f"{stem}-*"):
        left_by_a_killed_job.unlink(missing_ok=True)
    scratch = target.parent / f"{stem}-{uuid.uuid4().hex[:8]}{path.suffix}"
    scratch.touch()  # HDF5 would report any failure here as "permission denied"
    return scratch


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
