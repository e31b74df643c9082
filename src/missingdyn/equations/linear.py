"""The least-squares problem near one fit, with the states at the nodes eliminated.

The residuals are the misses at the nodes, and then the gaps at the joins. A node's state touches
only its own piece and the one before, so the normal equations of the states are banded, and the
work grows in proportion to the number of samples.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from missingdyn.equations.noise import Weights
from missingdyn.equations.pieces import Pieces
from missingdyn.equations.system import Spans, System, variables_of
from missingdyn.equations.terms import Term
from missingdyn.support.arrays import TINY, Floats, chunks

_VALUES_AT_ONCE = 200_000  # states of all members in one call; more would leave the cache
_NUDGE = 1e-6  # of a size, for finite differences
_STEPPERS_NUDGE = 1e-4  # a user's solver may have an error of its own, which is not smooth
_JITTERS = (0.0, 1e-14, 1e-11, 1e-8)  # shares of the diagonal, against rounding


def residuals_of(states: Floats, ends: Floats, pieces: Pieces, weights: Weights) -> Floats:
    """`ends` has the state at the end of each piece."""
    misses = weights.nodes * (states - weights.targets)
    gaps = weights.joins * (states[pieces.starts + 1] - ends)
    return np.concatenate([misses.ravel(), gaps.ravel()])


class StateJacobian:
    """J, the derivative of the residuals by the states, and the Cholesky factor of J'J.

    `growth` is (piece, state at its end, state at its start). Arrays of states are
    (node, state, column) here, and arrays of residuals (residual, column).
    """

    def __init__(self, growth: Floats, pieces: Pieces, weights: Weights) -> None:
        self.starts = pieces.starts
        self.at_nodes = weights.nodes[..., None]
        self.by_next = weights.joins[..., None]
        self.by_own = -self.by_next * growth
        self.factor = _factorised(self._band())

    def times(self, states: Floats) -> Floats:
        misses = self.at_nodes * states
        gaps = self.by_next * states[self.starts + 1] + self.by_own @ states[self.starts]
        return np.concatenate([misses, gaps]).reshape(-1, states.shape[-1])

    def fitted_to(self, residuals: Floats) -> Floats:
        """The change of the states that best makes these residuals: (J'J)^-1 J' r."""
        blocks = residuals.reshape(-1, self.at_nodes.shape[1], residuals.shape[-1])
        misses, gaps = np.split(blocks, [len(self.at_nodes)])
        pull = self.at_nodes * misses
        pull[self.starts + 1] += self.by_next * gaps
        pull[self.starts] += self.by_own.swapaxes(1, 2) @ gaps
        return self.solved(pull)

    def solved(self, right: Floats) -> Floats:
        """(J'J)^-1 times it. That inverse is the covariance of the states."""
        flat = right.reshape(-1, right.shape[-1])
        solution = cho_solve_banded((self.factor, True), flat, check_finite=False)
        return np.ascontiguousarray(solution).reshape(right.shape)

    def left_by(self, residuals: Floats) -> Floats:
        """What no change of the states can make of these residuals."""
        return residuals - self.times(self.fitted_to(residuals))

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor[0]).sum())

    def _band(self) -> Floats:
        """The lower band of J'J, as LAPACK stores it."""
        nodes, size, _ = self.at_nodes.shape
        # For each node: its block on the diagonal, the one below that, and then zeros.
        blocks = np.zeros((nodes, 3 * size, size))
        blocks[self.starts, :size] = self.by_own.swapaxes(1, 2) @ self.by_own
        blocks[self.starts, size : 2 * size] = self.by_next * self.by_own
        band = np.empty((2 * size, nodes, size))
        for state in range(size):
            band[:, :, state] = blocks[:, state : state + 2 * size, state].T
        band[0] += self.at_nodes[..., 0] ** 2
        band[0, self.starts + 1] += self.by_next[..., 0] ** 2
        return band.reshape(2 * size, -1)


def _factorised(band: Floats) -> Floats:
    diagonal = band[0].copy()
    for jitter in _JITTERS:
        band[0] = diagonal * (1 + jitter)
        try:
            return cholesky_banded(band, lower=True, check_finite=False)
        except LinAlgError:
            continue
    return np.vstack([np.sqrt(diagonal), 0 * band[1:]])  # as if the states did not interact


def derivatives(
    system: System,
    values: Floats,
    states: Floats,
    pieces: Pieces,
    sizes: Floats,
    scales: Floats,
    terms: Sequence[Term],
) -> tuple[Floats, Floats]:
    """Of the end of each piece, by finite differences. One batched run gives nearly all of them.

    Returns those by the state at its start, (piece, state, state), and those by the constants and
    by the coefficients of `terms`, (piece, state, value). Those terms need not be the system's own,
    but read the same variables. `scales` has a typical size of each constant, and of each term.
    """
    x = states[pieces.starts]
    spans = pieces.spans
    nudge = _STEPPERS_NUDGE if system.is_stepper else _NUDGE
    constants = len(system.constants)
    width = x.shape[1]
    of_features = []
    for term, scale in zip(terms, scales[constants:], strict=False):
        features = term.features(variables_of(x, spans.begin, spans.before)[list(term.reads)])
        of_features.append(nudge * scale / np.maximum(np.abs(features).max(axis=1), np.sqrt(TINY)))
    of_states = nudge * sizes[pieces.starts]
    of_constants = nudge * np.maximum(scales[:constants], np.abs(values[:constants]))
    blocks = 1 + width + sum(term.size for term in terms)
    found = np.empty((len(x), width, blocks - 1 + constants))
    for first, stop in chunks([(0, len(x))], max(1, _VALUES_AT_ONCE // (blocks * width))):
        own = slice(first, stop)
        ends = _nudged_ends(
            system, values, x[own], spans.of(own), of_states[own], terms, of_features
        )
        changes = [ends[1 : 1 + width]]
        for nudged in values + np.eye(constants, len(values)) * of_constants[:, None]:
            changes.append(system.advanced(x[own], spans.of(own), nudged)[None])
        changes.append(ends[1 + width :])
        with np.errstate(all="ignore"):
            found[own] = np.moveaxis(np.concatenate(changes) - ends[0], 0, -1)
    found[~np.isfinite(found)] = 0.0  # the nudge has left the drift's domain
    growth = found[..., :width] / of_states[:, None]
    return growth, found[..., width:] / np.concatenate([of_constants, *of_features])


def _nudged_ends(
    system: System,
    values: Floats,
    x: Floats,
    spans: Spans,
    of_states: Floats,
    terms: Sequence[Term],
    of_features: Sequence[Floats],
) -> Floats:
    """(block, piece, state). Block 0 is not nudged; then each state is, and then each feature."""
    count, width = x.shape
    blocks = 1 + width + sum(term.size for term in terms)
    starts = np.tile(x, (blocks, 1, 1))
    for state in range(width):
        starts[1 + state, :, state] += of_states[:, state]
    own_y = system.unknown(values)
    read_states = sorted({k for term in system.terms for k in term.reads if k < width})

    def nudged_y(variables: Floats) -> Floats:
        """To first order, which needs the terms only in and near block 0."""
        base = variables[:, :count]
        at_base = own_y(base)
        y = np.tile(at_base, (blocks, 1, 1))
        for state in read_states:
            near = base.copy()
            near[state] += of_states[:, state]
            slope = (own_y(near) - at_base) / of_states[:, state, None]
            y += (variables[state].reshape(blocks, count) - base[state])[..., None] * slope
        block = 1 + width
        for k, term in enumerate(terms):
            features = term.features(base[list(term.reads)])
            y[block : block + term.size, :, k] += of_features[k][:, None] * features
            block += term.size
        return y.reshape(blocks * count, -1)

    tiled = spans.of(np.tile(np.arange(count), blocks))
    return system.advanced(starts.reshape(-1, width), tiled, values, nudged_y).reshape(starts.shape)
