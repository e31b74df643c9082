import numpy as np
import pytest

import missingdyn as md
from missingdyn.api.run import case_for
from missingdyn.dynamics.integrate import rk4
from missingdyn.study.systems import l96
from tests.examples import dataset_of, driven, lorenz, lorenz_drift, oscillation

OPTIONS = {
    "recovered": {"m": 1, "n": 2, "basis": "hermite", "degree": 2, "neighbours": 1},
    "midpoint": {"y": "B", "m": 0, "n": 0, "basis": "hermite", "stepper": "midpoint"},
    "interpolated": {
        "y": "B",
        "m": 2,
        "n": 2,
        "basis": "pod",
        "first_lag": 1,
        "stepper": "interpolated",
    },
}


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("kind", OPTIONS)
def test_a_loop_of_ones_own_is_the_forecast_even_with_a_restart(kind, members, tmp_path):
    data = dataset_of(l96.Lorenz96(eps=0.5), lorenz(20))
    model = md.fit(data, "X", dynamics=lorenz_drift, periodic=True, **OPTIONS[kind])
    term = md.online(model, data, members=members, seed=4)
    x = term.start
    for step in range(40):
        if step == 17:
            term.save(tmp_path / "restart.nc")
            term = md.online(model, data, members=members, seed=4)
            term.restore(tmp_path / "restart.nc")
        y = term(x)
        x = rk4(lambda at, y=y: lorenz_drift(at) + y, x, term.dt / term.substeps, term.substeps)
    expected = md.forecast(model, data, 40, members=members, seed=4)["X"].isel(start=0, lead=-1)
    np.testing.assert_allclose(x, expected.squeeze(), atol=1e-8)


def test_it_takes_inputs_and_follows_cycles_and_a_trend():
    data = driven()
    data["x"] += data["time"] / 100
    model = md.fit(data, inputs="u", period=12, trend=True, m=1, n=0, basis="pod")
    past = data.isel(time=slice(1000))
    term, x = md.online(model, past), past["x"].values[-1:]
    with pytest.raises(md.InputError, match="no inputs for step 1"):
        term(x)
    for u in data["u"].values[1000:1020]:
        x = x + term(x, [u])
    assert x[0] == pytest.approx(
        md.forecast(model, past, 20, future=data[["u"]])["x"].values[0, 0, -1]
    )


def test_a_restart_file_fits_only_its_own_model_start_and_members(tmp_path):
    data, fixed = oscillation(), {"m": 1, "n": 0, "basis": "pod"}
    model = md.fit(data, **fixed)
    term = md.online(model, data)
    term(term.start)
    term.save(tmp_path / "restart.nc")
    md.save(model, tmp_path / "model.nc")
    again = md.online(md.load(tmp_path / "model.nc"), data.isel(time=slice(-2, None)))
    again.restore(tmp_path / "restart.nc")
    np.testing.assert_array_equal(again([1.0, 2.0]), term([1.0, 2.0]))
    for other in (
        md.online(md.fit(data, ridge=0.01, **fixed), data),
        md.online(md.fit(data, stepper="midpoint", **fixed), data),
        md.online(model, data.isel(time=slice(-1))),
        md.online(model, data, members=2),
    ):
        with pytest.raises(md.InputError, match="another model, start or number"):
            other.restore(tmp_path / "restart.nc")


def test_a_filtered_start_has_the_features_of_its_own_x():
    data = oscillation(200)[["u"]]
    options = {"m": 1, "n": 0, "basis": "pod", "observation_noise": 0.5}
    model = md.fit(data, features=np.cos, **options)
    case = case_for(model, data, None)
    past = case.histories(case.fitted.closure, case.last_start(), 3, 0)
    np.testing.assert_allclose(past[:, case.record.feature_channels], np.cos(past[:, :1]))


@pytest.mark.parametrize("driver", [{"period": 2}, {"inputs": "pump"}])
def test_a_stepper_that_looks_ahead_gets_the_drivers_of_that_time(driver, rng):
    t = np.arange(300) / 10
    y = np.sin(np.pi * t) if "period" in driver else rng.standard_normal(len(t))
    x = np.append(0, np.cumsum((y[1:] + y[:-1]) / 20))  # the trapezoidal rule for dx/dt = y
    data = {"time": t, "x": x, "y": y, "pump": y}
    options = {"m": -1, "n": 0, "first_lag": 1, "basis": "pod", "ridge": 0, "noise": "none"}
    model = md.fit(
        data, "x", "y", dynamics=lambda x: 0 * x, stepper="interpolated", **options, **driver
    )
    past = data | {"x": np.where(np.arange(300) < 280, x, np.nan)}
    np.testing.assert_allclose(md.forecast(model, past, 20)["x"][0, 0], x[279:], atol=1e-9)
