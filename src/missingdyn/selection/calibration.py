"""Choose the form and the size of the winner's noise by its held-out ensembles."""

from dataclasses import replace

import numpy as np

from missingdyn.arrays import Floats
from missingdyn.closure import Closure
from missingdyn.residuals import fit_noise
from missingdyn.selection.pool import Candidate
from missingdyn.selection.trials import Climate, Trials, ties


def calibrated(
    trials: Trials, candidate: Candidate, closure: Closure, climate: Climate
) -> tuple[Closure, float]:
    """The closure with the best noise, white in a tie, that keeps its climate; and the scaling."""
    variants = [closure]
    if closure.noise and (closure.noise.warm_up or closure.noise.scale):
        white = fit_noise(trials.record, closure, replace(trials.pool.settings, noise="white"))
        variants.insert(0, replace(closure, noise=white))
    tried = [(variant, *_flattening(trials, candidate, variant)) for variant in variants]
    if not ties(tried[0][2], tried[-1][2]):
        del tried[0]
    for variant, factor, _ in tried:
        if variant is closure and factor == 1:
            break
        changed = trials.climate(_inflated(variant, factor))
        if changed.kept or (not climate.kept and changed.error <= climate.error):
            return _inflated(variant, factor), factor
    return closure, 1.0


def _flattening(trials: Trials, candidate: Candidate, closure: Closure) -> tuple[float, Floats]:
    """The factor on the noise that flattens the rank histogram, and the CRPS with it."""
    factor = 1.0
    for _ in range(4):
        dispersion, crps = trials.ensembles(candidate, _inflated(closure, factor))
        error = dispersion.std() / np.sqrt(len(dispersion))
        if abs(dispersion.mean() - 1) < max(0.02, 2 * error if factor == 1 else error):
            break
        factor = float(np.clip(factor * dispersion.mean() ** 2, 0.25, 4.0))
    return factor, crps


def _inflated(closure: Closure, factor: float) -> Closure:
    assert closure.noise is not None
    return replace(closure, noise=replace(closure.noise, factor=closure.noise.factor * factor))
