"""Kinds of file whose times, names or values are easily taken for something else."""

import decimal
import gzip
import resource

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import xarray as xr

import missingdyn as md
from tests.examples import LINEAR
from tests.processes import call, command

ROWS = 48
A, B = np.random.default_rng(3).uniform(1, 9, (2, ROWS)).round(2)
HOURS = pd.date_range("2019-08-30 01:00", periods=ROWS, freq="h")
SECONDS = 100 + 0.5 * np.arange(ROWS)


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def hours_to_24():
    begun = HOURS - pd.Timedelta(hours=1)
    return rows("{:%Y-%m-%d},{:02}:00,{}", begun, begun.hour + 1, A)


# The text, its times, and its variables.
TEXTS = {
    "units after slashes": (
        "dt (s)  0.5\n\na/V\ttime/s\tb/A\n" + rows("{}\t{}\t{}", A, SECONDS, B),
        SECONDS,
        {"a/V": A, "b/A": B},
    ),
    "names with spaces": (
        "#    Step No.    Time[s]   Wall Heat[W]\n"
        + rows("{:12} {:11} {:14}", range(ROWS), SECONDS, A),
        SECONDS,
        {"Wall Heat[W]": A},
    ),
    "the hour 24": ("Date,Time,a\n" + hours_to_24(), HOURS, {"a": A}),
    "a joined stamp": ("time,a\n" + rows("{:%Y%m%d:%H%M},{}", HOURS, A), HOURS, {"a": A}),
    "a separator at the end": ("t,a,\n" + rows("{},{},", SECONDS, A), SECONDS, {"a": A}),
    "a start and an increment": (
        "X,CH1,Start,Increment,\nSequence,Volt,100,0.5\n" + rows("{},{},", range(ROWS), A),
        SECONDS,
        {"CH1": A},
    ),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_times_and_variables_are_told_apart(kind, cli):
    text, times, variables = TEXTS[kind]
    with open("record.txt", "w") as file:
        file.write(text)
    found = md.read("record.txt")
    np.testing.assert_array_equal(found["time"], times)
    assert md.fit("record.txt", **LINEAR).x == tuple(variables)
    for name, values in variables.items():
        np.testing.assert_array_equal(found[name], values)
        assert name in cli("inspect", "record.txt")


def test_units_may_stand_above_the_names(tmp_path):
    (tmp_path / "a.csv").write_text("s,kW,m/s\nTime,a,b\n" + rows("{},{},{}", SECONDS, A, B))
    assert [md.read(tmp_path / "a.csv")[name].units for name in "ab"] == ["kW", "m/s"]


def test_vectors_in_nested_brackets_keep_every_component(tmp_path):
    body = rows("{}\t(({} {}) ({} {}))", SECONDS, A, B, -A, -B)
    (tmp_path / "a.dat").write_text("# Time\tloads(inner outer)\n" + body)
    found = md.read(tmp_path / "a.dat")
    np.testing.assert_array_equal(found["time"], SECONDS)
    np.testing.assert_array_equal(found.to_array()[-4:], [A, B, -A, -B])


def test_a_column_of_words_is_listed_as_such(cli):
    pd.DataFrame({"t": SECONDS, "a": A, "phase": ["rest", "load"] * 24}).to_csv(
        "a.csv", index=False
    )
    said = cli("inspect", "a.csv")
    assert "phase" in said
    assert "Correct it" not in said


def test_rows_of_events_between_the_readings_are_left_out():
    readings = pd.DataFrame({"time": HOURS, "a": A})
    events = pd.DataFrame({"time": HOURS[[5, 20]] + pd.Timedelta(minutes=23), "door": "opened"})
    table = pd.concat([readings, events]).sort_values("time", ignore_index=True)
    found, expected = (md.fit(each, "a", **LINEAR) for each in (table, readings))
    pd.testing.assert_frame_equal(found.coefficients, expected.coefficients)
    assert "gap" not in found.summary


def test_files_that_share_rows_are_one_record(tmp_path):
    table = pd.DataFrame({"time": HOURS, "a": A})
    table[:30].to_csv(tmp_path / "1.csv", index=False)
    table[25:].to_csv(tmp_path / "2.csv", index=False)
    found = md.fit([tmp_path / "1.csv", tmp_path / "2.csv"], **LINEAR)
    assert found.summary == md.fit(table, **LINEAR).summary


def test_days_written_as_numbers_in_netcdf_are_dates(tmp_path):
    days = pd.date_range("2011-01-20 12:00", periods=ROWS)
    time = ("time", days.strftime("%Y%m%d.5").astype(float), {"units": "day as %Y%m%d.%f"})
    xr.Dataset({"a": ("time", A)}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(md.read(tmp_path / "a.nc")["time"], days)


def test_valid_files_of_rarer_layouts_are_read(tmp_path):
    with h5py.File(tmp_path / "block.h5", "w", userblock_size=2048) as file:
        file["time"], file["a"] = SECONDS, A
    scipy.io.savemat(tmp_path / "old.mat", {"time": SECONDS, "a": A}, format="4")
    with h5py.File(tmp_path / "block.h5"):  # as it is after a look in a notebook
        for name in ("block.h5", "old.mat"):
            np.testing.assert_array_equal(md.read(tmp_path / name)["a"], A)
    with netCDF4.Dataset(tmp_path / "groups.nc", "w") as file:
        file.createDimension("time", ROWS)
        file.createVariable("time", "f8", "time")[:] = SECONDS
        file.createVariable("a", "f8", "time")[:] = A
        file.createGroup("inner").createVariable("b", "f8", "time")[:] = B
    np.testing.assert_array_equal(md.read(tmp_path / "groups.nc")["inner/b"], B)


def test_arrows_own_types_are_times_and_numbers():
    exact = [decimal.Decimal(f"{value:.2f}") for value in A]
    table = pa.table({"time": HOURS.tz_localize("UTC"), "a": exact})
    found = md.read(table.to_pandas(types_mapper=pd.ArrowDtype))
    np.testing.assert_array_equal(found["time"], HOURS)
    np.testing.assert_array_equal(found["a"], A)


@pytest.mark.slow
def test_a_sound_archive_is_not_called_damaged_for_lack_of_room(tmp_path):
    text = "t,a\n" + rows("{},1.5", range(20_000))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode()))

    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    said = call(command("inspect", tmp_path / "a.csv.gz"), 2, preexec_fn=with_little_room)
    assert "damaged" not in said
    assert "room" in said
