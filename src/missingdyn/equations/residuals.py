"""Whether the residuals of a fit are noise."""

import numpy as np

from missingdyn.equations.pieces import Pieces
from missingdyn.support.arrays import TINY, Floats

_CLEAR = 3.0  # standard errors, beyond which a correlation is no chance
_LEAST_INDEPENDENT = 20  # residuals that a record counts as, however slowly they change


def lag_correlation(misses: Floats, pieces: Pieces) -> float:
    """Of each residual with the one before it of the same state and run; 0 if it could be chance.

    `misses` is (node, state), and NaN where there is no measurement.
    """
    states, nodes = np.nonzero(pieces.is_measured.T)
    values = misses[nodes, states]
    follows = (np.diff(states) == 0) & (np.diff(pieces.run[nodes]) == 0)
    products = (values[1:] * values[:-1])[follows]
    correlation = products.sum() / max(values @ values, TINY)
    if correlation * np.sqrt(len(products)) > _CLEAR:
        return float(correlation)
    return 0.0


def correlation_length(misses: Floats, pieces: Pieces) -> float:
    """How many residuals in a row tell as much as one that is independent."""
    correlation = lag_correlation(misses, pieces)
    longest = max(1.0, pieces.is_measured.sum() / _LEAST_INDEPENDENT)
    return min((1 + correlation) / max(1 - correlation, TINY), longest)
