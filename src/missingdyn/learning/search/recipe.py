"""A recipe says all about a closure but its coefficients, as data that JSON can hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from missingdyn.closures.bases import BASES, SEARCHED
from missingdyn.closures.bases.protocol import Basis, Form, Style
from missingdyn.closures.noises import NOISES
from missingdyn.closures.steppers import STEPPERS
from missingdyn.learning.search.candidate import Candidate
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.limits import MAX_DEGREE, MAX_LAG, MAX_TERMS
from missingdyn.support.options import AUTO, Choice, Kind, ListOf, Number, Switch, Whole

_LAGS = ListOf(Whole(0, MAX_LAG))
_SIZE = Number(positive=True)
# What each entry may be. One that may be left out has its default in its class.
_OF_RECIPE = {
    "noise": Choice(AUTO, "none", registry=NOISES),
    "factor": _SIZE,
    "damping": Number(-1.0),
    "horizon": Whole(1, MAX_LAG),
    "memory_of_changes": Whole(0, MAX_LAG),
}
_OF_CANDIDATE = {
    **dict.fromkeys(("x_lags", "y_lags", "input_lags", "feature_lags"), _LAGS),
    "neighbours": Whole(0, MAX_LAG),
    "stepper": Choice(registry=STEPPERS),
    "periods": ListOf(_SIZE),
    "cycle_ridge": Number(),
    "ridge": Number(),
    **dict.fromkeys(("seasonal_mean", "damped", "fenced", "refined"), Switch()),
}
_OF_FORM = {
    **dict.fromkeys(("delays", "spacing"), Whole(1, MAX_LAG)),
    "neighbours": Whole(0, MAX_LAG),
    "style": Choice(*Style),
    "degree": Whole(1, MAX_DEGREE),
    "size": Whole(0, MAX_TERMS),
    **dict.fromkeys(("width", "fading"), _SIZE),
}


@dataclass(frozen=True)
class Recipe:
    """A candidate with a noise law.

    Attributes:
        factor: On that law's spread.
        damping: The share of x's distance from its mean that is taken off in each step.
        horizon: Of the runs that a refined candidate is adjusted on.
        memory_of_changes: See `Space.keep_to_changes`; 0 if the level of x may be read.
    """

    candidate: Candidate
    noise: str = AUTO
    factor: float = 1.0
    damping: float = 0.0
    horizon: int = 1
    memory_of_changes: int = 0

    def as_mapping(self) -> dict[str, Any]:
        forms = [
            {"basis": _name_of(f.basis), **_entries(f, _OF_FORM)} for f in self.candidate.forms
        ]
        return {
            **_entries(self.candidate, _OF_CANDIDATE),
            "forms": forms,
            **_entries(self, _OF_RECIPE),
        }

    @classmethod
    def of(cls, given: Any, asked: Sequence[Any]) -> "Recipe":
        """The inverse of `as_mapping`. `asked` has any bases that the user gave as code."""
        _check(given, {**_OF_CANDIDATE, **_OF_RECIPE}, "forms")
        forms = []
        for each in given.get("forms", ()):
            _check(each, _OF_FORM, "basis")
            options = _values(each, _OF_FORM)
            options["style"] = Style(each.get("style", Style.BOTH))
            forms.append(Form(_basis_named(each.get("basis"), asked), **options))
        candidate = Candidate(forms=tuple(forms), **_values(given, _OF_CANDIDATE))
        return cls(candidate, **_values(given, _OF_RECIPE))


def _entries(owner: Any, kinds: Mapping[str, Kind]) -> dict[str, Any]:
    """Those that differ from their defaults."""
    values = {f.name: getattr(owner, f.name) for f in fields(owner) if f.name in kinds}
    defaults = {f.name: f.default for f in fields(owner)}
    return {name: value for name, value in values.items() if value != defaults[name]}


def _values(given: Mapping[str, Any], kinds: Mapping[str, Kind]) -> dict[str, Any]:
    own = {name: value for name, value in given.items() if name in kinds}
    return {n: tuple(value) if isinstance(value, list) else value for n, value in own.items()}


def _check(given: Any, kinds: Mapping[str, Kind], other: str) -> None:
    if not isinstance(given, Mapping):
        raise _refusal(f"{given!r} is no mapping")
    for name, value in given.items():
        if name != other and name not in kinds:
            raise _refusal(f"it has an entry {name!r}")
        if name != other and not kinds[name].accepts(value):
            raise _refusal(f"its {name} must be {kinds[name].expected}, not {value!r}")


def _name_of(basis: Basis) -> str:
    names = [n for registry in (BASES, SEARCHED) for n in registry.entries if registry[n] == basis]
    return next(iter(names), basis.name)


def _basis_named(name: Any, asked: Sequence[Any]) -> Basis:
    for basis in (BASES[each] for each in asked if not isinstance(each, str)):
        if basis.name == name:
            return basis
    for registry in (BASES, SEARCHED):
        if isinstance(name, str) and name in registry:
            return registry[name]
    raise InputError(f"The recipe has the basis {name!r}. Give its code with {spelled('basis')}.")


def _refusal(fault: str) -> InputError:
    return InputError(
        f"{spelled('recipe')} is not one of ours: {fault}. Give a model's own recipe."
    )
