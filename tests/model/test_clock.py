"""Later data are placed on the model's clock. Each record is a pure wave, whose future is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md

NO_MEMORY = {"m": 0, "n": 0, "basis": "pod", "noise": "none"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wave(times, period=12, first=0):
    """With the noise, the closure must rely on the cycle and not on the last value."""
    steps = first + np.arange(len(times))
    truth = np.sin(2 * np.pi * steps / period)
    seen = truth + 0.01 * np.random.default_rng(0).standard_normal(len(times))
    return xr.Dataset({"v": ("time", seen), "truth": ("time", truth)}, {"time": times})


def ahead(model, data, **options):
    return md.forecast(model, data, 6, **options)["v"].values.ravel()[1:]


def frame(data, times):
    return pd.DataFrame({"time": times, "v": data["v"].values})


COUNT = np.arange(600)
AXES = {
    "years to three decimals": (1980 + COUNT / 12).round(3),
    "years to two decimals": (1980 + COUNT / 12).round(2),
    "sevenths": (COUNT / 7).round(2),
    "single precision": (5000 + COUNT * 0.05).astype("f4"),
    "jitter": COUNT + np.random.default_rng(0).uniform(-0.04, 0.04, 600),
    "milliseconds": pd.date_range("2024-05-01", periods=600, freq="ms"),
    "business days": pd.bdate_range("2020-01-06", periods=600),
    "four weeks": pd.date_range("1990-01-01", periods=600, freq="28D"),
    "durations": pd.to_timedelta(COUNT, "h"),
    "no leap years": xr.date_range("0001-01-01", periods=600, calendar="noleap", use_cftime=True),
}


@pytest.mark.parametrize("kind", AXES)
def test_a_few_later_rows_forecast_as_the_whole_record_does(kind):
    data = wave(AXES[kind])
    told = NO_MEMORY | ({"weekends": "skip"} if kind == "business days" else {})
    model = md.fit(data.isel(time=slice(400)), "v", dt=1, period=12, trend=True, **told)
    for end in (590, 593):
        whole = md.forecast(model, data.isel(time=slice(end)), 6)
        np.testing.assert_allclose(whole["v"][0, 0, 1:], data["truth"][end : end + 6], atol=0.02)
        for rows in (1, 2, 3, 10):
            short = md.forecast(model, data.isel(time=slice(end - rows, end)), 6)
            xr.testing.assert_allclose(short, whole, atol=1e-9)


def test_times_between_the_ticks_keep_their_phase():
    model = md.fit(wave(1.0 * COUNT), "v", period=12, **NO_MEMORY)
    later = wave(700.3 + COUNT[:26], first=700.3)
    np.testing.assert_allclose(
        ahead(model, later.isel(time=slice(20))), later["truth"][20:], atol=0.02
    )


def test_numbers_in_another_unit_are_converted_and_another_epoch_is_refused():
    data = wave(1.0 * COUNT)
    data["time"].attrs["units"] = "days since start"
    model = md.fit(data, "v", period=12, **NO_MEMORY)
    hours = data.assign_coords(time=("time", 24.0 * COUNT, {"units": "hours since start"}))
    np.testing.assert_allclose(ahead(model, hours), ahead(model, data))
    assert md.forecast(model, hours, 1)["valid_time"].values.tolist() == [[599 * 24, 600 * 24]]
    hours["time"].attrs["units"] = "hours since launch"
    with pytest.raises(md.InputError, match=r"count from start.*from launch"):
        ahead(model, hours)


def test_trajectories_with_rounded_times_share_one_clock():
    data = wave(AXES["years to three decimals"])
    pieces = [data.isel(time=slice(first, first + 7)) for first in range(0, 590, 10)]
    model = md.fit([*pieces, data], "v", period=1, **NO_MEMORY)
    np.testing.assert_allclose(ahead(model, pieces[-1]), data["truth"][587:593], atol=0.02)


def test_another_calendar_is_refused_only_where_the_time_matters():
    def days(calendar):
        return wave(xr.date_range("2000", periods=200, calendar=calendar, use_cftime=True))

    model = md.fit(days("360_day"), "v", period=12, **NO_MEMORY)
    with pytest.raises(md.InputError, match=r"calendar is 360_day.*standard"):
        ahead(model, days("standard"))
    with pytest.raises(md.InputError, match="calendar is 360_day"):
        md.fit([days("360_day"), days("noleap")], "v", period=12, **NO_MEMORY)
    model = md.fit(days("360_day"), "v", dynamics=lambda t, x: -x, **NO_MEMORY)
    np.testing.assert_allclose(ahead(model, days("standard")), ahead(model, days("360_day")))
    model = md.fit(days("gregorian"), "v", period=12, **NO_MEMORY)
    plain = wave(pd.date_range("2000", periods=200))
    np.testing.assert_allclose(ahead(model, plain), ahead(model, days("gregorian")))


HOURS = pd.date_range("2023-03-01", periods=700, freq="h", tz="Europe/Paris")
WALL, CHANGE = HOURS.tz_localize(None), 602


@pytest.mark.parametrize("end", [500, CHANGE - 3, 690])
@pytest.mark.parametrize("rows", [1, 150])
def test_the_zone_of_the_fit_holds_for_later_local_times(end, rows, tmp_path):
    data = wave(np.arange(700), 24)
    table = frame(data, WALL)
    fitted = md.fit(table[:400], "v", time_zone="Europe/Paris", period=24, **NO_MEMORY)
    md.save(fitted, tmp_path / "model.nc")
    model, later = md.load(tmp_path / "model.nc"), slice(end - rows, end)
    elsewhere = frame(data, HOURS.tz_convert("Asia/Tokyo"))[later]
    in_utc = frame(data, HOURS.tz_convert(None))[later]
    frame(data, HOURS.tz_convert("UTC").strftime("%FT%TZ"))[later].to_csv(tmp_path / "z.csv")
    for each in (table[later], elsewhere, md.read(in_utc, time_zone="UTC"), tmp_path / "z.csv"):
        np.testing.assert_allclose(ahead(model, each), data["truth"][end : end + 6], atol=0.02)
    labels = md.forecast(model, table[later], 6)["valid_time"][0]
    np.testing.assert_array_equal(labels, WALL[end - 1 : end + 6])


def test_times_with_a_zone_are_refused_by_a_cycle_that_was_fitted_without_one():
    data = wave(np.arange(700), 24)
    model = md.fit(frame(data, WALL)[:400], "v", period=24, **NO_MEMORY)
    with pytest.raises(md.InputError, match=r"named no zone.*Europe/Paris"):
        ahead(model, frame(data, HOURS))


def test_daylight_saving_keeps_labels_and_inputs(rng, tmp_path):
    pump = rng.standard_normal(700)
    table = pd.DataFrame({"time": WALL, "v": 3 * pump, "pump": pump})
    model = md.fit(table, "v", inputs="pump", ridge=0, time_zone="Europe/Paris", **NO_MEMORY)
    result = md.forecast(model, table, 1, every=1)
    np.testing.assert_array_equal(result["start"], WALL[1:-1])
    np.testing.assert_array_equal(result["valid_time"][:, 1], WALL[2:])
    end = CHANGE - 3
    found = ahead(model, table[:end], future=table[["time", "pump"]])
    np.testing.assert_allclose(found, table["v"][end : end + 6], atol=1e-9)
    table.assign(time=HOURS).to_csv(tmp_path / "offsets.csv", index=False)
    result = md.forecast(model, tmp_path / "offsets.csv", 1, every=1)
    np.testing.assert_array_equal(result["local_time"][:, 0], WALL[1:-1])


def test_without_times_a_cycle_is_refused_unless_the_data_begin_as_the_training_did():
    data = wave(COUNT)
    untimed = data.drop_vars("time")
    model = md.fit(untimed.isel(time=slice(400)), "v", dt=1, period=12, **NO_MEMORY)
    later, truth = {"time": slice(403, 590)}, data["truth"][590:596]
    np.testing.assert_allclose(ahead(model, untimed.isel(time=slice(590))), truth, atol=0.02)
    np.testing.assert_allclose(ahead(model, data.isel(later)), truth, atol=0.02)
    with pytest.raises(md.InputError, match="have no times"):
        ahead(model, untimed.isel(later))
    with pytest.warns(UserWarning, match="taken to begin at time 0"):
        md.fit([untimed, untimed], "v", dt=1, period=12, **NO_MEMORY)


def test_a_drift_that_reads_both_the_time_and_inputs_needs_the_clock():
    data = wave(1.0 * COUNT)
    options = {"inputs": "truth", "dynamics": lambda x, t, u: u + np.sin(t) - x}
    model = md.fit(data, "v", **options, **NO_MEMORY)
    with pytest.raises(md.InputError, match="same kind of time axis"):
        md.forecast(model, data.drop_vars("time"), 1, every=1)
