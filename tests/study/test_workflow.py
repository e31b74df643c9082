"""The quick preset, run once from a copy of the checkout, in a path with a space and an accent."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from missingdyn.study.plan import FIGURES
from missingdyn.study.verdicts import VERDICTS
from tests.examples import oscillation
from tests.processes import ROOT, call, quick
from tests.scoring.test_plots import coloured_share
from tests.support.test_other_systems import types_beyond_cf
from tests.test_docs import blocks, run_blocks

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
    directory = checkout.with_name("mon étude")

    def run(*arguments, **options):
        return quick(directory, *arguments, env={"PYTHONPATH": str(checkout / "src")}, **options)

    run()
    run.results = directory / "results"
    return run


def planned(study, **options):
    table = study("--dry-run", "--quiet", "rules", **options)
    jobs = {name: int(count) for name, count in re.findall(r"^(\w+) +(\d+)$", table, re.MULTILINE)}
    return {name: count for name, count in jobs.items() if name not in ("all", "total")}


def test_every_product_is_written_and_a_second_run_does_nothing(study):
    for name in (*FIGURES, "fig7_comparison"):
        assert (study.results / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert coloured_share(study.results / f"figures/{name}.png") > 0.002
    assert "Nothing to be done" in study()


def test_every_claim_has_a_verdict_and_an_interval(study):
    claims = pd.read_csv(study.results / "claims.csv")
    assert claims["id"].tolist() == [f"C{k}" for k in range(1, 19)]
    assert set(claims["verdict"]) <= set(VERDICTS)
    assert (claims["low"] <= claims["high"]).all()


def test_a_figure_file_holds_the_numbers_of_the_diagnostics(study):
    figure = xr.load_dataset(study.results / "figures/fig4_l96_forecast.nc")
    scores = xr.load_dataset(
        study.results / "diagnostics/l96/eps=0.5/tau=0.01/m=0/n=1/memory/diagnostics.nc"
    )
    expected = scores["single.mse"].sel({"single.lead_time": 2}).mean() ** 0.5
    assert float(figure["a.memory.y"].sel({"a.memory.x": 2})) == pytest.approx(float(expected))


def test_every_file_describes_itself(study):
    for path in study.results.rglob("*.nc"):
        with xr.open_dataset(path, decode_cf=False) as dataset:
            assert {"format_version", "missingdyn_version", "provenance"} <= set(dataset.attrs)
            assert set(dataset.dims) <= set(dataset.coords), path
            assert "Conventions" not in dataset.attrs or not types_beyond_cf(path), path
            for name, variable in dataset.variables.items():
                assert "long_name" in variable.attrs, (path, name)
                assert "units" in variable.attrs or variable.dtype.kind in "OSU", (path, name)


def test_the_report_holds_verdicts_figures_and_maps(study):
    study("--report", "report.html")
    page = (study.results.parent / "report.html").read_text("utf-8")
    assert all(part in page for part in ("C18", "fig6_tbh.png", "tbh_maps.png", "Fourier modes"))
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
    assert added == stages | {"gather_sweep": 1, "sweep_maps": 1}


@pytest.mark.parametrize(
    ("module", "rerun", "spared"),
    [
        ("scoring/draw.py", {"figure": 8}, ["diagnostics", "verdicts"]),
        ("scoring/climate.py", {"true_climate": 5}, ["generate_data"]),
        (
            "learning/search/fitting.py",
            {"fit_embedding": 3, "figure": 1},
            ["generate_data", "verdicts"],
        ),
        ("study/systems/tbh.py", {"generate_data": 2, "true_climate": 1}, ["exact_linear"]),
        ("files/readers/text.py", {}, ["generate_data", "fit_embedding", "figure"]),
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


def test_a_bad_setting_stops_the_run_with_one_message(tmp_path):
    printed = quick(tmp_path / "out", settings={"systems": {"l96": {"trian": 5}}}, status=2)
    assert printed.endswith(
        "missingdyn: Unknown config key systems.l96.trian. Did you mean train?\n"
    )
    assert "Traceback" not in printed


def test_a_point_that_diverges_is_a_result_on_the_map(tmp_path):
    unstable = {
        "closures": {"swept": {"ridge": 0}},
        "sweep": {"tau": [0.01, 0.1], "m": [20], "n": [20]},
    }
    quick(tmp_path / "out", "sweep", settings={"systems": {"tbh": unstable}})
    sweep = xr.load_dataset(tmp_path / "out/results/sweep/tbh.nc").squeeze()
    assert sweep["diverged_fraction"].sel(tau=0.01) > 0
    assert sweep["diverged_fraction"].sel(tau=0.1) == 0
    assert (tmp_path / "out/results/sweep/tbh_maps.png").exists()


@pytest.mark.parametrize("source", ["wheel", "git"])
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
    where = "from missingdyn.cli.reproduce import workflow_root; print(workflow_root())"
    assert Path(call([sys.executable, "-c", where], env=environment).strip()).is_relative_to(site)
    if source == "wheel":
        for seed, name in enumerate(("train.csv", "later.csv")):
            oscillation(seed=seed).to_dataframe().to_csv(tmp_path / name)
        found = blocks("README.md", "## Use it", "## How good")
        run_blocks(
            [block for block in found if "pip install" not in block[1]], tmp_path, environment
        )
        assert {"forecast.png", "scores"} < set(os.listdir(tmp_path))
        call(
            [sys.executable, "-m", "missingdyn", "export", "model.nc", "-o", "c"],
            env=environment,
            cwd=tmp_path,
        )
    assert "agreement" in quick(tmp_path / "out", "--dry-run", env=environment, cwd=tmp_path)
    quick(tmp_path / "out", "results/figures/fig6_tbh.png", env=environment, cwd=tmp_path)
    assert "fig6_tbh.pdf" in os.listdir(tmp_path / "out/results/figures")
