"""missingdyn on a problem of `problems.py`."""

import numpy as np

import missingdyn as md
from benchmarks.completion.problems import Array, Problem


def fitted(problem: Problem) -> md.Model:
    return md.fit(problem.train, problem.x, dynamics=problem.drift, cores=1, **problem.options)


def forecasts(model: md.Model, problem: Problem) -> list[Array]:
    """If a model needs more history than is given, the rows that it takes count as exact."""
    found = []
    for run in problem.test:
        given = max(problem.given, model.history)
        blind = run.copy()
        blind.loc[given:, problem.x] = np.nan
        ahead = (
            md.forecast(model, blind, len(run) - given)[problem.x].to_array().values[:, 0, 0, 1:]
        )
        found.append(np.concatenate([run[problem.x][problem.given : given], ahead.T]))
    return found
