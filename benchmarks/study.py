"""Whole commands on two cores, from nothing: no results and no compiled code"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from time import perf_counter

from benchmarks.measure import show

_FOLDER = Path("results/timed").resolve()  # kept, for the logs and timings of each job
_GRID = {
    "eps": [0.1, 0.3, 0.6, 1.3],
    "tau": [0.01, 0.02, 0.05, 0.1],
    "m": [*range(25)],
    "n": [*range(5)],
}
_SWEEP = {"swept": ["linear"], "systems": {"linear": {"sweep": _GRID}}}
_REPRODUCE = ("reproduce", "--cores", "2")
# Commands in one list share a folder.
_COMMANDS = [
    {"--help": ("--help",)},
    {"the six figures": (*_REPRODUCE, "figures"), "then the rest of `make`": _REPRODUCE},
    {"the quick preset": (*_REPRODUCE, "--preset", "quick")},
    {"the sweep preset": (*_REPRODUCE, "--preset", "sweep")},
    {"dry run of 2,000 points": (*_REPRODUCE, "sweep", "--dry-run", "--configfile", "grid.json")},
]


def main() -> None:
    rows = []
    shutil.rmtree(_FOLDER, ignore_errors=True)
    for index, commands in enumerate(_COMMANDS):
        folder = _FOLDER / str(index)
        folder.mkdir(parents=True)
        (folder / "grid.json").write_text(json.dumps(_SWEEP))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
        for name, arguments in commands.items():
            command, began = [sys.executable, "-m", "missingdyn", *arguments], perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds = perf_counter() - began
            size = sum(path.stat().st_size for path in folder.glob("results/**/*"))
            rows.append({"command": name, "seconds": seconds, "results (GB)": size / 1e9})
    show(rows)
