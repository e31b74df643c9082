"""How candidates compare, on made-up scores."""

from dataclasses import replace

import numpy as np

from missingdyn.closure.bases import Form
from missingdyn.closure.bases.kernel import KernelBasis
from missingdyn.closure.bases.products import ProductsBasis
from missingdyn.search import folds
from missingdyn.search.candidates import Candidate
from missingdyn.search.folds import Entry, best_of_each_kind, ranked

KERNEL, PRODUCTS = (Form(KernelBasis()),), (Form(ProductsBasis()),)


def entry(candidate, score, price=0.0):
    return Entry(candidate, 1, price, folds.Test(2, 10, 4), np.full(4, score), score, candidate)


def linear(memory):
    return Candidate((0, memory))


def test_a_costly_closure_must_gain_its_price():
    costly = entry(linear(1), 0.0, price=0.3)
    close, worse = entry(linear(2), 0.2), entry(linear(3), 0.4)
    assert ranked([worse, costly, close]) == [close, costly, worse]


def test_rounding_does_not_rank_perfect_candidates():
    large = entry(linear(1), np.log(1e-22), price=0.06)
    small = entry(linear(2), np.log(5e-22), price=0.05)
    imperfect = entry(linear(3), np.log(1e-15))
    assert ranked([imperfect, large, small]) == [small, large, imperfect]


def test_the_score_of_a_longer_test_replaces_that_of_a_shorter_one():
    short = entry(linear(1), -3.0)
    long = replace(entry(linear(1), -1.0), test=folds.Test(2, 10, 40))
    assert ranked([short, long]) == [long]


def test_the_best_of_each_family_is_kept_with_memory_and_without_however_far_behind():
    leaders = [entry(linear(memory), memory / 100) for memory in range(1, 9)]
    without_memory = entry(Candidate((0,)), 5.0)
    kernels = [entry(Candidate((0,), forms=KERNEL, ridge=ridge), 9 + ridge) for ridge in (0.1, 1)]
    diverged = entry(Candidate((0,), forms=PRODUCTS), np.inf)
    kept = best_of_each_kind(ranked([diverged, *kernels, without_memory, *leaders]), 2)
    assert kept == [*leaders[:2], without_memory, kernels[0]]
