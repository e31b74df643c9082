"""What a model keeps of completed equations: their values, their uncertainty, and their text.

covariance of the values = the inverse of Fisher's information, at the maximum of the likelihood
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import floor, log10

import numpy as np

from missingdyn._util.arrays import TINY, Floats, stream
from missingdyn._util.errors import in_words, spelled
from missingdyn._util.netcdf import part, require, stored
from missingdyn.dynamics.integrate import Drive, Probes
from missingdyn.dynamics.user_code import Call
from missingdyn.equations.continuation import Completion
from missingdyn.equations.experiment import Experiment
from missingdyn.equations.integrator import Tolerance
from missingdyn.equations.likelihood import KINDS, POISSON, Noise, correlation_length
from missingdyn.equations.process_noise import innovations
from missingdyn.equations.shooting import Fit, Linearised, standard_root
from missingdyn.equations.system import Spans, System
from missingdyn.equations.term_selection import without
from missingdyn.equations.terms import ONE, Library, UnknownTerm, symbol

_VAGUER = 1e-3  # on the prior of a free start, so that it cannot pass for information
UNDETERMINED = 0.5  # of its size: with a larger error, a parameter is not determined
HOPELESS = 30.0  # of its size: with such an error, the data say nothing of it at all
_ENTANGLED = 0.02  # of a parameter's effect; with less left to it alone, others stand in for it
_PARTNER = 0.7  # the correlation of two parameters that stand in for each other

_MOST_NOISES = 8
_TOO_LARGE = 4.0  # a mean square of the residuals, in given variances
_NOTABLE = 0.5  # of the other part of a combined noise; a smaller part is not mentioned
_PROBES = 61
_WITHIN = 1e-3  # of the way to the mean
_TOLERANCE = 1e-8  # of a forecast, as a share of each state
_LEAST_STATE = 1e-6  # of its spread; the tolerance falls no further as a state does


@part("extent")
@dataclass(frozen=True)
class Extent:
    """Where the training runs went. No measurement can be read back from it.

    Attributes:
        low, median, high, mean, deviation: Of each variable that a term can read.
        probes: (variable, probe): mixtures of two nodes each, at which the system is tried.
    """

    low: Floats = stored("low", "variable")
    median: Floats = stored("median", "variable")
    high: Floats = stored("high", "variable")
    mean: Floats = stored("mean", "variable")
    deviation: Floats = stored("deviation", "variable")
    probes: Floats = stored("probes", "variable", "probe")

    @classmethod
    def of(cls, variables: Floats) -> "Extent":
        """`variables` is (variable, node)."""
        rng = stream(0, "probes")
        pairs = variables[:, rng.integers(variables.shape[1], size=(2, _PROBES))]
        probes = pairs[:, 0] + rng.uniform(size=_PROBES) * (pairs[:, 1] - pairs[:, 0])
        # Just within each variable's extremes, where a change to the drift may act alone.
        ends = variables[:, np.append(variables.argmin(axis=1), variables.argmax(axis=1))]
        probes = np.hstack([probes, ends + _WITHIN * (variables.mean(axis=1)[:, None] - ends)])
        low, median, high = np.quantile(variables, [0, 0.5, 1], axis=1)
        return cls(low, median, high, variables.mean(axis=1), variables.std(axis=1), probes)

    def as_probes(self, states: int) -> Probes:
        inputs = self.probes[states:-1].T
        drive = Drive(self.probes[-1], inputs, inputs)
        return Probes(self.probes[:states].T, inputs[:, :0], drive)


@part("completed equations")
@dataclass(frozen=True)
class Completed:
    """The fields that `System` also has mean the same there.

    Attributes:
        hidden: The names of the unobserved states.
        covariance: Of the values.
        limits: The bounds of the parameters, (side, parameter).
        scales: A typical size of each parameter, and then of each term.
        has_process_noise: Whether forecasts get the noise between intervals too.
        function: "drift" or "step", or None if the user gave neither.
        results: The rates at the probes or, for a solver, the states after the usual step.
        first_time: The time at which every training run began, if there is one.
        likelihood: Its logarithm, the number of estimates, and that of measurements.
    """

    parameters: tuple[str, ...] = stored("constants")
    hidden: tuple[str, ...] = stored("hidden")
    terms: tuple[UnknownTerm, ...] = stored("terms")
    added_to: tuple[int, ...] = stored("added_to")
    values: Floats = stored("values", "value")
    covariance: Floats = stored("covariance", "value", "other_value")
    limits: Floats = stored("limits", "side", "constant")
    scales: Floats = stored("scales", "scale")
    noise: Noise = stored("noise")
    has_process_noise: bool = stored("is_kicked")
    function: str | None = stored("function")
    reads_time: bool = stored("reads_time")
    extent: Extent = stored("extent")
    results: Floats = stored("results", "probe", "state")
    experiment: Experiment = stored("experiment", default=Experiment())
    first_time: float | None = stored("first_time", default=None)
    likelihood: tuple[float, float, int] | None = stored("likelihood", default=None)

    @property
    def states(self) -> int:
        return len(self.noise.share)

    @property
    def inputs(self) -> int:
        return len(self.extent.mean) - self.states - 1

    @property
    def errors(self) -> Floats:
        """The standard error of each value."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def probes(self) -> Probes:
        return self.extent.as_probes(self.states)

    def tolerance(self, x: Floats) -> Tolerance:
        """For a forecast from these states, (member, state)."""
        spread = np.broadcast_to(self.noise.spread, x.shape)
        sizes = np.clip(np.abs(x), _LEAST_STATE * spread, spread)
        return Tolerance(_TOLERANCE * np.maximum(sizes, _LEAST_STATE * np.abs(x)), spread)

    def system(self, call: Call | None) -> System:
        return System(call, self.parameters, self.terms, self.added_to)

    def results_of(self, system: System) -> Floats:
        """What `results` holds, from this system."""
        x, _, (times, inputs, _) = self.probes
        if not system.is_solver:
            return system.rate(x, times, inputs, self.values)
        spans = Spans(times, np.full(len(x), self.noise.usual_length), inputs, inputs)
        return system.advanced(x, spans, self.values, self.tolerance(x))

    def check(self, measured: int, inputs: int) -> None:
        """Raise `Malformed` unless it fits so many measured states and inputs."""
        states = measured + len(self.hidden)
        require(all(isinstance(name, str) for name in self.parameters + self.hidden), "a name")
        require(len(self.values) == len(self.system(None).ridges), "the values")
        require(self.covariance.shape == 2 * self.values.shape, "the covariance")
        require(self.limits.shape == (2, len(self.parameters)), "the bounds")
        require(len(self.scales) == len(self.parameters) + len(self.terms), "the scales")
        require((self.states, self.inputs) == (states, inputs), "the states")
        require(len(self.noise.kinds) == states and {*self.noise.kinds} <= {*KINDS}, "the noise")
        experiment = self.experiment
        require({*experiment.known_states} <= {*range(states)}, "the starts")
        require(all(0 <= k < len(self.parameters) for _, k in experiment.seeds), "the starts")
        require(all(0 <= k < measured for k, _ in experiment.error_columns), "the noise")
        require({*experiment.held} <= {*range(inputs)}, "the held inputs")
        require(len(self.added_to) in (0, len(self.terms)), "the terms")
        require(all(type(k) is int and 0 <= k < states for k in self.added_to), "the terms")
        require(self.noise.usual_length > 0 and self.noise.jump > 0, "the noise")
        for term in self.terms:
            term.check(states + inputs + 1)


class Uncertainty:
    """The covariance of the values, and the likelihood at its maximum.

    Without process noise, residuals that are correlated count as fewer.
    """

    def __init__(self, completion: Completion) -> None:
        self.fit = fit = _with_vaguer_starts(completion.fit)
        intervals = fit.problem.intervals
        noise = completion.noise
        self.sizes = fit.sizes
        self.spread = noise.spread
        self.linear = Linearised(fit)
        columns = self.linear.triangle[:, :-1]
        root = standard_root(fit, columns)
        self.estimates = float(np.sum((columns @ root) ** 2)) + intervals.free_starts
        self.freedom = max(intervals.count - self.estimates, 1.0)
        self.correlation_length = 1.0
        self.variance = 1.0
        if completion.driven:
            self.covariance = completion.driven.covariance
            return
        if not fit.is_exact:  # or else what is left is the solver's own error
            self.correlation_length = correlation_length(fit.misfits, intervals)
            factor = 1.0 if noise.is_given.any() else fit.cost / self.freedom
            self.variance = factor * self.correlation_length
        self.covariance = self.variance * root @ root.T

    @cached_property
    def start_errors(self) -> tuple[Floats, Floats]:
        """Of the first run's start: its errors, and its covariance with the values."""
        node = int(self.fit.problem.intervals.known is not None)
        responses = self.linear.responses[node]
        own = self.variance * self.linear.by_states.covariance_at(node)
        cross = responses @ self.covariance
        return np.sqrt(np.abs(np.diagonal(own + cross @ responses.T))), cross

    def likelihood(self, completion: Completion, sizes: int) -> tuple[float, float, int]:
        """As `Completed` has it. The starts count as estimates, and so do the noise's `sizes`."""
        fit = completion.fit
        intervals = fit.problem.intervals
        noise = completion.noise
        if completion.driven or completion.penalty:
            deviance = innovations([(fit, noise)], from_starts=True).deviance
            deviance += np.log(intervals.repeats[intervals.is_measured]).sum()
        else:
            variances = noise.deviations(intervals, fit.states) ** 2
            squares = (intervals.measured - fit.states) ** 2 * intervals.repeats + intervals.scatter
            misfit = np.nansum(squares / variances) + TINY
            factor = 1.0 if noise.is_given.any() else misfit / intervals.count
            deviance = misfit / factor + np.sum(intervals.repeats * np.log(factor * variances))
        logarithm = -(deviance + intervals.count * np.log(2 * np.pi)) / 2
        return float(logarithm), round(self.estimates + sizes, 1), intervals.count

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

    def partner_starts(self, parameter: int) -> list[int]:
        """The states whose free starts stand in for it."""
        errors, cross = self.start_errors
        own = np.sqrt(self.covariance[parameter, parameter])
        is_partner = np.abs(cross[:, parameter]) > _PARTNER * own * errors
        return np.flatnonzero(is_partner & (errors > UNDETERMINED * self.spread)).tolist()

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


def _with_vaguer_starts(fit: Fit) -> Fit:
    intervals = fit.problem.intervals
    weights = fit.problem.weights
    nodes = np.where(intervals.is_measured, weights.nodes, _VAGUER * weights.nodes)
    return fit.with_problem(weights=weights._replace(nodes=nodes))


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


def findings(
    completed: Completed, uncertainty: Uncertainty, names: Sequence[str], units: Sequence[str]
) -> Iterator[str]:
    """One sentence for each parameter and each term, and others on the starts and the noise."""
    values = completed.values
    errors = completed.errors
    undetermined = {k for group in uncertainty.undetermined_groups() for k in group}
    for k, name in enumerate(completed.parameters):
        if k in undetermined and errors[k] > HOPELESS * uncertainty.sizes[k]:
            yield f"{name} is undetermined."
        else:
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
    process = completed.noise.process
    if process.any():
        driven = {names[k].partition("[")[0]: process[k] for k in np.flatnonzero(process).tolist()}
        sizes = [f"{size:.2g} in {name}" for name, size in driven.items()][:_MOST_NOISES]
        yield f"The process noise is {in_words(sizes)}, for each root of time."
    intervals = uncertainty.fit.problem.intervals
    free = [k for k in range(completed.states) if k not in completed.experiment.known_states]
    starts = uncertainty.fit.states[int(intervals.known is not None)]
    spreads = uncertainty.start_errors[0]
    shown = [f"{names[k]} = {with_error(starts[k], spreads[k])}" for k in free[:_MOST_NOISES]]
    if shown:
        whose = "The start" if len(intervals.firsts) == 1 else "The first run's start"
        yield f"{whose} was estimated: {in_words(shown)}."


def doubts(
    completion: Completion,
    uncertainty: Uncertainty,
    libraries: Sequence[Library],
    states: Sequence[str],
) -> Iterator[str]:
    """The warnings of a summary."""
    fit = completion.fit
    system = fit.problem.system
    names = system.parameters
    for group in uncertainty.undetermined_groups():
        listed = in_words([names[k] for k in group])
        if partners := uncertainty.partner_starts(group[0]):
            starts = in_words([states[k] for k in partners])
            yield (
                f"Warning: the data determine {listed} only together with the start of {starts}. "
                f"Give that with {spelled('initial')}."
            )
        elif len(group) > 1:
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
    if completion.noise.is_given.any() and fit.cost > _TOO_LARGE * uncertainty.freedom:
        yield f"Warning: the residuals are far larger than {spelled('observation_noise')} says."
    if completion.leaves_something or uncertainty.correlation_length > 1:
        if system.terms:
            remedy = "a term or a state"
        else:
            remedy = f"a term ({spelled('unknown')})"
        roughly = " by process noise" if completion.driven else " only roughly"
        yield (
            f"Warning: the residuals are not noise. The equations may lack {remedy}, or the system "
            f"may be driven by chance. The errors allow for that{roughly}."
        )


def _noises(completed: Completed, names: Sequence[str], units: Sequence[str]) -> list[str]:
    """The values of one variable share their noise."""
    noise = completed.noise
    found = {}
    for k, unit in enumerate(units):
        floor = noise.share[k] * noise.floor[k]
        slope = noise.share[k] * noise.slope[k]
        ends = completed.extent.low[k], completed.extent.high[k]
        parts = []
        if floor > _NOTABLE * slope * max(ends[0], -ends[1], 0.0):
            parts.append(f"{floor:.2g} {unit if unit != '1' else ''}".strip())
        if noise.kinds[k] == POISSON:
            parts.append(f"{slope:.2g} times the root of the level")
        elif slope * np.abs(ends).max() > _NOTABLE * floor:
            parts.append(f"{100 * slope:.2g} % of the level")
        found[names[k].partition("[")[0]] = " with ".join(parts)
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
