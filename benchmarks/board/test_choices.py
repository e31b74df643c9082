"""How well the search chooses, beside exact answers and closures that a user could name."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

import missingdyn as md
from benchmarks.board import records, runs
from benchmarks.board.records import table, white
from missingdyn.search.candidates import POLICY
from missingdyn.study.systems import l96
from tests.closure.test_averaging import assert_same_climate
from tests.examples import dataset_of, lorenz, lorenz_drift
from tests.model.test_real_records import rmse
from tests.search.test_search import autoregression, chosen
from tests.two_scale import CUBE, SQUARE

pytestmark = pytest.mark.filterwarnings("ignore")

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
    default, *named = scores_of(make(0), POOL)
    assert default < 1.1 * min(named)


def test_it_is_near_the_best_of_a_pool_on_a_grid():
    pool = [options | {"neighbours": count} for options in POOL[::2] for count in (0, 2)]
    default, *named = scores_of(records.ring_forecast(0), pool)
    assert default < 1.1 * min(named)


def test_aiming_at_the_climate_improves_it():
    """Noise on a cycle: least squares damps it, and a short forecast hardly minds."""
    times = np.arange(3000)
    x = np.sign(np.sin(times / 8 + np.cumsum(0.15 * white(0, 3000)))) + 0.2 * white(0, 3001)[1:]
    data, gaps = table(x=x), {}
    for aim in ("forecast", "climate"):
        model = md.fit(data, aim=aim, basis="pod", noise="auto" if aim == "climate" else "white")
        free = md.simulate(model, data, 3000, members=8)["x"].values
        shares = np.linspace(0.05, 0.95, 19)
        gaps[aim] = np.abs(np.quantile(free, shares) - np.quantile(x, shares)).mean()
    assert gaps["climate"] < 0.6 * gaps["forecast"]


def test_allowing_for_measurement_noise_costs_little_where_there_is_none():
    x = lfilter([1], [1, -1.6, 0.8], white(0, 3000))
    train, test = table(x=x[:2000]), table(x=x[2000:])
    errors = []
    for options in ({}, {"observation_noise": "auto"}):
        scores = md.verify(md.fit(train, **options), test, 3)
        errors.append(scores["rmse"].sel(forecaster="closure").mean().item())
    assert errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_system_without_memory_gets_a_small_closure(seed):
    model = md.fit(autoregression([0.9], 3000, seed), dt=1)
    assert chosen(model)["terms"] <= 3


def test_a_delayed_feedback_is_found():
    weights = [0.7, *[0] * 12, -0.28]
    model = md.fit(autoregression(weights, 6000, 0), dt=1)
    scores = md.verify(model, autoregression(weights, 4000, 1), 8).sel(variable="x", lead=8)
    best = np.sqrt(sum(0.49**k for k in range(8)))
    assert scores["rmse"].sel(forecaster="closure") == pytest.approx(best, rel=0.05)
    assert scores["rmse"].sel(forecaster="no memory") > 1.15 * best
    np.testing.assert_allclose(scores["ranks"].sel(forecaster="closure"), 0.1, atol=0.04)


def test_the_missing_products_of_lorenz_63_are_found(hasty):
    def known(x):
        return x @ np.array([[-10, 28, 0], [10, -1, 0], [0, 0, -8 / 3]])

    def whole(t, x):
        return known(x) + np.array([0, -x[0] * x[2], x[0] * x[1]])

    times = np.arange(500, 8000) / 100
    path = solve_ivp(whole, (0, 80), [1, 1, 20], t_eval=times, rtol=1e-9, atol=1e-9).y
    data = pd.DataFrame(dict(zip("txyz", [times, *path], strict=True)))
    model = md.fit(data[:6000], dynamics=known)
    rmse = md.verify(model, data[6000:], 50)["rmse"].sel(variable="x", lead=50).to_series()
    assert "linear" not in chosen(model)["candidate"]
    assert rmse["closure"] < 0.02 * rmse["climatology"]
    assert float(md.simulate(model, data, 3000, members=8)["z"].std()) == pytest.approx(
        path[2].std(), rel=0.1
    )


def test_a_double_well_keeps_its_two_peaks(rng, hasty):
    x = np.zeros(30_000)
    for t, kick in enumerate(0.13 * rng.standard_normal(len(x) - 1)):
        x[t + 1] = x[t] + 0.05 * (x[t] - x[t] ** 3) + kick
    free = md.simulate(md.fit({"x": x}, dt=0.05), {"x": x}, 4000, members=32)["x"]
    assert float((abs(free) < 0.4).mean()) == pytest.approx((abs(x) < 0.4).mean(), abs=0.05)


def test_the_choice_beats_the_papers_closure_on_lorenz_96(monkeypatch):
    monkeypatch.setitem(vars(POLICY), "horizons", (4, 100))  # the lead that is scored
    monkeypatch.setitem(vars(POLICY), "starts", (160, 160))
    train, test = (dataset_of(l96.Lorenz96(eps=0.5), lorenz(150, seed)) for seed in (0, 1))
    errors = []
    for options in (
        {"neighbours": 0, "noise": "white", "basis": "hermite", "degree": 3},
        {"m": 0, "n": 1, "basis": "hermite", "degree": 12},
    ):
        model = md.fit(train, "X", "B", dynamics=lorenz_drift, periodic=True, **options)
        errors.append(md.verify(model, test, 100, members=2)["rmse"].values[0, 0, -1])
    assert errors[0] < 0.7 * errors[1]


def monthly(seed, seasonal):
    rng, month = np.random.default_rng(seed), np.arange(720)
    x = np.zeros(720)
    for t in month[1:]:
        x[t] = (0.5 + 0.45 * seasonal * np.cos(np.pi * t / 6)) * x[t - 1] + rng.standard_normal()
    x += 8 * seasonal * np.sin(np.pi * month / 6)
    return pd.DataFrame({"x": x}, pd.date_range("1950", periods=720, freq="MS"))


def test_the_year_is_kept_only_where_it_helps_and_climatology_follows_it():
    assert "period" not in md.fit(monthly(0, 0)).summary
    model = md.fit(monthly(0, 1))
    assert (
        "coefficients follow the period 12"
        in model.selection.query("outcome == 'chosen'").iloc[0, 0]
    )
    assert "the phase of the period 12" in model.summary
    assert rmse(model, monthly(1, 1)[5:], 1)["closure"] == pytest.approx(1, abs=0.08)
    errors = rmse(model, monthly(1, 1)[5:], 12)
    assert errors["climatology"] == pytest.approx(errors["closure"], rel=0.05)


def test_forecasts_of_a_noisy_linear_system_are_near_the_kalman_filters():
    rng, size = np.random.default_rng(0), 2.0
    truth = lfilter([1], [1, -1.6, 0.8], rng.standard_normal(12_000))
    seen = truth + size * rng.standard_normal(12_000)
    a, h = np.array([[1.6, -0.8], [1, 0]]), np.array([[1.0, 0]])
    p = solve_discrete_are(a.T, h.T, np.diag([1.0, 0]), size**2)
    gain, state, best = p[:, 0] / (p[0, 0] + size**2), np.zeros(2), []
    for value in seen:
        state = a @ state + gain * (value - a[0] @ state)
        best.append([(np.linalg.matrix_power(a, k) @ state)[0] for k in range(4)])
    model = md.fit({"x": seen[:8000]}, dt=1, observation_noise="auto")
    assert model.observation_noise["x"] == pytest.approx(size, rel=0.05)
    x = md.forecast(model, {"x": seen[8000:-3]}, 3, every=4)["x"][10:, 0]
    starts = 8000 + x["start"].values.astype(int)
    later = truth[starts[:, None] + np.arange(4)]
    ours, theirs = (
        np.sqrt(((f - later) ** 2).mean(axis=0)) for f in (x.values, np.array(best)[starts])
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.03)
    holed = np.where(np.arange(12_000) == 11_998, np.nan, seen)
    assert md.forecast(model, {"x": holed}, 1)["start"].item() == 11_999


def test_a_driven_closure_holds_beyond_its_data():
    def response(amplitude, seed):
        rng = np.random.default_rng(seed)
        u, x = amplitude * rng.uniform(-1, 1, 3000), [0.0]
        for drive, kick in zip(u[1:], rng.normal(0, 0.02, 2999), strict=True):
            # Within the data a kernel follows the ripple, and so is slightly better than a cubic.
            ripple = 0.008 * np.sin(6 * x[-1])
            x.append(0.6 * x[-1] - 0.03 * x[-1] ** 3 + ripple + drive + kick)
        return xr.Dataset({"x": ("time", x), "u": ("time", u)}, {"time": np.arange(3000)})

    model = md.fit(response(1, 0), inputs="u", m=0, n=0, input_lags=0)
    assert rmse(model, response(2.5, 1), 20)["closure"] < 0.05


@pytest.mark.parametrize(("system", "eps"), [(SQUARE, 0.005), (SQUARE, 0.5), (CUBE, 0.05)])
def test_the_default_closure_of_a_curved_drift_has_the_true_climate(system, eps):
    data = system.datasets(eps, 10, 2000)
    model = md.fit(data, "x", "y", dynamics=system.dynamics, cores=1)
    assert_same_climate(model, data[0], system, eps)
