"""The two conditional expectations that close the system, along a record and against x.

    â = E[a(x, Y) | z],   B̂ = E[b(x, Y) b(x, Y)ᵀ | z]

These are equation 2 of Jiang and Harlim (arXiv:1905.08082).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import Floats, Ints, chunks, evenly, stream
from missingdyn._util.jit import padded
from missingdyn._util.netcdf import part, stored
from missingdyn.closure.closure import Closure
from missingdyn.closure.ensemble import Ensemble, Memory
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Dynamics, Quadrature, from_rows, to_rows

_AT_ONCE = 4000  # samples; each takes a call of the drift for every node of the law
_RESOLVED = 0.9  # κ is larger if y is slower than the samples
_PROFILED_SAMPLES = 8000
_BINS = 20  # of x, with equal shares of the samples
_POINTS = 120  # of y


class Batch(NamedTuple):
    """The closure on a record's own history at some `times`, with the dynamics of those times.

    The last members only fill a vector. `size` says how many come before them.
    """

    times: Ints
    size: int
    memory: Memory
    held: Floats
    dynamics: Dynamics

    def law(self) -> Quadrature:
        """p(y | z), or only its mean if the dynamics need no more."""
        if self.dynamics.averaged:
            return self.memory.law()
        return Quadrature(self.memory.present_mean()[None], np.ones((1, 1, 1)))

    def drift(self, law: Quadrature) -> Floats:
        """â, as (channel, site, member)."""
        memory = self.memory
        drift = self.dynamics.drift
        if drift is None:  # y is the rate of x, or what it adds to a solver's step
            of_solver = memory.slot()[memory.y_channels.stop :][: memory.nx]
            return law.nodes[0] + (of_solver if self.dynamics.stepped else 0.0)
        mean = from_rows(law.mean_of(drift, to_rows(memory.x)), memory.x.shape[1])
        averaging = memory.closure.averaging
        if averaging is None:
            return mean
        if np.trace(averaging.share) < _RESOLVED * np.linalg.matrix_rank(averaging.share):
            # Samples of a fast y give its mean effect less well than the increments of x do.
            mean = mean + averaging.correction(memory.history, memory.now, is_drawn=False)
        return mean + averaging.offsets[..., None]

    def covariance(self, law: Quadrature) -> Floats:
        """B̂, as (member, value, value), or as (member, value) if it is diagonal."""
        x = to_rows(self.memory.x)
        diffusion = self.dynamics.diffusion
        return law.mean_square(diffusion, x) if diffusion else np.zeros_like(x)


def batches(
    closure: Closure, dynamics: Dynamics, record: Record, times: Ints, noisy: bool = False
) -> Iterator[Batch]:
    rng = stream(0, "averaging")
    for first, stop in chunks([(0, len(times))], padded(1 + _AT_ONCE // record.sites)):
        some = np.resize(times[first:stop], padded(stop - first))
        memory = Memory(closure, record.histories(some, closure.depth), rng, noisy)
        Ensemble(memory, dynamics, record, some)  # which gives a stepper what it reads ahead
        yield Batch(some, stop - first, memory, memory.held(), dynamics.at_times(record, some))


@part("profile")
@dataclass(frozen=True)
class Profile:
    """What `plot` shows of the first channels of x and y: means in bins of x, over all sites."""

    x: Floats = stored("x", "bin")
    y: Floats = stored("y", "point")
    density: Floats = stored("density", "bin", "point")
    drift: Floats = stored("drift", "bin")
    variance: Floats = stored("variance", "bin")

    @classmethod
    def of(cls, closure: Closure, dynamics: Dynamics, record: Record) -> "Profile":
        assert closure.law is not None
        sites = record.sites
        times = evenly(record.starts(closure.depth), 1 + _PROFILED_SAMPLES // sites)
        low, high = record.bounds[:, record.nx]
        points = np.linspace(low, high, _POINTS)
        rows = []
        for batch in batches(closure, dynamics, record, times):
            memory = batch.memory
            law = batch.law()
            variance = batch.covariance(law)
            if variance.ndim == 3:
                variance = variance.diagonal(axis1=1, axis2=2)
            nodes, weights = closure.law.at(memory.history, memory.now, memory.present_mean())
            density = Quadrature(nodes[:, :1], weights).density(points, closure.law.kernel_width)
            columns = [memory.x, batch.drift(law), from_rows(variance, sites)]
            row = np.dstack([*(column[0] for column in columns), density[0]])
            rows.append(row[:, : batch.size].reshape(-1, row.shape[2]))
        table = np.concatenate(rows)
        bins = np.array_split(table[np.argsort(table[:, 0])], min(_BINS, len(table)))
        means = np.nan_to_num([each.mean(axis=0) for each in bins])
        return cls(means[:, 0], points, means[:, 3:], drift=means[:, 1], variance=means[:, 2])
