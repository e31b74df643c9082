"""The full models. Each module here defines one `BuiltInSystem`, and is found by its name."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import import_module
from math import ceil
from typing import Any, ClassVar

import numpy as np

from missingdyn._util.arrays import Floats, chunks
from missingdyn._util.errors import InputError
from missingdyn._util.parallel import track
from missingdyn.data.layout import Layout
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import OBSERVED, Dynamics, Setup

BUILT_IN_STEPS = 500  # a built-in drift compiles in a moment, so a run this long repays it
INDEPENDENT_RUNS = (
    "The training and test runs must be independent, so take every random number from rng. If the "
    "model has no noise, draw its start."
)
_SAMPLES_AT_ONCE = 20_000
_LARGEST_SIZE = 10_000  # of the sites or modes of a built-in model


@dataclass(frozen=True)
class Simulation:
    """A run of the full model. `extras` are other series on its times, with their long names."""

    record: Record
    extras: dict[str, tuple[Floats, str]] = field(default_factory=dict)


class Simulator(ABC):
    """A full model that can be simulated, and the part of it that a closure knows."""

    # How its runs are stored. A closure can make use of every digit of a smooth path.
    precision: ClassVar[Any] = np.float64

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def simulate(
        self, length: float, dt: float, spinup: float, rng: np.random.Generator
    ) -> Simulation:
        """A new run, sampled every `dt` after its `spinup`."""

    @abstractmethod
    def setup(self, record: Record, like: Dynamics | None = None) -> Setup:
        """One of its runs, with the known part. `like` has what an earlier fit decided."""


class BuiltInSystem(Simulator):
    """A built-in one: a frozen dataclass of its parameters. One named `eps` is set by the grid."""

    @abstractmethod
    def dynamics(self, dt: float) -> Dynamics:
        """The known part, for closures that step by `dt`."""

    @abstractmethod
    def sampler(self, dt: float, rng: np.random.Generator) -> Callable[[int], Floats]:
        """A function that gives the next samples of a new run, (row, site, time), `dt` apart.

        The rows are the channels and then the `extras`.
        """

    @property
    def extras(self) -> dict[str, str]:
        """Names and long names of series that are recorded beside x and y."""
        return {}

    def setup(self, record: Record, like: Dynamics | None = None) -> Setup:
        return Setup(record, self.layout, self.dynamics(record.dt), OBSERVED)

    def simulate(
        self, length: float, dt: float, spinup: float, rng: np.random.Generator
    ) -> Simulation:
        sample = self.sampler(dt, rng)
        count = round(length / dt)
        channels = self.layout.nx + self.layout.ny
        if spinup:
            sample(ceil(spinup / dt))
        values = np.empty((channels + len(self.extras), self.layout.sites, count))
        for first, stop in track(list(chunks([(0, count)], _SAMPLES_AT_ONCE)), "simulating"):
            values[..., first:stop] = block = sample(stop - first)
            if not np.isfinite(block).all():
                time = dt * (first + np.isfinite(block).all(axis=(0, 1)).argmin())
                raise InputError(f"{self} blew up by t = {time:g}. Lower its integration step.")
        extras = zip(self.extras.items(), values[channels:, 0], strict=True)
        return Simulation(
            Record(values[:channels], self.layout.nx, dt, grid=self.layout.grid),
            {name: (series, long_name) for (name, long_name), series in extras},
        )

    def require_positive(self, *names: str) -> None:
        for name in names:
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, not {getattr(self, name)}.")


def substeps(interval: float, longest: float) -> int:
    """The fewest equal steps, none over `longest`, that make up `interval`."""
    return ceil(interval / longest - 1e-9)


def compiler(function: Callable[..., None], *parameters: float) -> Callable[[], Any]:
    """For `Dynamics.compiler`, from a drift as `compiled_loop.Rate` describes it."""

    def compiled() -> Any:
        from missingdyn.closure.compiled_loop import rate

        return rate(function, *parameters)

    return compiled


@cache
def model_class(name: str) -> Any:
    known = sorted(module.name for module in pkgutil.iter_modules(__path__))
    if name not in known:
        raise InputError(
            f"There is no built-in model {name!r}. Choose from {', '.join(known)}, or name a "
            ".py file."
        )
    module = import_module(f"{__name__}.{name}").__name__
    return next(each for each in BuiltInSystem.__subclasses__() if each.__module__ == module)


def is_file(model: str | None) -> bool:
    return model is not None and model.endswith(".py")


def parameters_of(model: str) -> list[str]:
    """All that the model takes, with eps among them if it has one."""
    if is_file(model):
        from missingdyn.study.own_simulator import system_file

        return system_file(model).parameters
    return [field.name for field in fields(model_class(model))]


def simulator(system: Mapping[str, Any]) -> Simulator:
    """Build a system from its `model`, `parameters`, `eps` and `dt`."""
    name = system["model"]
    values = dict(system["parameters"])
    if system["eps"] is not None:
        if "eps" not in parameters_of(name):
            raise InputError(f"The model {name} has no eps. Remove it.")
        values["eps"] = system["eps"]
    if is_file(name):
        from missingdyn.study.own_simulator import OwnSimulator

        return OwnSimulator(name, values, system["dt"])
    types = {field.name: field.type for field in fields(model_class(name))}
    if "eps" in types and "eps" not in values:
        raise InputError(f"The model {name} needs eps. Give one.")
    for key, value in values.items():
        if types[key] is int and value != int(value):
            raise InputError(f"parameters.{key} must be a whole number, not {value}.")
        if types[key] is int and value > _LARGEST_SIZE:
            raise InputError(f"parameters.{key} is {value:g}; the limit is {_LARGEST_SIZE:,}.")
        values[key] = int(value) if types[key] is int else float(value)
    return model_class(name)(**values)
