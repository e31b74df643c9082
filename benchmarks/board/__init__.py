"""The board: small problems at the defaults, beside the committed reference"""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

import missingdyn as md
from benchmarks.board import records, runs
from benchmarks.board.rows import Row
from benchmarks.completion import ours, problems
from benchmarks.measure import show

REFERENCE = Path(__file__).with_name("reference.csv")


def _completed(make: Callable[[int], problems.Problem]) -> Row:
    problem = make(0)
    options = {"x": problem.x, "dynamics": problem.drift, **problem.options}
    return Row(problem.train, lambda model: problem.score(ours.forecasts(model, problem)), options)


def _by_name(*makers: Callable[[], Row]) -> dict[str, Callable[[], Row]]:
    return {make.__name__: make for make in makers}


# Work on these.
DESIGN = _by_name(
    *(records.five_modes, records.wrong_coefficient, records.ring_forecast, records.hidden_force),
    *(records.lorenz_from_x, records.lorenz_with_noise, records.laser, records.measured_lorenz),
    *(records.delayed_feedback, records.double_well, records.nino, records.rotor),
    *(runs.tanks_without_bounds, runs.silverbox, runs.steered_mass, runs.galerkin, runs.oscillator),
)
# Look at these only once a change is done. They show whether it suits more than the rows above.
CHECK = _by_name(
    *(records.rossler_from_x, records.mackey_glass, records.measured_oscillation, records.seasons),
    *(records.ring_climate, runs.saturating_filter, runs.hardening_spring, runs.swings),
)
EQUATIONS = {make.__name__: partial(_completed, make) for make in problems.PROBLEMS[:6]}
ROWS = DESIGN | CHECK | EQUATIONS


def measured(name: str, cores: int = 1, seed: int = 0) -> dict[str, Any]:
    """A row without its public file has no score."""
    try:
        row = ROWS[name]()
    except FileNotFoundError:
        return {"row": name}
    options = row.options | {"seed": seed, "cores": cores}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        model = md.fit(row.train, **options)
        seconds = time.perf_counter() - began
        return {"row": name, "score": row.score(model), "seconds": seconds, "model": model}


def _without_model(name: str) -> dict[str, Any]:
    return {key: value for key, value in measured(name).items() if key != "model"}


def table_of(names: Sequence[str]) -> pd.DataFrame:
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as pool:
        found = pd.DataFrame(pool.map(_without_model, names)).set_index("row")
    table = found.join(pd.read_csv(REFERENCE, index_col="row"), rsuffix=" before")
    table["ratio"] = table["score"] / table["score before"]
    table["verdict"] = ""
    table.loc[table["ratio"] > 1 + table["noise"], "verdict"] = "worse"
    table.loc[table["ratio"] < 1 / (1 + table["noise"]), "verdict"] = "better"
    table.loc[table["score"].isna(), "verdict"] = "skipped: its file is absent"
    return table


def main() -> None:
    table = table_of(list(ROWS))
    for title, names in (("Design", DESIGN), ("Check", CHECK), ("Equations", EQUATIONS)):
        print(f"### {title}\n")
        show(table.loc[list(names)].reset_index().to_dict("records"))
    print(f"The fits took {table['seconds'].sum():.0f} s of one core.")
    subprocess.run([sys.executable, "-m", "pytest", "--quiet", Path(__file__).parent], check=True)
