"""Forecast later data with a closure. Data and dynamics that are not its own are refused."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import TINY, Floats, Ints, evenly, stream
from missingdyn._util.errors import InputError, check_values, spelled, warn_unused
from missingdyn._util.netcdf import described
from missingdyn._util.parallel import log
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import with_signals
from missingdyn.closure.kalman import SHORT_GAP, filtered_histories, starts_of
from missingdyn.closure.missing_term import set_up
from missingdyn.closure.run import Run, run
from missingdyn.data.align import Placed, Series, labels_of, require_clock, stacked, with_futures
from missingdyn.data.clock import UNTIMED
from missingdyn.data.layout import Layout
from missingdyn.data.record import Angle, Record
from missingdyn.data.series import later_trajectories
from missingdyn.data.transforms import within_bounds
from missingdyn.dynamics.integrate import (
    INCREMENT,
    OBSERVED,
    Dynamics,
    Setup,
    reads_time,
    results,
)
from missingdyn.dynamics.user_code import Known, check_given, check_same
from missingdyn.model.fitted_closure import FittedClosure, end_of_training, fingerprints, misfits_of
from missingdyn.model.forecast import (
    RECENT_SAMPLES,
    Forecasts,
    Leads,
    Owners,
    check_size,
    future_tables,
    history_tables,
)
from missingdyn.model.verify import (
    MOST_VALUES,
    Forecaster,
    Hindcast,
    OpenLoopRun,
    held_out,
    units_of,
    usual_members,
)
from missingdyn.options import ReadOptions
from missingdyn.readers.names import find_name
from missingdyn.readers.table import Table
from missingdyn.scores.climate import mean_of_known, spectrum
from missingdyn.scores.forecast import aligned

_BEYOND = 0.2  # of an input's range; later data of the same kind seldom pass it by more
_MOST_STARTS = 1000
_RECENT = 30  # samples before a start, whose misfits show how well the closure holds there
_TRIAL_MEMBERS = 8
_CLEARLY_WORSE = 4.0  # times the misfit in training; no chance makes a median so large
_FEWEST_STARTS = 20


def trajectories_for(fitted: FittedClosure, data: Any, future: Any = None) -> list[Placed]:
    layout = fitted.data
    clock = fitted.clock
    bridged = _bridged(fitted)
    history = history_tables(fitted, data, ReadOptions())
    complete = [_with_unused_y(fitted, table) for table in history]
    parts = later_trajectories(complete, layout, clock, bridged)
    parts = [_without_doubt_if_training_data(fitted, part) for part in parts]
    if future is not None:
        tables = future_tables(fitted, future, history, ReadOptions())
        futures = later_trajectories(tables, replace(layout, x=(), y=()), clock, bridged)
        parts = with_futures(parts, futures, layout.nx)
    for note in dict.fromkeys(note for part in parts for note in part.notes):
        log.info("%s.", note)
    return parts


def _bridged(fitted: FittedClosure) -> int:
    if fitted.observation_noise is None:
        return 0
    return SHORT_GAP


def _without_doubt_if_training_data(fitted: FittedClosure, part: Placed) -> Placed:
    """Data without times are known to begin at time 0 if they begin as the training data did."""
    if part.doubt != UNTIMED:
        return part
    first = fingerprints(Record(part.values, fitted.data.nx, fitted.dt))[:1]
    if np.isin(first, fitted.landmarks[:1]).any():
        return replace(part, doubt=None)
    return part


def _with_unused_y(fitted: FittedClosure, table: Table) -> Table:
    """A closure that never looks back at y does not need it in the data."""
    closure = fitted.closure
    if fitted.source != OBSERVED or closure.remembers_y or closure.rule.depth:
        return table
    for variable in fitted.data.y:
        if find_name(variable.name, table.dataset.variables) is None:
            dims = ["time", *(f"{variable.key}_axis_{k}" for k in range(len(variable.shape)))]
            zeros = np.zeros((table.length, *variable.shape))
            table = table.holding(table.dataset.assign({variable.name: (dims, zeros)}))
    return table


@dataclass(frozen=True)
class Case:
    """A model with the data and the dynamics that it is applied to."""

    fitted: FittedClosure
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

    def widening(self, starts: Ints) -> Floats:
        """The factor on each start's noise: how much more the closure has just erred than it did.

        Away from its training data, a closure of clean data errs far more than its noise says.
        The factors are powers of 2, so that few runs serve all starts.
        """
        fitted = self.fitted
        record = self.record
        if fitted.misfit is None or not fitted.closure.noise or self.setup.dynamics.averaged:
            return np.ones(len(starts))
        before = starts[:, None] - np.arange(1, _RECENT + 1)
        usable = record.starts(fitted.closure.mean.depth)
        times = np.intersect1d(before, usable[record.complete[usable]])
        if not len(times):
            return np.ones(len(starts))
        ratios = np.full(record.length, np.nan)
        found = misfits_of(fitted.closure, record, times) / (fitted.misfit[:, None] + TINY)
        ratios[times] = np.median(found, axis=0)
        is_own = (before >= 0) & (self.owners(before.clip(0)) == self.owners(starts)[:, None])
        recent = pd.DataFrame(np.where(is_own, ratios[before.clip(0)], np.nan))
        typical = recent.median(axis=1).where(recent.count(axis=1) > _RECENT // 3, 1.0).to_numpy()
        factors = np.where(typical > _CLEARLY_WORSE, typical, 1.0)
        # Such misfits do not cancel as noise does, so a forecast up to the start sizes them.
        earlier = starts - _RECENT
        is_tried = (factors > 1) & np.isin(earlier, record.starts(fitted.closure.depth, _RECENT))
        if is_tried.any() and (fitted.source != OBSERVED or self.setup.dynamics.drift):
            factors[is_tried] = np.fmax(self._error_over_spread(earlier[is_tried]), 1.0)
        return np.asarray(2 ** np.round(np.log2(factors)))

    @np.errstate(all="ignore")
    def _error_over_spread(self, starts: Ints) -> Floats:
        record = self.record
        given = self.fitted.closure, self.setup.dynamics, record, starts, _RECENT
        x = run(*given, stream(0, "widening"), members=_TRIAL_MEMBERS).x
        truth = record.x[..., starts[:, None] + np.arange(_RECENT + 1)]
        scale = record.statistics[1][: record.nx].reshape(-1, 1, 1, 1, 1)
        errors = record.rules.difference(x, truth[:, :, :, None]) / scale
        squares = (errors.mean(axis=3) ** 2).sum(axis=(0, 1, 3))
        return np.sqrt(squares / (errors.var(axis=3, ddof=1).sum(axis=(0, 1, 3)) + TINY))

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

    def check_size(self, runs: int, steps: int) -> None:
        check_size(sum(variable.size for variable in self.fitted.data.x), runs, steps)

    def is_noisy(self, noise: bool | None, members: int) -> bool:
        if noise and not self.fitted.closure.noise and not self.setup.dynamics.diffusion:
            warn_unused("noise", "the model was fitted without any")
        return members > 1 if noise is None else noise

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

    def check_inputs(self, starts: Ints, steps: int, noisy: bool) -> None:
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
            beyond = (
                f"The input {self.fitted.layout.input_names[k]} goes from {lowest[k]:.3g} to "
                f"{highest[k]:.3g}, but the closure was fitted from {seen[0, k]:.3g} to "
                f"{seen[1, k]:.3g}."
            )
            if noisy:
                raise InputError(
                    f"{beyond} No band can hold its error there. Fit to data that cover the range, "
                    "or ask for one run, as an extrapolation."
                )
            warnings.warn(f"{beyond} This run is an extrapolation.", stacklevel=4)

    def history_of(self, starts: Ints) -> Ints:
        """How many samples of its trajectory lead up to each start."""
        firsts = np.flatnonzero(~self.record.follows_on)
        return starts + 1 - firsts[np.searchsorted(firsts, starts, "right") - 1]


def case_of(
    fitted: FittedClosure, series: Series, known: Known | None, to_run: bool = True
) -> Case:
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
        if UNTIMED in series.doubts:
            raise InputError("The model depends on the time, and the data have no times. Add them.")
        require_clock(series)
    return case


def _set_up(fitted: FittedClosure, record: Record, layout: Layout, known: Known | None) -> Setup:
    """The known dynamics, if they give the values that the model stored for them."""
    check_given(known, fitted.source != INCREMENT)
    flag = spelled("dynamics")
    signature = fitted.known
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
    check_same(results(setup.dynamics, states, record.dt), signature.values)
    return setup


@dataclass(frozen=True)
class ClosureForecaster(Forecaster):
    """A closure and its known dynamics, on the trajectories of some later data."""

    fitted: FittedClosure
    known: Known | None
    parts: Sequence[Placed]

    @cached_property
    def series(self) -> Series:
        return self._stacked(self.parts)

    def after_training(self) -> "ClosureForecaster":
        """It keeps the history that the first later sample needs."""
        closure = self.fitted.closure
        parts = list(chain.from_iterable(each.each() for each in self.parts))
        records = [Record(part.values, self.fitted.data.nx, self.fitted.dt) for part in parts]
        ends = [end_of_training(self.fitted.landmarks, record) for record in records]
        if not any(ends):
            return self
        later = [
            replace(part.since(max(end - closure.depth - 1, 0)), labels=[label])
            for part, end, label in zip(parts, ends, self.labels, strict=True)
            if end < len(part.counts)
        ]
        return replace(self, parts=held_out(later))

    @property
    def labels(self) -> list[Any]:
        return labels_of(self.parts)

    def only_case(self, to_run: bool) -> Case:
        """Without `to_run`, the dynamics are needed only to recover y or to compute features."""
        if self.series.labels:
            raise InputError(
                f"The data hold {len(self.labels)} trajectories, and only forecast, simulate and "
                "verify take several. Give one."
            )
        return case_of(self.fitted, self.series, self.known, to_run)

    def forecasts(
        self, leads: Leads, members: int, noise: bool | None, seed: int, with_y: bool
    ) -> Forecasts:
        fitted = self.fitted
        steps = leads.steps
        if steps is None:
            raise InputError(
                f"This model has a fixed step, so it cannot forecast {spelled('at')} given times. "
                f"Give {spelled('steps')}, or fit with {spelled('basis', 'formula')}."
            )
        case = case_of(fitted, self.series, self.known)
        starts = case.last_start() if leads.every is None else case.spaced_starts(leads.every)
        noisy = with_y or case.is_noisy(noise, members)  # a simulation takes any noise there is
        case.check_size(members, steps)
        starts = case.driven(starts, steps)
        # Every series gets as many starts in the result as the one that has most.
        starts_of_each = np.bincount(case.owners(starts))
        case.check_size(len(starts_of_each) * int(starts_of_each.max()) * members, steps)
        lead = np.arange(steps + 1)
        valid_times = case.series.timeline.after(starts, lead, case.record.dt)
        case.warn_if_not_spun_up(starts)
        case.check_inputs(starts, steps, noisy and members > 1)
        result = restored_run(
            case, fitted.closure, starts, steps, members, noisy, seed, "forecast", with_y
        )
        variables = fitted.data.x
        if fitted.source == INCREMENT and with_y:
            variables += fitted.data.y
        states = result.labelled(replace(fitted.layout, x=variables), lead, lead)
        for key, angle in angles_by_key(fitted).items():  # for the statistics and plots that follow
            if key in states:
                states[key].values = angle.wrapped(states[key].values)  # the start too
                states[key].attrs |= {"full_turn": angle.turn, "range_start": angle.start}
        case.require_each_series(starts, "enough history")
        series = Owners(case.owners(starts), case.series.labels)
        history = _recent(case.series.record, starts[-1])
        return Forecasts(states, case.series.timeline, starts, valid_times, series, history)

    def hindcasts(
        self, steps: int, members: int, seed: int
    ) -> tuple[Owners, Iterable[tuple[Hindcast, Floats]]]:
        case = case_of(self.fitted, self.series, self.known)
        closure = self.fitted.closure
        x = case.series.record.x
        case.check_size(members, steps)
        starts = case.starts(closure.depth, steps)
        most = MOST_VALUES // (members * steps * x[..., 0].size)
        spun_up = starts[case.history_of(starts) >= closure.spin_up]
        starts = spun_up if len(spun_up) else starts
        case.warn_if_not_spun_up(starts)
        starts = evenly(starts, int(np.clip(most, _FEWEST_STARTS, _MOST_STARTS)))
        case.check_size(len(starts) * members, steps)
        case.warn_if_off_the_clock("The climatology")
        truth = x[..., starts[:, None] + np.arange(steps + 1)].reshape(-1, len(starts), steps + 1)

        def with_truth(hindcast: Hindcast) -> tuple[Hindcast, Floats]:
            seen, (single, ensemble) = aligned(
                case.fitted.preparation.rules.angles,
                case.record.sites,
                truth,
                [hindcast.single, hindcast.ensemble],
            )
            return hindcast._replace(single=single, ensemble=ensemble), seen

        series = Owners(case.owners(starts), case.series.labels)
        return series, map(with_truth, _hindcasts(case, starts, truth, members, seed))

    def open_loop_runs(self, members: int | None, seed: int) -> Iterable[OpenLoopRun]:
        """Each is the longest that its series allows."""
        fitted = self.fitted
        for part in chain.from_iterable(each.each() for each in self.parts):
            case = case_of(fitted, self._stacked([part]), self.known)
            start, steps = _longest_run(case)
            case.warn_if_not_spun_up(start)
            times = start[0] + np.arange(1, steps + 1)
            x = case.series.record.x[..., times]
            truth = x.reshape(-1, 1, steps)
            count = members or usual_members((steps + 1) * len(truth))
            runs = []
            for size, noisy in ((1, False), (count, True)):
                one = restored_run(case, fitted.closure, start, steps, size, noisy, seed, "verify")
                runs.append(one.x[: len(truth), 0, ..., 1:])
            seen, (single, ensemble) = aligned(
                case.fitted.preparation.rules.angles, case.record.sites, truth, runs
            )
            fields = _of_fields(case, x, runs[1][:, 0, 0]) if fitted.layout.grid else None
            curves = seen[:, 0], single[:, 0, 0], ensemble[:, 0]
            yield OpenLoopRun(*curves, case.times(times, "time"), angles_by_key(fitted), fields)

    def _stacked(self, parts: Sequence[Placed]) -> Series:
        data = self.fitted.data
        return stacked(parts, data, self.fitted.clock, _bridged(self.fitted), bool(data.inputs))


def restored_run(
    case: Case,
    closure: Closure,
    starts: Ints,
    steps: int,
    members: int,
    noisy: bool,
    seed: int,
    purpose: str,
    with_y: bool = False,
) -> Run:
    """A run whose x is the data's: (value, 1, start, member, lead), with any trend and patterns.

    Members with noise also get what the patterns leave out.
    """
    case.check_size(len(starts) * members, steps)
    fitted = case.fitted
    factors = case.widening(starts) if noisy and closure is fitted.closure else np.ones(len(starts))
    rng = stream(seed, purpose)
    runs = []
    for factor in np.unique(factors):
        own = starts[factors == factor]
        given = with_wider_noise(closure, factor), case.setup.dynamics, case.record, own, steps, rng
        histories = case.histories(closure, own, members, seed)
        options: dict[str, Any] = {"y_every": 1 if with_y else None, "label": "forecasting"}
        runs.append(run(*given, members=members, noise=noisy, histories=histories, **options))
    result = Run.joined(runs, np.argsort(np.argsort(factors, kind="stable")))
    clock = case.clock(starts, steps)[:, None]
    x = result.x.reshape(-1, *result.x.shape[2:])
    y = result.y
    if y is not None and fitted.preparation.trend:
        y = y + fitted.trend_in_y(clock).reshape(*y.shape[:2], *clock.shape)
    x = fitted.preparation.restored(x, clock)
    if noisy and (patterns := fitted.preparation.patterns):
        cells = x[: len(patterns.mean)]
        rng = stream(seed, f"{purpose} beyond the patterns")
        cells += patterns.leftover[:, None, None, None] * rng.standard_normal(cells.shape)
    return replace(result, x=x[:, None], y=y)


def with_wider_noise(closure: Closure, factor: float) -> Closure:
    if factor == 1 or closure.noise is None:
        return closure
    return replace(closure, noise=closure.noise.scaled(factor))


def angles_by_key(fitted: FittedClosure) -> dict[str, Angle]:
    """The variables that wrap around."""
    layout = fitted.layout
    of_values = [variable.key for variable in layout.x for _ in range(variable.size)]
    found: dict[str, Angle] = {}
    for angle in fitted.preparation.rules.angles:
        found |= dict.fromkeys(of_values[angle.channel * layout.sites :][: layout.sites], angle)
    return found


def _recent(record: Record, start: int) -> Floats:
    """The unbroken samples up to a start, (value, time)."""
    clock = record.time_of(np.arange(start + 1))[-RECENT_SAMPLES:]
    breaks = np.flatnonzero(np.abs(np.diff(clock) / record.dt - 1) > 0.5)
    count = len(clock) - (breaks[-1] + 1 if len(breaks) else 0)
    return record.x[..., start + 1 - count : start + 1].reshape(-1, count)


def _hindcasts(
    case: Case, starts: Ints, truth: Floats, members: int, seed: int
) -> Iterator[Hindcast]:
    """The closure and three simple forecasts, for a `truth` of (value, start, lead)."""
    fitted = case.fitted
    steps = truth.shape[-1] - 1
    rng = stream(seed, "measurements")
    preparation = fitted.preparation
    unseen = _unseen_spread(case)[: len(truth), None, None, None]

    def runs(closure: Closure, size: int) -> Floats:
        x = restored_run(case, closure, starts, steps, size, size > 1, seed, "verify").x
        x = x[: len(truth), 0]
        if size > 1 and unseen.any():  # the truth here is a measurement, so members become some
            x += unseen * rng.standard_normal(x.shape)
        return x

    for name, closure in (("closure", fitted.closure), ("no memory", fitted.memoryless)):
        if closure:
            yield Hindcast(name, runs(closure, 1), runs(closure, members))
    held = np.broadcast_to(truth[:, :, None, :1], (*truth.shape[:2], 1, steps + 1))
    yield Hindcast("persistence", held, held)
    clock = case.clock(starts, steps)[:, None]
    mean = preparation.restored(fitted.climatology.mean_at(clock), clock)[: len(truth)]
    spread = preparation.restored_spread(fitted.climatology.spread_at(clock))[: len(truth)]
    drawn = mean + spread * rng.standard_normal((*truth.shape[:2], members, steps + 1))
    yield Hindcast("climatology", mean, drawn, spread)


def _unseen_spread(case: Case) -> Floats:
    """What a measurement holds beyond a member, for each value."""
    fitted = case.fitted
    record = case.record
    if fitted.preparation.patterns:
        return 0 * fitted.preparation.patterns.leftover  # which the members have
    if fitted.observation_noise is None:
        noise = np.zeros(record.nx)
    else:
        noise = fitted.observation_noise
    return noise.repeat(record.sites)


def _longest_run(case: Case) -> tuple[Ints, int]:
    """It begins once any hidden state has spun up, if that leaves most of the record."""
    record = case.record
    closure = case.fitted.closure
    starts = case.starts(closure.depth)
    ends = np.append(np.flatnonzero(~record.follows_on), record.length) - 1
    room = np.minimum(ends[np.searchsorted(ends, starts)], np.flatnonzero(record.x_known)[-1])
    room = np.minimum(room - starts, record.driven_for(starts))
    if room.max() < 2:
        case.starts(closure.depth, record.length)  # which says that the data are too few
    ready = (case.history_of(starts) >= closure.spin_up) & (room > room.max() / 2)
    best = np.argmax(np.where(ready, room, 0) if ready.any() else room)
    return starts[[best]], int(room[best])


def _of_fields(case: Case, truth: Floats, run: Floats) -> xr.Dataset:
    """The spectra of the record and of one member, less its first fifth, and their last states."""
    grid = case.fitted.grid
    layout = case.fitted.layout
    both = [truth, run.reshape(truth.shape)]
    rules = case.fitted.preparation.rules
    mean = mean_of_known(rules.centred(truth, (1, 2)), (1, 2))[:, None, None]
    anomalies = [rules.difference(each, mean) for each in both]
    spectra = [spectrum(each[..., each.shape[-1] // 5 :], grid) for each in anomalies]
    last = [grid.as_field(each[..., -1], np.nan) for each in both]
    axes = [f"axis_{k}" for k in range(len(grid.shape))]
    fields = {
        "spectrum": described(
            ("source", "field", "wavenumber"), spectra, "variance in each shell", ""
        ),
        "snapshot": described(
            ("source", "field", *axes), last, "the last state", units_of(case.fitted.data.x)
        ),
    }
    labels = {"source": ["record", "free run"], "field": layout.channel_names[: len(truth)]}
    return xr.Dataset(fields, labels | {"wavenumber": range(spectra[0].shape[1])})
