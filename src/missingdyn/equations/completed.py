"""What a fit of the equations leaves: all that a model keeps of it, without the user's code."""

from dataclasses import dataclass

import numpy as np

from missingdyn.equations.noise import Noise
from missingdyn.equations.system import Spans, System
from missingdyn.equations.terms import Term
from missingdyn.stepping.calling import Call
from missingdyn.stepping.dynamics import Drive, Probes
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.schema import part, require, stored

_MOST_SUBSTEPS = 2**10


@part("fitted runs")
@dataclass(frozen=True)
class FittedRuns:
    """Some nodes of the training runs, for pictures and for trying the user's function."""

    times: Floats = stored("times", "node")
    run: Ints = stored("run", "node", whole=True)
    measured: Floats = stored("measured", "node", "state")
    states: Floats = stored("states", "node", "state")
    inputs: Floats = stored("inputs", "node", "input")


@part("completed equations")
@dataclass(frozen=True)
class Completed:
    """The fields that `System` also has mean the same there.

    Attributes:
        hidden: The names of the unobserved states.
        covariance: Of the values.
        limits: The bounds of the constants, (side, constant).
        scales: A typical size of each constant, and then of each term.
        noise: That of the measurements, with the gaps that are likeliest.
        is_kicked: Whether those gaps are real, so that the members of a forecast get them too.
        function: "drift" or "step", or None if the user gave neither.
        probed: The nodes of `runs` at which the system was tried.
        results: Its rates there or, for a stepper, its states after the usual step.
    """

    constants: tuple[str, ...] = stored("constants")
    hidden: tuple[str, ...] = stored("hidden")
    terms: tuple[Term, ...] = stored("terms")
    added_to: tuple[int, ...] = stored("added_to")
    substeps: int = stored("substeps")
    values: Floats = stored("values", "value")
    covariance: Floats = stored("covariance", "value", "other_value")
    limits: Floats = stored("limits", "side", "constant")
    scales: Floats = stored("scales", "scale")
    noise: Noise = stored("noise")
    is_kicked: bool = stored("is_kicked")
    function: str | None = stored("function")
    reads_time: bool = stored("reads_time")
    runs: FittedRuns = stored("runs")
    probed: Ints = stored("probed", "probe", whole=True)
    results: Floats = stored("results", "probe", "state")

    @property
    def errors(self) -> Floats:
        """The standard error of each value."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def probes(self) -> Probes:
        runs = self.runs
        nodes = self.probed
        drive = Drive(runs.times[nodes], runs.inputs[nodes], runs.inputs[nodes])
        return Probes(runs.states[nodes], np.empty((len(nodes), 0)), drive)

    def system(self, call: Call | None) -> System:
        return System(call, self.constants, self.terms, self.added_to, self.substeps)

    def results_of(self, system: System) -> Floats:
        """What `results` holds, from this system."""
        x, _, (times, inputs, _) = self.probes
        if not system.is_stepper:
            return system.rate(x, times, inputs, self.values)
        spans = Spans(times, np.full(len(x), self.noise.usual_length), inputs, inputs)
        return system.advanced(x, spans, self.values)

    def check(self, measured: int, inputs: int) -> None:
        """Raise `Malformed` unless it fits so many measured states and inputs."""
        states = measured + len(self.hidden)
        require(all(isinstance(name, str) for name in self.constants + self.hidden), "a name")
        require(type(self.substeps) is int and 0 < self.substeps <= _MOST_SUBSTEPS, "the substeps")
        require(len(self.values) == len(self.system(None).ridges), "the values")
        require(self.covariance.shape == 2 * self.values.shape, "the covariance")
        require(self.limits.shape == (2, len(self.constants)), "the bounds")
        require(len(self.scales) == len(self.constants) + len(self.terms), "the scales")
        require(len(self.noise.share) == self.runs.states.shape[1] == states, "the states")
        require(self.runs.inputs.shape[1] == inputs, "the inputs")
        require(np.isin(self.probed, range(len(self.runs.times))).all(), "the probes")
        require(len(self.added_to) in (0, len(self.terms)), "the terms")
        require(all(type(k) is int and 0 <= k < states for k in self.added_to), "the terms")
        require(self.noise.usual_length > 0 and self.noise.jump > 0, "the noise")
        for term in self.terms:
            term.check(states + inputs + 1)
