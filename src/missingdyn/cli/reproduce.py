"""Run the study of Jiang and Harlim's paper; other arguments go to Snakemake.

It guards against two habits of Snakemake's. A batch job reads the config files again, so it gets
a copy that no one edits. A run that ends frees the locks of all, so a folder takes one at a time.
"""

import fcntl
import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path

import yaml

from missingdyn._util.errors import InputError
from missingdyn._util.parallel import allowed_cores
from missingdyn.study.config_files import merged, read_config, workflow_root
from missingdyn.study.tracking import library_digests

_DRY_RUN = re.compile(r"--dry-?run|-[pF]*n[pFq]*")


def run_reproduce(options: Namespace) -> int:
    arguments = _with_cores_counted(options.for_snakemake)
    if any(word.startswith("--configf") for word in arguments):
        raise InputError("Spell it --configfile. Snakemake's other spellings drop the preset.")
    root = workflow_root()
    directory = Path(options.directory).resolve()
    # With -P, no file in the working folder can pass for a module.
    command = [sys.executable, "-P", "-m", "snakemake"]
    command += ["--snakefile", str(root / "Snakefile"), "--directory", str(directory)]
    command += ["--configfile", str(_frozen_config(options, directory))]
    if options.profile:
        built_in = root / "workflow" / "profiles" / "slurm"
        command += ["--profile", str(built_in) if options.profile == "slurm" else options.profile]
    elif not any(word.startswith(("-c", "-j", "--cores", "--jobs")) for word in arguments):
        command += ["--cores", str(allowed_cores())]
    # A plain flag ends our options, so that none of them can swallow a target.
    command += ["--rerun-incomplete", *arguments]
    if any(map(_DRY_RUN.fullmatch, arguments)):
        return _call(command)
    with _alone_in(directory) as lock:
        status = _call(command, lock)
        if status >= 0:  # no signal killed it, so it has removed its own locks
            os.ftruncate(lock, 0)
    return status


def _call(command: list[str], *open_files: int) -> int:
    # Jobs must find this interpreter, even if its environment was never activated.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    environment = os.environ | {"PATH": path, "PYTHONSAFEPATH": "1"}
    with subprocess.Popen(command, env=environment, pass_fds=open_files) as snakemake:
        # Snakemake gets Ctrl-C from the terminal. SIGTERM comes only here, so it is passed on.
        signal.signal(signal.SIGTERM, lambda *_: snakemake.terminate())
        return snakemake.wait()


def _frozen_config(options: Namespace, directory: Path) -> Path:
    """One file with all the settings, and the digests of the code, as they are now."""
    presets = ["config"] if options.preset == "paper" else ["config", options.preset]
    files = [workflow_root() / "config" / f"{name}.yaml" for name in presets]
    settings = reduce(merged, map(read_config, [*files, *map(Path, options.configfile)]))
    content = yaml.safe_dump(settings | {"frozen_code": library_digests()}, sort_keys=False)
    copy = directory / ".snakemake" / f"config-{hashlib.sha256(content.encode()).hexdigest()[:16]}"
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        scratch = copy.with_suffix(f".{os.getpid()}")
        scratch.write_text(content, "utf-8")
        return scratch.replace(copy.with_suffix(".yaml"))
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory}: {error.strerror}. Give another --directory."
        ) from error


@contextmanager
def _alone_in(directory: Path) -> Iterator[int]:
    """Hold a lock of the system's, which ends with the process, on a file that names this machine.

    If the name is there already, that run was killed, and the locks that Snakemake left are stale.
    The system cannot always tell whether a run on another machine lives, so those are left.
    """
    with (directory / ".snakemake" / "running").open("a+", encoding="utf-8") as file:
        with suppress(OSError):  # some shared file systems have no locks; Snakemake's then stay
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"A study is running in {directory}. Wait for it, or give another --directory."
                ) from None
            file.seek(0)
            if file.read() == socket.gethostname():
                shutil.rmtree(directory / ".snakemake" / "locks", ignore_errors=True)
            file.truncate(0)
            print(socket.gethostname(), end="", file=file, flush=True)
        yield file.fileno()


def _with_cores_counted(arguments: list[str]) -> list[str]:
    """To Snakemake, all the cores are the machine's, even in a container that may use fewer."""
    counted = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        is_value = word == "all" and before in ("-c", "--cores")
        if is_value or word in ("-call", "--cores=all"):
            word = word.removesuffix("all") + str(allowed_cores())
        counted.append(word)
    return counted
