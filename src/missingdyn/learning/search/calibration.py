"""Choose the form and the size of the winner's noise by its held-out ensembles."""

from dataclasses import replace

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.noises.protocol import NoiseLaw as Noise
from missingdyn.learning.noise import with_noise
from missingdyn.learning.search.contest import Contest
from missingdyn.learning.search.free_runs import Climate
from missingdyn.learning.search.trials import Trials, ties
from missingdyn.support.arrays import Floats

_ROUNDS = 4
_FLAT_ENOUGH = 0.02
_FACTORS = (0.1, 10.0)  # beyond these, the size of the noise is not what is wrong


def calibrated(
    contest: Contest, held_out: dict[int, Closure], closure: Closure, climate: Climate, terms: int
) -> tuple[Closure, float]:
    """The closure with the best noise, white in a tie, that keeps its climate; and the scaling."""
    assert closure.noise is not None
    noises = [closure.noise]
    if closure.noise.description != "white":
        white = with_noise(closure, contest.record, replace(contest.settings, noise="white")).noise
        assert white is not None
        noises.insert(0, white)
    tried = [(noise, *_flattening(contest.trials, held_out, noise)) for noise in noises]
    if not ties(tried[0][2], tried[-1][2]):
        del tried[0]
    for noise, factor, _ in tried:
        if noise is closure.noise and factor == 1:
            break
        scaled = replace(closure, noise=_inflated(noise, factor))
        changed = contest.free_runs.climate(scaled, terms)
        if changed.kept or (not climate.kept and changed.error <= climate.error + climate.floor):
            return scaled, factor
    return closure, 1.0


def _flattening(trials: Trials, held_out: dict[int, Closure], noise: Noise) -> tuple[float, Floats]:
    """The factor on the noise that flattens the rank histogram, and the log CRPS with it."""
    factor = 1.0
    for _ in range(_ROUNDS):
        scaled = _inflated(noise, factor)
        dispersion, crps = trials.ensembles(
            {k: replace(c, noise=scaled) for k, c in held_out.items()}
        )
        error = dispersion.std() / np.sqrt(len(dispersion))
        # It takes clear evidence to leave 1, and less to go on.
        if abs(dispersion.mean() - 1) < max(_FLAT_ENOUGH, 2 * error if factor == 1 else error):
            break
        factor, before = float(np.clip(factor * dispersion.mean() ** 2, *_FACTORS)), factor
        if factor == before:
            break
    return factor, crps


def _inflated(noise: Noise, factor: float) -> Noise:
    return noise.scaled(factor)
