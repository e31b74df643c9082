"""A full model that a user's Python file simulates. docs/workflow.md says what it defines."""

import inspect
import pickle
import random
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn.closure.missing_term import set_up
from missingdyn.data.layout import Layout, Variable
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import Setup
from missingdyn.dynamics.user_code import Known, load_known, names_in
from missingdyn.study.systems import INDEPENDENT_RUNS, Simulation, Simulator

_KNOWN_PARTS = ("drift", "diffusion", "step", "features")
_SUPPLIED = ("x", "y", "t", "u", "dt", "times", "rng")  # arguments that are no parameters
_REMEDY = "Define the lists of names x and y, drift(x, y, ...) and simulate(times, rng, ...)."


@dataclass(frozen=True)
class SystemFile:
    """What the file defines."""

    x: list[str]
    y: list[str]
    simulate: Callable[..., Any]
    known: Known

    @property
    def defaults(self) -> list[inspect.Parameter]:
        """The arguments of its functions that the config may set."""
        functions = [getattr(self.known, name) for name in _KNOWN_PARTS]
        found = _arguments(self.simulate)[2:]
        for function in filter(None, functions):
            found += _arguments(function)[2 if self.y and function is self.known.drift else 1 :]
        return [argument for argument in found if argument.name not in _SUPPLIED]

    @property
    def parameters(self) -> list[str]:
        return list(dict.fromkeys(argument.name for argument in self.defaults))


@cache
def system_file(file: str) -> SystemFile:
    """What a user's file defines, or an error that names what it lacks."""
    if not Path(file).is_file():
        raise InputError(f"There is no file {Path(file).resolve()}. Correct the path.")
    defined = names_in(Path(file))
    for name in ("x", "y"):
        names = defined.get(name)
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"{file} has no list of names called {name}. {_REMEDY}")
    x = list(defined["x"])
    y = list(defined["y"])
    if not x or len({*x, *y}) < len(x + y):
        raise InputError(f"In {file}, x is empty or a name stands twice. Give each variable one.")
    for name in ("drift", "simulate"):
        if not callable(defined.get(name)):
            raise InputError(f"{file} has no function {name}. {_REMEDY}")
    known = load_known(defined)
    assert known is not None
    return SystemFile(x, y, defined["simulate"], known)


def with_values(known: Known, values: Mapping[str, float]) -> Known:
    """Give each function those of the values that it names."""
    functions = {name: getattr(known, name) for name in _KNOWN_PARTS}
    bound = {name: _bound(function, values) for name, function in functions.items() if function}
    if all(bound[name] is functions[name] for name in bound):
        return known
    return replace(known, file=None, **bound)  # type: ignore[arg-type]


class OwnSimulator(Simulator):
    """The user's `simulate` always gets times that are `dt` apart, since it may step by that."""

    def __init__(self, file: str, values: Mapping[str, float], dt: float) -> None:
        self.file = file
        self.source = system_file(file)
        self.dt = dt
        self.values = dict(values)
        for argument in self.source.defaults:
            if argument.name not in values and argument.default is argument.empty:
                key = "eps" if argument.name == "eps" else f"parameters.{argument.name}"
                raise InputError(f"{file} needs a value of {argument.name}. Give {key}.")
            value = values.get(argument.name)
            if type(argument.default) is int and value is not None and value == int(value):
                self.values[argument.name] = int(value)

    @property
    def layout(self) -> Layout:
        x = tuple(Variable(name, name) for name in self.source.x)
        y = tuple(Variable(name, name) for name in self.source.y)
        return Layout(x, y)

    def setup(self, record: Record, like: Any = None) -> Setup:
        return set_up(record, self.layout, with_values(self.source.known, self.values), like)

    def simulate(
        self, length: float, dt: float, spinup: float, rng: np.random.Generator
    ) -> Simulation:
        stride = round(dt / self.dt)
        first = ceil(spinup / self.dt)
        times = np.multiply(self.dt, np.arange(first + stride * round(length / dt)))
        own_before, shared_before = _random_states(rng)
        path = self._checked(self._called(times, rng), times)
        own_after, shared_after = _random_states(rng)
        if own_after == own_before or shared_after != shared_before:
            raise InputError(f"{self} does not draw from rng alone. {INDEPENDENT_RUNS}")
        values = np.ascontiguousarray(path[first::stride].T[:, None])
        return Simulation(Record(values, len(self.source.x), dt, clock=times[first::stride]))

    def _called(self, times: Floats, rng: np.random.Generator) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(_bound(self.source.simulate, self.values)(times, rng), float)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f.lineno for f in frames if Path(f.filename).name == Path(self.file).name]
            where = f" in line {lines[-1]}" if lines else ""
            raise InputError(
                f"{self} raised {type(error).__name__}{where}: {error}. Correct that function."
            ) from error

    def _checked(self, path: Floats, times: Floats) -> Floats:
        names = self.source.x + self.source.y
        if path.shape != (len(times), len(names)):
            raise InputError(
                f"{self} returned the shape {path.shape}. Return {(len(times), len(names))}: a row "
                f"for each time, with the columns {', '.join(names)}."
            )
        is_finite = np.isfinite(path)
        if not is_finite.all():
            row, column = np.argwhere(~is_finite)[0]
            raise InputError(
                f"{self} blew up: {names[column]} is not finite at t = {times[row]:g}. Lower its "
                "integration step, or change those values."
            )
        return path

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.values.items())
        return f"simulate in {self.file}" + (f", with {values}," if values else "")


def _random_states(rng: np.random.Generator) -> tuple[bytes, bytes]:
    """Of a generator with its count of children, and of those that a whole process shares."""
    return pickle.dumps(rng), pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those that have names. Numba keeps the signature on the function that it compiled."""
    arguments = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    return [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def _bound(function: Callable[..., Any], values: Mapping[str, float]) -> Callable[..., Any]:
    named = {each.name: values[each.name] for each in _arguments(function) if each.name in values}
    return partial(function, **named) if named else function
