"""The public functions that give the conditional law of the missing term."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from missingdyn.api.accepted import ArrayFunction, Data, Dynamics
from missingdyn.models import (
    conditional,
)
from missingdyn.models.applying import case_for
from missingdyn.models.model import Model


def density(
    model: Model,
    data: Data,
    points: ArrayLike | None = None,
    *,
    y: str | None = None,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
) -> xr.DataArray:
    """Give the conditional density p(y | z) at each time that has enough history.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table
        The record that gives z, as for `read`.
    points : array_like, optional
        The values of y. By default 201 of them reach five standard deviations beyond each mean.
    y : str, optional
        Which missing term, if there are several.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.

    Returns
    -------
    xarray.DataArray
        On (time, value), with the sites between them on a grid. If the model's noise is
        conditional, this is the law that its runs draw from, slightly smoothed.

    Raises
    ------
    InputError
        If the data lack a variable or enough history, or have other units, another
        step or another grid than the model. Also if `y` is needed or unknown.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": np.random.default_rng(0).normal(size=2000)}  # so y is -x plus noise
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod")
    >>> density = md.density(model, {"x": [0.0, 1.0, 0.0]})
    >>> round(float(density.integrate("value")[0]), 2)
    1.0
    """
    return conditional.density(case_for(model, data, dynamics, features, to_run=False), points, y)


def expectation(
    model: Model,
    data: Data,
    g: Callable[[np.ndarray], ArrayLike] | None = None,
    *,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
) -> xr.DataArray:
    """Give E[g(y) | z] at each time that has enough history.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table
        The record that gives z, as for `read`.
    g : callable, optional
        From y, with the missing terms of one site on the last axis, to numbers. It must keep
        the other axes. Without it the result is E[y | z].
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.

    Returns
    -------
    xarray.DataArray
        On (time), then the sites of a grid, then ``component`` if g gives several numbers.

    Raises
    ------
    InputError
        If the data lack a variable or enough history, or have other units, another
        step or another grid than the model. Also if g loses an axis.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> md.expectation(model, {"x": [4.0, 2.0, 1.0]}).values[:2].round(6)
    array([-2., -1.])
    """
    return conditional.expectation(case_for(model, data, dynamics, features, to_run=False), g)
