"""Whether x only adds up its changes, as the position of a driven mass does.

Such a record is often made under feedback, along a path that repeats. A closure that reads the
level of x, or a long history, can then learn that path by heart, and every fold agrees with it.
"""

from dataclasses import replace

import numpy as np

from missingdyn.closures.bases.protocol import Style
from missingdyn.learning.search.costs import LAST
from missingdyn.learning.search.judge import Judge
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.space import Space
from missingdyn.stepping.dynamics import INCREMENT
from missingdyn.support.arrays import times_in
from missingdyn.support.lags import ladder


def memory_without_level(space: Space, seed: int) -> int | None:
    """The fewest changes of x that forecast it closely; None if its level seems to matter."""
    if Style.CHANGES not in space.styles or space.source != INCREMENT or space.settings.first_lag:
        return None
    windows = [window for window in space.windows if window < POLICY.unfolding_length]
    first, stop = space.folds[0]
    if _fastest_return(space, ladder(windows[-1])) * (stop - first) > POLICY.few_returns:
        return None
    judge = Judge(space, seed)
    test = judge.costs.test(LAST, judge.costs.longest_horizon, True)
    for window in windows[1:]:
        candidate = space.with_lags(space.plainest, ladder(window), Style.CHANGES)
        if judge.entry(candidate, test, None).score < np.log(POLICY.closely**2):
            return window
    return None


def _fastest_return(space: Space, lags: list[int]) -> float:
    """The share of a displacement of x that a linear closure takes back in each step."""
    record = space.record
    sites = np.arange(space.record.sites)
    z = space.state(space.with_lags(replace(space.plainest, neighbours=0), lags, Style.Y))
    times = times_in(space.spans, 1 + POLICY.trial_rows // record.sites)
    values = z.at(record, times, sites)
    y = record.y[..., times].reshape(record.ny, -1)
    values = values - values.mean(axis=1, keepdims=True)
    scale = record.statistics[1][z.channels]
    weights = np.linalg.lstsq(values.T / scale, y.T)[0].T / scale
    # The steady y that a displacement causes, once the lags of y have followed it.
    totals = weights @ np.eye(len(record.values))[z.channels]
    of_x = totals[:, : record.nx]
    of_y = totals[:, record.y_channels]
    rates = np.linalg.pinv(np.eye(record.ny) - of_y) @ of_x
    return float(np.abs(np.linalg.eigvals(rates)).max() * record.dt)
