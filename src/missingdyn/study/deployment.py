"""What a run needs around it: no lock of a dead run, a Python that jobs find, and conda's file."""

import fcntl
import os
import shlex
import shutil
import socket
import sys
from contextlib import suppress
from pathlib import Path

_STATE = Path(".snakemake")


def clear_stale_locks() -> None:
    """Remove Snakemake's locks if the run that made them was on this machine and is gone.

    Every run holds a shared lock on one file while it lives, which the system lifts when it dies.
    """
    with suppress(OSError):  # a file system without locks leaves it to --unlock
        _STATE.mkdir(exist_ok=True)
        alive = os.open(_STATE / "alive", os.O_RDWR | os.O_CREAT, 0o666)
        host, last_host = socket.gethostname(), _STATE / "host"
        with suppress(BlockingIOError):
            fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if last_host.exists() and last_host.read_text() == host:
                shutil.rmtree(_STATE / "locks", ignore_errors=True)
            if not any((_STATE / "locks").glob("*")):
                last_host.write_text(host)
        fcntl.flock(alive, fcntl.LOCK_SH)


def make_python_safe_for_shells() -> None:
    """Snakemake writes `sys.executable` into a batch job's command without quoting it.

    If a shell would split that path, use the bare name, and put its folder first on the PATH.
    """
    if shlex.quote(sys.executable) != sys.executable:
        folder, sys.executable = os.path.split(sys.executable)
        os.environ["PATH"] = os.pathsep.join([folder, os.environ.get("PATH", os.defpath)])


def conda_environment(root: Path) -> Path:
    """A copy of envs/environment.yaml whose paths hold wherever the environment is built."""
    text = (root / "envs" / "environment.yaml").read_text("utf-8")
    copy = _STATE.resolve() / "environment.yaml"
    copy.parent.mkdir(exist_ok=True)
    copy.write_text(text.replace(" ../..", f" {root.as_uri()}"), "utf-8")
    return copy
