"""The errors and warnings that users are meant to see, and the limits on the size of a request."""

import errno
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CALLER = ContextVar("caller", default="python")

PathLike = str | os.PathLike[str]

MAX_DEGREE = 50
MAX_TERMS = 6000  # C_ZZ and its factor then take 0.6 GB
MAX_HIDDEN = 128  # a network then takes several minutes to train
MAX_STATES = 600  # of equations that are fitted; the derivative of an interval is dense in them
MAX_LAG = 100_000
MAX_VALUES = 250_000_000  # 2 GB of float64
MAX_BYTES = 8 * MAX_VALUES  # that an archive may unpack to
MAX_MISSING_VALUES = 2048  # the noise covariance is dense in these

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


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


def in_words(names: Iterable[str], conjunction: str = "and") -> str:
    """Such as "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def listed(*names: str) -> str:
    """Options as a list of alternatives: "-m, -n or --degree"."""
    return in_words(map(spelled, names), "or")


def check_terms(count: int, remedy: str) -> None:
    if count > MAX_TERMS:
        if count < 10**15:
            size = f"{count:,}"
        else:
            size = f"about 10^{len(str(count)) - 1}"
        raise InputError(f"The basis would have {size} terms; the limit is {MAX_TERMS:,}. {remedy}")


def check_values(count: int, what: str, remedy: str) -> None:
    if count > MAX_VALUES:
        raise InputError(
            f"{what} would hold {count:,} numbers; the limit is {MAX_VALUES:,} (2 GB). {remedy}"
        )


@contextmanager
def opening(path: PathLike) -> Iterator[None]:
    """For the calls of a library alone, so that no slip of ours is blamed on the file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # each library has its own way to fail on a broken file
        raise _explained(error, path) from error


def _explained(error: Exception, path: PathLike) -> InputError:
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return InputError(
            f"There is no room to unpack {path}: {error.strerror}. Free some space, or set TMPDIR "
            "to a folder that has more."
        )
    said = " ".join(str(error).replace(str(path), "it").split()).removesuffix(".")
    return InputError(
        f"Cannot read {path}: {said}. If it is truncated, copy it again. Otherwise save it in a "
        "plainer form, such as CSV or netCDF, with no password or pickled objects."
    )
