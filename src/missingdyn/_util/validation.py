"""Declare an option once, as a type that pydantic checks, for Python, flags and the config alike.

An option is a field of a dataclass. Its annotation says which values it takes, and its help and
error messages are worded from that. The same annotation reads a value from text. This module
imports no numerical library, so that `--help` is quick.
"""

import csv
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import cache, cached_property
from importlib import import_module, metadata
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, Union, get_args, get_origin

from annotated_types import Ge, Gt
from pydantic import (
    AllowInfNan,
    BeforeValidator,
    Field,
    Strict,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
)
from pydantic_core import core_schema

from missingdyn._util.errors import InputError

T = TypeVar("T")

# Where a value was written, as pydantic's context. In Python there is none, and text stays text.
COMMAND_LINE = "command line"
CONFIG = "config"
_LIMITS = {"gt": "above", "ge": "from", "le": "to"}


class Wording(NamedTuple):
    """A type's values in words, for messages and docstrings, and in brief for `--help`."""

    expected: str
    metavar: str


class OneOf:
    """Annotates a `str` that is one of some words, or a name in a registry."""

    def __init__(self, *words: str, registry: Collection[str] = ()) -> None:
        self.words = (*words, *registry)

    def __get_pydantic_core_schema__(self, *_: Any) -> Any:
        return core_schema.literal_schema(list(self.words))


def is_written(value: Any, info: ValidationInfo) -> bool:
    """Whether it is text that is still to be read. YAML leaves `1e-3` and `1/128` as text."""
    if not isinstance(value, str):
        return False
    is_numeric = value.lstrip("+-.")[:1].isdigit()
    return info.context == COMMAND_LINE or (info.context == CONFIG and is_numeric)


def number_in(text: str) -> float:
    try:
        return float(Fraction(text.replace(" ", "")))
    except (ValueError, ArithmeticError):
        return float(text)  # it may be inf


def cells_in(text: str) -> list[str]:
    """Commas part them. One that holds a comma goes in double quotes."""
    cells = next(csv.reader([text], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def _number(value: Any, info: ValidationInfo) -> Any:
    if is_written(value, info):
        return number_in(value)
    if not isinstance(value, Real):
        raise ValueError("it is no number")
    return float(value)


def _whole(value: Any, info: ValidationInfo) -> Any:
    if is_written(value, info) and number_in(value).is_integer():
        return int(Fraction(value))
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


def _switch(value: Any, info: ValidationInfo) -> Any:
    if info.context == CONFIG and isinstance(value, str):  # as `--config` leaves it
        return {"true": True, "false": False}.get(value.lower(), value)
    is_numpys = type(value).__name__ == "bool"
    return bool(value) if isinstance(value, Real) or is_numpys else value


def _name(value: Any) -> Any:
    """A column without a header has its number."""
    return str(value) if isinstance(value, Integral) else value


def _items(value: Any, info: ValidationInfo) -> Any:
    if is_written(value, info):
        return cells_in(value)
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else value


def _pairs(value: Any, info: ValidationInfo) -> Any:
    if not is_written(value, info):
        return value
    named: dict[str, str] = {}
    for name, item in (cell.rsplit("=", 1) for cell in cells_in(value)):
        if named.setdefault(name.strip(), item) != item:
            raise ValueError(f"{name} comes twice")
    return named


def _document(value: Any, info: ValidationInfo) -> Any:
    """As text it is JSON, or the name of a file that holds JSON."""
    if not (isinstance(value, str) and info.context):
        return value
    with suppress(OSError):
        return json.loads(value if value.lstrip().startswith("{") else Path(value).read_bytes())
    return value


Extended = Annotated[float, Strict(), BeforeValidator(_number)]  # it may be infinite
Number = Annotated[float, Strict(), AllowInfNan(False), BeforeValidator(_number)]
NotNegative = Annotated[Number, Ge(0)]
Positive = Annotated[Number, Gt(0)]
Whole = Annotated[int, Strict(), BeforeValidator(_whole)]
Index = Annotated[Whole, Ge(0)]
Count = Annotated[Whole, Ge(1)]
Switch = Annotated[bool, Strict(), BeforeValidator(_switch)]
Name = Annotated[str, Strict(), BeforeValidator(_name)]
Items = Annotated[Sequence[T], BeforeValidator(_items)]
Named = Annotated[Mapping[Any, T], BeforeValidator(_pairs)]
Document = Annotated[
    Mapping[Any, Any], BeforeValidator(_document), Wording("a mapping", "JSON|FILE")
]
_PLAIN = {
    bool: Wording("true or false", ""),
    int: Wording("a whole number", "N"),
    float: Wording("a number", "X"),
    str: Wording("text", "NAME"),
}


def alternatives(kind: Any) -> list[Any]:
    """The members of a union other than None, or else the type itself."""
    if get_origin(kind) in (Union, UnionType):
        return [member for member in get_args(kind) if member is not NoneType]
    return [kind]


def wording(kind: Any) -> Wording:
    """That which annotates the type, or else one that is put together from its parts."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, UnionType):
        expected, metavars = zip(*map(wording, alternatives(kind)), strict=True)
        return Wording(", or ".join(expected), "|".join(filter(None, metavars)))
    if origin is Literal:
        lead = "one of " if len(arguments) > 1 else ""
        return Wording(lead + ", ".join(arguments), "|".join(arguments))
    if origin is Sequence:
        item = wording(arguments[0])
        return Wording(f"a list, each {item.expected}", f"{item.metavar},...")
    if origin is Mapping:
        item = wording(arguments[1])
        return Wording(f"names, each with {item.expected}", f"NAME={item.metavar},...")
    if origin is not Annotated:
        return _PLAIN[kind]
    limits = ""
    for mark in arguments[1:]:
        if isinstance(mark, Wording):
            return mark
        if isinstance(mark, OneOf):
            return wording(Literal[mark.words])
        for name in _LIMITS.keys() & dir(mark):
            limits += f" {_LIMITS[name]} {getattr(mark, name):,}"
    plain = wording(arguments[0])
    return Wording(plain.expected + limits, plain.metavar)


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    """Text that several members of a union could read goes to the first."""
    members = tuple(alternatives(kind))
    if len(members) == 1:
        return TypeAdapter(members[0])
    in_order: Any = Annotated[Union[members], Field(union_mode="left_to_right")]  # noqa: UP007
    return TypeAdapter(in_order)


def validated(name: str, value: Any, kind: Any, written_in: str | None = None) -> Any:
    """The value as plain Python, with any text in it read as it is `written_in` that place."""
    try:
        return _adapter(kind).validate_python(value, context=written_in)
    except ValidationError:
        raise InputError(f"{name} must be {wording(kind).expected}, not {value!r}.") from None


def from_config(value: Any, kind: Any) -> Any:
    """Read any text in a value. One that is wrong stays, for its group of options to refuse."""
    if isinstance(value, str | list | dict):
        with suppress(InputError):
            return validated("", value, kind, CONFIG)
    return value


class Option(NamedTuple):
    """`flag` and `metavar` are given only where those that follow from the rest will not do."""

    kind: Any
    default: Any
    help: str
    flag: str | None = None
    metavar: str | None = None


def option(default: Any, help: str, **spelling: str) -> Any:
    return field(default=default, metadata={"help": help, **spelling})


def declared(group: Any) -> dict[str, Option]:
    """The options of a dataclass."""
    return {f.name: Option(f.type, f.default, **f.metadata) for f in fields(group) if f.metadata}


@dataclass(frozen=True)
class Options:
    """A group of options, checked as it is made."""

    def __post_init__(self) -> None:
        for name, declaration in declared(self).items():
            if getattr(self, name) is not declaration.default:
                validated(name, getattr(self, name), declaration.kind)

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """The group, from those entries of a mapping that belong to it."""
        return cls(**{name: given[name] for name in declared(cls) if name in given})

    @property
    def changed(self) -> dict[str, Any]:
        """Those that differ from their defaults. Text is compared, since one may be an array."""
        return {
            name: getattr(self, name)
            for name, declaration in declared(self).items()
            if str(getattr(self, name)) != str(declaration.default)
        }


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
