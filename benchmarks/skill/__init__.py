"""Forecast skill beside other methods"""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.measure import show
from benchmarks.skill import cases, chaos, equations, records

PROBLEMS = (
    chaos.lorenz_63,
    chaos.laser,
    equations.five_modes,
    equations.wrong_coefficient,
    equations.hidden_species,
    records.nino,
    records.noisy_lorenz_96,
)


def main() -> None:
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as pool:
        tables = [pool.submit(problem) for problem in PROBLEMS]
        flows = list(pool.map(cases.scores, cases.every_case()))
    for problem, table in zip(PROBLEMS, tables, strict=True):
        print(f"### {problem.__doc__}\n")
        show(table.result())
    for title, rows in cases.tables(flows).items():
        print(f"### {title}\n")
        show(rows)
