"""How many steps of the solver a piece needs, so that its error is far below the noise."""

from dataclasses import replace

import numpy as np

from missingdyn.equations.shooting import Fit
from missingdyn.support.arrays import evenly

MOST_SUBSTEPS = 128
_SHARE = 0.3  # of the noise, or of the gap that a join is allowed, for the solver's error
_LEAST_ERROR = 1e-8  # of a state's size
_SAMPLED_PIECES = 500


def with_substeps(fit: Fit) -> Fit:
    """The fewest that are accurate enough, by doubling."""
    system = fit.problem.system
    pieces = fit.problem.pieces
    weights = fit.problem.weights
    if system.is_stepper or not len(pieces.starts):
        return fit
    some = evenly(np.arange(len(pieces.starts)), _SAMPLED_PIECES)
    x = fit.states[pieces.starts[some]]
    spans = pieces.spans.of(some)
    sizes = weights.sizes[pieces.starts[some]]
    noise = np.median(1 / (weights.nodes * weights.sizes)[pieces.is_measured])
    # The errors of all pieces of a run may add up, and must still be well below the noise.
    harmless = max(_SHARE * noise / pieces.longest_run, _LEAST_ERROR)
    allowed = np.maximum(_SHARE / weights.joins[some], harmless * sizes)
    substeps = 1
    coarse = replace(system, substeps=1).advanced(x, spans, fit.values)
    while substeps < MOST_SUBSTEPS:
        fine = replace(system, substeps=2 * substeps).advanced(x, spans, fit.values)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.mean(((fine - coarse) / allowed) ** 2))
        if error < 1:
            break
        substeps = 2 * substeps
        coarse = fine
    found = fit.with_problem(system=replace(system, substeps=substeps))
    return found if np.isfinite(found.cost) else fit
