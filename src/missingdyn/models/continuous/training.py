"""From datasets and the user's equations to a model in continuous time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from missingdyn.data.describing import layout_of
from missingdyn.data.layout import Layout
from missingdyn.data.measured import MeasuredRun, clock_for, measured_runs, tables_of
from missingdyn.data.options import RecordOptions
from missingdyn.equations import stating
from missingdyn.equations.fitting import complete
from missingdyn.equations.options import EquationOptions
from missingdyn.files.notes import notes_of, source_of
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.continuous.verifying import as_record
from missingdyn.models.fitted import landmarks_of
from missingdyn.stepping.known import Known
from missingdyn.support.budget import Budget
from missingdyn.support.progress import log


@dataclass(frozen=True)
class Trained:
    """`is_even` says that the times lie on one clock, so that a closure could be fitted too."""

    model: Continuous
    remarks: list[str]
    runs: list[MeasuredRun]
    is_even: bool
    leaves_something: bool


def trained(
    datasets: Sequence[xr.Dataset],
    x: str | Sequence[str] | None,
    known: Known | None,
    described: RecordOptions,
    options: EquationOptions,
    budget: Budget,
) -> Trained:
    """From datasets to completed equations, with the clock and the names that a model needs."""
    layout = layout_of(datasets, x, (), described)
    tables = tables_of(datasets, layout, "the first file", to_fit=True)
    clock, is_even = clock_for(tables, described.dt)
    for note in dict.fromkeys(f"{source_of(t)}: {note}" for t in tables for note in notes_of(t)):
        log.warning("%s.", note)
    runs = measured_runs(tables, clock, sum(variable.size for variable in layout.x))
    outcome = complete(runs, layout, known, options, budget)
    model = Continuous(outcome.completed, layout, clock, landmarks_of(as_record(runs)))
    remarks = outcome.remarks + budget.warnings("the fit")
    if clock.calendar and described.dt is None:
        remarks.append(f"The unit of time is one of the data's {clock.tick.unit}.")
    return Trained(model, remarks, runs, is_even, outcome.leaves_something)


def with_a_term_for_each_state(options: EquationOptions, layout: Layout) -> EquationOptions:
    """What `basis="formula"` asks for: each state's missing term may read all states and inputs."""
    names = stating.variable_names(layout, list(options.unobserved or ()))[:-1]
    states = names[: len(names) - len(replace(layout, grid=None).input_names)]
    return replace(options, unknown={f"{state}_missing": names for state in states})
