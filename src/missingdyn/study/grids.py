"""The grid of a sweep: its axes, and the point at each place on them."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from itertools import product
from math import inf
from typing import Any

from missingdyn.learning.settings import Settings
from missingdyn.study.point import TRAIN, VALUE, Point, changes_of, text_of
from missingdyn.support.errors import InputError
from missingdyn.support.options import Number, check, declared, parsed

TESTED = "tested_"  # begins the name of an axis of the runs on which a closure is scored
FIXED_AXES = ("eps", "tau", "m", "n")


@dataclass(frozen=True)
class SweepGrid:
    """The product of `axes`. `parameters` are the model's, with their values in the config."""

    system: str
    closure: str
    axes: dict[str, list[Any]]
    parameters: dict[str, float | None]

    def as_job(self) -> dict[str, Any]:
        return asdict(self)

    def places(self) -> Iterator[dict[str, Any]]:
        """The value on each axis; the last axis changes fastest."""
        for values in product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def point_at(self, place: Mapping[str, Any]) -> Point:
        changes = {}
        options = {}
        tested = {}
        for name, value in place.items():
            if name.startswith(TESTED):
                tested[name.removeprefix(TESTED)] = value
            elif name in FIXED_AXES:
                continue
            elif name in self.parameters or name == TRAIN:
                changes[name] = value
            else:
                options[name] = value
        point = Point(self.system, *(place[name] for name in FIXED_AXES), self.closure)  # type: ignore[call-arg]
        fitted_at = self.parameters | changes | {"eps": point.eps}
        elsewhere = {name: value for name, value in tested.items() if value != fitted_at[name]}
        return replace(
            point,
            changes=changes_of(changes),
            options=changes_of(options),
            tested=changes_of(elsewhere),
        )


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
        kind: Any = Number(positive=True) if name == TRAIN else Number(-inf)
    elif name in declared(Settings):
        kind = declared(Settings)[name][1].kind
    else:
        names = [*FIXED_AXES, TRAIN, "tested_at", *parameters, *declared(Settings)]
        close = get_close_matches(name, names, 1)
        advice = f"Did you mean {close[0]}?" if close else "Remove it."
        raise InputError(f"sweep.{name} is no parameter, and no option of a closure. {advice}")
    value = parsed(name, value, kind)
    check(name, value, kind)
    if not re.fullmatch(VALUE, text_of(value)):
        raise InputError(f"sweep.{name} has a value that cannot name a folder. Remove it.")
    return value


def option_value(name: str, text: str) -> Any:
    """The value of a closure's option that has this text in a path."""
    if name not in declared(Settings):
        raise InputError(f"{name} is no option of a closure. Correct the path.")
    value: Any = {"true": True, "false": False}.get(text, text)
    if "," in text:
        value = text.rstrip(",").split(",")
    return parsed(name, value, declared(Settings)[name][1].kind)
