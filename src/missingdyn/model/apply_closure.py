"""Whether a model depends on the time, and so needs its data to be on its clock.

Read the data that a model is applied to: one series or many, with any later inputs.

Bring new data and dynamics to a model, and refuse those that are not its own.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, Ints, stream
from missingdyn._util.errors import InputError, check_values, spelled, warn_unused
from missingdyn._util.parallel import log
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import with_signals
from missingdyn.closure.kalman import SHORT_GAP, filtered_histories, starts_of
from missingdyn.closure.missing_term import set_up
from missingdyn.data.align import Placed, Series, stacked, with_futures
from missingdyn.data.clock import UNTIMED
from missingdyn.data.layout import Layout, Variable
from missingdyn.data.record import Record
from missingdyn.data.series import later_trajectories
from missingdyn.data.transforms import within_bounds
from missingdyn.dynamics.integrate import INCREMENT, OBSERVED, Dynamics, Probes, Setup, results
from missingdyn.dynamics.user_code import Known, load_known
from missingdyn.model.fitted_closure import Fitted, fingerprints
from missingdyn.model.model import Model, content_of, continuous_of, known_of
from missingdyn.options import ReadOptions
from missingdyn.readers.names import find_name
from missingdyn.readers.sources import datasets_of
from missingdyn.readers.table import Reading, choices_in

_BEYOND = 0.2  # of an input's range; later data of the same kind seldom pass it by more
_SAME_DYNAMICS = 1e-7  # relative; it allows for another order of the same operations


def reads_time(dynamics: Dynamics, states: Probes, dt: float) -> bool:
    """Whether the user's functions use t. One written for SciPy takes it, needed or not."""
    if not dynamics.forced:
        return False
    at_other_times = states._replace(drive=states.drive._replace(time=states.drive.time[::-1]))
    with np.errstate(all="ignore"):
        usual, changed = (results(dynamics, each, dt) for each in (states, at_other_times))
    return not np.array_equal(usual, changed)


def check_training_clock(series: Series, time_matters: bool) -> None:
    sets_the_clock = series.doubts == [UNTIMED]  # as a lone trajectory without times does
    if time_matters and not sets_the_clock:
        require_clock(series)


def require_clock(series: Series) -> None:
    """Refuse data that cannot be placed on the clock, and warn of those that may be misplaced."""
    if series.misfits:
        raise InputError(f"The model depends on the time, and {series.misfits[0]}.")
    for doubt in series.doubts[:1]:
        warnings.warn(f"The model depends on the time, but {doubt}.", stacklevel=4)


def history_datasets(layout: Layout, data: Any, options: ReadOptions) -> list[xr.Dataset]:
    """Read as the training data were, wherever the options do not say otherwise."""
    return datasets_of(data, _reading(options, layout.x + layout.y + layout.inputs, layout))


def future_datasets(
    layout: Layout, future: Any, history: Sequence[xr.Dataset], options: ReadOptions
) -> list[xr.Dataset]:
    """Read as the history was, so that the same column labels their series."""
    if not layout.inputs:
        raise InputError(f"The model has no inputs. Leave out {spelled('future')}.")
    reading = _reading(options, layout.inputs, layout)
    usual = choices_in(history).completed_by(reading.usual)
    return datasets_of(future, replace(reading, usual=usual, role="future"))


def trajectories_for(fitted: Fitted, data: Any, future: Any = None) -> list[Placed]:
    layout = fitted.data
    clock = fitted.clock
    bridged = _bridged(fitted)
    history = history_datasets(layout, data, ReadOptions())
    complete = [_with_unused_y(fitted, dataset) for dataset in history]
    parts = later_trajectories(complete, layout, clock, bridged)
    parts = [_without_doubt_if_training_data(fitted, part) for part in parts]
    if future is not None:
        datasets = future_datasets(layout, future, history, ReadOptions())
        futures = later_trajectories(datasets, replace(layout, x=(), y=()), clock, bridged)
        parts = with_futures(parts, futures, layout.nx)
    for note in dict.fromkeys(note for part in parts for note in part.notes):
        log.info("%s.", note)
    return parts


def series_for(fitted: Fitted, parts: Sequence[Placed]) -> Series:
    layout = fitted.data
    return stacked(parts, layout, fitted.clock, _bridged(fitted), lead_in=bool(layout.inputs))


def _bridged(fitted: Fitted) -> int:
    if fitted.observation_noise is None:
        return 0
    return SHORT_GAP


def _reading(options: ReadOptions, variables: Sequence[Variable], layout: Layout) -> Reading:
    sizes = {variable.name: variable.size for variable in variables}  # a category counts once
    return Reading.of(
        options, usual=layout.choices, variables=tuple(sizes), width=sum(sizes.values())
    )


def _without_doubt_if_training_data(fitted: Fitted, part: Placed) -> Placed:
    """Data without times are known to begin at time 0 if they begin as the training data did."""
    if part.doubt != UNTIMED:
        return part
    first = fingerprints(Record(part.values, fitted.data.nx, fitted.dt))[:1]
    if np.isin(first, fitted.landmarks[:1]).any():
        return replace(part, doubt=None)
    return part


def _with_unused_y(fitted: Fitted, dataset: xr.Dataset) -> xr.Dataset:
    """A closure that never looks back at y does not need it in the data."""
    closure = fitted.closure
    nx = fitted.layout.nx
    ny = fitted.layout.ny
    reads_y = np.isin(closure.mean.embedding.channels, range(nx, nx + ny)).any()
    if fitted.source != OBSERVED or closure.warm_up or closure.rule.depth or reads_y:
        return dataset
    for variable in fitted.data.y:
        if find_name(variable.name, dataset.variables) is None:
            dims = ["time", *(f"{variable.key}_axis_{k}" for k in range(len(variable.shape)))]
            zeros = np.zeros((dataset.sizes["time"], *variable.shape))
            dataset = dataset.assign({variable.name: (dims, zeros)})
    return dataset


@dataclass(frozen=True)
class Case:
    """A model with the data and the dynamics that it is applied to."""

    fitted: Fitted
    series: Series
    setup: Setup

    @property
    def record(self) -> Record:
        return self.setup.record

    def starts(self, depth: int, ahead: int = 0) -> Ints:
        if self.fitted.observation_noise is None:
            starts = self.record.starts(depth, ahead)
        else:
            starts = starts_of(self.record, depth, ahead)
        if not len(starts):
            after = f" and {ahead} after it" if ahead else ""
            remedy = f", or lower {spelled('steps')}" if ahead else ""
            raise InputError(
                f"Too few data: a start needs {depth + 1} unbroken samples up to it{after}. "
                f"Give a longer record{remedy}."
            )
        return starts

    def last_start(self) -> Ints:
        """The last time at which x is known, in each series."""
        depth = self.fitted.closure.depth
        known = np.flatnonzero(self.record.x_known)
        starts = self.starts(depth)
        ends = known[np.diff(self.owners(known), append=-1) != 0]
        self.require_each_series(ends, f"{depth + 1} unbroken samples")
        for end in ends[~np.isin(ends, starts)][:1]:
            usable = starts[(starts < end) & (self.owners(starts) == self.owners(end))]
            remedy = "Give a longer record"
            if len(usable):
                last = self.series.time_text(usable[-1])
                remedy = f"End the data at {last}, or give {spelled('every')}"
            raise InputError(
                f"A forecast from the end{self.of_series(end)} needs the last {depth + 1} samples, "
                f"which have gaps. {remedy}."
            )
        return ends

    def spaced_starts(self, every: int) -> Ints:
        """Each `every`-th time with enough history, from the first of each series."""
        starts = self.starts(self.fitted.closure.depth)
        owners = self.owners(starts)
        return starts[(np.arange(len(starts)) - np.searchsorted(owners, owners)) % every == 0]

    def owners(self, times: Ints) -> Ints:
        """The series that each time belongs to."""
        return self.series.owners[times]

    def of_series(self, time: Any) -> str:
        labels = self.series.labels
        if labels:
            return f" of the series {labels[int(self.owners(time))]!r}"
        return ""

    def require_each_series(self, starts: Ints, need: str) -> None:
        labels = self.series.labels
        for lacking in np.setdiff1d(np.arange(len(labels)), self.owners(starts))[:1]:
            raise InputError(
                f"The series {labels[lacking]!r} has no start with {need}. Give it more data, or "
                "leave it out."
            )

    def driven(self, starts: Ints, steps: int) -> Ints:
        """Those of the starts whose inputs are known for so many steps."""
        if not self.record.n_inputs:
            return starts
        room = self.record.driven_for(starts)
        short = np.setdiff1d(self.owners(starts), self.owners(starts[room >= steps]))
        if len(short):
            best = np.argmax(np.where(self.owners(starts) == short[0], room, -1))
            first = self.series.time_text(starts[best], room[best] + 1) + self.of_series(
                starts[best]
            )
            raise InputError(
                f"The forecast outruns its inputs: the first missing time is {first}. Add rows "
                f"with inputs and no x, give {spelled('future')}, or lower {spelled('steps')}."
            )
        return starts[room >= steps]

    def histories(self, closure: Closure, starts: Ints, members: int, seed: int) -> Floats | None:
        """Filtered states to start from, if x is measured with error."""
        noise = self.fitted.observation_noise
        if noise is None:
            return None
        self.check_memory(closure, len(starts) * members)
        return filtered_histories(
            closure,
            self.setup.dynamics,
            self.record,
            noise,
            starts,
            members,
            stream(seed, "filter"),
        )

    def check_memory(self, closure: Closure, runs: int) -> None:
        """For so many runs that each keep their history at once."""
        size = runs * (closure.depth + 1) * self.record.values[..., 0].size
        check_values(size, "The members' histories", f"Lower {spelled('members')}.")

    def warn_if_off_the_clock(self, what: str) -> None:
        """For `what` follows the cycles even if the closure itself does not."""
        reasons = self.series.misfits + self.series.doubts
        if reasons and self.fitted.preparation.periods and not self.needs_clock:
            warnings.warn(
                f"{what} of this model follows its cycles, but {reasons[0]}.", stacklevel=4
            )

    @property
    def needs_clock(self) -> bool:
        fitted = self.fitted
        if fitted.preparation.trend or fitted.follows_cycles:
            return True
        return reads_time(self.setup.dynamics, fitted.known.states, fitted.dt)

    def clock(self, starts: Ints, steps: int) -> Floats:
        """(start, lead)."""
        return self.record.time_of(starts)[:, None] + self.record.dt * np.arange(steps + 1)

    def times(self, index: Ints, dim: str) -> xr.Variable:
        return self.series.timeline.labels(self.series.timeline.times[index], dim)

    def warn_if_not_spun_up(self, starts: Ints) -> None:
        wanted = self.fitted.closure.spin_up
        given = int(self.history_of(starts).min())
        if given < wanted:
            warnings.warn(
                f"The hidden state needs about {wanted:,} samples to spin up, and a start has only "
                f"{given:,} up to it. Give more history; x may be missing in the early part.",
                stacklevel=4,
            )

    def warn_if_beyond_the_inputs(self, starts: Ints, steps: int) -> None:
        seen = self.fitted.input_range
        record = self.record
        if seen is None or not record.n_inputs:
            return
        # Each forecast adds 1 at its start and takes it off at its end, so the sum marks its steps.
        edges = np.bincount(starts, minlength=record.length + steps + 1)
        edges[steps:] -= edges[:-steps].copy()
        used = record.inputs[..., np.cumsum(edges)[: record.length] > 0]
        margin = _BEYOND * np.ptp(seen, axis=0)
        lowest = np.fmin.reduce(used, (1, 2))
        highest = np.fmax.reduce(used, (1, 2))
        is_beyond = (lowest < seen[0] - margin) | (highest > seen[1] + margin)
        if is_beyond.any():
            k = is_beyond.argmax()
            warnings.warn(
                f"The input {self.fitted.layout.input_names[k]} goes from {lowest[k]:.3g} to "
                f"{highest[k]:.3g}, but the closure was fitted from {seen[0, k]:.3g} to "
                f"{seen[1, k]:.3g}. Beyond that range it may not hold.",
                stacklevel=4,
            )

    def history_of(self, starts: Ints) -> Ints:
        """How many samples of its trajectory lead up to each start."""
        firsts = np.flatnonzero(~self.record.follows_on)
        return starts + 1 - firsts[np.searchsorted(firsts, starts, "right") - 1]


def case_for(
    model: Model,
    data: Any,
    dynamics: Any,
    features: Any = None,
    *,
    to_run: bool = True,
    several: bool = False,
    future: Any = None,
) -> Case:
    """Without `to_run`, the dynamics are needed only to recover y or to compute features."""
    fitted = content_of(model)
    series = series_for(fitted, trajectories_for(fitted, data, future))
    if series.labels and not several:
        raise InputError(
            f"The data hold {len(series.labels)} trajectories, and only forecast, simulate and "
            "verify take several. Give one."
        )
    return case_of(fitted, series, functions_for(model, dynamics, features), to_run)


def functions_for(model: Model, dynamics: Any, features: Any) -> Known | None:
    """The known dynamics of its closure. With completed equations, those are all of them."""
    known = users_functions(model, dynamics, features)
    continuous = continuous_of(model)
    if continuous and continuous.has_memory:
        return continuous.as_known(known)
    return known


def users_functions(model: Model, dynamics: Any, features: Any) -> Known | None:
    """Those that are given, or else those that the model was fitted with."""
    own = known_of(model)
    if features is None and own:
        features = own.own_features
    return load_known(own if dynamics is None else dynamics, features)


def case_of(fitted: Fitted, series: Series, known: Known | None, to_run: bool = True) -> Case:
    """Prepare later data as the training data were, and check the user's code against the model."""
    if fitted.observation_noise is None:  # a measurement may pass a bound that x does not
        series = within_bounds(series, fitted.preparation.rules)
    for term in fitted.closure.mean.terms:
        term.check_code()
    record, layout = fitted.preparation.applied(series.record, series.layout)
    if not to_run and fitted.source == OBSERVED and not fitted.known.features:
        setup = Setup(record, layout, Dynamics(), fitted.source)
    else:
        setup = _set_up(fitted, record, layout, known)
    setup = replace(setup, record=with_signals(setup.record, fitted.closure.signals))
    if fitted.closure.reads_unknown_drivers(setup.record):
        warnings.warn(
            "This model's stepper asks for inputs or features from after the step, and gets the "
            "present ones. Fit it again for better forecasts.",
            stacklevel=3,
        )
    case = Case(fitted, series, setup)
    if (series.misfits or series.doubts) and case.needs_clock:
        require_clock(series)
    return case


def _set_up(fitted: Fitted, record: Record, layout: Layout, known: Known | None) -> Setup:
    """The known dynamics, if they give the values that the model stored for them."""
    has_model = known is not None and known.has_model
    flag = spelled("dynamics")
    signature = fitted.known
    if not has_model and fitted.source != INCREMENT:
        raise InputError(f"The model was fitted with known dynamics. Give the same with {flag}.")
    if has_model and fitted.source == INCREMENT:
        raise InputError(f"The model was fitted without dynamics. Leave out {flag}, or fit again.")
    if signature.features and not (known and (known.features or known.step)):
        raise InputError(
            f"The model was fitted with features of its own. Give the same with {flag}."
        )
    if known and known.own_features and not signature.features:
        warn_unused("features", "the model was fitted without any")
        known = replace(known, features=None)
    trend = fitted.preparation.trend
    states = signature.states
    setup = set_up(record, layout, known, signature.decisions, trend, states)
    found = results(setup.dynamics, states, record.dt)
    stored = signature.values
    if (
        found.shape != stored.shape
        or setup.record.n_features != signature.features
        or not (np.abs(found - stored) <= _SAME_DYNAMICS * np.abs(stored).max(axis=0)).all()
    ):
        raise InputError(
            "The dynamics differ from those that the model was fitted with: some function gives "
            "other values. Give the original dynamics and features, or fit again."
        )
    return setup
