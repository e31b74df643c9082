"""Equations that are known in part."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import missingdyn as md
from benchmarks.skill import flows, pde
from missingdyn.dynamics.integrate import rk4

SIDE = 64


def as_data(path: np.ndarray, dt: float) -> xr.Dataset:
    dims = ("time", "row", "column")[: path.ndim]
    return xr.Dataset({"u": (dims, path)}, {"time": dt * np.arange(len(path))})


def compared(
    model: md.Model, path: np.ndarray, steps: int, every: int, unclosed: pde.Step
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Forecasts with and without the closure, and the truth; each is (start, lead, ...)."""
    result = md.forecast(model, as_data(path[:-steps], model.dt), steps, every=every)["u"]
    starts = np.round(result["start"].values / model.dt).astype(int)
    alone = pde.path_of(unclosed, path[starts], model.dt, steps + 1, -1).swapaxes(0, 1)
    forecasts = {"closed": result.values[:, 0], "unclosed": alone}
    return forecasts, path[starts[:, None] + np.arange(steps + 1)]


def fit_five_modes(train: np.ndarray) -> md.Model:
    return md.fit(as_data(train, 0.1), dynamics=pde.galerkin, features=pde.inertial_features)


def five_modes() -> list[dict[str, Any]]:
    """Five modes of Kuramoto-Sivashinsky, with the modeller's features"""
    path = pde.five_mode_path(100_000, 0)
    model, mean, rows = fit_five_modes(path[:50_000]), path.mean(axis=0), []
    forecasts, truth = compared(
        model, path[50_000:], 2000, 240, lambda x, dt: rk4(pde.galerkin, x, dt)
    )
    for name, forecast in forecasts.items():
        # The mean cosine, by which the published results are scored.
        f, t = (
            v / np.linalg.norm(v, axis=-1, keepdims=True) for v in (forecast - mean, truth - mean)
        )
        curve = np.nan_to_num((f * t).sum(axis=-1)).mean(axis=0)
        lost = {level: np.append(curve < level, True).argmax() / 10 for level in (0.9, 0.6)}
        rows.append({"model": name} | {f"lead at ANCR {k}": lead for k, lead in lost.items()})
    free = md.simulate(model, as_data(path, 0.1), 20_000, members=32)["u"].values[:, 2000:]
    ours, theirs = (
        v.reshape(2, pde.MODES).sum(axis=0) for v in (free.var(axis=(0, 1)), path.var(axis=0))
    )
    rows[0]["largest error in a mode's variance"] = np.abs(ours / theirs - 1).max()
    return rows


def wrong_coefficient() -> list[dict[str, Any]]:
    """Kuramoto-Sivashinsky with 1.1 u_xx in the modeller's own stepper"""
    path = pde.path_of(pde.kuramoto(35, 64, 0.25), pde.random_field(64, 0), 0.25, 10_000, 1000)
    wrong = pde.kuramoto(35, 64, 0.25, second=1.1)
    model = md.fit(as_data(path[:4000], 0.25), dynamics=wrong, periodic=True)
    forecasts, truth = compared(model, path[4000:], 1200, 100, wrong)
    rows = []
    for name, forecast in forecasts.items():
        error = np.sqrt(((forecast - truth)[:, 1:] ** 2).mean(axis=2)) / path.std()
        steps = np.cumprod(error <= flows.VALID_ERROR, axis=1).sum(axis=1).mean()
        rows.append({"model": name, "valid time": 0.25 * steps})
    return rows


def reaction_path(samples: int, seed: int, side: int = SIDE) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal((2, side, side))
    start = 12 * gaussian_filter(noise, (0, 4, 4), mode="wrap")
    path = pde.path_of(lambda s, dt: rk4(pde.reaction_rate, s, dt / 4, 4), start, 0.5, samples, 100)
    return path[:, 0]


def hidden_species() -> list[dict[str, Any]]:
    """FitzHugh-Nagumo spirals on 64 × 64 cells, with the inhibitor hidden"""

    def drift(x: np.ndarray) -> np.ndarray:
        return pde.activator_rate(x.reshape(*x.shape[:-1], SIDE, SIDE)).reshape(x.shape)

    model = md.fit(as_data(reaction_path(400, 0), 0.5), dynamics=drift, periodic=True)
    test = reaction_path(400, 1)
    forecasts, truth = compared(
        model, test, 60, 20, lambda x, dt: rk4(pde.activator_rate, x, dt / 4, 4)
    )
    errors = {n: np.sqrt(((f - truth) ** 2).mean(axis=(0, 2, 3))) for n, f in forecasts.items()}
    half_lost = int(np.argmax(errors["unclosed"] ** 2 > test.var() / 2))
    return [
        {"lead": lead / 2} | {f"RMSE, {name}": error[lead] for name, error in errors.items()}
        for lead in (half_lost, 60)
    ]
