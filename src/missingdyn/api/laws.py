"""The public functions that give the conditional law of the missing term."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.models import (
    conditional,
)
from missingdyn.models.applying import case_for
from missingdyn.models.model import Model


def density(
    model: Model,
    data: Any,
    points: Any = None,
    *,
    y: str | None = None,
    dynamics: Any = None,
    features: Any = None,
) -> xr.DataArray:
    """p(y | z) at `points`, for each time with enough history. `y` picks one of several terms."""
    return conditional.density(case_for(model, data, dynamics, features, to_run=False), points, y)


def expectation(
    model: Model,
    data: Any,
    g: Callable[[np.ndarray], Any] | None = None,
    *,
    dynamics: Any = None,
    features: Any = None,
) -> xr.DataArray:
    """E[g(Y) | z] for each time with enough history; E[Y | z] without `g`.

    The last axis of g's argument holds the missing terms (of one site, on a grid).
    """
    return conditional.expectation(case_for(model, data, dynamics, features, to_run=False), g)
