"""What made a result: the version, the commit, the seed, and the settings of every stage."""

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

from missingdyn._util import netcdf
from missingdyn._util.errors import InputError, called_from
from missingdyn._util.parallel import log
from missingdyn._util.version import __version__, commit
from missingdyn.study.tracking import code_of, library_digests


def made_by(job: Mapping[str, Any]) -> str:
    at_commit = f" at commit {commit()}" if commit() else ""
    return f"Made by missingdyn {__version__}{at_commit}, with the seed {job['seed']}."


def settings_behind(paths: Iterable[str]) -> dict[str, Any]:
    """Those of the jobs that made these files, and of all the jobs before them, by file."""
    found: dict[str, Any] = {}
    for path in dict.fromkeys(paths):
        if path.endswith(".nc"):
            with netcdf.not_damaged(path), netCDF4.Dataset(path) as file:
                settings = json.loads(getattr(file, "provenance", "{}"))
            found |= settings.pop("made_from", {})
            found[path] = settings
    return found


@contextmanager
def job(snakemake: Any) -> Iterator[dict[str, Any]]:
    """Yield the settings of a script's job. Progress and failure go to its log."""
    handler = logging.FileHandler(snakemake.log[0], "w", encoding="utf-8")
    logging.basicConfig(handlers=[handler], format="%(asctime)s %(message)s", force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
    began = time.monotonic()
    try:
        if snakemake.params.code != code_of(snakemake.params.code, library_digests()):
            raise InputError("The package's code was edited while the study ran. Run it again.")
        settings = dict(snakemake.params.settings)
        users = snakemake.input.get("user_files", ())
        if behind := settings_behind(path for path in snakemake.input if path not in users):
            settings["made_from"] = behind
        with called_from("config"):
            yield settings
    except InputError as error:
        log.error("%s", error)
        raise SystemExit(f"missingdyn: {error}") from None
    except Exception:
        log.exception("The job failed.")
        raise
    log.info("Finished in %.1f s, with at most %.0f MB.", time.monotonic() - began, peak_memory())
    gc.freeze()  # spares a full collection as the process ends


def peak_memory() -> float:
    """Of this process, in megabytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**20 if sys.platform == "darwin" else peak / 2**10  # bytes, or kilobytes
