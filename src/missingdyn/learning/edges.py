"""Sites near an edge lack some neighbours and feel the boundary, so they get their own weights.

Sites that face the edges alike share them. The ridge pulls them towards the interior's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from missingdyn.closures.estimator import Problem
from missingdyn.closures.least_squares import Solution, Sums
from missingdyn.closures.regression import Regression, per_site
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints

_LEAST_RIDGE = 1e-9  # at an edge, several taps read the same site


def interior(record: Record, reach: int) -> Ints:
    return record.geometry.edge_classes(max(1, reach))[0]


def problems(problem: Problem, reach: int) -> list[Problem]:
    """The same regression for each class of edge sites."""
    classes = problem.record.geometry.edge_classes(max(1, reach))[1]
    return [replace(problem, sites=sites) for sites in classes]


def joined(
    problem: Problem,
    solution: Solution,
    edges: Sequence[tuple[Problem, Sums]],
    ridge: float | Floats,
) -> Regression:
    """`solution` is that of the interior."""
    regressions, which = [problem.regression(solution)], np.zeros(problem.record.sites, np.int64)
    for edge, sums in edges:
        which[edge.sites] = len(regressions)
        own = sums.solve(len(problem.outputs), np.maximum(ridge, _LEAST_RIDGE), prior=solution[0])
        regressions.append(problem.regression(own))
    return per_site(regressions, which)
