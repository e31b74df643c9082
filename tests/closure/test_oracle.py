"""The library gives what the paper's equations give, as `closure/reference.py` writes them."""

import numpy as np
import pytest
from scipy import stats

import missingdyn as md
from missingdyn.closure import reference
from missingdyn.study.systems import l96, linear, quadratic, tbh
from tests.examples import dataset_of, lorenz, simulated

PLAIN = {"noise": "none", "ridge": 0, "stepper": "hold"}


def embedding_of(x, y, m, n, basis, ridge=0.0):
    z = reference.delay_vectors(x, y, m, n)
    return reference.KernelEmbedding(y[max(m, n) :], z, basis(z), ridge)


def closed_run(embedding, drift, x, y, m, n, tau, steps):
    """From the end of x and y, without noise."""
    x, y = x[-1 - max(m, n) :], y[-1 - max(m, n) :].copy()
    for _ in range(steps):
        z = reference.delay_vectors(x, y, m, n)[-1]
        moved, y[-1] = reference.closed_step(embedding, drift, None, x[-1], z, tau, 0 * x[-1])
        x, y = np.vstack([x, moved]), np.vstack([y, y[-1]])
    return x[-steps:]


def last_of(model, data, steps, names):
    forecast = md.forecast(model, data, steps)
    return np.column_stack([forecast[name].values[0, 0, 1:] for name in names])


def test_the_delay_vector_ends_at_the_present_x_and_the_last_y():
    x = np.arange(5.0)[:, None]
    assert reference.delay_vectors(x, 10 * x, 1, 2)[-1].tolist() == [3, 4, 20, 30]
    assert reference.delay_vectors(x, 10 * x, -1, 1).ravel().tolist() == [0, 10, 20, 30]


def test_the_reference_finds_a_gaussian_law_and_its_averages(rng):
    z = rng.standard_normal((100_000, 1))
    y = 0.5 * z + rng.standard_normal(z.shape)
    embedding = reference.KernelEmbedding(y, z, reference.hermite_basis(z, 4))
    at, points = np.array([0.8]), np.linspace(-3, 4, 29)
    density = embedding.density(points, at[None], 4)[0]
    np.testing.assert_allclose(density, stats.norm.pdf(points, 0.4), atol=0.01)
    a, b = lambda x, y: x * y**2, lambda x, y: y[..., None]
    moved, mean = reference.closed_step(embedding, a, b, np.ones(1), at, 0.1, np.ones(1))
    assert moved[0] == pytest.approx(np.exp(0.116) + np.sqrt(0.116), rel=0.01)
    assert mean[0] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(("m", "n", "ridge"), [(0, 0, 0.0), (0, 0, 0.1), (20, 0, 0.0), (0, 2, 0.0)])
def test_the_linear_system(m, n, ridge):
    system = linear.LinearGaussian(eps=1.3)
    record = simulated(system, 40)
    data = dataset_of(system, record)
    x, y = record.values[:, 0, :, None]
    options = PLAIN | {"m": m, "n": n, "basis": "pod", "ridge": ridge}
    model = md.fit(data, "x", "y", dynamics=lambda x, y: y - x, **options)
    embedding = embedding_of(x, y, m, n, reference.pod_basis, ridge)
    expected = embedding.expectation(embedding.y, embedding.z)[:, 0]
    np.testing.assert_allclose(md.expectation(model, data), expected, atol=1e-8)
    run = closed_run(embedding, lambda x, y: y - x, x, y, m, n, record.dt, 20)
    np.testing.assert_allclose(last_of(model, data, 20, "x"), run, atol=1e-8)


def test_lorenz_96_with_one_hermite_expansion_for_all_sites():
    system, record = l96.Lorenz96(eps=0.5), lorenz(20)
    data = dataset_of(system, record)
    options = PLAIN | {"m": 0, "n": 1, "basis": "hermite", "degree": 3, "total_degree": True}
    model = md.fit(data, "X", "B", dynamics=system.dynamics(0.01), periodic=True, **options)
    x, y = record.values[..., None]
    z = np.concatenate([reference.delay_vectors(*site, 0, 1) for site in zip(x, y, strict=True)])
    embedding = reference.KernelEmbedding(y[:, 1:].reshape(-1, 1), z, reference.hermite_basis(z, 3))
    expected = embedding.expectation(embedding.y, z).reshape(record.sites, -1).T
    inside = (expected > y.min()) & (expected < y.max())  # the library clips to that range
    assert inside.mean() > 0.99
    np.testing.assert_allclose(
        md.expectation(model, data).values[inside], expected[inside], 0, 1e-7
    )


def test_burgers_hopf_with_a_drift_that_multiplies_x_and_y():
    system = tbh.BurgersHopf(modes=8)
    record = simulated(system, 30)
    data, drift = dataset_of(system, record), system.dynamics(0.01).drift
    names = [[variable.key for variable in part] for part in (system.layout.x, system.layout.y)]
    x, y = record.x[:, 0].T, record.y[:, 0].T
    model = md.fit(data, *names, dynamics=drift, m=0, n=1, basis="pod", **PLAIN)
    run = closed_run(embedding_of(x, y, 0, 1, reference.pod_basis), drift, x, y, 0, 1, 0.01, 10)
    np.testing.assert_allclose(last_of(model, data, 10, names[0]), run, atol=1e-7)


@pytest.mark.slow
def test_a_drift_and_a_diffusion_that_are_nonlinear_in_y():
    """The two take their sums over y differently, so they agree only to the sampling error."""
    system = quadratic.QuadraticSlowFast(eps=0.002)
    record = simulated(system, 1000, 0.02)
    data, known = dataset_of(system, record), system.dynamics(0.02)
    model = md.fit(data, "x", "y", dynamics=known, m=0, n=0, basis="hermite", degree=4, **PLAIN)
    x, y = record.values[:, 0, :, None]
    embedding = embedding_of(x, y, 0, 0, lambda z: reference.hermite_basis(z, 4))
    found = md.averaged(model, data)
    times = np.argsort(x[:, 0])[len(x) // 10 :: len(x) // 5]
    drift = [embedding.drift(known.drift, x[t], x[t])[0] for t in times]
    b = lambda x, y: known.diffusion(x, y)[..., None]  # noqa: E731
    square = [embedding.covariance(b, x[t], x[t])[0, 0] for t in times]
    np.testing.assert_allclose(found["drift"][times], drift, atol=0.04)
    np.testing.assert_allclose(found["covariance"][times], square, rtol=0.02)
    history = data.isel(time=slice(times[0] + 1))
    start = x[: times[0] + 1], y[: times[0] + 1]
    run = closed_run(embedding, known.drift, *start, 0, 0, 0.02, 25)
    np.testing.assert_allclose(last_of(model, history, 25, "x"), run, atol=0.02)
