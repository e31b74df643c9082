"""The public functions that read data and fit a model."""

from typing import Any

import xarray as xr

from missingdyn._util.errors import InputError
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
from missingdyn.data.variables import names_in, reading_for
from missingdyn.dynamics.user_code import Known, load_known
from missingdyn.equations.experiment import columns_named
from missingdyn.model.fit_closure import Task, closure_fit
from missingdyn.model.fit_equations import (
    closure_or_formula,
    equations_alone,
    equations_with_any_memory,
)
from missingdyn.model.model import ClosureModel, EquationModel, Model
from missingdyn.options import (
    CLOSURE_OPTIONS,
    FIT_OPTIONS,
    FORMULA,
    EquationOptions,
    ReadOptions,
    RecordOptions,
    Settings,
)
from missingdyn.readers.sources import read_record, read_tables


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
    return read_record(path, ReadOptions.among(options)).as_dataset()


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
    """Learn what is missing from a system: a closure, parts of its equations, or both.

    With an option of equations this is `fit_equations`, and a closure of what those leave is
    added if it pays. Otherwise it is `fit_closure`, and a default fit with a small drift also
    tries a formula.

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
        For the random runs of the search. The same seed gives the same model.

    Returns
    -------
    Model
        Its `summary` says what was fitted, and how well it forecasts.

    Raises
    ------
    InputError
        If the data are too few, a closure is given uneven times, options contradict one another,
        one of your functions raises, or every candidate diverges.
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
    task = _task(data, x, y, load_known(dynamics, features), seed, options)
    if task.equations.given or task.settings.basis == FORMULA:
        return equations_with_any_memory(task)
    return closure_or_formula(task)


@taking({title: group for title, group in FIT_OPTIONS.items() if group is not EquationOptions})
def fit_closure(
    data: Data,
    x: Names | None = None,
    y: Names = (),
    *,
    dynamics: Dynamics | None = None,
    features: ArrayFunction | None = None,
    seed: int = 0,
    **options: OptionValue,
) -> ClosureModel:
    """Learn the conditional expectation of the missing term y, given the recent past z.

    Whatever is left on ``"auto"`` is chosen by cross-validation. With `m`, `n` and `basis` there
    is no such search, unless the basis has something to tune or the aim is the climate.

    Parameters
    ----------
    data : path or table or list
        Anything that `read` takes, or a list with one such for each trajectory.
    x : str or list of str, optional
        The variables to forecast; by default all that are not y or inputs.
    y : str or list of str, default ()
        The observed missing terms. Without any, an additive one is recovered from x.
    dynamics : path or callable or tuple, optional
        What you know, in any form that `fit` takes.
    features : callable, optional
        From x, (..., value), to features of your own, (..., feature).
    seed : int from 0, default 0
        For the random runs of the search.

    Returns
    -------
    ClosureModel

    Raises
    ------
    InputError
        As `fit` does, and if a formula is asked for.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> md.fit_closure({"x": 0.5 ** np.arange(20)}, dt=1, m=0, n=0, basis="pod").history
    1
    """
    check_names(fit_closure, options)
    task = _task(data, x, y, load_known(dynamics, features), seed, options)
    if task.settings.basis == FORMULA:
        raise InputError("A formula is no closure. Give another basis or recipe, or use fit.")
    return closure_fit(task.series(), task.known, task.described, task.settings, seed).model


@taking(FIT_OPTIONS, without=[name for name in CLOSURE_OPTIONS if name != "observation_noise"])
def fit_equations(
    data: Data,
    x: Names | None = None,
    *,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    **options: OptionValue,
) -> EquationModel:
    """Estimate the parameters, unknown terms and unobserved states of differential equations.

    Nothing is taken to be missing but the terms in `unknown`.

    Parameters
    ----------
    data : path or table or list
        Anything that `read` takes, or a list with one for each run. The times may be uneven.
    x : str or list of str, optional
        The measured states; by default all variables that are not inputs.
    dynamics : path or callable or tuple, optional
        Your equations: a Python file, a drift or a solver ``step(x, dt)``.
    seed : int from 0, default 0
        It is kept in the recipe. The fit itself has nothing random.

    Returns
    -------
    EquationModel

    Raises
    ------
    InputError
        As `fit` does, and if there are neither dynamics nor unknown terms.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"t": np.arange(20.0), "x": np.exp(-0.3 * np.arange(20))}
    >>> model = md.fit_equations(data, dynamics=lambda x, k: -k * x, parameters={"k": 1})
    >>> round(float(model.parameters.loc["k", "value"]), 3)
    0.3
    """
    check_names(fit_equations, options)
    return equations_alone(_task(data, x, (), load_known(dynamics), seed, options))


def _task(
    data: Data, x: Names | None, y: Names, known: Known | None, seed: int, options: dict[str, Any]
) -> Task:
    """The options are checked before the data are read."""
    validated("seed", seed, Index)
    settings = Settings.among(options)
    described = RecordOptions.among(options)
    equations = EquationOptions.among(options)
    given = [*names_in(described.inputs), *columns_named(equations, settings.observation_noise)]
    tables = read_tables(data, reading_for(ReadOptions.among(options), x, y, given))
    return Task(tables, x, y, known, described, equations, settings, seed)
