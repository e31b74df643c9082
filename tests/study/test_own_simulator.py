"""A simulator in a user's file, through all five stages, beside an exact answer."""

import json
import re
import runpy
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

from benchmarks.stages import plan_with, stages
from missingdyn import InputError
from missingdyn.study import generate_data
from missingdyn.study.check_drift import checked_drift
from missingdyn.study.grid import TruthRun
from missingdyn.study.systems import simulator
from missingdyn.study.tracking import modules_beside
from tests.processes import ROOT, call, quick
from tests.scores.test_plots import coloured_share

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
        ("rng.standard_normal", "np.random.standard_normal", "does not draw from rng alone"),
        ("rng.standard_normal", "np.ones", "does not draw from rng alone"),
        ("import numpy", "import nampy", "failed to load: ModuleNotFoundError"),
    ],
)
def test_a_fault_in_the_file_gets_one_message_that_names_it(tmp_path, old, new, message):
    file = tmp_path / "model.py"
    file.write_text(SIMULATOR.replace(old, new))
    with pytest.raises(InputError, match=rf"model\.py.*{message}"):
        plan = plan_with(systems={"mine": SYSTEM | {"model": str(file)}})
        generate_data.simulated_record(plan.data_job(TruthRun("mine", 1.0), "train"))


FORCED = """
import numpy as np
x, y = ["a"], ["b"]

def drift(x, y, t):
    return y - x + 3 * np.cos(t)

def simulate(times, rng, m=1.0):
    h, a, b, path = (times[1] - times[0]) / 10, 0.0, 0.0, []
    for t in times:
        path.append((a, b))
        for j, kick in enumerate(np.sqrt(2 * h) * rng.standard_normal(10)):
            a, b = a + h * (b - a + 3 * np.cos(t + (j + 0.5) * h)), b - h * m * b + kick
    return np.array(path)
"""


def drift_report(folder, text, **settings):
    """As the rule `check_drift` makes it, from the stored record."""
    (folder / "model.py").write_text(text)
    system = SYSTEM | {"model": str(folder / "model.py"), "train": 300} | settings
    plan = plan_with(systems={"mine": system})
    work = stages(plan, plan.point("mine", "last_y", system["eps"]), folder)
    work["train"]()
    job = plan.system_job(TruthRun("mine", system["eps"]))
    record, *_ = generate_data.read(folder / "train.nc")
    return checked_drift(simulator(job).setup(record), "model.py")


def test_a_drift_reads_the_simulators_clock_after_the_spin_up(tmp_path):
    report = drift_report(tmp_path, FORCED, parameters={}, eps=None)
    assert float(re.search(r"off by (\S+);", report)[1]) < 0.02


@pytest.mark.parametrize("wrong", ["y + x + 3 * np.cos(t)", "2 * y - x + 3 * np.cos(t)", "y - x"])
def test_a_drift_that_disagrees_with_the_simulator_is_refused(tmp_path, wrong):
    text = FORCED.replace("y - x + 3 * np.cos(t)", wrong)
    with pytest.raises(InputError, match="drift disagrees with simulate"):
        drift_report(tmp_path, text, parameters={}, eps=None)


@pytest.mark.parametrize(("eps", "dt"), [(0.5, 0.02), (0.02, 0.1), (0.5, 0.2)])
def test_a_right_drift_passes_whether_y_is_slower_than_the_samples_or_faster(tmp_path, eps, dt):
    triad = (ROOT / "config/triad.py").read_text("utf-8")
    assert "rate of u" in drift_report(tmp_path, triad, parameters={"coupling": 1}, eps=eps, dt=dt)


def test_a_parameter_may_be_called_m(tmp_path):
    (tmp_path / "model.py").write_text(FORCED)
    sweep = {"closure": "last_y", "tested_at": {"m": [2]}}
    own = {"model": str(tmp_path / "model.py"), "parameters": {"m": 1}, "eps": None, "sweep": sweep}
    assert plan_with(systems={"mine": SYSTEM | own}).sweep_grid("mine").axes["tested_m"] == [1, 2]


@pytest.mark.parametrize(
    "path", ['Path(__file__).parent / "tables" / "b.txt"', 'f"{HERE}/tables/{name}.txt"']
)
def test_a_table_in_a_folder_that_the_simulator_names_is_tracked(tmp_path, path):
    (tmp_path / "tables").mkdir()
    for name in ("tables/b.txt", "unnamed.csv"):
        (tmp_path / name).touch()
    (tmp_path / "model.py").write_text(f"def simulate():\n    return open({path})")
    assert modules_beside(str(tmp_path / "model.py"))[1:] == (tmp_path / "tables/b.txt",)


@pytest.mark.slow
def test_a_sweep_compares_closures_and_names_the_least_memory_that_will_do(tmp_path):
    (tmp_path / "model.py").write_text(SIMULATOR)
    closures = {
        name: {"basis": "pod", "noise": "white", "ridge": ridge}
        for name, ridge in (("plain", 0), ("damped", 1))
    }
    forecasts = SYSTEM["forecasts"] | {"many": {"starts": 1000, "lead": LEAD, "members": 5}}
    sweep = {"closure": list(closures), "m": [-1], "n": [1, 3]}
    own = {"model": "../model.py", "closures": closures, "forecasts": forecasts, "sweep": sweep}
    quick(
        tmp_path / "out", "sweep", settings={"swept": ["mine"], "systems": {"mine": SYSTEM | own}}
    )
    found = xr.load_dataset(tmp_path / "out/results/sweep/mine.nc").squeeze()
    np.testing.assert_allclose(found["rmse_ratio"], found["rmse"] / found["rmse"][0, 0], rtol=1e-3)
    # y is Markov, so its last value is all the memory that helps.
    assert found["as_good_as_best"].transpose("closure", "n").values.tolist() == [[1, 1], [0, 0]]
    assert found["rmse_ratio_low"].sel(closure="damped").min() > 1.05
    plain = found.sel(closure="plain", n=1)
    assert plain["spread"] == pytest.approx(exact_rmse(1, 1, 1) * np.sqrt(6 / 5), rel=0.05)
    assert plain["crps"] == pytest.approx(exact_rmse(1, 1, 1) / np.sqrt(np.pi), rel=0.07)
    for name in ("gain", "maps"):
        assert coloured_share(tmp_path / f"out/results/sweep/mine_{name}.png") > 0.001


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
