"""What `plot` shows for each kind of result."""

import os
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.models import model_file
from missingdyn.models.continuous import picture
from missingdyn.models.fitted import Fitted
from missingdyn.models.influence import influence
from missingdyn.models.model import Model, content_of, continuous_of
from missingdyn.scoring import plots
from missingdyn.scoring.panels import Figure
from missingdyn.stepping.dynamics import from_rows
from missingdyn.support import storage
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError
from missingdyn.support.simd import LANES


def picture_of(result: Any) -> Figure:
    if isinstance(result, str | os.PathLike):
        result = _opened(result)
    if isinstance(result, Model) and (continuous := continuous_of(result)):
        return picture.equations_figure(continuous)
    if isinstance(result, Model):
        fitted = content_of(result)
        if fitted.influence is None:
            weights = _at_steady_states(fitted)
        else:
            weights = fitted.influence
        of_signals = (signal.time_scales for signal in fitted.closure.signals)
        time_scales = next((each for each in of_signals if each is not None), None)
        return plots.memory(fitted.channel_names, weights, time_scales)
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "x")
    if isinstance(result, xr.Dataset) and "forecaster" in result.dims:
        return plots.skill(result)
    if isinstance(result, xr.Dataset) and "nse" in result:
        return plots.long_run(result)
    if isinstance(result, xr.Dataset) and "lead" in result.dims:
        return plots.fan(result)
    raise InputError(
        "There is nothing here to plot. Give a forecast, the scores of verify, or a model."
    )


def _opened(path: storage.PathLike) -> Any:
    kind = storage.kind_of(path)
    if kind == "model":
        return model_file.load(path)
    if kind not in ("forecast", "verification"):
        raise InputError(
            f"{path} is not a forecast, scores or a model in missingdyn's netCDF. Give one."
        )
    storage.read(path, kind)  # it names the fault, if the file is damaged or too new
    return xr.load_dataset(path, decode_timedelta=False)


def _at_steady_states(fitted: Fitted) -> Floats:
    """For a model that stores no influence, from the states at which its dynamics were probed."""
    states = [from_rows(rows, fitted.layout.sites) for rows in (fitted.known.x, fitted.known.y)]
    known = np.concatenate(states)[..., :LANES]
    present = np.zeros((len(fitted.channel_names), *known.shape[1:]))
    present[: len(known)] = known
    spread = present.std(axis=(1, 2))
    history = np.repeat(present[None], fitted.closure.mean.depth + 1, axis=0)
    return influence(fitted.closure, history, np.where(spread > 0, spread, 1.0))
