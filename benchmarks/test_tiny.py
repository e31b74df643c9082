"""Each part that needs no peer runs to its table, in this process and at a tiny size."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial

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


def test_board(printed, monkeypatch):
    monkeypatch.setattr(board.subprocess, "run", lambda *_, **__: None)  # its own tests
    table = printed(board)
    assert all(f"| {name} |" in table for name in board.ROWS)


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
