"""A fitted closure together with what it takes to apply it to new data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from missingdyn.arrays import Floats, Ints
from missingdyn.closure import Closure
from missingdyn.dynamics import Dynamics
from missingdyn.record import Layout, Record, evenly
from missingdyn.timeline import Step

_LANDMARK_LENGTH = 24
_LANDMARKS = 500


@dataclass(frozen=True)
class Fitted:
    """The numerical content of a model.

    `probe_x`, `probe_y` and `probe_rates` pin down the dynamics without storing their code, and
    `landmarks` do the same for the training data.
    """

    closure: Closure
    layout: Layout
    source: str
    step: Step | None
    substeps: int
    averaged: bool
    climate: Floats = field(metadata={"dims": ("moment", "x_channel")})
    probe_x: Floats = field(metadata={"dims": ("probe", "x_value")})
    probe_y: Floats = field(metadata={"dims": ("probe", "y_value")})
    probe_rates: Floats = field(metadata={"dims": ("probe", "rate")})
    landmarks: Ints = field(metadata={"dims": ("landmark",)})
    memoryless: Closure | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """What `fit` and `load` return.

    Attributes:
        x: The names of the variables that it forecasts.
        y: The names of the other observed variables that it reads.
        dt: The time step, in the drift's unit of time.
        summary: What was fitted and, after an automatic choice, why.
        selection: The candidates that an automatic choice tried; empty otherwise.
    """

    x: tuple[str, ...]
    y: tuple[str, ...]
    dt: float
    summary: str
    selection: pd.DataFrame = field(repr=False)
    _fitted: Fitted = field(repr=False)
    _known: Any = field(default=None, repr=False)  # the dynamics, until the model is saved

    @property
    def history(self) -> int:
        """How many unbroken samples a forecast needs, the start included."""
        return self._fitted.closure.depth + 1

    def __str__(self) -> str:
        return self.summary


def rates(dynamics: Dynamics, x: Floats, y: Floats) -> Floats:
    """The drift and the diffusion at some states, side by side."""
    fields = [f(x, y).reshape(len(x), -1) for f in (dynamics.drift, dynamics.diffusion) if f]
    return np.hstack([np.empty((len(x), 0)), *fields])


def fingerprints(record: Record) -> Ints:
    """A hash of each short stretch of the first variable that varies, at single precision."""
    channel = int(np.argmax(np.nanstd(record.values[: record.nx, 0], axis=1) > 0))
    series = record.values[channel, 0]
    with np.errstate(over="ignore"):
        bits = series.astype(np.float32).view(np.int32).astype(np.int64)
    count = max(0, len(bits) - _LANDMARK_LENGTH + 1)
    hashes, changes = np.zeros(count, np.int64), np.zeros(count, np.int8)
    for k in range(_LANDMARK_LENGTH):
        hashes = hashes * 1_000_003 + bits[k : k + count]
        changes += bits[k : k + count] != bits[:count]
    return hashes[changes > _LANDMARK_LENGTH // 2]


def landmarks_of(record: Record) -> Ints:
    sample = replace(record, values=record.values[: record.nx, :1])
    return evenly(fingerprints(sample), _LANDMARKS)
