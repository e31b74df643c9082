"""Sum up the members of a forecast: as quantiles, or as a table."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.layout import making_room_for
from missingdyn.scoring.members import angle_of, mean_and_quantiles
from missingdyn.support.arrays import Floats

_USUAL_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_ROW_DIMS = ("series", "start", "lead")
LABEL_COLUMNS = ("series", "start_time", "start", "lead", "valid_time", "local_time")


def as_quantiles(result: xr.Dataset, levels: Sequence[float]) -> xr.Dataset:
    """With a dimension `quantile` in place of `member`. Diverged members are left out."""
    result = making_room_for("quantile", result)
    summed = result.drop_dims("member").assign_coords(quantile=list(levels))
    for name, array in result.data_vars.items():
        axis = array.dims.index("member")
        members = np.moveaxis(array.values, axis, 0)
        quantiles = mean_and_quantiles(members, levels, angle_of(array))[1:]
        dims = ["quantile" if dim == "member" else dim for dim in array.dims]
        summed[name] = (dims, np.moveaxis(quantiles, 0, axis), array.attrs)
    return summed


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each start and valid time. An ensemble becomes its mean and its quantiles."""
    if "series" in result.dims and "start_time" not in result.coords:
        result = making_room_for("series", result)  # it is an axis of the user's own variables
    if "series" in result.dims:
        result = result.drop_vars("start", errors="ignore")  # it only counts
    elif "start" not in result.dims:
        result = result.expand_dims("start")
    rows = {dim: result.sizes[dim] for dim in _ROW_DIMS if dim in result.dims}
    columns = [
        (
            "start" if name == "start_time" else name,
            result.variables[name].set_dims(rows).values.ravel(),
        )
        for name in LABEL_COLUMNS
        if name in result.coords
    ]
    across = "member" if "member" in result.dims else "quantile"
    for name, array in result.data_vars.items():
        array = array.transpose(across, *rows, ...)
        own_dims = array.dims[1 + len(rows) :]
        values = array.values.reshape(len(array), len(columns[0][1]), -1)
        for cell, place in enumerate(product(*(array[dim].values for dim in own_dims))):
            if own_dims:
                label = f"{name}[{' '.join(map(str, place))}]"
            else:
                label = str(name)
            if not np.isnan(values[:, :, cell]).all():
                columns += _columns(label, values[:, :, cell], array)
    table = pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
    return table[pd.notna(dict(columns)["start"])]


def _columns(label: str, values: Floats, array: xr.DataArray) -> list[tuple[str, Floats]]:
    """`values` is (member or quantile, row)."""
    if "quantile" in array.dims:
        return list(zip(_names(label, array["quantile"].values), values, strict=True))
    if len(values) == 1:
        return [(label, values[0])]
    names = [f"{label}_mean", *_names(label, _USUAL_QUANTILES)]
    summed = mean_and_quantiles(values, _USUAL_QUANTILES, angle_of(array))
    return list(zip(names, summed, strict=True))


def _names(label: str, levels: Sequence[float] | Floats) -> list[str]:
    return [f"{label}_q{round(100 * level, 10):02g}" for level in levels]
