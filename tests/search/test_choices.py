"""Recipes, sums of bases, budgets and warnings of the search."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import missingdyn as md
from benchmarks.board import runs
from benchmarks.board.records import table, white

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def test_a_recipe_gives_the_same_closure_through_json_and_without_a_search(hasty):
    row = runs.hardening_spring(0)
    searched = md.fit(row.train, **row.options)
    recipe = json.loads(json.dumps(searched.recipe))
    rebuilt = md.fit(row.train, **row.options, recipe=recipe)
    assert len(searched.selection) > 5
    assert len(rebuilt.selection) == 0
    assert row.score(rebuilt) == row.score(searched)


def test_a_recipe_that_is_not_ours_is_refused():
    with pytest.raises(md.InputError, match="not one of ours"):
        md.fit(table(x=white(0, 200)), recipe={"closure": {"x_lags": "many"}})


def test_a_sum_of_bases_learns_a_product_exactly(rng):
    a, b = rng.standard_normal((2, 1000))
    data = pd.DataFrame({"a": a, "b": b, "y": 2 * a - 3 * a * b})
    options = {"dynamics": lambda x, y: -x + 0 * y, "dt": 0.1, "m": 0, "n": 0, "ridge": 1e-12}
    model = md.fit(data, ["a", "b"], "y", basis=["pod", "products"], noise="none", **options)
    term = md.online(model, data)
    assert term(np.array([[5.0, 4.0]])).item() == pytest.approx(10 - 60)


def test_measurement_noise_obeys_the_budget():
    x = lfilter([1], [1, -1.6, 0.8], white(0, 500))
    assert "at its budget" in md.fit(table(x=x), observation_noise=0.5, budget=1e-3).summary


def test_a_forecast_says_when_its_inputs_leave_those_of_the_fit():
    u = white(0, 600)
    data = table(x=lfilter([1], [1, -0.5], u), u=u)
    model = md.fit(data, "x", inputs="u", m=0, n=0, basis="pod")
    later = data.assign(u=10 * u)
    later.loc[300:, "x"] = np.nan
    with pytest.raises(md.InputError, match="No band can hold"):
        md.forecast(model, later, 5, quantiles=[0.05, 0.95])
    with pytest.warns(UserWarning, match="extrapolation"):
        md.forecast(model, later, 100)
