"""What a model keeps of completed equations: their values, their uncertainty, and their text.

covariance of the values = variance of the residuals × (Jᵀ J)⁻¹,   with J at the minimum
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import floor, log10

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.errors import in_words, spelled
from missingdyn._util.netcdf import part, require, stored
from missingdyn.dynamics.integrate import Drive, Probes
from missingdyn.dynamics.user_code import Call
from missingdyn.equations.continuation import Completion
from missingdyn.equations.likelihood import Noise, correlation_length
from missingdyn.equations.shooting import Fit, Linearised, prior_weights
from missingdyn.equations.system import Spans, System
from missingdyn.equations.term_selection import without
from missingdyn.equations.terms import ONE, Library, UnknownTerm, symbol

_MOST_SUBSTEPS = 2**10

_VAGUE = 1e-3  # so a parameter of which the data say nothing gets an error of 1,000 times its size
UNDETERMINED = 0.5  # of its size: with a larger error, a parameter is not determined
_ENTANGLED = 0.02  # of a parameter's effect; with less left to it alone, others stand in for it
_PARTNER = 0.7  # the correlation of two parameters that stand in for each other

_MOST_NOISES = 8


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
        limits: The bounds of the parameters, (side, parameter).
        scales: A typical size of each parameter, and then of each term.
        noise: That of the measurements, with the gaps that are likeliest.
        has_process_noise: Whether those gaps are real, so that forecasts get them too.
        function: "drift" or "step", or None if the user gave neither.
        probed: The nodes of `runs` at which the system was tried.
        results: Its rates there or, for a solver, its states after the usual step.
    """

    parameters: tuple[str, ...] = stored("constants")
    hidden: tuple[str, ...] = stored("hidden")
    terms: tuple[UnknownTerm, ...] = stored("terms")
    added_to: tuple[int, ...] = stored("added_to")
    substeps: int = stored("substeps")
    values: Floats = stored("values", "value")
    covariance: Floats = stored("covariance", "value", "other_value")
    limits: Floats = stored("limits", "side", "constant")
    scales: Floats = stored("scales", "scale")
    noise: Noise = stored("noise")
    has_process_noise: bool = stored("is_kicked")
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
        return System(call, self.parameters, self.terms, self.added_to, self.substeps)

    def results_of(self, system: System) -> Floats:
        """What `results` holds, from this system."""
        x, _, (times, inputs, _) = self.probes
        if not system.is_solver:
            return system.rate(x, times, inputs, self.values)
        spans = Spans(times, np.full(len(x), self.noise.usual_length), inputs, inputs)
        return system.advanced(x, spans, self.values)

    def check(self, measured: int, inputs: int) -> None:
        """Raise `Malformed` unless it fits so many measured states and inputs."""
        states = measured + len(self.hidden)
        require(all(isinstance(name, str) for name in self.parameters + self.hidden), "a name")
        require(type(self.substeps) is int and 0 < self.substeps <= _MOST_SUBSTEPS, "the substeps")
        require(len(self.values) == len(self.system(None).ridges), "the values")
        require(self.covariance.shape == 2 * self.values.shape, "the covariance")
        require(self.limits.shape == (2, len(self.parameters)), "the bounds")
        require(len(self.scales) == len(self.parameters) + len(self.terms), "the scales")
        require(len(self.noise.share) == self.runs.states.shape[1] == states, "the states")
        require(self.runs.inputs.shape[1] == inputs, "the inputs")
        require(np.isin(self.probed, range(len(self.runs.times))).all(), "the probes")
        require(len(self.added_to) in (0, len(self.terms)), "the terms")
        require(all(type(k) is int and 0 <= k < states for k in self.added_to), "the terms")
        require(self.noise.usual_length > 0 and self.noise.jump > 0, "the noise")
        for term in self.terms:
            term.check(states + inputs + 1)


class Uncertainty:
    """From the Jacobian at the minimum, scaled by the residuals and by how they are correlated."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        intervals = fit.problem.intervals
        system = fit.problem.system
        self.columns = Linearised(fit).triangle[:, :-1]
        lengths = np.linalg.norm(self.columns, axis=0)
        priors = prior_weights(fit, lengths)
        priors[: len(system.parameters)] *= _VAGUE
        matrix = np.vstack([self.columns, np.diag(np.hypot(np.sqrt(system.ridges), priors))])
        unit = np.linalg.norm(matrix, axis=0)
        root = np.linalg.inv(np.linalg.qr(matrix / unit, mode="r")) / unit[:, None]
        fixed = np.sum((self.columns @ root) ** 2) + fit.states[intervals.firsts].size
        self.correlation_length = correlation_length(fit.misfits, intervals)
        self.variance = fit.cost / max(intervals.is_measured.sum() - fixed, 1.0)
        if fit.is_exact:  # what is left is the solver's own error
            self.correlation_length = 1.0
            self.variance = 1.0
        self.variance *= self.correlation_length
        self.covariance = self.variance * root @ root.T

    @property
    def sizes(self) -> Floats:
        """Of the parameters."""
        count = len(self.fit.problem.system.parameters)
        return np.maximum(
            np.abs(self.fit.values[:count]), UNDETERMINED * self.fit.problem.scales[:count]
        )

    def undetermined_groups(self) -> list[list[int]]:
        """The parameters that are not determined. Those in one group stand in for one another."""
        errors = np.sqrt(np.diagonal(self.covariance)) + np.sqrt(TINY)
        correlation = self.covariance / np.outer(errors, errors)
        groups: list[set[int]] = []
        for parameter in np.flatnonzero(
            errors[: len(self.sizes)] > UNDETERMINED * self.sizes
        ).tolist():
            partners = np.abs(correlation[parameter, : len(self.sizes)]) > _PARTNER
            group = {parameter, *np.flatnonzero(partners).tolist()}
            group = group.union(*(other for other in groups if other & group))
            groups = [other for other in groups if not other & group] + [group]
        return [sorted(group) for group in groups]

    def absorbed_by(self, libraries: Sequence[Library]) -> dict[int, list[int]]:
        """For each term, the parameters whose work it could do if it had another form."""
        parameters = len(self.sizes)
        if not parameters or not libraries:
            return {}
        columns = Linearised(self.fit, [library.whole for library in libraries]).triangle[:, :-1]
        own = columns[:, :parameters]
        first = parameters
        found = {}
        for term, library in enumerate(libraries):
            of_term = columns[:, first : first + library.whole.size]
            first += library.whole.size
            left = np.linalg.norm(without(of_term, own), axis=0)
            is_entangled = left < _ENTANGLED * np.linalg.norm(own, axis=0)
            is_undetermined = left * UNDETERMINED * self.sizes < np.sqrt(self.variance)
            if (is_entangled & is_undetermined).any():
                found[term] = np.flatnonzero(is_entangled & is_undetermined).tolist()
        return found


def for_sympy(completed: Completed, names: Sequence[str]) -> dict[str, str]:
    """`names` are those of all that a term can read. Every digit is kept."""
    texts = {}
    for term, place in zip(completed.terms, completed.system(None).places, strict=True):
        read = [symbol(names[k]) for k in term.reads]
        coefficients = completed.values[place]
        pairs = [*zip(coefficients.tolist(), factors_of(term, read), strict=False)]
        if term.spline:
            weights = term.spline.mixing @ coefficients[len(term.formulas) :]
            axes = [axis.in_terms_of(read) for axis in term.spline.axes]
            cubes = [_cube(axes, knot) for knot in term.spline.knots]
            pairs += zip(weights.tolist(), cubes, strict=True)
        texts[term.name] = _sum([(value, repr(abs(value)), factor) for value, factor in pairs])
    return texts


def factors_of(term: UnknownTerm, read: Sequence[str]) -> list[str]:
    """What each coefficient of a formula multiplies; empty for the constant."""
    return ["" if formula == ONE else formula.in_terms_of(read) for formula in term.formulas]


def with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (0 < error < abs(value)):
        return f"{value:.3g} ± {error:.2g}"
    digits = min(floor(log10(abs(value))) - floor(log10(error)) + 2, 10)
    return f"{value:#.{digits}g} ± {error:#.2g}".replace(". ", " ").removesuffix(".")


def findings(completed: Completed, names: Sequence[str], units: Sequence[str]) -> Iterator[str]:
    """One sentence for each parameter and each term, and one on the noise."""
    values = completed.values
    errors = completed.errors
    for k, name in enumerate(completed.parameters):
        yield f"{name} = {with_error(values[k], errors[k])}"
    for term, place in zip(completed.terms, completed.system(None).places, strict=True):
        read = [names[k] for k in term.reads]
        if term.spline:
            yield f"{term.name} is a smooth curve in {in_words(read)}, since no short formula fits."
            continue
        parts = zip(values[place], errors[place], factors_of(term, read), strict=True)
        total = _sum([(v, f"({with_error(abs(v), e)})", factor) for v, e, factor in parts])
        yield f"{term.name} = {total}"
    yield f"The noise of the measurements is {in_words(_noises(completed, names, units))}."


def doubts(
    completion: Completion, uncertainty: Uncertainty, libraries: Sequence[Library]
) -> Iterator[str]:
    """The warnings of a summary."""
    fit = completion.chosen.fit
    system = fit.problem.system
    names = system.parameters
    for group in uncertainty.undetermined_groups():
        listed = in_words([names[k] for k in group])
        if len(group) > 1:
            yield f"Warning: the data cannot tell {listed} apart. Give all but one a value."
        else:
            yield f"Warning: the data do not determine {listed}. Give it a value, or measure more."
    for term, group in uncertainty.absorbed_by(libraries).items():
        yield (
            f"Warning: {in_words([names[k] for k in group])} cannot be told apart from the unknown "
            f"term {system.terms[term].name}. Trust the value and its error only if that term "
            "has the form that was found."
        )
    for name, value, bounds in zip(names, fit.values, fit.problem.limits.T, strict=False):
        if np.isclose(value, bounds, rtol=1e-9, atol=1e-12 * abs(value)).any():
            yield f"Warning: the fit ends on the bound {name} = {value:g}. Its error means little."
    if not fit.has_converged:
        yield "Warning: the fit has not converged. Try other first guesses."
    if completion.leaves_something or uncertainty.correlation_length > 1:
        if system.terms:
            remedy = "a term or a state"
        else:
            remedy = f"a term ({spelled('unknown')})"
        yield (
            f"Warning: the residuals are not noise. The equations may lack {remedy}, or the system "
            "may be driven by chance. The errors allow for that only roughly."
        )


def _noises(completed: Completed, names: Sequence[str], units: Sequence[str]) -> list[str]:
    """The values of one variable share their noise."""
    noise = completed.noise
    found = {}
    for k, unit in enumerate(units):
        size = f"{noise.share[k] * noise.spread[k]:.2g} {unit if unit != '1' else ''}".strip()
        if noise.is_proportional[k]:
            size = f"{100 * noise.share[k]:.2g} % of the level"
        found[names[k].partition("[")[0]] = size
    return [f"{size} in {name}" for name, size in found.items()][:_MOST_NOISES]


def _cube(axes: Sequence[str], knot: Floats) -> str:
    pairs = zip(axes, knot.tolist(), strict=True)
    steps = [f"{axis} - {at!r}".replace("- -", "+ ") for axis, at in pairs]
    if len(steps) == 1:
        return f"Abs({steps[0]})**3"
    return f"sqrt({' + '.join(f'({step})**2' for step in steps)})**3"


def _sum(parts: Sequence[tuple[float, str, str]]) -> str:
    """Each part is a coefficient, the text of its size, and its factor."""
    text = ""
    for value, size, factor in parts:
        text += (" - " if value < 0 else " + ") + size + (f"*{factor}" if factor else "")
    if text.startswith(" - "):
        return f"-{text[3:]}"
    return text[3:] or "0"
