"""Rows of one long record: chaos, noise, seasons, angles, partly known equations and grids."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from benchmarks.board.rows import Row, climate_of, forecasts_of
from benchmarks.skill import pde
from benchmarks.skill.records import file_of, slow_drift
from missingdyn.dynamics.integrate import rk4
from missingdyn.study.systems import l96
from tests.two_scale import CUBE

Array = np.ndarray


def flow(rate: Callable[[Array], Array], start: list[float], step: float, count: int) -> Array:
    return pde.path_of(lambda x, dt: rk4(rate, x, dt / 4, 4), np.array(start), step, count, 200)


def table(step: float = 1.0, **columns: Array) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    return frame.assign(time=step * np.arange(len(frame)))


def field(step: float, **arrays: Array) -> xr.Dataset:
    dataset = xr.Dataset({name: (("time", "site"), each) for name, each in arrays.items()})
    return dataset.assign_coords(time=step * np.arange(dataset.sizes["time"]))


def white(draw: int, *shape: int) -> Array:
    return np.random.default_rng([*shape, draw]).standard_normal(shape)


def late_start(draw: int, samples: int) -> slice:
    """A real record cannot be drawn again, so each draw starts 2 % later in it."""
    return slice(draw * samples // 50, samples)


def _lorenz(draw: int, count: int) -> pd.DataFrame:
    def rate(s: Array) -> Array:
        return np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])

    path = flow(rate, [1 + draw, 1, 20], 0.05, count)
    return table(0.05, **dict(zip("xyz", path.T, strict=True)))


def lorenz_from_x(draw: int) -> Row:
    data = _lorenz(draw, 6000)[["time", "x"]]
    return Row(data[:3000], forecasts_of(data[3000:], 100))


def exact_lorenz(draw: int) -> Row:
    data = _lorenz(draw, 6000)
    return Row(data[:3000], forecasts_of(data[3000:], 400))


def lorenz_with_noise(draw: int) -> Row:
    truth = _lorenz(draw, 6000)
    data = truth + np.pad(0.2 * white(draw, 6000, 3), [(0, 0), (0, 1)])
    return Row(data[:3000], forecasts_of(data[3000:], 40, truth[3000:]))


def rossler_from_x(draw: int) -> Row:
    def rate(s: Array) -> Array:
        return np.array([-s[1] - s[2], s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - 5.7)])

    x = flow(rate, [1 + draw, 1, 0], 0.3, 6000)[:, 0]
    data = table(0.3, x=x + 0.02 * white(draw, 6000))
    return Row(data[:3000], forecasts_of(data[3000:], 100))


def mackey_glass(draw: int) -> Row:
    x = [1.2 + 0.1 * draw] * 171
    for _ in range(125_000):
        x.append(x[-1] + 0.1 * (0.2 * x[-171] / (1 + x[-171] ** 10) - 0.1 * x[-1]))
    data = table(3.0, x=np.array(x[5000::30]))
    return Row(data[:2000], forecasts_of(data[2000:], 100))


def laser(draw: int) -> Row:
    data = table(x=np.load(file_of("santafe_laser.npy")).astype(float).ravel())
    return Row(data[late_start(draw, 3000)], forecasts_of(data[3000:], 60))


def delayed_feedback(draw: int) -> Row:
    data = table(x=lfilter([1], [1, -0.7, *[0] * 12, 0.28], white(draw, 8000)))
    return Row(data[:3000], forecasts_of(data[3000:], 20))


def double_well(draw: int) -> Row:
    x = [0.0]
    for kick in 0.19 * white(draw, 100_000):
        x.append(x[-1] + 0.1 * (x[-1] - x[-1] ** 3) + kick)
    data = table(0.1, x=np.array(x))
    return Row(data[:8000], climate_of(data, 10_000, 20), {"aim": "climate"})


def measured_lorenz(draw: int) -> Row:
    truth = _lorenz(draw, 4000)
    data = truth + np.pad(white(draw, 4000, 3), [(0, 0), (0, 1)])
    score = forecasts_of(data[2000:], 20, truth[2000:])
    return Row(data[:2000], score, {"observation_noise": "auto"})


def measured_oscillation(draw: int) -> Row:
    truth = table(x=lfilter([1], [1, -1.7, 0.9], white(draw, 5000)))
    data = truth.assign(x=truth["x"] + 2 * white(draw, 5000, 1)[:, 0])
    score = forecasts_of(data[2000:], 10, truth[2000:])
    return Row(data[:2000], score, {"observation_noise": 2.0})


def nino(draw: int) -> Row:
    data = xr.load_dataset(file_of("XRO_indices_oras5.nc"))[["Nino34", "WWV", "IOD"]].astype(float)
    train = data.isel(time=late_start(draw, 330))
    return Row(train, forecasts_of(data.isel(time=slice(310, None)), 9))


def seasons(draw: int) -> Row:
    x, kicks = [0.0], white(draw, 3000)
    for month, kick in enumerate(kicks[1:]):
        phase = 2 * np.pi * month / 12
        x.append((0.6 + 0.5 * np.cos(phase)) * x[-1] + np.sin(phase) + 0.5 * kick)
    data = pd.DataFrame({"x": x}, pd.date_range("1801", periods=3000, freq="MS"))
    return Row(data[:600], forecasts_of(data[600:], 6))


def rotor(draw: int) -> Row:
    angle, speed = [0.0], 0.0
    for kick in 0.05 * white(draw, 6000):
        speed += 0.03 - 0.1 * speed - 0.15 * np.sin(angle[-1]) + kick
        angle.append(angle[-1] + speed)
    data = table(a=np.degrees(angle) % 360)
    return Row(data[:3000], forecasts_of(data[3000:], 20, turn=360), {"angles": {"a": 360}})


def hidden_force(draw: int) -> Row:
    def drift(x: Array) -> Array:
        q, v = x[..., 0], x[..., 1]
        return np.stack([v, -q - 0.2 * q**3 - 0.1 * v], axis=-1)

    q, v, force, change, rows = 0.0, 0.0, 0.0, 0.0, []
    for kick in 0.05 * white(draw, 80_000):
        v += 0.01 * (force - q - 0.2 * q**3 - 0.1 * v)
        change += 0.01 * (0.5 * q - 4 * force - 0.2 * change) + kick
        q, force = q + 0.01 * v, force + 0.01 * change
        rows.append((q, v))
    data = table(0.1, **dict(zip("qv", np.transpose(rows[::10]), strict=True)))
    return Row(data[:4000], forecasts_of(data[4000:], 40), {"dynamics": drift})


def five_modes(draw: int) -> Row:
    data = field(0.1, u=pde.five_mode_path(24_000, draw))
    train, test = data.isel(time=slice(10_000)), data.isel(time=slice(10_000, None))
    options = {"dynamics": pde.galerkin, "features": pde.inertial_features}
    return Row(train, forecasts_of(test, 500), options)


def wrong_coefficient(draw: int) -> Row:
    path = pde.path_of(pde.kuramoto(22, 32, 0.25), pde.random_field(32, draw), 0.25, 5000, 1000)
    data, wrong = field(0.25, u=path), pde.kuramoto(22, 32, 0.25, second=1.1)
    train, test = data.isel(time=slice(2000)), data.isel(time=slice(2000, None))
    return Row(train, forecasts_of(test, 200), {"dynamics": wrong, "periodic": True})


def _two_scales(draw: int) -> xr.Dataset:
    x = l96.Lorenz96(eps=0.5).simulate(600, 0.05, 10, np.random.default_rng(draw)).record.x[0]
    return field(0.05, X=x.T)


def ring_forecast(draw: int) -> Row:
    data = _two_scales(draw)
    train, test = data.isel(time=slice(2000)), data.isel(time=slice(2000, None))
    return Row(train, forecasts_of(test, 30), {"dynamics": slow_drift, "periodic": True})


def ring_climate(draw: int) -> Row:
    data = _two_scales(draw)
    options = {"dynamics": slow_drift, "periodic": True, "aim": "climate"}
    return Row(data.isel(time=slice(2000)), climate_of(data, 4000, 8), options)


def separated_ring(draw: int) -> Row:
    """The paper's Lorenz-96 at its smallest ε, with the coupling B observed."""
    system = l96.Lorenz96(eps=1 / 128)
    x, b = system.simulate(300, 0.02, 10, np.random.default_rng(draw)).record.values
    data = field(0.02, X=x.T, B=b.T)
    train, test = data.isel(time=slice(5000)), data.isel(time=slice(5000, None))
    options = {"x": "X", "y": "B", "dynamics": lambda x, y: slow_drift(x) + y, "periodic": True}
    return Row(train, forecasts_of(test, 100), options)


def curved_drift(draw: int) -> Row:
    """dx = (x − y³) dt + 0.6 y dW, where y is fast."""
    *train, test = CUBE.datasets(0.05, 5, 2000, seed=draw)
    truth = xr.concat(CUBE.datasets(0.05, 40, 2000, seed=10 + draw), "time")
    options = {"x": "x", "y": "y", "dynamics": CUBE.dynamics}
    return Row(train, climate_of(test, 4000, 4, truth), options)
