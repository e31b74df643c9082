"""The board: small problems at the defaults, on three draws each, beside the reference"""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import missingdyn as md
from benchmarks.board import records, runs
from benchmarks.board.rows import Row
from benchmarks.completion import ours, problems
from benchmarks.measure import show

REFERENCE = Path(__file__).with_name("reference.csv")
RESULTS = Path("results/board.csv")
DRAWS = 3
_STANDARD_ERRORS = 2  # of the mean over the draws, which make a row's noise
_LEAST_NOISE = 0.05  # three draws can agree more closely by chance
_MOST_REGRET = 1.2
_ROUNDING = 1e-8  # smaller scores count as equal


def _completed(make: Callable[[int], problems.Problem], draw: int) -> Row:
    problem = make(draw)
    options = {"x": problem.x, "dynamics": problem.drift, **problem.options}
    return Row(problem.train, lambda model: problem.score(ours.forecasts(model, problem)), options)


def _by_name(*makers: Callable[[int], Row]) -> dict[str, Callable[[int], Row]]:
    return {make.__name__: make for make in makers}


# Work on these.
DESIGN = _by_name(
    *(records.five_modes, records.wrong_coefficient, records.ring_forecast, records.hidden_force),
    *(records.lorenz_from_x, records.lorenz_with_noise, records.laser, records.measured_lorenz),
    *(records.delayed_feedback, records.double_well, records.nino, records.rotor),
    *(runs.tanks_without_bounds, runs.silverbox, runs.steered_mass, runs.galerkin, runs.oscillator),
    *(runs.catchment, records.separated_ring, records.exact_lorenz),
)
# Look at these only once a change is done. They show whether it suits more than the rows above.
CHECK = _by_name(
    *(records.rossler_from_x, records.mackey_glass, records.measured_oscillation, records.seasons),
    *(records.ring_climate, runs.saturating_filter, runs.hardening_spring, runs.swings),
    *(runs.river, records.curved_drift),
)
EQUATIONS = {make.__name__: partial(_completed, make) for make in problems.PROBLEMS[:6]}
ROWS = DESIGN | CHECK | EQUATIONS


def measured(name: str, draw: int, basis: str | None = None) -> dict[str, Any]:
    """One fit on one core, at the defaults or with one family. Without its file it has no score."""
    found: dict[str, Any] = {"row": name, "draw": draw, "basis": basis or "auto", "score": np.nan}
    try:
        row = ROWS[name](draw)
    except FileNotFoundError:
        return found
    options = row.options | {"seed": draw, "cores": 1} | ({"basis": basis} if basis else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.process_time()
        try:
            model = md.fit(row.train, **options)
        except md.InputError:  # as for a family that does not suit the data
            return found | {"score": np.inf}
        fitted = time.process_time()
        score = max(row.score(model), _ROUNDING)
    seconds = {"fit (s)": fitted - began, "run (s)": time.process_time() - fitted}
    return found | {"score": score, **seconds, "chosen": _chosen(model)}


def _chosen(model: md.Model) -> str:
    if model.selection.empty:
        return "no search"
    return str(model.selection.set_index("outcome").loc["chosen", "candidate"])


def _families(name: str) -> list[str]:
    """Those that are searched alone, for the regret."""
    if name in EQUATIONS:
        return []
    try:
        options = ROWS[name](0).options
    except FileNotFoundError:
        return []
    if "observation_noise" in options:  # a filter takes few of them
        return []
    special = {"inputs": "recurrent", "periodic": "fourier"}
    return ["pod", "hermite", "products", "kernel", *(special[k] for k in special if k in options)]


def fits_of(names: Sequence[str]) -> pd.DataFrame:
    cases = [
        (name, draw, basis)
        for name in names
        for draw, basis in product(range(DRAWS), [None, *_families(name)])
    ]
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(measured, *zip(*cases, strict=True)))


def _ratio(scores: pd.Series, others: pd.Series) -> pd.DataFrame:
    """For each row, the geometric mean over its draws, and the factor that chance can explain."""
    logs = np.log(scores / others).dropna().groupby("row")
    noise = np.fmax(_STANDARD_ERRORS * logs.sem(), _LEAST_NOISE)
    return np.exp(pd.DataFrame({"ratio": logs.mean(), "noise": noise}))


def judged(fits: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """The regret is the default's score over that of the best family, or 1 if it beats them all."""
    scores = fits.pivot(index=["row", "draw"], columns="basis", values="score")
    default = scores["auto"]
    means = np.log(scores).groupby("row").mean()
    best = means.dropna(how="all").idxmin(axis=1)
    of_best = pd.Series({key: scores.loc[key, best.get(key[0], "auto")] for key in scores.index})
    regret = _ratio(default, of_best.rename_axis(["row", "draw"]))
    change = _ratio(default, reference.set_index(["row", "draw"])["score"])
    own = fits[fits["basis"] == "auto"].groupby("row", sort=False)
    table = own[["fit (s)", "run (s)"]].mean()
    table.insert(0, "score", np.exp(means["auto"]))
    table["over the reference"] = change["ratio"]
    table["noise"] = change["noise"]
    table["regret"] = regret["ratio"]
    table["best family"] = best
    table["chosen first"] = own["chosen"].first()
    table["verdict"] = ""
    verdicts = {
        "better": change["ratio"] < 1 / change["noise"],
        "FALLS: regret": regret["ratio"] > _MOST_REGRET * regret["noise"],
        "FALLS: worse": change["ratio"] > change["noise"],
        "skipped: its file is absent": table["score"].isna(),
    }
    for verdict, holds in verdicts.items():
        table.loc[holds.index[holds], "verdict"] = verdict
    return table


def main() -> None:
    fits = fits_of(list(ROWS))
    RESULTS.parent.mkdir(exist_ok=True)
    fits.to_csv(RESULTS, index=False)
    table = judged(fits, pd.read_csv(REFERENCE))
    for title, names in (("Design", DESIGN), ("Check", CHECK), ("Equations", EQUATIONS)):
        print(f"### {title}\n")
        show(table.loc[list(names)].reset_index().to_dict("records"))
    regrets = table.loc[[*DESIGN, *CHECK], "regret"].dropna()
    print(f"The geometric mean of the regrets is {gmean(regrets):.3f}.")
    print(f"One draw took {table['fit (s)'].sum():.0f} s of one core. Each fit is in {RESULTS}.")
    if fallen := list(table.index[table["verdict"].str.startswith("FALLS")]):
        raise SystemExit(f"These rows fall: {', '.join(fallen)}.")
