"""Maximum likelihood under process noise, by the innovations of a Kalman filter.

    deviance = Σ e² / S + log S,   with e a measurement less its prediction, and S its variance

Least squares alone would leave out log S, and so favour values that widen the predictions. The
filter is linearised about the smoothed states of multiple shooting, and the deviance is minimised
by Fisher scoring. See Harvey, Forecasting, Structural Time Series Models and the Kalman Filter
(1989), section 3.4.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, chunks
from missingdyn._util.parallel import Budget
from missingdyn.equations.integrator import Tolerance
from missingdyn.equations.likelihood import LEAST_NOISE, Noise, as_diagonals
from missingdyn.equations.shooting import (
    Fit,
    Linearised,
    bounded_solution,
    derivatives,
    optimised,
    prior_weights,
    room_of,
    standard_root,
)

_STEPS = 30
_SIZING_STEPS = 5  # with the values fixed, which gives only a first guess of the noise
_VAGUER = 10.0  # than the prior of multiple shooting, which must also hold the optimiser
_HALVINGS = 4
_SMOOTHING_STEPS = 4
_SMALL_GAIN = 0.05  # of deviance
_NUDGE = 0.05  # of a value's error if all others were known, and of a variance
_CHANGE_OF_VARIANCE = (-0.9, 9.0)  # the least and the most in one step, as shares of it
_TOLERANCE = 1e-6  # of a state's size; the integrator's error must not pass for information
_VALUES_AT_ONCE = 4_000_000  # of the growth matrices of all variants


class Innovations(NamedTuple):
    """`errors` and `variances` are (variant, measurement). Each stands for `counts` of them."""

    errors: Floats
    variances: Floats
    counts: Floats

    @property
    def deviance(self) -> float:
        """Of the first variant."""
        terms = self.errors[0] ** 2 / self.variances[0] + np.log(self.variances[0])
        total = float(self.counts @ terms)
        return total if np.isfinite(total) else np.inf


@dataclass(frozen=True)
class Driven:
    """`information` is a root of Fisher's, for the values and then the variances of the noise."""

    fit: Fit
    noise: Noise
    information: Floats

    @property
    def covariance(self) -> Floats:
        """Of the values. It allows for the error of the noise's sizes."""
        root = standard_root(self.fit, self.information)[: len(self.fit.values)]
        return root @ root.T

    def without_its_weakest(self) -> Fit | None:
        """Without the formula or curve that Wald's test finds least needed, if it may not be."""
        fit = self.fit
        system = fit.problem.system
        covariance = self.covariance
        price = 2 * np.log(fit.problem.intervals.count)
        found = []
        for k, (term, place) in enumerate(zip(system.terms, system.places, strict=True)):
            every = np.arange(place.start, place.stop)
            for own in [every] if term.spline else every[:, None]:
                values = fit.values[own]
                wald = values @ np.linalg.solve(covariance[np.ix_(own, own)], values)
                found.append((wald / (len(term.formulas) if term.spline else 1), k, own))
        if not found or min(found, key=lambda each: each[0])[0] > 2 * price:
            return None
        _, k, own = min(found, key=lambda each: each[0])
        terms = list(system.terms)
        kept = [f for j, f in enumerate(terms[k].formulas, system.places[k].start) if j not in own]
        terms[k] = replace(terms[k], formulas=tuple(kept), spline=None, ridge=0.0)
        problem = replace(fit.problem, system=system.with_terms(terms))
        return Fit(problem, np.delete(fit.values, own), fit.states)


def score_of(fit: Fit, noise: Noise) -> float:
    """The deviance, with the price that the choice of terms puts on each value."""
    price = 2 * Linearised(fit).fixed_values(fit) * np.log(fit.problem.intervals.count)
    return _deviance(fit, noise) + float(price)


def _deviance(fit: Fit, noise: Noise) -> float:
    if not np.isfinite(fit.cost):
        return np.inf
    roughness = float(fit.problem.system.ridges @ fit.values**2)
    return innovations([(fit, noise)]).deviance + roughness


def maximum_likelihood(
    fit: Fit,
    noise: Noise,
    groups: tuple[Sequence[Ints], Sequence[Ints]],
    budget: Budget,
    fixed_values: bool = False,
) -> Driven:
    """The states of each group share a size: of measurement noise, and then of process noise."""
    measured, driven = groups
    measured = [group for group in measured if not noise.is_given[group[0]]]
    count = len(fit.values)
    sizes = len(measured) + len(driven)

    def changed(noise: Noise, shares: Floats) -> Noise:
        """Each variance grows by its share."""
        share = noise.share.copy()
        process = noise.process.copy()
        for k, group in enumerate([*measured, *driven]):
            (share if k < len(measured) else process)[group] *= np.sqrt(1 + shares[k])
        return replace(noise, share=np.maximum(share, LEAST_NOISE), process=process)

    def smoothed(fit: Fit, noise: Noise) -> Fit:
        weights = fit.weighted(noise).problem.weights
        error, sizes, _ = weights.tolerance
        tolerance = Tolerance(error if fixed_values else error.clip(max=_TOLERANCE * sizes), sizes)
        fit = fit.with_problem(weights=weights._replace(tolerance=tolerance)).within_domain()
        if not np.isfinite(fit.cost):
            return fit
        return optimised(fit, budget, _SMOOTHING_STEPS, fixed_values=True)

    fit = smoothed(fit, noise)
    has_converged = False
    for _ in range(_SIZING_STEPS if fixed_values else _STEPS):
        linear = Linearised(fit)
        fit = fit.rescaled(linear)
        roughness = np.sqrt(fit.problem.system.ridges)
        lengths = np.linalg.norm(linear.columns, axis=0)
        priors = prior_weights(fit, lengths)
        room = room_of(fit)
        nudges = _NUDGE / (lengths + roughness + priors)
        nudges = np.where(nudges < room[1], nudges, -nudges)
        variants = [(fit, noise)]
        for each in np.diag(nudges):
            variants.append(
                (fit if fixed_values else replace(fit, values=fit.values + each), noise)
            )
        variants += [(fit, changed(noise, each)) for each in _NUDGE * np.eye(sizes)]
        found = innovations(variants)
        information, target = _scoring(found, np.append(nudges, np.full(sizes, _NUDGE)))

        penalties = np.diag(np.append(np.hypot(roughness, priors), np.full(sizes, LEAST_NOISE)))
        pull = (
            np.append(roughness**2 * fit.values * (not fixed_values), np.zeros(sizes))
            / penalties.diagonal()
        )
        matrix = np.vstack([information, penalties])
        target = np.append(target, -pull)
        room = np.hstack([room, np.outer(_CHANGE_OF_VARIANCE, np.ones(sizes))])
        change = bounded_solution(matrix, target, room)
        change[:count] *= not fixed_values
        has_converged = target @ target - np.sum((matrix @ change - target) ** 2) < _SMALL_GAIN
        if has_converged or budget.spent():
            break
        before = found.deviance + roughness**2 @ fit.values**2
        for step in change / 2.0 ** np.arange(_HALVINGS)[:, None]:
            other_noise = changed(noise, step[count:])
            states = fit.states + linear.responses @ step[:count]
            other = smoothed(fit.moved(fit.values + step[:count], states), other_noise)
            gain = before - _deviance(other, other_noise)
            if gain > 0:
                fit = other
                noise = other_noise
                break
        has_converged = gain < _SMALL_GAIN
        if has_converged:
            break
    return Driven(replace(fit, has_converged=bool(has_converged)), noise, information)


def _scoring(found: Innovations, nudges: Floats) -> tuple[Floats, Floats]:
    """The least-squares problem whose solution is a step of Fisher scoring, as a triangle."""
    errors, variances, counts = found
    weights = np.sqrt(counts / variances[0])
    halves = np.sqrt(counts / 2)
    of_means = (errors[1:] - errors[0]) * weights
    of_variances = (variances[1:] / variances[0] - 1) * halves
    columns = np.nan_to_num(np.hstack([of_means, of_variances]) / nudges[:, None])
    target = np.append(-errors[0] * weights, (errors[0] ** 2 / variances[0] - 1) * halves)
    triangle = np.asarray(np.linalg.qr(np.vstack([columns, target]).T, mode="r"))
    return triangle[:, :-1], triangle[:, -1]


def innovations(variants: Sequence[tuple[Fit, Noise]], from_starts: bool = False) -> Innovations:
    """Of fits that have the same states. `from_starts` takes the first of each run for known."""
    fit = variants[0][0]
    each = fit.states.size * fit.states.shape[1]
    parts = chunks([(0, len(variants))], max(1, _VALUES_AT_ONCE // each))
    found = [_filtered(variants[first:stop], from_starts) for first, stop in parts]
    errors, variances, counts = zip(*found, strict=True)
    return Innovations(np.vstack(errors), np.vstack(variances), counts[0])


@np.errstate(all="ignore")
def _filtered(variants: Sequence[tuple[Fit, Noise]], from_starts: bool) -> Innovations:
    """The filter's state is the departure from the fitted one, for all variants at once."""
    first = variants[0][0]
    intervals = first.problem.intervals
    states = first.states
    fits = {id(fit): fit for fit, _ in variants}
    growths = {key: derivatives(fit, None)[0] for key, fit in fits.items()}
    growth = np.stack([growths[id(fit)] for fit, _ in variants], axis=1)
    drift = np.stack([fit.ends - states[intervals.starts + 1] for fit, _ in variants], axis=1)
    added = np.stack(
        [n.covariances(fit.problem.system, fit.values, intervals, states) for fit, n in variants], 1
    )
    of_one = np.stack([noise.deviations(intervals, states) ** 2 for _, noise in variants], axis=-1)
    of_mean = of_one / intervals.repeats[..., None]
    misfits = intervals.measured - states
    vague = (_VAGUER * variants[0][1].start_deviations) ** 2 * (not from_starts)
    guesses = (first.problem.weights.targets - states) * (not from_starts)

    errors = []
    variances = []
    measured = [np.flatnonzero(row).tolist() for row in intervals.is_measured]
    firsts = set(intervals.firsts.tolist())
    interval = 0
    for node, seen in enumerate(measured):
        if node in firsts:
            mean = np.tile(guesses[node], (len(variants), 1))
            covariance = as_diagonals(np.tile(vague, (len(variants), 1)))
        else:
            matrix = growth[interval]
            mean = (matrix @ mean[..., None])[..., 0] + drift[interval]
            covariance = matrix @ covariance @ matrix.swapaxes(1, 2) + added[interval]
            covariance = (covariance + covariance.swapaxes(1, 2)) / 2
            interval += 1
        for state in seen:
            errors.append(misfits[node, state] - mean[:, state])
            variances.append(np.abs(covariance[:, state, state]) + of_mean[node, state])
            gain = covariance[:, state] / variances[-1][:, None]
            mean = mean + gain * errors[-1][:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, state]

    # The likelihood is that given each run's first measurements, which only find its start.
    run = intervals.run[np.nonzero(intervals.is_measured)[0]]
    free = 0 if from_starts else intervals.free_starts // len(firsts)
    counts = np.arange(len(run)) - np.searchsorted(run, run) >= free

    # The scatter of replicates about their mean tells of the measurement noise alone.
    several = intervals.repeats > 1
    freedom = intervals.repeats[several] - 1
    scatter = np.sqrt(intervals.scatter[several] / freedom)[:, None].repeat(len(variants), axis=1)
    return Innovations(
        np.vstack([errors, scatter]).T,
        np.vstack([variances, of_one[several]]).T + TINY,
        np.append(counts, freedom),
    )
