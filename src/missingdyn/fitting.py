"""Fit the closure that fixed settings describe."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from missingdyn.arrays import Floats, Ints
from missingdyn.bases import Basis, Term
from missingdyn.bases.hermite import Hermite, check_size, term_count
from missingdyn.bases.pod import Pod
from missingdyn.closure import Closure
from missingdyn.embedding import Embedding
from missingdyn.errors import InputError
from missingdyn.estimator import Problem, Regression, Sums, per_site, solve
from missingdyn.limits import check_terms
from missingdyn.progress import track
from missingdyn.record import Record, Span
from missingdyn.residuals import fit_noise
from missingdyn.settings import Settings

_ESCAPE = 100  # standard deviations from the mean at which a member has diverged
_DEFAULT_RIDGE = {"pod": 1e-6, "hermite": 1e-6, "polynomial": 0.0, "narma": 0.0}
_DEFAULT_DEGREE = {"hermite": 5, "polynomial": 5, "narma": 3}


def fit_closure(record: Record, settings: Settings) -> Closure:
    groups = _groups(record, settings)
    spans = record.spans(max(embedding.depth for embedding, _ in groups))
    sites, moving_average = np.arange(record.sites), np.zeros(record.ny)
    ridge = _DEFAULT_RIDGE[settings.basis] if settings.ridge is None else settings.ridge
    regressions = []
    for own in track([sites] if settings.pooled else sites[:, None].tolist(), "fitting"):
        terms: list[Term] = []
        for embedding, outputs in groups:
            bases = _bases(record, embedding, settings, spans, np.asarray(own))
            problem = Problem(record, bases, outputs, np.asarray(own))
            _check_enough(problem, spans, settings)
            if settings.basis == "narma":
                moving_average[outputs], sums = _moving_average(problem, spans)
            else:
                sums = problem.sums(spans)
            terms += problem.terms(
                *solve(sums, len(outputs), ridge, settings.cutoff, settings.rank)
            )
        regressions.append(Regression(record.ny, tuple(terms)))
    closure = bare(record, per_site(regressions), guard=settings.basis == "hermite")
    if settings.noise != "none":
        noise = fit_noise(record, closure, settings, moving_average)
        closure = replace(closure, noise=noise)
    return closure


def bare(record: Record, mean: Regression, guard: bool = False) -> Closure:
    """A closure without noise. `guard` keeps its y within the range of the data."""
    centre, scale = (statistic[: record.nx] for statistic in record.statistics)
    x_range = centre + _ESCAPE * np.array([[-1], [1]]) * scale
    if not guard:
        return Closure(mean, x_range)
    y = record.values[record.nx :]
    return Closure(mean, x_range, np.stack([f(y, axis=(1, 2)) for f in (np.nanmin, np.nanmax)]))


def ring_offsets(record: Record, neighbours: int) -> range:
    if 2 * neighbours + 1 > record.sites:
        raise InputError(
            f"neighbours = {neighbours} needs a ring of {2 * neighbours + 1} sites, and there are "
            f"{record.sites}. Lower it, or give --periodic."
        )
    return range(-neighbours, neighbours + 1)


def _groups(record: Record, settings: Settings) -> list[tuple[Embedding, Ints]]:
    """Each regression's delay vector, and the channels of y that it predicts."""
    x_lags, y_lags = settings.x_lags or [], settings.y_lags or []
    offsets = ring_offsets(record, settings.neighbours or 0)
    inputs: list[tuple[Sequence[int], Ints]] = [(range(record.nx), np.arange(record.ny))]
    if settings.pairs:
        if len(settings.pairs) != record.ny or not set(settings.pairs) <= set(range(record.nx)):
            raise InputError(
                f"pairs needs {record.ny} entries, each from 0 to {record.nx - 1}: "
                "a channel of x for each channel of y."
            )
        inputs = [([x], np.array([y])) for y, x in enumerate(settings.pairs)]
    taps = (len(inputs[0][0]) * len(x_lags) + len(inputs[0][1]) * len(y_lags)) * len(offsets)
    check_terms(taps, "Lower -m or -n, or leave them on auto, which spaces lags sparsely.")
    return [
        (Embedding.of(xs, x_lags, offsets) + Embedding.of(record.nx + ys, y_lags, offsets), ys)
        for xs, ys in inputs
    ]


def _bases(
    record: Record, embedding: Embedding, settings: Settings, spans: list[Span], sites: Ints
) -> list[Basis]:
    if not len(embedding):
        return []
    if settings.basis == "pod":
        return [Pod.of(embedding, record)]
    degree = settings.degree or _DEFAULT_DEGREE[settings.basis]

    def polynomials(of: Embedding, reach: float | None = None) -> Hermite:
        total = len(of) > 2 if settings.total_degree is None else settings.total_degree
        check_size(len(of), degree, total)
        return Hermite.of(of, of.sample(record, spans, sites), degree, total, reach)

    if settings.basis == "narma":
        of_x = embedding.taps[:, 0] < record.nx
        powers = [polynomials(Embedding(tap[None]), np.inf) for tap in embedding.taps[of_x]]
        return [Pod.of(Embedding(embedding.taps[~of_x]), record), *powers]
    if settings.degree is None:  # the highest degree, up to the default, that stays small
        most = min(500, len(sites) * sum(stop - start for start, stop in spans) // 20)
        while degree > 2 and term_count(len(embedding), degree, True) > most:
            degree -= 1
    return [polynomials(embedding, np.inf if settings.basis == "polynomial" else None)]


def _check_enough(problem: Problem, spans: list[Span], settings: Settings) -> None:
    samples = len(problem.sites) * sum(stop - start for start, stop in spans)
    if samples <= problem.size + 1 and not (settings.ridge or settings.rank):
        raise InputError(
            f"The record is too short: it gives {samples} windows for {problem.size} terms. "
            "Lower -m, -n or --degree, set --ridge, or give more data."
        )


def _moving_average(problem: Problem, spans: list[Span]) -> tuple[float, Sums]:
    """Conditional least squares for MA(1) errors: undo the average, then regress as usual."""
    from scipy.optimize import minimize_scalar
    from scipy.signal import lfilter

    targets = len(problem.outputs)

    def sums_for(weight: float) -> Sums:
        sums = Sums.zeros(problem.size + targets)
        for rows in problem.feature_blocks(spans):
            # Times (1 + weight), so that the constant, and with it the intercept, stays as it is.
            undone = lfilter([1 + weight], [1, weight], rows)[..., min(50, rows.shape[-1] // 4) :]
            sums.add(undone.reshape(len(rows), -1))
        return sums

    def innovation_variance(weight: float) -> float:
        sums = sums_for(weight)
        coefficients, intercept = solve(sums, targets, 0.0)
        error: Floats = np.hstack([-coefficients, np.eye(targets)])
        squares = np.trace(error @ sums.second @ error.T) / sums.count - intercept @ intercept
        return squares / (1 + weight) ** 2

    best = minimize_scalar(innovation_variance, bounds=(-0.9, 0.9), options={"xatol": 0.02})
    return best.x, sums_for(best.x)
