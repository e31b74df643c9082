"""The blocks of nonlinear features that candidates draw on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from missingdyn.closures.bases import BASES
from missingdyn.closures.bases.hermite import SAMPLES_PER_TERM, Hermite
from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.protocol import Features, Request
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.polynomial import term_count
from missingdyn.learning.search.candidate import Recent
from missingdyn.learning.search.space import Space
from missingdyn.learning.settings import ladder

POLYNOMIAL = "polynomial"  # as the basis of a `Recent`
_MOST_TERMS = 230  # of one block: degree 2 in 20 variables, or degree 4 in 6
_MOST_MODES = 20
_CLAMP = 2.5  # standard deviations; further out, few samples hold a polynomial in place
_SAMPLES_TO_ADAPT = 20_000


class _Plan(NamedTuple):
    what: str
    embedding: Embedding
    degree: int
    modes: int = _MOST_MODES


class _History(NamedTuple):
    """A polynomial of the leading modes of the last `share` of the forecast horizon."""

    share: float
    shortest: int
    neighbours: int
    modes: int
    degree: int


_HISTORIES = (
    _History(share=1 / 12, shortest=1, neighbours=0, modes=4, degree=5),
    _History(share=1 / 4, shortest=2, neighbours=0, modes=6, degree=4),
    _History(share=1 / 12, shortest=1, neighbours=1, modes=12, degree=2),
)


def clamped_polynomials(space: Space, horizon: int) -> dict[str, Features]:
    """Bounded polynomials of the present, and of the leading modes of recent history."""
    most, blocks = min(_MOST_TERMS, space.samples // SAMPLES_PER_TERM), dict[str, Features]()
    for plan in _plans(space, horizon):
        embedding, degree = plan.embedding, space.settings.degree or plan.degree
        modes = min(plan.modes, len(embedding))
        while modes > 1 and term_count(modes, degree, True) > most:
            modes -= 1
        if modes and degree > 1 and term_count(modes, degree, True) <= most:
            # A low degree of the present may be the system's true form, so it is left whole.
            reach = None if degree <= 3 and embedding.depth <= 1 else _CLAMP
            z = embedding.sample(space.record, space.spans, np.arange(space.record.sites))
            block = Hermite.of(embedding, z, degree, True, reach, modes)
            of = plan.what if modes == len(embedding) else f"{modes} POD modes of {plan.what}"
            blocks[f"degree {degree} in {of}"] = replace(block, curved=True)
    return blocks


def recent_features(space: Space, recent: Recent) -> list[Features]:
    """Without the linear terms, which a candidate has anyway."""
    embedding, record = space.state_at(recent.lags), space.record
    sites = np.arange(record.sites)
    if recent.basis == POLYNOMIAL:
        z = embedding.few(record, space.spans, sites, _SAMPLES_TO_ADAPT)
        return [replace(Hermite.of(embedding, z, recent.degree or 2, True, np.inf), curved=True)]
    options = space.settings.degree, space.settings.total_degree, recent.width, recent.centres
    request = Request(embedding, record, space.spans, sites, *options, recent.fading)
    return [each for each in BASES[recent.basis].features(request) if not isinstance(each, Pod)]


def _plans(space: Space, horizon: int) -> Iterator[_Plan]:
    widest, near = space.widest, min(1, space.neighbours)
    alone = replace(space.plainest, x_lags=widest.x_lags[:1], neighbours=0)
    present = replace(alone, y_lags=widest.y_lags[:1], input_lags=widest.input_lags[:2])
    of_x, of_present = space.state(alone), space.state(present)
    for degree in (2, 3, 7):
        yield _Plan("the present" if len(of_present) > len(of_x) else "x alone", of_present, degree)
    for degree in (2, 5, 30) if len(of_x) == 1 else (2, 5):
        yield _Plan("x alone", of_x, degree)
    if near:
        nearby = space.state(replace(alone, neighbours=near))
        for degree in (3, 7) if len(of_x) == 1 else (2,):
            yield _Plan("x and its neighbours", nearby, degree)
    for history in _HISTORIES:
        window = min(max(int(horizon * history.share), history.shortest), space.depth)
        recent = space.state_at(ladder(window), min(history.neighbours, near))
        if space.settings.x_lags or space.settings.y_lags:
            recent = recent.only(recent.lags <= window)
        if recent.depth > of_present.depth:
            where = " with neighbours" if recent.distances.any() else ""
            what = f"the last {recent.depth + 1} samples{where}"
            yield _Plan(what, recent, history.degree, history.modes)
