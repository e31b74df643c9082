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

from missingdyn._util.arrays import Floats, Ints
from missingdyn.data.series import MeasuredRun
from missingdyn.dynamics.integrate import driven_rk4
from missingdyn.dynamics.user_code import Call
from missingdyn.equations.terms import UnknownTerm

# From the variables that terms can read, (variable, member), to y, (member, term).
Unknown = Callable[[Floats], Floats]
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

    def at(self, share: float) -> tuple[Floats, Floats]:
        """The time and the inputs, a share of the way through."""
        return self.begin + share * self.length, self.before + share * (self.after - self.before)


@dataclass(frozen=True)
class System:
    """dx/dt = drift(x, y, t, u, parameters), where y holds the unknown terms.

    The *values* of a fit are one vector: the parameters, then the coefficients of each term.
    They are (value,), or (member, value) if each member has its own.

    Attributes:
        call: The user's drift or step. Without one, the terms are the whole rate.
        parameters: The names of the arguments that get the first values.
        added_to: If the drift takes no y, the state to whose rate each term is added.
        substeps: Of the fourth-order Runge-Kutta method, in each span. With 0, a span is one step
            of Euler's method.
    """

    call: Call | None
    parameters: tuple[str, ...] = ()
    terms: tuple[UnknownTerm, ...] = ()
    added_to: tuple[int, ...] = ()
    substeps: int = 1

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
        return self._rate(self._bound(values), self.unknown(values), x, t, u)

    @np.errstate(all="ignore")
    def advanced(
        self, x: Floats, spans: Spans, values: Floats, unknown: Unknown | None = None
    ) -> Floats:
        """The state of each member at the end of its span. `unknown` replaces the terms."""
        if self.is_solver:
            return self._stepped(x, spans, values)
        call = self._bound(values)
        y_of = unknown or self.unknown(values)

        def rate(at: Floats, share: float) -> Floats:
            return self._rate(call, y_of, at, *spans.at(share))

        if not self.substeps:
            return x + spans.length[:, None] * rate(x, 0.5)
        return driven_rk4(rate, x, spans.length[:, None] / self.substeps, self.substeps)

    def with_terms(self, terms: Sequence[UnknownTerm]) -> "System":
        return replace(self, terms=tuple(terms))

    def _bound(self, values: Floats) -> Call | None:
        return self.call and replace(self.call, parameters=self._by_name(values))

    def _by_name(self, values: Floats) -> Mapping[str, Any]:
        if values.ndim == 1:
            return dict(zip(self.parameters, values.tolist(), strict=False))
        return dict(zip(self.parameters, values.T, strict=False))

    def _rate(self, call: Call | None, y_of: Unknown, x: Floats, t: Floats, u: Floats) -> Floats:
        y = y_of(variables_of(x, t, u)) if self.terms else np.empty((len(x), 0))
        rate = call(x, y, t, u) if call else np.zeros_like(x)
        if self.added_to:
            rate[:, list(self.added_to)] += y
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


@dataclass(frozen=True)
class Intervals:
    """The nodes of all runs, end to end.

    Attributes:
        times: (node,).
        measured: (node, state). It is NaN where a state was not measured.
        repeats: (node, state): how many measurements that is the mean of.
        inputs: (node, input).
        run: (node,): the number of the run that each belongs to.
    """

    times: Floats
    measured: Floats
    repeats: Floats
    inputs: Floats
    run: Ints

    @classmethod
    def of(cls, runs: Sequence[MeasuredRun], states: int, splits_gaps: bool) -> "Intervals":
        """There is a node at each sample and, with `splits_gaps`, some within long gaps."""
        steps = np.concatenate([np.diff(run.times) for run in runs])
        usual = np.inf
        if splits_gaps and len(steps):
            usual = max(np.median(steps), steps.mean() / _MOST_EXTRA_NODES)
        parts = [_nodes(run, states, usual) for run in runs]
        numbers = np.repeat(np.arange(len(runs)), [len(part[0]) for part in parts])
        times, measured, repeats, inputs = map(np.concatenate, zip(*parts, strict=True))
        return cls(times, measured, repeats, inputs, numbers)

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
        return Spans(self.times[begins], lengths, self.inputs[begins], self.inputs[ends])

    @cached_property
    def is_measured(self) -> np.ndarray:
        return np.isfinite(self.measured)

    @property
    def longest_run(self) -> int:
        """In nodes."""
        return int(np.bincount(self.run).max())

    def interpolated(self, guess: Floats) -> Floats:
        """States along straight lines between the measurements; `guess` where a run has none."""
        states = np.tile(guess, (len(self.times), 1))
        for first, last in zip(self.firsts, self.lasts, strict=True):
            nodes = np.arange(first, last + 1)
            for state in np.flatnonzero(self.is_measured[nodes].any(axis=0)):
                known = nodes[self.is_measured[nodes, state]]
                values = self.measured[known, state]
                states[nodes, state] = np.interp(self.times[nodes], self.times[known], values)
        return states


def _nodes(run: MeasuredRun, states: int, usual: float) -> tuple[Floats, Floats, Floats, Floats]:
    cuts = np.maximum(np.round(np.diff(run.times) / usual), 1).astype(int)
    node_of_row = np.concatenate([[0], np.cumsum(cuts)])
    nodes = np.arange(node_of_row[-1] + 1)
    times = np.interp(nodes, node_of_row, run.times)
    measured = np.full((len(nodes), states), np.nan)
    repeats = np.zeros_like(measured)
    measured[node_of_row, : run.x.shape[1]] = run.x
    repeats[node_of_row, : run.x.shape[1]] = run.repeats
    return times, measured, repeats, run.inputs_at(times)
