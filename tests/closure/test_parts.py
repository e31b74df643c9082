"""Every registered part goes through the fit, the file, a run, `online` and C."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import missingdyn as md
from missingdyn import closure
from missingdyn._util import netcdf
from missingdyn.closure.bases import Term
from missingdyn.closure.closure import NoiseLaw
from missingdyn.closure.constraints import Constraint
from missingdyn.closure.delay_vector import Signal
from missingdyn.options import BASES, NOISES
from tests.processes import call

STRICT = "-std=c99 -O1 -Wall -Wextra -pedantic -Werror -fsanitize=address,undefined"
USUAL = {"m": 1, "n": 0, "basis": "pod", "ridge": 1e-4, "inputs": "u", "periodic": True}
BOUNDED = {"periodic": False, "grid": "bounded", "neighbours": 1}
CASES = {name: {"basis": name, "width": 1, "centres": 20} for name in BASES.entries}
CASES |= {f"{name} noise": {"noise": name} for name in NOISES}
CASES |= {
    "bounds": {"bounds": {"x": (0, 5)}, "noise": "ar1"},
    "resting on bounds": {"bounds": {"x": (0, 5)}, "noise": "conditional"},
    "angles": {"angles": {"x": 5}, "period": 9},
    "zero sum": {"conserve": "x", "basis": "fourier", "degree": 2},
    "a channel": {"periodic": False, "grid": ["periodic", "bounded"], "basis": "fourier"},
    "flux": {"conserve": "x", "basis": "hermite", "degree": 2, "m": 0} | BOUNDED,
    "a network that reads x": {"basis": "recurrent", "inputs": (), "hidden": 3},
    "fence": {"basis": "kernel", "width": 1, "ridge": None, "centres": 20},
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(has no effect|spin up)")]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u, kicks = rng.standard_normal(150), rng.standard_normal((150, 6, 5))
    x = np.clip(1 + lfilter([0.5], [1, -0.7], u[:, None, None] + kicks, axis=0), 0, 5)
    return xr.Dataset({"x": (("time", "row", "column"), x), "u": ("time", u)}, {"time": range(150)})


def fitted(data, case):
    return md.fit(data, "x", **USUAL | CASES[case])


@pytest.mark.parametrize("case", CASES)
def test_each_route_gives_the_same_numbers(data, case, tmp_path, hasty):
    model, past = fitted(data, case), data.assign(x=data["x"].where(data["time"] < 144))
    expected = md.forecast(model, past, 5, members=3)["x"].values[0].reshape(3, 6, -1)
    assert np.isfinite(expected).all() and np.ptp(expected[:, 1], axis=0).any()
    md.save(model, tmp_path / "model.nc")
    model = md.load(tmp_path / "model.nc")
    found = md.forecast(model, past, 5, members=3)["x"].values[0].reshape(3, 6, -1)
    np.testing.assert_array_equal(found, expected)

    x = md.online(model, past, members=3).start
    for lead in range(1, 6):  # with a restart at each step
        term = md.online(model, past, members=3)
        if lead > 1:
            term.restore(tmp_path / "restart.nc")
        x = x + term(x)
        term.save(tmp_path / "restart.nc")
        np.testing.assert_allclose(x % 5 if case == "angles" else x, expected[:, lead], atol=1e-9)

    if shutil.which("cc"):
        md.export(model, tmp_path)
        options = {"ASAN_OPTIONS": "detect_leaks=0", "UBSAN_OPTIONS": "halt_on_error=1"}
        printed = call(["make", "-C", tmp_path, "check-c", f"CFLAGS={STRICT}"], env=options)
        assert float(re.search(r"differs from Python by +(\S+)", printed)[1]) < 1e-10
    KINDS.update(re.findall(r"'part': '([\w ]+)'", str(netcdf.flatten(model._closure, {}))))


KINDS = set()


def test_the_cases_reach_every_part(data, hasty):
    """A new part fails here until a case above uses it."""
    netcdf.declare_all_in(closure)
    kinds = Term, Constraint, NoiseLaw, Signal
    parts = {name for name, cls in netcdf.PARTS.items() if issubclass(cls, kinds)} - {
        "outside term"
    }
    for case in CASES:  # unless the test above has seen them all in this process
        if not parts <= KINDS:
            structure = netcdf.flatten(fitted(data, case)._closure, {})
            KINDS.update(re.findall(r"'part': '([\w ]+)'", str(structure)))
    assert parts <= KINDS
