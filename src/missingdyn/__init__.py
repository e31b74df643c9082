"""Learn the missing part of a dynamical system from data.

The names in `__all__` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from missingdyn.support.errors import InputError
from missingdyn.support.version import __version__ as __version__

if TYPE_CHECKING:
    from missingdyn.api import (
        Model,
        density,
        expectation,
        export,
        fit,
        forecast,
        load,
        online,
        plot,
        read,
        save,
        simulate,
        verify,
    )

__all__ = [
    "InputError",
    "Model",
    "density",
    "expectation",
    "export",
    "fit",
    "forecast",
    "load",
    "online",
    "plot",
    "read",
    "save",
    "simulate",
    "verify",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `missingdyn --help` waits for no numerical library.
    if name in (*__all__, "_unpickled_model"):
        return getattr(import_module("missingdyn.api"), name)
    raise AttributeError(f"module 'missingdyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
