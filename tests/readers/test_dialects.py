"""Each kind of awkward record, on an input of our own, and random tables in random dialects."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.data.series import series_of
from missingdyn.options import ReadOptions, RecordOptions
from missingdyn.readers.sources import read_tables
from tests.examples import oscillation

VALUES = (oscillation(96)["u"].values + 20).round(2)
FIXED = {"m": 1, "n": 0, "basis": "pod"}


@pytest.fixture
def read(tmp_path):
    def series(content, x=None, dt=None, **options):
        if isinstance(content, str):
            (tmp_path / "data").write_text(content)
            content = tmp_path / "data"
        return series_of(read_tables(content, ReadOptions(**options)), x, (), RecordOptions(dt))

    return series


def lines(times, values=VALUES, head="time,x\n", mark=","):
    return head + "".join(f"{t}{mark}{v}\n" for t, v in zip(times, values, strict=False))


def first(series):
    return series.record.x[0, 0]


@pytest.mark.parametrize("mark", ["-999", "-7777", "1E+30", "99999", "XX", "****"])
def test_a_repeated_mark_is_missing_with_a_note_and_an_option(read, mark):
    cells = [mark if k in (5, 40, 41) else v for k, v in enumerate(VALUES)]
    found = read(lines(range(96), cells))
    np.testing.assert_array_equal(
        first(found), np.where(np.isin(range(96), (5, 40, 41)), np.nan, VALUES)
    )
    assert "missing='none'" in found.notes[0]


@pytest.mark.parametrize(
    "values",
    [
        np.where(np.arange(96) == 30, 500, VALUES),
        np.where(np.arange(96) % 24 < 8, 1000, VALUES),
        np.where(np.arange(96) % 7 < 2, 100, 0),
        np.where(np.arange(96) % 9 == 0, 0, VALUES),
    ],
    ids=["spike", "on level", "switch", "zeros"],
)
def test_a_real_value_is_not_taken_for_a_mark(read, values):
    np.testing.assert_array_equal(first(read(lines(range(96), values))), values)


def test_cf_ranges_and_unwritten_records_are_masked_as_netcdf4_does(read, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time")
        file.createVariable("time", "f8", "time")[:] = np.arange(96)
        x = file.createVariable("x", "i2", "time")
        x.setncatts({"scale_factor": 0.01, "valid_max": np.int16(2500)})
        x[:90] = VALUES[:90]
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["x"][:].filled(np.nan)
    assert np.isnan(expected).sum() > 6
    np.testing.assert_allclose(first(read(tmp_path / "a.nc")), expected)


HEADERS = {
    "units row": "time depth\nh m\n",
    "fields": "#! FIELDS time depth\n#! SET low 0\n",
    "grace": '# made by hand\n@ title "a b"\n@ xaxis label "Time (ps)"\n@ s0 legend "depth"\n',
    "remark below": "# time depth\n# values are not yet checked\n",
}


@pytest.mark.parametrize("kind", HEADERS)
def test_headers(read, kind):
    found = read(lines(range(0, 192, 2), head=HEADERS[kind], mark=" "), "depth")
    np.testing.assert_array_equal(first(found), VALUES)
    assert found.record.dt == 2


def test_a_resumed_log_and_a_cell_of_two_lines(read):
    head = "Step Temp\n"
    log = lines(range(50), head=head, mark=" ") + "Loop time of 3 s on 1 procs\n"
    np.testing.assert_array_equal(
        first(read(log + lines(range(49, 96), VALUES[49:], head, " "))), VALUES
    )
    remarks = [
        f'{v},"{"two" + chr(10) + "lines" if k == 7 else "ok"}"' for k, v in enumerate(VALUES)
    ]
    np.testing.assert_array_equal(first(read(lines(range(96), remarks, "time,x,remark\n"))), VALUES)


def test_a_table_of_years_by_months(read):
    rows = [" ".join(map(str, row)) for row in VALUES.reshape(8, 12)]
    found = read(lines(range(1990, 1998), rows, "", " "))
    np.testing.assert_array_equal(first(found), VALUES)
    assert (str(found.timeline.step), found.timeline.times[13]) == (
        "1 month",
        np.datetime64("1991-02"),
    )
    assert read(lines(range(1990, 1998), rows, "", " "), table="plain").record.nx == 12


HOURS = pd.date_range("2023-03-24", periods=96, freq="h", tz="Europe/Paris")
CLOCKS = {
    "jitter": (HOURS.tz_convert(None) + pd.to_timedelta(np.arange(96) % 3, "s"), "1 hour"),
    "offsets": (HOURS, "1 hour"),
    "local days": (pd.date_range("2023-03-01", periods=96, tz="Europe/Paris"), "1 day"),
    "dots": (HOURS.tz_convert(None).strftime("%Y-%m-%d %H.%M.%S"), "1 hour"),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_clocks(read, kind):
    times, step = CLOCKS[kind]
    found = read(lines(times))
    np.testing.assert_array_equal(first(found), VALUES)
    assert str(found.timeline.step) == step


def test_trajectories_in_one_table_or_one_array(read):
    table = lines(
        np.tile(range(32), 3), [f"{v},{k // 32}" for k, v in enumerate(VALUES)], "t,x,case\n"
    )
    block = np.stack([VALUES, -VALUES], axis=-1).reshape(3, 32, 2)
    for found in (read(table, "x"), read(block, dt=1)):
        assert found.record.spans(0) == [(0, 32), (33, 65), (66, 98)]


def test_holes_in_an_index_are_gaps(read):
    assert read(pd.DataFrame({"x": VALUES}).drop([10, 11]), dt=1).record.spans(0) == [
        (0, 10),
        (11, 95),
    ]


def test_a_masked_field_of_three_dimensions_comes_back_on_its_grid(rng):
    values = rng.standard_normal((2, 96, 3, 2))
    values[1, :, 2, 0] = np.nan
    field = xr.Dataset(
        {
            "t2": (("level", "time", "lat", "lon"), values),
            "lat_bnds": (("lat", "nv"), np.ones((3, 2))),
        },
        {"time": range(96), "lat": [0, 30, 60]},
    )
    start = md.forecast(md.fit(field, **FIXED), field, 2)["t2"].isel(start=0, member=0, lead=0)
    np.testing.assert_array_equal(start.transpose("level", "lat", "lon"), values[:, -1])


def test_months_keep_their_epoch_and_a_cut_cdf5_file_is_refused(read, tmp_path):
    data = xr.Dataset(
        {"x": ("time", VALUES)}, {"time": ("time", range(96), {"units": "months since 1960-01-01"})}
    )
    data.to_netcdf(tmp_path / "a.nc", engine="netcdf4", format="NETCDF3_64BIT_DATA")
    assert read(tmp_path / "a.nc").timeline.times[14] == np.datetime64("1961-03")
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-20])
    with pytest.raises(md.InputError, match="truncated"):
        read(tmp_path / "a.nc")


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("end", ["xlsx", "ods", "parquet", "zarr"])
def test_sheets_parquet_and_zarr(read, tmp_path, end):
    frame, path = (
        pd.DataFrame({"x": VALUES}, pd.date_range("2020", periods=96, freq="h", name="when")),
        tmp_path / f"a.{end}",
    )
    writers = {"parquet": frame.to_parquet, "zarr": frame.to_xarray().to_zarr}
    writers.get(end, frame.to_excel)(path)
    np.testing.assert_array_equal(first(read(path)), VALUES)
    assert str(read(path).timeline.step) == "1 hour"


def test_labels_are_matched_by_name_and_other_data_are_refused():
    data = oscillation().to_dataarray("site", name="x").assign_attrs(units="K")
    model = md.fit(data, **FIXED)
    xr.testing.assert_equal(md.forecast(model, data, 3), md.forecast(model, data[::-1], 3))
    with pytest.raises(md.InputError, match="other labels along 'site'"):
        md.forecast(model, data.assign_coords(site=["u", "w"]), 3)
    with pytest.raises(md.InputError, match=r"in degC, but the first file has it in K"):
        md.fit([data, data.assign_attrs(units="degC")], **FIXED)


def test_similar_names_stay_apart():
    data = oscillation().rename(u="+a", v="-a")
    result = md.forecast(md.fit(data, **FIXED), data, 1).isel(start=0, member=0, lead=0)
    assert [v.item() for v in result.data_vars.values()] == [
        data[n].values[-1] for n in ("+a", "-a")
    ]


def test_the_model_says_which_axis_of_a_short_array_is_time(rng):
    data = rng.standard_normal((200, 5))
    result = md.forecast(md.fit(data, dt=1, **FIXED), data[-3:], 1)
    np.testing.assert_array_equal(result.isel(start=0, member=0, lead=0).to_dataarray(), data[-1])


@pytest.mark.parametrize("seed", range(60))
def test_a_random_table_reads_back(read, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    rows = 30_000 if seed % 20 == 0 else int(rng.integers(40, 200))  # the largest go the quick way
    values = (rng.standard_normal((rows, 3)) * pick(1, 30) + pick(0, 15)).round(4)
    values[rng.choice(rows, 3, replace=False), rng.integers(3)] = np.nan
    mark, decimal = pick((",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), ("|", "."))
    dates = pd.date_range("2019-12-20", periods=rows, freq=pick("D", "h", "10min"))
    times = pick(
        np.arange(rows) * 5, dates.strftime("%Y-%m-%dT%H:%M"), dates.strftime("%Y/%m/%dT%H:%M:%S")
    )
    frame = pd.DataFrame(values, pd.Index(times, name=pick("time", "Date", "t")), ["a", "b", "c"])
    missing = pick("NA", "NaN", "-9999", "MM", "-" if mark == " " else "")
    head, body = (
        frame[:: pick(1, -1)].to_csv(sep=mark, decimal=decimal, na_rep=missing).split("\n", 1)
    )
    units = pick("", mark.join(["-", "m", "m/s", "K"]) + "\n")
    text = pick("", "# a remark\n", "Station 12\n\n") + head + "\n" + units + body
    found = read(text.replace("\n", pick("\n", "\r\n")), ["a", "b", "c"])
    np.testing.assert_allclose(found.record.x[:, 0].T, values, rtol=1e-15)
