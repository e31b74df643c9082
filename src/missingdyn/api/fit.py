"""The public functions that read data and fit a model."""

import xarray as xr

from missingdyn._util.validation import Index, validated
from missingdyn.api import (
    ArrayFunction,
    Data,
    Dynamics,
    Names,
    OneRecord,
    OptionValue,
    check_names,
    taking,
)
from missingdyn.dynamics.user_code import load_known
from missingdyn.model.fit_equations import Task, fitted_model
from missingdyn.model.model import Model
from missingdyn.options import FIT_OPTIONS, EquationOptions, ReadOptions, RecordOptions, Settings
from missingdyn.readers import sources


@taking({"Other Parameters": ReadOptions})
def read(path: OneRecord, **options: OptionValue) -> xr.Dataset:
    """Read data as `fit` does, to see what it makes of them.

    Parameters
    ----------
    path : path or table
        A file, a pattern such as ``"log_*.csv"`` for a record in several files, or a table in
        memory: an xarray or pandas object, an Arrow table, a Polars frame, a mapping from
        names to arrays, or an array.

    Returns
    -------
    xarray.Dataset
        Each variable on ``time`` and its own dimensions, with NaN where a value is missing.
        The attribute ``notes`` lists what was guessed and what was left out.

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message names the option that helps.

    Examples
    --------
    >>> import missingdyn as md
    >>> md.read({"t": [0, 1, 2], "level": [3.0, -1.0, 5.0]}, missing=-1)["level"].values
    array([ 3., nan,  5.])
    """
    check_names(read, options)
    return sources.read(path, ReadOptions.among(options))


@taking(FIT_OPTIONS)
def fit(
    data: Data,
    x: Names | None = None,
    y: Names = (),
    *,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
    seed: int = 0,
    **options: OptionValue,
) -> Model:
    """Learn the missing term y of dx/dt, as a function of the recent past z.

    Whatever is left on ``"auto"`` is chosen by forecasts of held-out data. Giving `m`, `n`
    and `basis` skips that search.

    Parameters
    ----------
    data : path or table or list
        Anything that `read` takes, or a list with one such for each trajectory.
    x : str or list of str, optional
        The variables to forecast; by default all that are not y or inputs.
    y : str or list of str, default ()
        The observed missing terms. Without any, an additive one is recovered from x.
    dynamics : path or callable or tuple, optional
        What you know: a Python file, a drift, a solver ``step(x, dt)``, a pair (drift,
        diffusion), or a pair (function, args). Without any, the whole rate of change is learnt.
    features : callable, optional
        From x, (..., value), to features of your own, (..., feature).
    seed : int from 0, default 0
        For the trial runs of the search. The same seed gives the same model.

    Returns
    -------
    Model
        Its `summary` says what was fitted, and how well it forecasts.

    Raises
    ------
    InputError
        If the data are too few or unevenly spaced, options contradict one another, one of your
        functions raises, or every candidate diverges.
    TypeError
        For an option that does not exist.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> model.coefficients.query("variable == 'x'")["coefficient"].round(6).tolist()
    [-0.5]
    """
    check_names(fit, options)
    validated("seed", seed, Index)
    settings = Settings.among(options)
    described = RecordOptions.among(options)
    equations = EquationOptions.among(options)
    known = load_known(dynamics, features)
    datasets = sources.datasets_of(data, ReadOptions.among(options))
    return fitted_model(Task(datasets, x, y, known, described, equations, settings, seed))
