"""From the user's function, options and runs to a first fit, or to a clear refusal."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from missingdyn.data.layout import Layout
from missingdyn.equations.accuracy import MOST_SUBSTEPS, with_substeps
from missingdyn.equations.expressions import Expression
from missingdyn.equations.noise import Noise
from missingdyn.equations.options import EquationOptions, with_bounds
from missingdyn.equations.pieces import Pieces
from missingdyn.equations.shooting import Fit, Problem
from missingdyn.equations.system import System
from missingdyn.equations.terms import ONE, Term
from missingdyn.files.names import find_name
from missingdyn.stepping import calling
from missingdyn.stepping.calling import Call
from missingdyn.stepping.dynamics import Drive, Probes
from missingdyn.stepping.known import Known
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.errors import InputError, spelled

TIME = "t"
_PROBES = 61
_FIRST_NUDGE = 1e-18  # of y
_CLEAR_CHANGE = 1e-7  # of a state, as a share of its size


def variable_names(layout: Layout, hidden: Sequence[str]) -> list[str]:
    """Of all that a term can read: the states, the inputs and the time."""
    plain = replace(layout, grid=None)
    return [*plain.channel_names, *hidden, *plain.input_names, TIME]


def call_for(known: Known | None, constants: Mapping[str, float], dt: float) -> Call | None:
    """The user's drift or step, with its signature read. It has not been tried yet."""
    if known is None or not known.has_model:
        return None
    name = "drift" if known.drift else "step"
    function = getattr(known, name)
    arguments = calling.parameters_of(function)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in _all_arguments(function))
    for constant in constants:
        if constant not in [each.name for each in arguments[1:]] and not takes_any:
            raise InputError(
                f"{name} takes no argument {constant!r}; it takes "
                f"{', '.join(each.name for each in arguments)}. Add it there, or leave it out of "
                f"{spelled('parameters')}."
            )
    return calling.call_of(function, name, known.args, dt, {"u"}, constants)


def system_of(call: Call | None, options: EquationOptions, names: list[str], states: int) -> System:
    """Each unknown term begins as zero. `names` are those of `variable_names`."""
    unknown = options.unknown or {}
    constants = tuple(options.parameters or ())
    if call is None and constants:
        raise InputError(f"{spelled('parameters')} go to a drift. Give {spelled('dynamics')}.")
    if call and call.name == "step" and unknown:
        raise InputError(
            f"{spelled('unknown')} terms stand inside the equation, where step cannot take them. "
            "Define a drift, or leave them out."
        )
    terms = tuple(Term(name, _places(name, reads, names)) for name, reads in unknown.items())
    if call and "y" in call.roles:
        if options.unknown is None:
            raise InputError(
                f"{call} takes y. Name its entries, and what each may read, with "
                f"{spelled('unknown')}."
            )
        return System(call, constants, terms)
    return System(call, constants, terms, _added_to(list(unknown), names[:states]))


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


def first_fit(system: System, options: EquationOptions, pieces: Pieces, noise: Noise) -> Fit:
    """With the first guesses, and with states that pass through the measurements."""
    guesses = np.reshape(
        [with_bounds(each) for each in (options.parameters or {}).values()], (-1, 3)
    )
    values = guesses[:, 0]
    limits = guesses[:, 1:].T
    states = pieces.interpolated(noise.guess)
    _check_count(system, pieces)
    nodes = probed_nodes(states)
    drive = Drive(pieces.times[nodes], pieces.inputs[nodes], pieces.inputs[nodes])
    system = tried(system, Probes(states[nodes], np.empty(0), drive), values)
    scales = np.append(np.where(values, np.abs(values), 1.0), np.ones(len(system.terms)))
    fit = Fit(
        Problem(system, pieces, noise.weights(pieces, states), limits, scales), values, states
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
    constants = dict(zip(system.constants, values.tolist(), strict=False))
    call = replace(system.call, constants=constants)
    call = calling.quickest(call, with_some_y(probes, len(system.terms)), probes.drive.after)[0]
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


def _check_count(system: System, pieces: Pieces) -> None:
    measurements = int(pieces.is_measured.sum())
    starts = len(pieces.firsts) * pieces.measured.shape[1]
    constants = len(system.constants)
    terms = len(system.terms)
    if measurements <= constants + terms + starts:
        raise InputError(
            f"There are {measurements} measurements, which is too few for {constants} constants, "
            f"{terms} unknown terms and the {starts} states at which the runs start. Give more "
            "data, or fix some of those."
        )


def _finite(fit: Fit) -> Fit:
    """A first fit in which every piece has an end. Terms begin as one if they cannot as zero."""
    system = fit.problem.system
    as_one = system.with_terms([replace(term, formulas=(ONE,)) for term in system.terms])
    ones = np.append(fit.values, np.ones(len(system.terms)))
    for each in (fit, replace(fit.with_problem(system=as_one), values=ones)):
        for substeps in (1, MOST_SUBSTEPS):
            start = each.with_problem(system=replace(each.problem.system, substeps=substeps))
            start = start.within_domain()
            if np.isfinite(start.cost):
                return with_substeps(start)
    guesses = ", ".join(f"{n} = {v:g}" for n, v in zip(system.constants, fit.values, strict=True))
    raise InputError(
        f"The equations blow up, or give NaN, between two samples at the first guess"
        f"{f' ({guesses})' if guesses else ''}. Give a better guess, check the units and any "
        "unobserved states, or, if the equations are stiff, define step."
    )


def _scale_of(k: int, fit: Fit) -> float:
    """The size of the term k that would change some state by its own size within a piece."""
    system = fit.problem.system
    pieces = fit.problem.pieces
    some = evenly(np.arange(len(pieces.starts)), _PROBES)
    x = fit.states[pieces.starts[some]]
    spans = pieces.spans.of(some)
    y_of = system.unknown(fit.values)
    unit = np.eye(len(system.terms))[k]
    for nudge in np.geomspace(_FIRST_NUDGE, 1 / _FIRST_NUDGE, 19):

        def nudged(z: Floats, by: float = nudge) -> Floats:
            return y_of(z) + by * unit

        ends = system.advanced(x, spans, fit.values, nudged)
        change = np.nanmax(np.abs(ends - fit.ends[some]) / fit.problem.weights.sizes[0], initial=0)
        if change > _CLEAR_CHANGE:
            return float(nudge / change)
    if pieces.is_measured.any(axis=0).all():
        raise InputError(
            f"The drift does not use the unknown term {system.terms[k].name!r}, which is "
            f"y[..., {k}]. Use it there, or leave it out of {spelled('unknown')}."
        )
    return 1.0  # it may be a factor of a hidden state whose guess is zero
