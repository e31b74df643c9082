"""Cut a closure to a stencil, for a solver that is split over processes."""

import warnings
from dataclasses import replace

import numpy as np

from missingdyn.models.fitted import Fitted
from missingdyn.support.arrays import TINY
from missingdyn.support.errors import InputError, spelled, warn_unused
from missingdyn.support.simd import LANES


def cut_to_stencil(fitted: Fitted, width: int) -> Fitted:
    """It warns of what the cut costs, on the samples that the model keeps."""
    closure = fitted.closure
    reach = width // 2
    grid = fitted.grid
    if not closure.mean.spectral:
        warn_unused("stencil", "only the fourier basis reads the whole grid")
        return fitted
    widest = min(size for size, wraps in zip(grid.shape, grid.periodic, strict=True) if wraps)
    local = 2 * int(np.abs(closure.embedding.taps[:, 2:]).max()) + 1
    if width % 2 == 0 or not local <= width <= widest:
        raise InputError(f"Give {spelled('stencil')} an odd width from {local} to {widest}.")
    samples = fitted.example(closure.depth + LANES)
    history = np.stack([samples[k : k + closure.depth + 1] for k in range(LANES)], axis=-1)
    terms = tuple(term.cut(reach, history, closure.depth) for term in closure.mean.terms)
    cut = replace(closure, mean=replace(closure.mean, terms=terms))
    whole, rest = (each.expected(history, closure.depth) for each in (closure, cut))
    lost = ((whole - rest) ** 2).mean(axis=(1, 2)) / (whole.var(axis=(1, 2)) + TINY)
    warnings.warn(
        f"Cut to {width} sites across, the mean of y is off by up to {lost.max():.1%} of its "
        "variance, and the noise keeps only its variance and its nearby correlation. The cut "
        "closure has not been run, so test its stability in your solver.",
        stacklevel=4,
    )
    noise = closure.noise and closure.noise.cut(reach)
    return replace(fitted, closure=replace(cut, noise=noise))
