"""One series that a file spreads along a dimension, as with final and preliminary values."""

import re
from typing import Any

import xarray as xr

from missingdyn.files.notes import noted
from missingdyn.support.errors import spelled

_VERSION_NAME = re.compile(r"\w*versions?|(exp)?ver|release|revision|vintage", re.IGNORECASE)
_MOST_VERSIONS = 4


def with_versions_merged(dataset: xr.Dataset, runs: str | None) -> xr.Dataset:
    """Its entries take turns: each is missing wherever another is known.

    They could also be different things, so they are merged only if the name says what they are.
    """
    for dim, size in dataset.sizes.items():
        if dim in ("time", runs, dataset.attrs.get("runs")) or not 1 < size <= _MOST_VERSIONS:
            continue
        along = {n: v for n, v in dataset.data_vars.items() if {dim, "time"} <= set(v.dims)}
        if not along or not all(_take_turns(array, dim) for array in along.values()):
            continue
        if _VERSION_NAME.fullmatch(str(dim)):
            merged = {name: array.max([dim], keep_attrs=True) for name, array in along.items()}
            note = f"merged the versions along {dim!r}; {spelled('runs', dim)} keeps them apart"
            dataset = dataset.drop_dims([dim]).assign(merged)
        else:
            note = f"the entries of {dim!r} are never known together; merge them, if they are one"
        dataset = noted(dataset, note)
    return dataset


def _take_turns(array: xr.DataArray, dim: Any) -> bool:
    if array.dtype.kind != "f" or not array.size or array.isel(time=0).count(dim).max() > 1:
        return False
    is_known = array.notnull()
    others = [other for other in array.dims if other != dim]
    return bool(is_known.sum(dim).max() == 1 and is_known.any(others).sum() > 1)
