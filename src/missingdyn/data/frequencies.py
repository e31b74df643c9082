"""Calendar frequencies of pandas whose steps are of unequal length, such as business hours."""

import warnings

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from missingdyn.support.arrays import Floats, Ints

_NOT_INFERRED = ("SMS", "SME")  # pandas can make these, but not tell them
_PLAIN = ("MS", "ME", "QS", "QE", "YS", "YE")  # they are counted without pandas
_SAMPLE = 200
_STEPS_IN_A_MEAN = 384  # whole cycles of leap years, at one or two steps a month
_FEWEST = 6  # dates; fewer would suit several frequencies


def frequency_of(times: np.ndarray, stated: str | None) -> str | None:
    """One that the first dates follow exactly, unless those are equally far apart."""
    head = times[:_SAMPLE]
    if times.dtype.kind != "M" or len(head) < _FEWEST or len(np.unique(np.diff(head))) == 1:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        offered = filter(None, (stated, pd.infer_freq(pd.DatetimeIndex(head)), *_NOT_INFERRED))
    for name in offered:
        if name == "B" or to_offset(name).rule_code.partition("-")[0] in _PLAIN:
            return None
        if np.array_equal(pd.date_range(head[0], periods=len(head), freq=name), head):
            if counts_of(times, times[0], name) is not None:
                return name
            return None
    return None


def counts_of(times: np.ndarray, origin: np.datetime64, frequency: str) -> Ints | None:
    """How many steps each date is after the origin; None if any falls between two steps."""
    first = min(origin, times.min())
    last = max(origin, times.max())
    ticks = pd.date_range(first, last, freq=frequency)
    places = ticks.get_indexer(pd.DatetimeIndex(np.append(times, origin)))
    if (places < 0).any():
        return None
    return places[:-1] - places[-1]


def dates_after(starts: np.ndarray, leads: Ints, frequency: str) -> np.ndarray:
    """(start, lead)."""
    ticks = pd.date_range(starts.min(), starts.max(), freq=frequency)
    ticks = pd.date_range(ticks[0], periods=len(ticks) + leads.max(), freq=frequency, unit="us")
    return ticks.to_numpy()[ticks.searchsorted(starts)[:, None] + leads]


def usual_seconds(first: np.datetime64, frequency: str) -> float:
    """The length of most steps or, if there is no such, their mean over some years."""
    ticks = pd.date_range(first, periods=_STEPS_IN_A_MEAN + 1, freq=frequency).to_numpy()
    steps: Floats = np.diff(ticks) / np.timedelta64(1, "s")
    return float(np.median(steps) if np.mean(steps == np.median(steps)) > 0.8 else steps.mean())
