"""Places on the grid of (ε, τ, m, n), their folders, and the axes of a sweep."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import product
from typing import Any

from missingdyn._util.errors import InputError
from missingdyn._util.validation import Number, Positive, declared, from_config, validated
from missingdyn.options import Settings

LISTED = "listed"  # stands in a path for a list of lags
TRAIN = "train"  # the one change of a run that is no parameter of its model
OWN = "own"  # on a sweep's axis of lags, where each closure keeps its own
VALUE = r"[\w.+-]+"  # as a path may hold it

# Values that replace those of the config, as (name, text) in the order of their names.
Changes = tuple[tuple[str, str], ...]

RANK_LEAD = 2.0  # of the paper's rank histograms

TESTED = "tested_"  # begins the name of an axis of the runs on which a closure is scored
FIXED_AXES = ("eps", "tau", "m", "n")


def text_of(value: Any) -> str:
    """One spelling for each value.

    A list has plus signs, even if it is one item long: Snakemake splits wildcards at commas.
    """
    if isinstance(value, list | tuple):
        return "+".join(map(text_of, value)) + "+" * (len(value) == 1)
    if isinstance(value, float):
        return f"{value:.12g}".replace("+", "")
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
class TruthRun:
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

    def at(self, changes: Changes) -> "TruthRun":
        """With other values of eps or of some parameters."""
        values = dict(self.changes) | dict(changes)
        eps = float(values.pop("eps")) if "eps" in values else self.eps
        return TruthRun(self.system, eps, self.repeat, changes_of(values))


@dataclass(frozen=True)
class Point:
    """A closure that is fitted to one run, and scored on the same or on another.

    Attributes:
        changes: As those of a `TruthRun`.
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
    def run(self) -> TruthRun:
        """The one that it is fitted to."""
        return TruthRun(self.system, self.eps, self.repeat, self.changes)

    @property
    def tested_run(self) -> TruthRun:
        """The one that it is scored on, which is the same for every training length."""
        parameters = tuple(change for change in self.changes if change[0] != TRAIN)
        return TruthRun(self.system, self.eps, self.repeat, parameters).at(self.tested)

    def __str__(self) -> str:
        closure = f"tau={text_of(self.tau)}/m={self.m}/n={self.n}/{self.closure}"
        return f"{self.run}/{closure}{_folders(self.options)}{_folders(self.tested, 'tested_')}"


def diagnostics_of(place: Point | TruthRun) -> str:
    name = "truth" if isinstance(place, TruthRun) else "diagnostics"
    return f"results/diagnostics/{place}/{name}.nc"


@dataclass(frozen=True)
class SweepGrid:
    """The product of `axes`.

    Attributes:
        closures: Each at its own m and n.
        parameters: The model's, with their values in the config.
        usual: For each closure, the text of every value that the config already gives. Those get
            no folder, so a new axis reruns only the points that are new.
    """

    closures: dict[str, Point]
    axes: dict[str, list[Any]]
    parameters: dict[str, float | None]
    usual: dict[str, dict[str, str]]

    def places(self) -> Iterator[dict[str, Any]]:
        """The value on each axis; the last axis changes fastest."""
        for values in product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def point_at(self, place: Mapping[str, Any]) -> Point:
        closure = place.get("closure", next(iter(self.closures)))
        changes = {}
        options = {}
        tested = {}
        for name, value in place.items():
            if name.startswith(TESTED):
                tested[name.removeprefix(TESTED)] = value
            elif name in (*FIXED_AXES, "closure") or text_of(value) == self.usual[closure].get(
                name
            ):
                continue
            elif name in self.parameters or name == TRAIN:
                changes[name] = value
            else:
                options[name] = value
        fitted_at = self.parameters | changes | {"eps": place["eps"]}
        elsewhere = {name: value for name, value in tested.items() if value != fitted_at[name]}
        return replace(
            self.closures[closure],
            **{name: place[name] for name in FIXED_AXES if place[name] != OWN},
            changes=changes_of(changes),
            options=changes_of(options),
            tested=changes_of(elsewhere),
        )


def coordinates_of(place: Point | TruthRun) -> dict[str, Any]:
    """Those of its files, by which xarray can combine them. The truth has no tau, m or n."""
    found: dict[str, Any] = dict.fromkeys(FIXED_AXES) | {"eps": place.eps, "closure": "truth"}
    others = list(place.changes)
    if isinstance(place, Point):
        found = {name: getattr(place, name) for name in found}
        others += [*place.options, *((TESTED + name, text) for name, text in place.tested)]
    for name, text in others:
        own_name = f"parameter_{name}" if name in found else name
        found[own_name] = from_config(text, Number)
    return found


def axis_of(values: list[Any]) -> list[Any]:
    """Each value once. Numbers rise, and other values keep their order."""
    unique = list({text_of(value): value for value in values}.values())
    if all(map(is_number, unique)):
        return sorted(unique)
    return unique


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def swept_value(name: str, value: Any, parameters: Collection[str]) -> Any:
    """A value from a sweep's list. A parameter hides an option of the same name."""
    if name in parameters or name == TRAIN:
        kind: Any = Positive if name == TRAIN else Number
    elif name in declared(Settings):
        kind = declared(Settings)[name].kind
    else:
        names = [*FIXED_AXES, TRAIN, "tested_at", *parameters, *declared(Settings)]
        close = get_close_matches(name, names, 1)
        advice = f"Did you mean {close[0]}?" if close else "Remove it."
        raise InputError(f"sweep.{name} is no parameter, and no option of a closure. {advice}")
    value = from_config(value, kind)
    validated(name, value, kind)
    if not re.fullmatch(VALUE, text_of(value)):
        raise InputError(f"sweep.{name} has a value that cannot name a folder. Remove it.")
    return value


def option_value(name: str, text: str) -> Any:
    """The value of a closure's option that has this text in a path."""
    if name not in declared(Settings):
        raise InputError(f"{name} is no option of a closure. Correct the path.")
    value = text.rstrip("+").split("+") if "+" in text else text
    return from_config(value, declared(Settings)[name].kind)
