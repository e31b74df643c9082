"""The public functions. This file has the types that they accept, and lists their options."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Protocol, TypeAlias, TypeVar, get_type_hints

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from missingdyn._util.errors import PathLike
from missingdyn._util.validation import Option, Options, declared, wording
from missingdyn.options import BasisCode
from missingdyn.readers.table import Table

Function = TypeVar("Function", bound=Callable[..., Any])
_RETURNS = "Returns\n-------"
_WIDTH = 88


class ArrowTable(Protocol):
    """Such as a table of PyArrow or a frame of Polars."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Labelled: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | ArrowTable
OneRecord: TypeAlias = PathLike | Labelled | Mapping[str, ArrayLike] | np.ndarray
Data: TypeAlias = OneRecord | Sequence[OneRecord] | Table | Sequence[Table]
Names = str | Sequence[str]
ArrayFunction = Callable[..., ArrayLike]
Dynamics = PathLike | ArrayFunction | tuple[ArrayFunction, ArrayFunction | tuple[object, ...]]
OptionValue = str | float | Sequence[str | float] | Mapping[str, object] | BasisCode | None


def taking(
    groups: Mapping[str, type[Options]], without: Collection[str] = ()
) -> Callable[[Function], Function]:
    """Put the groups' options in place of `**options`. Each group gets a titled section."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        sections = ""
        for title, group in groups.items():
            sections += f"{title}\n{'-' * len(title)}\n"
            hints = get_type_hints(group)  # without pydantic's annotations
            for name, option in declared(group).items():
                if name in without:
                    continue
                keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY)
                parameters.append(keyword.replace(default=option.default, annotation=hints[name]))
                sections += _entry(name, option)
            sections += "\n"
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace(_RETURNS, sections + _RETURNS)
        return function

    return decorate


def check_names(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    names = inspect.signature(function).parameters
    for name in options.keys() - names.keys():
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, names, 1))
        raise TypeError(
            f"{function.__name__}() got an unexpected keyword argument {name!r}.{guess}"
        )


def _entry(name: str, option: Option) -> str:
    usual = "optional" if option.default is None else f"default {option.default!r}"
    sentence = f"{option.help[0].upper()}{option.help[1:]}."
    text = textwrap.fill(sentence, _WIDTH, initial_indent="    ", subsequent_indent="    ")
    return f"{name} : {wording(option.kind).expected}, {usual}\n{text}\n"
