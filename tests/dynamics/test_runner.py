from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from missingdyn.closure.ensemble import NEVER
from missingdyn.closure.fit import fit_fixed
from missingdyn.closure.run import run
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Dynamics, Quadrature
from missingdyn.options import Settings
from missingdyn.scores.climate import covariance
from missingdyn.study.systems import l96, linear
from tests.examples import lorenz, simulated


@pytest.mark.parametrize("midpoint", [False, True])
def test_the_ring_buffer_matches_a_plain_loop(midpoint, rng):
    record, dynamics = lorenz(20), l96.Lorenz96(eps=0.5).dynamics(0.01)
    settings = Settings([0, 3], [1, 7], "hermite", degree=2, neighbours=1, noise="none")
    closure = replace(fit_fixed(record, settings), stepper="midpoint" if midpoint else "hold")
    values = record.values[..., :140].copy()
    for t in range(100, 139):
        y = values[1:, :, t : t + 1] = closure.expected_at(
            replace(record, values=values), np.array([t])
        )
        y = 1.5 * y - 0.5 * values[1:, :, t - 1 : t] if midpoint else y
        values[:1, :, t + 1 : t + 2] = dynamics.flow(values[:1, :, t : t + 1], y, 0.01)
    result = run(closure, dynamics, record, np.array([50, 100]), 39, rng)
    np.testing.assert_allclose(result.x[:, :, 1, 0], values[:1, :, 100:], atol=1e-10)


@pytest.mark.parametrize("m", [0, 50])
def test_a_free_run_has_the_acv_that_its_spectrum_predicts(m, rng):
    model = linear.LinearGaussian(eps=1.3)
    record = simulated(model, 20_000, 0.1)
    closure = fit_fixed(record, Settings(m, 0, "pod", ridge=0, noise="none"))
    x = run(closure, model.dynamics(0.1), record, np.arange(64) * 100 + 60, 6000, rng).x[:, :, :, 0]
    acv = covariance(x, 40).mean(axis=0)[0]
    weights = closure.mean.terms[1].weights.ravel()
    np.testing.assert_allclose(acv, model.closure_acv(weights, 0.1, 40), atol=0.03)
    error = np.abs(acv - model.exact_covariances(0.1, 40)[:, 0]).max()
    assert error < 0.08 if m else error > 0.15


def test_a_member_that_diverges_is_timed_and_harms_no_other(rng):
    values = np.stack([np.linspace(-1, 1, 41), np.zeros(41)])[:, None]
    record = Record(values, 1, 0.01)
    closure = fit_fixed(record, Settings(0, 0, "pod", noise="none"))
    result = run(closure, Dynamics(lambda x, y: x**2 + y), record, np.array([0, 40]), 150, rng)
    # x = 1 / (1 / x0 - t) passes 100 standard deviations just before t = 1.
    assert result.diverged_at.ravel().tolist() == [NEVER, 99]
    assert np.isnan(result.x[0, 0, 1, 0]).tolist() == [step >= 99 for step in range(151)]
    np.testing.assert_allclose(result.x[0, 0, 0, 0], -1 / (1 + np.arange(151) / 100), atol=1e-8)


def noise_only(y, noise, rng, basis="pod", **options):
    x = np.random.default_rng(1).standard_normal((1, *y.shape[1:]))
    record = Record(np.concatenate([x, y]), 1, 1.0)
    closure = fit_fixed(record, Settings(0, 0, basis, noise=noise, **options))
    still = Dynamics(lambda x, y: 0 * x)
    return closure, run(closure, still, record, np.arange(30, 230), 200, rng, y_every=1).y


def test_noise_keeps_the_covariance_across_variables_of_any_scale(rng):
    mixing = np.array([[1e-6, 0], [6e5, 8e5]])
    _, y = noise_only((mixing @ rng.standard_normal((2, 20_000)))[:, None], "white", rng)
    np.testing.assert_allclose(np.cov(y.reshape(2, -1)), mixing @ mixing.T, rtol=0.05)


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_noise_is_correlated_in_time_only_where_the_data_are(memory, rng):
    series = lfilter([1], [1, -memory], rng.standard_normal((1, 1, 20_000)))
    closure, y = noise_only(series, "auto", rng)
    assert closure.noise.scale is None
    assert bool(closure.noise.ar.any()) == bool(memory)
    assert np.mean(y[..., 1:] * y[..., :-1]) / y.var() == pytest.approx(memory, abs=0.02)
    assert y.var() == pytest.approx(1 / (1 - memory**2), rel=0.08)


def test_noise_grows_with_the_state_where_the_data_do(rng):
    x = np.random.default_rng(1).standard_normal(40_000)
    size = 1 + np.tanh(x) / 2
    _, y = noise_only((size * rng.standard_normal(40_000))[None, None], "auto", rng)
    assert np.median(np.abs(y.std(axis=-1).ravel() / size[30:230] - 1)) < 0.06


def test_narma_finds_a_moving_average(rng):
    series = lfilter([1, 0.5], [1], rng.standard_normal((1, 1, 20_000)))
    closure, _ = noise_only(series, "white", rng, "narma", degree=1)
    assert closure.noise.ma[0] == pytest.approx(0.5, abs=0.04)
    assert closure.noise.factor[0, 0] == pytest.approx(1, abs=0.03)


def test_the_averaged_diffusion_is_the_root_of_the_mean_square(rng):
    def diffusion(x, y):
        return np.array([[1.0, 0.0], [0.0, 0.0]]) + y[:, :1, None] * np.array([[0, 1.0], [2, 0]])

    dynamics = Dynamics(lambda x, y: 0 * x + y, diffusion, averaged=True)
    members, levels, shares = 40_000, np.array([-1.0, 2.0]), np.array([0.75, 0.25])
    atoms, weights = (
        np.tile(levels[:, None, None, None], members),
        np.tile(shares[:, None, None], members),
    )
    y = np.ones((1, 1, members))
    x = dynamics.step(np.zeros((2, 1, members)), y, 1.0, rng, Quadrature(atoms, weights))[:, 0]
    b = diffusion(None, levels[:, None])
    np.testing.assert_allclose(x.mean(axis=1), 1, atol=0.04)
    np.testing.assert_allclose(np.cov(x), np.einsum("a,ais,ajs->ij", shares, b, b), atol=0.12)
