"""The public functions. `data` is a Dataset, DataArray, DataFrame, array, mapping or path."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn import conditional, model_file, training, verification
from missingdyn.applying import Case, case_for
from missingdyn.errors import InputError
from missingdyn.known import load_known, set_up
from missingdyn.model import Model
from missingdyn.progress import log
from missingdyn.readers import read
from missingdyn.runner import run
from missingdyn.seeds import stream
from missingdyn.series import Series, assemble, datasets_of
from missingdyn.settings import AUTO, Lags, Settings, check_whole
from missingdyn.storage import PathLike

__all__ = ["Model", "read"]
Names = str | Sequence[str]


def fit(
    data: Any,
    x: Names | None = None,
    y: Names = (),
    *,
    dynamics: Any = None,
    periodic: bool = False,
    dt: float | None = None,
    m: Lags = AUTO,
    n: Lags = AUTO,
    basis: str = AUTO,
    degree: int | None = None,
    ridge: float | None = None,
    rank: int | None = None,
    neighbours: int | None = None,
    pooled: bool = True,
    noise: str = AUTO,
    seed: int = 0,
) -> Model:
    """Learn the conditional mean of the missing term y, given the recent history of x and y.

    Args:
        data: One trajectory, or a list of them.
        x: The variables to forecast; by default all that are not in `y`.
        y: The observed missing terms. Without any, an additive one is recovered from x.
        dynamics: A Python file, a drift function, or a (drift, diffusion) pair. Without any, the
            whole rate of change is learnt.
        periodic: The variables' second dimension is a ring of sites that obey one law.
        dt: The time step in the drift's unit; by default that of the time axis.
        m: Use x at lags 0 to m (-1 for none), or at the listed lags.
        n: Use y at lags 1 to n (0 for none), or at the listed lags.
        basis: "pod" (linear), "hermite" or "auto"; or a baseline, "polynomial" or "narma".
        degree: Of the Hermite basis: for each variable if z has up to two, else in total.
        ridge: Added to the covariance of the standardised features.
        rank: Keep only so many POD modes of the features.
        neighbours: Sites on each side that enter z.
        pooled: Fit one closure for all sites, not one for each.
        noise: The residual noise: "none", "white", "ar1" or "auto".
        seed: For the trial runs of an automatic choice.
    """
    options: dict[str, Any] = {"degree": degree, "ridge": ridge, "rank": rank, "noise": noise}
    settings = Settings(m, n, basis, neighbours=neighbours, pooled=pooled, **options)
    check_whole("seed", seed, 0)
    known, datasets, y = load_known(dynamics), datasets_of(data), _listed(y)
    along = [str(k) for k, v in datasets[0].data_vars.items() if "time" in v.dims]
    spare = [k for k in along if k not in y and k != datasets[0].attrs["time_source"]]
    x = spare if x is None else _listed(x)
    series = assemble(datasets, x, y, periodic, dt)
    _report(series, len(datasets), spare)
    setup = set_up(series.record, series.layout, known)
    model = training.train(setup, settings, seed)
    model = model if model._fitted.closure.law else training.with_law(model, setup)
    model = training.with_baseline(model, setup)
    summary = f"{training.account(setup, model)} {model.summary}"
    fitted = replace(model._fitted, step=series.step)
    return replace(model, x=tuple(x), y=tuple(y), summary=summary, _fitted=fitted, _known=known)


def forecast(
    model: Model,
    data: Any,
    steps: int,
    *,
    every: int | None = None,
    members: int = 1,
    noise: bool | None = None,
    seed: int = 0,
    dynamics: Any = None,
) -> xr.Dataset:
    """Forecast from the end of the data, or from each `every`-th time with enough history.

    Each variable of x comes on (start, member, lead). One member runs without noise and several
    with it, unless `noise` says otherwise. A member is NaN from the step `diverged_at` on.
    """
    _check_run(steps, members, seed)
    case, depth = case_for(model, data, dynamics), model.history - 1
    if every is not None:
        check_whole("every", every, 1)
    starts = case.last_start(depth) if every is None else case.starts(depth)[::every]
    noisy = members > 1 if noise is None else noise
    return _run(model, case, starts, steps, members, noisy, seed, with_y=False)


def simulate(
    model: Model, data: Any, steps: int, *, members: int = 1, seed: int = 0, dynamics: Any = None
) -> xr.Dataset:
    """Run freely, with noise, from the end of the data: x and y on (member, lead)."""
    _check_run(steps, members, seed)
    case = case_for(model, data, dynamics)
    start = case.last_start(model.history - 1)
    return _run(model, case, start, steps, members, True, seed, with_y=True).isel(start=0)


def verify(
    model: Model, data: Any, steps: int, *, members: int = 9, seed: int = 0, dynamics: Any = None
) -> xr.Dataset:
    """Score forecasts beside the closure without memory, persistence and climatology.

    Returns `rmse` with its 95 % interval, `correlation`, `crps`, `spread` and `ranks` on
    (forecaster, variable, lead), and warns if the data include the training period.
    """
    _check_run(steps, members, seed)
    check_whole("members", members, 2)
    return verification.verify(model, case_for(model, data, dynamics), steps, members, seed)


def density(
    model: Model, data: Any, points: Any = None, *, y: str | None = None, dynamics: Any = None
) -> xr.DataArray:
    """p(y | z) at `points`, for each time with enough history. `y` picks one of several terms."""
    return conditional.density(model, case_for(model, data, dynamics, to_run=False), points, y)


def expectation(
    model: Model, data: Any, g: Callable[[np.ndarray], Any] | None = None, *, dynamics: Any = None
) -> xr.DataArray:
    """E[g(Y) | z] for each time with enough history; E[Y | z] without `g`.

    The last axis of g's argument holds the missing terms (of one site, on a ring).
    """
    return conditional.expectation(model, case_for(model, data, dynamics, to_run=False), g)


def save(model: Model, path: PathLike) -> None:
    """Write one netCDF file. It holds no code, so `dynamics` must be given again after `load`."""
    if not isinstance(model, Model):
        raise InputError(f"Give a model and then a path, not a {type(model).__name__}.")
    model_file.save(model, path, {"summary": model.summary})


def load(path: PathLike) -> Model:
    """Read a file that `save` wrote."""
    return model_file.load(path)


def _listed(names: Names) -> list[str]:
    return [str(name) for name in ([names] if np.isscalar(names) else names or ())]


def _check_run(steps: int, members: int, seed: int) -> None:
    check_whole("steps", steps, 1)
    check_whole("members", members, 1)
    check_whole("seed", seed, 0)


def _report(series: Series, files: int, available: list[str]) -> None:
    record, layout = series.record, series.layout
    names = [v.name for v in layout.x + layout.y]
    step = f"{series.step} apart" if series.step else "with no time axis"
    log.info(
        "Read %s complete samples of %s from %s, %s; dt = %g.",
        f"{record.complete.sum():,}",
        ", ".join(names),
        "1 trajectory" if files == 1 else f"{files} trajectories",
        step,
        record.dt,
    )
    unused = [name for name in available if name.casefold() not in map(str.casefold, names)]
    for note in series.notes + [f"Left out {', '.join(unused[:20])}"] * bool(unused):
        log.info("%s.", note)


def _run(
    model: Model,
    case: Case,
    starts: np.ndarray,
    steps: int,
    members: int,
    noisy: bool,
    seed: int,
    with_y: bool,
) -> xr.Dataset:
    setup = case.setup
    options: dict[str, Any] = {"members": members, "noise": noisy, "y_every": 1 if with_y else None}
    rng, closure = stream(seed, "forecast"), model._fitted.closure
    result = run(
        closure, setup.dynamics, setup.record, starts, steps, rng, label="forecasting", **options
    )
    dataset = result.labelled(setup.layout, np.arange(steps + 1), np.arange(steps + 1))
    if not with_y:
        dataset = dataset[[v.key for v in setup.layout.x[: len(model.x)]]]
    if result.diverged:
        first = result.diverged_at[result.diverged_at >= 0].min()
        warnings.warn(
            f"{result.diverged} of {result.diverged_at.size} members diverged, the first at step "
            f"{first}. They are NaN from then on; see diverged_at.",
            stacklevel=3,
        )
    return dataset.assign_coords(start=case.times(starts, "start")).assign_attrs(dt=model.dt)
