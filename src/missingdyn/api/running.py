"""The public functions that run a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.models import (
    ensembles,
    forecasting,
    long_run,
    verification,
)
from missingdyn.models.applying import Case, case_for
from missingdyn.models.model import Model, content_of
from missingdyn.models.online import Online
from missingdyn.support.errors import InputError, warn_unused
from missingdyn.support.options import ListOf, Number, Whole, check

_MEMBERS_FOR_QUANTILES, _MEMBERS_TO_VERIFY = 100, 9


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
