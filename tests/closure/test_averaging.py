"""Closures of a drift that is nonlinear in y, against full models and averaging theory."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import missingdyn as md
from tests.two_scale import CUBE, DT, RING, SQUARE, TwoScale

MARKOV = {"m": 0, "n": 0, "basis": "pod"}


def autocorrelation(x, lags=(2, 10, 20, 40)):
    anomaly = x - x.mean()
    return np.array([np.mean(anomaly[:, k:] * anomaly[:, :-k]) for k in lags]) / anomaly.var()


def assert_same_climate(model, history, system, eps):
    true = system.paths(eps, 200, 300, seed=1)[0]
    run = md.simulate(model, history, 500, members=200)["x"].values[:, -300:]
    assert abs(run.mean() - true.mean()) < 0.15 * true.std()
    assert run.std() == pytest.approx(true.std(), rel=0.15)
    np.testing.assert_allclose(autocorrelation(run), autocorrelation(true), atol=0.08)


@cache
def closed(system, eps, n=1):
    data = system.datasets(eps, 40, 500)
    grid = {"periodic": True} if system.sites > 1 else {}
    return md.fit(data, "x", "y", dynamics=system.dynamics, **MARKOV | {"n": n}, **grid), data


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "eps"), [(SQUARE, 0.005), (SQUARE, 0.05), (CUBE, 0.5), (RING, 0.05)]
)
def test_a_free_run_has_the_climate_of_the_full_model(system, eps):
    model, data = closed(system, eps)
    assert_same_climate(model, data[0], system, eps)


@pytest.mark.slow
def test_a_default_forecast_tends_to_the_mean_that_the_noise_makes():
    model, data = closed(SQUARE, 0.5)
    assert float(md.forecast(model, data[0], 150)["x"][0, 0, -1]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_averaged_gives_the_drift_and_the_diffusion_of_averaging_theory(tmp_path):
    system = TwoScale(lambda x, y: np.sin(2 * y) - x, lambda x, y: np.hypot(0.5, y), np.tanh, 0.5)
    data = system.datasets(0.001, 400, 125)
    options = MARKOV | {"basis": "hermite", "degree": 7}  # enough to follow tanh
    model = md.fit(data, "x", "y", dynamics=system.dynamics, **options)
    md.save(model, tmp_path / "model.nc")
    x = np.linspace(*np.quantile(xr.concat(data, "run")["x"], [0.05, 0.95]), 50)
    at = xr.Dataset({"x": ("time", x)})
    found = md.averaged(md.load(tmp_path / "model.nc"), at, dynamics=system.dynamics)
    drift = np.sin(2 * np.tanh(x)) * np.exp(-0.5) - x
    square = 0.5 + np.tanh(x) ** 2
    np.testing.assert_allclose(found["drift"], drift, atol=0.05 * np.ptp(drift))
    np.testing.assert_allclose(found["covariance"], square, atol=0.05 * np.ptp(square))


def test_averaged_of_a_linear_drift_is_the_drift_at_the_mean_of_y(rng):
    data = {name: rng.standard_normal((300, 2)) for name in "xy"}
    data = xr.Dataset({f"{name}{k}": ("time", a[:, k]) for name, a in data.items() for k in (0, 1)})
    b = np.array([[1.0, 0.0], [2.0, 3.0]])
    dynamics = lambda x, y: 2 * y - x, lambda x, y: b + 0 * x[..., None]
    model = md.fit(data, ["x0", "x1"], ["y0", "y1"], dynamics=dynamics, dt=0.1, **MARKOV)
    found = md.averaged(model, data)
    x = data[["x0", "x1"]].to_dataarray().values.T
    np.testing.assert_allclose(found["drift"], 2 * md.expectation(model, data) - x, atol=1e-12)
    np.testing.assert_allclose(found["covariance"][7], b @ b.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "share"),
    [
        (lambda x: 1 + 0 * x, lambda x: 0.5 + 0.3 * np.tanh(x)),
        (lambda x: 1.5 + x / 3, lambda x: 0.5),
    ],
)
def test_the_density_resolves_two_peaks(centre, share, rng):
    x = rng.standard_normal(50_000)
    y = np.where(rng.random(len(x)) < share(x), 1, -1) * centre(x) + rng.normal(0, 0.2, len(x))
    model = md.fit({"x": x, "y": y}, "x", "y", dynamics=lambda x: -x, dt=0.1, **MARKOV)
    at, points = np.array([[-1.0], [0.0], [1.0]]), np.linspace(-4, 4, 801)
    upper, lower = (stats.norm.pdf(points, sign * centre(at), 0.2) for sign in (1, -1))
    exact = share(at) * upper + (1 - share(at)) * lower
    gap = np.abs(md.density(model, {"x": at[:, 0]}, points) - exact).integrate("value") / 2
    assert gap.max() < 0.1


@pytest.mark.slow
def test_the_plot_shows_the_density_the_drift_and_the_diffusion_against_x(tmp_path):
    md.save(closed(CUBE, 0.05, 0)[0], tmp_path / "model.nc")
    panels = [axes for axes in md.plot(tmp_path / "model.nc").axes if axes.get_xlabel() == "x"]
    assert [axes.get_title("left").split()[-1] for axes in panels] == [
        "density",
        "drift",
        "diffusion",
    ]
    x, diffusion = panels[2].lines[0].get_data()
    np.testing.assert_allclose(diffusion, 0.6 * np.hypot(x, 0.5), rtol=0.15)


def test_a_drift_without_a_mean_over_y_is_refused(rng):
    data = {"x": rng.standard_normal(3000), "y": rng.standard_normal(3000)}
    data["y"][1500] = 1e-7
    with pytest.raises(md.InputError, match="mean over y"):
        md.fit(data, "x", "y", dynamics=lambda x, y: 1 / y**2 - x, dt=DT, **MARKOV)


def test_a_drift_is_never_given_a_y_outside_its_domain(rng):
    data = {"x": rng.normal(1, 0.1, 2000), "y": rng.exponential(size=2000)}
    model = md.fit(data, "x", "y", dynamics=lambda x, y: np.sqrt(y) - x, dt=DT, **MARKOV)
    assert np.isfinite(md.simulate(model, data, 100, members=16)["x"]).all()


def test_a_stepper_that_blends_values_of_y_is_refused(rng):
    data = {"x": rng.standard_normal(300), "y": rng.standard_normal(300)}
    with pytest.raises(md.InputError, match="midpoint stepper"):
        md.fit(data, "x", "y", dynamics=SQUARE.drift, dt=DT, stepper="midpoint", **MARKOV)
