"""Places on the grid, and the folders that they have."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

LISTED = "listed"  # stands in a path for a list of lags
TRAIN = "train"  # the one change of a run that is no parameter of its model
VALUE = r"[\w.,+-]+"  # as a path may hold it

# Values that replace those of the config, as (name, text) in the order of their names.
Changes = tuple[tuple[str, str], ...]


def text_of(value: Any) -> str:
    """One spelling for each value. A list has commas, even if it is one item long."""
    if isinstance(value, list | tuple):
        return ",".join(map(text_of, value)) + "," * (len(value) == 1)
    if isinstance(value, float):
        return f"{value:.12g}"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value)


def changes_of(values: Mapping[str, Any]) -> Changes:
    return tuple(sorted((name, text_of(value)) for name, value in values.items()))


def changes_in(folders: str, prefix: str = "") -> Changes:
    """The inverse of `_folders`."""
    return tuple(re.findall(rf"/{prefix}(\w+)=({VALUE})", folders))


def _folders(changes: Changes, prefix: str = "") -> str:
    return "".join(f"/{prefix}{name}={text}" for name, text in changes)


@dataclass(frozen=True)
class Run:
    """The true system at one eps, which every closure there shares.

    Attributes:
        repeat: Each has another seed.
        changes: Of the model's parameters, and of the training length.
    """

    system: str
    eps: float | None
    repeat: int = 0
    changes: Changes = ()

    def __str__(self) -> str:
        system = f"{self.system}.{self.repeat}" if self.repeat else self.system
        return f"{system}/eps={text_of(self.eps)}{_folders(self.changes)}"

    def at(self, changes: Changes) -> "Run":
        """With other values of eps or of some parameters."""
        values = dict(self.changes) | dict(changes)
        eps = float(values.pop("eps")) if "eps" in values else self.eps
        return Run(self.system, eps, self.repeat, changes_of(values))


@dataclass(frozen=True)
class Point:
    """A closure that is fitted to one run, and scored on the same or on another.

    Attributes:
        changes: As those of a `Run`.
        options: Changes of the closure's options.
        tested: Where the run on which it is scored differs from the one that it is fitted to.
    """

    system: str
    eps: float | None
    tau: float
    m: int | str
    n: int | str
    closure: str
    repeat: int = 0
    changes: Changes = ()
    options: Changes = ()
    tested: Changes = ()

    @property
    def run(self) -> Run:
        """The one that it is fitted to."""
        return Run(self.system, self.eps, self.repeat, self.changes)

    @property
    def tested_run(self) -> Run:
        """The one that it is scored on, which is the same for every training length."""
        parameters = tuple(change for change in self.changes if change[0] != TRAIN)
        return Run(self.system, self.eps, self.repeat, parameters).at(self.tested)

    def __str__(self) -> str:
        closure = f"tau={text_of(self.tau)}/m={self.m}/n={self.n}/{self.closure}"
        return f"{self.run}/{closure}{_folders(self.options)}{_folders(self.tested, 'tested_')}"


def diagnostics_of(place: Point | Run) -> str:
    name = "truth" if isinstance(place, Run) else "diagnostics"
    return f"results/diagnostics/{place}/{name}.nc"
