"""Fit the closure that fixed settings describe."""

from dataclasses import replace

import numpy as np

from missingdyn.closures.bases import BASES
from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.products import Products, wave_embedding
from missingdyn.closures.bases.protocol import BASIS_OPTIONS, Features, Request
from missingdyn.closures.closure import Closure
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.estimator import Problem
from missingdyn.closures.regression import Regression, per_site
from missingdyn.closures.steppers import STEPPERS
from missingdyn.closures.terms import Term
from missingdyn.data.record import Record
from missingdyn.learning.fluxes import problem_for
from missingdyn.learning.local import LocalProblem, Summary, with_direct_terms
from missingdyn.learning.moving_average import with_moving_average
from missingdyn.learning.noise import with_noise
from missingdyn.learning.settings import Settings
from missingdyn.support.arrays import Ints, Span, length_of
from missingdyn.support.errors import InputError, listed, spelled
from missingdyn.support.limits import check_terms
from missingdyn.support.progress import track

_NEEDS_QR = 1e-10  # with a smaller share of y's variance left, the normal equations limit the fit


def fit_closure(record: Record, settings: Settings) -> Closure:
    """One regression for each group of channels and each pool of sites, and then the noise.

    There is one group unless `pairs` is given, and one pool unless each site is fitted by itself.
    """
    check_neighbours(record, settings.neighbours or 0)
    if record.rules.conserved and not record.geometry.wraps and not settings.pooled:
        raise InputError(
            f"On a grid with edges, {spelled('conserve')} needs one flux for all sites. Leave out "
            f"that or {spelled('pooled', False)}."
        )
    groups = _groups(record, settings)
    basis = settings.whole_basis
    embeddings = [_beside(record, settings, 0), *(embedding for embedding, _ in groups)]
    spans = record.spans(max(embedding.depth for embedding in embeddings))
    if settings.pooled:
        pools = [record.geometry.edge_classes(max(1, settings.neighbours or 0))[0]]
    else:
        pools = list(np.arange(record.sites)[:, None])
    regressions = []
    moving_average = np.zeros(record.ny)
    features = [_features_of_pools(z, record, spans, pools, settings) for z, _ in groups]
    for pool, sites in enumerate(track(pools, "fitting")):
        parts: list[Term] = []
        for (_, outputs), of_pools in zip(groups, features, strict=True):
            problem = Problem(record, of_pools[pool], outputs, sites)
            moving_average[outputs], regression = _solved(problem, spans, settings)
            parts += regression.terms
        regressions.append(Regression(record.ny, tuple(parts)))
    mean = per_site(regressions, np.arange(record.sites))
    if basis.direct:
        for z, _ in groups:
            request = Request(
                z + _beside(record, settings, 0), record, spans, np.arange(record.sites)
            )
            mean = with_direct_terms(mean, basis, request, _ridge(settings))
    closure = Closure.bare(record, mean, basis.guarded, settings.fixed_stepper)
    return with_noise(closure, record, settings, moving_average)


def check_neighbours(record: Record, neighbours: int) -> None:
    if neighbours > record.geometry.widest_reach:
        raise InputError(
            f"{spelled('neighbours', neighbours)} needs {2 * neighbours + 1} sites along each "
            f"axis, and there are {min(record.geometry.shape)}. Lower it, or give "
            f"{spelled('periodic', True)}."
        )


def _groups(record: Record, settings: Settings) -> list[tuple[Embedding, Ints]]:
    """Each regression's delay vector, and the channels of y that it predicts."""
    x_lags = settings.x_lags or []
    y_lags = settings.y_lags or []
    reach = settings.neighbours or 0
    u_lags = settings.u_lags
    if u_lags is None:  # from the time being forecast back to the oldest x
        u_lags = sorted({0, *x_lags, *(lag + 1 for lag in x_lags)})
    channels = [(record.state_channels, np.arange(record.ny))]
    if settings.pairs:
        if len(settings.pairs) != record.ny or max(settings.pairs) >= record.nx:
            raise InputError(
                f"pairs needs {record.ny} entries, each from 0 to {record.nx - 1}: "
                "a channel of x for each channel of y."
            )
        if record.rules.angles:
            raise InputError(f"pairs cannot go with {spelled('angles')}. Leave out one of them.")
        channels = [([x], np.array([y])) for y, x in enumerate(settings.pairs)]
    at_a_site = len(channels[0][0]) * len(x_lags) + len(channels[0][1]) * len(y_lags)
    remedy = f"Lower {listed('m', 'n')}, or leave them on auto, which spaces lags sparsely."
    check_terms(at_a_site * len(record.geometry.stencil(reach)), remedy)
    known_lags = STEPPERS[settings.fixed_stepper].known_lags(u_lags)
    inputs = Embedding.around(record, record.input_channels, known_lags)
    return [
        (
            Embedding.around(record, xs, x_lags, reach)
            + Embedding.around(record, record.nx + ys, y_lags, reach)
            + inputs,
            ys,
        )
        for xs, ys in channels
    ]


def _features_of_pools(
    embedding: Embedding, record: Record, spans: list[Span], pools: list[Ints], settings: Settings
) -> list[list[Features]]:
    """Adapted to each pool of sites, unless the pools' terms could not then be stacked."""

    everywhere = Request(embedding, record, spans, np.arange(record.sites))
    has_centres = settings.whole_basis.tunable
    if not has_centres:  # those are stored once for all sites
        own = [_feature_sets(replace(everywhere, sites=sites), settings) for sites in pools]
        # At an edge several taps read one site, which leaves a polynomial fewer variables.
        if len({tuple(each.size for each in sets) for sets in own}) == 1:
            return own
    shared = _feature_sets(everywhere, settings)
    samples = len(pools[0]) * length_of(spans)
    terms = sum(each.size for each in shared)
    if has_centres and not settings.centres and _are_too_few(samples, terms, settings):
        shared = _feature_sets(everywhere, replace(settings, centres=max(2, samples // 2)))
    return [shared] * len(pools)


def _feature_sets(request: Request, settings: Settings) -> list[Features]:
    """The basis on z, and beside it the user's features and the cycles."""
    record = request.record
    embedding = request.embedding
    sets: list[Features] = []
    if settings.whole_basis.direct:  # it has the linear terms, and a degree adds local ones
        if not settings.degree or not len(embedding):
            return []
        return BASES["hermite"].beside_linear(replace(request, degree=settings.degree))
    if len(embedding):
        options = {n: getattr(settings, n) for n in BASIS_OPTIONS}
        sets += settings.whole_basis.features(replace(request, **options))
    linear = _beside(record, settings, settings.neighbours or 0)
    if len(linear):
        sets.append(Pod.of(linear, record))
    if record.periods and len(embedding):
        sets.append(Products.seasonal(embedding, record, record.periods))
    return sets


def _beside(record: Record, settings: Settings, reach: int) -> Embedding:
    """The user's features and the cycles."""
    lags = STEPPERS[settings.fixed_stepper].known_lags(settings.x_lags or [0])
    own = Embedding.around(record, record.feature_channels, lags, reach)
    return own + wave_embedding(record, record.periods)


def _ridge(settings: Settings) -> float:
    return float(settings.whole_basis.ridge if settings.ridge is None else settings.ridge)


def _solved(problem: Problem, spans: list[Span], settings: Settings) -> tuple[float, Regression]:
    """The weight of the errors' moving average, and the regression."""
    basis = settings.whole_basis
    ridge = _ridge(settings)
    _check_enough(problem, spans, settings)
    if settings.pooled:
        local = problem_for(problem)
    else:
        local = LocalProblem(problem)
    weight = 0.0
    summary = local.summary(spans)
    if basis.moving_average:
        if type(local) is not LocalProblem:
            raise InputError(f"That basis has no flux form. Leave out it or {spelled('conserve')}.")
        weight, undone = with_moving_average(problem, spans)
        summary = Summary(undone, summary.edges)
    truncated = settings.cutoff or settings.rank or basis.moving_average
    solution, regression = local.solved(summary, ridge, settings.cutoff, settings.rank)
    if ridge < _NEEDS_QR and not truncated and summary.interior.error(solution) < _NEEDS_QR:
        _, regression = local.solved(local.summary(spans, by_qr=True), ridge)
    return weight, regression


def _are_too_few(samples: int, terms: int, settings: Settings) -> bool:
    return samples <= terms + 1 and not (settings.ridge or settings.rank)


def _check_enough(problem: Problem, spans: list[Span], settings: Settings) -> None:
    samples = len(problem.sites) * length_of(spans)
    if _are_too_few(samples, problem.size, settings):
        raise InputError(
            f"The record is too short: it gives {samples} windows for {problem.size} terms. "
            f"Lower {listed('m', 'n', 'degree')}, set {spelled('ridge')}, or give more data."
        )
