"""The mean output of a few small gated recurrent networks (Cho et al., arXiv:1406.1078).

With v the standardised channels that it reads, each network steps its hidden state h as

    reset, update = σ(G [h, v, 1])
    h ← h + update · (tanh(P [reset · h, v, 1]) − h)

and gives R [h, v, 1]. One set of weights serves every site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from missingdyn.closures.signals import Signal
from missingdyn.closures.signals.recurrent_kernels import Pass, next_states
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints, Span, chunks
from missingdyn.support.c_source import CSource, block
from missingdyn.support.schema import part, require, stored
from missingdyn.support.simd import LANES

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
