"""Bring new data and dynamics to a model, and refuse those that are not its own."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.closures.closure import Closure
from missingdyn.closures.signals import with_signals
from missingdyn.data.clock import UNTIMED
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.data.series import Series, later_series
from missingdyn.data.stated_rules import check_bounds
from missingdyn.files.options import ReadOptions
from missingdyn.files.reading import datasets_of
from missingdyn.files.time_axis import find_name
from missingdyn.models.fitted import Fitted, fingerprints, results
from missingdyn.models.model import Model, content_of, known_of
from missingdyn.models.timing import reads_time, require_clock
from missingdyn.stepping import filtering
from missingdyn.stepping.dynamics import INCREMENT, OBSERVED, Dynamics, Setup
from missingdyn.stepping.known import Known, load_known
from missingdyn.stepping.set_up import set_up
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.errors import InputError, spelled, warn_unused
from missingdyn.support.progress import log
from missingdyn.support.seeds import stream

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
        """The last time at which x is known."""
        depth = self.fitted.closure.depth
        starts = self.starts(depth)
        if starts[-1] != np.flatnonzero(self.record.x_known)[-1]:
            raise InputError(
                f"A forecast from the end needs the last {depth + 1} samples, which have gaps. "
                f"End the data at {self.series.time_text(starts[-1])}, or give {spelled('every')}."
            )
        return starts[-1:]

    def driven(self, starts: Ints, steps: int) -> Ints:
        """Those of the starts whose inputs are known for so many steps."""
        if not self.record.n_inputs:
            return starts
        room = self.record.driven_for(starts)
        if room.max() < steps:
            first = self.series.time_text(starts[room.argmax()], room.max() + 1)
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
        arguments = closure, self.setup.dynamics, self.record, noise, starts, members
        return filtering.filtered_histories(*arguments, stream(seed, "filter"))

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
        if fitted.preparation.slow or fitted.follows_cycles:
            return True
        return reads_time(self.setup.dynamics, fitted.known.states, fitted.dt)

    def clock(self, starts: Ints, steps: int) -> Floats:
        """(start, lead)."""
        return self.record.time_of(starts)[:, None] + self.record.dt * np.arange(steps + 1)

    def times(self, index: Ints, dim: str) -> xr.Variable:
        return self.series.timeline.labels(self.series.timeline.times[index], dim)

    def warn_if_not_spun_up(self, starts: Ints) -> None:
        wanted, given = self.fitted.closure.spin_up, int(self.history_of(starts).min())
        if given < wanted:
            warnings.warn(
                f"The hidden state needs about {wanted:,} samples to spin up, and a start has only "
                f"{given:,} up to it. Give more history; x may be missing in the early part.",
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
    series = _series(fitted, data, several)
    if future is not None:
        series = _with_future(fitted, series, future)
    if fitted.observation_noise is None:  # a measurement may pass a bound that x does not
        check_bounds(series, fitted.preparation.rules)
    record, layout = fitted.preparation.applied(series.record, series.layout)
    known = known_of(model) if dynamics is None else load_known(dynamics)
    if features is None and known_of(model):
        features = known_of(model).own_features
    if not to_run and fitted.source == OBSERVED and not fitted.known.features:
        setup = Setup(record, layout, Dynamics(), fitted.source)
    else:
        setup = _set_up(fitted, record, layout, load_known(known, features))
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


def width_of(model: Model) -> int:
    return content_of(model).data.width


def _series(fitted: Fitted, data: Any, several: bool) -> Series:
    layout = fitted.data
    datasets = datasets_of(data, ReadOptions(), layout.width)
    if len(datasets) > 1 and not several:
        raise InputError(
            f"The data hold {len(datasets)} trajectories, and only verify takes several. Give one."
        )
    bridged = 0 if fitted.observation_noise is None else filtering.SHORT_GAP
    datasets = [_with_unused_y(fitted, dataset) for dataset in datasets]
    series = later_series(datasets, layout, fitted.clock, bridged)
    if series.doubts == [UNTIMED] and _begins_as_training_did(fitted, series.record):
        series = replace(series, doubts=[])
    for note in series.notes:
        log.info("%s.", note)
    return series


def _begins_as_training_did(fitted: Fitted, record: Record) -> bool:
    rows = record.at_times(slice(1 if record.n_inputs else 0, None))  # see `later_series`
    return bool(np.isin(fingerprints(rows)[:1], fitted.landmarks[:1]).any())


def _with_unused_y(fitted: Fitted, dataset: xr.Dataset) -> xr.Dataset:
    """A closure that never looks back at y does not need it in the data."""
    closure, nx, ny = fitted.closure, fitted.layout.nx, fitted.layout.ny
    reads_y = np.isin(closure.mean.embedding.channels, range(nx, nx + ny)).any()
    if fitted.source != OBSERVED or closure.warm_up or closure.rule.depth or reads_y:
        return dataset
    for variable in fitted.data.y:
        if find_name(variable.name, dataset.variables) is None:
            dims = ["time", *(f"{variable.key}_axis_{k}" for k in range(len(variable.shape)))]
            zeros = np.zeros((dataset.sizes["time"], *variable.shape))
            dataset = dataset.assign({variable.name: (dims, zeros)})
    return dataset


def _with_future(fitted: Fitted, series: Series, future: Any) -> Series:
    """Append the inputs of a second file. Without times, its rows follow the last known x."""
    inputs, record, timeline = fitted.data.inputs, series.record, series.timeline
    if not inputs:
        raise InputError(f"The model has no inputs. Leave out {spelled('future')}.")
    datasets = datasets_of(future, ReadOptions(), sum(variable.size for variable in inputs))
    if len(datasets) > 1:
        raise InputError(f"{spelled('future')} holds {len(datasets)} trajectories. Give one.")
    parts = [later_series(datasets, Layout((variable,), ()), fitted.clock) for variable in inputs]
    if parts[0].timeline.step and timeline.step and parts[0].misfits != series.misfits:
        raise InputError(
            f"The times of {spelled('future')} cannot be set beside those of the data. Give both "
            "the same kind of time axis, calendar and zone."
        )
    last = int(np.flatnonzero(record.x_known).max(initial=0))
    ahead = np.round(timeline.steps_to(parts[0].timeline, last))
    rows = [
        p.record.values[:, 0].repeat(max(1, record.sites // len(p.record.values)), 0) for p in parts
    ]
    values = np.concatenate(rows).reshape(record.n_inputs, record.sites, -1)
    usable = (
        (ahead > 0) & (ahead <= len(ahead) + record.length) & np.isfinite(values).all(axis=(0, 1))
    )
    extra = max(0, last + int(ahead[usable].max(initial=0)) + 1 - record.length)
    position = np.append(timeline.position, timeline.position[-1] + np.arange(1, extra + 1))
    longer = np.pad(record.values, [(0, 0), (0, 0), (0, extra)], constant_values=np.nan)
    record = replace(record, values=longer, clock=fitted.clock.readings(position))
    record.inputs[..., last + ahead[usable].astype(int) - 1] = values[..., usable]
    return replace(series, record=record)


def _set_up(fitted: Fitted, record: Record, layout: Layout, known: Known | None) -> Setup:
    has_model = known is not None and known.has_model
    flag, signature = spelled("dynamics"), fitted.known
    if not has_model and fitted.source != INCREMENT:
        raise InputError(f"The model was fitted with known dynamics. Give the same with {flag}.")
    if has_model and fitted.source == INCREMENT:
        raise InputError(f"The model was fitted without dynamics. Leave out {flag}, or fit again.")
    if signature.features and not (known and (known.features or known.step)):
        raise InputError(
            f"The model was fitted with features of its own. Give the same with {flag}."
        )
    if known and not signature.features:  # a file that served format 1 may hold unused ones
        if known.own_features:
            warn_unused("features", "the model was fitted without any")
        known = replace(known, features=None)
    trend, states = fitted.preparation.slow, signature.states
    setup = set_up(record, layout, known, signature.decisions, trend, states)
    found, stored = results(setup.dynamics, states, record.dt), signature.values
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
