"""Tables as experimenters save them. Each is a decay at the rate 0.2, from several amounts."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import missingdyn as md

TIMES = np.array([0, 1, 2, 3, 5, 7, 10, 14.0])


def decays(label="subject", labels=("a", "b", "c"), repeats=1, delay=0.0):
    runs = []
    for k, name in enumerate(labels, 1):
        times = TIMES.repeat(repeats) + delay * k
        runs.append(pd.DataFrame({label: name, "time": times, "x": 4**k * np.exp(-0.2 * times)}))
    table = pd.concat(runs, ignore_index=True)
    return table.assign(x=table["x"] + 1e-3 * np.random.default_rng(0).normal(size=len(table)))


@pytest.fixture
def fitted(tmp_path):
    def fit(table, text=None, **options):
        (tmp_path / "a.csv").write_text(text or table.to_csv(index=False))
        law = {"dynamics": lambda x, k: -k * x, "parameters": {"k": 0.1}}
        return md.fit_equations(tmp_path / "a.csv", "x", **law, **options)

    return fit


def assert_right(model, count, runs=3):
    assert model.parameters.loc["k", "value"] == pytest.approx(0.2, rel=2e-3)
    assert f"{count} measurements in {runs} runs" in model.summary


RUNS = {
    "replicates": decays(repeats=2),
    "own times": decays(delay=0.01),
    "own times and no label": decays(delay=0.01).drop(columns="subject"),
    "numbered by dose": decays("dose", (1, 5, 20), delay=0.01),
    "in order of time": decays(repeats=2).sort_values("time"),
    "a label only once": decays().assign(subject=lambda t: t["subject"].where(t["time"] == 0)),
    "labels like comments": decays(labels=("a", "#2", "@home")),
    "only such labels": decays(labels=("#1", "#2", "#3")),
    "remarks": decays().assign(note=["seeded on ice", *[""] * 22, "frozen at once"]),
}


@pytest.mark.parametrize("kind", RUNS)
def test_every_row_counts_in_its_own_run(fitted, kind):
    assert_right(fitted(RUNS[kind]), len(RUNS[kind]))


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("name", ["compound", "medium"])
def test_words_that_may_name_variables_are_refused_by_their_column(fitted, name, repeats):
    table = decays(name, repeats=repeats)
    with pytest.raises(md.InputError, match=f"differ in '{name}'.*runs='{name}'.*pivot"):
        fitted(table)
    assert_right(fitted(table, runs=name), len(table))


def test_a_second_column_that_tells_rows_apart_is_refused(fitted):
    table = pd.concat([decays().assign(analyte=name) for name in ("parent", "product")])
    with pytest.raises(md.InputError, match="differ in 'analyte'"):
        fitted(table)


def test_settings_above_and_a_limit_of_detection(fitted):
    table = decays()
    text = table.assign(x=table["x"].map(lambda x: "<0.5" if x < 0.5 else x)).to_csv(index=False)
    settings = "Program,7.2,\n,,\nTray,Tray 3,\nWait,until warm,\nShake,,\nRead,,\nThen,,\n,595,\n"
    assert_right(fitted(None, settings + text), (table["x"] >= 0.5).sum())


def test_a_row_of_totals_is_no_run_and_a_spoilt_time_is_no_clock(tmp_path):
    text = decays().to_csv(index=False)
    (tmp_path / "a.csv").write_text(text + "Total,84,31.5\n")
    assert md.read(tmp_path / "a.csv")["line"].size == len(decays())
    rows = ["t,x", "about 0.00,1", *(f"{k}.25,{k}" for k in range(1, 9))]
    (tmp_path / "b.csv").write_text("\n".join(rows))
    with pytest.raises(md.InputError, match="about 0"):
        md.read(tmp_path / "b.csv", time="t")


def test_two_rows_that_differ_in_an_input_are_a_step():
    times = np.array([0, 1, 2, 3, 4, 4, 5, 6, 7, 8.0])
    power = np.repeat([0.0, 2.0], 5)
    table = pd.DataFrame({"t": times, "x": 2 - 2 * np.exp(-0.5 * (times - 4).clip(0)), "u": power})
    law = {"dynamics": lambda x, u, k: k * (u - x), "parameters": {"k": 0.3}}
    for data in (table, md.read(table)):
        model = md.fit_equations(data, "x", inputs="u", **law)
        assert model.parameters.loc["k", "value"] == pytest.approx(0.5, rel=1e-3)


MINUTES = np.arange(0, 3000, 45)
CLOCKS = {
    "Time": [f"{k // 60}:{k % 60:02}:00" for k in MINUTES],
    "Time (h:mm)": [f"{k // 60}:{k % 60:02}" for k in MINUTES],
    "Time (mm:ss)": [f"{k}:00" for k in MINUTES],
    "elapsed": [str(pd.Timedelta(minutes=int(k))) for k in MINUTES],
}


def assert_minutes(found):
    np.testing.assert_array_equal(
        (found["time"] - found["time"][0]) / np.timedelta64(1, "m"), MINUTES
    )


@pytest.mark.parametrize("name", CLOCKS)
def test_elapsed_time_as_a_clock(tmp_path, name):
    pd.DataFrame({name: CLOCKS[name], "x": np.sin(MINUTES)}).to_csv(tmp_path / "a", index=False)
    assert_minutes(md.read(tmp_path / "a"))


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
def test_elapsed_time_in_a_sheet(tmp_path, form):
    book = openpyxl.Workbook()
    book.active.append(["Time", "x"])
    for row, minutes in enumerate(MINUTES.tolist(), 2):
        book.active.append([datetime.timedelta(minutes=minutes), np.sin(minutes)])
        book.active.cell(row, 1).number_format = form
    book.save(tmp_path / "a.xlsx")
    assert_minutes(md.read(tmp_path / "a.xlsx"))


def test_inspect_counts_uneven_and_repeated_times_and_advises_no_loss(cli):
    decays(labels=["a"], repeats=3).to_csv("a.csv", index=False)
    said = cli("inspect", "a.csv")
    assert "8 distinct times" in said and "16 rows that share" in said
    assert not any(advice in said for advice in ("drop", "--time none", "Resample"))


@pytest.mark.parametrize("frame", ["{}", "Buoy 7\n\n{}End of data\n\n", "# é\n{},,\n"])
@pytest.mark.parametrize("middle", ["", "\n", "# paused\n", "the logger was moved\n"])
def test_a_long_table_reads_as_a_short_one_does(tmp_path, frame, middle, rng):
    times = pd.date_range("2020", periods=4000, freq="h", name="time")
    table = pd.DataFrame({"a": rng.normal(size=4000).round(4), "b": 1.5}, times)
    table.iloc[2000, 1] = np.nan
    lines = table.to_csv().splitlines(keepends=True)
    lines.insert(1500, middle)
    (tmp_path / "a.csv").write_bytes(frame.format("".join(lines)).encode("cp1252"))
    found = md.read(tmp_path / "a.csv")
    np.testing.assert_array_equal(found["time"], times)
    np.testing.assert_allclose(found.to_dataarray().T, table, rtol=1e-15)


def test_too_many_columns_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text(("1.5," * 20_001 + "\n") * 3)
    with pytest.raises(md.InputError, match="the limit is 20,000"):
        md.read(tmp_path / "a.csv")
