"""How much each lag of each channel matters to a closure."""

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.support.arrays import Floats

_NUDGE = 1e-5  # standard deviations


def influence(closure: Closure, history: Floats, scale: Floats) -> Floats:
    """The typical change of y for a change of each (channel, lag), both in standard deviations.

    It is NaN for those that the closure does not read. `history` holds some states to look from.
    """
    mean = closure.mean
    now = len(history) - 1
    nx = closure.x_range.shape[1]
    out = np.full((history.shape[1], mean.depth + 1), np.nan)
    usual = mean(history, now)
    # Signs that differ from site to site, so that the neighbours' effects do not cancel.
    signs = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], history.shape[2:])
    for channel, lag in np.unique(mean.embedding.taps[:, :2], axis=0):
        before = history[now - lag, channel].copy()
        history[now - lag, channel] += signs * scale[channel]
        change = (mean(history, now) - usual) / scale[nx : nx + len(usual), None, None]
        out[channel, lag] = np.sqrt(np.mean(change**2)) / _NUDGE
        history[now - lag, channel] = before
    return out
