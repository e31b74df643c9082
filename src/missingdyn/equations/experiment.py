"""What the user says of an experiment: its known starts, its held inputs and its noise.

Names must match exactly, since states such as v and V are different things.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from missingdyn._util.arrays import Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.netcdf import part, stored
from missingdyn.data.layout import Layout
from missingdyn.data.series import Columns, MeasuredRun
from missingdyn.equations.likelihood import COMBINED, GIVEN, KINDS
from missingdyn.equations.system import KnownStarts
from missingdyn.options import AUTO, EquationOptions

_LISTED = 40  # names in a message
_NAMED_KINDS = tuple(kind for kind in KINDS if kind not in (COMBINED, GIVEN))


@part("experiment")
@dataclass(frozen=True)
class Experiment:
    """States and inputs are known by their places.

    Attributes:
        numbers, columns, seeds: Each pairs a state with its start: a number, the name of a column
            or the place of a parameter.
        initial_time: When those hold, in the drift's unit; None at each run's first row.
        held: The inputs that keep their value until their next sample.
        error_columns: Each pairs a state with the column that has its standard deviation.
    """

    numbers: tuple[tuple[int, float], ...] = stored("numbers", default=())
    columns: tuple[tuple[int, str], ...] = stored("columns", default=())
    seeds: tuple[tuple[int, int], ...] = stored("seeds", default=())
    initial_time: float | None = stored("initial_time", default=None)
    held: tuple[int, ...] = stored("held", default=())
    error_columns: tuple[tuple[int, str], ...] = stored("error_columns", default=())

    @classmethod
    def of(
        cls,
        options: EquationOptions,
        layout: Layout,
        states: Sequence[str],
        noise: Sequence[Any],
        available: Collection[Any],
    ) -> "Experiment":
        """`noise` is what `noise_of_states` gives, and `available` are the data's columns."""
        parameters = list(options.parameters or ())
        numbers, columns, seeds = [], [], []
        for name, start in (options.initial or {}).items():
            for state in places_of(name, states, "initial"):
                if not isinstance(start, str):
                    numbers.append((state, float(start)))
                elif start in parameters and start in available:
                    raise InputError(f"{start!r} is both a parameter and a column. Rename one.")
                elif start in parameters:
                    seeds.append((state, parameters.index(start)))
                else:
                    columns.append((state, start))
        errors = [(k, each) for k, each in enumerate(noise) if _is_column(each)]
        for option, pairs in (("initial", columns), ("observation_noise", errors)):
            for name in {name for _, name in pairs} - set(available):
                others = f"none of {', '.join(_NAMED_KINDS)}" if pairs is errors else "no parameter"
                raise InputError(
                    f"{spelled(option)} names {name!r}, which is {others}, and no column. The data "
                    f"have {', '.join(map(str, list(available)[:_LISTED]))}."
                )
        if options.initial_time is not None and not options.initial:
            raise InputError(f"{spelled('initial_time')} needs {spelled('initial')}. Give both.")
        owners = [v.name for v in layout.inputs for _ in range(v.size)]
        held = [k for name in options.hold or () for k in places_of(name, owners, "hold")]
        return cls(tuple(numbers), tuple(columns), tuple(seeds), None, tuple(held), tuple(errors))

    @property
    def known_states(self) -> list[int]:
        return [pair[0] for pairs in (self.numbers, self.columns, self.seeds) for pair in pairs]

    @property
    def read(self) -> Columns:
        return Columns(self.held, tuple(name for _, name in self.columns), self.error_columns)

    def starts_of(
        self, runs: Sequence[MeasuredRun], states: int, values: Sequence[float]
    ) -> KnownStarts | None:
        """`values` begin with those of the parameters."""
        if not self.known_states:
            return None
        given = np.full((len(runs), states), np.nan)
        for state, number in self.numbers:
            given[:, state] = number
        for state, name in self.columns:
            given[:, state] = [run.firsts.get(name, np.nan) for run in runs]
        for state, parameter in self.seeds:
            given[:, state] = values[parameter]
        return KnownStarts(given, self.seeds)

    def from_its_start(self, run: MeasuredRun) -> MeasuredRun:
        """A training run, from the time at which its start is known."""
        for _, name in self.columns:
            if name not in run.firsts:
                raise InputError(f"A run has no number in {name!r}, which is its start. Add one.")
        start = run.times[0] if self.initial_time is None else self.initial_time
        if (run.times[run.rows_with_x] < start).any():
            raise InputError(
                f"A run has measurements before {spelled('initial_time')}. Leave those out, or "
                "give an earlier time."
            )
        for k, values in enumerate(run.inputs.T):
            known = run.times[np.isfinite(values)]
            if len(known) and start < known[0] and (k in run.held or np.nanstd(values) > 0):
                raise InputError(
                    "A run's start is known at a time before its first input. Add a row with the "
                    "inputs at that time."
                )
        run = run.with_rows_at(np.array([start]))
        return run.filled.rows(np.flatnonzero(run.times >= start))


def places_of(name: Any, names: Sequence[str], option: str) -> list[int]:
    """A variable with several values, such as c[0] and c[1], may be named as a whole."""
    found = [k for k, each in enumerate(names) if name in (each, each.rpartition("[")[0])]
    if not found:
        choices = ", ".join(list(dict.fromkeys(names))[:_LISTED])
        remedy = f"Choose from {choices}" if names else f"Name it in {spelled('inputs')} too"
        raise InputError(f"{spelled(option)} names {name!r}, which does not exist. {remedy}.")
    return found


def noise_of_states(told: Any, layout: Layout) -> list[Any]:
    """For each measured state: the kind of its noise, its standard deviation, or a column."""
    names = [variable.name for variable in layout.x]
    if isinstance(told, Mapping):
        for name in told:
            places_of(name, names, "observation_noise")
        each = [told.get(name) for name in names]
    else:
        each = [told] * len(names) if np.ndim(told) == 0 else list(told)
    each = each * len(names) if len(each) == 1 else each
    if len(each) != len(names) or any(size == 0 for size in each):
        raise InputError(
            f"{spelled('observation_noise')} needs a size above 0 for each of {', '.join(names)}."
        )
    each = [COMBINED if kind in (None, AUTO) else kind for kind in each]
    return [
        kind for kind, variable in zip(each, layout.x, strict=True) for _ in range(variable.size)
    ]


def kinds_of(noise: Sequence[Any]) -> list[str | float]:
    return [GIVEN if _is_column(each) else each for each in noise]


def _is_column(told: Any) -> bool:
    return isinstance(told, str) and told not in (COMBINED, *_NAMED_KINDS)


def columns_named(options: EquationOptions, noise: Any) -> list[str]:
    """Those that describe the experiment, and so are neither states nor labels."""
    starts = [each for each in (options.initial or {}).values() if isinstance(each, str)]
    told = noise.values() if isinstance(noise, Mapping) else [noise]
    errors = [each for each in told if _is_column(each) and each != AUTO]
    return [name for name in starts if name not in (options.parameters or ())] + errors


def driven_groups(
    told: Sequence[str] | None, states: Sequence[str], variable_of: Ints
) -> list[Ints]:
    """The states that share a size of process noise: those named, or else each variable's."""
    if told is not None:
        return [np.array(places_of(name, states, "process_noise")) for name in dict.fromkeys(told)]
    groups = [np.flatnonzero(variable_of == k) for k in np.unique(variable_of)]
    return groups + [np.array([k]) for k in range(len(variable_of), len(states))]
