"""Nothing that we did not write is replaced, and a set of files changes wholly or not at all."""

import fcntl
import os
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from missingdyn._util import atomic_write
from missingdyn.study.deployment import conda_environment
from tests.examples import LINEAR, pumped
from tests.processes import ROOT

TABLE = pumped()[["t", "x"]]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(scope="module")
def model():
    return md.fit(TABLE, **LINEAR)


@pytest.mark.parametrize("output", ["log_1.csv", "notes.csv", "model.nc"])
def test_a_forecast_replaces_no_input_and_no_file_of_the_user(output, model, cli):
    md.save(model, "model.nc")
    TABLE[:150].to_csv("log_0.csv", index=False)
    TABLE[150:].to_csv("log_1.csv", index=False)
    Path("notes.csv").write_text("what,when\n")
    before = contents(".")
    assert "lost" in cli("forecast", "model.nc", "log_*.csv", "--steps", 1, "-o", output, status=2)
    assert contents(".") == before


@pytest.mark.parametrize("name", ["Makefile", "closure_tables.h", "closure_check.f90"])
def test_an_export_leaves_the_users_own_files(name, model, tmp_path):
    (tmp_path / name).write_text("# mine, for a closure from missingdyn\n")
    before = contents(tmp_path)
    with pytest.raises(md.InputError, match=name):
        md.export(model, tmp_path)
    assert contents(tmp_path) == before


def test_a_set_of_files_is_replaced_wholly_or_not_at_all(tmp_path):
    atomic_write.write_text("old", tmp_path / "first")
    with pytest.raises(md.InputError), atomic_write.all_or_nothing():
        atomic_write.write_text("new", tmp_path / "first")
        atomic_write.write_text("new", tmp_path / "first" / "cannot be a folder")
    assert contents(tmp_path) == {"first": b"old"}


def test_saving_to_a_link_changes_the_file_behind_it(model, tmp_path):
    md.save(md.fit(TABLE, m=0, n=0, basis="pod"), tmp_path / "real.nc")
    (tmp_path / "link.nc").symlink_to("real.nc")
    md.save(model, tmp_path / "link.nc")
    assert (tmp_path / "link.nc").is_symlink()
    assert md.load(tmp_path / "real.nc").history == model.history == 2


def test_the_conda_file_is_never_rewritten_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = conda_environment(ROOT)
    whole = path.read_bytes()
    path.write_bytes(b"from an older install")
    with path.open("rb") as held_by_another_job:
        assert conda_environment(ROOT).read_bytes() == whole
        assert held_by_another_job.read() == b"from an older install"


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_fortran_may_leave_out_a_past_term(model, tmp_path):
    md.export(model, tmp_path)
    lines = ["use closure_module", "type(closure_state) :: state", "double precision :: x(1) = 0"]
    (tmp_path / "host.f90").write_text(
        "\n".join([*lines, "call closure_remember(state, x)", "end"])
    )
    compiler = ["gfortran", "-fsyntax-only", "closure_module.f90", "host.f90"]
    assert subprocess.run(compiler, cwd=tmp_path, check=False).returncode == 0


def test_a_file_that_the_user_has_changed_is_never_replaced(model, cli):
    md.save(model, "model.nc")
    TABLE.to_csv("data.csv", index=False)
    commands = {
        "c/Makefile": ("export", "model.nc", "-o", "c"),
        "out.csv": ("forecast", "model.nc", "data.csv", "--steps", 2, "-o", "out.csv"),
    }
    for file, command in commands.items():
        cli(*command)
        cli(*command)
        with open(file, "a") as own:
            own.write("mine\n")
        assert "changed since" in cli(*command, status=2)
        assert Path(file).read_text().endswith("mine\n")


def test_a_replaced_file_keeps_its_group_and_a_protected_one_stays(model, tmp_path, monkeypatch):
    md.save(model, path := tmp_path / "model.nc")
    group = 1 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(path, -1, group)
    md.save(model, path)
    assert path.stat().st_gid == group
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # root may write to anything
    with pytest.raises(md.InputError, match="write-protected"):
        md.save(model, path)


def test_a_tilde_means_the_same_to_every_function(model, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    md.save(model, "~/model.nc")
    assert md.forecast(md.load("~/model.nc"), "~/data*.csv", 1).sizes["lead"] == 2
    assert sorted(os.listdir(tmp_path)) == ["data.csv", "model.nc"]


def test_a_model_that_is_open_elsewhere_is_sound(model, tmp_path):
    md.save(model, path := tmp_path / "model.nc")
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert md.load(path).x == model.x
        md.save(model, path)


def test_two_live_writers_leave_each_others_scratch_file(tmp_path):
    with atomic_write.atomic(tmp_path / "a", atomic_write.made_by_the_workflow) as scratch:
        atomic_write.check(tmp_path / "a", atomic_write.made_by_the_workflow)
        assert scratch.exists()


def test_no_output_names_a_folder(cli, tmp_path, monkeypatch):
    (home := tmp_path / "private").mkdir()
    TABLE.to_csv(home / "data.csv", index=False)
    (home / "known.py").write_text("def drift(x):\n    return -0.5 * x\n")
    model = md.fit(home / "data.csv", dynamics=home / "known.py", **LINEAR)
    md.save(model, "model.nc")
    known = "--dynamics", home / "known.py"
    cli("forecast", "model.nc", home / "data.csv", "--steps", 2, *known, "-o", "out.nc")
    pickled = pickle.dumps(model)
    assert b"private" not in Path("out.nc").read_bytes() + pickled
    expected = md.forecast(model, TABLE, 2)
    shutil.rmtree(home)
    assert md.forecast(pickle.loads(pickled), TABLE, 2).equals(expected)


def test_a_forecast_keeps_a_curved_grids_coordinates_and_claims_no_more_than_it_holds(rng, cli):
    latitudes = (("j", "i"), 10 + rng.random((4, 3)))
    values = (("time", "j", "i"), rng.standard_normal((60, 4, 3)))
    data = xr.Dataset({"sst": values}, {"time": range(60), "lat": latitudes})
    data.to_netcdf("data.nc")
    md.save(md.fit(data, **LINEAR), "model.nc")
    cli("forecast", "model.nc", "data.nc", "--steps", 2, "--quantiles", "0.5,0.1,0.9", "-o", "o.nc")
    found = xr.load_dataset("o.nc")
    np.testing.assert_array_equal(found["lat"], data["lat"])
    assert "Conventions" not in found.attrs and "standard_name" not in found["valid_time"].attrs


def test_the_start_of_an_angle_lies_in_the_range_of_its_forecast(rng):
    model = md.fit({"a": 60 + rng.normal(size=200)}, dt=1, angles={"a": 360}, **LINEAR)
    assert md.forecast(model, {"a": [-20.0, -25.0, -30.0]}, 1)["a"][0, 0, 0] == 330
