"""The quick preset, run once from a copy of the checkout, in a path with a space and an accent."""

import json
import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from missingdyn import __version__
from missingdyn.study.claims import VERDICTS
from missingdyn.study.figures import L96, label_of
from missingdyn.study.plan import FIGURES
from tests.examples import oscillation
from tests.processes import ROOT, call, command, quick
from tests.scores.test_plots import coloured_share
from tests.test_docs import blocks, run_blocks
from tests.util.test_other_systems import types_beyond_cf

PARTS = (
    "Snakefile",
    "config",
    "envs",
    "profiles",
    "scripts",
    "workflow",
    "src",
    "results/reference",
)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout") / "a copy"
    copy.mkdir()
    for part in (*PARTS, "pyproject.toml", "README.md", "LICENSE"):
        (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, copy / part)
    return copy


@pytest.fixture(scope="module")
def study(checkout):
    """It is made from the sources themselves, whose kernels are cached, and goes on from a copy."""
    directory = checkout.with_name("mon étude")

    def run(*arguments, **options):
        return quick(directory, *arguments, env={"PYTHONPATH": str(checkout / "src")}, **options)

    quick(directory)
    run.results = directory / "results"
    return run


def planned(study, **options):
    table = study("--dry-run", "--quiet", "rules", **options)
    jobs = {name: int(count) for name, count in re.findall(r"^(\w+) +(\d+)$", table, re.MULTILINE)}
    return {name: count for name, count in jobs.items() if name not in ("default", "total")}


def test_every_product_is_written_and_a_second_run_does_nothing(study):
    for name in (*FIGURES, "fig7_comparison"):
        assert (study.results / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert coloured_share(study.results / f"figures/{name}.png") > 0.002
    assert "Nothing to be done" in quick(study.results.parent)
    assert planned(study).keys() <= {"agreement"}  # it reads the reference from the checkout
    study()


def test_every_claim_has_a_verdict_and_an_interval(study):
    claims = pd.read_csv(study.results / "claims.csv")
    assert claims["id"][claims["part_of"].isna()].tolist() == [f"C{k}" for k in range(1, 20)]
    assert claims["id"][claims["part_of"] == "C13"].tolist() == ["C13a", "C13b"]
    assert claims["rests_on_departure"].equals(claims["departure"].notna())
    assert set(claims["verdict"]) <= set(VERDICTS)
    assert (claims["low"] <= claims["high"]).all()


def test_a_figure_file_holds_the_numbers_of_the_diagnostics(study):
    figure = xr.load_dataset(study.results / "figures/fig4_l96_forecast.nc")
    scores = xr.load_dataset(
        study.results / "diagnostics/l96/eps=0.5/tau=0.01/m=0/n=1/memory/diagnostics.nc"
    )
    expected = scores["single.mse"].sel({"single.lead_time": 2}).mean() ** 0.5
    assert float(figure["a.memory.y"].sel({"a.memory.x": 2})) == pytest.approx(float(expected))


def test_a_label_follows_the_settings(study):
    scores = xr.load_dataset(next(study.results.glob("diagnostics/l96/eps=0.5/*/*/*/wilks/*.nc")))
    assert label_of("wilks", L96, scores) == "Wilks quintic"
    scores.attrs["options"] = scores.attrs["options"].replace('"degree": 5', '"degree": 1')
    assert label_of("wilks", L96, scores) == "wilks (degree = 1)"


def test_a_figures_name_stands_for_all_its_files(study):
    (study.results / "figures/fig5_l96_ranks.png").unlink()
    study("fig5_l96_ranks")
    assert (study.results / "figures/fig5_l96_ranks.png").exists()


def test_every_file_describes_itself(study):
    for path in study.results.rglob("*.nc"):
        with xr.open_dataset(path, decode_cf=False) as dataset:
            assert {"format_version", "missingdyn_version", "provenance"} <= set(dataset.attrs)
            assert json.loads(dataset.attrs["provenance"])["seed"] == 1905, path
            assert set(dataset.dims) <= set(dataset.coords), path
            assert "Conventions" not in dataset.attrs or not types_beyond_cf(path), path
            for name, variable in dataset.variables.items():
                assert "long_name" in variable.attrs, (path, name)
                assert "units" in variable.attrs or variable.dtype.kind in "OSU", (path, name)


def test_a_figure_names_the_settings_of_every_stage_behind_it(study):
    figure = xr.load_dataset(study.results / "figures/fig4_l96_forecast.nc")
    behind = json.loads(figure.attrs["provenance"])["made_from"]
    assert behind["results/data/l96/eps=0.5/train.nc"]["system"]["parameters"]["F"] == 10
    fit = behind["results/closures/l96/eps=0.5/tau=0.01/m=0/n=1/memory/model.nc"]
    assert fit["settings"]["degree"] == 8
    assert f"missingdyn {__version__}" in (study.results / "claims.md").read_text("utf-8")


def test_the_manual_describes_every_variable_of_the_diagnostics(study):
    page = (ROOT / "docs/reference/diagnostics.md").read_text("utf-8")
    for path in study.results.glob("diagnostics/l96/eps=0.5/**/*.nc"):
        for name in xr.load_dataset(path).data_vars:
            own = name.partition(".")[2].removesuffix("_band").removeprefix("variable_")
            assert f"`{own}`" in page


def test_noise_raises_the_plateau_of_a_single_forecast(study):
    figure = xr.load_dataset(study.results / "figures/fig6_tbh.nc")
    assert figure["e.memory.y"][-1] > 1.15 * figure["g.memory.y"][-1]


def test_the_archive_holds_the_results_and_a_config_that_asks_for_the_same(study):
    study("archive", "fig5_l96_ranks")
    with zipfile.ZipFile(study.results / "archive.zip") as archive:
        assert {"fig6_tbh.pdf", "fig6_tbh.nc", "requirements.txt"} < set(archive.namelist())
        assert archive.read("claims.csv") == (study.results / "claims.csv").read_bytes()
        config = archive.extract("config.yaml", study.results.parent)
    arguments = "--directory", study.results.parent, "--configfile", config, "--dry-run"
    environment = {"PYTHONPATH": str(study.results.parents[1] / "a copy/src")}
    assert "Nothing to be done" in call(command("reproduce", *arguments), env=environment)


def test_transfer_finds_that_a_closure_conditioned_on_the_forcing_holds_between(study):
    quick(study.results.parent, "transfer")
    table = pd.read_csv(study.results / "transfer.csv").set_index(["closure", "value"])
    assert table.loc[("memory", 10), "rmse_ratio"] == 1
    assert table.loc[("memory", 8), "training values"] == "beyond"
    assert table.loc[("told_F", 10), "training values"] == "between"
    assert table.loc[("told_F", 10), "rmse"] < table.loc[("wilks", 10), "rmse"]
    assert coloured_share(study.results / "figures/transfer.png") > 0.002


def test_the_report_holds_verdicts_figures_and_maps(study):
    study("--report", "report.html")
    page = (study.results.parent / "report.html").read_text("utf-8")
    assert all(part in page for part in ("C18", "fig6_tbh.png", "tbh_maps.png", "Fourier modes"))
    assert f"missingdyn {__version__}" in page
    assert not re.search(r"<(script|link)[^>]+(src|href)=.?https?:", page)


def test_a_changed_setting_reruns_only_what_it_affects(study):
    assert planned(study, settings={"criteria": {"pdf": 0.1}}) == {"verdicts": 1, "agreement": 1}
    assert planned(study, settings={"paper": {"l96_large_eps": "1/2"}}) == {}
    ridge = planned(
        study, settings={"systems": {"tbh": {"closures": {"short": {"ridge": "1e-4"}}}}}
    )
    assert (ridge["fit_embedding"], ridge["figure"], ridge.get("generate_data")) == (1, 1, None)
    added = planned(study, settings={"systems": {"tbh": {"sweep": {"n": [5, 10, 20]}}}})
    stages = dict.fromkeys(("fit_embedding", "run_closure", "diagnostics"), 2)
    assert added == stages | {"gather_sweep": 1, "sweep_figures": 1}


@pytest.mark.parametrize(
    ("module", "rerun", "spared"),
    [
        ("scores/draw.py", {"figure": 8}, ["diagnostics", "verdicts"]),
        ("closure/bases/hermite.py", {"figure": 8}, ["generate_data", "true_climate"]),
        ("scores/climate.py", {"true_climate": 5}, ["generate_data"]),
        ("search/folds.py", {"fit_embedding": 3, "figure": 1}, ["generate_data", "verdicts"]),
        ("study/systems/tbh.py", {"generate_data": 2, "true_climate": 1}, ["exact_linear"]),
        ("readers/text.py", {}, ["generate_data", "fit_embedding", "figure"]),
    ],
)
def test_an_edited_module_reruns_only_what_it_affects(study, checkout, module, rerun, spared):
    path = checkout / "src" / "missingdyn" / module
    original = path.read_bytes()
    path.write_bytes(original + b"EDITED = True\n")
    try:
        jobs = planned(study)
    finally:
        path.write_bytes(original)
    assert {name: jobs.get(name) for name in rerun} == rerun
    assert not set(spared) & set(jobs)


def test_every_request_grows_on_a_retry(study):
    def requests(attempt):
        printed = study("--dry-run", "--forceall", "--attempt", attempt, "all", "robustness")
        return np.array(sorted(map(int, re.findall(r"runtime=(\d+)", printed))))

    first = requests(1)
    assert len(first) > 100
    np.testing.assert_array_equal(requests(2), 2 * first)


@pytest.mark.slow
def test_a_bad_setting_stops_the_run_with_one_message(tmp_path):
    printed = quick(tmp_path / "out", settings={"systems": {"l96": {"trian": 5}}}, status=2)
    assert printed.endswith(
        "missingdyn: Unknown config key systems.l96.trian. Did you mean train?\n"
    )
    assert "Traceback" not in printed


@pytest.mark.slow
def test_a_point_that_diverges_is_a_result_on_the_map(tmp_path):
    unstable = {
        "closures": {"swept": {"ridge": 0}},
        "sweep": {"tau": [0.01, 0.1], "m": [20], "n": [20]},
    }
    quick(tmp_path / "out", "sweep", settings={"systems": {"tbh": unstable}})
    sweep = xr.load_dataset(tmp_path / "out/results/sweep/tbh.nc").squeeze()
    scores = next(tmp_path.glob("out/results/diagnostics/tbh/*/tau=0.01/*/*/swept/*.nc"))
    lost = xr.load_dataset(scores)["climate.diverged"].item()
    assert sweep["diverged_free_runs"].sel(tau=0.01) == lost / 16 > 0
    assert sweep["diverged_fraction"].sel(tau=0.1) == 0
    assert (tmp_path / "out/results/sweep/tbh_maps.png").exists()


@pytest.mark.install
def test_a_commit_of_a_local_clone_can_be_a_module(checkout, tmp_path):
    shutil.copytree(checkout / "workflow", tmp_path / "clone/workflow")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in ("init", "add .", "commit --no-gpg-sign -m Test", "tag pinned"):
        call([*git, *arguments.split()], cwd=tmp_path / "clone")
    (tmp_path / "Snakefile").write_text(
        "module closures:\n"
        '    snakefile: gitfile("clone", path="workflow/Snakefile", tag="pinned")\n'
        "    config: {}\n"
        "use rule * from closures\n"
    )
    assert "run_closure" in call([sys.executable, "-m", "snakemake", "--list-rules"], cwd=tmp_path)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.install
def test_an_install_carries_the_workflow(checkout, tmp_path, source):
    pip, site = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "site"
    if source == "wheel":
        call([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, checkout])
        package = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            call([*git, *arguments], cwd=checkout)
        package = f"git+{checkout.as_uri()}"
    call([*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, package])
    environment = {"PYTHONPATH": str(site)}
    where = "from missingdyn.study.config_files import workflow_root; print(workflow_root())"
    assert Path(call([sys.executable, "-c", where], env=environment).strip()).is_relative_to(site)
    if source == "wheel":
        for seed, name in enumerate(("train.csv", "later.csv")):
            oscillation(seed=seed).to_dataframe().to_csv(tmp_path / name)
        run_blocks(blocks("docs/tutorial.md")[:1], tmp_path, environment)
        found = blocks("README.md", "## Use it", "## How good")
        run_blocks(
            [block for block in found if "pip install" not in block[1]], tmp_path, environment
        )
        assert {"model.nc", "scores"} < set(os.listdir(tmp_path))
        call(
            [sys.executable, "-m", "missingdyn", "export", "model.nc", "-o", "c"],
            env=environment,
            cwd=tmp_path,
        )
    assert "agreement" in quick(tmp_path / "out", "--dry-run", env=environment, cwd=tmp_path)
    quick(tmp_path / "out", "results/figures/fig6_tbh.png", env=environment, cwd=tmp_path)
    assert "fig6_tbh.pdf" in os.listdir(tmp_path / "out/results/figures")


def test_the_reference_comes_from_one_commit():
    pages = [path.read_text("utf-8") for path in (ROOT / "results/reference").glob("*.md")]
    assert len({re.search(r"Made by .* at commit \w+,", page)[0] for page in pages}) == 1
