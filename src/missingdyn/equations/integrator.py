"""Integrate many short initial value problems at once, with error control.

Each *member* takes its own steps of the Dormand-Prince pair, and those that prove stiff go on
with SciPy's LSODA. A member may have perturbed *copies*, which take the same steps, so that their
differences are smooth: Bock's internal numerical differentiation. The error is controlled per
unit step, which narrows the steps around a jump of the rate until it is located. See Hairer,
Nørsett and Wanner, Solving Ordinary Differential Equations I, sections II.4 to II.6.

States are (state, copy, member). Time is the *share* of each member's span, from 0 to 1.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints
from missingdyn._util.errors import InputError

# From the states of some members, their shares and their numbers, to the derivative by the share.
Rate = Callable[[Floats, Floats, Ints], Floats]

_SAFETY = 0.85  # on the step that would just meet the tolerance
_FACTORS = (0.1, 8.0)  # the least and the most by which a step changes
_RETREAT = 0.03  # the same, after a stage has left the drift's domain
_MOST_RETREATS = 8
_BLOW_UP = 1e6  # times its size, which no state grows by within one span
_STIFF = 100.0  # e-foldings of decay within the rest of a span
_STIFF_STEPS = 3  # that must show so much
_MOST_TRIES = 300  # explicit ones; a member that needs more is better served by LSODA
_MOST_STEPS = 5000  # of LSODA, between two times
_FAINTEST_JUMP = 1e-5  # of the rate; a jump leaves a thousandth of itself in the error estimate
_RELATIVE = 1e-9  # LSODA's tolerance
_AT_THE_END = 1 - 1e-12


class SolverError(InputError):
    """The integrator cannot reach its tolerance."""


class Tolerance(NamedTuple):
    """Both arrays are (member, state).

    Attributes:
        error: What a whole span may add to a state.
        sizes: What counts as a large change. Beyond it, the error may grow in proportion.
        at_jumps: The share of that error which one step may make, however short it is.
    """

    error: Floats
    sizes: Floats
    at_jumps: Floats | float = 0.1

    def of(self, members: Ints | slice) -> "Tolerance":
        at_jumps = np.broadcast_to(self.at_jumps, self.error.shape)
        return Tolerance(self.error[members], self.sizes[members], at_jumps[members])


@np.errstate(all="ignore")
def integrated(
    rate: Rate, start: Floats, tolerance: Tolerance, longest: Floats, controlled: int = 1
) -> Floats:
    """The states at share 1, or NaN where a solution blows up or leaves the drift's domain.

    `longest` limits each member's steps. The error is that of the first `controlled` copies.
    """
    count = start.shape[2]
    error, sizes, at_jumps = (np.transpose(each)[:, None] for each in tolerance.of(slice(None)))
    ends = np.full(start.shape, np.nan)
    members = np.arange(count)
    share = np.zeros(count)
    step = np.minimum(longest, 1.0)
    retreats = np.zeros(count)
    stiff_steps = np.zeros(count)
    reached = np.ones(count)
    x = start
    slope = rate(x, share, members)
    for tries in range(_MOST_TRIES + int(2 / step.min())):
        after, slope_after, estimate, decay = _dormand_prince(rate, x, slope, share, step, members)
        growth = np.abs(x[:, :1] - start[:, :1]) / sizes
        for_each_share = error
        if controlled > 1:  # a parameter may move a jump, so none may pass for a small error
            fastest = (np.maximum(np.abs(slope[:, :1]), np.abs(slope_after[:, :1])) / sizes).max(0)
            for_each_share = np.minimum(error, _FAINTEST_JUMP * fastest * sizes)
        allowed = np.maximum(for_each_share * step, error * at_jumps) * np.maximum(growth, 1.0)
        ratios = (np.abs(estimate[:, :controlled]) / allowed).max(axis=0)
        is_outside = ~np.isfinite(ratios[0])
        ratio = np.fmax.reduce(ratios)
        is_accepted = (ratio <= 1) & ~is_outside
        if not tries and is_accepted.all() and (step == 1).all():
            return after

        x = np.where(is_accepted, after, x)
        slope = np.where(is_accepted, slope_after, slope)
        share = share + step * is_accepted
        retreats += is_outside
        stiff_steps += is_accepted & (decay * (1 - share) > _STIFF)
        factor = np.clip(_SAFETY * ratio**-0.25, *_FACTORS)  # the error per unit step is quartic
        step = np.minimum(step * np.where(is_outside, _RETREAT, factor), longest[members])
        step = np.minimum(step, 1 - share)

        has_blown_up = (growth > _BLOW_UP * (1 + np.abs(start[:, :1]) / sizes)).any(axis=(0, 1))
        is_lost = has_blown_up | (retreats > _MOST_RETREATS)
        leaves = (share > _AT_THE_END) | (stiff_steps >= _STIFF_STEPS)
        if (leaves | is_lost).any():
            ends[..., members[leaves]] = x[..., leaves]
            reached[members[leaves]] = share[leaves]
            stays = ~(leaves | is_lost)
            x, slope, start, error, sizes, at_jumps = (
                each[..., stays] for each in (x, slope, start, error, sizes, at_jumps)
            )
            members, share, step, retreats, stiff_steps = (
                each[stays] for each in (members, share, step, retreats, stiff_steps)
            )
        if not len(members):
            break
    ends[..., members] = x
    reached[members] = share
    rest = np.flatnonzero(reached <= _AT_THE_END)
    if len(rest):
        left = 1 - reached[rest]

        def of_the_rest(x: Floats, share: Floats, _: Ints) -> Floats:
            return left * rate(x, reached[rest] + left * share, rest)

        most = float((longest[rest] / left).min())
        ends[..., rest] = by_lsoda(of_the_rest, ends[..., rest], tolerance.of(rest), most)[-1]
    return ends


def _dormand_prince(
    rate: Rate, x: Floats, slope: Floats, share: Floats, step: Floats, members: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """The states after a step, their rate, their error, and each member's rate of decay."""
    from scipy.integrate import RK45

    stages = np.empty((RK45.n_stages + 1, *x.shape))
    flat = stages.reshape(len(stages), -1)
    stages[0] = slope
    for k in range(1, RK45.n_stages):
        inner = x + step * (RK45.A[k, :k] @ flat[:k]).reshape(x.shape)
        stages[k] = rate(inner, share + RK45.C[k] * step, members)
    after = x + step * (RK45.B @ flat[:-1]).reshape(x.shape)
    stages[-1] = rate(after, share + step, members)
    # The last two stages are at one time, so their difference shows the Jacobian at no cost.
    apart = after[:, 0] - inner[:, 0]
    pull = ((stages[-2, :, 0] - stages[-1, :, 0]) * apart).sum(axis=0)
    decay = pull / ((apart * apart).sum(axis=0) + TINY)
    return after, stages[-1], step * (RK45.E @ flat).reshape(x.shape), decay


@np.errstate(all="ignore")
def by_lsoda(
    rate: Rate, start: Floats, tolerance: Tolerance, longest: float, shares: Floats | None = None
) -> Floats:
    """(share, state, copy, member), at shares from 0 to 1. A member that is lost is NaN at all.

    The members are one system with a banded Jacobian.
    """
    from scipy.integrate import ODEintWarning, odeint

    width, _, count = start.shape
    members = np.arange(count)
    is_lost = np.asarray(~np.isfinite(start).all(axis=0))
    start = np.where(is_lost, 0.0, start)
    bound = _BLOW_UP * (tolerance.sizes.T[:, None] + np.abs(start))

    def flat_rate(y: Floats, share: float) -> Floats:
        x = y.reshape(start.shape[::-1]).T
        slope = rate(x, np.full(count, share), members)
        is_lost[~(np.abs(x + 0 * slope) < bound).all(axis=0)] = True
        return np.where(is_lost, 0.0, slope).T.ravel()

    allowed = (tolerance.error * tolerance.at_jumps)[:, None].repeat(start.shape[1], axis=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            found = odeint(
                flat_rate,
                start.T.ravel(),
                [0.0, 1.0] if shares is None else shares,
                ml=width - 1,
                mu=width - 1,
                rtol=_RELATIVE,
                atol=allowed.ravel(),
                tcrit=[1.0],
                hmax=min(longest, 1.0),
                mxstep=_MOST_STEPS + int(2 / longest),
            )
        except ODEintWarning:
            raise SolverError(
                f"The solver cannot reach its tolerance in {_MOST_STEPS:,} steps: the solution "
                "swings far faster than the samples, or sticks to a switch of the drift. Check the "
                "units, or smooth the switch, as tanh(v / 0.01) does for sign(v)."
            ) from None
    states = found.reshape(-1, *start.shape[::-1]).transpose(0, 3, 2, 1)
    return np.where(is_lost, np.nan, states)
