"""Dynamics as people write them, grids with edges, and the compiled loop."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import missingdyn as md
from missingdyn.closure import run as runner
from missingdyn.closure.fit import fit_fixed
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Dynamics
from missingdyn.options import Settings
from missingdyn.study.systems import l96, tbh
from tests.examples import lorenz, oscillation, simulated

FIXED = {"m": 1, "n": 0, "basis": "pod"}


def plain(x):
    return np.stack([-0.3 * x[..., 1], np.sin(x[..., 0])], axis=-1)


def scalar(t, y, k):
    import math

    return [-k * y[1], math.sin(y[0])]


@pytest.mark.parametrize(
    ("dynamics", "reading"),
    [
        (
            lambda t, y: [-0.3 * y[1], np.sin(y[0])],
            "drift(t, x) on all members at once, as columns",
        ),
        ((scalar, (0.3,)), "drift(t, x, args) on one state at a time"),
        (lambda t, x: plain(x), "drift(t, x) on all members at once."),
    ],
)
def test_a_drift_written_for_scipy_is_the_same_drift(dynamics, reading):
    data = oscillation(120)
    ours, theirs = (md.fit(data, dynamics=each, **FIXED) for each in (dynamics, plain))
    assert reading in ours.summary
    xr.testing.assert_allclose(*(md.forecast(m, data, 5, members=2) for m in (ours, theirs)))


def test_a_stiff_drift_points_to_step_and_a_step_is_closed_exactly():
    stiff, missing = np.array([[-1e6, 1e6], [0, -0.01]]), np.array([[0, 0], [-0.02, 0]])
    x = [np.array([1.0, 1.0])]
    for _ in range(200):
        x.append(expm(stiff) @ x[-1] + missing @ x[-1] + [0, 0.05])
    with pytest.raises(md.InputError, match=r"step\(x, dt\)"):
        md.fit(np.array(x), dt=1, dynamics=lambda x: x @ stiff.T, **FIXED)
    model = md.fit(
        np.array(x), dt=1, dynamics=lambda x, dt: x @ expm(stiff * dt).T, ridge=0, **FIXED
    )
    forecast = md.forecast(model, np.array(x[:50]), 100).isel(start=0, member=0, lead=-1)
    np.testing.assert_allclose(forecast.to_dataarray(), x[149], atol=1e-8)


def test_features_of_ones_own_are_used_and_checked(tmp_path):
    x = [0.1]
    for _ in range(600):
        x.append(1 - 1.9 * abs(x[-1]) ** 1.5)
    model = md.fit({"x": x}, dt=1, features=lambda x: np.abs(x) ** 1.5, basis="pod")
    assert md.forecast(model, {"x": x[:-15]}, 15)["x"].values[0, 0, -1] == pytest.approx(
        x[-1], abs=1e-6
    )
    md.save(model, tmp_path / "model.nc")
    with pytest.raises(md.InputError, match="differ"):
        md.forecast(md.load(tmp_path / "model.nc"), {"x": x}, 1, features=np.square)


def heat(field, periodic):
    """One step of diffusion, with the value held at 1 beyond a bounded edge."""
    change = 0.0
    for axis, wraps in enumerate(periodic):
        widths = [(1, 1) if k == axis else (0, 0) for k in range(field.ndim)]
        wide = np.pad(field, widths, "wrap") if wraps else np.pad(field, widths, constant_values=1)
        change += np.diff(wide, 2, axis)
    return field + 0.2 * change


@pytest.mark.parametrize(
    ("shape", "grid"),
    [((12,), ["bounded"]), ((7, 6), ["bounded", "periodic"]), ((6, 7), ["bounded"] * 2)],
)
def test_the_search_finds_the_stencil_and_the_edges(shape, grid, rng):
    def run(steps):
        fields = [rng.standard_normal(shape)]
        for _ in range(steps):
            fields.append(heat(fields[-1], [kind == "periodic" for kind in grid]))
        return xr.Dataset({"u": (("time", "a", "b")[: 1 + len(shape)], np.array(fields))})

    model, test = md.fit([run(20) for _ in range(12)], dt=1, grid=grid, m=0, basis="pod"), run(15)
    forecast = md.forecast(model, test.isel(time=slice(3)), 13)["u"].isel(
        start=0, member=0, lead=-1
    )
    np.testing.assert_allclose(forecast, test["u"][-1], atol=1e-4)


def ring(**options):
    return lorenz(20), l96.Lorenz96(eps=0.5).dynamics(0.01), Settings(**options)


def burgers(**options):
    system = tbh.BurgersHopf(10)
    return simulated(system, 100, 0.05), system.dynamics(0.05), Settings(**options)


def unknown(**options):
    x = oscillation().to_dataarray().values[:, None]
    record = Record(x, 2, 0.5).with_y(np.diff(x, append=np.nan) / 0.5).with_cycles((6.0,))
    return record, Dynamics(), Settings(**options)


@pytest.mark.parametrize(
    "case",
    [
        lambda: ring(m=0, n=1, basis="hermite", degree=9, pooled=False, noise="white"),
        lambda: ring(m=0, n=0, basis="hermite", stepper="midpoint"),
        lambda: ring(m=1, n=1, basis="diffusion", centres=30, neighbours=1),
        lambda: burgers(m=20, n=20, basis="pod", first_lag=1, stepper="interpolated", ridge=1e-4),
        lambda: unknown(m=1, n=0, basis="kernel", centres=30, ridge=1e-3),
        lambda: unknown(m=1, n=1, basis="narma", degree=1),
    ],
)
def test_the_compiled_loop_gives_the_numbers_of_numpy(case, monkeypatch):
    record, dynamics, settings = case()
    closure = fit_fixed(record, settings)
    monkeypatch.setattr(type(dynamics), "worth_compiling", 1)

    def run(compiled):
        arguments = closure, dynamics, record, np.array([100]), 60, np.random.default_rng(0)
        return runner.run(*arguments, every=3, y_every=2, compiled=compiled)

    expected = run(False)
    monkeypatch.delattr(runner, "_run_batch")
    for name in "xy":
        np.testing.assert_allclose(getattr(run(True), name), getattr(expected, name), atol=1e-9)


@pytest.mark.slow
def test_a_users_drift_is_compiled_where_numba_can(monkeypatch):
    data = oscillation()
    model = md.fit(data, dynamics=lambda x: -0.1 * np.tanh(x), **FIXED)
    expected = md.simulate(model, data, 50)
    monkeypatch.setattr(Dynamics, "worth_compiling", 1)
    monkeypatch.delattr(runner, "_run_batch")
    xr.testing.assert_allclose(md.simulate(model, data, 50), expected)
