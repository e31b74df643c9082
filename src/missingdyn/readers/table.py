"""How a record was read. Its other files, and all that a model gets later, are read alike.

Each guess that a reader makes leaves one line with the dataset, for the user to see.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.netcdf import part, stored
from missingdyn._util.validation import declared
from missingdyn.options import ReadOptions

_ATTRIBUTE = "choices"

_MOST_NAMES = 10

NO_STATE = "no_state"  # the attribute that says what such a column is instead


@part("choices")
@dataclass(frozen=True)
class Choices:
    """What the user said or the data settled. None leaves a matter open.

    Time zones and weekends are not here, since the model's clock keeps those.

    Attributes:
        time: The columns or the dimension that give the time, or only "none".
        date_parts: What each of those columns is, if they are the year, the month and so on.
        axis: Of a bare array: the one that is time, or "runs" if the first counts trajectories.
        runs: What tells trajectories apart, or "none".
        missing: The numbers and words that mark a missing value in any variable, or only "none".
        sentinels: For each suspect number: its variable, itself, and whether it marks a gap.
        decimal, dates, encoding: For a file that does not settle them by itself.
        header, table, sheet: As the options of these names gave them.
    """

    time: tuple[str, ...] | None = stored("time", default=None)
    date_parts: tuple[str, ...] | None = stored("date_parts", default=None)
    axis: str | None = stored("axis", default=None)
    runs: str | None = stored("runs", default=None)
    missing: tuple[float | str, ...] = stored("missing", default=())
    sentinels: tuple[tuple[str, float, bool], ...] = stored("sentinels", default=())
    decimal: str | None = stored("decimal", default=None)
    dates: str | None = stored("dates", default=None)
    encoding: str | None = stored("encoding", default=None)
    header: int | str | None = stored("header", default=None)
    table: str | None = stored("table", default=None)
    sheet: int | str | None = stored("sheet", default=None)

    def completed_by(self, other: "Choices") -> "Choices":
        """What is open here is taken from the other. Marks of missing values add up."""
        still_open = [field.name for field in fields(self) if getattr(self, field.name) is None]
        return replace(
            self,
            **{name: getattr(other, name) for name in still_open},
            missing=tuple(dict.fromkeys(self.missing + other.missing)),
            sentinels=tuple(dict.fromkeys(self.sentinels + other.sentinels)),
        )

    def check(self) -> None:
        names = [*(self.time or ()), *(self.date_parts or ()), *(s[0] for s in self.sentinels)]
        numbers = [mark for _, mark, _ in self.sentinels]
        numbers += [mark for mark in self.missing if not isinstance(mark, str)]
        netcdf.require(all(isinstance(name, str) for name in names), "how the data were read")
        netcdf.require(all(isinstance(n, float) for n in numbers), "how the data were read")


@dataclass(frozen=True)
class Reading(ReadOptions):
    """The user's options, and what is already known of the data.

    Attributes:
        usual: How the training data, or the record's other files, were read.
        variables: The names that a model looks for. None of them is a time or a label.
        width: How many values a model expects at each time.
        role: What messages call the data, if they are not the history: "future".
    """

    usual: Choices = Choices()
    variables: tuple[str, ...] = ()
    width: int | None = None
    role: str | None = None

    @classmethod
    def of(cls, options: ReadOptions, **known: Any) -> "Reading":
        if isinstance(options, Reading):
            return replace(options, **known)
        return cls(**{name: getattr(options, name) for name in declared(ReadOptions)}, **known)

    def after(self, datasets: Iterable[xr.Dataset]) -> "Reading":
        """With whatever these have settled."""
        return replace(self, usual=self.usual.completed_by(choices_in(datasets)))


def choices_in(datasets: Iterable[xr.Dataset]) -> Choices:
    """Where they differ, the first counts."""
    whole = Choices()
    for text in dict.fromkeys(dataset.attrs.get(_ATTRIBUTE) for dataset in datasets):
        if isinstance(text, str) and text.startswith('{"part": "choices"'):
            whole = whole.completed_by(netcdf.rebuild(json.loads(text), {}))
    return whole


def with_choices(dataset: xr.Dataset, **chosen: Any) -> xr.Dataset:
    """Keep them with the dataset, as text, so that they last through `read` and then `fit`."""
    whole = Choices(**chosen).completed_by(choices_in([dataset]))
    return dataset.assign_attrs({_ATTRIBUTE: json.dumps(netcdf.flatten(whole, {}))})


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
