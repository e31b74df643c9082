"""What can mean two things is refused, and the option that the message names settles it."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import missingdyn as md
from tests.examples import LINEAR

X = np.random.default_rng(0).uniform(10, 30, 96).round(2)
HOURS = pd.date_range("2023-03-24", periods=96, freq="h", tz="Europe/Paris")


def written(tmp_path, **columns):
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("times", "option", "step"),
    [
        (HOURS.tz_localize(None), {"time_zone": "Europe/Paris"}, "2023-03-28T00"),
        (HOURS.tz_localize(None), {"time_zone": "UTC"}, "2023-03-28T02"),
        (pd.bdate_range(end="2023-03-23", periods=96), {"weekends": "skip"}, "2023-03-27"),
        (pd.bdate_range(end="2023-03-23", periods=96), {"weekends": "gaps"}, "2023-03-25"),
        (
            pd.date_range("2024-03-01", periods=28).strftime("%y-%m-%d"),
            {"dates": "year-first"},
            "2024-03-30",
        ),
    ],
)
def test_times(tmp_path, times, option, step):
    file = written(tmp_path, time=times, x=X[: len(times)])
    with pytest.raises(md.InputError, match=f"{next(iter(option))}="):
        md.fit(file, **LINEAR)
    model = md.fit(file, **LINEAR, **option)
    assert md.forecast(model, md.read(file, **option), 2)["valid_time"][0, -1] == np.datetime64(
        step
    )


@pytest.mark.parametrize("form", ["%y-%m-%d", "%d/%m/%y", "%m/%d/%y %I:%M %p", "%d.%m.%y"])
def test_two_digit_years_are_read_where_the_steps_tell_the_order(tmp_path, form):
    days = pd.date_range("1999-12-01", periods=96)
    found = md.read(written(tmp_path, date=days.strftime(form), x=X))
    np.testing.assert_array_equal(found["time"], days)


def test_two_digit_years_that_no_century_joins_are_refused(tmp_path):
    dates = [f"31/12/{year}" for year in range(40, 60)]
    with pytest.raises(md.InputError, match="four digits"):
        md.read(written(tmp_path, date=dates, x=X[:20]))


def test_business_hours_go_on_with_their_own_opening():
    hours = pd.date_range("2023-03-01", periods=106, freq=pd.offsets.BusinessHour(start="07:00"))
    frame = pd.DataFrame({"x": X}, hours[:96])
    found = md.forecast(md.fit(frame, **LINEAR), frame, 10)
    np.testing.assert_array_equal(found["valid_time"][0], hours[95:])


def test_a_round_number_far_from_the_others_may_be_a_dose_or_a_gap():
    spikes = np.where(np.isin(np.arange(96), [5, 40]), 500, X)
    data = {"t": np.arange(96), "x": X[::-1], "feed": spikes}
    np.testing.assert_array_equal(md.read(data)["feed"], spikes)
    assert md.fit(data, "x", inputs="feed", **LINEAR).inputs == ("feed",)
    with pytest.raises(md.InputError, match="holds 500, far from"):
        md.fit(data, "feed", **LINEAR)


@pytest.mark.parametrize("word", ["off", "XX", "999"])
def test_a_value_of_an_input_is_never_guessed_to_be_missing(tmp_path, word):
    power = [word if k % 9 == 4 else value for k, value in enumerate(X)]
    file = written(tmp_path, t=range(96), x=X[::-1], power=power)
    for data in (file, md.read(file)):
        with pytest.raises(md.InputError, match=f"{word}.*missing="):
            md.fit(data, "x", inputs="power", **LINEAR)
    assert "skipped" in md.fit(file, "x", inputs="power", missing=word, **LINEAR).summary


def test_a_plan_may_stay_at_the_level_none(tmp_path):
    rain = np.resize(["none", "heavy", "heavy", "none", "none"], 96)
    data = {"t": np.arange(96), "x": X, "rain": rain}
    model = md.fit(data, "x", inputs="rain", **LINEAR)
    plan = {"t": [96, 97], "rain": ["none", "none"]}
    found, expected = (
        md.forecast(model, data, 2, future=f) for f in (written(tmp_path, **plan), plan)
    )
    np.testing.assert_array_equal(found["x"], expected["x"])


@pytest.mark.parametrize("shape", [(50, 64), (40, 64, 64)])
def test_an_array_whose_longest_axis_need_not_be_time(shape, rng):
    with pytest.raises(md.InputError, match="time="):
        md.read(rng.standard_normal(shape))
    axis = "rows" if len(shape) == 2 else "axis_0"
    assert md.read(rng.standard_normal(shape), time=axis).sizes["time"] == shape[0]


def test_a_workbook_with_data_in_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.Series({"gain": 2, "slit": 5, "reads": 3}).to_excel(book, sheet_name="settings")
        pd.DataFrame({"t": range(96), "x": X}).to_excel(book, sheet_name="blank", index=False)
    np.testing.assert_array_equal(md.read(tmp_path / "a.xlsx")["x"], X)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.copy_worksheet(book["blank"])["XFD1048576"] = "stray"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(md.InputError, match="spans A1:XFD1048576"):
        md.read(tmp_path / "a.xlsx")
    book["blank Copy"].delete_cols(16384)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(md.InputError, match="sheets 'blank', 'blank Copy'"):
        md.read(tmp_path / "a.xlsx")


def test_times_in_two_units_are_refused():
    runs = [{f"time ({unit})": np.arange(20.0), "x": X[:20]} for unit in ("s", "ms")]
    with pytest.raises(md.InputError, match=r"ms.*seconds"):
        md.fit_equations(runs, dynamics=lambda x, k: -k * x, parameters={"k": 1})
