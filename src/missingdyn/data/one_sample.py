"""The values of one time, as a user's own loop gives them, by the same rules as rows of data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.layout import Layout, Variable
from missingdyn.data.variables import indicator
from missingdyn.files import sentinels
from missingdyn.files.names import find_name
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError


def is_labelled(values: Any, variables: Sequence[Variable]) -> bool:
    if isinstance(values, pd.Series | pd.DataFrame):
        return any(find_name(variable.name, values.keys()) for variable in variables)
    return isinstance(values, Mapping)


def values_by_name(given: Any, variables: Sequence[Variable]) -> np.ndarray:
    """Side by side, (member, value), or (value,) if each has only one member."""
    blocks = []
    for variable in {variable.name: variable for variable in variables}.values():
        found = find_name(variable.name, given.keys())
        if found is None:
            raise InputError(f"There is no value for {variable.name!r}. Give one under that name.")
        block = given[found]
        dims = [axis.name for axis in variable.axes]
        if isinstance(block, xr.DataArray) and set(dims) <= set(block.dims):
            block = block.transpose(..., *dims)
        block = np.asarray(block, dtype=object)
        cells = int(np.prod(variable.shape))
        if block.size % cells:
            raise InputError(f"{variable.name!r} has {block.size} values. Give {cells} a member.")
        blocks.append(block.reshape(-1, cells)[:, list(variable.live or range(cells))])
    members = max(map(len, blocks))
    rows = np.hstack([block.repeat(members, 0) if len(block) == 1 else block for block in blocks])
    return rows[0] if members == 1 else rows


def input_values(u: Any, layout: Layout) -> Any:
    """With each category as the model's indicators of its levels. A missing value is refused."""
    inputs = layout.inputs
    named = list({variable.name: variable for variable in inputs}.values())
    given = values_by_name(u, inputs) if is_labelled(u, inputs) else u
    has_levels = any(variable.levels for variable in inputs)
    given = np.atleast_2d(np.asarray(given, dtype=object if has_levels else None))
    if given.ndim > 2 or given.shape[1] != sum(variable.size for variable in named):
        return u  # it may have the indicators already; if not, its shape is refused later
    edges = np.cumsum([variable.size for variable in named])[:-1]
    by_name = dict(zip((v.name for v in named), np.split(given, edges, axis=1), strict=True))
    values = np.hstack([_of_one_input(by_name[v.name], v, layout) for v in inputs])
    if np.isnan(values).any():
        raise InputError("u has a missing value. Give every input for this step.")
    return values


def _of_one_input(given: np.ndarray, variable: Variable, layout: Layout) -> Floats:
    if variable.levels and not _is_indicator(given, variable.levels):
        return indicator(given[:, 0], variable, "u", "the model")[:, None]
    try:
        numbers = given.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"u has {given.flat[0]!r} for {variable.name!r}. Give a number.") from None
    marks = [mark for mark in layout.choices.missing if not isinstance(mark, str)]
    marks += sentinels.known_sentinels(layout.choices, variable.name)
    return sentinels.without(numbers, marks)


def _is_indicator(given: np.ndarray, levels: Sequence[str]) -> bool:
    """Of two levels that are words, a number can only say whether it is the second."""
    are_words = all(pd.isna(pd.to_numeric(level, errors="coerce")) for level in levels)
    return are_words and len(levels) <= 2 and not any(isinstance(v, str) for v in given.flat)
