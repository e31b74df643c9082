"""How candidates compare, on made-up scores."""

import numpy as np

from missingdyn.closure.bases import Form
from missingdyn.closure.bases.kernel import KernelBasis
from missingdyn.closure.bases.products import ProductsBasis
from missingdyn.search import folds
from missingdyn.search.candidates import Candidate
from missingdyn.search.folds import Entry, ranked

KERNEL, PRODUCTS = (Form(KernelBasis()),), (Form(ProductsBasis()),)


def entry(candidate, score, terms=1, scatter=0.0):
    scores = score + scatter * np.array([1, -1, 1, -1])
    return Entry(candidate, terms, folds.Test(2, 10, 4), scores, score)


def linear(memory):
    return Candidate((0, memory))


def test_the_smaller_of_two_that_tie_is_preferred():
    large = entry(linear(1), 0.0, terms=500)
    tied = entry(linear(2), 0.1, terms=9, scatter=0.5)
    worse = entry(linear(3), 0.1, terms=3)
    assert list(in_order_of_preference([large, tied, worse])) == [tied, large, worse]


def test_rounding_does_not_rank_perfect_candidates():
    large = entry(linear(1), np.log(1e-22), terms=20)
    small = entry(linear(2), np.log(5e-22), terms=8)
    imperfect = entry(linear(3), np.log(1e-15), terms=3)
    assert ranked([imperfect, large, small]) == [small, large, imperfect]


def test_a_few_terms_less_win_a_tie_only_if_they_are_the_memory():
    best = entry(linear(1), 0.0, terms=450)
    for candidate, wins in ((linear(2), False), (Candidate((0,)), True)):
        other = entry(candidate, 0.1, terms=430, scatter=0.5)
        assert (next(in_order_of_preference([best, other])) is other) == wins


def test_a_closure_that_holds_beyond_its_data_wins_from_a_little_behind_only():
    kernel = entry(Candidate((0,), forms=KERNEL), 0.0, terms=400)
    for score, wins in ((0.08, True), (0.3, False)):
        products = entry(Candidate((0,), forms=PRODUCTS), score, terms=40)
        assert (next(in_order_of_preference([kernel, products])) is products) == wins


def test_the_best_of_each_family_is_kept_with_memory_and_without_however_far_behind():
    leaders = [entry(linear(memory), memory / 100) for memory in range(1, 9)]
    without_memory = entry(Candidate((0,)), 5.0)
    kernels = [entry(Candidate((0,), forms=KERNEL, ridge=ridge), 9 + ridge) for ridge in (0.1, 1)]
    diverged = entry(Candidate((0,), forms=PRODUCTS), np.inf)
    kept = with_best_of_each_kind(ranked([diverged, *kernels, without_memory, *leaders]), 2)
    assert kept == [*leaders[:2], without_memory, kernels[0]]
