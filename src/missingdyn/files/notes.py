"""Each guess that a reader makes leaves one line with the dataset, for the user to see."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

_MOST_NAMES = 10


def notes_of(dataset: xr.Dataset) -> list[str]:
    return [str(note) for note in np.atleast_1d(dataset.attrs.get("notes", []))]


def noted(dataset: xr.Dataset, *notes: str) -> xr.Dataset:
    if notes:
        return dataset.assign_attrs(notes=[*notes_of(dataset), *notes])
    return dataset


def quoted(names: Sequence[str]) -> str:
    """The first few of some names, for a note that holds for them all."""
    if len(names) > _MOST_NAMES:
        more = f" and {len(names) - _MOST_NAMES} more"
    else:
        more = ""
    return ", ".join(map(repr, names[:_MOST_NAMES])) + more


def source_of(dataset: xr.Dataset) -> str:
    """What to call the dataset at the start of a message."""
    role = dataset.attrs.get("role")
    source = dataset.attrs.get("source")
    if role:
        return f"The {role} {source or 'table'}"
    return str(source or "The data")
