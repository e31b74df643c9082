"""A simulator in a user's file, through all five stages, beside an exact answer."""

import json
import re
import runpy
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

from benchmarks.stages import plan_with
from missingdyn import InputError
from missingdyn.study import generate_data
from missingdyn.study.grid import TruthRun
from tests.processes import ROOT, call, quick

DT, LEAD = 0.1, 1.0
SIMULATOR = """
import numpy as np
from scipy.signal import lfilter

x, y = ["level"], ["forcing"]

def drift(x, y, rate=1.0):
    return -rate * x + y

def simulate(times, rng, eps, size):
    keeps, decay = np.exp(-(times[1] - times[0]) / np.array([eps, 1.0]))
    forcing = lfilter([size * np.sqrt(1 - keeps**2)], [1, -keeps], rng.standard_normal(len(times)))
    level = lfilter([0, 1 - decay], [1, -decay], forcing)
    return np.column_stack([level, forcing])
"""
SYSTEM = {
    "parameters": {"size": 1},
    "eps": 1,
    "dt": DT,
    "spinup": 10,
    "train": 20_000,
    "test": 20_000,
    "score_lead": LEAD,
    "climate": {"length": 100, "every": 0.2, "max_lag": 2, "spinup": 5, "replicates": 4},
    "forecasts": {"single": {"starts": 8000, "lead": LEAD, "every": 0.5}},
    "closures": {"last_y": {"basis": "pod", "m": -1, "n": 1, "noise": "none"}},
}


def exact_rmse(fitted_eps, tested_eps, size):
    """The closure lets the last y fade at the rate that it was fitted to."""
    steps = np.arange(round(LEAD / DT))
    weights = (1 - np.exp(-DT)) * np.exp(-DT * steps[::-1])
    error = np.append(-weights @ np.exp(-DT * (steps + 1) / fitted_eps), weights)
    times = DT * np.arange(len(error))
    return size * np.sqrt(error @ np.exp(-abs(times - times[:, None]) / tested_eps) @ error)


@pytest.mark.slow
def test_a_sweep_over_eps_and_a_parameter_has_the_exact_scores_at_another_eps(tmp_path):
    file = tmp_path / "my model.py"
    file.write_text(SIMULATOR)
    sweep = {"closure": "last_y", "eps": [0.3, 3], "size": [1, 2.5], "tested_at": {"eps": [3]}}
    system = SYSTEM | {"model": "../my model.py", "sweep": sweep}
    settings = {"swept": ["mine"], "systems": {"mine": system}}
    quick(tmp_path / "out", "sweep", settings=settings)
    found = xr.load_dataset(tmp_path / "out/results/sweep/mine.nc")
    assert found["rmse"].dims == ("eps", "tau", "m", "n", "size", "tested_eps")
    assert (found.attrs["system"], found.attrs["train"]) == ("mine", 20_000)
    expected = xr.apply_ufunc(
        exact_rmse, found["eps"], found["tested_eps"], found["size"], vectorize=True
    )
    xr.testing.assert_allclose(
        found["rmse"].squeeze(drop=True), expected.transpose("eps", "size", ...), rtol=0.04
    )
    assert expected.sel(eps=0.3, tested_eps=3, size=1) > 1.4 * expected.sel(eps=3, size=1).min()

    def planned():
        printed = quick(tmp_path / "out", "sweep", "--dry-run", settings=settings)
        return set(re.findall(r"^(\w+) +\d+$", printed, re.MULTILINE))

    file.touch()
    assert planned() == set()
    file.write_text(SIMULATOR + "# edited\n")
    assert {"generate_data", "true_climate", "fit_embedding"} < planned()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("column_stack", "array", r"returned the shape \(2, 200100\). Return \(200100, 2\)"),
        ("    level =", "    1 / 0\n    level =", "raised ZeroDivisionError in line 13"),
        ("[1, -decay]", "[1, -2]", "blew up: level is not finite at t = 10"),
        ("def simulate", "def run", "has no function simulate"),
        ('["level"], ["forcing"]', '"level", ["forcing"]', "no list of names called x"),
        ("eps, size)", "eps, size, mass)", "needs a value of mass. Give parameters.mass"),
        ("import numpy", "import nampy", "failed to load: ModuleNotFoundError"),
    ],
)
def test_a_fault_in_the_file_gets_one_message_that_names_it(tmp_path, old, new, message):
    file = tmp_path / "model.py"
    file.write_text(SIMULATOR.replace(old, new))
    with pytest.raises(InputError, match=rf"model\.py.*{message}"):
        plan = plan_with(systems={"mine": SYSTEM | {"model": str(file)}})
        generate_data.generate_data(
            plan.data_job(TruthRun("mine", 1.0), "train"), tmp_path / "train.nc"
        )
    assert not (tmp_path / "train.nc").exists()


def test_the_triad_shares_its_energy_equally(rng):
    simulate = runpy.run_path(str(ROOT / "config/triad.py"))["simulate"]
    path = simulate(0.1 * np.arange(60_000), rng, eps=0.5, coupling=1.0)
    np.testing.assert_allclose(path.var(axis=0), 1, rtol=0.1)


@pytest.mark.parametrize("snakefile", ["Snakefile", "workflow/Snakefile"])
@pytest.mark.install
def test_another_workflow_takes_ours_as_a_module(tmp_path, snakefile):
    shutil.copy(ROOT / "config/triad.py", tmp_path)
    system = SYSTEM | {"model": "triad.py", "parameters": {"coupling": 1}}
    system |= {"train": 100, "test": 100, "sweep": {"closure": "last_y"}}
    (tmp_path / "config.json").write_text(json.dumps({"closing": {"systems": {"mine": system}}}))
    (tmp_path / "Snakefile").write_text(f"""
configfile: "config.json"

module closures:
    snakefile: {str(ROOT / snakefile)!r}
    config: config["closing"]
    prefix: "inner"

rule mine:
    input: "inner/results/summaries/mine.nc", "inner/results/sweep/mine_maps.png"
    output: "copy.nc"
    shell: "cp {{input[0]}} {{output}}"

use rule * from closures as closures_*
""")
    call([sys.executable, "-m", "snakemake", "--cores", "2", "--scheduler", "greedy"], cwd=tmp_path)
    assert xr.load_dataset(tmp_path / "copy.nc")["c.last_y.y"][-1] > 0
