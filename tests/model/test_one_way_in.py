"""Later data are read as the training data were, and all is paired by label."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md
from tests.examples import LINEAR, driven, pumped


def path_of(model, data, steps=3, **options):
    return md.forecast(model, data, steps, **options)["x"].values.ravel()


@pytest.mark.parametrize(("code", "told"), [(-200, {"missing": -200}), (-999, {})])
def test_a_model_remembers_the_code_for_a_missing_value(code, told, tmp_path):
    table = pumped()[["t", "x"]]
    table.loc[[40, 120, 200], "x"] = code
    md.save(md.fit(table, **told, **LINEAR), tmp_path / "model.nc")
    model, later = md.load(tmp_path / "model.nc"), pumped(30, seed=1)[["t", "x"]]
    expected = path_of(model, later[:-1])
    later.loc[29, "x"] = code
    np.testing.assert_array_equal(path_of(model, later), expected)


def test_a_later_file_keeps_the_order_of_day_and_month(tmp_path):
    table = pumped(60)[["x"]]
    table.insert(0, "date", pd.date_range("2021-01-01", periods=60).strftime("%d/%m/%Y"))
    table.to_csv(tmp_path / "whole.csv", index=False)
    table[32:38].to_csv(tmp_path / "short.csv", index=False)  # 02/02 to 07/02
    found = md.forecast(md.fit(tmp_path / "whole.csv", **LINEAR), tmp_path / "short.csv", 1)
    assert found["valid_time"].values.ravel()[-1] == np.datetime64("2021-02-08")


def test_later_rows_out_of_order_are_not_taken_for_consecutive():
    table = pumped()[["t", "x"]]
    with pytest.raises(md.InputError, match="time"):
        md.forecast(md.fit(table, **LINEAR), table[:50].sample(frac=1, random_state=0), 1)


@pytest.fixture(scope="module")
def pump_model():
    return md.fit(pumped(), "x", inputs="u", **LINEAR)


def test_a_future_goes_to_the_series_of_its_label(pump_model):
    past = pd.concat([pumped(20, seed).assign(id=name) for seed, name in enumerate("AB")])
    plans = {name: pd.DataFrame({"t": [20], "u": [u]}) for name, u in (("B", 5.0), ("A", -5.0))}
    future = pd.concat(plan.assign(id=name) for name, plan in plans.items())
    together = md.forecast(pump_model, past, 1, future=future)["x"]
    for seed, name in enumerate("AB"):
        alone = path_of(pump_model, pumped(20, seed), 1, future=plans[name])
        np.testing.assert_allclose(together.sel(series=name).values.ravel(), alone)
    with pytest.raises(md.InputError, match="'B'"):
        md.forecast(pump_model, past, 1, future=plans["A"].assign(id="A"))
    with pytest.raises(md.InputError, match=r"future.*'u'"):
        md.forecast(pump_model, past, 1, future=future.drop(columns="u"))


def test_a_future_fills_a_gap_at_its_own_times(pump_model):
    whole = pumped(30)
    whole.loc[20:, "x"] = np.nan
    holed = whole.drop(index=[22, 23]).reset_index(drop=True)
    found = path_of(pump_model, holed, 7, future=whole.loc[22:23, ["t", "u"]])
    np.testing.assert_allclose(found, path_of(pump_model, whole, 7))


def test_cells_are_paired_by_the_names_of_their_dimensions(rng):
    dims, first = ("time", "row", "column"), rng.standard_normal((60, 4, 4))
    data = xr.Dataset({"q": (dims, first), "p": (dims, np.roll(first, 1, axis=0))})
    data["p"] = data["p"].transpose("time", "column", "row")
    model = md.fit(data, ["q", "p"], dt=1, periodic=True, neighbours=0, ridge=0, **LINEAR)
    found = md.forecast(model, data, 1)["p"].transpose(..., "row", "column")
    np.testing.assert_allclose(found.values[0, 0, 1], first[-1], atol=1e-6)


def test_the_member_of_an_archive_is_the_one_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        for level, name in enumerate(["licences.csv", "permits.csv"]):
            archive.writestr(name, pumped(20).assign(x=level).to_csv(index=False))
    assert md.read(tmp_path / "data.zip", sheet="licences.csv")["x"].values[0] == 0
    assert md.read(tmp_path / "data.zip", sheet="permits.csv")["x"].values[0] == 1
    with pytest.raises(md.InputError, match="Name one"):
        md.read(tmp_path / "data.zip", sheet="other.csv")


def test_a_variable_may_have_the_name_of_a_dimension_of_the_result():
    table = pumped().rename(columns={"x": "series", "u": "quantile"})
    result = md.forecast(md.fit(table, **LINEAR), [table, table[:99]], 1, quantiles=[0.5])
    starts = sorted(result[name].values[0].ravel()[0] for name in result.data_vars)
    np.testing.assert_allclose(starts, sorted(table.iloc[-1][["series", "quantile"]]))


def test_long_labels_and_times_keep_every_digit(cli):
    table = pumped()[["t", "x"]]
    table["t"] += 1_600_000_000_000
    labels = [9_780_000_000_001, 9_780_000_000_002]
    pd.concat(table.assign(id=label) for label in labels).to_csv("data.csv", index=False)
    md.save(md.fit(table, **LINEAR), "model.nc")
    cli("forecast", "model.nc", "data.csv", "--steps", 1, "-o", "out.csv")
    written = pd.read_csv("out.csv")
    assert sorted(set(written["series"])) == labels
    assert written["valid_time"].max() == 1_600_000_000_300


def test_dates_go_on_beyond_the_range_of_nanoseconds():
    years = pd.date_range("1901", periods=120, freq="YS").values.astype("datetime64[ns]")
    data = driven(120)[["x"]].assign_coords(time=years)
    last = md.simulate(md.fit(data, **LINEAR), data, 500)["valid_time"].values[-1]
    assert str(last).startswith("2520-01-01")


@pytest.mark.parametrize("top", [0.7, 0.1], ids=["rounded down", "rounded up"])
def test_single_precision_rests_on_a_bound_as_double_does(top):
    x = np.clip(top * driven(600)["x"].values / 2, 0, top)
    slopes = [
        md.fit({"x": each}, dt=1, bounds={"x": (0, top)}, **LINEAR).coefficients["coefficient"]
        for each in (x, x.astype("float32"))
    ]
    np.testing.assert_allclose(*slopes, atol=1e-4)


def test_a_second_bound_for_one_name_is_refused(cli):
    pumped().to_csv("data.csv", index=False)
    twice = "--bounds", "x=-99:", "--bounds", "x=:99"
    assert "x" in cli("fit", "data.csv", *twice, "-o", "model.nc", status=2)


def test_the_levels_of_a_category_mean_the_same_everywhere(rng, tmp_path):
    table = pumped().assign(gear=rng.choice(["low", "high", "idle"], 300).astype(object))
    table["x"] += 3 * (table["gear"] == "high")
    model = md.fit(table, "x", inputs="gear", **LINEAR)
    for level in ("low", "high", "idle"):
        future = pd.DataFrame({"t": [300], "gear": [level]})
        term = md.online(model, table)
        found = term.start + term(term.start, [level])
        assert found.item() == pytest.approx(path_of(model, table, 1, future=future)[-1])
    md.export(model, tmp_path)
    assert all(level in (tmp_path / "closure.h").read_text() for level in ("low", "high", "idle"))
    table.loc[298:, ["x", "gear"]] = np.nan, "reverse"
    with pytest.raises(md.InputError, match="reverse"):
        md.forecast(md.fit(table, "x", inputs="gear", **LINEAR), table, 2)


def test_the_scores_of_an_angle_do_not_depend_on_its_range():
    scores = []
    for start in (0, -180):
        angles = [(8 * driven(300, seed)[["x"]] - start) % 360 + start for seed in (0, 1)]
        model = md.fit(angles[0], angles={"x": 360}, **LINEAR)
        found = md.verify(model, angles[1], members=2)
        scores.append([found["kge"].item(), found["rmse"].values.ravel()[0]])
    np.testing.assert_allclose(*scores)


def test_a_network_that_reads_an_angle_never_sees_the_rows_that_it_forecasts(hasty):
    table = pumped(400).assign(x=lambda table: 8 * table["x"] % 360)
    options = {"angles": {"x": 360}, "m": 0, "n": 0, "basis": "recurrent", "hidden": 2}
    model = md.fit(table, "x", inputs="u", **options)
    term, blind = md.online(model, table[:350]), table.copy()
    x, expected = term.start, []
    for u in table["u"][350:355]:
        x = (x + term(x, [u])) % 360
        expected.append(x.item())
    blind.loc[350:, "x"] = np.nan
    np.testing.assert_allclose(path_of(model, blind, 5)[1:], expected)


def test_an_unknown_unit_is_not_called_dimensionless():
    table = pd.read_csv(io.StringIO(pumped().rename(columns={"u": "u [V]"}).to_csv(index=False)))
    result = md.forecast(md.fit(table, **LINEAR), table, 1)
    assert "units" not in result["x"].attrs


@pytest.mark.parametrize(
    "request_of",
    [
        lambda model, data: md.forecast(model, data, 10**20),
        lambda model, data: md.verify(model, data, 10**12),
        lambda model, data: md.online(model, data, members=10**12),
    ],
)
def test_a_request_beyond_any_memory_is_refused(request_of):
    data = driven(100)[["x"]]
    with pytest.raises(md.InputError):
        request_of(md.fit(data, **LINEAR), data)


def test_scores_of_series_with_their_own_dates_grow_with_their_number():
    data = driven(60)[["x"]]
    model = md.fit(-data, **LINEAR)
    series = [data.assign_coords(time=data["time"] + 100 * k) for k in range(30)]
    few, many = (md.verify(model, series[:count], members=2).nbytes for count in (3, 30))
    assert many < 12 * few


def test_a_budget_holds_with_observation_noise():
    model = md.fit(driven(600)[["x"]], observation_noise=0.3, budget=1e-3)
    assert "stopped early" in model.summary


def test_observation_noise_in_a_record_of_gaps_is_refused_in_our_words():
    data = driven(60)[["x"]]
    data["x"][::3] = np.nan
    with pytest.raises(md.InputError, match="observation_noise"):
        md.fit(data, observation_noise=0.05)
