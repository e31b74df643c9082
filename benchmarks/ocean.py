"""The ocean model of `make turbulence`: fits on all cores, and three runs of 20 years each"""

import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import missingdyn as md
from benchmarks.measure import show
from missingdyn.study.ocean import DEPTHS, STEP, YEAR, Ocean, halves, spectrum_error, spectrum_of
from missingdyn.study.provenance import peak_memory

FINE = Path("results/turbulence/fine.nc")
_GRIDS = (48, 32)
_YEARS, _MEMBERS, _TIMED_STEPS = 20, 3, 200


def measured(grid: int, aim: str) -> dict[str, Any]:
    ocean = Ocean(grid)
    past, later = halves(FINE, ocean)
    began = time.perf_counter()
    model = md.fit(past, dynamics=ocean.step, periodic=True, aim=aim)
    row = {"grid": grid, "aim": aim, "fit (s)": time.perf_counter() - began, "MB": peak_memory()}
    print(model.summary, flush=True)
    start, truth = past.isel(time=slice(-model.history, None)), spectrum_of(ocean, later)
    row["closure over step"] = _cost(model, start, ocean)
    energies, errors = [], []
    for seed in range(_MEMBERS):
        run = md.forecast(model, start, round(_YEARS * YEAR / STEP), noise=True, seed=seed)
        settled = run.isel(start=0, member=0, lead=slice(round(YEAR / STEP), None, 10))
        spectrum = spectrum_of(ocean, settled)
        energies.append(spectrum.sum(axis=1) @ DEPTHS / (truth.sum(axis=1) @ DEPTHS))
        errors.append(spectrum_error(spectrum, truth, ocean))
    return row | {"energy": np.round(energies, 2), "spectrum's error": np.round(errors, 3)}


def _cost(model: md.Model, start: Any, ocean: Ocean) -> float:
    """The time that a closed step takes beyond the coarse step, as a share of that step."""
    in_step = []

    def timed(x: np.ndarray, dt: float) -> np.ndarray:
        began = time.perf_counter()
        stepped = ocean.step(x, dt)
        in_step.append(time.perf_counter() - began)
        return stepped

    term = md.online(model, start, noise=True, dynamics=timed)
    in_step.clear()
    began = time.perf_counter()
    for _ in range(_TIMED_STEPS):
        term(term.start)
    return (time.perf_counter() - began) / sum(in_step) - 1


def main() -> None:
    if not FINE.exists():
        raise SystemExit(f"{FINE} is missing. Run `make turbulence` first.")
    rows = []
    for case in product(_GRIDS, ("climate", "forecast")):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak of memory
            rows.append(pool.submit(measured, *case).result())
    show(rows)
