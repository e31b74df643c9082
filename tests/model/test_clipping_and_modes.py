import ctypes
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.closure.constraints import Range, Restoring
from missingdyn.dynamics.integrate import Dynamics
from tests.processes import call

GROWING = {"t": np.arange(30.0), "x": 1.1 ** np.arange(30) / 10}
FIXED = {"m": 0, "n": 0, "basis": "pod", "ridge": 0, "noise": "none"}


def clipped():
    """dx = x / 10, less half of the excess over 2, rests at x = 2.5."""
    model = md.fit(GROWING, **FIXED)
    fitted = model._closure
    limits = np.array([[-2.0], [2.0]])
    closure = replace(fitted.closure, constraints=(Range(limits), Restoring(limits, 0.5)))
    return replace(model, _content=replace(fitted, closure=closure))


@pytest.mark.parametrize("compiled", [False, True])
def test_a_fence_leaves_the_inside_alone_and_holds_a_run_that_would_escape(compiled, monkeypatch):
    monkeypatch.setattr(Dynamics, "worth_compiling", 1 if compiled else 1000)
    x = md.forecast(clipped(), GROWING, 80)["x"].values.ravel()
    np.testing.assert_allclose(x[:4], 1.1 ** np.arange(29, 33) / 10)
    assert x[-1] == pytest.approx(2.5)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_exported_fence_pulls_from_both_sides(tmp_path):
    md.export(clipped(), tmp_path)
    call(["cc", "-std=c99", "-shared", "-fPIC", "closure.c", "-lm", "-o", "c.so"], cwd=tmp_path)
    library, state, y = ctypes.CDLL(str(tmp_path / "c.so")), np.zeros(1000), np.zeros(1)
    library.closure_start(state.ctypes, 0, 0)
    for x, expected in ((1.0, 0.1), (3.0, -0.2), (-4.0, 0.6)):
        library.closure_term(state.ctypes, np.array([x]).ctypes, y.ctypes)
        assert y[0] == pytest.approx(expected)


def test_modes_are_the_leading_patterns_and_forecast_a_wave_exactly():
    time, place = np.arange(210)[:, None], 2 * np.pi * np.arange(20) / 20
    strong = 3 * np.sin(place - 2 * np.pi * time / 20)
    weak = np.sin(3 * place - 2 * np.pi * time / 8)
    data = xr.Dataset({"u": (("time", "place"), 5 + strong + weak)}).isel(time=slice(200))
    for modes, expected in ((4, 5 + strong + weak), (2, 5 + strong)):
        model = md.fit(data, dt=1, modes=modes, **FIXED)
        np.testing.assert_allclose(
            md.forecast(model, data, 10)["u"][0, 0], expected[199:], atol=1e-8
        )
    with pytest.raises(md.InputError, match="more than the 20"):
        md.fit(data, dt=1, modes=21, **FIXED)
