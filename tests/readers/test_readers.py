"""Each awkward file gives the clean file's record, or a message that says how to settle it."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import missingdyn as md
from missingdyn.data.series import series_of
from missingdyn.options import RecordOptions
from missingdyn.readers.table import Table
from tests.examples import oscillation

CLEAN = oscillation(60).round(2)
TIME, U, V = (CLEAN[name].values for name in ("time", "u", "v"))
ROWS = [[f"{cell:.2f}" for cell in row] for row in zip(TIME, U, V, strict=True)]
DAYS = pd.date_range("2021-01-01", periods=60)


def table(rows=ROWS, header=("time", "u", "v"), mark=",", end="\n"):
    return "".join(mark.join(row) + end for row in [header, *rows] if row is not None)


def dated(*formats, times=DAYS):
    return [[*map(t.strftime, formats), *row[1:]] for t, row in zip(times, ROWS, strict=False)]


def with_cell(cell, row=20, column=1):
    rows = [list(each) for each in ROWS]
    rows[row][column] = cell
    return table(rows)


@pytest.fixture
def series(tmp_path):
    def read(content, names=("u", "v"), dt=None, file="data", **options):
        path = tmp_path / file
        if isinstance(content, xr.Dataset):
            content.to_netcdf(path)
        elif callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return series_of([Table.of(md.read(path, **options))], names, (), RecordOptions(dt))

    return read


def assert_clean(found, step="0.5", hole=None, atol=1e-12):
    expected = np.stack([U, V])
    if hole is not None:
        expected[0, hole] = np.nan
    np.testing.assert_allclose(found.record.values[:, 0], expected, atol=atol)
    assert str(found.timeline.step) == step


TEXTS = {
    "plain": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": table(mark="\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "code page": table(header=("time (µs)", "u", "v")).encode("cp1252"),
    "decimal commas": table(mark=";").replace(".", ","),
    "quoted decimal commas": table([[f'"{c}"' for c in r] for r in ROWS]).replace(".", ","),
    "title rows": "Buoy 7, north site\nExported 2024-03-01\n\n" + table() + "End of data\n",
    "blank rows": table(end="\n\n") + ",,\n",
    "commented header": "# made by a script\n# " + table(mark=" "),
    "row of units": table([["(s)", "(m)", "(m)"], *ROWS]),
    "quoted numbers": table([[f'"{cell}"' for cell in row] for row in ROWS]),
    "letter case and spaces": table(header=("TIME ", " U", "V"), mark=", "),
    "aligned columns": table([[cell.rjust(9) for cell in row] for row in ROWS], mark=" "),
    "time last": table([[*r[1:], r[0]] for r in ROWS], ("u", "v", "t")),
    "newest first": table(ROWS[::-1]),
    "full-width digits": table().replace("0.", "\uff10\uff0e"),
    "old Mac line ends": table(end="\r"),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text(series, kind):
    steps = {"code page": "0.5 µs", "row of units": "0.5 seconds"}
    assert_clean(series(TEXTS[kind]), steps.get(kind, "0.5"))


def test_columns_without_a_header_are_named_by_position(series):
    assert_clean(series(table(header=None, mark="\t"), ("2", "3")))


def test_a_file_without_times_needs_dt(series):
    content = table([row[1:] for row in ROWS], ("u", "v"))
    with pytest.raises(md.InputError, match=r"no time axis\. Give dt="):
        series(content)
    assert series(content, dt=0.25).record.dt == 0.25


def test_a_name_in_another_code_page_needs_the_encoding(series):
    content = table(header=("time", "уровень", "v")).encode("cp1251")
    assert_clean(series(content, ("уровень", "v"), encoding="cp1251"))
    assert "encoding=" in series(content, ("v",)).notes[0]


HOURS, MONTHS = (pd.date_range("2020-11-01", periods=60, freq=f) for f in ("6h", "MS"))
DATES = {
    "ISO": (dated("%Y-%m-%d"), ["date"], "1 day"),
    "day first": (dated("%d/%m/%Y"), ["date"], "1 day"),
    "month first": (dated("%m/%d/%Y"), ["date"], "1 day"),
    "month names": (dated("%d %b %Y"), ["date"], "1 day"),
    "packed": (dated("%Y%m%d"), ["date"], "1 day"),
    "date and time": (dated("%Y/%m/%d", "%H:%M", times=HOURS), ["Date", "Time (GMT)"], "6 hours"),
    "calendar months": (dated("%Y-%m", times=MONTHS), ["month"], "1 month"),
    "year and month": (dated("%Y", "%m", times=MONTHS), ["year", "month"], "1 month"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates(series, kind):
    rows, names, step = DATES[kind]
    assert_clean(series(table(rows, (*names, "u", "v"))), step)


def test_ambiguous_dates_and_commas_are_settled_by_an_option(series):
    dates = table(dated("%d/%m/%Y", times=DAYS[:10]))
    with pytest.raises(md.InputError, match=r"two ways\. Give dates='day-first'"):
        series(dates)
    assert str(series(dates, dates="day-first").timeline.step) == "1 day"
    commas = table([[str(k), f"1,{k:03}", "2"] for k in range(30)], mark=";")
    with pytest.raises(md.InputError, match=r"line 2.*decimal="):
        series(commas)
    assert series(commas, decimal=",").record.values[0, 0, 5] == 1.005
    assert series(commas, decimal=".").record.values[0, 0, 5] == 1005


@pytest.mark.parametrize("cell", ["", "-", "NA", "NaN", "#N/A", "inf"])
def test_missing_cells(series, cell):
    found = series(with_cell(cell))
    assert_clean(found, hole=20)
    assert "1 samples with missing values" in found.notes[-1]


@pytest.mark.parametrize("mark", ["-999", "-999.9", "9999", "1e36", "-99.99"])
def test_a_sentinel_is_never_fitted_silently(series, mark):
    with pytest.raises(md.InputError, match="missing="):
        series(with_cell(mark))
    assert_clean(series(with_cell(mark), missing=mark), hole=20)
    assert series(with_cell(mark), missing="none").record.values[0, 0, 20] == float(mark)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("10.2", column=0), "line 22: the times are uneven"),
        (with_cell("9.5", column=0), "line 22: the time 9.5 is duplicated"),
        (with_cell("1.2.3"), "line 22: '1.2.3' is not a number"),
        (with_cell("ca. 3", row=0), "line 2: 'ca. 3' is not a number"),
        (with_cell("1,2"), "line 22: 4 cells"),
        ("", "no rows of numbers"),
        ("time,u,v\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\x01", "is not text"),
    ],
    ids=lambda value: value if len(value) < 50 and isinstance(value, str) else "",
)
def test_a_broken_table_is_refused_with_the_place(series, content, message):
    with pytest.raises(md.InputError, match=message):
        series(content)


def test_a_gap_in_time_parts_the_record(series):
    found = series(table(ROWS[:20] + ROWS[25:]))
    assert found.record.spans(2) == [(2, 20), (23, 56)]


def timed(values, **attrs):
    return CLEAN.assign_coords(time=("time", values, attrs))


NETCDF = {
    "netCDF 4": (CLEAN, "0.5"),
    "netCDF 3": (lambda path: CLEAN.to_netcdf(path, format="NETCDF3_CLASSIC"), "0.5"),
    "another name": (CLEAN.rename(time="valid_time"), "0.5"),
    "time is not the index": (CLEAN.rename_dims(time="obs").reset_index("time"), "0.5"),
    "extra axes of length one": (CLEAN.expand_dims(["lat", "lon"]), "0.5"),
    "calendar months": (timed(MONTHS), "1 month"),
    "360-day calendar": (
        timed(np.arange(60) * 30 + 15, units="days since 0001-01-01", calendar="360_day"),
        "1 month",
    ),
    "no leap years": (
        timed(np.arange(60) + 30, units="days since 2000-01-01", calendar="noleap"),
        "1 day",
    ),
    "undecodable units": (timed(np.arange(60), units="months since 1960-01-01"), "1 month"),
    "float32 times": (timed(np.float32(5000 + 0.01 * np.arange(60))), "0.01"),
}


@pytest.mark.parametrize("kind", NETCDF)
def test_netcdf(series, kind):
    content, step = NETCDF[kind]
    assert_clean(series(content), step)


def test_time_may_be_on_either_axis(series):
    state = CLEAN.to_dataarray("site", name="state")
    for array in (state, state.T):
        assert_clean(series(array.to_dataset(), ["state"]))


def test_packed_integers_fill_values_and_plain_integers(series):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 3, "_FillValue": -32768}
    holed = CLEAN.assign(u=CLEAN["u"].where(TIME != 10))
    assert_clean(series(lambda p: holed.to_netcdf(p, encoding={"u": packing})), hole=20, atol=1e-9)
    counts = series((CLEAN * 10 + 128).astype("uint8"))
    assert np.diff(counts.record.values).min() < 0


def hdf5(path, user_block=0):
    with h5py.File(path, "w", userblock_size=user_block) as file:
        file.update({"run/t": TIME, "run/u": U[None], "run/v": V})


@pytest.mark.parametrize(
    ("file", "write"),
    [
        ("a.h5", hdf5),
        ("version 7.3.mat", lambda path: hdf5(path, 512)),
        ("a.mat", lambda path: savemat(path, {"t": TIME, "u": U[:, None], "v": V, "note": "text"})),
        ("struct.mat", lambda path: savemat(path, {"run": {"t": TIME, "u": U, "v": V}})),
        ("a.npz", lambda path: np.savez(path, t=TIME, u=U, v=V)),
        ("records.npy", lambda path: np.save(path, np.rec.fromarrays([TIME, U, V], names="t,u,v"))),
    ],
)
def test_array_files(series, file, write):
    assert_clean(series(write, file=file))


def test_a_bare_array_has_time_along_its_longer_axis(series):
    for array in (np.stack([TIME, U, V]), np.stack([TIME, U, V]).T):
        assert_clean(series(lambda path, a=array: np.save(path, a), ("2", "3"), file="a.npy"))


def test_pickles_are_refused(series):
    with pytest.raises(md.InputError, match="pickled"):
        series(lambda path: np.save(path, np.array([{}, {}])), file="a.npy")


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_is_named_as_such(series, tmp_path, kind):
    CLEAN.to_netcdf(tmp_path / "whole.nc", format=kind)
    with pytest.raises(md.InputError, match="truncated"):
        series((tmp_path / "whole.nc").read_bytes()[:-300])
