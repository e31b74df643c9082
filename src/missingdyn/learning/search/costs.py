"""One estimate of what a run costs, which sizes every round. It counts work, and reads no clock.

A step costs a few calls from Python, whatever its size, and then some work for each value.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.support.simd import LANES, padded

# The places of the rounds in the pairs of `POLICY`.
EARLY = 0
LAST = 1
_STAGES = 4  # of a step of Runge and Kutta; a user's own stepper is taken to have as many
_FEWEST_STARTS = 2


@dataclass(frozen=True)
class Test:
    """Forecasts of held-out folds, by which the candidates of a round are compared.

    Attributes:
        folds: How many take a turn.
        starts: In each of them.
        horizon: The steps of a forecast.
        whole_steps: The most steps of a run through a whole fold or trajectory; 0 for none.
    """

    folds: int
    starts: int
    horizon: int
    whole_steps: int = 0
    is_last: bool = False


@dataclass(frozen=True)
class Costs:
    """How many values and calls a step of this record takes, and so how large a test can be."""

    space: Space

    @property
    def values(self) -> int:
        return int(self.space.record.x[..., 0].size)

    @property
    def calls(self) -> int:
        """In each step."""
        dynamics = self.space.dynamics
        return 1 + _STAGES * dynamics.substeps * dynamics.interpreted

    @property
    def longest_horizon(self) -> int:
        """A forecast must fit in a fold, and the fewest forecasts in the work of an early round."""
        shortest, longest = POLICY.horizons
        affordable = int(POLICY.value_steps[EARLY]) // (_FEWEST_STARTS * self.values)
        return max(1, min(longest, self.space.room, max(shortest, affordable)))

    @property
    def free_runs_are_cheap(self) -> bool:
        """Whether the work of one lets it last for as many steps as would show anything."""
        return self.values * POLICY.free_horizons * POLICY.horizons[1] < POLICY.free_value_steps / 2

    def test(self, stage: int, horizon: int, with_whole_runs: bool) -> Test:
        """The largest test that a stage, `EARLY` or `LAST`, affords up to this horizon."""
        if with_whole_runs:
            horizon = min(horizon, POLICY.horizon_beside_whole_runs)
        steps_of_two_folds = POLICY.calls[stage] // (2 * self.calls)
        horizon = min(horizon, max(POLICY.horizons[0], steps_of_two_folds))
        folds = self._folds(stage, horizon)
        starts = max(_FEWEST_STARTS, self._starts(stage, horizon) // folds)
        if starts > LANES:
            starts = padded(starts)
        whole_steps = 0
        if with_whole_runs:
            by_calls = 2 * POLICY.calls[stage] // self.calls
            by_values = int(POLICY.value_steps[stage] / self.values)
            whole_steps = max(horizon, min(by_calls, by_values))
        return Test(folds, starts, horizon, whole_steps, is_last=stage == LAST)

    def _folds(self, stage: int, horizon: int) -> int:
        """As many as hold ample samples, if the calls allow; at least two in the last test."""
        space = self.space
        repeats_among_sites = space.record.sites ** (1 - POLICY.site_worth)
        in_a_fold = space.samples / len(space.folds) / repeats_among_sites
        needed = ceil(POLICY.ample_samples[stage] / in_a_fold)
        affordable = POLICY.calls[stage] // (self.calls * horizon)
        fewest = 2 if stage == LAST else 1
        return int(np.clip(min(needed, affordable), fewest, len(space.folds)))

    def _starts(self, stage: int, horizon: int) -> int:
        """In all folds together. Short forecasts get more."""
        starts = POLICY.starts[stage] * max(1, POLICY.short_horizon // horizon)
        starts = min(starts, int(POLICY.value_steps[stage]) // (horizon * self.values))
        if self.space.dynamics.takes_one_state:
            return min(starts, POLICY.slow_steps // horizon)
        return starts
