import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from missingdyn.scores.climate import climate, covariance
from missingdyn.scores.forecast import ancr, crps, gaussian_crps, ranks, skill, useful_lead
from missingdyn.scores.intervals import (
    band,
    distance,
    estimate,
    noise_floor,
    resampled,
    serial_band,
)


def test_covariance_is_the_mean_over_the_known_pairs(rng):
    a = rng.standard_normal((1, 4, 1, 60))
    a[..., 20:23] = np.nan
    for shift in (0, 1):
        other = np.roll(a, -shift, axis=1)
        direct = [np.nanmean(a[..., k:] * other[..., : 60 - k]) for k in range(6)]
        np.testing.assert_allclose(covariance(a, 5, shift)[0, 0], direct, atol=1e-12)


def test_an_autoregression_has_its_known_pdf_and_acf(rng):
    x = 2 + lfilter([0.6], [1, -0.8], rng.standard_normal((1, 1, 8, 40_000)))
    found = climate(x, 0.5, 10, np.array([2.0]), np.array([1.0])).mean("replicate").squeeze()
    np.testing.assert_allclose(found["acf"], 0.8 ** (found["lag"] / 0.5), atol=0.015)
    np.testing.assert_allclose(found["pdf"], stats.norm.pdf(found["bin_centre"], 2), atol=0.012)


def test_a_travelling_wave_has_its_known_spectrum_and_ccf():
    site, time = np.arange(12)[:, None], np.arange(4000) * np.pi / 20
    x = (5 + 3 * np.cos(2 * np.pi * 2 * site / 12 - time))[None, :, None]
    found = climate(x, np.pi / 20, 40, np.array([5.0]), np.array([2.0]), ring=True).squeeze()
    np.testing.assert_allclose(found["wave_amplitude"], [5, 0, 1.5, 0, 0, 0, 0], atol=1e-10)
    np.testing.assert_allclose(found["wave_variance"], [0, 0, 2.25, 0, 0, 0, 0], atol=1e-10)
    np.testing.assert_allclose(found["ccf"], np.cos(found["lag"] + np.pi / 3), atol=1e-10)


def test_crps_matches_its_energy_form(rng):
    members, truth = rng.standard_normal((5, 7, 3)), rng.standard_normal((5, 3))
    between = np.abs(members[:, None] - members[:, :, None]).mean(axis=(1, 2))
    expected = np.abs(members - truth[:, None]).mean(axis=1) - between / 2
    np.testing.assert_allclose(crps(members, truth), expected)


def test_the_fair_crps_of_a_few_members_is_that_of_their_distribution(rng):
    members, truth = rng.standard_normal((100_000, 3, 1)), np.full((100_000, 1), 0.7)
    exact = gaussian_crps(np.zeros(1), np.ones(1), np.array([0.7]))[0]
    grid = np.linspace(-9, 9, 200_001)
    assert exact == pytest.approx(
        np.trapezoid((stats.norm.cdf(grid) - (grid > 0.7)) ** 2, grid), 1e-3
    )
    assert crps(members, truth, fair=True).mean() == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("replicates", [2, 3, 4])
def test_intervals_from_a_few_replicates_cover(replicates, rng):
    samples = rng.standard_normal((600, replicates))
    bands = band(samples.T)[1:]
    drawn = np.array([estimate(resampled(s))[1:] for s in samples]).T
    for low, high in (bands, drawn):
        assert 0.91 < np.mean((low < 0) & (high > 0)) < 0.99


@pytest.mark.parametrize("memory", [0, 0.9, 0.98])
def test_the_interval_of_an_rmse_covers_on_a_persistent_series(memory, rng):
    errors = lfilter(
        [np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal((1300, 800)), axis=0
    )
    _, low, high = serial_band(errors[300:] ** 2, positive=True)
    assert 0.91 < np.mean((low < 1) & (high > 1)) < 0.99


def test_ties_are_broken_at_random(rng):
    members = np.tile([[-1.0], [0], [0], [0], [1]], (8000, 1, 1))
    counts = np.bincount(ranks(members, np.zeros((8000, 1)), rng).ravel(), minlength=6)
    np.testing.assert_allclose(counts / 8000, [0, 0.25, 0.25, 0.25, 0.25, 0], atol=0.02)


def test_a_calibrated_ensemble_scores_as_theory_says(rng):
    forecast, truth = rng.standard_normal((6, 4000, 9, 2)), rng.standard_normal((6, 4000, 2))
    scores = skill(forecast, truth, rng).mean("block")
    np.testing.assert_allclose(scores["ranks"], 0.1, atol=0.01)
    np.testing.assert_allclose([scores["mse"], scores["spread"]], 10 / 9, rtol=0.03)
    np.testing.assert_allclose(scores["crps"], 1 / np.sqrt(np.pi), rtol=0.02)


def test_errors_are_per_component_and_leave_out_a_diverged_start(rng):
    truth = rng.standard_normal((4, 6, 3))
    forecast = (truth + np.array([0, 3, 2]))[:, :, None]
    forecast[:, 2, :, 1:] = np.nan
    scores = skill(forecast, truth, rng).mean("block")
    np.testing.assert_allclose(scores["mse"], [0, 9, 4], atol=1e-12)


def test_ancr_is_the_correlation_of_each_values_own_anomalies(rng):
    truth = rng.standard_normal((1, 500, 1))
    forecast = 0.5 * truth + rng.standard_normal(truth.shape)
    expected = np.corrcoef(forecast.ravel(), truth.ravel())[0, 1]
    assert ancr(forecast, truth).mean() == pytest.approx(expected)
    pattern = np.array([5.0, 25.0])[:, None, None]
    assert ancr(forecast + pattern, truth + pattern).mean() == pytest.approx(expected)


def test_the_interval_of_a_correlation_covers(rng):
    truth = rng.standard_normal((1, 400, 600))
    forecast = 0.6 * truth + 0.8 * rng.standard_normal(truth.shape)
    _, low, high = serial_band(ancr(forecast, truth))
    assert 0.91 < np.mean((low < 0.6) & (high > 0.6)) < 0.99


def test_a_crossing_is_interpolated_and_none_is_made_up():
    curves = np.array([[1, 0.8, 0.4, 0.7], [1, 0.9, 0.8, 0.7]])
    np.testing.assert_allclose(useful_lead(curves, np.arange(4) / 2), [0.75, np.inf])


def test_a_fixed_pattern_is_no_memory(rng):
    x = np.linspace(5, 25, 8)[None, :, None, None] + rng.standard_normal((1, 8, 2, 5000))
    found = climate(x, 1e-13, 3, np.array([15.0]), np.array([7.0])).mean("replicate").squeeze()
    np.testing.assert_allclose(found["acf"], [1, 0, 0, 0], atol=0.02)
    assert found["lag"].values.tolist() == [0, 1e-13, 2e-13, 3e-13]


@pytest.mark.slow
def test_intervals_cover_the_truth_about_95_times_in_100(rng):
    samples = rng.standard_normal((200, 2, 32, 5))
    bands = np.array([band(a)[1:, 0] for a, _ in samples])
    means = np.array([estimate(resampled(a[:, 0]))[1:] for a, _ in samples])
    for low, high in (bands.T, means.T):
        assert 0.89 < np.mean((low < 0) & (high > 0)) < 0.99
    assert 0.87 < np.mean([distance(a, b).low == 0 for a, b in samples]) < 0.99
    assert distance(samples[0, 0] + 2, samples[0, 1]).low > 1


def test_the_noise_floor_is_the_gap_between_two_runs(rng):
    floor = noise_floor(rng.standard_normal((400, 1)), replicates_per_run=8)
    assert floor == pytest.approx(1.96 * np.sqrt(2 / 8), rel=0.1)
