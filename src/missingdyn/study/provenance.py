"""What made a result: the version, the commit, the seed, and the settings of every stage."""

import argparse
import gc
import json
import logging
import resource
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import netCDF4

from missingdyn._util.errors import InputError, called_from
from missingdyn._util.parallel import log
from missingdyn._util.version import __version__, commit


def made_by(job: Mapping[str, Any]) -> str:
    at_commit = f" at commit {commit()}" if commit() else ""
    return f"Made by missingdyn {__version__}{at_commit}, with the seed {job['seed']}."


def settings_behind(paths: Iterable[str]) -> dict[str, Any]:
    """Those of the jobs that made these files, and of all the jobs before them, by file."""
    found: dict[str, Any] = {}
    for path in dict.fromkeys(paths):
        if path.endswith(".nc"):
            with netCDF4.Dataset(path) as file:
                settings = json.loads(getattr(file, "provenance", "{}"))
            found |= settings.pop("made_from", {})
            found[path] = settings
    return found


@contextmanager
def this_job() -> Iterator[argparse.Namespace]:
    """Yield `settings`, `inputs`, `outputs` and `cores`. Progress and failure go to the log."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--log", required=True)
    parser.add_argument("--settings", type=json.loads, required=True)
    parser.add_argument("--inputs", nargs="*")
    parser.add_argument("--outputs", nargs="*")
    parser.add_argument("--cores", type=int, default=1)
    job = parser.parse_args()
    handler = logging.FileHandler(job.log, "w", encoding="utf-8")
    logging.basicConfig(handlers=[handler], format="%(asctime)s %(message)s", force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
    began = time.monotonic()
    try:
        if job.inputs:
            job.settings["made_from"] = settings_behind(job.inputs)
        with called_from("config"):
            yield job
    except InputError as error:
        log.error("%s", error)
        raise SystemExit(f"missingdyn: {error}") from None
    except Exception:
        log.exception("The job failed.")
        raise
    log.info("Finished in %.1f s, with at most %.0f MB.", time.monotonic() - began, peak_memory())
    gc.freeze()  # spares a full collection as the process ends


def inputs_by_key(job: argparse.Namespace) -> dict[str, str]:
    """The rule gives the keys. It does not know the paths that a workflow around it may choose."""
    return dict(zip(job.settings["keys"], job.inputs, strict=True))


def peak_memory() -> float:
    """Of this process, in megabytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**20 if sys.platform == "darwin" else peak / 2**10  # bytes, or kilobytes
