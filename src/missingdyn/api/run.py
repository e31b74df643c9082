"""The public functions that run a model, or give the conditional law of its missing term."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
import xarray as xr
from annotated_types import Ge, Le, MinLen
from numpy.typing import ArrayLike

from missingdyn._util.errors import InputError, listed, spelled
from missingdyn._util.validation import Count, Index, Items, NotNegative, Whole, validated
from missingdyn.api import ArrayFunction, Data, Dynamics
from missingdyn.model import conditional
from missingdyn.model.apply_closure import Case
from missingdyn.model.forecast import (
    Leads,
    as_quantiles,
    forecast_dataset,
    history_tables,
    with_coordinates_of,
)
from missingdyn.model.model import Model, checked
from missingdyn.model.online import Online
from missingdyn.model.verify import open_loop_scores, scores_by_lead
from missingdyn.options import ReadOptions

_MEMBERS_FOR_QUANTILES = 100
_MEMBERS_TO_VERIFY = 9


def forecast(
    model: Model,
    data: Data,
    steps: int | None = None,
    *,
    at: ArrayLike | None = None,
    every: int | None = None,
    members: int | None = None,
    quantiles: Sequence[float] | None = None,
    noise: bool | None = None,
    seed: int = 0,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
    future: Data | None = None,
) -> xr.Dataset:
    """Forecast from the last known x, or from many starts.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table or list
        The history, as for `read`. A list or a long table gives several series.
    steps : int from 1, optional
        How far to forecast. Completed equations go on at the step of the history.
    at : array_like, optional
        For completed equations, the times to forecast, in place of `steps`.
    every : int from 1, optional
        Start at each `every`-th time that has enough history, and not only at the last.
    members : int from 1, optional
        The size of the ensemble. By default it is 1, or 100 for `quantiles`.
    quantiles : list of float from 0 to 1, optional
        Return these quantiles in place of the members.
    noise : bool, optional
        By default one member runs without noise, and several run with it.
    seed : int from 0, default 0
        The same seed gives the same noise.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.
    future : path or table, optional
        The inputs after the start, with their times. They may also stand in further rows of
        `data` whose x is empty.

    Returns
    -------
    xarray.Dataset
        Each variable of x on (start, member, lead) and its own dimensions; lead 0 is the start.
        ``valid_time`` is on (start, lead). A member is NaN from the step ``diverged_at`` on.
        With `quantiles`, ``quantile`` replaces ``member``. Several series add a first dimension
        ``series``; ``start`` then counts, and ``start_time`` has the times. Completed equations
        start from an estimate of the state, and also return the unobserved states.

    Raises
    ------
    InputError
        If the data lack a variable or enough history, or have other units, another
        step or another grid than the model. Also if the inputs end too soon.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> md.forecast(model, {"x": [2.0, 1.0]}, 3)["x"].values.round(6)
    array([[[1.   , 0.5  , 0.25 , 0.125]]])
    """
    if members is None:
        members = 1 if quantiles is None else _MEMBERS_FOR_QUANTILES
    levels = None if quantiles is None else _levels(quantiles)
    _check_leads(steps, at, every)
    _check_run(model, members, seed)
    tables = history_tables(model._content, data, ReadOptions())
    forecaster = model._forecaster(tables, model._functions(dynamics, features), future, at)
    forecasts = forecaster.forecasts(Leads(steps, at, every), members, noise, seed, with_y=False)
    result = with_coordinates_of(tables, forecast_dataset(forecasts, model._content.data, model.dt))
    return result if levels is None else as_quantiles(result, levels)


def simulate(
    model: Model,
    data: Data,
    steps: int,
    *,
    members: int = 1,
    seed: int = 0,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
    future: Data | None = None,
) -> xr.Dataset:
    """Run freely, with noise, from the last known x.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table or list
        The history, as for `forecast`.
    steps : int from 1
        The length of the run.
    members : int from 1, default 1
        How many independent runs to make.
    seed : int from 0, default 0
        The same seed gives the same noise.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.
    future : path or table, optional
        The inputs after the start, with their times. They may also stand in further rows of
        `data` whose x is empty.

    Returns
    -------
    xarray.Dataset
        The variables of x and of y on (member, lead) and their own dimensions, with
        ``valid_time`` and ``diverged_at``. Several series add a first dimension ``series``.

    Raises
    ------
    InputError
        As `forecast` does.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": np.random.default_rng(0).normal(size=2000)}  # so y is -x plus noise
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod")
    >>> run = md.simulate(model, data, 1000, members=4)["x"]
    >>> run.shape, round(float(run.std()), 1)
    ((4, 1001), 1.0)
    """
    validated("steps", steps, Count)
    _check_run(model, members, seed)
    tables = history_tables(model._content, data, ReadOptions())
    forecaster = model._forecaster(tables, model._functions(dynamics, features), future, None)
    forecasts = forecaster.forecasts(Leads(steps), members, True, seed, with_y=True)
    run = with_coordinates_of(tables, forecast_dataset(forecasts, model._content.data, model.dt))
    return run.isel(start=0, drop="series" in run.dims)


def verify(
    model: Model,
    data: Data,
    steps: int | None = None,
    *,
    members: int | None = None,
    seed: int = 0,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
) -> xr.Dataset:
    """Score many forecasts, or one long free run, on data that were not fitted.

    Only what follows the training data is scored.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table or list
        Later data, as for `forecast`. Their inputs are taken as known.
    steps : int from 1, optional
        The longest lead. Without it, one run goes through the whole record.
    members : int, optional
        With `steps`, at least 2, and by default 9. Without, at least 1, and by default as many
        as fit in 160 MB, up to 100.
    seed : int from 0, default 0
        The same seed gives the same noise.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.

    Returns
    -------
    xarray.Dataset
        With `steps`, ``rmse``, its 95 % interval ``rmse_low`` and ``rmse_high``, ``correlation``,
        ``crps``, ``spread`` and ``rmse_of_mean`` on (forecaster, variable, lead), and ``ranks``.
        The forecasters are the closure, the closure without memory, persistence and climatology.
        The attribute ``spread`` says if the ensemble is too narrow or too wide. Several series
        are scored together, and ``series_rmse`` has each alone.

        Without `steps`, ``rmse``, ``nse``, ``kge`` and the ``coverage`` of the 90 % band on
        (variable), and the curves ``record``, ``run``, ``low`` and ``high`` on (variable, time).
        A grid adds ``spectrum`` and ``snapshot``, and several series a dimension ``series``.
        If those hardly share their times, ``time`` counts steps and ``valid_time`` has the times.

    Raises
    ------
    InputError
        If the data lack a variable or enough history, or have other units, another
        step or another grid than the model.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": np.random.default_rng(0).normal(size=2000)}  # so y is -x plus noise
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod")
    >>> later = {"x": np.random.default_rng(1).normal(size=500)}
    >>> rmse = md.verify(model, later, 1)["rmse"].sel(variable="x", lead=1)
    >>> bool(rmse.sel(forecaster="closure") < rmse.sel(forecaster="persistence"))
    True
    """
    if steps is not None:
        validated("steps", steps, Count)
        members = _MEMBERS_TO_VERIFY if members is None else members
        validated("members", members, Annotated[Whole, Ge(2)])
    _check_run(model, 1 if members is None else members, seed)
    forecaster = model._forecaster(data, model._functions(dynamics, features), None, None)
    forecaster = forecaster.after_training()
    variables = model._content.data.x
    if steps and members:
        scores = scores_by_lead(forecaster, variables, steps, members, seed)
        return scores.assign_attrs(dt=model.dt)
    return open_loop_scores(forecaster, variables, members, seed)


def online(
    model: Model,
    data: Data,
    *,
    members: int = 1,
    noise: bool | None = None,
    seed: int = 0,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
) -> Online:
    """Make the closure a function that your own time loop calls once a step.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table
        The history, as for `read`. The first call takes its last x.
    members : int from 1, default 1
        How many states each call takes.
    noise : bool, optional
        By default one member runs without noise, and several run with it.
    seed : int from 0, default 0
        The same seed gives the same noise.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.

    Returns
    -------
    Online
        Called with x, it gives the missing term to hold over the next step.

    Raises
    ------
    InputError
        If the data lack a variable or enough history, or have other units, another
        step or another grid than the model. Also if the drift is nonlinear in an observed y.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> term = md.online(model, {"x": [2.0, 1.0]})
    >>> x = term.start
    >>> for _ in range(2):
    ...     x = x + term.dt * term(x)
    >>> x.round(6)
    array([0.25])
    """
    _check_run(model, members, seed)
    to_run = model._closure_for_solvers().observation_noise is not None
    case = case_for(model, data, dynamics, features, to_run)
    return Online(case, members, case.is_noisy(noise, members), seed)


def _check_leads(steps: int | None, at: ArrayLike | None, every: int | None) -> None:
    if (steps is None) == (at is None):
        raise InputError(f"Say how far to forecast, with one of {listed('steps', 'at')}.")
    if steps is not None:
        validated("steps", steps, Count)
    if every is not None:
        validated("every", every, Count)
    if at is not None and every is not None:
        raise InputError(f"{spelled('at')} needs one start, so leave out {spelled('every')}.")


def _levels(quantiles: Sequence[float]) -> list[float]:
    shares = Annotated[Items[Annotated[NotNegative, Le(1)]], MinLen(1)]
    return list(dict.fromkeys(validated("quantiles", np.atleast_1d(quantiles).tolist(), shares)))


def case_for(
    model: Model, data: Data, dynamics: Any = None, features: Any = None, to_run: bool = True
) -> Case:
    """The model's closure on one trajectory."""
    known = checked(model)._functions(dynamics, features)
    return model._closure_on(data, known).only_case(to_run)


def _check_run(model: Model, members: int, seed: int) -> None:
    checked(model)
    validated("members", members, Count)
    validated("seed", seed, Index)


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


def averaged(
    model: Model,
    data: Data,
    *,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
) -> xr.Dataset:
    """Give the closure's drift E[a | z] and its E[b bᵀ | z], at each time that has enough history.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    data : path or table
        The record that gives x and z, as for `read`.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. A model that was loaded from a file needs it again.
    features : callable, optional
        The same, if the model was fitted with features of your own.

    Returns
    -------
    xarray.Dataset
        ``drift`` is on (time), then the sites of a grid, then ``component`` if x has several.
        ``covariance`` is on (time, row, column), in the order of the values that the drift takes,
        or on (time) if there is one value. It is zero without a known diffusion.

    Raises
    ------
    InputError
        If the data lack a variable or enough history, or have other units, another
        step or another grid than the model. Also if the dynamics are not those of the fit.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> md.averaged(model, {"x": [4.0, 2.0, 1.0]})["drift"].values[:2].round(6)
    array([-2., -1.])
    """
    return conditional.averaged(case_for(model, data, dynamics, features))
