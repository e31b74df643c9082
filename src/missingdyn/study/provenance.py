"""What made a result: the version, the commit, the seed, and the settings of every stage."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import netCDF4

from missingdyn.support.version import __version__, commit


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
