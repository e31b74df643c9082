"""The winner's forecasts of one fold, so that a model of another sort can be judged alike."""

from dataclasses import dataclass

import numpy as np

from missingdyn.learning.search.costs import Test
from missingdyn.learning.search.judge import Judge
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.recipe import Recipe
from missingdyn.learning.search.standings import loss_of
from missingdyn.learning.search.trials import ROUNDING, leads_up_to
from missingdyn.support.arrays import Floats, Ints, Span, evenly

_MOST_STARTS = 200  # with a few dozen, chance moves the score of a chaotic system by a fifth
_BLOCKS = 6


@dataclass(frozen=True)
class HeldOut:
    """Arrays are (value, start, lead), with the leads from 0.

    Attributes:
        fold: The samples that the closure was not fitted to.
        scale: The standard deviation of each value.
    """

    fold: Span
    starts: Ints
    truth: Floats
    forecasts: Floats
    scale: Floats

    def gain_of(self, forecasts: Floats) -> tuple[float, float]:
        """By how much other forecasts score better, and the standard error of that."""
        return loss_of(self._scores(self.forecasts), self._scores(forecasts))

    def _scores(self, forecasts: Floats) -> Floats:
        leads = leads_up_to(self.truth.shape[-1] - 1)
        squares = ((forecasts - self.truth)[..., leads] / self.scale[:, None, None]) ** 2
        errors = np.fmin(squares.mean(axis=0), POLICY.worst_error)
        blocks = np.array_split(errors, min(len(errors), _BLOCKS))
        return np.log([block.mean(axis=0) + ROUNDING for block in blocks]).mean(axis=1)


def held_out(judge: Judge, recipe: Recipe, test: Test) -> HeldOut:
    trials = judge.trials(test)
    record = judge.space.record
    fold = next(iter(trials.starts))
    starts = evenly(trials.starts[fold], _MOST_STARTS)
    leads = np.arange(test.horizon + 1)
    forecasts = trials.forecasts(
        judge.closure(recipe.candidate, fold, recipe.horizon), starts, leads
    )
    shape = (-1, len(starts), len(leads))
    scale = record.statistics[1][: record.nx].repeat(record.sites)
    truth = trials.truth(starts, leads)
    return HeldOut(
        judge.space.folds[fold], starts, truth.reshape(shape), forecasts.reshape(shape), scale
    )
