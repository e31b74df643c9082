"""Nothing that we did not write is replaced, and a set of files changes wholly or not at all."""

import shutil
import subprocess
from pathlib import Path

import pytest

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
