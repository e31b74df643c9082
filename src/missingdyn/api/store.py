"""The public functions that store, export and draw.

A pickle holds the bytes of the model's file, and so no name from inside the package.
"""

import copyreg
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.errors import InputError, PathLike
from missingdyn._util.validation import Count, validated
from missingdyn.api import Data, Dynamics
from missingdyn.closure.bases.user import offering
from missingdyn.dynamics.user_code import load_known
from missingdyn.model import file
from missingdyn.model.export import check_name, write_sources
from missingdyn.model.file import from_bytes, packed_code, to_bytes
from missingdyn.model.model import ClosureModel, EquationModel, Model, checked
from missingdyn.options import BasisCode

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save(model: Model, path: PathLike) -> None:
    """Write a model as one netCDF file.

    The file holds no code, so `dynamics` and `features` must be given again after `load`.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    path : path
        An existing file is replaced only once the new one is whole.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> md.save(model, "halving.nc")
    """
    file.save(model, Path(path).expanduser(), {})


def load(
    path: PathLike, *, basis: BasisCode | None = None, dynamics: Dynamics | None = None
) -> Model:
    """Read a model that any release has saved.

    Parameters
    ----------
    path : path
        A file from `save`, from the command ``fit`` or from the workflow.
    basis : callable, optional
        Your own basis, if the model has one that is not installed.
    dynamics : path or callable or tuple, optional
        As it was given to `fit`. The model then keeps it, as its `rate` needs.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is no model, is damaged, is from a later release, or needs a missing basis.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> md.save(model, "halving.nc")
    >>> md.load("halving.nc").x
    ('x',)
    """
    with offering(basis):
        return replace(file.load(Path(path).expanduser()), _known=load_known(dynamics))


def export(
    model: Model, directory: PathLike, name: str = "closure", *, stencil: int | None = None
) -> list[Path]:
    """Write the closure as C99, with a header, a Fortran module and a Makefile.

    ``make check`` in the directory compares both languages with values from Python. Completed
    equations give their parameters, and one function for their unknown terms.

    Parameters
    ----------
    model : Model
        From `fit` or `load`.
    directory : path
        It is made if need be.
    name : str, default "closure"
        It begins the name of each file and function, so it must be a name in C and Fortran.
    stencil : odd int, optional
        Cut a Fourier closure to so many sites across, for a solver that is split over
        processes. A warning says how much of y the cut loses.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Raises
    ------
    InputError
        If the model needs Python: it has features or a basis of your own, modes, or a drift
        that is nonlinear in an observed y.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> "subgrid.c" in [file.name for file in md.export(model, "out", "subgrid")]
    True
    """

    if stencil is not None:
        validated("stencil", stencil, Count)
    check_name(name)
    return write_sources(checked(model)._sources(name, stencil), Path(directory).expanduser())


def plot(
    result: Model | xr.Dataset | xr.DataArray | PathLike,
    data: Data | None = None,
    *,
    dynamics: Dynamics | None = None,
) -> "Figure":
    """Draw a forecast, the scores of `verify`, what a closure learnt, or completed equations.

    Parameters
    ----------
    result : Model or xarray.Dataset or path
        What `fit`, `forecast`, `simulate` or `verify` returned, or a netCDF file that holds it.
    data : path or table or list, optional
        The runs to draw completed equations with. A model that was just fitted draws its own; a
        stored one holds none, and then shows only its unknown terms.
    dynamics : path or callable or tuple, optional
        Those that the equations were fitted with, if the model was loaded without them.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If `result` is none of those.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> md.plot(md.forecast(model, data, 5)).savefig("forecast.png")
    """
    from missingdyn.scores.draw import drawn

    return drawn(figure_of(result, data, dynamics))


def figure_of(result: Any, data: Any = None, dynamics: Any = None) -> Any:
    """The panels of what `plot` takes, not yet drawn."""
    from missingdyn.model.plot import refuse_data, result_figure

    if isinstance(result, str | os.PathLike):
        result = _opened(Path(result).expanduser())
    if isinstance(result, Model):
        return result._figure(data, dynamics)
    refuse_data(data, dynamics)
    return result_figure(result)


def _opened(path: PathLike) -> Any:
    kind = netcdf.kind_of(path)
    if kind == "model":
        return load(path)
    if kind not in ("forecast", "verification"):
        raise InputError(
            f"{path} is not a forecast, scores or a model in missingdyn's netCDF. Give one."
        )
    netcdf.read(path, kind)  # it names the fault, if the file is damaged or too new
    return xr.load_dataset(path, decode_timedelta=False)


def _unpickled_model(content: bytes, functions: Any) -> Model:
    return from_bytes(content, functions)


def _reduced(model: Model) -> tuple[Any, tuple[bytes, Any]]:
    functions = packed_code(model)
    return _unpickled_model, (to_bytes(model), functions)


# Stored pickles ask for it by this name, so the package must go on offering it there.
_unpickled_model.__module__ = "missingdyn"
copyreg.pickle(ClosureModel, _reduced)
copyreg.pickle(EquationModel, _reduced)
