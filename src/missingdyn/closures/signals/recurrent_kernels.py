"""One network's pass through eight series at once, and its gradient. See `recurrent`."""

from typing import Any

import numpy as np

from missingdyn.support.arrays import Floats
from missingdyn.support.compiled import kernel, lean_kernel
from missingdyn.support.simd import LANES, clip, exp, fma, load, splat, store

_SATURATED = 36.0  # beyond this, σ is 0 or 1 to rounding
_OF_SATURATED = float(np.exp(-_SATURATED))


class Pass:
    """Arrays are (row, time, lane). Where `kept`, (time, lane), is false, the state starts anew."""

    def __init__(self, weights: Floats, read: Floats, kept: np.ndarray, state: Floats) -> None:
        hidden = len(state)
        steps = read.shape[1]
        self.weights = weights
        self.kept = np.ascontiguousarray(kept, dtype=float)
        self.read = np.ones((len(read) + 1, steps, LANES))
        self.read[:-1] = read
        # The state before each step and after it; then the reset gate, the update gate and P's.
        self.before, self.states = np.empty((2, hidden, steps, LANES))
        self.gates = np.empty((3 * hidden, steps, LANES))
        _forward(
            weights,
            self.read,
            self.kept,
            np.ascontiguousarray(state),
            self.before,
            self.states,
            self.gates,
        )

    def outputs(self, readout: Floats) -> Floats:
        hidden = len(self.states)
        of_state = readout[:, :hidden] @ _flat(self.states)
        return (of_state + readout[:, hidden:] @ _flat(self.read)).reshape(-1, *self.kept.shape)

    def gradients(self, readout: Floats, of_outputs: Floats) -> tuple[Floats, Floats]:
        """Of a loss with respect to the weights and the readout, from that to the outputs."""
        hidden = len(self.states)
        read = _flat(self.read).T
        of_outputs = _flat(of_outputs)
        of_states = (readout[:, :hidden].T @ of_outputs).reshape(self.states.shape)
        of_sums = np.empty_like(self.gates)
        transposed = self.weights[:, :hidden].T.copy()
        _backward(transposed, self.kept, self.before, self.gates, of_states, of_sums)
        of_sums = _flat(of_sums)
        before = _flat(self.before)
        after_reset = before * _flat(self.gates[:hidden])
        recurrent = [of_sums[: 2 * hidden] @ before.T, of_sums[2 * hidden :] @ after_reset.T]
        of_weights = np.hstack([np.vstack(recurrent), of_sums @ read])
        return of_weights, np.hstack([of_outputs @ _flat(self.states).T, of_outputs @ read])


def _flat(array: Floats) -> Floats:
    return array.reshape(len(array), -1)


@lean_kernel
def _multiply(matrix: Floats, rows: Any, columns: Any, vector: Floats, out: Floats) -> None:
    """For a range of rows and one of columns; four rows at once, so that their sums overlap."""
    first, stop = rows
    left, right = columns
    whole = stop - (stop - first) % 4
    for row in range(first, whole, 4):
        a = b = c = d = splat(0.0)
        for k in range(left, right):
            v = load(vector, (k, 0))
            at = np.uint64(k)  # unsigned, to spare a test for a sign
            a = fma(splat(matrix[row, at]), v, a)
            b = fma(splat(matrix[row + 1, at]), v, b)
            c = fma(splat(matrix[row + 2, at]), v, c)
            d = fma(splat(matrix[row + 3, at]), v, d)
        store(out, (row, 0), a)
        store(out, (row + 1, 0), b)
        store(out, (row + 2, 0), c)
        store(out, (row + 3, 0), d)
    for row in range(whole, stop):
        a = splat(0.0)
        for k in range(left, right):
            a = fma(splat(matrix[row, k]), load(vector, (k, 0)), a)
        store(out, (row, 0), a)


@lean_kernel
def _squash(sums: Floats, first: int, stop: int, gain: float) -> None:
    """σ(gain · sum), in place. The vectors' exponential takes no positive number."""
    limit = splat(_SATURATED)
    for k in range(first, stop):
        rising = exp(clip(load(sums, (k, 0)) * splat(gain), splat(-_SATURATED), limit) - limit)
        store(sums, (k, 0), rising / (rising + splat(_OF_SATURATED)))


@lean_kernel
def _step(weights: Floats, h: Floats, v: Floats, gates: Floats) -> None:
    """Move `h` on, in place. `v` ends with what is read, and `gates` gets the gates and P."""
    hidden = len(h)
    width = len(v)
    for k in range(hidden):
        store(v, (k, 0), load(h, (k, 0)))
    _multiply(weights, (0, 2 * hidden), (0, width), v, gates)
    _squash(gates, 0, 2 * hidden, 1.0)
    for k in range(hidden):
        store(v, (k, 0), load(h, (k, 0)) * load(gates, (k, 0)))
    _multiply(weights, (2 * hidden, 3 * hidden), (0, width), v, gates)
    _squash(gates, 2 * hidden, 3 * hidden, 2.0)
    for k in range(hidden):
        old = load(h, (k, 0))
        update = load(gates, (hidden + k, 0))
        proposed = fma(load(gates, (2 * hidden + k, 0)), splat(2.0), splat(-1.0))  # tanh
        store(h, (k, 0), fma(update, proposed - old, old))
        store(gates, (2 * hidden + k, 0), proposed)


@kernel
def next_states(weights: Floats, read: Floats, states: Floats) -> Floats:
    """One step of each network, (network, unit, column). The columns fill whole vectors."""
    networks, hidden, columns = states.shape
    h = np.empty((hidden, LANES))
    gates = np.empty((3 * hidden, LANES))
    v = np.empty((hidden + len(read), LANES))
    after = np.empty_like(states)
    for network in range(networks):
        for column in range(0, columns, LANES):
            for k in range(hidden):
                store(h, (k, 0), load(states, (network, k, column)))
            for k in range(len(read)):
                store(v, (hidden + k, 0), load(read, (k, column)))
            _step(weights[network], h, v, gates)
            for k in range(hidden):
                store(after, (network, k, column), load(h, (k, 0)))
    return after


@kernel
def _forward(
    weights: Floats,
    read: Floats,
    kept: Floats,
    state: Floats,
    before: Floats,
    states: Floats,
    gates: Floats,
) -> None:
    """Run one vector of windows, and store what `_backward` needs of each step.

    `kept` is 0 where a trajectory begins, and so clears the state.
    """
    hidden = len(state)
    width = weights.shape[1]
    h = state.copy()
    v = np.empty((width, LANES))
    sums = np.empty((3 * hidden, LANES))
    for t in range(len(kept)):
        for k in range(hidden):
            value = load(h, (k, 0)) * load(kept, (t, 0))
            store(h, (k, 0), value)
            store(before, (k, t, 0), value)
        for k in range(len(read)):
            store(v, (hidden + k, 0), load(read, (k, t, 0)))
        _step(weights, h, v, sums)
        for k in range(hidden):
            store(states, (k, t, 0), load(h, (k, 0)))
        for k in range(3 * hidden):
            store(gates, (k, t, 0), load(sums, (k, 0)))


@kernel
def _backward(
    transposed: Floats,
    kept: Floats,
    before: Floats,
    gates: Floats,
    of_states: Floats,
    of_sums: Floats,
) -> None:
    """The chain rule, from the last step back. `of_sums` is for the argument of each σ and tanh."""
    hidden = len(before)
    one = splat(1.0)
    of_h = np.zeros((hidden, LANES))
    through = np.empty((hidden, LANES))
    now = np.empty((3 * hidden, LANES))
    for t in range(len(kept) - 1, -1, -1):
        for k in range(hidden):
            total = load(of_h, (k, 0)) + load(of_states, (k, t, 0))
            update = load(gates, (hidden + k, t, 0))
            proposed = load(gates, (2 * hidden + k, t, 0))
            change = proposed - load(before, (k, t, 0))
            store(now, (hidden + k, 0), total * change * update * (one - update))
            store(now, (2 * hidden + k, 0), total * update * (one - proposed * proposed))
            store(of_h, (k, 0), total * (one - update))
        _multiply(transposed, (0, hidden), (2 * hidden, 3 * hidden), now, through)
        for k in range(hidden):
            reset = load(gates, (k, t, 0))
            of_product = load(through, (k, 0))
            store(now, (k, 0), of_product * load(before, (k, t, 0)) * reset * (one - reset))
            store(of_h, (k, 0), fma(of_product, reset, load(of_h, (k, 0))))
        _multiply(transposed, (0, hidden), (0, 2 * hidden), now, through)
        for k in range(hidden):
            store(of_h, (k, 0), (load(of_h, (k, 0)) + load(through, (k, 0))) * load(kept, (t, 0)))
        for k in range(3 * hidden):
            store(of_sums, (k, t, 0), load(now, (k, 0)))
