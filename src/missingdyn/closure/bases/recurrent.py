"""The mean output g of a few small gated recurrent units (Cho et al., arXiv:1406.1078).

With v the standardised channels that it reads, each network steps its hidden state h as

    reset, update = σ(G [h, v, 1])
    h ← h + update · (tanh(P [reset · h, v, 1]) − h)

and gives R [h, v, 1]. One set of weights serves every site. `recurrent_training` finds them, and
a closure's terms read g like any other channel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from missingdyn._util.arrays import Floats, Ints, Span, chunks, times_in
from missingdyn._util.c_source import CSource, block
from missingdyn._util.errors import spelled
from missingdyn._util.jit import LANES, clip, exp, fma, jit, lean_jit, load, splat, store
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import Basis, Features, Form, Request, SearchState, Term, beside
from missingdyn.closure.bases.pod import LinearTerm, Pod
from missingdyn.closure.delay_vector import Embedding, Signal
from missingdyn.closure.regression import Sums
from missingdyn.data.record import Record

BATCH = LANES  # the sequences that one `Pass` runs side by side

_DELAYS = (1, 2, 3, 5, 9)
_SAMPLES = 100_000

_SATURATED = 36.0  # beyond this, σ is 0 or 1 to rounding
_OF_SATURATED = float(np.exp(-_SATURATED))

_STEPS_AT_ONCE = 251  # they fit in the cache, and an odd number spreads the rows over it
_KEPT_VALUES = 2**23  # of states, for each record

_C = """
/* Step one network at one site, and add a share of its output. */
static void step_network(double *out, double *h, double *work, const double *present, int hidden,
                         int count, const int *reads, const double *mean, const double *scale,
                         const double *weights, int outputs, const double *readout,
                         const double *limits, double share) {
    const int width = hidden + count + 1;
    double *v = work, *gates = work + width;
    memcpy(v, h, hidden * sizeof *h);
    for (int k = 0; k < count; k++)
        v[hidden + k] = (present[reads[k] * SITES] - mean[k]) / scale[k];
    v[width - 1] = 1.0;
    for (int k = 0; k < 2 * hidden; k++)
        gates[k] = (1 + tanh(dot(0.0, weights + k * width, v, width) / 2)) / 2;
    for (int k = 0; k < hidden; k++) v[k] *= gates[k];
    for (int k = 0; k < hidden; k++) {
        double proposed = tanh(dot(0.0, weights + (2 * hidden + k) * width, v, width));
        double update_gate = gates[hidden + k];
        h[k] += update_gate * (proposed - h[k]);
    }
    memcpy(v, h, hidden * sizeof *h);
    for (int o = 0; o < outputs; o++) {
        double estimate = dot(0.0, readout + o * width, v, width);
        out[o * SITES] += share * clip(estimate, limits[o], limits[outputs + o]);
    }
}
"""


def estimates_x(record: Record) -> bool:
    """Whether the network is to give the next x from the inputs alone, or else y from x too."""
    return record.moved_by == "y" and record.n_inputs > 0 and not record.rules.angles


class RecurrentBasis(Basis):
    """It trusts the network, and corrects it by its latest residuals, so a long run follows it.

    y = g + Σ a_k (y − g)(t − k).

    See Harlim, Jiang, Liang and Yang, arXiv:1910.05861.
    """

    name = "recurrent"
    ridge = 1e-8
    options = ("hidden",)
    tunable = direct = reads_network = True
    clipped = False

    def obstacle(self, record: Record) -> str | None:
        if record.rules.conserved and not record.geometry.wraps:
            return (
                f"On a grid with edges, {spelled('conserve')} needs a flux, which a recurrent "
                "network does not give. Leave out one of them."
            )
        return None

    def features(self, request: Request) -> list[Features]:
        z = request.embedding
        estimate = Embedding.around(
            request.record, request.record.learnt_channels, np.unique([0, *z.lags])
        )
        return [Pod.of(estimate, request.record)]

    def fitted_terms(
        self, request: Request, target: Callable[[Ints], Floats], ridge: float
    ) -> list[Term]:
        """One linear term: the estimate in full, plus a fitted share of each recent residual."""
        record = request.record
        count = request.record.ny
        lags = range(min(request.embedding.depth, _DELAYS[-1]))
        of_x = estimates_x(record)
        # Each residual is a value, less the estimate that was made of it.
        if of_x:
            values = Embedding.around(record, range(record.nx), lags)
        else:
            values = Embedding.around(record, record.y_channels, [k + 1 for k in lags])
        estimates = Embedding.around(record, record.learnt_channels, [k + 1 for k in lags])
        # The estimate of y itself is g, or else (g − x) / dt.
        trusted = Embedding.around(record, record.learnt_channels, [0])
        weights = np.eye(count)
        if of_x:
            trusted += Embedding.around(record, range(count), [0])
            weights = np.hstack([weights, -weights]) / record.dt
        times = times_in(request.spans, 1 + _SAMPLES // record.sites)

        def at(z: Embedding) -> Floats:
            if len(z):
                return z.at(record, times, request.sites)
            return np.empty((0, left.shape[1]))

        left = target(times).reshape(count, -1)
        left = left - weights @ at(trusted)
        residuals = at(values) - at(estimates)
        scale = np.maximum(residuals.std(axis=1), np.finfo(float).tiny)
        shares, offset = Sums.of(np.vstack([residuals / scale[:, None], left])).solve(count, ridge)
        weights = np.hstack([weights, shares / scale, -shares / scale])
        z = trusted + values + estimates
        return [LinearTerm(z, np.arange(count), weights[None], offset[None])]

    def size(self, request: Request) -> int:
        return request.record.ny * (1 + request.embedding.depth)

    def first_forms(self, search: SearchState) -> list[Form]:
        if search.record.learnt_channels:
            return [Form(self, delays) for delays in (2, 3)]
        return []

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        return [{"delays": delays} for delays in beside(_DELAYS, form.delays)]

    def describe(self, form: Form) -> str:
        return f"a recurrent network, corrected by its last {form.delays - 1} residuals"


class BesideLagsBasis(RecurrentBasis):
    """The estimate is one more input, which the regression may trust as far as it likes.

    y = a + b · z + Σ c_k g(t − k).
    """

    direct = False
    accumulates = True

    def describe(self, form: Form) -> str:
        return f"a recurrent network within lag {form.delays - 1}"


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


@lean_jit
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


@lean_jit
def _squash(sums: Floats, first: int, stop: int, gain: float) -> None:
    """σ(gain · sum), in place. The vectors' exponential takes no positive number."""
    limit = splat(_SATURATED)
    for k in range(first, stop):
        rising = exp(clip(load(sums, (k, 0)) * splat(gain), splat(-_SATURATED), limit) - limit)
        store(sums, (k, 0), rising / (rising + splat(_OF_SATURATED)))


@lean_jit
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


@jit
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


@jit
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


@jit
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


@part("recurrent signal")
@dataclass(frozen=True)
class Recurrent(Signal):
    """The rows of `weights` are those of the reset gate, the update gate and P.

    It estimates the next x if `of_x`, and otherwise y, within `limits`. `time_scales` are in steps.
    """

    first: int = stored("first")
    reads: Ints = stored("reads", "read", whole=True)
    mean: Floats = stored("mean", "read")
    scale: Floats = stored("scale", "read")
    weights: Floats = stored("weights", "network", "row", "column")
    readout: Floats = stored("readout", "network", "output", "column")
    limits: Floats = stored("limits", "side", "output")
    of_x: bool = stored("of_x")
    time_scales: Floats = stored("time_scales", "network", "unit")  # type: ignore[misc]
    spin_up: int = stored("spin_up")  # type: ignore[misc]

    @property
    def size(self) -> int:
        return self.readout.shape[1]

    @property
    def hidden(self) -> int:
        return self.weights.shape[1] // 3

    def only(self, network: int) -> "Recurrent":
        one = slice(network, network + 1)
        scales = self.time_scales[one]
        return replace(
            self, weights=self.weights[one], readout=self.readout[one], time_scales=scales
        )

    def names(self, known: Sequence[str]) -> list[str]:
        networks = f"{len(self.weights)} recurrent networks of {self.hidden} units"
        if self.size == 1:
            return [f"the estimate of {networks}"]
        return [f"estimate {k + 1} of {networks}" for k in range(self.size)]

    def sensed(self, present: Floats, state: Floats) -> tuple[Floats, Floats]:
        """One step of each gated network. Returns the mean of their estimates, and their states."""
        read = (present[self.reads].reshape(len(self.reads), -1).T - self.mean) / self.scale
        v = np.vstack([read.T, np.ones(len(read))])
        h = state.reshape(len(self.weights), self.hidden, -1)
        size = self.hidden

        def times(matrices: Floats, of_state: Floats) -> Floats:
            return matrices[..., :size] @ of_state + matrices[..., size:] @ v

        if len(read) % LANES == 0:
            h = next_states(self.weights, np.ascontiguousarray(v), np.ascontiguousarray(h))
        else:
            gates = (1 + np.tanh(times(self.weights[:, : 2 * size], h) / 2)) / 2
            reset = gates[:, :size]
            update = gates[:, size:]
            h = h + update * (np.tanh(times(self.weights[:, 2 * size :], reset * h)) - h)
        output = np.clip(times(self.readout, h), *self.limits[:, :, None]).mean(axis=0)
        return output.reshape(-1, *present.shape[1:]), h.reshape(state.shape)

    def over(self, record: Record) -> Floats:
        zeros = np.zeros((len(self.weights) * self.hidden, record.sites))
        return self._run_through(record, (0, record.length), zeros, np.empty(0, int))[0]

    def state_before(self, record: Record, times: Ints) -> Floats:
        """Each takes a run through all that came before, so the record keeps those that it can."""
        known = record.memo.setdefault(self.weights.tobytes(), {})
        zeros = np.zeros((len(self.weights) * self.hidden, record.sites))
        if (len(known) + len(times)) * zeros.size > _KEPT_VALUES:
            known.clear()
        known[0] = zeros
        new = np.unique([time for time in times.tolist() if time not in known])
        if len(new):
            first = max(time for time in known if time < new[0])
            states = self._run_through(record, (first, new[-1]), known[first], new - 1)[1]
            known.update(zip(new.tolist(), np.moveaxis(states, 2, 0), strict=True))
        states = np.stack([known[time] for time in times.tolist()], axis=2)
        return states * record.follows_on[times]

    def inputs_of(self, record: Record) -> Floats:
        """(read, site, time), standardised. Through a gap, each keeps its last value."""
        values = (record.values[self.reads] - self.mean[:, None, None]) / self.scale[:, None, None]
        filled = pd.DataFrame(values.reshape(-1, record.length).T)
        filled = filled.groupby(np.cumsum(~record.follows_on)).ffill().fillna(0.0)
        return filled.to_numpy().T.reshape(values.shape)

    def _run_through(
        self, record: Record, span: Span, start: Floats, times: Ints
    ) -> tuple[Floats, Floats]:
        """From the state before a span: the output in it, and the state after each of the times."""
        inputs = self.inputs_of(record)
        networks = len(self.weights)
        output = np.zeros((self.size, record.sites, span[1]))
        states = np.zeros((networks, self.hidden, record.sites, len(times)))
        for network in range(networks):
            for low, high in chunks([(0, record.sites)], LANES):
                sites = np.resize(np.arange(low, high), LANES)
                state = start.reshape(networks, self.hidden, -1)[network][:, sites]
                for first, end in chunks([span], _STEPS_AT_ONCE):
                    read = inputs[:, sites, first:end].swapaxes(1, 2)
                    kept = record.follows_on[first:end, None].repeat(LANES, axis=1)
                    one = Pass(self.weights[network], read, kept, state)
                    values = one.outputs(self.readout[network])[..., : high - low]
                    values = np.clip(values, *self.limits[:, :, None, None])
                    output[:, low:high, first:end] += values.swapaxes(1, 2) / networks
                    wanted = np.flatnonzero((times >= first) & (times < end))
                    after = one.states[:, times[wanted] - first, : high - low]
                    states[network, :, low:high][..., wanted] = after.swapaxes(1, 2)
                    state = one.states[:, -1]
        return output, states.reshape(networks * self.hidden, record.sites, len(times))

    def c_code(self, c: CSource) -> str:
        c.define(_C)
        networks = len(self.weights)
        rows, width = self.weights.shape[1:]
        out = f"present + {self.first} * SITES"
        states = c.own(networks * self.hidden * c.sites)
        stepped = c.call(
            "step_network",
            f"{out} + site",
            f"{states} + (n * SITES + site) * {self.hidden}",
            c.scratch(width + rows),
            "present + site",
            *(self.hidden, len(self.reads), self.reads, self.mean, self.scale),
            f"{c.table(self.weights)} + n * {rows * width}",
            self.size,
            f"{c.table(self.readout)} + n * {self.size * width}",
            self.limits,
            1 / networks,
        )
        each_site = block("for (int site = 0; site < SITES; site++)", stepped)
        cleared = f"memset({out}, 0, {self.size} * SITES * sizeof *present);"
        return f"{cleared}\n{block(f'for (int n = 0; n < {networks}; n++)', each_site)}"

    def check(self) -> None:
        networks, rows, columns = self.weights.shape
        require(networks > 0 and rows > 0 and rows % 3 == 0, "the rows of a network")
        require(columns == self.hidden + len(self.reads) + 1, "the columns of a network")
        require(len(self.limits) == 2, "the limits of a network")
        require(type(self.spin_up) is int and self.spin_up >= 0, "the spin-up")
