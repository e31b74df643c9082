"""Places on the grid, and the system that stands at one."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from missingdyn.study.systems import System, model_class
from missingdyn.support.errors import InputError

LISTED = "listed"  # stands in a path for a list of lags


def _text(value: float | None) -> str:
    return "none" if value is None else f"{value:.12g}"


@dataclass(frozen=True)
class Run:
    """The true system at one eps, which every closure there shares. A repeat has another seed."""

    system: str
    eps: float | None
    repeat: int = 0

    def __str__(self) -> str:
        system = f"{self.system}.{self.repeat}" if self.repeat else self.system
        return f"{system}/eps={_text(self.eps)}"


@dataclass(frozen=True)
class Point:
    system: str
    eps: float | None
    tau: float
    m: int | str
    n: int | str
    closure: str
    repeat: int = 0

    @property
    def run(self) -> Run:
        return Run(self.system, self.eps, self.repeat)

    def __str__(self) -> str:
        return f"{self.run}/tau={_text(self.tau)}/m={self.m}/n={self.n}/{self.closure}"


def diagnostics_of(place: Point | Run) -> str:
    return f"results/diagnostics/{place}/{'truth' if isinstance(place, Run) else 'diagnostics'}.nc"


def simulator(system: Mapping[str, Any]) -> System:
    """Build a built-in system from its `model`, `parameters` and `eps`."""
    model, parameters = model_class(system["model"]), dict(system["parameters"])
    types = {f.name: f.type for f in fields(model)}
    if ("eps" in types) != (system["eps"] is not None):
        need = "needs eps. Give one" if "eps" in types else "has no eps. Remove it"
        raise InputError(f"The model {system['model']} {need}.")
    for name, value in parameters.items():
        if types[name] is int:
            if value != int(value):
                raise InputError(f"parameters.{name} must be a whole number, not {value}.")
            parameters[name] = int(value)
    return model(**parameters, **({"eps": system["eps"]} if "eps" in types else {}))
