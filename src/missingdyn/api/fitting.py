"""The public functions that read data and fit a model."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from missingdyn.api.keywords import check_names, taking
from missingdyn.data.options import RecordOptions
from missingdyn.data.series import series_of
from missingdyn.files import reading
from missingdyn.files.options import ReadOptions
from missingdyn.learning.options import FIT_OPTIONS
from missingdyn.learning.settings import Settings
from missingdyn.models import (
    training,
)
from missingdyn.models.model import Model
from missingdyn.stepping.filtering import SHORT_GAP
from missingdyn.stepping.known import load_known
from missingdyn.support.options import Whole, check

Names = str | Sequence[str]


@taking(ReadOptions)
def read(path: Any, **options: Any) -> xr.Dataset:
    """Read data into a Dataset whose time dimension is `time`. Its attribute `notes` lists guesses.

    Args:
        path: A file, or a DataFrame, Dataset, array or mapping.
    """
    check_names(read, options)
    return reading.read(path, ReadOptions(**options))


@taking(*FIT_OPTIONS.values())
def fit(
    data: Any,
    x: Names | None = None,
    y: Names = (),
    *,
    dynamics: Any = None,
    features: Callable[..., Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> Model:
    """Learn the conditional mean of the missing term y, given the recent history of x and y.

    Args:
        data: One trajectory, or a list of them.
        x: The variables to forecast; by default all that are not y or inputs.
        y: The observed missing terms. Without any, an additive one is recovered from x.
        dynamics: A Python file, a drift, a stepper `step(x, dt)`, a pair (drift, diffusion), or a
            pair (function, args). Without any, the whole rate of change is learnt.
        features: A function from x, (..., value), to features of your own, (..., feature).
        seed: For the trial runs of an automatic choice.
    """
    check_names(fit, options)
    check("seed", seed, Whole(0))
    settings, described = Settings.among(options), RecordOptions.among(options)
    known = load_known(dynamics, features)
    bridged = SHORT_GAP if training.allows_for_noise(settings) else 0
    series = series_of(
        reading.datasets_of(data, ReadOptions.among(options)), x, y, described, bridged
    )
    return training.train(series, known, described, settings, seed)
