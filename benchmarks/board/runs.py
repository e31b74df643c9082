"""Rows that are scored on whole runs: driven systems, and many short experiments."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.board.records import Array, late_start, table, white
from benchmarks.board.rows import Row, whole_runs
from benchmarks.skill.real import WEATHER, river_record
from benchmarks.skill.records import file_of
from missingdyn.dynamics.integrate import rk4

_DRIVEN = {"x": "x", "inputs": "u"}


def tanks_without_bounds(draw: int) -> Row:
    data = pd.read_csv(file_of("cascaded_tanks.csv"))
    train, test = (table(x=data[f"y{part}"], u=data[f"u{part}"]) for part in ("Est", "Val"))
    return Row(train[late_start(draw, len(train))], whole_runs([test], 50), _DRIVEN)


def silverbox(draw: int) -> Row:
    """A part of the training record, and the strongest part of the arrow; in mV."""
    data = 1000 * pd.read_csv(file_of("silverbox.csv"))
    train, test = (
        table(x=data["V2"].values[r], u=data["V1"].values[r])
        for r in (slice(40_650, 48_650), slice(34_000, 40_500))
    )
    return Row(train[late_start(draw, len(train))], whole_runs([test], 50), _DRIVEN)


def catchment(draw: int) -> Row:
    """Fifteen years of daily flow in airGR's example, and then a free run of fourteen more."""
    data = pd.read_csv(file_of("L0123001.csv"), index_col="date", parse_dates=True, dayfirst=True)
    return _flow(draw, data, len(data[:"1998-12-31"]), "Qmm", ["P", "T", "E"])


def river(draw: int) -> Row:
    return _flow(draw, *river_record(), "OBS_RUN", WEATHER)


def _flow(draw: int, data: pd.DataFrame, days: int, flow: str, weather: list[str]) -> Row:
    data = data[[flow, *weather]]
    options = {"x": flow, "inputs": weather, "bounds": {flow: (0, None)}}
    return Row(data[late_start(draw, days)], whole_runs([data], days), options)


def saturating_filter(draw: int) -> Row:
    u = lfilter([0.4], [1, -0.9], white(draw, 4000))
    x = lfilter([0, 0.1, 0.05], [1, -1.5, 0.65], np.tanh(2 * u)) + 0.02 * white(draw, 4000, 1)[:, 0]
    data = table(x=x, u=u)
    return Row(data[:2000], whole_runs([data[2000:]], 50), _DRIVEN)


def hardening_spring(draw: int) -> Row:
    """It is tested with a drive that is half as strong again."""

    def driven(force: Array) -> pd.DataFrame:
        state, path = np.zeros(2), []
        for u in force:
            state = rk4(
                lambda s, u=u: np.array([s[1], u - 0.4 * s[1] - s[0] - s[0] ** 3]), state, 0.3
            )
            path.append(state[0])
        return table(x=path + 0.001 * white(draw, len(path), 2)[:, 0], u=force)

    force = lfilter([0.15], [1, -0.7], white(draw, 3000))
    return Row(driven(force[:2000]), whole_runs([driven(1.5 * force[2000:])], 50), _DRIVEN)


def steered_mass(draw: int) -> Row:
    """Under feedback it repeats one path. It is tested with pushes that it has never had."""

    def steered(push: float) -> pd.DataFrame:
        x, v, rows = 0.0, 0.0, []
        for t in range(1500):
            force = 0.05 * (np.sin(t / 20) - x) + push * (t % 130 < 30)
            rows.append((x, force))
            v += force - 0.3 * v - 0.002 * np.tanh(v / 0.005)
            x += v
        position, force = np.transpose(rows)
        return table(x=position + 1e-5 * white(draw, 1500), u=force)

    return Row(steered(0.0), whole_runs([steered(0.01)[100:]], 50), _DRIVEN)


def _experiments(paths: Array, step: float, names: str, **inputs: float) -> list[pd.DataFrame]:
    """`paths` is (time, run, variable)."""
    runs = [dict(zip(names, path.T, strict=True)) for path in paths.swapaxes(0, 1)]
    return [table(step, **run).assign(**inputs) for run in runs]


def _paths(rate, starts: Array, step: float, count: int) -> Array:
    path = [np.asarray(starts)]
    while len(path) < count:
        path.append(rk4(rate, path[-1], step / 10, 10))
    return np.array(path)


def galerkin(draw: int) -> Row:
    """Viscous Burgers on its six leading modes, from 60 short runs, with Galerkin's drift."""
    points, viscosity, rng = 256, 0.03, np.random.default_rng(1 + draw)
    wavenumbers = np.arange(points // 2 + 1)

    def derivative(fields: Array, order: int = 1) -> Array:
        kept = wavenumbers < points / 3
        return np.fft.irfft(kept * (1j * wavenumbers) ** order * np.fft.rfft(fields))

    def burgers(fields: Array) -> Array:
        return viscosity * derivative(fields, 2) - derivative(fields**2) / 2

    sizes = rng.uniform([0.6, -0.4, -0.2], [1.4, 0.4, 0.2], (90, 3))
    starts = sizes @ np.sin(np.outer([1, 2, 3], np.linspace(0, 2 * np.pi, points, endpoint=False)))
    fields = _paths(burgers, starts, 0.05, 41)
    modes = np.linalg.svd(fields[:, :60].reshape(-1, points), full_matrices=False)[2][:6]
    modes *= np.sqrt(points)
    linear = viscosity * derivative(modes, 2) @ modes.T / points
    products = -(modes[:, None] * derivative(modes)).reshape(36, points) @ modes.T / points

    def drift(x: Array) -> Array:
        return (
            x @ linear + (x[..., :, None] * x[..., None, :]).reshape(*x.shape[:-1], 36) @ products
        )

    runs = _experiments(fields @ modes.T / points, 0.05, "abcdef")
    return Row(runs[:60], whole_runs(runs[60:], 10), {"dynamics": drift})


def oscillator(draw: int) -> Row:
    """Exact runs of the Brusselator at three values of b, and a new start at a fourth."""

    def drift(x: Array, u: Array) -> Array:
        converted = u[..., 0] * x[..., 0]
        return np.stack([1 - x[..., 0] - converted, converted], axis=-1)

    def at(b: float, starts: list[list[float]]) -> list[pd.DataFrame]:
        def rate(x: Array) -> Array:
            return drift(x, np.array([b])) + np.outer(x[:, 0] ** 2 * x[:, 1], [1, -1])

        return _experiments(_paths(rate, np.array(starts), 0.1, 150), 0.1, "pq", b=b)

    starts = [[0.5, 3 + 0.1 * draw], [2 + 0.1 * draw, 0.7]]
    train = [run for b in (1.2, 1.5, 1.8) for run in at(b, starts)]
    options = {"x": ["p", "q"], "inputs": "b", "dynamics": drift}
    return Row(train, whole_runs(at(1.65, [[0.8, 2.8]]), 20), options)


def swings(draw: int) -> Row:
    """Thirty short and slightly noisy runs of a damped pendulum, with nothing known."""

    def rate(x: Array) -> Array:
        return np.stack([x[:, 1], -np.sin(x[:, 0]) - 0.15 * x[:, 1]], axis=-1)

    starts = np.random.default_rng(2 + draw).uniform([-2.3, -0.7], [2.3, 0.7], (45, 2))
    paths = _paths(rate, starts, 0.3, 60)
    runs = _experiments(paths + 0.003 * white(draw, *paths.shape), 0.3, "qw")
    return Row(runs[:30], whole_runs(runs[30:], 10))
