"""Learn the missing part of a dynamical system from data.

The names in `__all__` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from missingdyn._util.errors import InputError
from missingdyn._util.version import __version__ as __version__

if TYPE_CHECKING:
    from missingdyn.api.fit import fit, fit_closure, fit_equations, read
    from missingdyn.api.run import (
        averaged,
        density,
        expectation,
        forecast,
        online,
        simulate,
        verify,
    )
    from missingdyn.api.store import export, load, plot, save
    from missingdyn.model.model import ClosureModel, EquationModel, Model

__all__ = [
    "ClosureModel",
    "EquationModel",
    "InputError",
    "Model",
    "averaged",
    "density",
    "expectation",
    "export",
    "fit",
    "fit_closure",
    "fit_equations",
    "forecast",
    "load",
    "online",
    "plot",
    "read",
    "save",
    "simulate",
    "verify",
]


_PUBLIC_MODULES = ("missingdyn.api.store", "missingdyn.api.fit", "missingdyn.api.run")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `missingdyn --help` waits for no numerical library.
    if name in (*__all__, "_unpickled_model"):
        for module in map(import_module, _PUBLIC_MODULES):
            if name in vars(module):
                return getattr(module, name)
    raise AttributeError(f"module 'missingdyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
