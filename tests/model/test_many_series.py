"""Several series at once, and inputs that are categories."""

import numpy as np
import pandas as pd
import pytest

import missingdyn as md
from tests.examples import driven

FIXED = {"m": 1, "n": 0, "basis": "pod"}


def frame(k, rows=30):
    data = driven(rows, seed=k).to_dataframe()
    return data.set_index(
        pd.date_range("2021", periods=rows, name="date") + pd.Timedelta(days=3 * k)
    )


@pytest.fixture(scope="module")
def model():
    return md.fit(frame(0, 400), "x", inputs="u", period=7, **FIXED)


def with_future(data):
    return data.assign(x=data["x"].mask(data.index >= data.index[-4]))


@pytest.mark.parametrize("form", ["list", "many frames", "long table", "table with a gap"])
@pytest.mark.parametrize("every", [None, 7])
def test_each_series_gets_the_forecast_that_it_gets_alone(model, form, every):
    count = 12 if form == "many frames" else 3
    parts = [with_future(frame(k, 30 + 7 * k)) for k in range(count)]
    if form == "table with a gap":
        parts[1] = parts[1].drop(parts[1].index[5])
    data, labels = parts, list(range(count))
    if "table" in form:
        labels = ["c", "a", "b"]
        data = (
            pd.concat(dict(zip(labels, parts, strict=True)), names=["id"])
            .reset_index()
            .sort_values("date")
        )
    result = md.forecast(model, data, 3, every=every)
    assert result["x"].dims == ("series", "start", "member", "lead")
    for label, part in zip(labels, parts, strict=True):
        alone, own = (
            md.forecast(model, part, 3, every=every),
            result.sel(series=label).dropna("start"),
        )
        np.testing.assert_allclose(own["x"], alone["x"])
        np.testing.assert_array_equal(own["valid_time"], alone["valid_time"])


def test_futures_simulations_scores_and_tables(model, cli):
    parts = [frame(k, 60) for k in (1, 2)]
    pasts, futures = [p[:50] for p in parts], [p[["u"]] for p in parts]
    run = md.simulate(model, pasts, 5, members=2, future=futures)
    assert run["x"].dims == ("series", "member", "lead")
    np.testing.assert_array_equal(run["valid_time"][:, -1], [p.index.values[54] for p in parts])
    scores = md.verify(model, parts, 3)["series_rmse"]
    np.testing.assert_allclose(scores[1], md.verify(model, parts[1], 3)["rmse"])
    assert md.verify(model, parts)["nse"].dims == ("series", "variable")
    with pytest.raises(md.InputError, match="of the series 1"):
        md.forecast(model, [with_future(parts[0]), parts[1]], 3)
    md.save(model, "m.nc")
    pd.concat({"=a": with_future(parts[0]), "b": with_future(parts[1])}, names=["id"]).to_csv(
        "d.csv"
    )
    for output in ("f.csv", "f.nc"):
        cli("forecast", "m.nc", "d.csv", "--steps", 2, "-o", output)
    table = pd.read_csv("f.csv")
    assert table["series"].tolist() == ["'=a"] * 3 + ["b"] * 3
    assert table["x"][3] == pytest.approx(parts[1]["x"].iloc[-5])
    cli("plot", "f.nc", "-o", "f.png")


@pytest.mark.parametrize(
    "levels", [["off", "on", "boost"], [False, True], pd.Categorical([1, 2, 9])]
)
def test_each_level_has_its_own_effect(levels, rng, tmp_path):
    picks, effects = rng.integers(len(levels), size=80), np.array([0.0, 5.0, -2.0])
    table = pd.DataFrame(
        {"t": range(80), "x": effects[picks], "u": pd.Series(levels).iloc[picks].values}
    )
    blind = table.assign(x=table["x"].where(table["t"] < 70))
    if isinstance(levels, list):
        blind.to_csv(blind := tmp_path / "d.csv", index=False)
    md.save(md.fit(blind, "x", inputs="u", ridge=0, m=0, n=0, basis="pod"), tmp_path / "m.nc")
    model = md.load(tmp_path / "m.nc")
    np.testing.assert_allclose(md.forecast(model, blind, 10)["x"][0, 0], table["x"][69:], atol=1e-9)
    if len(levels) > 2:
        with pytest.raises(md.InputError, match="the level 'turbo', which the model has not seen"):
            md.forecast(model, table[:70], 1, future=pd.DataFrame({"u": ["turbo", "turbo"]}))
