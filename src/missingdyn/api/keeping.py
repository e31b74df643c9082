"""The public functions that store, export and draw."""

from pathlib import Path
from typing import Any

from missingdyn.closures.bases import outside
from missingdyn.models import (
    model_file,
)
from missingdyn.models.model import Model
from missingdyn.support.options import Whole, check
from missingdyn.support.storage import PathLike


def save(model: Model, path: PathLike) -> None:
    """Write one netCDF file. It holds no code, so `dynamics` must be given again after `load`."""
    model_file.save(model, path, {})


def load(path: PathLike, *, basis: Any = None) -> Model:
    """Read a file that `save` wrote. `basis` is your own, if it has one that is not installed."""
    if basis is not None:
        outside.remember(basis)
    return model_file.load(path)


def export(
    model: Model, directory: PathLike, name: str = "closure", *, stencil: int | None = None
) -> list[Path]:
    """Write the closure as C99, with a header, a Fortran module and a Makefile; return the files.

    `name` begins the name of each file and function. `make check` in the directory compares both
    languages with values from Python.
    """
    from missingdyn.models.export import export as write_source

    if stencil is not None:
        check("stencil", stencil, Whole(1))
    return write_source(model, Path(directory), name, stencil)


def plot(result: Any) -> Any:
    """Draw a forecast, the scores of `verify`, or a model's memory; return the Matplotlib figure.

    `result` may also be the path of a netCDF file that holds one of them.
    """
    from missingdyn.models.pictures import picture_of
    from missingdyn.scoring.draw import drawn

    return drawn(picture_of(result))
