"""Bands hold all of the error that is known, and scores count only what they should."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import missingdyn as md
from missingdyn.scores.forecast import mean_and_quantiles, skill

PLAIN = {"dt": 1, "m": 0, "n": 0, "basis": "pod"}


def red(rng, shape, memory=0.5):
    return lfilter([1], [1, -memory], rng.standard_normal(shape), axis=0)


def test_a_band_holds_what_the_patterns_leave_out(rng):
    field = red(rng, (400, 1), 0.9) * np.linspace(1, 2, 30) + rng.standard_normal((400, 30))
    data = xr.Dataset({"f": (("time", "site"), field)})
    model = md.fit(data.isel(time=slice(300)), modes=1, **PLAIN)
    band = md.forecast(model, data.isel(time=slice(300, -1)), 1, every=1, quantiles=[0.05, 0.95])
    low, high = band["f"].sel(lead=1).transpose("quantile", "start", "site").values
    assert np.mean((low < field[301:]) & (field[301:] < high)) == pytest.approx(0.89, abs=0.04)


def test_lost_members_make_the_outer_quantiles_unknown(rng):
    members = rng.standard_normal((100, 3))
    members[:10, 1] = members[:, 2] = np.nan
    found = mean_and_quantiles(members, [0.05, 0.5, 0.95], None)[1:]
    np.testing.assert_allclose(found[:, 0], np.quantile(members[:, 0], [0.05, 0.5, 0.95]))
    np.testing.assert_allclose(found[:, 1], [np.nan, np.median(members[10:, 1]), np.nan])
    assert np.isnan(found[:, 2]).all()


def test_only_the_rows_after_the_training_data_are_scored(rng):
    x = red(rng, 2000)
    model = md.fit({"x": x[:1500]}, **PLAIN)
    xr.testing.assert_identical(*(md.verify(model, {"x": rows}, 2) for rows in (x, x[1499:])))


def test_a_value_that_was_not_measured_is_not_scored(rng):
    forecast, truth = rng.standard_normal((2, 30, 5, 2)), rng.standard_normal((2, 30, 2))
    truth[1] = np.nan
    found, alone = skill(forecast, truth, rng), skill(forecast[:1], truth[:1], rng)
    xr.testing.assert_allclose(*(each[["crps", "spread", "ranks"]] for each in (found, alone)))


def test_a_fixed_pattern_is_no_skill(rng):
    def field():
        return xr.Dataset({"f": (("time", "cell"), np.linspace(275, 300, 6) + red(rng, (300, 6)))})

    assert md.verify(md.fit(field(), **PLAIN), field(), members=2)["kge"] < 0


def test_a_drift_that_differs_only_in_the_peaks_is_refused(rng):
    x = red(rng, 3000, 0.9)
    model = md.fit({"x": x}, dynamics=lambda x: -0.1 * x, **PLAIN)
    with pytest.raises(md.InputError, match="dynamics differ"):
        md.forecast(model, {"x": x}, 1, dynamics=lambda s: -0.1 * s - (s > np.sort(x)[-2]))


def test_members_spread_wider_where_the_closure_has_just_erred_more(rng):
    model = md.fit({"x": red(rng, 500)}, **PLAIN)
    later = {"x": np.append(red(rng, 100), 30 * red(rng, 100))}
    spread = md.forecast(model, later, 1, every=10, members=200)["x"].sel(lead=1).std("member")
    np.testing.assert_allclose(spread[:10], 1, rtol=0.25)
    assert 15 < spread[14:].median() < 60


def test_steady_growth_is_learnt_as_dynamics():
    for x in (np.arange(200.0), 1.002 ** np.arange(200)):
        model = md.fit({"x": x[:190]}, ridge=0, **PLAIN)
        np.testing.assert_allclose(md.forecast(model, {"x": x[180:190]}, 10)["x"][0, 0], x[189:])


def test_random_walks_are_seldom_taken_for_trends(rng):
    walks = rng.standard_normal((40, 300)).cumsum(axis=1)
    assert sum("trend" in md.fit({"x": x}, **PLAIN).summary for x in walks) <= 4
