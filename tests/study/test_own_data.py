"""A user's files in the workflow, and the places in which it runs."""

import os
import re
import shlex
import sys
import unicodedata
from argparse import Namespace
from urllib.parse import unquote, urlparse

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy.signal import lfilter

import missingdyn as md
from missingdyn.cli import reproduce
from missingdyn.study.deployment import conda_environment
from missingdyn.study.provenance import settings_behind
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
        targets = *scored, "results/sweep/fading.nc", "results/summaries/named.csv"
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

    file.touch()  # Snakemake compares the checksum of a small file
    assert planned() == set()
    (own_study.folder / "params.py").write_text("RATE = 0.2")
    assert planned() == {"fit_embedding", "run_closure", "diagnostics", "summary", "total"}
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
        "import os, sys; from missingdyn.study import deployment;  "
        "deployment.make_python_safe_for_shells(); "
        "os.system(sys.executable + ' -c \"import sys; print(sys.prefix)\" > prefix.txt')"
    )
    call([python, "-c", as_in_a_batch_job], cwd=tmp_path)
    assert (tmp_path / "prefix.txt").read_text().strip() == str(tmp_path / "my venv")


def test_a_folder_takes_one_run_and_only_a_killed_runs_locks_are_removed(tmp_path):
    lock = tmp_path / ".snakemake/locks/0.output.lock"
    lock.parent.mkdir(parents=True)
    lock.touch()  # as a plain `snakemake` would hold it
    with reproduce._alone_in(tmp_path):
        assert lock.exists()
        assert "A study is running" in quick(tmp_path, status=2)
        assert "dry-run" in quick(tmp_path, "-n", "results/data/linear/eps=1/train.nc")
    with reproduce._alone_in(tmp_path):  # the first never said that it had ended
        assert not lock.exists()


def test_jobs_read_a_copy_of_the_config_that_no_edit_reaches(tmp_path):
    file = tmp_path / "own.yaml"
    file.write_text("seed: 1")
    copy = reproduce._frozen_config(Namespace(preset="quick", configfile=[file]), tmp_path)
    file.write_text("seed: 2")
    frozen = yaml.safe_load(copy.read_text("utf-8"))
    assert (frozen["seed"], frozen["systems"]["l96"]["train"]) == (1, 60)
    frozen["frozen_code"]["data/record.py"] = "as it was before an edit"
    copy.write_text(yaml.safe_dump(frozen))
    snakemake = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "--configfile", copy]
    printed = call([*snakemake, "-c1", "results/data/linear/eps=1/train.nc"], 1, cwd=tmp_path)
    assert "code was edited while the study ran" in printed


def test_a_damaged_input_is_named(tmp_path):
    (tmp_path / "train.nc").write_bytes(b"\x89HDF")
    with pytest.raises(md.InputError, match=r"train\.nc is truncated or damaged"):
        settings_behind([str(tmp_path / "train.nc")])


def test_conda_finds_the_checkout_from_any_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = yaml.safe_load(conda_environment(ROOT).read_text())["dependencies"][-1]["pip"]
    paths = [unquote(urlparse(shlex.split(line)[1]).path) for line in lines]
    assert paths == [str(ROOT / "envs/requirements.txt"), str(ROOT)]


def test_no_batch_job_holds_two_grid_points(tmp_path):
    options = "--profile", "slurm", "--cores", "2", "--dry-run"
    printed = quick(tmp_path, *options, "transfer", "fig4_l96_forecast")
    groups = [text for text in re.split(r"\n(?=\S)", printed) if "rule diagnostics" in text]
    assert {text.count("rule diagnostics") for text in groups} == {1}
    assert {"rule fit_embedding" in text for text in groups if "l96_transfer" in text} == {False}
    assert {"rule fit_embedding" in text for text in groups if "l96/" in text} == {True}


def test_a_file_for_each_eps_keeps_its_units_of_time(own_study):
    sweep = xr.load_dataset(own_study.results / "sweep/fading.nc")
    expected = np.sqrt(1 - np.exp(-2 * 0.4 / sweep["eps"]))
    np.testing.assert_allclose(sweep["rmse"] / expected, 1, atol=0.06)
    assert sweep["rmse"].units == "m"
    assert sweep["tau"].units in ("s", "seconds")


def test_files_combine_by_their_place_on_the_grid_and_have_leads_in_time(own_study):
    for name in (
        "diagnostics/fading/*/*/tau=0.2/**/diagnostics.nc",
        "runs/fading/*/*/tau=0.2/**/forecasts.nc",
    ):
        files = [xr.load_dataset(path) for path in sorted(own_study.results.glob(name))]
        both = xr.concat([each[["single.lead_time"]] for each in files], "eps")
        assert both["eps"].values.tolist() == [0.2, 1]
        assert [both[key].item() for key in ("tau", "m", "n", "closure")] == [0.2, 0, 0, "linear"]
        assert both["single.lead_time"].values[:3].tolist() == [0, 0.2, 0.4]


def test_the_useful_lead_of_one_variable_is_where_its_correlation_falls_to_six_tenths(own_study):
    sweep = xr.load_dataset(own_study.results / "sweep/fading.nc").sel(tau=0.1, eps=1)
    assert sweep["useful_lead"].item() == pytest.approx(-np.log(0.6), rel=0.15)


def test_a_summary_has_each_variable_in_its_figure_and_its_table(own_study):
    table = pd.read_csv(own_study.results / "summaries/named.csv")
    assert table["variable"].tolist() == [NAMES[0], "'+a", "'-a"]
    scores = xr.load_dataset(own_study.results / f"diagnostics/named/{POINT}/diagnostics.nc")
    pooled = scores["single.rmse_band"].sel({"single.bound": "mean", "single.lead_time": 6})
    assert np.sqrt((table["rmse"] ** 2).mean()) == pytest.approx(pooled.item(), rel=1e-4)
    figure = xr.load_dataset(own_study.results / "summaries/named.nc")
    assert len({name.partition(".")[0] for name in figure}) == 6 * len(NAMES)
