"""The types of the values that the public functions accept."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from missingdyn.support.options import BasisCode
from missingdyn.support.storage import PathLike


class ArrowTable(Protocol):
    """Such as a table of PyArrow or a frame of Polars."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Labelled: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | ArrowTable
OneRecord: TypeAlias = PathLike | Labelled | Mapping[str, ArrayLike] | np.ndarray
Data: TypeAlias = OneRecord | Sequence[OneRecord]
Names = str | Sequence[str]
ArrayFunction = Callable[..., ArrayLike]
Dynamics = PathLike | ArrayFunction | tuple[ArrayFunction, ArrayFunction | tuple[object, ...]]
OptionValue = str | float | Sequence[str | float] | Mapping[str, object] | BasisCode | None
