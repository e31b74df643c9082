import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import missingdyn as md
from missingdyn.study.systems import l96, linear, quadratic
from tests.examples import dataset_of, lorenz, lorenz_drift, oscillation, simulated

FIXED = {"m": 1, "n": 0, "basis": "pod"}


def test_the_public_names_are_these():
    assert dir(md) == [
        *("ClosureModel", "EquationModel", "InputError", "Model", "averaged", "density"),
        *("expectation", "export", "fit", "fit_closure", "fit_equations", "forecast", "load"),
        *("online", "plot", "read", "save", "simulate", "verify"),
    ]
    assert all(getattr(md, name).__doc__ for name in dir(md))


def test_every_kind_of_container_gives_the_same_forecast():
    data = oscillation()
    table = data.to_dataarray().values.T
    containers = [
        data,
        data.to_dataframe(),
        data.to_dataframe().reset_index(),
        data.to_dataarray("part", name="state"),
        table,
        table.T,
        table.tolist(),
        {"u": table[:, 0], "v": table[:, 1]},
    ]
    forecasts = [md.forecast(md.fit(each, dt=0.5, **FIXED), each, 5) for each in containers]
    values = [each.to_dataarray().squeeze().transpose(..., "lead").values for each in forecasts]
    np.testing.assert_allclose(values, [values[0]] * len(values), atol=1e-10)


def test_a_forecast_is_labelled_as_documented():
    data = oscillation().assign_coords(time=pd.date_range("2001-01", periods=400, freq="MS"))
    data["u"].attrs["units"] = "K"
    result = md.forecast(md.fit(data, **FIXED), data, 4, every=100, members=3)
    assert result["u"].dims == ("start", "member", "lead")
    assert result["u"].attrs["units"] == "K"
    assert result["lead"].values.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(result["start"], data["time"][1::100])
    np.testing.assert_array_equal(result["u"].isel(lead=0, member=2), data["u"][1::100])


@pytest.mark.parametrize("source", ["increment", "recovered", "observed"])
def test_data_after_a_start_do_not_change_its_forecast(source, rng):
    data, y = oscillation(), "v" if source == "observed" else ()
    dynamics = None if source == "increment" else lambda x: -0.1 * x
    model = md.fit(data, "u", y, dynamics=dynamics, m=2, n=2, basis="hermite", noise="ar1")
    changed = data.copy(deep=True)
    changed["u"][201:] += rng.standard_normal(199)
    changed["v"][200:] += rng.standard_normal(200)
    before, after = (md.forecast(model, d, 6, every=1, members=2)["u"] for d in (data, changed))
    xr.testing.assert_equal(before.sel(start=slice(100)), after.sel(start=slice(100)))
    assert (before.sel(start=100.5) != after.sel(start=100.5)).all()


def test_the_conditional_density_of_the_linear_model_is_the_exact_gaussian():
    system = linear.LinearGaussian(eps=0.1)
    (xx, xy), (_, yy) = system.transition(1)[1][:2, :2]
    data = dataset_of(system, simulated(system, 50_000, 0.5))
    model = md.fit(data, "x", "y", dynamics=lambda x: -x, m=0, n=0, basis="hermite", noise="white")
    at, points = xr.Dataset({"x": ("time", [-1.0, 0.0, 1.0])}), np.linspace(-5, 5, 201)
    mean, spread = xy / xx * at["x"].values, np.sqrt(yy - xy**2 / xx)
    exact = stats.norm.pdf(points, mean[:, None], spread)
    assert np.abs(md.density(model, at, points) - exact).max() < 0.03 * exact.max()
    np.testing.assert_allclose(md.expectation(model, at), mean, atol=0.02)
    cosine = np.cos(mean) * np.exp(-(spread**2) / 2)
    np.testing.assert_allclose(md.expectation(model, at, np.cos), cosine, atol=0.015)


def test_the_conditional_density_can_have_two_peaks_whose_weights_follow_z(rng):
    x = rng.uniform(-1, 1, 60_000)
    y = np.where(rng.random(len(x)) < 0.5 + 0.3 * x, 2, -2) + 0.3 * rng.standard_normal(len(x))
    model = md.fit({"x": x, "y": y}, "x", "y", dynamics=lambda x: -x, dt=0.1, **FIXED | {"m": 0})
    at = xr.Dataset({"x": ("time", [-0.6, 0.6])})
    np.testing.assert_allclose(md.expectation(model, at, lambda y: y > 0), [0.32, 0.68], atol=0.03)
    assert (md.density(model, at, [0.0]) < 0.25 * md.density(model, at, [2.0]).values).all()


@pytest.mark.slow
def test_averaged_drift_and_diffusion_reach_the_known_limit():
    system = quadratic.QuadraticSlowFast(eps=0.002)
    data, known = dataset_of(system, simulated(system, 3000, 0.02)), system.dynamics(0.02)
    model = md.fit(data, "x", "y", dynamics=known, m=0, n=0, basis="hermite", noise="none")
    grid = np.linspace(-5, 4, 901)
    square = 1 + (system.coupling * np.tanh(grid)) ** 2
    inner = np.abs(grid + 0.2) < 0.8
    found = md.expectation(model, xr.Dataset({"x": ("time", grid[inner])}), np.square)
    np.testing.assert_allclose(found, square[inner], rtol=0.04)
    # The stationary solution of the averaged equation's Fokker-Planck equation.
    variance = (1 + square) / 4
    law = (
        np.exp(cumulative_trapezoid(2 * (1 - grid - square) / variance, grid, initial=0)) / variance
    )
    mean = np.average(grid, weights=law)
    x = md.simulate(model, data, 3000, members=128)["x"][:, 200:]
    assert float(x.mean()) == pytest.approx(mean, abs=0.03)
    assert float(x.var()) == pytest.approx(np.average((grid - mean) ** 2, weights=law), rel=0.06)


@pytest.mark.slow
def test_lorenz_from_x_alone_forecasts_within_5_percent_of_one_with_b():
    train, test = (dataset_of(l96.Lorenz96(eps=0.5), lorenz(150, seed)) for seed in (0, 1))
    options = {"dynamics": lorenz_drift, "periodic": True, "basis": "hermite", "noise": "none"}
    errors = []
    for y in ("B", ()):
        model = md.fit(train, "X", y, m=0, n=1, degree=8, **options)
        forecast = md.forecast(model, test.isel(time=slice(-200)), 200, every=30)["X"]
        truth = test["X"].shift(time=-200).sel(time=forecast["start"])
        errors.append(float(np.sqrt(((forecast.sel(lead=200) - truth) ** 2).mean())))
    assert errors[1] < 1.05 * errors[0] < 2.5


def test_a_recovered_term_is_the_forcing_that_made_the_data():
    time = np.arange(200) / 10
    data = pd.DataFrame({"t": time, "x": 1.5 - np.exp(-2 * time)})  # dx/dt = -2 x + 3
    model = md.fit(data, dynamics=lambda x: -2 * x, m=-1, n=0, basis="pod")
    np.testing.assert_allclose(md.expectation(model, data), 3, rtol=1e-4)


def test_verify_scores_the_references_as_their_formulas_do():
    train, test = oscillation(600), oscillation(300, seed=1)
    model = md.fit(train, **FIXED)
    scores, u = md.verify(model, test, 3).sel(variable="u", lead=3), test["u"].values
    rmse = scores["rmse"].to_series()
    assert rmse["persistence"] == pytest.approx(np.sqrt(np.mean((u[4:] - u[1:-3]) ** 2)), rel=0.01)
    assert rmse["climatology"] == pytest.approx(
        np.sqrt(np.mean((u[4:] - train["u"].values.mean()) ** 2)), rel=0.01
    )
    correlation = scores["correlation"].sel(forecaster="persistence")
    assert correlation == pytest.approx(np.corrcoef(u[4:], u[1:-3])[0, 1])
    assert rmse["closure"] < rmse["no memory"]
    with pytest.raises(md.InputError, match="fitted to all of these"):
        md.verify(model, train.isel(time=slice(500, None)), 3)


def test_windows_never_span_a_gap_or_two_trajectories():
    decay = 0.9 ** np.arange(30)
    pieces = [pd.DataFrame({"t": np.arange(30.0), "x": start * decay}) for start in (5, -3, 8)]
    holed = pd.concat([p.assign(t=p["t"] + 100 * k) for k, p in enumerate(pieces)])
    blanked = pd.concat(
        [p.assign(t=p["t"] + 30 * k) for k, p in enumerate(pieces)], ignore_index=True
    )
    blanked.loc[[29, 59], "x"] = np.nan
    for data in (pieces, holed, blanked):
        model = md.fit(data, m=0, n=0, basis="pod", ridge=0)
        np.testing.assert_allclose(md.forecast(model, pieces[0][:2], 1)["x"].values[0, 0, 1], 4.05)
        assert ("that touch a gap" in model.summary) == (data is not pieces)


@pytest.mark.parametrize("settings", [{}, FIXED, FIXED | {"basis": "hermite"}])
@pytest.mark.slow
def test_constant_collinear_and_rescaled_variables_do_no_harm(settings):
    data = oscillation()
    odd = xr.Dataset({"u": data["u"] * 1e-9, "v": data["v"] * 1e9 + 1e11})
    odd = odd.assign(flat=0 * data["u"] + 7, twice=2 * odd["u"])
    errors = []
    for each, scale in ((data, 1), (odd, 1e-9)):
        model = md.fit(each.isel(time=slice(300)), **settings)
        forecast = md.forecast(model, each.isel(time=slice(300, None)), 1, every=1).sel(lead=1)
        error = forecast["u"] - each["u"].shift(time=-1).sel(time=forecast["start"])
        errors.append(float(error.std()) / scale)
    np.testing.assert_allclose(forecast["flat"], 7)
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_divergence_is_reported():
    data = pd.DataFrame({"t": np.arange(30), "x": 1.2 ** np.arange(30)})
    with pytest.warns(UserWarning, match=r"1 of 1 members diverged, the first at step \d"):
        result = md.forecast(md.fit(data, **FIXED), data, 50)
    assert np.isnan(result["x"]).sum() == 51 - result["diverged_at"].item()


def raising(x):
    raise ZeroDivisionError("oops")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "w"}, "no variable 'w'.*'u', 'v'"),
        ({"x": "u", "y": "u"}, "twice"),
        ({"m": 500}, "too short for the memory"),
        ({"m": 190}, "too short.*ridge="),
        ({"m": 10**9}, "from -1 to 100,000"),
        ({"m": 50_000}, "limit is 6,000"),
        ({"m": 2, "basis": "hermite", "degree": 50}, "limit is 6,000.*degree="),
        ({"m": 1.5}, "whole number"),
        ({"basis": "wavelet"}, "basis must be one of"),
        ({"dt": -1}, "above 0"),
        ({"periodic": True}, "periodic=True needs"),
        ({"dynamics": raising}, "drift raised ZeroDivisionError: oops"),
        ({"dynamics": lambda x: x[..., 0]}, "returned shape"),
        ({"dynamics": lambda x: x[:, :] - x.mean(axis=0)}, "mixes ensemble members"),
        ({"dynamics": np.log}, "NaN or infinite"),
        ({"dynamics": lambda x: -1e6 * x}, "unit of time"),
        ({"dynamics": lambda x, y: y}, "needs observations of y"),
        ({"dynamics": "absent.py"}, "does not exist"),
    ],
)
def test_a_bad_fit_is_refused_with_its_cause(options, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(oscillation(), **FIXED | options)


def test_data_or_dynamics_that_are_not_the_models_are_refused(tmp_path):
    data = oscillation()
    data["u"].attrs["units"] = "m"
    md.save(md.fit(data, dynamics=lambda x: -x, **FIXED), tmp_path / "model.nc")
    model, fine = md.load(tmp_path / "model.nc"), {"data": data, "dynamics": lambda z: -1.0 * z}
    assert md.forecast(model, steps=2, **fine).sizes["lead"] == 3
    for change, message in [
        ({"dynamics": None}, "fitted with known dynamics"),
        ({"dynamics": lambda x: -1.01 * x}, "dynamics differ"),
        ({"data": data[["u"]]}, "no variable 'v'"),
        ({"data": data.isel(time=slice(None, None, 2))}, "time step 1, but.*0.5"),
        ({"data": data.assign(u=data["u"].assign_attrs(units="ft"))}, "is in ft"),
        ({"data": data.isel(time=[0])}, "needs 2 unbroken samples"),
        ({"members": 10**12}, "limit is 250,000,000"),
    ]:
        with pytest.raises(md.InputError, match=message):
            md.forecast(model, steps=2, **fine | change)
