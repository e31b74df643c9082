"""The search's cheap moves. Each varies one thing about the best candidate so far."""

from dataclasses import replace
from itertools import product

from missingdyn.closures.bases.products import Products
from missingdyn.closures.steppers import STEPPERS
from missingdyn.learning.search.blocks import clamped_polynomials
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.contest import Contest
from missingdyn.learning.settings import ladder
from missingdyn.support.options import AUTO

RIDGES = (1e-11, 1e-8, 1e-6, 1e-4, 1e-2, 1e-1, 1.0)
CLEAN = 1e-6  # with a smaller share of y's variance left after one step, the data are exact
_CONSECUTIVE = (6, 9, 13, 19)  # windows in which every lag is tried; the ladder skips lag 5
_CYCLE_RIDGES = (1e-4, 1e-2, 0.1, 0.3, 1.0, 3.0)
_FEATURE_LAGS = ((), (0,), (0, 1), (0, 1, 2))
_WIDEST_STENCIL = 4
_MOST_BLOCKS = 3
_WELL_EXPLAINED = 0.01  # of the variance of y: with more left over, small terms cannot matter
_ROUNDING = 1e-16


def ridges(contest: Contest, *offered: float) -> tuple[float, ...]:
    return offered if contest.settings.ridge is None else (contest.settings.ridge,)


def linear(
    contest: Contest, base: Candidate, lags: list[int], x_memory: bool = True
) -> list[Candidate]:
    """With next to no ridge, and with one that suits the number of samples for each term."""
    space = contest.space
    plain = space.with_lags(base, lags, x_memory)
    load = len(space.linear(plain)) / space.samples
    fitting = max(ridge for ridge in RIDGES if ridge <= load) if load > 1e-3 else 1e-6
    return [replace(plain, ridge=ridge) for ridge in ridges(contest, RIDGES[0], fitting)]


def first_memories(contest: Contest, base: Candidate) -> None:
    """The two shortest windows, and every other one back from the longest."""
    windows = contest.space.windows
    for window in windows[:2] + sorted(windows[:1:-2]):
        # The past of x says little that the past of y does not, and can destabilise a closure.
        styles = [linear(contest, base, ladder(window), x_memory) for x_memory in (True, False)]
        contest.enter("memory", [candidate for style in styles for candidate in style])
        contest.best()


def memories(contest: Contest) -> None:
    best, space = contest.best(), contest.space
    if best.recent:
        return
    x_memory = len(best.x_lags) > 1 or not best.y_lags
    offered = [ladder(window) for window in space.windows[::-2][:5]]
    if contest.record.sites == 1:
        offered += [list(range(window + 1)) for window in _CONSECUTIVE if window <= space.depth]
    small = (space.with_lags(best, lags, x_memory) for lags in offered)
    most = max(len(space.linear(space.widest)), space.samples // 50)
    contest.enter("memory", [c for c in small if len(space.linear(c)) <= most])


def drivers(contest: Contest) -> None:
    """The lags of the inputs and of the user's features."""
    space, first = contest.space, contest.settings.first_lag
    if contest.record.n_features:
        best = contest.best()
        offered = [tuple(first + lag for lag in lags) for lags in _FEATURE_LAGS]
        for lags in (lags for lags in offered if max(lags, default=0) <= space.depth):
            short = linear(contest, replace(best, feature_lags=lags), list(range(len(lags) or 1)))
            contest.enter("features", [replace(best, feature_lags=lags), *short])
    if contest.record.n_inputs:
        best = contest.best()
        own = [space.input_lags(ladder(window)) for window in space.windows[::2]]
        contest.enter("inputs", [replace(best, input_lags=lags) for lags in own])


def cycles(contest: Contest, optional: bool) -> None:
    """Which periods the mean follows, and whether the coefficients do."""
    periods = contest.record.periods
    if not periods:
        return
    if optional:
        subsets = [periods, (), *((period,) for period in periods)]
        best = replace(contest.best(), cycle_ridge=None)
        contest.enter("cycles", [replace(best, periods=subset) for subset in subsets])
    best = contest.best()
    short = [linear(contest, best, ladder(w))[-1] for w in contest.space.windows[:2]]
    for base in (best, *short):
        if base.x_lags or base.y_lags:
            # Anomalies have lost their seasonal mean, but may still behave as the season says.
            seasonal_mean = bool(best.periods) or not optional
            base = replace(base, periods=base.periods or periods, seasonal_mean=seasonal_mean)
            contest.enter("cycles", [replace(base, cycle_ridge=r) for r in _CYCLE_RIDGES])


def retimed(contest: Contest, base: Candidate, may_look_ahead: bool = True) -> list[Candidate]:
    """The candidate with each other stepper. One that looks ahead drops the newest lags of x."""
    if contest.settings.stepper != AUTO:
        return []
    variants = []
    for name, stepper in STEPPERS.items():
        if stepper.ahead and not may_look_ahead:
            continue
        variant = replace(base, stepper=name)
        if stepper.ahead and contest.settings.x_lags is None:
            later = tuple(lag for lag in base.x_lags if lag >= stepper.ahead)
            variant = replace(variant, x_lags=later or (stepper.ahead,))
        if name != base.stepper and contest.allows(variant):
            variants.append(variant)
    return variants


def sampling(contest: Contest, retime: bool) -> None:
    """The stepper and the stencil."""
    if retime:  # looking ahead would rule out every nonlinear term of the present, so it comes last
        contest.enter("the stepper", retimed(contest, contest.best(), may_look_ahead=False))
    if contest.settings.neighbours is not None:
        return
    best, usual = contest.best(), contest.space.neighbours
    contest.enter("neighbours", [replace(best, neighbours=count) for count in range(usual + 1)])
    for count in range(usual + 1, min(_WIDEST_STENCIL, contest.record.geometry.widest_reach) + 1):
        best = contest.best()
        narrower = replace(best, neighbours=count - 2)
        gains = narrower in contest.entries and not contest.ties(narrower, best, 0.1)
        if best.neighbours == count - 1 and gains:
            contest.enter("neighbours", [replace(best, neighbours=count)])


def stencils_again(contest: Contest) -> None:
    """Once the products are in, what is left may need the user's features or a wider stencil."""
    best, record = contest.best(), contest.record
    short = len(best.x_lags) + len(best.y_lags) <= 3
    if (
        record.sites == 1
        or not short
        or contest.pool.one_step_errors(best, [best.ridge])[0] > _WELL_EXPLAINED
    ):
        return
    widest = min(_WIDEST_STENCIL, record.geometry.widest_reach)
    reaches = sorted({best.neighbours, widest if contest.settings.neighbours is None else 0} - {0})
    features = sorted({best.feature_lags, contest.space.plainest.feature_lags})
    # Products that were too many to be stable may be so with a larger ridge.
    products = {n: b for n, b in contest.pool.blocks.items() if isinstance(b, Products)}
    most = max((block.size for block in products.values()), default=0)
    forms = [best.nonlinear, *((name,) for name, block in products.items() if block.size == most)]
    for form, reach, lags in product(forms, reaches, features):
        base = replace(best, nonlinear=form, neighbours=reach, feature_lags=lags, fenced=False)
        offered = ridges(contest, *RIDGES[1:3])
        contest.enter("neighbours", [replace(base, ridge=ridge) for ridge in offered])


def polynomials(contest: Contest) -> None:
    """Join nonlinear blocks to the basis one at a time, while each brings a clear gain."""
    blocks = clamped_polynomials(contest.space, contest.trials.horizon)
    contest.pool.share(blocks)
    best, names = contest.best(), list(blocks)
    for name, block in blocks.items():
        if block.embedding.depth <= 1:  # a small closure may do as well as one with memory
            base = replace(best, neighbours=contest.settings.neighbours or 0)
            plain = linear(contest, base, ladder(block.embedding.depth), x_memory=False)[0]
            contest.enter("basis", [plain.joined(name)])
    for _ in range(_MOST_BLOCKS):
        joined = {name: best.joined(name) for name in names}
        contest.enter("basis", joined.values())
        before, best = best, contest.best()
        if before == best or contest.ties(before, best):
            break
        unused = set(names) - set(best.nonlinear)
        names = sorted(unused, key=lambda name: (contest.score(joined[name]), name))[:_MOST_BLOCKS]


def saturation(contest: Contest) -> None:
    if contest.pool.additive and contest.pool.saturated.any():
        contest.enter("a fence", [replace(contest.best(), fenced=True)])


def ridge(contest: Contest) -> None:
    best = contest.best()
    if best.recent or best.precise:
        return
    contest.enter("ridge", [replace(best, ridge=each) for each in ridges(contest, *RIDGES)])
    if is_clean(contest, best) and not contest.settings.cutoff and not contest.settings.rank:
        contest.enter("precision", [replace(best, ridge=ridges(contest, 0.0)[0], precise=True)])


def is_clean(contest: Contest, candidate: Candidate) -> bool:
    errors = contest.pool.one_step_errors(candidate, [max(candidate.ridge, _ROUNDING)])
    return candidate.precise or bool(errors[0] < CLEAN)
