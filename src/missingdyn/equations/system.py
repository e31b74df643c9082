"""The user's equations with their unknown terms filled in, and the shooting intervals of some runs.

    dx/dt = drift(x, y, t, u, parameters),   y_k = Σ c_kj f_kj(x, u, t)

Each interval begins at a *node*, whose state is fitted.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn.data.series import MeasuredRun
from missingdyn.dynamics.user_code import SINGLY, Call
from missingdyn.equations.integrator import Rate, Tolerance, by_lsoda, integrated
from missingdyn.equations.terms import UnknownTerm

# From the variables that terms can read, (variable, member), to y, (member, term).
Unknown = Callable[[Floats], Floats]
NUDGE = 1e-6  # of a size, for finite differences
_INSIDE = 1e-9  # of a span; a switch of the drift at its very end belongs to the next
_MOST_AT_ONCE = 20_000  # values; for more, a call for each copy beats arrays of parameters
_SCANNED_TIMES = 30_000  # in a search for pulses
_SCANNED_SINGLY = 3000  # the same, if each time takes its own call
_FAINT = 1e-6  # of the range of a rate
_SAME_LENGTH = 9  # digits in which two intervals agree, if one call of a solver is to serve both

_MOST_EXTRA_NODES = 4  # for each sample; a longer gap gets longer intervals


class Spans(NamedTuple):
    """The stretch of time that each member is to cross, with the inputs at its two ends."""

    begin: Floats  # (member,)
    length: Floats
    before: Floats  # (member, input)
    after: Floats

    def of(self, members: Any) -> "Spans":
        return Spans(*(each[members] for each in self))

    def holding(self, inputs: Sequence[int]) -> "Spans":
        after = self.after.copy()
        after[:, list(inputs)] = self.before[:, list(inputs)]
        return self._replace(after=after)


@dataclass(frozen=True)
class System:
    """dx/dt = drift(x, y, t, u, parameters), where y holds the unknown terms.

    The *values* of a fit are one vector: the parameters, then the coefficients of each term.
    They are (value,), or (member, value) if each member has its own.

    Attributes:
        call: The user's drift or step. Without one, the terms are the whole rate.
        parameters: The names of the arguments that get the first values.
        added_to: If the drift takes no y, the state to whose rate each term is added.
        longest_step: Of the integrator, so that it cannot pass over a pulse in the drift.
        is_rough: Whether a span is one step of Euler's method, which serves for first guesses.
    """

    call: Call | None
    parameters: tuple[str, ...] = ()
    terms: tuple[UnknownTerm, ...] = ()
    added_to: tuple[int, ...] = ()
    longest_step: float = np.inf
    is_rough: bool = False

    @property
    def is_solver(self) -> bool:
        return self.call is not None and self.call.name == "step"

    @property
    def places(self) -> list[slice]:
        """Where the values have the coefficients of each term."""
        edges = accumulate([len(self.parameters), *(term.size for term in self.terms)])
        return [slice(first, stop) for first, stop in pairwise(edges)]

    @property
    def ridges(self) -> Floats:
        """The penalty on the square of each value."""
        return np.concatenate([np.zeros(len(self.parameters)), *(t.ridges for t in self.terms)])

    def unknown(self, values: Floats) -> Unknown:
        coefficients = [values[..., place] for place in self.places]

        def y_of(variables: Floats) -> Floats:
            y = np.empty((variables.shape[1], len(self.terms)))
            for k, term in enumerate(self.terms):
                features = term.features(variables[list(term.reads)])
                if values.ndim == 1:
                    y[:, k] = coefficients[k] @ features
                else:
                    y[:, k] = (coefficients[k] * features.T).sum(axis=1)
            return y

        return y_of

    def rate(self, x: Floats, t: Floats, u: Floats, values: Floats) -> Floats:
        """x is (member, state), t is (member,) and u is (member, input)."""
        y = self.unknown(values)(variables_of(x, t, u))
        return self._rate(self._bound(values), x, y, t, u)

    def advanced(self, x: Floats, spans: Spans, values: Floats, tolerance: Tolerance) -> Floats:
        """The state of each member at the end of its span."""
        return self.flow(x.T[:, None], spans, values, tolerance)[:, 0].T

    @np.errstate(all="ignore")
    def flow(
        self,
        x: Floats,
        spans: Spans,
        values: Floats,
        tolerance: Tolerance,
        others: Sequence[Floats] = (),
        unknown: Unknown | None = None,
    ) -> Floats:
        """As `advanced`, for x of shape (state, copy, member).

        The copies after the first have the parameters of `others`, as far as those go. `unknown`
        replaces the terms.
        """
        moving = np.flatnonzero(spans.length > 0)
        if len(moving) < x.shape[2] or not len(moving):
            ends = x.copy()
            if len(moving):
                own = values if values.ndim == 1 else values[moving]
                rest = spans.of(moving), own, tolerance.of(moving), others, unknown
                ends[..., moving] = self.flow(x[..., moving], *rest)
            return ends
        if self.is_solver:
            each = [values, *others] + [values] * x.shape[1]
            stepped = [self._stepped(x[:, k].T, spans, each[k]).T for k in range(x.shape[1])]
            return np.stack(stepped, axis=1)
        rate = self._rate_of_copies(spans, values, others, unknown)
        if self.is_rough:
            return x + rate(x, np.full(len(moving), 0.5), moving)
        return integrated(rate, x, tolerance, self.longest_step / spans.length, 1 + len(others))

    def along(
        self, x: Floats, spans: Spans, values: Floats, tolerance: Tolerance, shares: Floats
    ) -> Floats:
        """(share, member, state), at these shares of the spans."""
        rate = self._rate_of_copies(spans, values, (), None)
        longest = self.longest_step / spans.length.max()
        return by_lsoda(rate, x.T[:, None], tolerance, longest, shares)[:, :, 0].swapaxes(1, 2)

    def jacobians(self, x: Floats, spans: Spans, values: Floats, sizes: Floats) -> Floats:
        """Of the rate in the middle of each span, (member, state, state). A solver has none."""
        count, width = x.shape
        if self.is_solver:
            return np.zeros((count, width, width))
        nudges = NUDGE * sizes.T
        copies = x.T[:, None] + np.eye(width, width + 1, 1)[..., None] * nudges[:, None]
        rate = self._rate_of_copies(spans._replace(length=np.ones(count)), values, (), None)
        with np.errstate(all="ignore"):
            rates = rate(copies, np.zeros(count), np.arange(count))
            found = np.moveaxis((rates[:, 1:] - rates[:, :1]) / nudges, 2, 0)
        return np.where(np.isfinite(found), found, 0.0)

    def resolving_pulses(self, x: Floats, u: Floats, times: Floats, values: Floats) -> "System":
        """With steps no longer than the shortest pulse that the drift has, at this state."""
        if self.call is None or self.is_solver or "t" not in self.call.roles:
            return self
        most = _SCANNED_SINGLY if self.call.manner == SINGLY else _SCANNED_TIMES
        count = most // int(np.sqrt(len(x)))
        grid, spacing = np.linspace(times.min(), times.max(), count, retstep=True)
        y = self.unknown(values)(variables_of(x[None], grid[:1], u[None]))
        x, y, u = (np.tile(each, (count, 1)) for each in (x, y, u))
        widths = [np.inf]
        for rate in np.nan_to_num(self._rate(self._bound(values), x, y, grid, u)).T:
            faint = _FAINT * np.abs(rate).max() + TINY
            if np.abs(np.diff(rate)).sum() > np.ptp(rate) + faint:  # it both rises and falls
                from scipy.signal import find_peaks

                for each in (rate, -rate):
                    widths += find_peaks(each, prominence=faint, width=0)[1]["widths"].tolist()
        return replace(self, longest_step=float(min(widths) * max(spacing, TINY)))

    def with_terms(self, terms: Sequence[UnknownTerm]) -> "System":
        return replace(self, terms=tuple(terms))

    def _bound(self, values: Floats) -> Call | None:
        return self.call and replace(self.call, parameters=self._by_name(values))

    def _by_name(self, values: Floats) -> Mapping[str, Any]:
        """Without those that only give a start."""
        assert self.call is not None
        pairs = zip(
            self.parameters, values.tolist() if values.ndim == 1 else values.T, strict=False
        )
        return {name: value for name, value in pairs if name in self.call.parameters}

    def _rate(self, call: Call | None, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        rate = call(x, y, t, u) if call else np.zeros_like(x)
        if self.added_to:
            rate[:, list(self.added_to)] += y
        return rate

    def _rate_of_copies(
        self, spans: Spans, values: Floats, others: Sequence[Floats], unknown: Unknown | None
    ) -> Rate:
        """The rate as the integrator takes it."""
        calls = [self._bound(each) for each in (values, *others)]
        takes_arrays = bool(others and self.call and self.call.parameter_axes)
        inputs_change = (spans.after != spans.before).any()
        active: dict[str, Any] = {"members": None}

        def prepare(members: Ints, copies: int, size: int) -> None:
            """What stays the same for as long as the same members go on."""
            rows = np.tile(members, copies)
            own = values if values.ndim == 1 else values[rows]
            active.update(members=members, spans=spans.of(rows), y=unknown or self.unknown(own))
            active["calls"] = calls if values.ndim == 1 else [self._bound(own)]
            if takes_arrays and size < _MOST_AT_ONCE:
                of_copies = np.tile(values, (copies, 1))
                of_copies[1 : len(calls)] = others
                active["calls"] = [self._bound(of_copies.repeat(len(members), axis=0))]

        def rate(states: Floats, share: Floats, members: Ints) -> Floats:
            width, copies, count = states.shape
            if members is not active["members"]:
                prepare(members, copies, states.size)
            begin, length, u, after = active["spans"]
            share = _INSIDE + (1 - 2 * _INSIDE) * share
            if copies > 1:
                share = share[None].repeat(copies, axis=0).ravel()
            t = begin + share * length
            if inputs_change:
                u = u + share[:, None] * (after - u)
            x = states.reshape(width, -1).T
            y = active["y"](variables_of(x, t, u)) if self.terms else x[:, :0]
            first, *rest = active["calls"]
            found = self._rate(first, x, y, t, u)
            for copy, call in enumerate(rest, 1):
                own = slice(copy * count, (copy + 1) * count)
                found[own] = self._rate(call, x[own], y[own], t[own], u[own])
            return np.asarray((found.T * length).reshape(states.shape))

        return rate

    def _stepped(self, x: Floats, spans: Spans, values: Floats) -> Floats:
        """The user's solver takes one length of step at a time."""
        assert self.call is not None
        after = np.empty_like(x)
        for members in _of_equal_length(spans.length):
            own = spans.of(members)
            parameters = self._by_name(values if values.ndim == 1 else values[members])
            dt = float(f"{own.length.mean():.12g}")  # without the rounding of a difference
            call = replace(self.call, dt=dt, parameters=parameters)
            after[members] = call(x[members], np.empty((len(members), 0)), own.begin, own.after)
        return after


def variables_of(x: Floats, t: Floats, u: Floats) -> Floats:
    """All that a term can read, as (variable, member)."""
    return np.vstack([x.T, u.T, t])


def _of_equal_length(lengths: Floats) -> list[Ints]:
    kind = np.unique((lengths / lengths.max()).round(_SAME_LENGTH), return_inverse=True)[1]
    return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])


class KnownStarts(NamedTuple):
    """`given` is (run, state), and NaN where a start is estimated freely.

    `seeds` pairs a state with the parameter that is its start, for which `given` has the guess.
    """

    given: Floats
    seeds: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class Intervals:
    """The nodes of all runs, end to end.

    With known starts, each run begins with an interval of no length, which ends in those.

    Attributes:
        times: (node,).
        measured, repeats, scatter, errors: (node, state), as a `MeasuredRun` has them.
        inputs: (node, input).
        run: (node,): the number of the run that each belongs to.
        held: The inputs that keep their value over an interval.
    """

    times: Floats
    measured: Floats
    repeats: Floats
    scatter: Floats
    errors: Floats
    inputs: Floats
    run: Ints
    held: tuple[int, ...] = ()
    known: KnownStarts | None = None

    @classmethod
    def of(
        cls,
        runs: Sequence[MeasuredRun],
        states: int,
        splits_gaps: bool,
        known: KnownStarts | None = None,
    ) -> "Intervals":
        """There is a node at each sample and, with `splits_gaps`, some within long gaps."""
        steps = np.concatenate([np.diff(run.times) for run in runs])
        usual = np.inf
        if splits_gaps and len(steps):
            usual = max(np.median(steps), steps.mean() / _MOST_EXTRA_NODES)
        parts = [_nodes(run, states, usual, known is not None) for run in runs]
        run = np.repeat(np.arange(len(runs)), [len(part[0]) for part in parts])
        columns = map(np.concatenate, zip(*parts, strict=True))
        times, measured, repeats, scatter, errors, inputs = columns
        return cls(times, measured, repeats, scatter, errors, inputs, run, runs[0].held, known)

    @cached_property
    def count(self) -> int:
        """Of the measurements."""
        return int(self.repeats.sum())

    @cached_property
    def given(self) -> Floats:
        """(interval, state): the known start in which an interval ends, or NaN."""
        given = np.full(self.measured.shape, np.nan)
        if self.known:
            given[self.firsts] = self.known.given
        return given[self.starts]

    @property
    def free_starts(self) -> int:
        return self.measured[self.firsts].size - int(np.isfinite(self.given).sum())

    def with_known_starts(self, ends: Floats, values: Floats) -> Floats:
        """`ends` is (..., interval, state), and `values` is (..., value)."""
        if self.known is None:
            return ends
        is_known = np.isfinite(self.given)
        ends = np.where(is_known, self.given, ends)
        for state, parameter in self.known.seeds:
            ends[..., is_known[:, state], state] = values[..., parameter, None]
        return ends

    @cached_property
    def starts(self) -> Ints:
        """The node at which each interval begins. It ends at the next one."""
        return np.flatnonzero(np.diff(self.run) == 0)

    @cached_property
    def firsts(self) -> Ints:
        """The first node of each run."""
        return np.flatnonzero(np.diff(self.run, prepend=-1))

    @property
    def lasts(self) -> Ints:
        return np.append(self.firsts[1:], len(self.run)) - 1

    @cached_property
    def spans(self) -> Spans:
        begins = self.starts
        ends = self.starts + 1
        lengths = self.times[ends] - self.times[begins]
        spans = Spans(self.times[begins], lengths, self.inputs[begins], self.inputs[ends])
        return spans.holding(self.held)

    @cached_property
    def is_measured(self) -> np.ndarray:
        return np.isfinite(self.measured)

    @property
    def longest_run(self) -> int:
        """In nodes."""
        return int(np.bincount(self.run).max())

    def interpolated(self, guess: Floats) -> Floats:
        """States along straight lines between the measurements; `guess` where a run has none."""
        anchors = self.measured.copy()
        if self.known:
            anchors[self.firsts] = self.known.given
        states = np.tile(guess, (len(self.times), 1))
        for first, last in zip(self.firsts, self.lasts, strict=True):
            nodes = np.arange(first, last + 1)
            for state in np.flatnonzero(np.isfinite(anchors[nodes]).any(axis=0)):
                known = nodes[np.isfinite(anchors[nodes, state])]
                values = anchors[known, state]
                states[nodes, state] = np.interp(self.times[nodes], self.times[known], values)
        return states


def _nodes(run: MeasuredRun, states: int, usual: float, has_known: bool) -> list[Floats]:
    """The times, what was measured, and the inputs."""
    cuts = np.maximum(np.round(np.diff(run.times) / usual), 1).astype(int)
    node_of_row = has_known + np.concatenate([[0], np.cumsum(cuts)])
    times = np.interp(np.arange(node_of_row[-1] + 1), node_of_row, run.times)
    found = []
    for values, blank in (
        (run.x, np.nan),
        (run.repeats, 0),
        (run.scatter, 0),
        (run.errors, np.nan),
    ):
        found.append(np.full((len(times), states), blank, float))
        found[-1][node_of_row, : values.shape[1]] = values
    return [times, *found, run.inputs_at(times)]
