"""Files as instruments and archives write them."""

import bz2
import gzip
import lzma
import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import missingdyn as md
from missingdyn.data.series import series_of
from missingdyn.options import ReadOptions, RecordOptions
from missingdyn.readers import formats
from missingdyn.readers.sources import read_tables
from tests.examples import oscillation

A, B = (oscillation(100)[name].values.round(3) for name in "uv")
FIXED = {"m": 2, "n": 0, "basis": "pod"}
MINUTES = pd.date_range("2016-12-31 23:10", periods=100, freq="min")
HOURS = pd.date_range("2016-02-27", periods=100, freq="h")
DAYS = pd.date_range("2016-11-20", periods=100)


def by_default(data, **options):
    return series_of(read_tables(data, ReadOptions(**options)), None, (), RecordOptions())


def rows(form, times=range(100)):
    samples = enumerate(zip(times, A, B, strict=True))
    return "".join(form.format(k=k, t=t, a=a, b=b, s=k / 50) + "\n" for k, (t, a, b) in samples)


DATED = {
    "stamps": (
        "TIMESTAMP_FROM,TO,a,b,dead\n",
        "{t:%Y%m%d%H%M},{t:%Y%m%d%H}59,{a},{b},-9999",
        HOURS,
    ),
    "long stamps": ("site_id;WHEN;a;b\n", "17;{t:%Y%m%d%H%M%S};{a};{b}", MINUTES),
    "day of year": ("", "{t:%Y %j %H} {a} {b}", HOURS),
    "every part twice": ("Mesa\n", "{t:%Y %j %m %d %H %M} {a} {b}", MINUTES),
    "hhmm": ("Year,DOY,PST,a,b\n", "{t:%Y,%j,%H%M},{a},{b}", MINUTES),
    "a gauge first": ("", "0421 {t:%Y %m %d} {a} {b} A:e", DAYS),
    "other spellings": ("Jahr Monat Tag a b\n", "{t:%Y %m %d} {a} {b}", DAYS),
    "tabs and spaces": ("12.5\n300\nYR MNTH DY a(mm) b(C)\n", "{t:%Y %m %d}\t{a}\t{b}", DAYS),
}


@pytest.mark.parametrize("kind", DATED)
def test_the_columns_that_make_an_even_clock_are_the_time_and_no_state(kind, tmp_path):
    head, form, times = DATED[kind]
    (tmp_path / "data").write_text(head + rows(form, times))
    found = by_default(tmp_path / "data")
    np.testing.assert_array_equal(found.record.x[:, 0], [A, B])
    np.testing.assert_array_equal(found.timeline.times, times)


SETTINGS = "Maker\tACME\nSamples\t100\t100\nX0\t0.0\t0.0\nDelta_X\t0.02\t0.02\n***\nX\ta\tb\tNote\n"
STEPPED = {
    "settings above": SETTINGS + rows("{s}\t{a}\t{b}"),
    "a step in the header": SETTINGS + rows("\t{a}\t{b}"),
    "a rate in a remark": "# Sampling rate: 0.05 kHz\na,b\n" + rows("{a},{b}"),
    "settings beside": f"Points,100,,0,{A[0]},{B[0]}\nProbe,x10"
    + rows(",,,{s},{a},{b}").split("\n", 1)[1][1:],
    "numbered channels": "x-axis,1,2\nsecond,Volt,Ampere\n" + rows("{s},{a},{b}"),
    "a counter": '("Iteration" "a" "b" "sim-time" "CPU time")\n' + rows("{k} {a} {b} {s} {k}.5"),
    "vectors": "# Time\n" + rows("{s}   ({a} {b})"),
}


@pytest.mark.parametrize("kind", STEPPED)
def test_settings_counters_and_brackets_are_no_data(kind, tmp_path):
    (tmp_path / "data").write_text(STEPPED[kind])
    found = by_default(tmp_path / "data")
    np.testing.assert_array_equal(found.record.x[:, 0], [A, B])
    assert found.record.dt == pytest.approx(0.02)


def with_scales(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("tasks/u", data=np.column_stack([A, B]))
        for name, values in {
            "wall_time": np.arange(100) ** 1.1,
            "sim_time": np.arange(100) / 50,
        }.items():
            scale = file.create_dataset(f"scales/{name}", data=values)
            scale.attrs["CLASS"] = np.bytes_("DIMENSION_SCALE")  # as make_scale writes it


SIGNALS = np.array([(A, "a"), (B, "b")], dtype=[("values", object), ("label", object)])


@pytest.mark.parametrize(
    "write",
    [
        with_scales,
        lambda path: savemat(path, {"scope": np.column_stack([np.arange(100) / 50, A, B])}),
        lambda path: savemat(path, {"scope": {"time": np.arange(100) / 50, "signals": SIGNALS}}),
    ],
)
def test_arrays_that_carry_their_own_time(write, tmp_path):
    write(tmp_path / "data.mat")
    found = by_default(tmp_path / "data.mat")
    np.testing.assert_array_equal(found.record.x[:, 0], [A, B])
    assert found.record.dt == 0.02


def test_a_matlab_object_and_complex_values_are_refused(tmp_path):
    from scipy.io.matlab import MatlabObject

    savemat(tmp_path / "a.mat", {"ts": MatlabObject(np.zeros(1, [("x", float)]), "timeseries")})
    (tmp_path / "z.csv").write_text("t,z\n" + rows("{k},({a}+1.5j)"))
    for data, message in [(tmp_path / "z.csv", "complex"), (A + 1j, "complex")]:
        with pytest.raises(md.InputError, match=message):
            md.fit(data, dt=1, **FIXED)
    with pytest.raises(md.InputError, match=r"MATLAB object|no arrays of numbers"):
        md.read(tmp_path / "a.mat")


def test_what_is_left_out_or_doubtful_is_named_once(tmp_path):
    table = pd.DataFrame(
        {"Date": 45000 + np.arange(100), "a": A, "sky": "clear", "c": -999, "d": -999}
    )
    table.to_csv(tmp_path / "data", index=False)
    assert (
        "Left out sky (text), c (all missing), d (all missing)"
        in md.fit(tmp_path / "data", **FIXED).summary
    )
    serial, missing = md.read(tmp_path / "data").attrs["notes"]
    assert "serial dates" in serial and "-999 in 'c', 'd'" in missing


def test_dt_is_not_advised_where_it_would_fit_a_clock():
    table = pd.DataFrame({"a": A, "when": np.cumsum(1 + np.abs(B))})
    with pytest.raises(md.InputError, match="'when' may tell the time") as refusal:
        md.fit(table)
    assert "dt=" not in str(refusal.value)


def zipped(path, text):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "What this is")
        archive.writestr("../inner/table.csv", text)


def tarred(path, text):
    (plain := path.with_name("plain")).write_bytes(text)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(plain, "table.csv")


PACKERS = [
    zipped,
    tarred,
    *(lambda p, t, m=m: p.write_bytes(m.compress(t)) for m in (gzip, bz2, lzma)),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_is_read_unless_it_is_cut_or_unpacks_to_too_much(pack, tmp_path, monkeypatch):
    pack(path := tmp_path / "data", ("t,a,b\n" + rows("{k},{a},{b}")).encode())
    np.testing.assert_array_equal(md.read(path)["a"], A)
    monkeypatch.setattr(formats, "MAX_BYTES", 1000)
    with pytest.raises(md.InputError, match="unpacks to more than"):
        md.read(path)
    monkeypatch.undo()
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(md.InputError, match="truncated"):
        md.read(path)


def test_consecutive_files_are_one_record(tmp_path, cli):
    whole = xr.Dataset({"a": ("time", A)}, {"time": DAYS})
    for name, part in {"a_9": slice(40), "a_10": slice(40, 99), "a_11": slice(99, None)}.items():
        whole.isel(time=part).to_netcdf(f"{name}.nc")
    expected = md.forecast(md.fit(whole, **FIXED), whole, 2)
    for files in ("a_*.nc", sorted(tmp_path.glob("a_*"))):
        xr.testing.assert_allclose(md.forecast(md.fit(files, **FIXED), files, 2), expected)
    assert "Used 97 windows" in cli(
        "fit", "a_*.nc", "--x", "a", "-m", 2, "-n", 0, "--basis", "pod", "-o", "m.nc"
    )


@pytest.mark.parametrize(
    "frequency", ["SMS", "SME", "BME", "BMS", "BQE", "bh", "3B", "WOM-2TUE", "ME", "W"]
)
def test_dates_go_on_as_pandas_would_have_them(frequency):
    dates = pd.date_range("2003", periods=112, freq=frequency)
    frame = pd.DataFrame({"a": A}, dates[:100])
    model = md.fit(frame, **FIXED)
    assert "Used 97 windows." in model.summary
    for past in (frame, frame[-3:]):
        np.testing.assert_array_equal(md.forecast(model, past, 12)["valid_time"][0], dates[99:])


@pytest.mark.parametrize(("library", "maker"), [("pyarrow", "table"), ("polars", "DataFrame")])
def test_other_tables_keep_their_names_and_dates(library, maker):
    found = md.read(getattr(pytest.importorskip(library), maker)({"day": list(DAYS.date), "a": A}))
    np.testing.assert_array_equal(found["time"], DAYS)
    np.testing.assert_array_equal(found["a"], A)
