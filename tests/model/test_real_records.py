"""Inputs, cycles, trends, measurement noise and fields."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md
from benchmarks.fits import waves
from tests.examples import driven, oscillation

FIXED = {"m": 1, "n": 0, "basis": "pod"}

pytestmark = pytest.mark.slow


def until(data, time):
    return data.assign(x=data["x"].where(data["time"] <= time))


def rmse(model, data, steps):
    return md.verify(model, data, steps)["rmse"].isel(variable=0, lead=-1).to_series()


@pytest.mark.parametrize("basis", ["pod", "hermite", "kernel", "diffusion", "narma", "auto"])
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_a_driven_system_is_followed_to_its_noise(basis, hasty):
    model = md.fit(driven(), inputs="u", m=1, n=0, basis=basis, degree=2, centres=40)
    assert model.inputs == ("u",)
    assert rmse(model, driven(seed=1), 30)["closure"] == pytest.approx(0.1 / 0.6, rel=0.2)


def test_the_coefficients_are_those_of_the_equation():
    data = driven(noise=0)
    data["u"] = 10 * data["u"] + 5
    table = md.fit(data, inputs="u", m=0, n=0, input_lags=2, basis="pod", ridge=0).coefficients
    expected = {"1": -0.25, "x[lag 0]": -0.2, "u[lag 0]": 0.1, "u[lag 1]": 0, "u[lag 2]": -0.05}
    assert table.set_index("term")["coefficient"].to_dict() == pytest.approx(expected, abs=1e-9)


def test_polynomial_coefficients_are_multiplied_out():
    x = [0.3]
    for _ in range(500):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    table = md.fit({"x": x}, dt=1, m=0, n=0, basis="hermite", degree=3, ridge=0).coefficients
    np.testing.assert_allclose(table["coefficient"], [0, 2.9, -3.9, 0], atol=1e-9)


@pytest.mark.parametrize("noise", [None, 0.05])
def test_nothing_later_changes_a_forecast(noise):
    data = driven(300)
    model = md.fit(data, inputs="u", period=12, trend=True, observation_noise=noise, **FIXED)
    changed = data.copy(deep=True)
    changed["x"][201:] += 1
    changed["u"][206:] += 1
    before, after = (
        md.forecast(model, d, 10, every=1)["x"].sel(start=200) for d in (data, changed)
    )
    np.testing.assert_array_equal(before[:, :6], after[:, :6])
    assert (before[:, 6:] != after[:, 6:]).all()


def test_future_inputs_come_from_empty_rows_or_a_second_file():
    data = driven()
    model, past = md.fit(data, inputs="u", **FIXED), data.isel(time=slice(1191))
    from_rows = md.forecast(model, until(data, 1190), 9)
    xr.testing.assert_equal(from_rows, md.forecast(model, past, 9, future=data[["u"]]))
    with pytest.raises(md.InputError, match="first missing time is 1200"):
        md.forecast(model, until(data, 1190), 10)


def test_the_drift_gets_the_time_and_the_inputs():
    t = np.arange(300) / 10
    data = pd.DataFrame({"t": t, "x": np.sin(t) + t**2 / 2 + 3 * t, "u": t})
    model = md.fit(
        data,
        inputs="u",
        dynamics=lambda x, t, u: np.cos(t) + u,
        m=-1,
        n=0,
        input_lags=-1,
        basis="pod",
    )
    np.testing.assert_allclose(md.expectation(model, data), 3, atol=1e-5)


def test_a_lasting_trend_is_restored_unless_the_user_says_no():
    data = oscillation(1000)[["u"]]
    assert "trend" not in md.fit(data, **FIXED).summary
    data["u"] += 0.1 * data["time"]
    assert "trend" not in md.fit(data, trend=False, **FIXED).summary
    far = md.forecast(md.fit(data, **FIXED), data, 400).isel(lead=-1)
    assert far["u"].item() == pytest.approx(0.1 * far["valid_time"].item(), abs=1.5)


def test_the_summary_suggests_observation_noise_only_for_noisy_data(rng):
    clean = np.sin(np.arange(3000) / 7) + np.sin(np.arange(3000) / 17)
    for size, suggested in ((0, False), (0.1, True)):
        summary = md.fit({"x": clean + size * rng.standard_normal(3000)}, dt=1, **FIXED).summary
        assert ("observation_noise='auto'" in summary) == suggested


def test_a_large_field_is_reduced_and_scored_on_its_grid(tmp_path, hasty):
    data = waves(700, 16)
    md.save(md.fit(data.isel(time=slice(500))), tmp_path / "model.nc")
    model = md.load(tmp_path / "model.nc")
    assert "reduced to 6 patterns" in model.summary
    assert rmse(model, data.isel(time=slice(500, None)), 10)["closure"] == pytest.approx(
        0.5, rel=0.05
    )
    forecast = md.forecast(model, data, 2)["sst"].isel(start=0, member=0, lead=2)
    np.testing.assert_array_equal(forecast.isnull(), data["sst"][0].isnull())


TIMES = {
    "month ends": pd.date_range("1990-01-31", periods=403, freq="ME"),
    "business days": pd.bdate_range("2020-01-06", periods=403),
    "360 days": xr.date_range("0001-01-01", periods=403, calendar="360_day", use_cftime=True),
    "numbers": 7 + np.arange(403) / 4,
}


@pytest.mark.parametrize("kind", TIMES)
def test_valid_times_follow_the_calendar(kind):
    data = oscillation().assign_coords(time=TIMES[kind][:400])
    told = {"weekends": "skip"} if kind == "business days" else {}
    result = md.forecast(md.fit(data, **FIXED, **told), data, 3)
    np.testing.assert_array_equal(result["valid_time"][0], np.array(TIMES[kind][399:]))


def test_local_times_cross_daylight_saving():
    times = pd.date_range(end="2023-03-26 05:00", periods=405, freq="h", tz="Europe/Paris")
    data = oscillation().to_dataframe().set_axis(times[:400])
    result = md.forecast(md.fit(data, **FIXED), data, 5)
    np.testing.assert_array_equal(result["local_time"][0], times[399:].tz_localize(None))
