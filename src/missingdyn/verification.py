"""Score a model's forecasts of a user's data beside three references."""

import warnings
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import xarray as xr

from missingdyn.applying import Case
from missingdyn.arrays import Floats, Ints
from missingdyn.closure import Closure
from missingdyn.diagnostics.climate import mean_of_known
from missingdyn.diagnostics.intervals import band
from missingdyn.diagnostics.skill import skill
from missingdyn.model import Model, fingerprints
from missingdyn.record import evenly
from missingdyn.runner import run
from missingdyn.seeds import stream
from missingdyn.storage import described

_MOST_STARTS = 1000
_MOST_VALUES = 20_000_000
_LONG_NAMES = {
    "rmse": "root-mean-square error of the run without noise",
    "rmse_low": "lower end of the 95 % interval of the RMSE",
    "rmse_high": "upper end of the 95 % interval of the RMSE",
    "correlation": "correlation of forecast and truth over the starts",
    "crps": "continuous ranked probability score",
    "spread": "standard deviation of the ensemble",
    "ranks": "frequency of each rank of the truth in the ensemble",
}


def verify(model: Model, case: Case, steps: int, members: int, seed: int) -> xr.Dataset:
    fitted, record = model._fitted, case.setup.record
    most = np.clip(_MOST_VALUES // (members * steps * record.nx * record.sites), 20, _MOST_STARTS)
    starts = evenly(case.starts(fitted.closure.depth, steps), int(most))
    overlap = bool(np.isin(fitted.landmarks, fingerprints(record)).any())
    if overlap:
        warnings.warn(
            "These data include the training period, so the scores flatter the closure. "
            "Verify on data that it was not fitted to.",
            stacklevel=3,
        )
    leads = np.arange(steps + 1)
    truth = record.values[: record.nx, :, starts[:, None] + leads].reshape(
        -1, len(starts), len(leads)
    )
    variables = fitted.layout.x[: len(model.x)]
    edges = np.cumsum([0, *(v.size for v in variables)])
    rows, names, diverged, rng = [], [], [], stream(seed, "ranks")
    for forecaster, single, ensemble in _forecasts(model, case, starts, truth, members, seed):
        own = [slice(a, b) for a, b in pairwise(edges)]
        rows.append([_scores(single[v], ensemble[v], truth[v], members, rng) for v in own])
        names.append(forecaster)
        diverged.append(sum(int(np.isnan(f[0, ..., -1]).sum()) for f in (single, ensemble)))
        if diverged[-1]:
            warnings.warn(
                f"{diverged[-1]} runs of {forecaster!r} diverged; its scores leave out "
                "those starts.",
                stacklevel=3,
            )
    dims = ("forecaster", "variable", "lead", "rank")
    scores = xr.Dataset(coords={"forecaster": names, "variable": list(model.x), "lead": leads})
    for name, long_name in _LONG_NAMES.items():
        values = np.array([[each[name] for each in row] for row in rows])
        scores[name] = described(dims[: values.ndim], values, long_name)
    scores["diverged"] = described("forecaster", diverged, "runs that diverged")
    scores.coords["variable_units"] = ("variable", [v.units for v in variables])
    return scores.assign_attrs(starts=len(starts), dt=model.dt, training_period=int(overlap))


def _forecasts(
    model: Model, case: Case, starts: Ints, truth: Floats, members: int, seed: int
) -> Iterator[tuple[str, Floats, Floats]]:
    """Each forecaster's single forecast and ensemble, as (value, start, member, lead)."""
    from scipy.special import ndtri

    fitted, setup, (values, count, leads) = model._fitted, case.setup, truth.shape

    def runs(closure: Closure, size: int) -> Floats:
        arguments = closure, setup.dynamics, setup.record, starts, leads - 1, stream(seed, "verify")
        x = run(*arguments, members=size, noise=size > 1, label="verifying").x
        return x.reshape(values, count, size, leads)

    for name, closure in (("closure", fitted.closure), ("no memory", fitted.memoryless)):
        if closure:
            yield name, runs(closure, 1), runs(closure, members)
    held = np.broadcast_to(truth[:, :, None, :1], (values, count, 1, leads))
    yield "persistence", held, held
    mean, spread = np.repeat(fitted.climate, setup.record.sites, axis=1)[..., None, None, None]
    quantiles = mean + spread * ndtri((np.arange(members) + 0.5) / members)[:, None]
    ensemble = np.broadcast_to(quantiles, (values, count, members, leads))
    yield "climatology", np.broadcast_to(mean, held.shape), ensemble


def _scores(
    single: Floats, ensemble: Floats, truth: Floats, members: int, rng: np.random.Generator
) -> dict[str, Floats]:
    leads, origin = np.arange(truth.shape[-1]), np.zeros(len(truth))
    # Blocks that span a forecast's length are close to independent.
    blocks = int(np.clip(truth.shape[1] // len(leads), 5, 40))
    errors = skill(single, truth, origin, leads, rng, blocks)["mse"].values
    rmse, low, high = np.sqrt(np.maximum(band(errors), 0))
    kept = ~np.isnan(single[0, :, 0, -1])
    f, t = (a - mean_of_known(a, 1)[:, None] for a in (single[:, kept, 0], truth[:, kept]))
    ff, tt, ft = ((a * b).sum(axis=(0, 1)) for a, b in ((f, f), (t, t), (f, t)))
    scores = {"rmse": rmse, "rmse_low": low, "rmse_high": high}
    scores["correlation"] = ft / np.sqrt(np.where((ff > 1e-20 * tt) & (tt > 0), ff * tt, np.nan))
    if ensemble.shape[2] == 1:
        error, nothing = (
            np.abs(single[:, :, 0] - truth).mean(axis=(0, 1)),
            np.full(len(leads), np.nan),
        )
        return scores | {
            "crps": error,
            "spread": nothing,
            "ranks": np.tile(nothing, (members + 1, 1)).T,
        }
    spread = skill(ensemble, truth, origin, leads, rng, 1).isel(block=0)
    scores["spread"] = np.sqrt(spread["spread"].values)
    return scores | {"crps": spread["crps"].values, "ranks": spread["ranks"].values}
