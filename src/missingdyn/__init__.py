"""Learn the missing part of a dynamical system from data.

The names in `__all__` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from missingdyn.errors import InputError

if TYPE_CHECKING:
    from missingdyn.api import (
        Model,
        density,
        expectation,
        fit,
        forecast,
        load,
        read,
        save,
        simulate,
        verify,
    )

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Model",
    "density",
    "expectation",
    "fit",
    "forecast",
    "load",
    "read",
    "save",
    "simulate",
    "verify",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `missingdyn --help` waits for no numerical library.
    if name in __all__:
        return getattr(import_module("missingdyn.api"), name)
    raise AttributeError(f"module 'missingdyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
