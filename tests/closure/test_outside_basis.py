"""A basis that a user wrote, with NumPy alone."""

import sys

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.closure.bases import user
from tests.processes import call, command, quick

SOURCE = """
import numpy as np

class Waves:
    def adapt(self, z):
        return {"rates": np.ones(z.shape[1])}

    def features(self, z, rates):
        return np.hstack([np.cos(rates * z), np.sin(rates * z)])
"""
FIXED = {"m": 0, "n": 0, "ridge": 0}

pytestmark = pytest.mark.slow


def waves(z):
    return np.hstack([np.cos(z), np.sin(z)])


def still(x, dt):
    return 0 * x


@pytest.fixture(scope="module")
def data():
    """x goes to 3 sin x."""
    x = [0.1]
    for _ in range(400):
        x.append(3 * np.sin(x[-1]))
    return xr.Dataset({"x": ("time", x)}, {"time": np.arange(401)})


@pytest.mark.parametrize("options", [FIXED, {}])
def test_it_is_fitted_searched_saved_and_loaded(data, options, tmp_path, monkeypatch):
    past, expected = data.isel(time=slice(-3)), data["x"][-4:]
    md.save(md.fit(past, dynamics=still, basis=waves, **options), tmp_path / "model.nc")
    monkeypatch.setattr(user, "_GIVEN", [lambda z: waves(2 * z)])
    with pytest.raises(md.InputError, match="needs the basis 'waves'"):
        md.load(tmp_path / "model.nc")
    model = md.load(tmp_path / "model.nc", basis=waves)
    assert "the basis waves of x at lag" in model.summary
    found = md.forecast(model, past, 3, dynamics=still)["x"][0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(md.InputError, match="C has no outside term"):
        md.export(model, tmp_path)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (lambda z: z[:, 0], "one row of features"),
        (lambda z: z[:, 9], "IndexError"),
        (np.log, "NaN"),
    ],
)
def test_a_faulty_one_is_named(data, basis, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(-data, basis=basis, **FIXED)


@pytest.mark.install
def test_the_commands_and_the_workflow_find_it_by_its_entry_point(data, tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[missingdyn.bases]\nwaves = mine:Waves\n")
    (tmp_path / "known.py").write_text("def step(x, dt): return 0 * x")
    data.to_netcdf(tmp_path / "data.nc")
    paths = [str(tmp_path), *sys.path[1:]]
    here = {"cwd": tmp_path, "env": {"PYTHONPATH": ":".join(paths)}}
    closure = {"basis": "waves"} | FIXED
    source = {"files": "../data.nc", "x": "x", "dynamics": "../known.py"}
    settings = {"systems": {"mine": {"data": source, "closures": {"mine": closure}}}}
    model = "results/closures/mine/eps=none/tau=1/m=0/n=0/mine/model.nc"
    quick(tmp_path / "study", "--", model, settings=settings, **here)
    known = "data.nc", "--dynamics", "known.py"
    call(command("forecast", f"study/{model}", *known, "--steps", 1, "-o", "f.nc"), **here)
    found = xr.load_dataset(tmp_path / "f.nc")["x"].values[0, 0]
    assert found[1] == pytest.approx(3 * np.sin(found[0]))
