"""The warm process that forks the jobs of a local run; see `launch`."""

import atexit
import gc
import json
import logging
import multiprocessing
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from missingdyn.study.launch import ADDRESS, launch, run_here
from missingdyn.support.version import commit

_PRELOADED = (
    *("fit", "run", "diagnose", "generate", "report"),
    *("figures.comparison", "systems.l96", "systems.linear", "systems.tbh"),
)
# Snakemake sets these for each job, but the libraries read them as they are imported.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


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
