"""Fixtures for the tests in tests/ and benchmarks/."""

import os

import numpy as np
import pytest

from missingdyn.cli import main
from missingdyn.closure.bases import recurrent_training
from missingdyn.search import observation_noise
from missingdyn.search.candidates import POLICY

os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # the tests themselves already keep every core busy


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep the tests that share a run of the study on one worker, so that it runs once."""
    for item in items:
        for shared in {"study", "own_study"} & {*item.fixturenames}:
            item.add_marker(pytest.mark.xdist_group(shared))
            item.add_marker(pytest.mark.slow)
    # The longest come first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent.name not in ("study", "util"))


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def hasty(monkeypatch):
    """For tests of how parts fit together, and not of how good a choice is."""
    less = {"starts": (40, 80), "free_work": 1e6, "ensemble_work": 1e6}
    less |= {"horizons": (4, 8), "tries": 1, "late_tries": 0, "sum_tries": 1}
    less |= {"further_tries": 0, "growth_tries": 1, "short_horizon": 1}
    less |= {"fewest_ensembles": 0, "calls": (60, 120), "free_horizons": 10, "climate_tries": 1}
    less |= {"ridges": (1e-10, 1e-6, 1e-3, 0.1), "free_steps": 500}
    for name, value in less.items():
        assert name in vars(POLICY), f"the search has no setting {name}"
        monkeypatch.setitem(vars(POLICY), name, value)
    monkeypatch.setattr(recurrent_training, "_STEPS", (1000, 1000))
    monkeypatch.setattr(recurrent_training, "_CHECKS", 4)
    monkeypatch.setattr(observation_noise, "_ROUNDS", 1)
    monkeypatch.setattr(observation_noise, "_ORDERS", (1,))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, out + err
        if status:
            assert len(err.strip().splitlines()) == 1, err
        return out + err

    return run
