"""From the user's function, options and runs to completed equations, or to a clear refusal."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from missingdyn._util.arrays import Floats, Ints, evenly
from missingdyn._util.errors import MAX_STATES, InputError, spelled
from missingdyn._util.parallel import Budget
from missingdyn.data.layout import Layout
from missingdyn.data.series import MeasuredRun
from missingdyn.dynamics.integrate import Drive, Probes
from missingdyn.dynamics.user_code import Call, Known, arguments_of, call_of, quickest
from missingdyn.equations.continuation import Completion, Continuation
from missingdyn.equations.likelihood import Noise
from missingdyn.equations.result import Completed, FittedRuns, Uncertainty, doubts, findings
from missingdyn.equations.shooting import MOST_SUBSTEPS, Fit, ShootingProblem, with_substeps
from missingdyn.equations.system import Intervals, System
from missingdyn.equations.terms import ONE, Expression, UnknownTerm
from missingdyn.options import EquationOptions, with_bounds
from missingdyn.readers.names import find_name

TIME = "t"
_PROBES = 61
_FIRST_NUDGE = 1e-18  # of y
_CLEAR_CHANGE = 1e-7  # of a state, as a share of its size

_MOST_DERIVATIVES = 4_000_000  # samples times the square of the states; 0.5 GB is then in use
_MOST_SAMPLES = 50_000  # more would take minutes, and fix no parameter that these leave open
_SHORTEST_PART = 50  # samples of a run that are worth keeping, if a record must be cut
_KEPT_VALUES = 8000  # of the training runs, in a model


def variable_names(layout: Layout, hidden: Sequence[str]) -> list[str]:
    """Of all that a term can read: the states, the inputs and the time."""
    plain = replace(layout, grid=None)
    return [*plain.channel_names, *hidden, *plain.input_names, TIME]


def call_for(known: Known | None, parameters: Mapping[str, float], dt: float) -> Call | None:
    """The user's drift or step, with its signature read. It has not been tried yet."""
    if known is None or not known.has_model:
        return None
    name = "drift" if known.drift else "step"
    function = getattr(known, name)
    arguments = arguments_of(function)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in _all_arguments(function))
    for parameter in parameters:
        if parameter not in [each.name for each in arguments[1:]] and not takes_any:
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
    nodes = probed_nodes(states)
    drive = Drive(intervals.times[nodes], intervals.inputs[nodes], intervals.inputs[nodes])
    system = tried(system, Probes(states[nodes], np.empty(0), drive), values)
    scales = np.append(np.where(values, np.abs(values), 1.0), np.ones(len(system.terms)))
    fit = Fit(
        ShootingProblem(system, intervals, noise.weights(intervals, states), limits, scales),
        values,
        states,
    )
    fit = _finite(fit)
    scales[len(values) :] = [_scale_of(k, fit) for k in range(len(system.terms))]
    return fit.with_problem(scales=scales)


def probed_nodes(states: Floats) -> Ints:
    """Some nodes, at which the user's function is tried."""
    count = _PROBES + (states.shape[1] == _PROBES)  # a square could hide a transposed result
    return np.resize(evenly(np.arange(len(states)), count), count)


def with_some_y(probes: Probes, terms: int) -> Probes:
    """No two terms, nor two members, get the same y, so that a mix-up shows."""
    count = len(probes.x)
    return probes._replace(y=np.linspace(0.1, 0.2, count * terms).reshape(count, terms))


def tried(system: System, probes: Probes, values: Floats) -> System:
    """With the quickest manner of calling the user's function that works."""
    if system.call is None:
        return system
    parameters = dict(zip(system.parameters, values.tolist(), strict=False))
    call = replace(system.call, parameters=parameters)
    call = quickest(call, with_some_y(probes, len(system.terms)), probes.drive.after)[0]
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
        found = find_name(name, [*names, "time"])
        if found is None:
            raise InputError(
                f"The unknown term {term!r} cannot read {name!r}. Choose from "
                f"{', '.join(names[:40])}."
            )
        places.append(names.index(found) if found in names else len(names) - 1)
    return tuple(dict.fromkeys(places))


def _added_to(terms: list[str], states: list[str]) -> tuple[int, ...]:
    """If the drift takes no y, each term has the name of a state, or each state has a term."""
    named = [name.removesuffix("_missing") for name in terms]
    if set(named) <= set(states) and len(set(named)) == len(named):
        return tuple(states.index(name) for name in named)
    if len(terms) == len(states):
        return tuple(range(len(states)))
    raise InputError(
        f"The drift takes no y, so it is not clear where {', '.join(terms)} would enter. Define "
        f"drift(x, y), or name each term in {spelled('unknown')} after the state that it changes."
    )


def _check_count(system: System, intervals: Intervals) -> None:
    measurements = int(intervals.is_measured.sum())
    starts = len(intervals.firsts) * intervals.measured.shape[1]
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
        for substeps in (1, MOST_SUBSTEPS):
            start = each.with_problem(system=replace(each.problem.system, substeps=substeps))
            start = start.within_domain()
            if np.isfinite(start.cost):
                return with_substeps(start)
    guesses = ", ".join(f"{n} = {v:g}" for n, v in zip(system.parameters, fit.values, strict=True))
    raise InputError(
        f"The equations blow up, or give NaN, between two samples at the first guess"
        f"{f' ({guesses})' if guesses else ''}. Give a better guess, check the units and any "
        "unobserved states, or, if the equations are stiff, define step."
    )


def _scale_of(k: int, fit: Fit) -> float:
    """The size of the term k that would change some state by its own size within an interval."""
    system = fit.problem.system
    intervals = fit.problem.intervals
    some = evenly(np.arange(len(intervals.starts)), _PROBES)
    x = fit.states[intervals.starts[some]]
    spans = intervals.spans.of(some)
    y_of = system.unknown(fit.values)
    unit = np.eye(len(system.terms))[k]
    for nudge in np.geomspace(_FIRST_NUDGE, 1 / _FIRST_NUDGE, 19):

        def nudged(z: Floats, by: float = nudge) -> Floats:
            return y_of(z) + by * unit

        ends = system.advanced(x, spans, fit.values, nudged)
        change = np.nanmax(np.abs(ends - fit.ends[some]) / fit.problem.weights.sizes[0], initial=0)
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
    most_samples: int = _MOST_SAMPLES,
) -> CompletedFit:
    """Estimate the parameters, the unknown terms and every state, from at most so many samples."""
    hidden = dict(options.unobserved or {})
    names = variable_names(layout, list(hidden))
    sizes = [variable.size for variable in layout.x]
    variable_of = np.repeat(np.arange(len(sizes)), sizes)
    states = sum(sizes) + len(hidden)
    _check(runs, names[:-1], states)
    guesses = {name: with_bounds(each)[0] for name, each in (options.parameters or {}).items()}
    most = min(most_samples, _MOST_DERIVATIVES // states**2)
    used = _affordable([run for run in map(_trimmed, runs) if len(run.times)], most)
    intervals = Intervals.of(
        used, states, splits_gaps=not (known and known.step and not known.drift)
    )
    _check_intervals(intervals, names)
    noise = Noise.at_first(intervals, variable_of, np.array(list(hidden.values()), float))
    call = call_for(known, guesses, noise.usual_length)
    system = system_of(call, options, names, states)
    continuation = Continuation(variable_of, own_formulas(options, system, names), budget)
    completion = continuation.completed(first_fit(system, options, intervals, noise), noise)

    fit = completion.chosen.fit
    uncertainty = Uncertainty(fit)
    completed = _completed(completion, uncertainty.covariance, tuple(hidden))
    units = [layout.x[variable].units for variable in variable_of]
    remarks = [
        *findings(completed, names, units),
        _account(completion, runs, used),
        *doubts(completion, uncertainty, continuation.libraries(fit)),
    ]
    leaves_something = completion.leaves_something or uncertainty.correlation_length > 1
    return CompletedFit(completed, remarks, leaves_something)


def _check(runs: Sequence[MeasuredRun], names: Sequence[str], states: int) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} is measured, so leave it out of {spelled('unobserved')}.")
    if states > MAX_STATES:
        raise InputError(
            f"The equations have {states:,} states, and at most {MAX_STATES} can be fitted through "
            f"the solver. Use a coarser grid, or learn a closure without {spelled('parameters')}."
        )
    if not any(len(run.rows_with_x) > 1 for run in runs):
        raise InputError("No run has measurements at two times. Give longer runs.")


def _check_intervals(intervals: Intervals, names: Sequence[str]) -> None:
    lacking = np.flatnonzero(np.isnan(intervals.inputs).any(axis=0))
    if len(lacking):
        name = names[intervals.measured.shape[1] + lacking[0]]
        raise InputError(
            f"A run has no value of the input {name!r}. Add it, or leave that run out."
        )


def _trimmed(run: MeasuredRun) -> MeasuredRun:
    """From its first measurement to its last, with its inputs filled in."""
    rows = run.rows_with_x
    run = replace(run, inputs=run.inputs_at(run.times))
    return run.rows(slice(rows[0], rows[-1] + 1) if len(rows) else slice(0))


def _affordable(runs: Sequence[MeasuredRun], most: int) -> list[MeasuredRun]:
    """At most about so many samples: the first part of each run, or of some."""
    samples = sum(len(run.times) for run in runs)
    if samples <= most:
        return list(runs)
    some = [runs[k] for k in evenly(np.arange(len(runs)), max(1, most // _SHORTEST_PART))]
    share = most / sum(len(run.times) for run in some)
    return [run.rows(slice(max(2, int(share * len(run.times))))) for run in some]


def _completed(completion: Completion, covariance: Floats, hidden: tuple[str, ...]) -> Completed:
    """What a model keeps of the fit, with a few of its nodes for pictures."""
    fit = completion.chosen.fit
    system = fit.problem.system
    intervals = fit.problem.intervals
    kept = evenly(np.arange(len(fit.states)), max(100, _KEPT_VALUES // fit.states.shape[1]))
    runs = FittedRuns(
        intervals.times[kept],
        intervals.run[kept],
        intervals.measured[kept],
        fit.states[kept],
        intervals.inputs[kept],
    )
    completed = Completed(
        parameters=system.parameters,
        hidden=hidden,
        terms=system.terms,
        added_to=system.added_to,
        substeps=system.substeps,
        values=fit.values,
        covariance=covariance,
        limits=np.ascontiguousarray(fit.problem.limits),
        scales=fit.problem.scales,
        noise=completion.noise,
        has_process_noise=completion.leaves_something,
        function=system.call.name if system.call else None,
        reads_time=_reads_time(fit),
        runs=runs,
        probed=probed_nodes(fit.states[kept]),
        results=np.empty((0, 0)),
    )
    return replace(completed, results=completed.results_of(system))


def _reads_time(fit: Fit) -> bool:
    system = fit.problem.system
    intervals = fit.problem.intervals
    spans = intervals.spans._replace(begin=intervals.spans.begin + np.ptp(intervals.times) / np.pi)
    later = system.advanced(fit.states[intervals.starts], spans, fit.values)
    return not np.array_equal(later, fit.ends)


def _account(
    completion: Completion, runs: Sequence[MeasuredRun], used: Sequence[MeasuredRun]
) -> str:
    counts = [sum(int(run.repeats.sum()) for run in each) for each in (used, runs)]
    of_all = f" of the {counts[1]:,}" if counts[0] < counts[1] else ""
    each = "each as one solution" if len(used) > 1 else "as one solution"
    if not completion.is_continuous:
        each = f"in intervals of about {max(2, round(2 * completion.chosen.penalty)):,} samples"
    what = f"{len(used)} runs" if len(used) > 1 else "one run"
    return f"Fitted to {counts[0]:,}{of_all} measurements in {what}, {each}."
