"""The options of `fit` that say what is open in the user's equations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from missingdyn.support.options import Interval, Kind, Named, Number, Options, option

_ANY_NUMBER = Number(-math.inf)


class Guess(Kind):
    """A first guess, perhaps with bounds. In text it is GUESS or GUESS:LOW:HIGH."""

    metavar = "GUESS[:LOW:HIGH]"
    expected = "a first guess, or a first guess and the two bounds that it lies within"
    in_python = "float or (guess, low, high)"
    python_type = float | Sequence[float | None]

    def parse(self, text: str) -> Any:
        guess, *bounds = text.split(":", 1)
        if not bounds:
            return _ANY_NUMBER.parse(guess)
        return (_ANY_NUMBER.parse(guess), *Interval().parse(bounds[0]))

    def accepts(self, value: Any) -> bool:
        if isinstance(value, Real):
            return _ANY_NUMBER.accepts(value)
        if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 3:
            return False
        if not _ANY_NUMBER.accepts(value[0]) or not Interval().accepts(value[1:]):
            return False
        guess, low, high = with_bounds(value)
        return low <= guess <= high


class Texts(Kind):
    """A list of names or formulas. In text, colons part them."""

    metavar = "TEXT:..."
    expected = "a list of texts"
    in_python = "list of str"
    python_type = Sequence[str] | str
    holds_text = True

    def parse(self, text: str) -> Any:
        return [part.strip() for part in text.split(":") if part.strip()]

    def accepts(self, value: Any) -> bool:
        return hasattr(value, "__iter__") and all(isinstance(item, str) for item in value)


def with_bounds(guess: Any) -> tuple[float, float, float]:
    """A side that is open becomes infinite."""
    if isinstance(guess, Real):
        value, low, high = (guess, None, None)
    else:
        value, low, high = guess
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    return float(value), float(low), float(high)


@dataclass(frozen=True)
class EquationOptions(Options):
    """With any of these, the equations are fitted through the solver."""

    parameters: Mapping[str, Any] | None = option(
        None,
        Named(Guess()),
        "constants to estimate, which go to the arguments of the same names in drift or step",
    )
    unknown: Mapping[str, Sequence[str]] | None = option(
        None,
        Named(Texts()),
        "the entries of y in drift(x, y) that were never measured, and what each may read; "
        "if it is empty, nothing is missing",
    )
    unobserved: Mapping[str, float] | None = option(
        None,
        Named(_ANY_NUMBER),
        "states that were never measured, with a first guess; they follow the others in x",
    )
    terms: Mapping[str, Sequence[str]] | None = option(
        None,
        Named(Texts()),
        "formulas of your own, such as food/(2 + food), that an unknown term may be made of",
    )

    @property
    def given(self) -> bool:
        return self.unknown is not None or bool(self.parameters or self.unobserved or self.terms)
