"""Bring new data and dynamics to a model, and refuse those that are not its own."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.closures.closure import Closure
from missingdyn.closures.signals import with_signals
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.stacking import Series
from missingdyn.data.stated_rules import within_bounds
from missingdyn.models.fitted import Fitted
from missingdyn.models.later_data import series_for, trajectories_for
from missingdyn.models.model import Model, content_of, continuous_of, known_of
from missingdyn.models.timing import reads_time, require_clock
from missingdyn.stepping import filtering
from missingdyn.stepping.dynamics import INCREMENT, OBSERVED, Dynamics, Setup, results
from missingdyn.stepping.known import Known, load_known
from missingdyn.stepping.set_up import set_up
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.errors import InputError, spelled, warn_unused
from missingdyn.support.limits import check_values
from missingdyn.support.seeds import stream

_BEYOND = 0.2  # of an input's range; later data of the same kind seldom pass it by more
_SAME_DYNAMICS = 1e-7  # relative; it allows for another order of the same operations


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
            starts = filtering.starts_of(self.record, depth, ahead)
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
        return filtering.filtered_histories(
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
