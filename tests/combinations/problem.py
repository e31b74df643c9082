"""One small driven system on three sites, stated in whichever way a combination asks for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import missingdyn as md
from missingdyn.dynamics.integrate import rk4
from tests.combinations.plan import BASE, CIRCUMSTANCES

KNOWN, STEPS, SITES = 230, 5, 3
TRAINING = slice(KNOWN - 40)
PERIOD = 12  # steps
ZONE = "Europe/Paris"


@dataclass(frozen=True)
class Problem:
    """Values are multiplied by `scale`, and times by `slowness`, after `delay` steps are added."""

    combination: dict
    scale: float = 1.0
    slowness: float = 1.0
    delay: int = 0

    @property
    def dt(self):
        step = 1 / 3 if self.combination.get("times") == "rounded" else 1.0
        return self.combination.get("dt", step) * self.slowness

    @property
    def times(self):
        kind, steps = self.combination.get("times"), self.delay + np.arange(KNOWN + STEPS)
        if kind == "rounded":
            return (100 + steps / 3).round(3)
        if kind is None:
            return 7.0 + steps
        hours = pd.Timestamp("2023-03-20", tz=ZONE) + pd.to_timedelta(steps, "h")
        return hours.tz_localize(None) if kind == "local hours" else hours.tz_convert(None)

    @property
    def data(self):
        """The last rows have only the input."""
        rng, step = np.random.default_rng(0), np.arange(KNOWN + STEPS)[:, None]
        u, kicks = rng.standard_normal((len(step), 1)), rng.standard_normal((2, len(step), SITES))
        b = lfilter([0.3], [1, -0.5], kicks[0], axis=0) + np.sin(2 * np.pi * step / PERIOD)
        a = lfilter([0, 0.3], [1, -0.7], b + u + kicks[1], axis=0) + step / 200 + 3
        a[KNOWN:] = b[KNOWN:] = np.nan
        dims = ("time", "site")
        rate = self.scale / self.slowness if "dynamics" in self.combination else self.scale
        arrays = {"a": (dims, a * self.scale), "b": (dims, b * rate), "u": ("time", u[:, 0])}
        return xr.Dataset(arrays, {"time": self.times})

    def drift(self, x):
        return -0.1 * (x - self.scale) / self.slowness

    def forced_drift(self, x, t, u):
        forcing = u + np.sin(2 * np.pi * t / (PERIOD * self.dt))
        return self.drift(x) + 0.1 * forcing * self.scale / self.slowness

    def stepper(self, x, dt):
        return x + dt * self.drift(x)

    @property
    def functions(self):
        dynamics = {"drift": self.drift, "stepper": self.stepper}
        dynamics["forced drift"] = self.forced_drift
        if "inputs" not in self.combination:
            dynamics["forced drift"] = lambda x, t: self.forced_drift(x, t, 0.0)
        functions = {"dynamics": dynamics.get(self.combination.get("dynamics"))}
        if "features" in self.combination:
            functions["features"] = lambda x: np.tanh(x / self.scale - 3)
        return functions

    def as_source(self):
        """A dynamics file with the same functions."""
        name = "step" if self.combination.get("dynamics") == "stepper" else "drift"
        return (
            f"from {__name__} import Problem\n"
            f"functions = Problem({self.combination!r}).functions\n"
            f"{name}, features = functions['dynamics'], functions.get('features')\n"
        )

    @property
    def members(self):
        return self.combination.get("members", 1)

    @property
    def options(self):
        given = self.combination
        options = BASE | {name: given[name] for name in given.keys() - CIRCUMSTANCES.keys()}
        options["dt"] = self.dt
        if "period" in options:
            options["period"] *= self.dt
        if "observation_noise" in options:
            options["observation_noise"] *= self.scale
        if "bounds" in options:
            options["bounds"] = {"a": (options["bounds"][0] * self.scale, None)}
        if "angles" in options:
            options["angles"] = {"a": options["angles"] * self.scale}
        if "pairs" in options:
            channels = 1 if given.keys() & {"grid", "periodic"} else options.get("modes", SITES)
            if "y" in given and "dynamics" not in given:
                channels += 1 if channels == 1 else SITES
            options["pairs"] = list(range(channels))
        if given.get("times") == "local hours":
            options["time_zone"] = ZONE
        return options

    def fit(self, data=None, **more):
        data = self.data.isel(time=TRAINING) if data is None else data
        y = "b" if "y" in self.combination else ()
        model = md.fit(data, "a", y, **self.functions, **self.options | more)
        if patterns := model._closure.preparation.patterns:
            patterns.leftover[:] = 0  # a forecast's members get that beside the state
        return model

    def forecast(self, model, first_row=0, **options):
        """(member, lead, site)."""
        options = {"members": self.members} | self.functions | options
        return md.forecast(model, self.data.isel(time=slice(first_row, None)), STEPS, **options)[
            "a"
        ].values[0]

    def t(self, row):
        """The time as the drift gets it: dates count from the first row."""
        first = {None: 7 + self.delay, "rounded": 300 + self.delay}
        return (first.get(self.combination.get("times"), 0) + row) * self.dt

    def advanced(self, x, y, row, substeps):
        """One step of the user's own solver, from a row."""
        kind, dt = self.combination.get("dynamics"), self.dt
        if kind in (None, "stepper"):
            return (self.stepper(x, dt) if kind else x) + dt * y
        if kind == "drift":
            return rk4(lambda at: self.drift(at) + y, x, dt / substeps, substeps)
        ends = self.data["u"].values[row : row + 2] if "inputs" in self.combination else [0, 0]

        def rates(state):
            share, at = state[0], state[1]
            u = ends[0] + share * (ends[1] - ends[0])
            return np.stack(
                [0 * at + 1 / dt, self.forced_drift(at, self.t(row) + share * dt, u) + y]
            )

        return rk4(rates, np.stack([0 * x, x]), dt / substeps, substeps)[1]
