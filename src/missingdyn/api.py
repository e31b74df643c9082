"""The public functions. `data` is a Dataset, DataArray, DataFrame, array, mapping or path."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from missingdyn.closures.bases import outside
from missingdyn.data.options import RecordOptions
from missingdyn.data.series import series_of
from missingdyn.files import reading
from missingdyn.files.options import ReadOptions
from missingdyn.learning.options import FIT_OPTIONS
from missingdyn.learning.settings import Settings
from missingdyn.models import (
    conditional,
    ensembles,
    forecasting,
    long_run,
    model_file,
    training,
    verification,
)
from missingdyn.models.applying import Case, case_for
from missingdyn.models.model import Model, content_of
from missingdyn.models.online import Online
from missingdyn.stepping.filtering import SHORT_GAP
from missingdyn.stepping.known import load_known
from missingdyn.support.errors import InputError, warn_unused
from missingdyn.support.options import ListOf, Number, Whole, check, declared
from missingdyn.support.storage import PathLike

__all__ = ["Model"]
Names = str | Sequence[str]
_MEMBERS_FOR_QUANTILES, _MEMBERS_TO_VERIFY = 100, 9
Function = TypeVar("Function", bound=Callable[..., Any])


def _taking(*groups: Any) -> Callable[[Function], Function]:
    """Show the groups' options in place of `**options`, in the signature and in the docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        lines = [inspect.cleandoc(function.__doc__ or "")]
        for group in groups:
            for name, (default, option) in declared(group).items():
                parameters.append(
                    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
                )
                lines.append(f"    {name}: {option.help[0].upper()}{option.help[1:]}.")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


def _check_names(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    names = inspect.signature(function).parameters
    for name in options.keys() - names.keys():
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, names, 1))
        raise TypeError(
            f"{function.__name__}() got an unexpected keyword argument {name!r}.{guess}"
        )


@_taking(ReadOptions)
def read(path: Any, **options: Any) -> xr.Dataset:
    """Read data into a Dataset whose time dimension is `time`. Its attribute `notes` lists guesses.

    Args:
        path: A file, or a DataFrame, Dataset, array or mapping.
    """
    _check_names(read, options)
    return reading.read(path, ReadOptions(**options))


@_taking(*FIT_OPTIONS.values())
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
    _check_names(fit, options)
    check("seed", seed, Whole(0))
    settings, described = Settings.among(options), RecordOptions.among(options)
    known = load_known(dynamics, features)
    bridged = SHORT_GAP if training.allows_for_noise(settings) else 0
    series = series_of(
        reading.datasets_of(data, ReadOptions.among(options)), x, y, described, bridged
    )
    return training.train(series, known, described, settings, seed)


def forecast(
    model: Model,
    data: Any,
    steps: int,
    *,
    every: int | None = None,
    members: int | None = None,
    quantiles: Sequence[float] | None = None,
    noise: bool | None = None,
    seed: int = 0,
    dynamics: Any = None,
    features: Any = None,
    future: Any = None,
) -> xr.Dataset:
    """Forecast from the last known x, or from each `every`-th time with enough history.

    Each variable of x comes on (start, member, lead), with `valid_time` on (start, lead). One
    member runs without noise and several with it, unless `noise` says otherwise. A member is NaN
    from the step `diverged_at` on. Later inputs come from rows without x, or from `future`.
    """
    if members is None:
        members = 1 if quantiles is None else _MEMBERS_FOR_QUANTILES
    if quantiles is not None:
        quantiles = _levels(quantiles)
    _check_run(steps, members, seed)
    if every is not None:
        check("every", every, Whole(1))
    case = case_for(model, data, dynamics, features, several=True, future=future)
    starts = case.last_start() if every is None else case.spaced_starts(every)
    noisy = _is_noisy(case, noise, members)
    result = forecasting.forecast(case, starts, steps, members, noisy, seed)
    return result if quantiles is None else ensembles.as_quantiles(result, quantiles)


def simulate(
    model: Model,
    data: Any,
    steps: int,
    *,
    members: int = 1,
    seed: int = 0,
    dynamics: Any = None,
    features: Any = None,
    future: Any = None,
) -> xr.Dataset:
    """Run freely, with noise, from the last known x: x and y on (member, lead)."""
    _check_run(steps, members, seed)
    case = case_for(model, data, dynamics, features, several=True, future=future)
    run = forecasting.forecast(case, case.last_start(), steps, members, True, seed, with_y=True)
    return run.isel(start=0, drop="series" in run.dims)


def verify(
    model: Model,
    data: Any,
    steps: int | None = None,
    *,
    members: int | None = None,
    seed: int = 0,
    dynamics: Any = None,
    features: Any = None,
) -> xr.Dataset:
    """Score forecasts beside the closure without memory, persistence and climatology.

    `data` is one trajectory or a list. The result has `rmse` with its 95 % interval,
    `correlation`, `crps`, `spread` and `ranks`, on (forecaster, variable, lead). There is a warning
    if the data include the training period.
    """
    _check_run(1 if steps is None else steps, 1, seed)
    if members is not None:
        check("members", members, Whole(1 if steps is None else 2))
    if steps is None:
        return long_run.verify_each(model, data, (dynamics, features), members, seed)
    case = case_for(model, data, dynamics, features, several=True)
    return verification.verify(case, steps, members or _MEMBERS_TO_VERIFY, seed)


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


def online(
    model: Model,
    data: Any,
    *,
    members: int = 1,
    noise: bool | None = None,
    seed: int = 0,
    dynamics: Any = None,
    features: Any = None,
) -> Online:
    """Return `term`, for your own solver: `term(x)` is the missing term to hold over the next step.

    The first call takes the last x of `data`, which supplies the history. `members`, `noise` and
    `seed` mean what they do in `forecast`.
    """
    _check_run(1, members, seed)
    to_run = content_of(model).observation_noise is not None
    case = case_for(model, data, dynamics, features, to_run=to_run)
    return Online(case, members, _is_noisy(case, noise, members), seed)


def export(
    model: Model, directory: PathLike, name: str = "closure", *, stencil: int | None = None
) -> list[Path]:
    """Write the closure as C99, with a header, a Fortran module and a Makefile; return the files.

    `name` begins the name of each file and function. `make check` in the directory compares both
    languages with values from Python.
    """
    from missingdyn.models.export import export as write_source

    if stencil is not None:
        check("stencil", stencil, Whole(1))
    return write_source(model, Path(directory), name, stencil)


def plot(result: Any) -> Any:
    """Draw a forecast, the scores of `verify`, or a model's memory; return the Matplotlib figure.

    `result` may also be the path of a netCDF file that holds one of them.
    """
    from missingdyn.models.pictures import picture_of
    from missingdyn.scoring.draw import drawn

    return drawn(picture_of(result))


def save(model: Model, path: PathLike) -> None:
    """Write one netCDF file. It holds no code, so `dynamics` must be given again after `load`."""
    model_file.save(model, path, {})


def load(path: PathLike, *, basis: Any = None) -> Model:
    """Read a file that `save` wrote. `basis` is your own, if it has one that is not installed."""
    if basis is not None:
        outside.remember(basis)
    return model_file.load(path)


def _is_noisy(case: Case, noise: bool | None, members: int) -> bool:
    if noise and not case.fitted.closure.noise and not case.setup.dynamics.diffusion:
        warn_unused("noise", "the model was fitted without any")
    return members > 1 if noise is None else noise


def _levels(quantiles: Sequence[float]) -> list[float]:
    levels = np.atleast_1d(quantiles).tolist()
    if not levels or not ListOf(Number()).accepts(levels) or max(levels) > 1:
        raise InputError(f"quantiles must be shares from 0 to 1, such as 0.05, not {quantiles!r}.")
    return list(dict.fromkeys(map(float, levels)))


def _check_run(steps: int, members: int, seed: int) -> None:
    check("steps", steps, Whole(1))
    check("members", members, Whole(1))
    check("seed", seed, Whole(0))
