"""The loop and the order of preference, on made-up scores."""

import numpy as np

from missingdyn.closures.bases.kernel import KernelBasis
from missingdyn.closures.bases.protocol import Form
from missingdyn.closures.bases.sparse import SparseBasis
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.loop import Family, Loop
from missingdyn.learning.search.selection import has_head_start, in_order_of_preference
from missingdyn.learning.search.standings import Entry, Standings


def at(a, b=0):
    return Candidate((a,), (b,))


def around(candidate):
    (a,), (b,) = candidate.x_lags, candidate.y_lags
    return {("a", k): at(k, b) for k in (a + 1, a - 1)} | {
        ("b", k): at(a, k) for k in (b + 1, b - 1)
    }


def entry(candidate, score, terms=1, scatter=0.0):
    return Entry(candidate, terms, 1, score + scatter * np.array([1, -1, 1, -1]), score, True)


def explored(score, families, most=np.inf, basis=None):
    asked, standings = [], Standings(1, basis)

    def evaluate(name, candidates, rival):
        asked.extend(candidates)
        return [entry(each, score(*each.x_lags, *each.y_lags)) for each in candidates]

    Loop(standings, evaluate, 1.0, lambda: len(asked) >= most, lambda _: None).explore(families)
    return standings.best.candidate, asked


def bowl(a, b):
    return ((a - 4) ** 2 + (b + 3) ** 2) / 10


def test_it_climbs_to_the_bottom_of_a_bowl_and_asks_nothing_twice():
    best, asked = explored(bowl, [Family("", [at(0), at(-5)], [around, around])])
    assert best == at(4, -3)
    assert len(set(asked)) == len(asked) < 30


def test_a_family_is_tuned_only_if_it_starts_within_reach():
    leader = Family("", [at(4, -3)])
    assert len(explored(bowl, [leader, Family("", [at(8, -3)], [around])])[1]) == 2
    assert len(explored(bowl, [leader, Family("", [at(7, -3)], [around])])[1]) > 2


def test_gains_too_small_to_matter_are_not_followed():
    _, asked = explored(lambda a, b: -a / 1000, [Family("", [at(0)], [around])])
    assert len(asked) == 5


def test_a_family_that_neither_leads_nor_gains_gets_no_second_turn():
    def far(candidate):
        return {"far": at(50)}

    for first, continued in ((at(9), False), (at(-9), True)):
        families = [Family("", [at(0)]), Family("", [first], [around, far])]
        assert (at(50) in explored(lambda a, b: -0.5 if a < 0 else 0, families)[1]) == continued


def test_when_time_is_up_it_keeps_the_best_so_far():
    best, asked = explored(bowl, [Family("", [at(0)], [around]), Family("", [at(4, -3)])], most=3)
    assert (best, len(asked)) == (at(1), 5)


def test_a_basis_that_was_asked_for_wins_even_from_behind_and_out_of_time():
    kernel = Candidate((9,), (9,), forms=(Form(KernelBasis()),))
    families = [Family("", [at(4, -3)]), Family("", [kernel])]
    assert explored(bowl, families, most=1, basis="kernel")[0] == kernel


def preferred(entries, driven=False, on_grid=False):
    return list(in_order_of_preference(entries, lambda e: has_head_start(e, driven, on_grid)))


def test_the_smaller_of_two_that_tie_is_preferred():
    large, tied, worse = entry(at(1), 0.0, 500), entry(at(2), 0.1, 9, 0.5), entry(at(3), 0.1, 3)
    assert preferred([large, tied, worse]) == [tied, large, worse]


def test_with_inputs_or_on_a_grid_products_win_from_a_little_behind():
    kernel = entry(Candidate(forms=(Form(KernelBasis()),)), 0.0, 400)
    products = entry(Candidate(forms=(Form(SparseBasis()),)), 0.08, 40)
    assert preferred([kernel, products], driven=True)[0] is products
    assert preferred([kernel, products], on_grid=True)[0] is products
    assert preferred([kernel, products])[0] is kernel
