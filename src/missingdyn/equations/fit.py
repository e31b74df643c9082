"""From the user's function, options and runs to completed equations, or to a clear refusal."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, evenly
from missingdyn._util.errors import MAX_STATES, InputError, spelled
from missingdyn._util.parallel import Budget
from missingdyn.data.layout import Layout
from missingdyn.data.series import MeasuredRun
from missingdyn.dynamics.integrate import Probes
from missingdyn.dynamics.user_code import (
    Call,
    Known,
    arguments_of,
    call_of,
    quickest,
    with_parameters_for_each,
)
from missingdyn.equations.continuation import Completion, Continuation
from missingdyn.equations.experiment import Experiment, driven_groups, kinds_of, noise_of_states
from missingdyn.equations.likelihood import COMBINED, GIVEN, Noise
from missingdyn.equations.result import Completed, Extent, Uncertainty, doubts, findings
from missingdyn.equations.shooting import Fit, Linearised, ShootingProblem
from missingdyn.equations.system import Intervals, System, variables_of
from missingdyn.equations.terms import ONE, Expression, UnknownTerm
from missingdyn.options import EquationOptions, with_bounds

TIME = "t"
_PROBES = 61
_FIRST_NUDGE = 1e-18  # of y
_CLEAR_CHANGE = 1e-7  # of a state, as a share of its size

_MOST_DERIVATIVES = 4_000_000  # samples times the square of the states; 0.5 GB is then in use
_MOST_SAMPLES = 50_000  # more would take minutes, and fix no parameter that these leave open
_SHORTEST_PART = 50  # samples of a run that are worth keeping, if a record must be cut
_LASTING = 2.0  # e-foldings between two samples; a swing that decays faster has no alias
_RESCALINGS = 3
_CLEAR_SCALE = 0.01  # of the one that it was found at; a smaller scale means a difference too wide


def variable_names(layout: Layout, hidden: Sequence[str]) -> list[str]:
    """Of all that a term can read: the states, the inputs and the time."""
    plain = replace(layout, grid=None)
    return [*plain.channel_names, *hidden, *plain.input_names, TIME]


def call_for(
    known: Known | None, parameters: Mapping[str, float], dt: float, experiment: Experiment
) -> Call | None:
    """The user's drift or step, with its signature read. It has not been tried yet."""
    if known is None or not known.has_model:
        return None
    name = "drift" if known.drift else "step"
    function = getattr(known, name)
    arguments = arguments_of(function)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in _all_arguments(function))
    if name == "step" and "dt" in parameters:
        raise InputError(
            "A function with an argument dt is taken for a solver, and dt for its step. Give the "
            "parameter another name."
        )
    taken = [each.name for each in arguments[1:]]
    seeds = {list(parameters)[k] for _, k in experiment.seeds} - set(taken)
    parameters = {name: value for name, value in parameters.items() if name not in seeds}
    for parameter in parameters:
        if parameter not in taken and not takes_any:
            raise InputError(
                f"{name} takes no argument {parameter!r}; it takes "
                f"{', '.join(each.name for each in arguments)}. Add it there, or leave it out of "
                f"{spelled('parameters')}."
            )
    return call_of(function, name, known.args, dt, {"u"}, parameters)


def system_of(call: Call | None, options: EquationOptions, names: list[str], states: int) -> System:
    """Each unknown term begins as zero. `names` are those of `variable_names`."""
    unknown = options.unknown or {}
    parameters = tuple(options.parameters or ())
    if call is None and parameters:
        raise InputError(f"{spelled('parameters')} go to a drift. Give {spelled('dynamics')}.")
    if call and call.name == "step" and unknown:
        raise InputError(
            f"{spelled('unknown')} terms stand inside the equation, where step cannot take them. "
            "Define a drift, or leave them out."
        )
    terms = tuple(UnknownTerm(name, _places(name, reads, names)) for name, reads in unknown.items())
    if call and "y" in call.roles:
        if options.unknown is None:
            raise InputError(
                f"{call} takes y. Name its entries, and what each may read, with "
                f"{spelled('unknown')}."
            )
        return System(call, parameters, terms)
    return System(call, parameters, terms, _added_to(list(unknown), names[:states]))


def own_formulas(
    options: EquationOptions, system: System, names: list[str]
) -> dict[str, list[Expression]]:
    reads = {term.name: [names[k] for k in term.reads] for term in system.terms}
    found = {}
    for name, texts in (options.terms or {}).items():
        if name not in reads:
            raise InputError(
                f"{spelled('terms')} offers formulas for {name!r}, which is no unknown term. "
                f"Name it in {spelled('unknown')}."
            )
        found[name] = [Expression.of_user(text, reads[name]) for text in _listed(texts)]
    return found


def first_fit(system: System, options: EquationOptions, intervals: Intervals, noise: Noise) -> Fit:
    """With the first guesses, and with states that pass through the measurements."""
    guesses = np.reshape(
        [with_bounds(each) for each in (options.parameters or {}).values()], (-1, 3)
    )
    values = guesses[:, 0]
    limits = guesses[:, 1:].T
    states = intervals.interpolated(noise.guess)
    _check_count(system, intervals)
    extent = Extent.of(variables_of(states, intervals.times, intervals.inputs))
    system = tried(system, extent.as_probes(states.shape[1]))
    scales = np.append(np.where(values, np.abs(values), 1.0), np.ones(len(system.terms)))
    weights = noise.weights(system, values, intervals, states)
    fit = _finite(Fit(ShootingProblem(system, intervals, weights, limits, scales), values, states))
    scales[len(values) :] = [_scale_of(k, fit) for k in range(len(system.terms))]
    fit = fit.with_problem(scales=scales)
    # A difference is only as good as the scale that it is taken at, so they are found in turn.
    for _ in range(_RESCALINGS if len(values) else 0):
        before = fit.problem.scales
        fit = fit.rescaled(Linearised(fit), is_first=True)
        if (fit.problem.scales > _CLEAR_SCALE * before).all():
            break
    return fit


def with_some_y(probes: Probes, terms: int) -> Probes:
    """No two terms, nor two members, get the same y, so that a mix-up shows."""
    count = len(probes.x)
    return probes._replace(y=np.linspace(0.1, 0.2, count * terms).reshape(count, terms))


def tried(system: System, probes: Probes) -> System:
    """With the quickest manner of calling the user's function that works."""
    if system.call is None:
        return system
    probes = with_some_y(probes, len(system.terms))
    call = quickest(system.call, probes, probes.drive.after)[0]
    if call.parameters:
        call = with_parameters_for_each(call, probes, probes.drive.after)
    return replace(system, call=call)


def _all_arguments(function: object) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):  # compiled code may have no signature
        return []


def _listed(texts: Sequence[str] | str) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts


def _places(term: str, reads: Sequence[str] | str, names: list[str]) -> tuple[int, ...]:
    places = []
    for name in _listed(reads):
        if name not in (*names, "time"):
            raise InputError(
                f"The unknown term {term!r} cannot read {name!r}. Choose from "
                f"{', '.join(names[:40])}."
            )
        places.append(names.index(name) if name in names else len(names) - 1)
    return tuple(dict.fromkeys(places))


def _added_to(terms: list[str], states: list[str]) -> tuple[int, ...]:
    """If the drift takes no y, each term has the name of a state."""
    named = [name.removesuffix("_missing") for name in terms]
    if set(named) <= set(states) and len(set(named)) == len(named):
        return tuple(states.index(name) for name in named)
    raise InputError(
        f"The drift takes no y, so it is not clear where {', '.join(terms)} would enter. Define "
        f"drift(x, y), or name each term in {spelled('unknown')} after the state that it changes: "
        f"{', '.join(states[:40])}."
    )


def _check_count(system: System, intervals: Intervals) -> None:
    measurements = intervals.count
    starts = intervals.free_starts
    parameters = len(system.parameters)
    terms = len(system.terms)
    if measurements <= parameters + terms + starts:
        raise InputError(
            f"There are {measurements} measurements, which is too few for {parameters} parameters, "
            f"{terms} unknown terms and the {starts} states at which the runs start. Give more "
            "data, or fix some of those."
        )


def _finite(fit: Fit) -> Fit:
    """A first fit in which every interval has an end. Terms begin as one if they cannot as zero."""
    system = fit.problem.system
    as_one = system.with_terms([replace(term, formulas=(ONE,)) for term in system.terms])
    ones = np.append(fit.values, np.ones(len(system.terms)))
    for each in (fit, replace(fit.with_problem(system=as_one), values=ones)):
        start = each.within_domain()
        if np.isfinite(start.cost):
            return start
    intervals = fit.problem.intervals
    x = fit.states[intervals.starts]
    system.advanced(x, intervals.spans, fit.values, fit.problem.weights.tolerance)  # it may say why
    guesses = ", ".join(f"{n} = {v:g}" for n, v in zip(system.parameters, fit.values, strict=True))
    raise InputError(
        f"The equations blow up, or give NaN, between two samples at the first guess"
        f"{f' ({guesses})' if guesses else ''}. Give a better guess, or check the units and any "
        "unobserved states."
    )


def _scale_of(k: int, fit: Fit) -> float:
    """The size of the term k that would change some state by its own size within an interval."""
    system = replace(fit.problem.system, is_rough=True)
    intervals = fit.problem.intervals
    some = evenly(np.arange(len(intervals.starts)), _PROBES)
    x = fit.states[intervals.starts[some]].T[:, None]
    run = x, intervals.spans.of(some), fit.values, fit.problem.weights.tolerance.of(some)
    plain = system.flow(*run)
    y_of = system.unknown(fit.values)
    unit = np.eye(len(system.terms))[k]
    for nudge in np.geomspace(_FIRST_NUDGE, 1 / _FIRST_NUDGE, 19):

        def nudged(z: Floats, by: float = nudge) -> Floats:
            return y_of(z) + by * unit

        changes = (system.flow(*run, unknown=nudged) - plain).T / fit.problem.weights.sizes[0]
        change = np.nanmax(np.abs(changes), initial=0)
        if change > _CLEAR_CHANGE:
            return float(nudge / change)
    if intervals.is_measured.any(axis=0).all():
        raise InputError(
            f"The drift does not use the unknown term {system.terms[k].name!r}, which is "
            f"y[..., {k}]. Use it there, or leave it out of {spelled('unknown')}."
        )
    return 1.0  # it may be a factor of a hidden state whose guess is zero


@dataclass(frozen=True)
class CompletedFit:
    """`leaves_something` says that the residuals are not noise."""

    completed: Completed
    remarks: list[str]
    leaves_something: bool


def complete(
    runs: Sequence[MeasuredRun],
    layout: Layout,
    known: Known | None,
    options: EquationOptions,
    budget: Budget,
    experiment: Experiment,
    told_noise: Any = None,
    most_samples: int = _MOST_SAMPLES,
) -> CompletedFit:
    """Estimate the parameters, the unknown terms and every state, from at most so many samples.

    `told_noise` is the option `observation_noise`.
    """
    hidden = dict(options.unobserved or {})
    names = variable_names(layout, list(hidden))
    sizes = [variable.size for variable in layout.x]
    variable_of = np.repeat(np.arange(len(sizes)), sizes)
    states = sum(sizes) + len(hidden)
    _check(runs, names[:-1], states, experiment.initial_time is not None)
    guesses = {name: with_bounds(each)[0] for name, each in (options.parameters or {}).items()}
    most = min(most_samples, _MOST_DERIVATIVES // states**2)
    groups = driven_groups(options.process_noise, names[:states], variable_of)
    used = _affordable([_trimmed(run, experiment) for run in runs if len(run.rows_with_x)], most)
    starts = experiment.starts_of(used, states, list(guesses.values()))
    intervals = Intervals.of(used, states, not (known and known.step and not known.drift), starts)
    _check_intervals(intervals, names[: len(variable_of)], names[states:])
    kinds = kinds_of(noise_of_states(told_noise, layout))
    noise = Noise.at_first(intervals, variable_of, np.array(list(hidden.values()), float), kinds)
    system = system_of(
        call_for(known, guesses, noise.usual_length, experiment), options, names, states
    )
    continuation = Continuation(variable_of, own_formulas(options, system, names), budget)
    first = first_fit(system, options, intervals, noise)
    completion = continuation.completed(first, noise, groups, options.process_noise is None)
    _check_alias(completion.fit)

    uncertainty = Uncertainty(completion)
    of_variables = np.array(completion.noise.kinds)[np.unique(variable_of, return_index=True)[1]]
    noise_sizes = (of_variables != GIVEN).sum() + (of_variables == COMBINED).sum()
    noise_sizes += len(groups) if completion.driven else 0
    completed = replace(
        _completed(completion, uncertainty.covariance, tuple(hidden)),
        experiment=experiment,
        likelihood=uncertainty.likelihood(completion, int(noise_sizes)),
    )
    units = [layout.x[variable].units for variable in variable_of]
    remarks = [
        *findings(completed, uncertainty, names, units),
        _account(completion, runs, used),
        *doubts(completion, uncertainty, continuation.libraries(completion.fit), names),
    ]
    leaves_something = completion.leaves_something or uncertainty.correlation_length > 1
    return CompletedFit(completed, remarks, leaves_something)


def _check(
    runs: Sequence[MeasuredRun], names: Sequence[str], states: int, is_anchored: bool
) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} is measured, so leave it out of {spelled('unobserved')}.")
    if states > MAX_STATES:
        raise InputError(
            f"The equations have {states:,} states, and at most {MAX_STATES} can be fitted through "
            f"the solver. Use a coarser grid, or learn a closure without {spelled('parameters')}."
        )
    if not any(len(run.rows_with_x) > (0 if is_anchored else 1) for run in runs):
        raise InputError("No run has measurements at two times. Give longer runs.")


def _check_intervals(intervals: Intervals, measured: Sequence[str], inputs: Sequence[str]) -> None:
    for k in np.flatnonzero(np.isnan(intervals.inputs).any(axis=0)).tolist():
        raise InputError(
            f"A run has no value of the input {inputs[k]!r}. Add it, or leave that run out."
        )
    for k in np.flatnonzero(~intervals.is_measured[:, : len(measured)].any(axis=0)).tolist():
        raise InputError(
            f"{measured[k]!r} is not measured in the {len(intervals.times):,} samples that the fit "
            f"takes. Give a part of the record that has it, or name it in {spelled('unobserved')}."
        )
    if not intervals.spans.length.any():
        raise InputError("No run has measurements after its start. Give longer runs.")


def _check_alias(fit: Fit) -> None:
    """Between even samples, a faster swing fits as well as the true one. Bounds can settle it."""
    problem = fit.problem
    intervals = problem.intervals
    if not problem.system.parameters or np.isfinite(problem.limits).all(axis=0).any():
        return
    sampled = intervals.is_measured.any(axis=1)
    steps = np.diff(intervals.times[sampled])[np.diff(intervals.run[sampled]) == 0]
    if not len(steps):
        return
    some = evenly(np.arange(len(intervals.starts)), _PROBES)
    nodes = intervals.starts[some]
    at_some = fit.states[nodes], intervals.spans.of(some), fit.values, problem.weights.sizes[nodes]
    exponents = np.linalg.eigvals(problem.system.jacobians(*at_some)) * steps.min()
    if ((exponents.imag > np.pi) & (exponents.real > -_LASTING)).any(axis=1).mean() > 0.5:
        raise InputError(
            "The fit swings more than half a period between two samples, so it may be an alias of "
            "a slower motion. Try a guess with a lower frequency. If the swing is real, give its "
            "parameter both bounds."
        )


def _trimmed(run: MeasuredRun, experiment: Experiment) -> MeasuredRun:
    """From its known start or first measurement to its last, with its inputs filled in."""
    if experiment.known_states:
        run = experiment.from_its_start(run)
        return run.rows(slice(run.rows_with_x[-1] + 1))
    return run.filled.rows(slice(run.rows_with_x[0], run.rows_with_x[-1] + 1))


def _affordable(runs: Sequence[MeasuredRun], most: int) -> list[MeasuredRun]:
    """At most about so many samples: the first part of each run, or of some."""
    samples = sum(len(run.times) for run in runs)
    if samples <= most:
        return list(runs)
    some = [runs[k] for k in evenly(np.arange(len(runs)), max(1, most // _SHORTEST_PART))]
    share = most / sum(len(run.times) for run in some)
    return [run.rows(slice(max(2, int(share * len(run.times))))) for run in some]


def _completed(completion: Completion, covariance: Floats, hidden: tuple[str, ...]) -> Completed:
    """What a model keeps of the fit."""
    fit = completion.fit
    system = fit.problem.system
    intervals = fit.problem.intervals
    variables = variables_of(fit.states, intervals.times, intervals.inputs)
    first_times = np.unique(intervals.times[intervals.firsts])
    completed = Completed(
        parameters=system.parameters,
        hidden=hidden,
        terms=system.terms,
        added_to=system.added_to,
        values=fit.values,
        covariance=covariance,
        limits=np.ascontiguousarray(fit.problem.limits),
        scales=fit.problem.scales,
        noise=completion.noise,
        has_process_noise=completion.driven is not None,
        function=system.call.name if system.call else None,
        reads_time=_reads_time(fit),
        extent=Extent.of(variables),
        first_time=float(first_times[0]) if len(first_times) == 1 else None,
        results=np.empty((0, 0)),
    )
    return replace(completed, results=completed.results_of(system))


def _reads_time(fit: Fit) -> bool:
    system = replace(fit.problem.system, is_rough=True)
    intervals = fit.problem.intervals
    x = fit.states[intervals.starts]
    spans = intervals.spans
    later = spans._replace(begin=spans.begin + np.ptp(intervals.times) / np.pi)
    tolerance = fit.problem.weights.tolerance
    ends = [system.advanced(x, each, fit.values, tolerance) for each in (spans, later)]
    return bool(np.isfinite(system.longest_step)) or not np.array_equal(ends[0], ends[1], True)


def _account(
    completion: Completion, runs: Sequence[MeasuredRun], used: Sequence[MeasuredRun]
) -> str:
    counts = [sum(int(run.repeats.sum()) for run in each) for each in (used, runs)]
    of_all = f" of the {counts[1]:,}" if counts[0] < counts[1] else ""
    each = "each as one solution" if len(used) > 1 else "as one solution"
    if completion.driven:
        each = "with process noise"
    elif completion.penalty:
        each = f"in intervals of about {max(2, round(2 * completion.penalty)):,} samples"
    what = f"{len(used)} runs" if len(used) > 1 else "one run"
    return f"Fitted to {counts[0]:,}{of_all} measurements in {what}, {each}."
