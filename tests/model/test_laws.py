"""Bounds, angles and conditional noise, against processes whose laws are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import missingdyn as md
from missingdyn.data.record import Grid
from missingdyn.scores.climate import ClimateReference, in_blocks
from tests.examples import oscillation

PRESENT = {"m": 0, "n": 0, "dt": 1}


def paths(step, members, length, seed):
    rng, states = np.random.default_rng(seed), [np.ones(members)]
    while len(states) < length:
        states.append(step(states[-1], rng))
    return np.array(states).T


def rain(x, rng):
    wet = rng.random(len(x)) < np.where(x > 0, 0.65, 0.2)
    return np.where(wet, rng.gamma(0.8, 4 + np.minimum(x, 20) / 5), 0.0)


def skewed_wells(x, rng):
    return x + 0.1 * (x - x**3) + 0.17 * (rng.gamma(4, 0.5, len(x)) - 2)


def stays(inside):
    return inside.sum() / (inside[:, 1:] & ~inside[:, :-1]).sum()


def rain_statistics(x):
    return [(x == 0).mean(), x.mean(), np.quantile(x, 0.99), stays(x == 0), stays(x > 0)]


def well_statistics(x):
    side = pd.DataFrame(np.where(abs(x) > 0.7, np.sign(x), np.nan).T).ffill().to_numpy().T
    density = np.histogram(x, [-9, -1.1, -0.5, 0.5, 1.1, 9])[0] / x.size
    return [*density, np.quantile(x, 0.99), stays(side > 0), stays(side < 0)]


@pytest.mark.parametrize(
    ("step", "statistics", "options"),
    [
        (rain, rain_statistics, {"bounds": {"x": (0, None)}, "basis": "pod"}),
        (skewed_wells, well_statistics, {"basis": "hermite", "degree": 3}),
    ],
)
def test_conditional_noise_has_the_density_the_tail_and_the_waiting_times(
    step, statistics, options
):
    data = [{"x": x} for x in paths(step, 6, 10_000, 0)]
    model = md.fit(data, noise="conditional", **PRESENT, **options)
    run = md.simulate(model, data[0], 3000, members=200)["x"].values[:, 500:]
    truth = paths(step, 200, 3000, 1)[:, 500:]
    np.testing.assert_allclose(statistics(run), statistics(truth), rtol=0.15)


def test_the_law_is_joint_is_what_density_gives_and_stops_growing(rng):
    sign = rng.choice([-1.0, 1.0], 150_000)
    data = {"a": sign + rng.standard_normal(len(sign)) / 10, "b": -sign}
    model = md.fit(data, noise="conditional", basis="pod", **PRESENT)
    assert len(model._closure.closure.noise.samples) == 2**16
    last = {name: values[-2:] for name, values in data.items()}
    drawn = md.forecast(model, last, 1, members=500).isel(start=0, lead=1)
    assert abs(drawn["a"] + drawn["b"]).max() < 0.5
    density = md.density(model, last, np.array([-1, 0, 1]) - data["a"][-1], y="a_missing")[-1]
    assert density[1] < 0.01 and density[[0, 2]].min() > 0.8


def test_the_search_draws_rain_from_its_law_and_keeps_gaussian_noise_gaussian(hasty, monkeypatch):
    from missingdyn.search.candidates import POLICY

    monkeypatch.setitem(vars(POLICY), "starts", (2000, 2000))
    monkeypatch.setitem(vars(POLICY), "ensemble_work", 2e7)
    wet = {"x": paths(rain, 1, 4000, 0)[0]}
    assert "past residuals" in md.fit(wet, dt=1, bounds={"x": (0, None)}).summary
    options = {"dt": 1, "noise": "white", "basis": "pod"}
    by_default, unbounded = md.fit(wet, **options), md.fit(wet, bounds={}, **options)
    again = md.fit(wet, dt=1, recipe=by_default.recipe)
    lowest = [
        md.forecast(m, wet, 50, members=20)["x"].min() for m in (by_default, again, unbounded)
    ]
    assert lowest[0] == lowest[1] == 0 > lowest[2]
    assert "noise is white" in md.fit(oscillation(3000), "u", basis="pod").summary


def test_a_bound_holds_and_does_not_raise_the_mean():
    data = {"x": paths(rain, 1, 5000, 0)[0]}
    model = md.fit(data, bounds={"x": (0, None)}, basis="pod", noise="white", **PRESENT)
    mean = md.forecast(model, {"x": [0.0, 0.0]}, 1)["x"][0, 0, 1]
    members = md.forecast(model, {"x": [0.0, 0.0]}, 1, members=40_000)["x"][0, :, 1]
    assert members.min() == 0 and float((members == 0).mean()) > 0.3
    assert float(members.mean()) == pytest.approx(float(mean), rel=0.04)


@pytest.mark.parametrize("options", [{"dynamics": np.negative}, {"observation_noise": 0.3}])
def test_bounds_hold_with_a_drift_and_in_the_filter(options):
    data = {"x": oscillation()["u"].values.clip(-1, 2)}
    model = md.fit(data, bounds={"x": (-1, 2)}, basis="pod", **PRESENT, **options)
    x = md.forecast(model, data, 9, every=40, members=30)["x"]
    assert (x.min(), x.max()) == (-1, 2)


def test_data_outside_the_bounds_are_refused_with_the_first_time(cli):
    table = pd.DataFrame({"q": np.r_[np.ones(40), -2, -3]}, pd.date_range("2020", periods=42))
    table.to_csv("q.csv", index_label="date")
    printed = cli("fit", "q.csv", "--x", "q", "--bounds", "q=0:", "-o", "m.nc", status=2)
    assert "q is -2 at time 2020-02-10" in printed


@pytest.mark.parametrize(("turn", "start"), [(360, 0), (2 * np.pi, -np.pi)])
@pytest.mark.parametrize("dynamics", [None, lambda x: 0 * x, lambda x, dt: x])
def test_a_rotor_is_forecast_exactly_across_the_wrap(turn, start, dynamics):
    angles = [0.1]
    for _ in range(220):
        angles.append(angles[-1] + 0.13 + 0.05 * np.sin(2 * np.pi * angles[-1]))
    data = {"a": start + turn * (np.array(angles) % 1)}
    past, options = {"a": data["a"][:201]}, {"basis": "pod", "ridge": 0, "dynamics": dynamics}
    model = md.fit(past, angles={"a": turn}, **PRESENT, **options)
    np.testing.assert_allclose(md.forecast(model, past, 20)["a"][0, 0], data["a"][200:], atol=1e-6)
    unasked = md.fit(past, **PRESENT, **options)
    np.testing.assert_allclose(
        md.forecast(unasked, past, 20)["a"][0, 0], data["a"][200:], atol=1e-6
    )
    assert "cos" not in md.fit(past, angles={}, **PRESENT, **options).summary


def test_scores_means_and_quantiles_of_an_angle_do_not_depend_on_where_it_wraps(rng, cli):
    wander = lfilter([10], [1, -0.8], rng.standard_normal(600))
    found = []
    for centre in (180, 0):
        data = xr.Dataset({"a": ("time", (centre + wander) % 360)}, {"time": range(600)})
        model = md.fit(
            data.isel(time=slice(400)), angles={"a": 360}, basis="pod", noise="white", **PRESENT
        )
        scores = md.verify(model, data.isel(time=slice(400, None)), 3)
        quantiles = md.forecast(model, data, 3, quantiles=[0.1, 0.9])["a"].values.ravel()
        assert quantiles.min() >= 0 and quantiles.max() <= 360
        found.append(
            [
                *scores["rmse"].values.ravel(),
                *scores["crps"].values.ravel(),
                *((quantiles - centre + 180) % 360),
            ]
        )
    np.testing.assert_allclose(*found, atol=1e-5)


def test_quantiles_are_those_of_the_members_and_reach_the_table(cli):
    data = oscillation()
    model = md.fit(data, basis="pod", m=1, n=0)
    members = md.forecast(model, data, 4, members=100)["u"]
    quantiles = md.forecast(model, data, 4, quantiles=[0.025, 0.5])["u"]
    np.testing.assert_allclose(quantiles[0], np.quantile(members[0], [0.025, 0.5], axis=0))
    md.save(model, "m.nc")
    data.to_netcdf("d.nc")
    cli("forecast", "m.nc", "d.nc", "--steps", 4, "--quantiles", "0.025,0.5", "-o", "f.csv")
    np.testing.assert_allclose(pd.read_csv("f.csv")[["u_q2.5", "u_q50"]].T, quantiles[0])


@pytest.mark.parametrize(("size", "words"), [(1, "matches"), (3, "too narrow"), (0.3, "too wide")])
def test_verify_says_whether_the_spread_is_right(size, words):
    model = md.fit(oscillation(2000), basis="pod", m=1, n=0, noise="white")
    assert words in md.verify(model, size * oscillation(seed=1), 5).attrs["spread"]


def test_a_run_whose_energy_drifts_or_that_is_short_does_not_show_the_climate(rng):
    def red(members, length):
        return lfilter([1], [1, -0.9], rng.standard_normal((1, 1, members, length + 99)))[..., 99:]

    yardstick = ClimateReference(in_blocks(red(1, 20_000), 16), 1, Grid.ring(1), 10)
    steady = red(32, 2000)
    drifting = yardstick.compared(steady * np.sqrt(np.linspace(1.4, 0.6, 2000)))
    assert drifting.worst == "trend in energy" and drifting.error > 1 and drifting.distance > 1
    assert yardstick.compared(steady).is_conclusive
    assert not yardstick.compared(red(2000, 30)).is_conclusive


def test_a_run_is_like_the_record_unless_it_differs_or_grows(rng):
    def red(members, length):
        return lfilter([1], [1, -0.7], rng.standard_normal((1, 1, members, length)))

    yardstick = ClimateReference(in_blocks(red(1, 20_000), 16), 1, Grid.ring(1), 10)
    same = red(32, 2000)
    assert yardstick.compared(same).error < 1 and not yardstick.compared(same).grows
    assert yardstick.compared(rng.permuted(same, axis=-1)).worst in (
        "autocorrelation",
        "rate of transitions",
    )
    assert yardstick.compared(same * np.linspace(1, 1.5, 2000)).grows
    dry = ClimateReference(in_blocks(red(1, 20_000).clip(-2), 16), 1, Grid.ring(1), 10).compared(
        same
    )
    assert dry.worst == "time at its ends" and dry.error > 3
