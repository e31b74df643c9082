"""Declare an option once, for Python, the command line and the config alike.

An option is a dataclass field made by `option`. Its kind reads it from text and checks it.
This module imports no numerical library, so that `--help` is quick.

A table from names to parts, for the extension points.
"""

import csv
import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import cached_property, reduce
from importlib import import_module, metadata
from numbers import Integral, Real
from operator import or_
from pathlib import Path
from types import GenericAlias
from typing import Any, Literal, Protocol, Self

from missingdyn._util.errors import InputError

AUTO = "auto"


class HasFeatures(Protocol):
    """A user's basis that is an object."""

    features: Callable[..., object]


BasisCode = Callable[..., object] | HasFeatures


class Kind:
    """The values that an option takes. This base class stands for any text.

    `metavar` describes them for `--help`, `expected` for an error, and `in_python` for a docstring.
    """

    metavar = "NAME"
    expected = "text"
    in_python = "str"
    python_type: Any = str
    holds_text = False  # in which a config's digits are no number

    def parse(self, text: str) -> Any:
        """Raises ValueError for text that spells no such value."""
        return text

    def accepts(self, value: Any) -> bool:
        return isinstance(value, str | Integral)


class Switch(Kind):
    """True or false."""

    expected = "true or false"
    in_python = "bool"
    python_type = bool

    def accepts(self, value: Any) -> bool:
        return isinstance(value, Real | bool) or type(value).__name__ == "bool"  # NumPy's own


class Choice(Kind):
    """One of some words, or a name in a registry."""

    def __init__(self, *words: str, registry: Collection[str] = ()) -> None:
        self._own = words
        self._registry = registry
        self.metavar = "|".join(self.words)
        self.expected = f"one of {', '.join(self.words)}"
        self.in_python = f"{{{', '.join(map(repr, self.words))}}}"
        self.python_type = Literal[self.words]

    @property
    def words(self) -> tuple[str, ...]:
        return (*self._own, *self._registry)

    def accepts(self, value: Any) -> bool:
        return isinstance(value, str) and value in self.words


class ChoiceOrCode(Choice):
    """In Python, it may also be a function, or an object with a method `features`."""

    def __init__(self, *words: str, registry: Collection[str]) -> None:
        super().__init__(*words, registry=registry)
        self.in_python = f"{self.in_python} or callable"
        self.python_type = str | BasisCode

    def accepts(self, value: Any) -> bool:
        return super().accepts(value) or callable(getattr(value, "features", value))


class Document(Kind):
    """A mapping. In text it is JSON, or the name of a file that holds JSON."""

    metavar = "JSON|FILE"
    expected = "a mapping, such as a model's own"
    in_python = "dict"
    python_type = Mapping[str, Any]

    def parse(self, text: str) -> Any:
        try:
            return json.loads(text if text.lstrip().startswith("{") else Path(text).read_bytes())
        except OSError:
            raise ValueError(text) from None

    def accepts(self, value: Any) -> bool:
        return isinstance(value, Mapping)


class Number(Kind):
    """A finite number, with a lower limit."""

    metavar = "X"
    python_type = float

    def __init__(self, least: float = 0.0, positive: bool = False) -> None:
        self.least = least
        self.positive = positive
        if positive:
            self.expected = "a positive number"
        else:
            self.expected = f"a number that is {least:g} or more"
        if positive:
            self.in_python = "positive float"
        else:
            self.in_python = f"float from {least:g}"
        if least == -math.inf:
            self.expected = "a number"
            self.in_python = "float"

    def parse(self, text: str) -> Any:
        return float(Fraction(text.replace(" ", "")))

    def accepts(self, value: Any) -> bool:
        if not isinstance(value, Real) or not math.isfinite(value):
            return False
        if self.positive:
            return float(value) > 0
        return float(value) >= self.least


class Whole(Kind):
    """A whole number between two limits."""

    metavar = "N"
    python_type = int

    def __init__(self, least: int, most: float = math.inf) -> None:
        self.least = least
        self.most = most
        if most < math.inf:
            span = f"from {least} to {most:,}"
        else:
            span = f"that is {least} or more"
        self.expected = f"a whole number {span}"
        if most < math.inf:
            self.in_python = f"int from {least} to {most}"
        else:
            self.in_python = f"int from {least}"

    def parse(self, text: str) -> Any:
        number = Fraction(text)
        if number.denominator != 1:
            raise ValueError(text)
        return int(number)

    def accepts(self, value: Any) -> bool:
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        return whole and self.least <= value <= self.most


class ListOf(Kind):
    """Comma-separated in text; an item that holds a comma goes in double quotes."""

    def __init__(self, item: Kind) -> None:
        self.item = item
        self.metavar = f"{item.metavar},..."
        self.expected = f"a list, each {item.expected}"
        self.in_python = f"list of {item.in_python}"
        self.python_type = GenericAlias(Sequence, item.python_type)

    def parse(self, text: str) -> Any:
        cells = next(csv.reader([text], skipinitialspace=True), [])
        return [self.item.parse(cell.strip()) for cell in cells if cell.strip()]

    def accepts(self, value: Any) -> bool:
        is_list = hasattr(value, "__iter__") and not isinstance(value, str)
        return is_list and all(map(self.item.accepts, value))


class Interval(Kind):
    """LOW:HIGH in text. A side that is empty, or None, is open."""

    metavar = "LOW:HIGH"
    expected = "a lower and a higher bound, of which one may be left open"
    in_python = "(low, high)"
    python_type = tuple[float | None, float | None]

    def parse(self, text: str) -> Any:
        low, high = text.split(":")
        return tuple(float(side) if side.strip() else None for side in (low, high))

    def accepts(self, value: Any) -> bool:
        if not hasattr(value, "__len__") or len(value) != 2:
            return False
        low = -math.inf if value[0] is None else value[0]
        high = math.inf if value[1] is None else value[1]
        return isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high)


class Named(Kind):
    """A value for each of some variables: NAME=VALUE in text, with commas between them."""

    def __init__(self, item: Kind) -> None:
        self.item = item
        self.metavar = f"NAME={item.metavar},..."
        self.expected = f"names of variables, each once and with {item.expected}"
        self.in_python = f"dict from name to {item.in_python}"
        self.python_type = GenericAlias(Mapping, (str, item.python_type))

    def parse(self, text: str) -> Any:
        pairs = [cell.rsplit("=", 1) for cell in ListOf(Kind()).parse(text)]
        named = [(name.strip(), self.item.parse(value)) for name, value in pairs]
        if any(dict(named)[name] != value for name, value in named):
            raise ValueError(text)
        return dict(named)

    def accepts(self, value: Any) -> bool:
        return isinstance(value, Mapping) and all(map(self.item.accepts, value.values()))


class Either(Kind):
    """The first of several kinds that fits."""

    def __init__(self, *kinds: Kind, metavar: str | None = None, expected: str = "") -> None:
        self.kinds = kinds
        self.metavar = metavar or "|".join(kind.metavar for kind in kinds)
        self.expected = expected or ", or ".join(k.expected.removeprefix("one of ") for k in kinds)
        self.in_python = " or ".join(kind.in_python for kind in kinds)
        self.python_type = reduce(or_, (kind.python_type for kind in kinds))

    def parse(self, text: str) -> Any:
        for kind in self.kinds:
            try:
                value = kind.parse(text)
            except (ValueError, ZeroDivisionError):
                continue
            if kind.accepts(value):
                return value
        raise ValueError(text)

    def accepts(self, value: Any) -> bool:
        return any(kind.accepts(value) for kind in self.kinds)


@dataclass(frozen=True)
class Declaration:
    """`flag` is given only where the command line does not use the option's own name."""

    kind: Kind
    help: str
    flag: str | None = None


def option(default: Any, kind: Kind, help: str, flag: str | None = None) -> Any:
    return field(default=default, metadata={"option": Declaration(kind, help, flag)})


def declared(group: Any) -> dict[str, tuple[Any, Declaration]]:
    """The default and the declaration of each option of a dataclass."""
    return {f.name: (f.default, f.metadata["option"]) for f in fields(group) if f.metadata}


def check(name: str, value: object, kind: Kind) -> None:
    if not kind.accepts(value):
        raise InputError(f"{name} must be {kind.expected}, not {value!r}.")


def parsed(name: str, value: Any, kind: Kind) -> Any:
    """Read the text in a value from a config, where YAML leaves `1e-3` and `1/128` as text."""
    if isinstance(kind, Named) and isinstance(value, Mapping):
        return {key: parsed(name, each, kind.item) for key, each in value.items()}
    if isinstance(kind, Document) and isinstance(value, str):
        try:
            return kind.parse(value)
        except ValueError:
            raise InputError(f"{name} must be {kind.expected}, or a file of JSON.") from None
    if kind.holds_text:
        return value
    if isinstance(kind, Interval) and isinstance(value, list):
        return [parsed(name, side, Number(-math.inf)) for side in value]
    if isinstance(value, list):
        items = (parsed(name, item, kind) for item in value)
        return [item[0] if isinstance(item, list) and item else item for item in items]
    try:
        if _is_numeric_text(value):
            return kind.parse(value)
        return value
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(f"{name} must be {kind.expected}, not {value!r}.") from None


def _is_numeric_text(value: object) -> bool:
    return isinstance(value, str) and value.lstrip("+-.")[:1].isdigit()


@dataclass(frozen=True)
class Options:
    """A group of options, checked as it is made. None is always allowed where it is the default."""

    def __post_init__(self) -> None:
        for name, (default, declaration) in declared(self).items():
            value = getattr(self, name)
            if value is not None or default is not None:
                check(name, value, declaration.kind)

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """The group, from those entries of a mapping that belong to it."""
        return cls(**{name: given[name] for name in declared(cls) if name in given})


class Registry(Mapping[str, Any]):
    """Each entry is "module:name", of a class or a function. It is imported on first use."""

    def __init__(self, entries: dict[str, str]) -> None:
        self.entries = entries

    def __getitem__(self, name: str) -> Any:
        found = imported(self.entries[name])
        return found() if isinstance(found, type) else found

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(list(iter(self)))


class OpenRegistry(Registry):
    """It also has the entry points of a `group`, and takes a user's object in place of a name.

    `adapter` names the class that makes a part of either.
    """

    def __init__(self, entries: dict[str, str], group: str, adapter: str) -> None:
        super().__init__(entries)
        self._group = group
        self._adapter = adapter

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str):
            return imported(self._adapter)(name)
        if name in self.entries:
            return super().__getitem__(name)
        point = self._installed[name]
        try:
            code = point.load()
        except Exception as error:  # another package can fail in any way
            raise InputError(
                f"{name!r} is installed, but {point.value} cannot be loaded: {error}. Repair or "
                "remove its package."
            ) from error
        return imported(self._adapter)(code, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries | self._installed)

    @cached_property
    def _installed(self) -> dict[str, Any]:
        return {point.name: point for point in metadata.entry_points(group=self._group)}


def imported(entry: str) -> Any:
    module, _, attribute = entry.partition(":")
    return getattr(import_module(module), attribute)
