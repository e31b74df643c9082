"""Tune nonlinear features of the last few samples, by climbing one setting at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from missingdyn.closures.bases import BASES
from missingdyn.closures.bases.kernel import DEFAULT_CENTRES
from missingdyn.closures.terms.polynomial import term_count
from missingdyn.learning.search import moves
from missingdyn.learning.search.blocks import POLYNOMIAL
from missingdyn.learning.search.candidate import Candidate, Recent
from missingdyn.learning.search.contest import CLOSE, Contest
from missingdyn.learning.search.dense import MOST_CENTRES
from missingdyn.support.options import AUTO

DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_SPACINGS = (1, 2, 4, 8, 16)
WIDTHS = (0.12, 0.2, 0.35, 0.6, 1.0, 1.7, 3.0, 5.0, 9.0)
_FADINGS = (1.0, 0.3, 0.1, 0.03)
_DEGREES = (2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20)
_MORE_CENTRES = (1000, 2000)
_RIDGES = (1e-16, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_SAFE_RIDGE = 1e-6
_FIRST_LENGTH = 8  # of z: enough to unfold an attractor of three dimensions
_LONGEST_Z = 100
_MOST_TERMS, _SAMPLES_PER_TERM = 900, 3  # of a polynomial; exact data need few samples
_ROUNDS = 2
_WITHIN_REACH = 0.15  # of the best score: a first try that is further behind is not tuned
_FAR_BEHIND = 1.5
_MUCH_BETTER = 0.8  # of the linear error of one step: then the system is clearly nonlinear
_WORTH_MORE_CENTRES = 0.1  # the gain in score that pays for a closure twice as costly

Variant = Callable[[Recent], Candidate | None]


def kernel(contest: Contest, basis: str) -> Candidate | None:
    """For any registered basis that the search has no moves of its own for. Returns its best."""
    settings, best = contest.settings, contest.best()
    first, axes = Recent(basis, first_delays(contest)), _lag_axes(contest)
    if BASES[basis].has_width:
        centres = settings.centres or min(DEFAULT_CENTRES, contest.space.samples // 2)
        first = replace(first, width=settings.width or 1.0, centres=centres)
        axes = ({} if settings.width else {"width": WIDTHS}) | axes | {"fading": _FADINGS}
    alone = _variant(contest, best, joined=False)
    variants = [alone] if contest.pool.additive else [alone, _variant(contest, best, joined=True)]
    contest.enter(basis, filter(None, (variant(first) for variant in variants)))
    variant = min(variants, key=lambda variant: _score(contest, variant(first)))
    if settings.basis == AUTO and not _worth_tuning(contest, variant, first, best):
        return None
    top = _climb(contest, variant, first, axes)
    if top.width and settings.basis == AUTO:
        contest.enter("diffusion", filter(None, [variant(replace(top, basis="diffusion"))]))
    # On a short record, `growth` has a cheaper way to the largest kernels.
    fewer = contest.trials.costly or (is_short(contest) and basis == "kernel")
    sizes = _MORE_CENTRES[:1] if fewer else _MORE_CENTRES
    for centres in sizes if top.width and not settings.centres else ():
        top, before = _grown(contest, variant, top, centres), top
        if _score(contest, variant(top)) > _score(contest, variant(before)) - _WORTH_MORE_CENTRES:
            break
    return _with_best_ridge(contest, variant(top))


def is_short(contest: Contest) -> bool:
    """Whether a kernel could have a centre on most samples, and the closure needs nothing else."""
    record, settings = contest.record, contest.settings
    plain = record.sites == 1 and contest.pool.additive and not record.n_features
    truncated = settings.centres or settings.cutoff or settings.rank
    return plain and not truncated and contest.space.samples <= 2 * MOST_CENTRES


def exact_polynomial(contest: Contest) -> None:
    """On exact data, a polynomial of high degree that is solved by QR can gain many digits."""
    best, settings = contest.best(), contest.settings
    if settings.cutoff or settings.rank or not moves.is_clean(contest, best):
        return
    base = replace(_plain(best), precise=True, ridge=moves.ridges(contest, 0.0)[0], fenced=True)
    most = min(_MOST_TERMS, contest.space.samples // _SAMPLES_PER_TERM)

    def degrees(delays: int) -> list[int]:
        length = len(contest.space.state_at(range(delays)))
        offered = [settings.degree] if settings.degree else _DEGREES
        return [degree for degree in offered if term_count(length, degree, True) <= most]

    def variant(recent: Recent) -> Candidate | None:
        if recent.degree not in degrees(recent.delays) or recent.lags[-1] > contest.space.depth:
            return None
        return replace(contest.space.with_lags(base, recent.lags), recent=recent)

    counts = [d for d in DELAYS[: DELAYS.index(first_delays(contest)) + 1] if degrees(d)]
    firsts = [Recent(POLYNOMIAL, delays, degree=degrees(delays)[-1]) for delays in counts[-3:]]
    contest.enter("a polynomial", filter(None, map(variant, firsts)))
    first = min(firsts, key=lambda recent: _score(contest, variant(recent)), default=None)
    if first and _score(contest, variant(first)) < contest.score(best) + 1:
        _climb(contest, variant, first, {"degree": _DEGREES})


def _plain(candidate: Candidate) -> Candidate:
    return replace(
        candidate, nonlinear=(), recent=None, precise=False, cycle_ridge=None, local=False
    )


def first_delays(contest: Contest) -> int:
    space = contest.space
    affordable = [delays for delays in DELAYS if delays - 1 <= space.depth]
    enough = (d for d in affordable if len(space.state_at(range(d))) >= _FIRST_LENGTH)
    return next(enough, affordable[-1])


def _lag_axes(contest: Contest) -> dict[str, Sequence[Any]]:
    fixed = contest.settings.x_lags is not None and contest.settings.y_lags is not None
    return {} if fixed else {"delays": DELAYS, "spacing": _SPACINGS}


def _variant(contest: Contest, best: Candidate, joined: bool) -> Variant:
    """The features beside the linear terms of the same samples, or `joined` to the best's."""
    space, made = contest.space, dict[Recent, Candidate]()

    def variant(recent: Recent) -> Candidate | None:
        length = len(space.state_at(recent.lags))
        too_deep = bool(_lag_axes(contest)) and recent.lags[-1] > space.depth
        too_long = length > _LONGEST_Z and recent.delays > first_delays(contest)
        if too_deep or too_long or not length or (recent.delays == 1 and recent.spacing > 1):
            return None
        if recent not in made:
            base = best if joined else space.with_lags(_plain(best), recent.lags)
            candidate = replace(base, recent=recent, precise=False, fenced=True)
            previous = next(reversed(made.values()), None)
            cheap = (
                contest.pool.additive
                and contest.record.sites == 1
                and not contest.trials.dynamics.interpreted
            )
            if cheap and contest.settings.ridge is None:
                made[recent] = _penalised_for_runs(contest, candidate, previous)
            else:
                made[recent] = _penalised_for_one_step(contest, candidate)
        return made[recent]

    return variant


def _penalised_for_one_step(contest: Contest, candidate: Candidate) -> Candidate:
    offered = moves.ridges(contest, *_RIDGES)
    errors = contest.pool.one_step_errors(candidate, offered)
    # Of ridges that are nearly as good for one step, the largest runs most safely.
    good = np.flatnonzero(errors <= (1 + CLOSE) * errors.min())
    return replace(candidate, ridge=offered[good[-1]])


def _penalised_for_runs(
    contest: Contest, candidate: Candidate, previous: Candidate | None
) -> Candidate:
    """Choose the ridge by runs on one fold, and whether the linear terms help.

    They can cancel against the bumps within the data, and then throw a run that leaves them far.
    """
    fold = next(iter(contest.trials.starts))

    @cache
    def score(ridge: float, local: bool) -> float:
        closure = contest.pool.fit(replace(candidate, ridge=ridge, local=local), fold).closure
        return float(np.nan_to_num(contest.trials.score(closure, fold).mean(), nan=np.inf))

    # The features of the candidate before were much like these, so its choice is a good start.
    starts: Any = (
        [(previous.ridge, previous.local)] if previous else product(_RIDGES, (False, True))
    )
    if previous and contest.pool.problem(candidate).size < _MORE_CENTRES[0]:
        starts = product((previous.ridge, _SAFE_RIDGE), (False, True))
    ridge, local = min(starts, key=lambda start: score(*start))
    while True:
        place = _RIDGES.index(ridge)
        nearby = min(_RIDGES[max(0, place - 1) : place + 2], key=lambda r: score(r, local))
        if not score(nearby, local) < score(ridge, local) - CLOSE:
            return replace(candidate, ridge=ridge, local=local)
        ridge = nearby


def _score(contest: Contest, candidate: Candidate | None) -> float:
    return contest.score(candidate) if candidate else np.inf


def _worth_tuning(contest: Contest, variant: Variant, first: Recent, best: Candidate) -> bool:
    """A second try has twice the memory, which noisy data need."""
    longer = replace(first, delays=2 * first.delays)
    for recent in (first, longer):
        contest.enter(first.basis, filter(None, [variant(recent)]))
        margin = _WITHIN_REACH if best.curved and contest.record.sites == 1 else -2 * CLOSE
        if margin > 0 and contest.trials.dynamics.drift is None:
            margin = _FAR_BEHIND  # runs without a drift are cheap, and tuning often gains this much
        candidate = variant(recent)
        if _score(contest, candidate) < contest.score(best) + margin:
            return True
        if candidate and contest.record.sites == 1:
            linear = replace(candidate, recent=None, local=False, ridge=_SAFE_RIDGE)
            ours, theirs = (
                contest.pool.one_step_errors(
                    replace(c, local=False), [_RIDGES[2], _SAFE_RIDGE]
                ).min()
                for c in (candidate, linear)
            )
            if ours < _MUCH_BETTER * theirs:
                return True
    return False


def _climb(
    contest: Contest, variant: Variant, top: Recent, axes: dict[str, Sequence[Any]]
) -> Recent:
    for _ in range(1 if contest.trials.costly else _ROUNDS):
        before = top
        for name, values in axes.items():
            top = _along(contest, variant, top, name, values)
        contest.extend_horizon()
        if "delays" in axes and "fading" in axes:
            top = _with_fading_memory(contest, variant, top)
        if top == before:
            break
    return top


def _with_fading_memory(contest: Contest, variant: Variant, top: Recent) -> Recent:
    """A longer memory averages out noise, but often helps only if its old part counts less."""
    while 2 * top.delays in DELAYS and top.fading != _FADINGS[-1]:
        fading = _FADINGS[_FADINGS.index(top.fading) + 1]
        longer = replace(top, delays=2 * top.delays, fading=fading)
        if not _beats(contest, variant(longer), variant(top)):
            break
        top = longer
    return top


def _along(
    contest: Contest, variant: Variant, top: Recent, name: str, values: Sequence[Any]
) -> Recent:
    """Move up through the values while that helps; if it never does, down."""
    start = top
    for direction in (1, -1):
        place = values.index(getattr(top, name)) + direction
        while 0 <= place < len(values):
            other = replace(top, **{name: values[place]})
            if not _beats(contest, variant(other), variant(top)):
                break
            top, place = other, place + direction
        if top != start:
            break
    return top


def _beats(contest: Contest, candidate: Candidate | None, rival: Candidate | None) -> bool:
    if candidate is None or rival is None:
        return False
    assert candidate.recent is not None
    contest.enter(candidate.recent.basis, [rival])
    contest.enter(candidate.recent.basis, [candidate], rival)
    return contest.score(candidate) < contest.score(rival) - CLOSE / 2


def _grown(contest: Contest, variant: Variant, top: Recent, centres: int) -> Recent:
    """More centres, if the present ones are all in use. They may afford a narrower kernel."""
    candidate = variant(top)
    if (
        candidate is None
        or centres > contest.space.samples // 2
        or candidate not in contest.entries
    ):
        return top
    behind = contest.score(candidate) > contest.score(contest.best()) + _WITHIN_REACH
    if (behind and not contest.pool.additive) or contest.entries[candidate].terms < (
        top.centres or 0
    ):
        return top
    more = replace(top, centres=centres)
    if not _beats(contest, variant(more), candidate):
        return top
    if top.width in WIDTHS[1:] and not contest.settings.width:
        narrower = replace(more, width=WIDTHS[WIDTHS.index(top.width) - 1])
        return narrower if _beats(contest, variant(narrower), variant(more)) else more
    return more


def _with_best_ridge(contest: Contest, top: Candidate | None) -> Candidate | None:
    if top is None or contest.settings.ridge is not None:
        return top
    for factor in (10.0, 0.1):
        while _RIDGES[0] <= top.ridge * factor <= 1:
            other = replace(top, ridge=float(f"{top.ridge * factor:.0e}"))
            if not _beats(contest, other, top):
                break
            top = other
    return top
