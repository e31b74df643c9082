"""Start a job's script: `python -m missingdyn.study.launch SCRIPT ARGUMENT...`.

Most jobs would spend longer importing than working. So on one machine, the workflow keeps a warm
process that has done the imports, and each job is a fork of it. Without one, the script runs here.

Snakemake's locks do not say whose they are. So each run lists its own in a note, and holds that
note open under a lock of the system's, which ends with the process. Only a dead run's are removed.
"""

import atexit
import fcntl
import gc
import json
import logging
import multiprocessing
import os
import runpy
import select
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
import uuid
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from missingdyn._util.version import commit

_STATE = Path(".snakemake")

_LOCKS = Path(".snakemake/locks")
_NOTES = Path(".snakemake/missingdyn-runs")

# The name of a lock and when it was written. A later run may use the name again.
Lock = tuple[str, int]

ADDRESS = "MISSINGDYN_WARM_PROCESS"  # the environment variable that holds the socket's path

_PRELOADED = (
    *("generate_data", "fit_embedding", "run_closure", "diagnostics", "figures", "tables"),
    *("systems.l96", "systems.linear", "systems.tbh"),
)
# Snakemake sets these for each job, but the libraries read them as they are imported.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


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
    text = text.replace(" ../..", f" {root.as_uri()}")
    copy = _STATE.resolve() / "environment.yaml"
    # Every Snakemake on every node comes here, and names the environment after this content.
    if copy.is_file() and copy.read_text("utf-8") == text:
        return copy
    copy.parent.mkdir(exist_ok=True)
    own_copy = copy.with_name(f"environment-{uuid.uuid4().hex}.yaml")
    own_copy.write_text(text, "utf-8")
    return own_copy.replace(copy)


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


def run_here(arguments: list[str]) -> None:
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")


def launch() -> int:
    if ADDRESS not in os.environ:
        run_here(sys.argv[1:])
        return 0
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(os.environ[ADDRESS])
        except OSError:  # this job is on another machine
            run_here(sys.argv[1:])
            return 0
        socket.send_fds(connection, [b"."], [sys.stdout.fileno(), sys.stderr.fileno()])
        request = {"arguments": sys.argv[1:], "folder": os.getcwd(), "environment": {**os.environ}}
        connection.sendall(json.dumps(request).encode() + b"\n")
        status = connection.recv(1)
    return status[0] if status else 1  # a job that was killed says nothing


def start_fork_server() -> None:
    """Jobs that start from now on use it. It ends with this process, however that ends."""
    if sys.platform != "linux":  # elsewhere, system libraries do not survive a fork
        return
    folder = tempfile.mkdtemp()  # which only this user can enter
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := os.path.join(folder, "socket"))
        listener.listen(socket.SOMAXCONN)
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, "--serve", str(listener.fileno())],
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
            env=os.environ | _ONE_THREAD,
        )
        atexit.register(process.communicate)
        os.environ[ADDRESS] = address


def _serve(listener: socket.socket) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    _warm_up()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # each job reports its own status
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as connection:
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                _run_and_exit(connection)


def _warm_up() -> None:
    for module in _PRELOADED:
        import_module(f"missingdyn.study.{module}")
    import_module("scipy.linalg")
    commit()  # so that no job has to ask git
    with suppress(ImportError, AttributeError):  # private to Numba, and it only saves time
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()  # Numba would do this before each job's first kernel
    gc.freeze()


def _run_and_exit(connection: socket.socket) -> NoReturn:
    finished = threading.Event()
    try:
        status = _run(connection, finished)
        finished.set()
        connection.sendall(bytes([status]))
    finally:
        if multiprocessing.active_children():  # Python's usual exit is slow, but it ends them
            sys.exit()
        os._exit(0)


def _run(connection: socket.socket, finished: threading.Event) -> int:
    _, streams, *_ = socket.recv_fds(connection, 1, 2)
    for theirs, ours in zip(streams, (sys.stdout, sys.stderr), strict=True):
        os.dup2(theirs, ours.fileno())
    request = json.loads(connection.makefile("rb").readline())
    os.chdir(request["folder"])
    os.environ.update(request["environment"])
    threading.Thread(target=_end_with, args=(connection, finished), daemon=True).start()
    try:
        run_here(request["arguments"])
    except SystemExit as stop:
        print(stop, file=sys.stderr)
    except Exception:
        traceback.print_exc()
    else:
        return 0
    finally:
        logging.shutdown()
        sys.stdout.flush()
        sys.stderr.flush()
    return 1


def _end_with(connection: socket.socket, finished: threading.Event) -> None:
    """Snakemake stops a job by killing its launcher, which closes the connection."""
    with suppress(OSError):
        connection.recv(1)
    if not finished.is_set():
        os._exit(1)


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        _serve(socket.socket(fileno=int(sys.argv[2])))
    else:
        sys.exit(launch())
