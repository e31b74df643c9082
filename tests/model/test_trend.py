"""With a trend, all that reports y means the data's own values."""

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from tests.examples import oscillation

FIXED = {"m": 1, "n": 1, "basis": "pod", "trend": "quadratic"}


def rising():
    data = oscillation()
    return data + data["time"] / 5 + (data["time"] / 50) ** 2


def test_y_is_the_rate_of_change_of_the_data():
    data = rising()[["u"]]
    model = md.fit(data, **FIXED)
    rate = float(np.diff(md.forecast(model, data, 1)["u"].values.ravel())[0]) / model.dt
    assert md.expectation(model, data).values[-1] == pytest.approx(rate)
    density = md.density(model, data)[-1]
    assert float((density * density["value"]).integrate("value")) == pytest.approx(rate, abs=0.2)
    run = md.simulate(model, data, 20)
    np.testing.assert_allclose(run["u_missing"][0, :-1], np.diff(run["u"][0]) / model.dt)


@pytest.mark.parametrize("dynamics", [None, lambda x: -x, lambda x, dt: x / 2])
@pytest.mark.parametrize("basis", ["pod", "polynomial"])
def test_the_coefficients_give_the_expectation_from_the_data_and_the_time(basis, dynamics):
    u = xr.concat([*rising().values(), 2 * rising()["u"][::-1].values + 0 * rising()["u"]], "site")
    data = u.to_dataset(name="u")
    options = FIXED | {"basis": basis, "m": 0, "n": 0, "periodic": True, "neighbours": 1}
    model = md.fit(data, dynamics=dynamics, **options)
    x, time = u.values[:, -1], float(data["time"][-1])
    values = {"u": x, "step of u": -x / 2 / model.dt}
    totals = np.zeros(3)
    for row in model.coefficients.itertuples():
        names, offsets = (
            np.atleast_1d(() if each is None else each) for each in (row.variable, row.offset)
        )
        factors = [
            time if name == "t" else values[name][(row.site + offset) % 3]
            for name, offset in zip(names, offsets, strict=True)
        ]
        totals[row.site] += row.coefficient * np.prod(factors)
    np.testing.assert_allclose(totals, md.expectation(model, data)[-1], rtol=1e-6)


@pytest.mark.parametrize("features", [None, np.tanh])
def test_a_y_that_joins_x_has_its_own_trend(features, rng, tmp_path):
    t = np.arange(500.0)
    slopes = {"a": 0.1, "b": 0.0, "h": -0.3}
    data = {name: slope * t + rng.standard_normal(500) for name, slope in slopes.items()} | {"t": t}
    options = {"m": 0, "n": 0, "basis": "pod", "trend": True, "features": features, "ridge": 1e-3}
    md.save(md.fit(data, ["a", "b"], "h", **options), tmp_path / "model.nc")
    run = md.simulate(md.load(tmp_path / "model.nc"), data, 200, features=features)
    for name, slope in slopes.items():
        assert float(run[name].mean()) == pytest.approx(slope * 599, abs=0.7)
