"""Remove the locks that a killed run of this workflow left, and no others.

Snakemake's locks do not say whose they are. So each run lists its own in a note, and holds that
note open under a lock of the system's, which ends with the process.
"""

import fcntl
import json
import os
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

_LOCKS = Path(".snakemake/locks")
_NOTES = Path(".snakemake/missingdyn-runs")

# The name of a lock and when it was written. A later run may use the name again.
Lock = tuple[str, int]


def present() -> set[Lock]:
    found = set()
    for path in _LOCKS.glob("*"):
        with suppress(OSError):
            found.add((path.name, path.stat().st_mtime_ns))
    return found


def claim(locks: set[Lock]) -> None:
    """Say that these locks are this process's, for as long as it lives."""
    with suppress(OSError):  # without the system's locks, it is left to --unlock
        _own_notes().mkdir(parents=True, exist_ok=True)
        note, _ = tempfile.mkstemp(dir=_own_notes())
        _hold(note)
        os.write(note, json.dumps(sorted(locks)).encode())


def clear_stale() -> None:
    for path in _own_notes().glob("*"):
        with suppress(OSError, ValueError), path.open("r+") as note:
            _hold(note.fileno())
            for name, _ in present() & {tuple(lock) for lock in json.load(note)}:
                (_LOCKS / name).unlink()
            path.unlink()


def _own_notes() -> Path:
    """The system cannot always tell whether a run on another machine lives."""
    return _NOTES / socket.gethostname()


def _hold(descriptor: int) -> None:
    """Raises BlockingIOError if a living process holds the file."""

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
