"""From a path or a container in memory to a dataset, whose time axis is still to be found."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files import readers
from missingdyn.files.bookkeeping import NO_STATE
from missingdyn.files.cells import SPLIT_COMPLEX
from missingdyn.files.choices import Reading, choices_in, with_choices
from missingdyn.files.containers import from_array, from_arrays, from_frame
from missingdyn.files.names import find_name
from missingdyn.support.errors import InputError, warn_unused

_BOUNDS_SUFFIXES = ("_bnds", "_bounds")
_LAYOUT_OPTIONS = ("header", "table", "sheet")


def opened_together(sources: Sequence[Any], reading: Reading) -> list[xr.Dataset]:
    """A text file that leaves its numbers in doubt is opened again, if another settles them."""
    parts = [_opened(source, reading) for source in sources]
    settled = reading.after(parts)
    if len(parts) == 1 or settled == reading:
        return parts
    for index, source in enumerate(sources):
        if _is_path(source) and _is_in_doubt(parts[index], settled):
            parts[index] = _opened(source, settled)
    return parts


def _is_in_doubt(dataset: xr.Dataset, settled: Reading) -> bool:
    """1.234 may be a thousand and more, and a word that comes once may be a code."""
    if settled.usual.decimal == "," and choices_in([dataset]).decimal is None:
        return True
    return any("problem" in v.attrs and NO_STATE not in v.attrs for v in dataset.values())


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _opened(source: Any, reading: Reading) -> xr.Dataset:
    used: Collection[str] = ()
    if _is_path(source):
        dataset, used = _file(source, reading)
    else:
        dataset = _as_dataset(source, reading)
    for name in sorted({*readers.FILE_OPTIONS} - {*used}):
        if getattr(reading, name) is not None:
            warn_unused(name, "data of this kind have no use for it")
    if given := {name: getattr(reading, name) for name in used}:
        dataset = with_choices(dataset, **given)
    if reading.role:
        dataset = dataset.assign_attrs(role=reading.role)
    return _without_bounds(dataset)


def _file(path: Any, reading: Reading) -> tuple[xr.Dataset, Collection[str]]:
    """It is laid out as the training data were, unless a model's variables are then not found."""

    def read_with(options: Reading) -> tuple[xr.Dataset, Collection[str]]:
        found, used = readers.read_file(Path(path), options, str(path))
        return _as_dataset(found, options), used

    usual = {name: getattr(reading.usual, name) for name in _LAYOUT_OPTIONS}
    usual = {name: value for name, value in usual.items() if value and not getattr(reading, name)}
    if usual:
        with suppress(InputError):
            dataset, used = read_with(Reading.of(reading, **usual))
            if any(find_name(name, dataset.variables) for name in reading.variables):
                return dataset, used
    return read_with(reading)


def _as_dataset(data: Any, reading: Reading) -> xr.Dataset:
    """From any table or array in memory."""
    if hasattr(data, "to_pandas") and not isinstance(data, xr.Dataset | xr.DataArray):
        data = _as_pandas(data)
    if isinstance(data, readers.BareArray):
        return from_array(data.values, reading).assign_attrs(source=data.source)
    if isinstance(data, pd.Series):
        data = data.to_frame("x" if data.name is None else data.name)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if isinstance(data, Mapping):
        return from_arrays(data)
    if hasattr(data, "__len__") and np.iscomplexobj(data[:1] if isinstance(data, list) else data):
        raise InputError(f"The array is complex. {SPLIT_COMPLEX}")
    try:
        if not getattr(getattr(data, "dtype", None), "names", None):
            data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A {type(data).__name__} is not data. Give a path, a table or an array of numbers."
        ) from error
    return from_array(data, reading)


def _as_pandas(table: Any) -> Any:
    """From Arrow or Polars."""
    try:
        return table.to_pandas()
    except ImportError:  # Polars needs Arrow for that
        frame = table.to_frame() if hasattr(table, "to_frame") else table
        return pd.DataFrame(frame.to_dict(as_series=False))


def _without_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """The edges of cells and of averaging periods are not variables."""
    named = {
        str(source[key])
        for variable in dataset.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if key in source
    }
    bounds = [
        name
        for name, variable in dataset.variables.items()
        if variable.ndim > 1 and (name in named or str(name).endswith(_BOUNDS_SUFFIXES))
    ]
    return dataset.drop_vars(bounds)
