"""The options that say what kind of record the data are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from missingdyn.support.options import (
    AUTO,
    Choice,
    Either,
    Interval,
    Kind,
    ListOf,
    Named,
    Number,
    Options,
    Switch,
    Whole,
    option,
)

_AXIS = Choice("periodic", "bounded")
_LENGTH = Number(positive=True)


@dataclass(frozen=True)
class RecordOptions(Options):
    """What the variables are, besides x and y, and how they are laid out in space and time."""

    dt: float | None = option(
        None, _LENGTH, "the time step in the drift's unit; by default that of the time axis"
    )
    periodic: bool = option(
        False, Switch(), "the variables lie on a ring or a torus of sites that obey one law"
    )
    grid: Any = option(
        None,
        Either(_AXIS, ListOf(_AXIS), metavar="periodic|bounded[,...]"),
        "the sites obey one law, and each axis of their grid is periodic or bounded",
    )
    inputs: str | Sequence[str] = option(
        (),
        Either(ListOf(Kind()), Kind(), metavar="NAMES"),
        "known drivers, which are read and never forecast",
    )
    period: Any = option(
        AUTO,
        Either(Choice(AUTO, "none"), _LENGTH, ListOf(_LENGTH), metavar="auto|none|LENGTHS"),
        "lengths of cycles in the unit of time; with dates, auto tries the year and the day",
    )
    trend: Any = option(
        False,
        Either(Switch(), Choice("none", "linear", "quadratic", AUTO), metavar="linear|quadratic"),
        "remove a slow drift of the mean for the fit, and restore it in forecasts",
    )
    modes: Any = option(
        AUTO,
        Either(Whole(1), Choice(AUTO, "none")),
        "close the amplitudes of so many leading patterns; auto does it for large fields",
    )
    bounds: Mapping[str, Sequence[float | None]] | None = option(
        None,
        Named(Interval()),
        "limits that no forecast or member passes, for each variable; a side may be left open",
    )
    angles: Mapping[str, float] | None = option(
        None, Named(_LENGTH), "variables that wrap around, each with its full turn, such as 360"
    )
    conserve: str | Sequence[str] = option(
        (),
        Either(ListOf(Kind()), Kind(), metavar="NAMES"),
        "variables whose missing term sums to zero over the grid",
    )

    def __post_init__(self) -> None:
        for name in ("period", "trend", "modes"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, "none")
        for name in ("inputs", "conserve"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, ())
        super().__post_init__()
