"""The last move: a kernel with a centre on every sample. Each try is dear, so there are few."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from missingdyn.learning.search.candidate import Candidate, Recent
from missingdyn.learning.search.climbs import DELAYS, WIDTHS, first_delays, is_short
from missingdyn.learning.search.contest import Contest

# So many centres afford a longer memory than a few hundred do. These suit most flows.
_LONGER, _WIDTH = 2, 0.6
_LEAST_RIDGE = 1e-14
_WITHIN_REACH, _CLEAR_GAIN = 0.5, 0.15  # differences of score


def largest_kernel(contest: Contest, tuned: Candidate) -> None:
    """Tune it on one fold, and enter it if it is ahead there."""
    best, settings, recent = contest.best(), contest.settings, tuned.recent
    if not is_short(contest) or best.periods or best not in contest.entries or recent is None:
        return
    fold = next(iter(contest.trials.starts))

    @cache
    def score(candidate: Candidate) -> float:
        scores = contest.trials.score(contest.pool.closure(candidate, fold), fold)
        return float(
            np.nan_to_num(np.mean(scores - contest.entries[best].scores[: len(scores)]), nan=np.inf)
        )

    ridge = tuned.ridge if settings.ridge is not None else max(tuned.ridge, _LEAST_RIDGE)
    same = replace(recent, centres=None, dense=True)
    usual = Recent(
        "kernel", _LONGER * first_delays(contest), width=settings.width or _WIDTH, dense=True
    )
    base = replace(contest.space.plainest, ridge=ridge, fenced=True)
    starts = [c for each in (same, usual) if (c := _with(contest, base, each))]
    top = min(starts, key=score, default=None)
    if top is None or score(top) > _WITHIN_REACH:
        return
    for change in (_other_ridges, _longer, _narrower):
        for other in list(change(contest, top)):
            if score(other) < score(top) - _CLEAR_GAIN:
                top = other
                break
    if score(top) < -_CLEAR_GAIN:
        contest.enter("the largest kernel", [top], best)


def _with(contest: Contest, base: Candidate, recent: Recent) -> Candidate | None:
    if recent.lags[-1] > contest.space.depth and contest.settings.x_lags is None:
        return None
    return replace(contest.space.with_lags(base, recent.lags), recent=recent)


def _other_ridges(contest: Contest, top: Candidate) -> Iterator[Candidate]:
    for ridge in (max(top.ridge / 1e4, _LEAST_RIDGE), top.ridge * 100):
        if contest.settings.ridge is None:
            yield replace(top, ridge=float(f"{ridge:.0e}"))


def _longer(contest: Contest, top: Candidate) -> Iterator[Candidate]:
    assert top.recent is not None
    later = [delays for delays in DELAYS if delays > top.recent.delays]
    if later and (other := _with(contest, top, replace(top.recent, delays=later[0]))):
        yield other


def _narrower(contest: Contest, top: Candidate) -> Iterator[Candidate]:
    assert top.recent is not None
    smaller = [width for width in WIDTHS if width < (top.recent.width or 0)]
    if smaller and contest.settings.width is None:
        yield replace(top, recent=replace(top.recent, width=smaller[-1]))
