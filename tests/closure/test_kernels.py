from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from missingdyn.closure.bases import Request
from missingdyn.closure.bases.kernel import Eigenfunctions, KernelBasis
from missingdyn.closure.bases.products import Products, best_subsets
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.regression import Factor, Regression, Sums
from tests.closure.test_estimator import random_record


def test_diffusion_maps_of_a_circle_are_its_harmonics_whatever_the_density(rng):
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    angles += 0.5 * np.sin(angles)
    circle = 15 * np.stack([np.cos(angles), np.sin(angles)])
    modes = Eigenfunctions.of(Embedding.of([0, 1], [0]), np.eye(2), np.zeros(2), circle)
    new = rng.uniform(0, 2 * np.pi, 200)
    found = modes.features(15 * np.stack([np.cos(new), np.sin(new)]))
    for k in (1, 2, 3):
        pair, exact = found[2 * k - 2 : 2 * k].T, np.stack([np.cos(k * new), np.sin(k * new)], 1)
        np.testing.assert_allclose(exact @ np.linalg.lstsq(exact, pair)[0], pair, atol=0.03)


def test_the_kernel_features_multiply_to_the_kernel(rng):
    record, z = random_record(rng, nx=2), Embedding.of([0, 1], [0])
    bumps = KernelBasis().features(Request(z, record, [(0, 600)], np.arange(1)))[1]
    points = record.x[:, 0, :50]
    standard = points.T / record.statistics[1][:2]
    features = bumps.features(points)
    np.testing.assert_allclose(
        features.T @ features, np.exp(-(cdist(standard, standard) ** 2) / 4), atol=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_compiled_bumps_and_products_match_their_features(seed):
    rng = np.random.default_rng(seed)
    record, sites, times = random_record(rng, 80, sites=3), np.arange(3), np.arange(9, 80)
    z = Embedding.of([0], range(1 + seed), [-1, 0])
    bumps = KernelBasis().features(Request(z, record, [(9, 80)], sites, width=0.5, centres=13))[1]
    modes = Eigenfunctions.of(z, bumps.scaling, bumps.offset, bumps.centres.T)
    for basis in (bumps, modes, Products.up_to(3, z, record)):
        coefficients = rng.standard_normal((1, basis.size))
        found = Regression(1, (basis.term(coefficients, np.arange(1)),)).at(record, times)
        expected = coefficients @ basis.features(z.at(record, times, sites))
        np.testing.assert_allclose(found.reshape(1, -1), expected, atol=1e-9)


def test_qr_in_blocks_keeps_the_digits_that_the_normal_equations_lose(rng):
    powers = rng.random(2000) ** np.arange(1, 11)[:, None]
    weights = rng.standard_normal(10)
    rows, factor = np.vstack([powers, weights @ powers + 2]), Factor.zeros(11)
    for block in np.array_split(rows, 7, axis=1):
        factor.add(block)
    assert np.abs(factor.solve(1, 0.0)[0] - weights).max() < 1e-7
    assert np.abs(Sums.of(rows).solve(1, 0.0)[0] - weights).max() > 1e-5


def test_forward_selection_finds_the_few_true_terms(rng):
    features = rng.standard_normal((40, 500))
    rows = np.vstack([features, features[0] + 3 * features[17] - features[30]])
    assert best_subsets(Sums.of(rows), 2, 1, 10) == [[15], [15, 28]]


def test_a_stand_in_for_two_true_terms_is_exchanged_as_trying_every_pair_would(rng):
    features = rng.standard_normal((8, 500))
    y = features[1] + features[2] + 0.01 * rng.standard_normal(500)
    features[0] = y + 0.5 * rng.standard_normal(500)

    def error(subset):
        return np.linalg.lstsq(features[list(subset)].T, y)[1].item()

    single, pair = best_subsets(Sums.of(np.vstack([features, y])), 0, 1, 2)
    assert single == [0]
    assert tuple(sorted(pair)) == min(combinations(range(8), 2), key=error) == (1, 2)
