"""From first guesses to a fit, by continuation in the continuity penalty.

    penalty = σ / q, the noise of a measurement over the gap that is allowed between two intervals

A state depends on about that many samples on either side. With a weak penalty the fit only compares
neighbouring samples, and has no false minima. With a strong one, each run is one solution. See
Ramsay et al., J. R. Stat. Soc. B 69 (2007) 741.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, stream
from missingdyn._util.parallel import Budget, progress_bar
from missingdyn.equations.likelihood import (
    CLEARLY_LIKELIER,
    FIRM,
    STRONGEST,
    Noise,
    correlation_length,
)
from missingdyn.equations.process_noise import Driven, maximum_likelihood, score_of
from missingdyn.equations.shooting import Fit, Linearised, StateJacobian, optimised
from missingdyn.equations.system import variables_of
from missingdyn.equations.term_selection import proposed
from missingdyn.equations.terms import Expression, Library

# The first penalty, and the factor from each to the next.
_WEAKEST = 0.2
_TIGHTENING = 5.0
_CONTINUOUS = 10  # times the nodes of a run; the gaps then add up to less than the error of a start
_STEPS = 12  # of the optimiser, at each penalty on the way
_LAST_STEPS = 60  # of the optimiser, at the end
_PROPOSALS = 3  # of other forms, at each penalty
_FORMS = 8  # that are tried under process noise
_PROBES = 32  # random vectors, which give the degrees of freedom to a few per cent
_LEAST_FACTOR = 1e-3  # on the variance; exact data would make it that of rounding
_CLOSE_RUN = 0.25  # of the variance; a solution that leaves less still follows the data
_VERY_CLOSE = 0.01  # of the variance
_SETTLED = 0.02  # the change of any weight below which the noise and the fit agree
_ROUNDS = 5  # of the fit and the noise in turn, at the end
_HINT = 1.0  # of deviance: if open gaps gain so much, process noise is tried
_WORTH_A_STATE = 2.0  # of deviance, for each size of process noise and once more, as in AIC
_REFUTED = 0.5  # of the least cost among the draws
_LOOSE = 5.0  # the strongest penalty whose gaps serve as a first guess of process noise
_OPEN_GAPS = 0.2  # of the cost; with more in the gaps, the intervals are not one solution


@dataclass(frozen=True)
class Stage:
    """The best fit at one penalty.

    Attributes:
        assumed: The noise that it was fitted with, times the factor that suits its whole cost.
        noise: The noise that its measurements show.
        deviance: Minus twice the log of its likelihood.
    """

    fit: Fit
    assumed: Noise
    noise: Noise
    penalty: float
    deviance: float

    @property
    def reweighted(self) -> Fit:
        return self.fit.weighted(self.noise)


@dataclass(frozen=True)
class Completion:
    """The fit that is kept, and its noise.

    Attributes:
        penalty: Its continuity penalty if its runs are not single solutions, and otherwise None.
        leaves_something: Whether the equations and the noise that the user named clearly fail.
        driven: With process noise, its maximum of the likelihood.
    """

    fit: Fit
    noise: Noise
    penalty: float | None
    leaves_something: bool
    driven: Driven | None = None


class Continuation:
    """`variable_of` numbers the variable of each measured state. `own` has the user's formulas."""

    def __init__(
        self, variable_of: Ints, own: Mapping[str, Sequence[Expression]], budget: Budget
    ) -> None:
        self.variable_of = variable_of
        self.variables = [np.flatnonzero(variable_of == k) for k in np.unique(variable_of)]
        self.own = own
        self.budget = budget

    def completed(
        self, fit: Fit, noise: Noise, groups: Sequence[Ints], decides: bool
    ) -> Completion:
        """The states of each group share a size of process noise, if that is found to be there."""
        attempts: list[list[Stage]] = []
        with progress_bar(desc="completing the equations", unit=" fits") as bar:
            for start, weakest in self._starts(fit, noise):
                attempts.append(self._tightened(start, noise, weakest, bar))
                last = attempts[-1][-1]
                if weakest == FIRM:  # it may have a false minimum, unless the fit is close
                    is_best = _follows(last.fit, _VERY_CLOSE)
                else:
                    is_best = _likely(attempts[-1])[-1] is last
                is_good = is_best and _ends_continuous(attempts[-1]) and _follows(last.fit)
                if is_good or self.budget.spent():
                    break
        best = min(chain(*attempts), key=lambda stage: stage.deviance)
        if groups and not decides:
            return self._driven(self._sized(best, groups), groups, False)
        ends = [stages[-1] for stages in attempts if _ends_continuous(stages)]
        if not ends and groups and not self.budget.spent():
            return self._driven(self._sized(best, groups), groups, True)
        chosen = min(ends, key=lambda stage: stage.deviance) if ends else self._likeliest_near(best)
        gain = 0.0 if chosen.fit.is_exact else chosen.deviance - best.deviance
        chosen = self._settled(chosen)
        is_correlated = correlation_length(chosen.fit.misfits, fit.problem.intervals) > 1
        is_suspect = (gain > _HINT or is_correlated) and not chosen.fit.is_exact
        if groups and is_suspect and not self.budget.spent():
            sized = self._sized(best, groups)
            if not _refutes(chosen.fit, sized.fit):
                found = self._driven(sized, groups, True)
                gain = score_of(chosen.fit, chosen.noise) - score_of(found.fit, found.noise)
                if gain > _WORTH_A_STATE * (1 + len(groups)):
                    return replace(found, leaves_something=gain > CLEARLY_LIKELIER)
        penalty = None if ends else chosen.penalty
        return Completion(chosen.fit, chosen.noise, penalty, gain > CLEARLY_LIKELIER or not ends)

    def _settled(self, stage: Stage) -> Stage:
        """Fit again until the weights are those of the noise that the residuals show."""
        for _ in range(_ROUNDS):
            before, after = (f.problem.weights.nodes for f in (stage.fit, stage.reweighted))
            is_settled = stage.fit.has_converged and np.allclose(after, before, _SETTLED, 0)
            if is_settled or self.budget.spent():
                break
            stage = self._stage(stage.fit, stage.noise, stage.penalty, _LAST_STEPS)
        return stage

    def _sized(self, stage: Stage, groups: Sequence[Ints]) -> Driven:
        """The likeliest process noise for the values of this stage."""
        measured = len(self.variable_of)
        noise = stage.assumed
        loose = noise.tied(min(stage.penalty, _LOOSE), measured).jump
        process = np.zeros(len(noise.spread))
        for group in groups:
            process[group] = loose * noise.spread[group] / np.sqrt(noise.usual_length)
        noise = replace(noise.tied(STRONGEST, measured), process=process)
        return maximum_likelihood(stage.fit, noise, (self.variables, groups), self.budget, True)

    def _driven(self, first: Driven, groups: Sequence[Ints], is_unasked: bool) -> Completion:
        """With process noise. The terms must earn their place again under that likelihood."""
        best = maximum_likelihood(first.fit, first.noise, (self.variables, groups), self.budget)
        tried = {_forms(best.fit)}
        while best.fit.problem.system.terms and not self.budget.spent() and len(tried) < _FORMS:
            other = best.without_its_weakest()
            if other is None or _forms(other) in tried:
                other = proposed(best.fit, self.libraries(best.fit), self.budget).fit
            if _forms(other) in tried or not np.isfinite(other.cost):
                break
            tried.add(_forms(other))
            found = maximum_likelihood(other, best.noise, (self.variables, groups), self.budget)
            if score_of(found.fit, found.noise) < score_of(best.fit, best.noise):
                best = found
        return Completion(best.fit, best.noise, None, is_unasked, best)

    def libraries(self, fit: Fit) -> list[Library]:
        intervals = fit.problem.intervals
        variables = variables_of(fit.states, intervals.times, intervals.inputs)
        return [
            Library.of(term, variables[list(term.reads)], self.own.get(term.name, ()))
            for term in fit.problem.system.terms
        ]

    def _starts(self, fit: Fit, noise: Noise) -> Iterator[tuple[Fit, float]]:
        """First fits, each with the penalty to begin at. The user's own guess comes first."""
        has_hidden = fit.states.shape[1] > len(self.variable_of)
        # A weak penalty has no false minima, but it says little of a hidden state or of noisy ones.
        for weakest in (FIRM, _WEAKEST) if has_hidden else (_WEAKEST, FIRM):
            yield fit, weakest
        system = fit.problem.system
        if system.parameters and not system.is_solver:
            # One Euler step is linear in most parameters, so it finds them from any guess.
            weak = _weighted(fit, noise.tied(_WEAKEST**2, len(self.variable_of)))
            euler = weak.with_problem(system=replace(system, is_rough=True))
            rough = optimised(euler, self.budget, _STEPS).with_problem(system=system)
            if rough.cost < weak.cost / 2:
                yield rough, _WEAKEST

    def _tightened(self, fit: Fit, noise: Noise, weakest: float, bar: Any) -> list[Stage]:
        """Up to continuous runs, unless the states lose the measurements on the way."""
        strongest = _continuous(fit)
        count = int(np.ceil(np.log(strongest / min(weakest, strongest)) / np.log(_TIGHTENING)))
        stages: list[Stage] = []
        for penalty in np.geomspace(strongest, weakest, count + 1)[::-1]:
            stages.append(self._stage(fit, noise, penalty, _STEPS))
            fit = stages[-1].fit
            noise = stages[-1].noise
            bar.update()
            is_likely = weakest < FIRM and _likely(stages)[-1] is stages[-1]
            if self.budget.spent() or not (is_likely or _follows(fit)):
                break
        return stages

    def _likeliest_near(self, best: Stage) -> Stage:
        """Between the penalties that were tried, and below them."""
        for factor in (_TIGHTENING**0.5, _TIGHTENING**0.25):
            for penalty in (best.penalty / factor, best.penalty * factor):
                if self.budget.spent():
                    return best
                other = self._stage(best.fit, best.noise, penalty, _STEPS)
                if other.deviance < best.deviance:
                    best = other
                    break
        return best

    def _stage(self, fit: Fit, noise: Noise, penalty: float, steps: int) -> Stage:
        """Fit at one penalty, try other forms of the terms, and estimate the noise anew."""
        noise = noise.tied(penalty, len(self.variable_of))
        fit = optimised(_weighted(fit, noise), self.budget, steps)
        tried: set[object] = set()
        for _ in range(_PROPOSALS):
            if not fit.problem.system.terms or (self.budget.spent() and tried):
                break
            proposal = proposed(fit, self.libraries(fit), self.budget)
            forms = _forms(proposal.fit)
            if forms in tried or not np.isfinite(proposal.fit.cost):
                break
            tried.add(forms)
            is_new = forms != _forms(fit)
            other = optimised(proposal.fit, self.budget, steps)
            # The linear problem can mislead if the other form lies far away.
            margin = 1 + CLEARLY_LIKELIER / proposal.samples
            if other.cost > margin * max(proposal.predicted, fit.cost):
                break
            fit = other
            if not is_new:
                break
        linear = Linearised(fit)
        intervals = fit.problem.intervals
        deviance = deviance_of(fit, linear.by_states) + linear.fixed_values(fit) * np.log(
            intervals.count
        )
        freedom = _freedom(fit, linear)
        length = correlation_length(fit.misfits, intervals)
        assumed = noise.scaled(np.sqrt(_factor_on_variance(fit)))
        noise = noise.updated(intervals, fit.states, freedom, self.variable_of, length)
        return Stage(fit, assumed, noise.tied(penalty, len(self.variable_of)), penalty, deviance)


def _weighted(fit: Fit, noise: Noise) -> Fit:
    intervals = fit.problem.intervals
    middle = len(fit.states) // 2
    place = fit.states[middle], intervals.inputs[middle], intervals.times, fit.values
    return fit.with_problem(system=fit.problem.system.resolving_pulses(*place)).weighted(noise)


def _forms(fit: Fit) -> tuple[object, ...]:
    return tuple(term.bends or term.formulas for term in fit.problem.system.terms)


def _likely(stages: Sequence[Stage]) -> list[Stage]:
    least = min(stage.deviance for stage in stages)
    return [stage for stage in stages if stage.deviance <= least + CLEARLY_LIKELIER]


def _continuous(fit: Fit) -> float:
    return min(_CONTINUOUS * fit.problem.intervals.longest_run, STRONGEST)


def _ends_continuous(stages: Sequence[Stage]) -> bool:
    """Whether single solutions are likely or, though they are not, still follow the data."""
    last = stages[-1]
    if last.penalty < _continuous(last.fit):
        return False
    return _likely(stages)[-1] is last or (_follows(last.fit) and _has_small_gaps(last.fit))


def _follows(fit: Fit, share: float = _CLOSE_RUN) -> bool:
    """Whether the states leave little of the measurements' variance."""
    measured = fit.problem.intervals.measured
    varies = np.fmax.reduce(measured) > np.fmin.reduce(measured)
    left = np.nanmean((fit.states - measured)[:, varies] ** 2, axis=0)
    return bool(np.mean(left / np.nanvar(measured[:, varies], axis=0)) < share)


def _has_small_gaps(fit: Fit) -> bool:
    gaps = fit.residuals[fit.states.size :]
    return bool(gaps @ gaps < _OPEN_GAPS * fit.cost)


def _refutes(single: Fit, driven: Fit) -> bool:
    """Whether single solutions stay far closer to the data than that process noise would let them.

    Then it stands in for an error of the equations, and is no white noise. This is a parametric
    bootstrap of the cost, on the linearised problem.
    """
    weights = single.problem.weights
    problem = driven.problem
    rng = stream(0, "bootstrap")
    ratios = weights.nodes / np.where(problem.intervals.is_measured, problem.weights.nodes, np.inf)
    at_nodes = ratios[..., None] * rng.normal(size=(*ratios.shape, _PROBES))
    draws = rng.normal(size=(*weights.continuity.shape[:2], _PROBES))
    at_gaps = weights.continuity @ np.linalg.solve(problem.weights.continuity, draws)
    left = _left_of(single, Linearised(single), np.vstack([at_nodes, at_gaps]).reshape(-1, _PROBES))
    return bool(single.cost - weights.scatter < _REFUTED * (left**2).sum(axis=0).min())


def deviance_of(fit: Fit, by_states: StateJacobian) -> float:
    """By Laplace's method, with the states integrated out and the best factor on all the noise."""
    factor = _factor_on_variance(fit)
    misfit = fit.cost / factor + _free_residuals(fit) * np.log(factor)
    return float(misfit + fit.problem.weights.log_determinant + by_states.log_determinant)


def _free_residuals(fit: Fit) -> int:
    intervals = fit.problem.intervals
    return max(intervals.count - intervals.free_starts, 1)


def _factor_on_variance(fit: Fit) -> float:
    return max(fit.cost / _free_residuals(fit), _LEAST_FACTOR)


def _freedom(fit: Fit, linear: Linearised) -> Floats:
    """The share of each measurement's variance that stays in its residual, (node, state).

    It is the variance of what the fit would leave of pure noise.
    """
    probes = stream(0, "freedom").choice([-1.0, 1.0], (len(fit.residuals), _PROBES))
    left = _left_of(fit, linear, probes)
    return (left[: fit.states.size] ** 2).mean(axis=1).reshape(fit.states.shape)


def _left_of(fit: Fit, linear: Linearised, residuals: Floats) -> Floats:
    """What no change of the states and the values can make of each column."""
    left = linear.by_states.left_by(residuals)
    if len(fit.values):
        lengths = np.linalg.norm(linear.columns, axis=0) + np.finfo(float).tiny
        roughness = np.diag(np.sqrt(fit.problem.system.ridges))
        matrix = np.vstack([linear.columns, roughness]) / np.hypot(lengths, roughness.diagonal())
        padded = np.pad(left, [(0, len(lengths)), (0, 0)])
        left = (padded - matrix @ np.linalg.lstsq(matrix, padded)[0])[: len(left)]
    return left
