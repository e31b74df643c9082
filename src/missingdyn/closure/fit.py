"""Fit the closure that fixed settings describe: E[y | z], and the noise about it.

The mean is equation 11 of Jiang and Harlim (arXiv:1905.08082), as `regression` works it out.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from missingdyn._util.arrays import Floats, Ints, Span, length_of
from missingdyn._util.errors import InputError, check_terms, listed, spelled
from missingdyn._util.jit import jit
from missingdyn._util.parallel import track
from missingdyn.closure.bases import BASIS_OPTIONS, Basis, Features, Request, Term
from missingdyn.closure.bases.pod import Pod
from missingdyn.closure.bases.products import Products, wave_embedding
from missingdyn.closure.bases.recurrent import Recurrent
from missingdyn.closure.closure import Closure
from missingdyn.closure.constraints import Bounds, Constraint, NoiseAsFlux, Range, Wrap, ZeroSum
from missingdyn.closure.delay_vector import AngleWaves, Embedding, Signal
from missingdyn.closure.grids import LocalProblem, Summary, problem_for
from missingdyn.closure.noise import Scatter
from missingdyn.closure.noise.gaussian import CensoredNoise, GaussianNoise, fit_as_shown
from missingdyn.closure.regression import Problem, Regression, Sums, per_site
from missingdyn.data.record import Record
from missingdyn.options import AUTO, BASES, HOLD, NOISES, STEPPERS, Settings

# The weight b is sought in the usual range first. At 1 the average could not be undone.
_USUAL_WEIGHT = 0.9
_LARGEST_WEIGHT = 0.999
_TOLERANCE = 0.02  # about its sampling error in a record of a few thousand samples
_WARM_UP = 50  # samples before an undone average has forgotten its start
_KEPT_VALUES = 2**25  # features that are kept from one weight to the next, in 270 MB

_NEEDS_QR = 1e-10  # with a smaller share of y's variance left, the normal equations limit the fit

_ESCAPE = 100  # standard deviations from the mean at which a member has diverged


def with_noise(
    closure: Closure,
    record: Record,
    settings: Settings,
    moving_average: Floats | None = None,
    spans: Sequence[Span] | None = None,
    by_waves: bool = False,
) -> Closure:
    """`by_waves` asks for a covariance for each wavenumber, if the grid wraps."""
    if settings.noise == "none":
        return closure
    scatter = Scatter(
        record,
        closure,
        spans,
        moving_average,
        settings.pooled,
        settings.noisy,
        settings.noise_steps,
        by_waves,
    )
    fit = fit_as_shown if settings.noise == AUTO else NOISES[settings.noise]
    noise = fit(scatter)
    for bounds in closure.constraints:
        if isinstance(bounds, Bounds) and bounds.limits_y and isinstance(noise, GaussianNoise):
            noise = CensoredNoise(noise, bounds)
    return replace(closure, noise=noise)


def with_moving_average(problem: Problem, spans: list[Span]) -> tuple[float, Sums]:
    """The best weight, and the sums of the samples from which that average is undone.

    For errors e(t) + b e(t − 1), undoing the average leaves an ordinary regression.
    """
    from scipy.optimize import minimize_scalar

    targets = len(problem.outputs)
    size = problem.size + targets
    is_small = size * len(problem.sites) * length_of(spans) <= _KEPT_VALUES
    kept = list(problem.feature_blocks(spans)) if is_small else None

    @cache
    def sums_for(weight: float) -> Sums:
        sums = Sums.zeros(size)
        for rows in kept or problem.feature_blocks(spans):
            _, sites, times = rows.shape
            settled = np.empty((times - min(_WARM_UP, times // 4), size))
            for site in range(sites):  # one at a time, which fits in the cache
                _undo(rows, site, weight, settled)
                sums.add(settled.T)
        return sums

    def innovation_variance(weight: float) -> float:
        sums = sums_for(weight)
        return targets * sums.error(sums.solve(targets, 0.0)) / (1 + weight) ** 2

    def best_within(low: float, high: float) -> float:
        options = {"xatol": _TOLERANCE}
        return minimize_scalar(innovation_variance, bounds=(low, high), options=options).x

    weight = best_within(-_USUAL_WEIGHT, _USUAL_WEIGHT)
    if abs(weight) > _USUAL_WEIGHT - _TOLERANCE:
        weight = best_within(*sorted([weight, np.sign(weight) * _LARGEST_WEIGHT]))
    return weight, sums_for(weight)


@jit
def _undo(rows: Floats, site: int, weight: float, settled: Floats) -> None:
    """u(t) = (1 + b) r(t) - b u(t - 1) for each row r. `settled`, (time, row), gets the last ones.

    The factor 1 + b leaves a constant as it is, and with it the intercept.
    """
    undone = np.zeros(len(rows))
    skipped = rows.shape[2] - len(settled)
    for t in range(rows.shape[2]):
        for row in range(len(rows)):
            undone[row] = (1 + weight) * rows[row, site, t] - weight * undone[row]
            settled[max(0, t - skipped), row] = undone[row]


def build_closure(
    record: Record,
    mean: Regression,
    stepper: str = HOLD,
    guards: Sequence[Constraint] = (),
    direct: Sequence[tuple[Basis, Request, float]] = (),
    network: Recurrent | None = None,
) -> Closure:
    """Every closure is made here, from the regression of y on its features. It has no noise yet.

    Each `direct` basis is fitted, with its ridge, to what the terms before it leave of y. The
    `guards` act before the constraints that follow from the record's own rules.
    """
    for basis, request, ridge in direct:
        terms = basis.fitted_terms(request, partial(_left_by, mean, record), ridge)
        mean = replace(mean, terms=(*mean.terms, *terms))
    centre, scale = (statistic[: record.nx] for statistic in record.statistics)
    x_range = centre + _ESCAPE * np.array([[-1], [1]]) * scale
    constraints = list(guards)
    if record.rules.limits is not None:
        constraints.append(Bounds.of(record, STEPPERS[stepper].ahead > 0))
    for angle in record.rules.angles:
        x_range[:, angle.channel] = angle.start - angle.turn, angle.start + 2 * angle.turn
    if record.rules.angles:
        constraints.append(Wrap(record.rules.angles))
    if len(conserved := np.array(record.rules.conserved)):
        grid = record.geometry
        constraints.append(ZeroSum(conserved) if grid.wraps else NoiseAsFlux(conserved, grid))
    signals: list[Signal] = [*AngleWaves.of(record)]
    if network and mean.embedding.channels.max(initial=0) >= network.first:
        signals.append(network)
    return Closure(mean, x_range, tuple(constraints), stepper=stepper, signals=tuple(signals))


def _left_by(mean: Regression, record: Record, times: Ints) -> Floats:
    return record.y[..., times] - mean.at(record, times)


def fit_fixed(record: Record, settings: Settings) -> Closure:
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
    everywhere = np.arange(record.sites)
    direct = []
    for z, _ in groups if basis.direct else ():
        request = Request(z + _beside(record, settings, 0), record, spans, everywhere)
        direct.append((basis, request, _ridge(settings)))
    guards = []
    if basis.guarded:
        guards.append(Range(record.rules.lifted(record.bounds[:, record.y_channels])))
    mean = per_site(regressions, everywhere)
    closure = build_closure(record, mean, settings.fixed_stepper, guards, direct)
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
