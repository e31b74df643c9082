from itertools import product
from math import comb, factorial

import numpy as np
import pytest
from numpy.polynomial import hermite_e

from missingdyn.closure.bases.hermite import Hermite, hermite_table
from missingdyn.closure.bases.pod import Pod, pod_modes
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.fit import fit_fixed
from missingdyn.closure.regression import Problem, Regression
from missingdyn.data.record import Record
from missingdyn.options import Settings
from missingdyn.study.systems import linear
from tests.examples import simulated


def random_record(rng, length=600, sites=1, nx=1, ny=1):
    values = rng.standard_normal((nx + ny, sites, length))
    values[nx:] += np.tanh(values[:1]) + np.roll(values[:1], 2, axis=2)
    return Record(3 * values + 5, nx, 0.1)


def test_hermite_polynomials_are_orthonormal_up_to_degree_50():
    nodes, weights = hermite_e.hermegauss(60)
    table = hermite_table(nodes, 50)
    np.testing.assert_allclose(table * weights @ table.T / weights.sum(), np.eye(51), atol=1e-11)
    expected = hermite_e.hermeval(nodes, [0] * 7 + [1]) / np.sqrt(factorial(7))
    np.testing.assert_allclose(table[7], expected, rtol=1e-10)


@pytest.mark.parametrize(("variables", "total"), [(2, False), (3, False), (3, True)])
def test_the_basis_is_orthonormal_under_the_gaussian_of_the_data(variables, total, rng):
    z = rng.standard_normal((variables,) * 2) @ rng.exponential(size=(variables, 300)) + 4
    basis = Hermite.of(Embedding.of(range(variables), [0]), z, 4, total, reach=np.inf)
    nodes, weights = (np.array([*product(a, repeat=variables)]) for a in hermite_e.hermegauss(6))
    points = z.mean(axis=1)[:, None] + np.linalg.cholesky(np.cov(z, bias=True)) @ nodes.T
    features, weight = basis.features(points), weights.prod(axis=1)
    size = comb(variables + 4, 4) if total else 5**variables
    np.testing.assert_allclose(
        features * weight @ features.T / weight.sum(), np.eye(size), atol=1e-8
    )


def test_hermite_features_stay_as_they_are_beyond_the_data(rng):
    z = rng.standard_normal((1, 500))
    basis = Hermite.of(Embedding.of([0], [0]), z, 50, False)
    np.testing.assert_allclose(
        basis.features(np.array([[1e3]])), basis.features(z.max(keepdims=True))
    )


@pytest.mark.parametrize(("m", "n"), [(0, 0), (-1, 2), (3, 0), (4, 2), (30, 25)])
def test_pod_is_least_squares(m, n, rng):
    record = random_record(rng, nx=2)
    values, times = record.values[:, 0], np.arange(max(m, n), record.length)
    columns = [values[c, times - k] for c in (0, 1) for k in range(m + 1)]
    design = np.stack([times**0, *columns, *(values[2, times - k] for k in range(1, n + 1))], 1)
    expected = design @ np.linalg.lstsq(design, values[2, times])[0]
    closure = fit_fixed(record, Settings(m, n, "pod", ridge=0, noise="none"))
    np.testing.assert_allclose(closure.mean.at(record, times)[0, 0], expected, atol=1e-9)


def test_no_delay_vector_at_all_gives_the_mean(rng):
    record = random_record(rng)
    closure = fit_fixed(record, Settings(-1, 0, "pod"))
    np.testing.assert_allclose(closure.mean.at(record, np.arange(3)), record.values[1].mean())


def test_truncated_pod_is_regression_on_the_leading_singular_vectors(rng):
    record = random_record(rng)
    record.values[0] = record.values[0].cumsum(axis=1)
    times, (x, y) = np.arange(5, record.length), record.values[:, 0]
    z = np.stack([x[times - k] for k in range(6)], axis=1)
    left = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[0][:, :2]
    closure = fit_fixed(record, Settings(5, 0, "pod", ridge=0, rank=2, noise="none"))
    expected = y[times].mean() + left @ left.T @ y[times]
    np.testing.assert_allclose(closure.mean.at(record, times)[0, 0], expected, atol=1e-8)
    assert len(pod_modes(np.diag([1, 1e-3, 1e-7]), cutoff=1e-6)[0]) == 2


def test_the_ridge_is_added_to_the_covariance_of_the_features(rng):
    record = random_record(rng)
    x, y = record.values[:, 0]
    u = (x - x.mean()) / x.std()
    features = hermite_e.hermevander(u, 6)[:, 1:] / np.sqrt([factorial(k) for k in range(1, 7)])
    features -= features.mean(axis=0)
    weights = np.linalg.solve(
        features.T @ features / len(x) + 0.3 * np.eye(6), y @ features / len(x)
    )
    closure = fit_fixed(record, Settings(0, 0, "hermite", degree=6, ridge=0.3))
    fitted = closure.mean.at(record, np.arange(len(x)))[0, 0]
    np.testing.assert_allclose(fitted, y.mean() + features @ weights, atol=1e-9)


@pytest.mark.parametrize("pooled", [True, False])
def test_wilks_quintic_is_numpys_polynomial_fit(pooled, rng):
    record = random_record(rng, sites=3)
    x, y = record.values
    closure = fit_fixed(record, Settings(0, 0, "polynomial", degree=5, pooled=pooled))
    for site, fitted in enumerate(closure.mean.at(record, np.arange(record.length))[0]):
        own = slice(None) if pooled else site
        quintic = np.polynomial.Polynomial.fit(x[own].ravel(), y[own].ravel(), 5)
        np.testing.assert_allclose(fitted, quintic(x[site]), atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_lag_sums_match_direct_sums_on_any_lags_sites_and_gaps(seed):
    rng = np.random.default_rng(seed)
    record = random_record(rng, 5000, sites=3, nx=2)
    record.values[..., rng.choice(5000, seed)] = np.nan
    lags = np.sort(rng.choice(np.arange(1, 90), 20, replace=False))
    embedding = Embedding.of([0, 1], [0, *lags], [-1, 0, 1]) + Embedding.of([2], lags[::2])
    problem = Problem(record, [Pod.of(embedding, record)], np.arange(1), np.arange(3))
    fast, plain = (f(record.spans(problem.depth)) for f in (problem.sums, problem.direct_sums))
    assert fast.count == plain.count
    np.testing.assert_allclose(fast.second, plain.second, atol=1e-8)
    np.testing.assert_allclose(fast.first, plain.first, atol=1e-8)


@pytest.mark.parametrize(("degree", "freedom"), [(50, 1000), (12, 3), (7, 8)])
def test_moment_sums_match_direct_sums_even_with_heavy_tails(degree, freedom, rng):
    record = Record(rng.standard_t(freedom, (2, 1, 3000)), 1, 0.1)
    embedding, sites, spans = (
        Embedding.of([0], [0]) + Embedding.of([1], [1]),
        np.arange(1),
        [(1, 3000)],
    )
    basis = Hermite.of(embedding, embedding.sample(record, spans, sites), degree, False)
    problem = Problem(record, [basis], np.arange(1), sites)
    fast, plain = problem.sums(spans).second, problem.direct_sums(spans).second
    scale = np.sqrt(np.diag(plain))
    assert np.abs((fast - plain) / np.outer(scale, scale)).max() < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_compiled_terms_match_features_times_coefficients(seed):
    rng = np.random.default_rng(seed)
    record, sites = random_record(rng, 80, sites=4, nx=2, ny=2), np.arange(4)
    taps = rng.integers([0, 1, -2], [4, 9, 3], (1 + seed % 5, 3))
    embedding, times = Embedding(np.unique(taps, axis=0)), np.arange(9, 80)
    z = embedding.at(record, times, sites)
    for basis in (Pod.of(embedding, record), Hermite.of(embedding, z[:, :50], 3, seed % 2 == 0)):
        coefficients = rng.standard_normal((2, basis.size))
        regression = Regression(2, (basis.term(coefficients, np.arange(2)),))
        expected = coefficients @ basis.features(z)
        np.testing.assert_allclose(regression.at(record, times).reshape(2, -1), expected, atol=1e-9)


def test_an_embedding_reads_the_lag_and_neighbour_that_it_names(rng):
    record = random_record(rng, 20, sites=5)
    z = Embedding(np.array([[1, 3, 2]])).at(record, np.array([10]), np.array([4]))
    assert z.item() == record.values[1, 1, 7]


@pytest.mark.parametrize(("eps", "slope"), [(0.01, -0.9612), (1.3, 0.0612)])
def test_the_linear_closure_finds_the_exact_conditional_mean(eps, slope):
    model = linear.LinearGaussian(eps=eps)
    assert model.exact_weights(0.1, 0)[0] == pytest.approx(slope, abs=1e-4)
    closure = fit_fixed(simulated(model, 50_000, 0.1), Settings(5, 0, "pod", ridge=0))
    weights = closure.mean.terms[1].weights.ravel()
    np.testing.assert_allclose(weights, model.exact_weights(0.1, 5), atol=0.02)
