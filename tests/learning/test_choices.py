"""The default search, with no hint and no haste, beside closures that a user could name."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import missingdyn as md
from benchmarks.board import records, runs
from benchmarks.board.records import table, white

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

POOL = (
    {"m": 0, "n": 0, "basis": "pod"},
    {"m": 3, "n": 0, "basis": "pod"},
    {"m": 0, "n": 0, "basis": "hermite", "degree": 3},
    {"m": 1, "n": 0, "basis": "hermite", "degree": 3},
    {"m": 2, "n": 0, "basis": "products", "centres": 12},
)


def scores_of(row, pool):
    return [row.score(md.fit(row.train, **row.options | options)) for options in ({}, *pool)]


@pytest.mark.parametrize("make", [runs.saturating_filter, runs.swings])
def test_it_is_near_the_best_of_a_pool_on_a_driven_system_and_on_short_runs(make):
    default, *named = scores_of(make(), POOL)
    assert default < 1.1 * min(named)


def test_it_is_near_the_best_of_a_pool_on_a_grid():
    pool = [options | {"neighbours": count} for options in POOL[::2] for count in (0, 2)]
    default, *named = scores_of(records.ring_forecast(), pool)
    assert default < 1.1 * min(named)


def test_aiming_at_the_climate_improves_it():
    """Noise on a cycle: least squares damps it, and a short forecast hardly minds."""
    times = np.arange(3000)
    x = np.sign(np.sin(times / 8 + np.cumsum(0.15 * white(3000)))) + 0.2 * white(3001)[1:]
    data, gaps = table(x=x), {}
    for aim in ("forecast", "climate"):
        model = md.fit(data, aim=aim, basis="pod", noise="auto" if aim == "climate" else "white")
        free = md.simulate(model, data, 3000, members=8)["x"].values
        shares = np.linspace(0.05, 0.95, 19)
        gaps[aim] = np.abs(np.quantile(free, shares) - np.quantile(x, shares)).mean()
    assert gaps["climate"] < 0.6 * gaps["forecast"]


def test_a_recipe_gives_the_same_closure_through_json_and_without_a_search(hasty):
    row = runs.hardening_spring()
    searched = md.fit(row.train, **row.options)
    recipe = json.loads(json.dumps(searched.recipe))
    rebuilt = md.fit(row.train, **row.options, recipe=recipe)
    assert len(searched.selection) > 5
    assert len(rebuilt.selection) == 0
    assert row.score(rebuilt) == row.score(searched)


def test_a_recipe_that_is_not_ours_is_refused():
    with pytest.raises(md.InputError, match="not one of ours"):
        md.fit(table(x=white(200)), recipe={"closure": {"x_lags": "many"}})


def test_a_sum_of_bases_learns_a_product_exactly(rng):
    a, b = rng.standard_normal((2, 1000))
    data = pd.DataFrame({"a": a, "b": b, "y": 2 * a - 3 * a * b})
    options = {"dynamics": lambda x, y: -x + 0 * y, "dt": 0.1, "m": 0, "n": 0, "ridge": 1e-12}
    model = md.fit(data, ["a", "b"], "y", basis=["pod", "products"], noise="none", **options)
    term = md.online(model, data)
    assert term(np.array([[5.0, 4.0]])).item() == pytest.approx(10 - 60)


def test_measurement_noise_obeys_the_budget_and_costs_little_where_there_is_none():
    x = lfilter([1], [1, -1.6, 0.8], white(3000))
    train, test = table(x=x[:2000]), table(x=x[2000:])
    errors = []
    for options in ({}, {"observation_noise": "auto"}):
        scores = md.verify(md.fit(train, **options), test, 3)
        errors.append(scores["rmse"].sel(forecaster="closure").mean().item())
    assert errors[1] < 1.05 * errors[0]
    hurried = md.fit(train, observation_noise=0.5, budget=1e-3)
    assert "at its budget" in hurried.summary


def test_a_forecast_says_when_its_inputs_leave_those_of_the_fit():
    u = white(600)
    data = table(x=lfilter([1], [1, -0.5], u), u=u)
    model = md.fit(data, "x", inputs="u", m=0, n=0, basis="pod")
    later = data.assign(u=10 * u)
    later.loc[300:, "x"] = np.nan
    with pytest.warns(UserWarning, match="range|beyond"):
        md.forecast(model, later, 100)
