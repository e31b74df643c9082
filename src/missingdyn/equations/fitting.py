"""Complete the equations on some runs: the one way into this package for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from missingdyn.data.layout import Layout
from missingdyn.data.measured import MeasuredRun
from missingdyn.equations import stating, wording
from missingdyn.equations.completed import Completed, FittedRuns
from missingdyn.equations.completion import Completer, Completion
from missingdyn.equations.noise import Noise
from missingdyn.equations.options import EquationOptions, with_bounds
from missingdyn.equations.pieces import Pieces
from missingdyn.equations.shooting import Fit
from missingdyn.equations.uncertainty import Uncertainty
from missingdyn.stepping.known import Known
from missingdyn.support.arrays import Floats, evenly
from missingdyn.support.budget import Budget
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.limits import MAX_STATES

_MOST_DERIVATIVES = 4_000_000  # samples times the square of the states; 0.5 GB is then in use
_MOST_SAMPLES = 50_000  # more would take minutes, and fix no constant that these leave open
_SHORTEST_PART = 50  # samples of a run that are worth keeping, if a record must be cut
_KEPT_VALUES = 8000  # of the training runs, in a model


@dataclass(frozen=True)
class Outcome:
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
) -> Outcome:
    """Estimate the constants, the unknown terms and every state, from at most so many samples."""
    hidden = dict(options.unobserved or {})
    names = stating.variable_names(layout, list(hidden))
    sizes = [variable.size for variable in layout.x]
    variable_of = np.repeat(np.arange(len(sizes)), sizes)
    states = sum(sizes) + len(hidden)
    _check(runs, names[:-1], states)
    guesses = {name: with_bounds(each)[0] for name, each in (options.parameters or {}).items()}
    most = min(most_samples, _MOST_DERIVATIVES // states**2)
    used = _affordable([run for run in map(_trimmed, runs) if len(run.times)], most)
    pieces = Pieces.of(used, states, splits_gaps=not (known and known.step and not known.drift))
    _check_pieces(pieces, names)
    noise = Noise.at_first(pieces, variable_of, np.array(list(hidden.values()), float))
    call = stating.call_for(known, guesses, noise.usual_length)
    system = stating.system_of(call, options, names, states)
    completer = Completer(variable_of, stating.own_formulas(options, system, names), budget)
    completion = completer.completed(stating.first_fit(system, options, pieces, noise), noise)

    fit = completion.chosen.fit
    uncertainty = Uncertainty(fit)
    completed = _completed(completion, uncertainty.covariance, tuple(hidden))
    units = [layout.x[variable].units for variable in variable_of]
    remarks = [
        *wording.findings(completed, names, units),
        _account(completion, runs, used),
        *wording.doubts(completion, uncertainty, completer.libraries(fit)),
    ]
    leaves_something = completion.leaves_something or uncertainty.correlation_length > 1
    return Outcome(completed, remarks, leaves_something)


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


def _check_pieces(pieces: Pieces, names: Sequence[str]) -> None:
    lacking = np.flatnonzero(np.isnan(pieces.inputs).any(axis=0))
    if len(lacking):
        name = names[pieces.measured.shape[1] + lacking[0]]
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
    pieces = fit.problem.pieces
    kept = evenly(np.arange(len(fit.states)), max(100, _KEPT_VALUES // fit.states.shape[1]))
    runs = FittedRuns(
        pieces.times[kept],
        pieces.run[kept],
        pieces.measured[kept],
        fit.states[kept],
        pieces.inputs[kept],
    )
    completed = Completed(
        constants=system.constants,
        hidden=hidden,
        terms=system.terms,
        added_to=system.added_to,
        substeps=system.substeps,
        values=fit.values,
        covariance=covariance,
        limits=np.ascontiguousarray(fit.problem.limits),
        scales=fit.problem.scales,
        noise=completion.noise,
        is_kicked=completion.leaves_something,
        function=system.call.name if system.call else None,
        reads_time=_reads_time(fit),
        runs=runs,
        probed=stating.probed_nodes(fit.states[kept]),
        results=np.empty((0, 0)),
    )
    return replace(completed, results=completed.results_of(system))


def _reads_time(fit: Fit) -> bool:
    system = fit.problem.system
    pieces = fit.problem.pieces
    spans = pieces.spans._replace(begin=pieces.spans.begin + np.ptp(pieces.times) / np.pi)
    later = system.advanced(fit.states[pieces.starts], spans, fit.values)
    return not np.array_equal(later, fit.ends)


def _account(
    completion: Completion, runs: Sequence[MeasuredRun], used: Sequence[MeasuredRun]
) -> str:
    counts = [sum(int(run.repeats.sum()) for run in each) for each in (used, runs)]
    of_all = f" of the {counts[1]:,}" if counts[0] < counts[1] else ""
    each = "each as one solution" if len(used) > 1 else "as one solution"
    if not completion.is_rigid:
        each = f"in pieces of about {max(2, round(2 * completion.chosen.stiffness)):,} samples"
    what = f"{len(used)} runs" if len(used) > 1 else "one run"
    return f"Fitted to {counts[0]:,}{of_all} measurements in {what}, {each}."
