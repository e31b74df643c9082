"""Each part that needs no peer runs to its table, in this process and at a tiny size."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import yaml
from snakemake.utils import update_config

import missingdyn as md
from benchmarks import board, completion, cost, endurance, fits, measure, ocean, peers, scale, study
from benchmarks.stages import plan_with
from missingdyn.study.ocean import generate
from tests.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")


def quick_plan(**changes):
    config = yaml.safe_load((ROOT / "config/quick.yaml").read_text("utf-8"))
    update_config(config, changes)
    return plan_with(**config)


@pytest.fixture
def printed(monkeypatch, capsys, tmp_path, hasty):
    """Call some functions with these settings of a module changed, and return what they print."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "sched_setaffinity", lambda *_: None)
    monkeypatch.setattr(md, "fit", partial(md.fit, budget=0.1))
    for module in (measure, board, ocean):
        monkeypatch.setattr(module, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))

    def run(module, *functions, **settings):
        for name, value in settings.items():
            monkeypatch.setattr(module, name, value)
        for function in functions or [module.main]:
            function()
        return capsys.readouterr().out

    return run


def test_cost(printed, monkeypatch):
    monkeypatch.setattr(peers, "_ROUNDS", 1000)
    tiny = {"_MEMBERS": 8, "_ENSEMBLE": 8, "_EPS": 0.05, "_SAMPLES": 20}
    table = printed(cost, plan_with=quick_plan, _length=lambda members: 1, **tiny)
    assert "| tbh |" in table and "closed (s)" in table


def test_endurance(printed):
    assert printed(endurance, plan_with=quick_plan, _MEMBERS=2, _LENGTH=1).count("0 of 2") == 4


def test_scale(printed):
    case = ("l96", 0.5, {}, {"parameters": {"K": 6}}, scale._ALL)
    assert "| diagnose |" in printed(scale, plan_with=quick_plan, _CASES={"K = 6": case})


def test_board(printed, monkeypatch, tmp_path):
    names = ["rotor", "seasons", "pendulum"]
    fits = board.fits_of(names[:1])
    assert len(fits) == 5 * board.DRAWS and np.isfinite(fits["score"]).all()
    rest = pd.DataFrame(board.measured(name, 0) for name in board.ROWS if name != "rotor")
    fits = pd.concat([fits, rest])
    monkeypatch.setattr(board, "fits_of", lambda _: fits)
    reference = fits[fits["basis"] == "auto"]
    reference.to_csv(tmp_path / "reference.csv")
    table = printed(board, REFERENCE=tmp_path / "reference.csv", _MOST_REGRET=np.inf)
    assert all(f"| {name} |" in table for name in board.ROWS)
    better = reference.assign(score=reference["score"] / (1 + reference["row"].isin(names)))
    better.to_csv(tmp_path / "reference.csv")
    with pytest.raises(SystemExit, match="fall: rotor, seasons, pendulum"):
        board.main()


def test_the_board_allows_for_the_scatter_of_draws():
    def fits(basis, *scores):
        same = {"row": "a", "basis": basis, "fit (s)": 1, "run (s)": 1, "chosen": ""}
        return pd.DataFrame({"draw": range(3), "score": scores} | same)

    reference = fits("auto", 1, 1, 1)
    assert board.judged(fits("auto", 0.6, 1.3, 2), reference)["verdict"].item() == ""
    assert "worse" in board.judged(fits("auto", 1.1, 1.2, 1.15), reference)["verdict"].item()
    table = board.judged(pd.concat([reference, fits("kernel", 0.5, 0.5, 0.5)]), reference)
    assert table["regret"].item() == pytest.approx(2) and "regret" in table["verdict"].item()


def test_completion(printed):
    parts = completion.skill, completion.coverage, completion.lynx_and_hare, completion.sizes
    table = printed(completion, *parts, _DRAWS=1, _DRAWS_FOR_COVERAGE=1, _SCALES=(1,))
    assert "covered" in table and "Kuramoto-Sivashinsky" in table


def test_fits(printed):
    assert "read_csv (s)" in printed(fits, _SHARE=0.1)


def test_ocean(printed):
    ocean.FINE.parent.mkdir(parents=True)
    job = {"fine": 32, "kept": 16, "spinup": 0.02, "years": 0.2, "seed": 0}
    generate(job, ocean.FINE)
    settings = {"_GRIDS": (12,), "_YEARS": 1.05, "_MEMBERS": 1, "_TIMED_STEPS": 2}
    assert "spectrum's error" in printed(ocean, **settings)


def test_study(printed, monkeypatch, tmp_path):
    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda words, **more: run([*words, "-n"], **more))
    monkeypatch.setitem(study._GRID, "m", [0])
    assert "the sweep preset" in printed(study, _FOLDER=tmp_path / "timed")
