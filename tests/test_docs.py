"""The code in the docs runs as it is written."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.processes import ROOT, call, command, quick

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

pytestmark = pytest.mark.slow


def blocks(page, start="", stop="\0"):
    text = (ROOT / page).read_text("utf-8")
    return re.findall(r"```(\w+)\n(.*?)```", text[text.index(start) :].split(stop)[0], re.DOTALL)


def run_blocks(found, folder, env=None):
    """A block that opens with a comment naming a file is that file; the others are run."""
    for language, code in found:
        if named := re.match(r"# (\S+\.(py|yaml))\n", code):
            (folder / named[1]).write_text(code, "utf-8")
        elif language in ("python", "sh"):
            shell = [sys.executable, "-c"] if language == "python" else ["sh", "-ec"]
            call([*shell, code], cwd=folder, env={"PATH": PATH} | (env or {}))


@pytest.mark.install
def test_the_tutorial_and_its_sweep(tmp_path):
    run_blocks(blocks("docs/tutorial.md"), tmp_path)
    scores = xr.load_dataset(tmp_path / "scores" / "scores.nc")["rmse"].isel(lead=-1, variable=0)
    closure, *others = scores.values
    assert closure < 0.8 * min(others)
    run_blocks(blocks("docs/workflow.md", "## Your own data", "## Turbulence"), tmp_path)
    assert (tmp_path / "study/results/summaries/spring.png").exists()
    assert xr.load_dataset(tmp_path / "study/results/sweep/spring.nc")["rmse"].notnull().all()


def test_a_basis_of_ones_own_needs_only_numpy(tmp_path):
    run_blocks(blocks("docs/extending.md"), tmp_path)
    assert "outside term" in xr.load_dataset(tmp_path / "waves.nc").structure


@pytest.mark.install
def test_a_term_a_noise_law_a_stepper_and_a_reader_each_take_a_file_and_a_line(tmp_path):
    for part in ("src", "workflow", "scripts", "config", "envs"):
        shutil.copytree(ROOT / part, tmp_path / part)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    found = blocks("CONTRIBUTING.md", "### A term", "### An option")
    run_blocks(found, tmp_path)
    files = dict.fromkeys(("BASES", "NOISES", "STEPPERS"), "options.py")
    files["READERS"] = "readers/formats.py"
    for (name, file), (_, line) in zip(files.items(), found[1::2], strict=True):
        path = tmp_path / "src/missingdyn" / file
        path.write_text(re.sub(rf"({name} = \w*Registry\(\s*{{)", rf"\1{line}", path.read_text()))
    angle = [0.1]
    for _ in range(400):
        angle.append(3 * np.sin(angle[-1]))
    angle = np.array(angle)
    data = {"t": list(range(400)), "a": angle[:-1].tolist(), "b": (angle[1:]).tolist()}
    (tmp_path / "data.json").write_text(json.dumps(data))
    (tmp_path / "known.py").write_text("def step(x, dt): return 0 * x")
    here = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "src")}}
    known = ("data.json", "--dynamics", "known.py")
    for options in (("-m", 0, "-n", 0), ()):
        call(
            command("fit", *known, "--x", "a", "--basis", "angles", *options, "-o", "m.nc"), **here
        )
        call(command("forecast", "m.nc", *known, "--steps", 1, "-o", "f.nc"), **here)
        assert abs(xr.load_dataset(tmp_path / "f.nc")["a"].values[0, 0, 1] - angle[400]) < 1e-4
    linear = "--x", "a", "--basis", "pod", "-m", 0, "-n", 0, "--noise", "uniform"
    call(command("fit", "data.json", *linear, "-o", "m.nc"), **here)
    call(command("export", "m.nc", "-o", "c"), **here)
    call(["make", "-C", "c", "check-c"], **here)
    closure = {"basis": "angles", "m": 0, "n": 0, "stepper": "three-step", "noise": "uniform"}
    system = {"data": {"files": "../data.json", "x": "a"}, "closures": {"mine": closure}}
    model = "results/closures/mine/eps=none/tau=1/m=0/n=0/mine/model.nc"
    quick(tmp_path / "study", "--", model, settings={"systems": {"mine": system}}, **here)
    assert all(
        word in xr.load_dataset(tmp_path / "study" / model).structure
        for word in ("angle term", "three-step", "uniform noise")
    )
