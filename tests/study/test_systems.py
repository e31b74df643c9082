from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from missingdyn import InputError
from missingdyn.dynamics.integrate import Dynamics, rk4
from missingdyn.study.systems import l96, linear, tbh
from tests.examples import simulated


def lorenz_rate(model, state):
    x, y = state[: model.K], state[model.K :]
    coupling = model.hx * y.reshape(model.K, model.J).mean(axis=1)
    slow = np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x + model.F + coupling
    fast = np.roll(y, -1) * (np.roll(y, 1) - np.roll(y, -2)) - y + model.hy * np.repeat(x, model.J)
    return np.concatenate([slow, fast / model.eps])


def triple_sum(u):
    """du_k/dt = -(ik/2) times the sum of conj(u_p) conj(u_q) over k + p + q = 0."""
    modes = dict(enumerate(u, 1)) | {-k: value.conjugate() for k, value in enumerate(u, 1)}
    rate = np.zeros_like(u)
    for p, q in product(modes, repeat=2):
        if 1 <= (k := -p - q) <= len(u):
            rate[k - 1] -= 0.5j * k * (modes[p] * modes[q]).conjugate()
    return rate


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize(("sites", "fast"), [(18, 20), (4, 2), (8, 3), (9, 5), (33, 4)])
def test_lorenz_kernel_matches_plain_rk4(sites, fast, rng):
    model = l96.Lorenz96(eps=0.3, K=sites, J=fast, F=8, hx=-0.7, hy=1.2)
    x, y = 3 * rng.standard_normal(sites), rng.standard_normal((sites, fast))
    expected = rk4(lambda s: lorenz_rate(model, s), np.append(x, y), 0.002, 15)
    samples = model.advance(x, y, 0.002, 5, 3)
    np.testing.assert_allclose(np.append(x, y), expected, atol=1e-12)
    np.testing.assert_allclose(samples[:, :, -1], [x, model.hx * y.mean(axis=1)], atol=1e-13)


def test_lorenz_integrator_has_order_four(rng):
    model = l96.Lorenz96(eps=0.5, K=6, J=4)
    start = rng.standard_normal(30)
    exact = solve_ivp(
        lambda t, s: lorenz_rate(model, s), (0, 0.2), start, "DOP853", rtol=1e-13, atol=1e-13
    ).y[:6, -1]
    errors = []
    for steps in (20, 40, 80):
        x, y = start[:6].copy(), start[6:].reshape(6, 4).copy()
        model.advance(x, y, 0.2 / steps, steps, 1)
        errors.append(np.abs(x - exact).max())
    np.testing.assert_allclose(orders(errors), 4, atol=0.25)


@pytest.mark.parametrize("modes", [3, 7, 8, 9, 16, 50])
def test_burgers_kernel_matches_the_triple_sum(modes, rng):
    model = tbh.BurgersHopf(modes)
    state = model.initial_state(rng)
    expected = rk4(triple_sum, state[0] + 1j * state[1], 0.001, 2)
    sample = model.advance(state, 0.001, 2, 1, hold=False)[:, 0]
    np.testing.assert_allclose(state[0] + 1j * state[1], expected, atol=1e-14)
    rate = model.dynamics(0.01).drift(sample[:2], sample[2:6])
    assert complex(*rate) == pytest.approx(triple_sum(expected)[0], abs=1e-13)


def test_burgers_integrator_has_order_four(rng):
    model = tbh.BurgersHopf(10)
    start = model.initial_state(rng)
    exact = solve_ivp(
        lambda t, u: triple_sum(u),
        (0, 0.2),
        start[0] + 1j * start[1],
        "DOP853",
        rtol=1e-12,
        atol=1e-13,
    ).y[:, -1]
    errors = []
    for steps in (20, 40, 80):
        u = start.copy()
        model.advance(u, 0.2 / steps, steps, 1, hold=False)
        errors.append(np.abs(u[0] + 1j * u[1] - exact).max())
    np.testing.assert_allclose(orders(errors), 4, atol=0.25)


def test_burgers_energy_is_held_and_its_drift_recorded(rng):
    model = tbh.BurgersHopf()
    held = model.initial_state(rng)
    free = held.copy()
    changes = model.advance(held, 0.002, 10, 20)[-1]
    model.advance(free, 0.002, 10, 20, hold=False)
    assert (held**2).sum() == pytest.approx(5, rel=1e-13)
    assert changes.sum() == pytest.approx((free**2).sum() / 5 - 1, rel=0.02)


def test_burgers_runs_start_and_stay_at_hamiltonian_zero(rng):
    model = tbh.BurgersHopf()
    for _ in range(5):
        u = model.initial_state(rng)
        assert abs(tbh.hamiltonian(u)) < 1e-10
        model.advance(u, 0.001, 10, 100)
        assert abs(tbh.hamiltonian(u)) < 1e-3
    # u = 2 cos x + 2 cos 2x has a mean cube of 6.
    assert tbh.hamiltonian(np.array([[1.0, 1, 0], [0, 0, 0]])) == pytest.approx(1)


@pytest.mark.parametrize(
    "system", [l96.Lorenz96(eps=0.5), tbh.BurgersHopf(), linear.LinearGaussian(eps=1)]
)
def test_each_fast_step_matches_its_plain_drift(system, rng):
    layout, fast = system.layout, system.dynamics(0.05)
    x, y = (rng.standard_normal((n, layout.sites, 5)) for n in (layout.nx, layout.ny))
    plain = Dynamics(fast.drift, substeps=fast.substeps)
    tolerance = (
        1e-7 if isinstance(system, linear.LinearGaussian) else 1e-13
    )  # its own step is exact
    np.testing.assert_allclose(fast.flow(x, y, 0.05), plain.flow(x, y, 0.05), atol=tolerance)


@pytest.mark.parametrize("eps", [0.01, 1.3])
def test_linear_samples_have_the_exact_covariances(eps):
    # The Lyapunov equation for the paper's coefficients, solved on paper.
    xy = (eps - 1) / (2 * (eps + 1))
    model = linear.LinearGaussian(eps=eps)
    exact = model.exact_covariances(0.1, 10)
    np.testing.assert_allclose(exact[0], [1 + xy, xy], rtol=1e-10)
    x, y = simulated(model, 40_000, 0.1).values[:, 0]
    measured = [[np.mean(a[k:] * x[: len(x) - k]) for a in (x, y)] for k in range(11)]
    np.testing.assert_allclose(measured, exact, atol=0.025)


def test_the_shared_noise_and_the_true_y_give_back_the_true_x(rng):
    model = linear.LinearGaussian(eps=1.3)
    run = model.simulate(5, 0.001, 0, rng)
    x, y = run.record.values
    kicks = model.shared_noise(run.extras["w"][0], 0.001)(np.arange(x.shape[1] - 1))
    stepped = model.dynamics(0.001).flow(x[:, :-1], y[:, :-1], 0.001) + kicks[0]
    assert np.abs(stepped - x[:, 1:]).max() < 0.005 * kicks.std()


def test_a_blow_up_is_reported_with_its_time(rng):
    with pytest.raises(InputError, match=r"blew up by t = \d"):
        l96.Lorenz96(eps=0.01, step=0.01, step_per_eps=1).simulate(20, 0.01, 0, rng)
