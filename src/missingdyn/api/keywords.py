"""Show the options of `read` and `fit` in their signatures and docstrings."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from missingdyn.support.options import declared

Function = TypeVar("Function", bound=Callable[..., Any])


def taking(*groups: Any) -> Callable[[Function], Function]:
    """Show the groups' options in place of `**options`, in the signature and in the docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        lines = [inspect.cleandoc(function.__doc__ or "")]
        for group in groups:
            for name, (default, option) in declared(group).items():
                parameters.append(
                    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
                )
                lines.append(f"    {name}: {option.help[0].upper()}{option.help[1:]}.")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


def check_names(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    names = inspect.signature(function).parameters
    for name in options.keys() - names.keys():
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, names, 1))
        raise TypeError(
            f"{function.__name__}() got an unexpected keyword argument {name!r}.{guess}"
        )
