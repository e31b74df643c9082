"""A row of the board: data to fit, later data, and how a model is scored. Lower is better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import gmean

import missingdyn as md

_STARTS = 150
_WORST = 3.0  # in standard deviations; a forecast that diverges counts as so far off
_QUANTILES = np.linspace(0.02, 0.98, 49)

Data = pd.DataFrame | xr.Dataset


@dataclass
class Row:
    train: Data | list[Data]
    score: Callable[[md.Model], float]
    options: dict[str, Any] = field(default_factory=dict)


def _values(data: Data, names: Sequence[str]) -> np.ndarray:
    """(time, value)."""
    return np.column_stack([np.asarray(data[name]) for name in names])


def _paths(forecast: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """(start, member, lead, value)."""
    arrays = [forecast[name].values for name in names]
    return np.concatenate([each.reshape(*each.shape[:3], -1) for each in arrays], axis=3)


def _rows(data: Data, rows: slice) -> Data:
    return data.isel(time=rows) if isinstance(data, xr.Dataset) else data.iloc[rows]


def forecasts_of(
    test: Data, steps: int, truth: Data | None = None, turn: float | None = None
) -> Callable[[md.Model], float]:
    """The RMSE from many starts over the spread, as a geometric mean over the leads."""

    def score(model: md.Model) -> float:
        true = _values(test if truth is None else truth, model.x)
        first = max(len(true) // 10, model.history)
        every = max(1, (len(true) - steps - first) // _STARTS)
        rows = slice(first + 1 - model.history, None if model.inputs else len(true) - steps)
        paths = _paths(md.forecast(model, _rows(test, rows), steps, every=every), model.x)[:, 0, 1:]
        misses = (
            paths - true[first + every * np.arange(len(paths))[:, None] + np.arange(1, steps + 1)]
        )
        if turn:
            misses = (misses + turn / 2) % turn - turn / 2
        misses = np.fmin(np.abs(misses) / true.std(axis=0), _WORST)
        return float(gmean(np.sqrt((misses**2).mean(axis=(0, 2)))))

    return score


def whole_runs(tests: Sequence[pd.DataFrame], given: int) -> Callable[[md.Model], float]:
    """The RMSE of each run to its end, in the data's units, from its first rows."""

    def score(model: md.Model) -> float:
        misses = []
        for run in tests:
            first, blind = max(given, model.history), run.copy()
            blind.loc[run.index[first:], list(model.x)] = np.nan
            path = _paths(md.forecast(model, blind, len(run) - first), model.x)[0, 0, 1:]
            truth = _values(run, model.x)[first:]
            misses.append((path - truth)[np.isfinite(truth)])
        return float(np.nan_to_num(np.sqrt(np.mean(np.concatenate(misses) ** 2)), nan=np.inf))

    return score


def climate_of(
    test: Data, steps: int, lag: int, truth: Data | None = None
) -> Callable[[md.Model], float]:
    """The mean gap of the quantiles of x and of its change over a lag, in their spreads."""

    def score(model: md.Model) -> float:
        run = md.simulate(model, test, steps, members=8)
        run = _paths(run.expand_dims("start"), model.x)[0, :, steps // 10 :].swapaxes(0, 1)
        true, gaps = _values(test if truth is None else truth, model.x), []
        for ours, theirs in ((run, true), (run[lag:] - run[:-lag], true[lag:] - true[:-lag])):
            gap = np.quantile(ours, _QUANTILES) - np.quantile(theirs, _QUANTILES)
            gaps.append(np.abs(gap).mean() / theirs.std())
        return float(np.nan_to_num(np.mean(gaps), nan=np.inf))

    return score
