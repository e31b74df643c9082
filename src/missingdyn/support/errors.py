"""The errors and warnings that users are meant to see, and how their messages name an option."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CALLER = ContextVar("caller", default="python")


class InputError(ValueError):
    """Bad data, settings or files. The message names the cause and the remedy.

    Examples
    --------
    >>> import missingdyn as md
    >>> try:
    ...     md.fit({"x": [1.0, 2.0]}, m=-5)
    ... except md.InputError as error:
    ...     print(str(error)[:24])
    m must be a whole number
    """


class FunctionError(InputError):
    """One of the user's own functions raised. Nothing may take that for a poor candidate."""


@contextmanager
def called_from(caller: str) -> Iterator[None]:
    """Have messages name options as the "command line" or the "config" spells them."""
    token = _CALLER.set(caller)
    try:
        yield
    finally:
        _CALLER.reset(token)


def flag_of(name: str) -> str:
    if name in ("m", "n"):
        return f"-{name}"
    return f"--{name.replace('_', '-')}"


def spelled(name: str, value: object = None) -> str:
    """An option, and perhaps a value for it, as the present caller would write them."""
    caller = _CALLER.get()
    if caller == "python":
        if value is None:
            return f"{name}="
        return f"{name}={value!r}"
    if caller == "config":
        return name if value is None else f"{name}: {value}"
    if value is None or value is True:
        return flag_of(name)
    if isinstance(value, list):
        value = ",".join(map(str, value))
    separator = "=" if str(value).startswith("-") else " "  # or it would be taken for a flag
    return f"{flag_of(name)}{separator}{value}"


def warn_unused(name: str, reason: str) -> None:
    """The result is right without the option, so this is a warning and no error."""
    warnings.warn(f"{name} has no effect: {reason}.", stacklevel=4)


def listed(*names: str) -> str:
    """Options as a list of alternatives: "-m, -n or --degree"."""
    *others, last = map(spelled, names)
    if others:
        return f"{', '.join(others)} or {last}"
    return last
