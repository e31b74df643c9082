"""A user's files in the workflow, and the places in which it runs."""

import os
import re
import shlex
import sys
import unicodedata
from urllib.parse import unquote, urlparse

import numpy as np
import pytest
import xarray as xr
import yaml
from scipy.signal import lfilter

import missingdyn as md
from tests.examples import driven, oscillation
from tests.processes import QUICK, ROOT, call, quick

LINEAR = {"basis": "pod", "m": 1, "n": 0}
SMALL = {"climate": {"length": 60, "replicates": 4}, "forecasts": {"single": {"starts": 20}}}

NAMES = [unicodedata.normalize("NFD", "débit"), "+a", "-a"]
POINT = "eps=none/tau=1/m=1/n=0/linear"

pytestmark = pytest.mark.slow


def named_table():
    table = oscillation().to_dataframe().assign(w=lambda t: 10 - t["v"] ** 2)
    return table.set_axis(NAMES, axis=1)


def seasonal_series():
    series = driven()
    series["x"] += series["time"] / 100 + np.sin(np.pi * series["time"] / 6)
    return series


def write_files(folder):
    named_table().to_csv(folder / "run{x}.csv")
    (folder / "params.py").write_text("RATE = 0.1")
    (folder / "known.py").write_text("from params import RATE\ndef drift(x): return -RATE * x")
    seasonal_series().to_netcdf(folder / "data.nc")
    rng = np.random.default_rng(7)
    for eps in (0.2, 1):  # x fades at the rate 1 / eps, so its forecasts have an exact error
        keeps = np.exp(-0.1 / eps)
        x = lfilter([np.sqrt(1 - keeps**2)], [1, -keeps], rng.standard_normal(20_000))
        time = ("time", 0.1 * np.arange(len(x)), {"units": "s"})
        record = xr.Dataset({"x": ("time", x, {"units": "m"})}, {"time": time})
        record.to_netcdf(folder / f"{eps}.nc")


SYSTEMS = {
    "named": SMALL
    | {
        "data": {"files": "../run{x}.csv", "x": NAMES, "dynamics": "../known.py"},
        "closures": {"linear": LINEAR},
    },
    "seasonal": SMALL
    | {
        "data": {"files": "../data.nc", "x": "x", "inputs": "u", "period": 12, "trend": True},
        "closures": {"linear": LINEAR | {"observation_noise": "1e-2"}},
    },
    "fading": {
        "data": {"files": {"0.2": "../0.2.nc", "1": "../1.nc"}, "x": "x"},
        "score_lead": 0.4,
        "forecasts": {"single": {"starts": 3000}},
        "closures": {"linear": LINEAR | {"m": 0}},
        "sweep": {"closure": "linear", "eps": [0.2, 1], "tau": [0.1, 0.2], "train": [1000]},
    },
}


@pytest.fixture(scope="module")
def own_study(tmp_path_factory):
    """One run for all three systems."""
    folder = tmp_path_factory.mktemp("own")
    write_files(folder)
    scored = [
        f"results/diagnostics/{name}/{POINT}/diagnostics.nc" for name in ("named", "seasonal")
    ]

    def run(*flags):
        targets = *scored, "results/sweep/fading.nc"
        return quick(folder / "out", *flags, "--", *targets, settings={"systems": SYSTEMS})

    run()
    run.folder = folder
    run.results = folder / "out/results"
    return run


def test_files_are_tracked_by_content_and_their_names_stay_text(own_study):
    table, file = named_table(), own_study.folder / "run{x}.csv"
    truth = xr.load_dataset(own_study.results / "diagnostics/named/eps=none/truth.nc")
    np.testing.assert_allclose(truth["climate.centre"], table[280:].mean())

    def planned():
        return set(re.findall(r"^(\w+) +\d+$", own_study("--dry-run"), re.MULTILINE))

    file.touch()
    assert planned() == set()
    (own_study.folder / "params.py").write_text("RATE = 0.2")
    assert planned() == {"fit_embedding", "run_closure", "diagnostics", "total"}
    (2 * table).to_csv(file)
    os.utime(file, (0, 0))
    assert {"generate_data", "true_climate"} < planned()


def test_inputs_cycles_a_trend_and_noise_reach_the_workflow(own_study):
    scores = xr.load_dataset(own_study.results / f"diagnostics/seasonal/{POINT}/diagnostics.nc")
    assert scores["single.rmse_band"][0, -1] < 0.3
    model = md.load(own_study.results / f"closures/seasonal/{POINT}/model.nc")
    later = seasonal_series().isel(time=slice(900, None))
    assert md.verify(model, later, 12)["rmse"][0, 0, -1] < 0.3
    np.testing.assert_allclose(md.density(model, later).integrate("value"), 1, atol=0.01)


@pytest.mark.install
def test_python_may_live_in_a_folder_with_a_space(tmp_path):
    (tmp_path / "my venv").symlink_to(sys.prefix)
    python = tmp_path / "my venv" / os.path.relpath(sys.executable, sys.prefix)
    target = "results/data/linear/eps=1.3/train.nc"
    call([python, "-m", "missingdyn", *QUICK, "--directory", tmp_path, target])
    assert (tmp_path / target).exists()
    as_in_a_batch_job = (
        "import os, sys; from missingdyn.study import launch;  "
        "launch.make_python_safe_for_shells(); "
        "os.system(sys.executable + ' -c \"import sys; print(sys.prefix)\" > prefix.txt')"
    )
    call([python, "-c", as_in_a_batch_job], cwd=tmp_path)
    assert (tmp_path / "prefix.txt").read_text().strip() == str(tmp_path / "my venv")


def test_only_the_locks_of_a_dead_run_of_ours_are_removed(tmp_path):
    ours, theirs = (tmp_path / f".snakemake/locks/{k}.output.lock" for k in (0, 1))
    ours.parent.mkdir(parents=True)
    ours.touch()
    imports = "import subprocess, sys; from missingdyn.study import launch;  "
    clear = [sys.executable, "-c", imports + "launch.clear_stale()"]
    claim = imports + "launch.claim(launch.present()); "
    call([sys.executable, "-c", claim + f"subprocess.run({clear!r})"], cwd=tmp_path)
    assert ours.exists()
    theirs.touch()
    call(clear, cwd=tmp_path)
    assert (ours.exists(), theirs.exists()) == (False, True)
    call([sys.executable, "-c", claim], cwd=tmp_path)
    os.utime(theirs, (1, 1))  # another run has taken over the name
    call(clear, cwd=tmp_path)
    assert theirs.exists()


def test_conda_finds_the_checkout_from_any_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = yaml.safe_load(launch.conda_environment(ROOT).read_text())["dependencies"][-1]["pip"]
    paths = [unquote(urlparse(shlex.split(line)[1]).path) for line in lines]
    assert paths == [str(ROOT / "envs/requirements.txt"), str(ROOT)]


def test_no_batch_job_holds_two_grid_points():
    profile = yaml.safe_load((ROOT / "workflow/profiles/slurm/config.yaml").read_text())
    assert "group-components" not in profile
    assert {entry.split("=")[0] for entry in profile["groups"]} == {
        "fit_embedding",
        "run_closure",
        "diagnostics",
    }


def test_a_file_for_each_eps_keeps_its_units_of_time(own_study):
    sweep = xr.load_dataset(own_study.results / "sweep/fading.nc")
    expected = np.sqrt(1 - np.exp(-2 * 0.4 / sweep["eps"]))
    np.testing.assert_allclose(sweep["rmse"] / expected, 1, atol=0.06)
    assert sweep["rmse"].units == "m"
    assert sweep["tau"].units in ("s", "seconds")
