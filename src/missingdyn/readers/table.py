"""The typed table that every reader gives, with what is known of how it was read.

A record's other files, and all that a model gets later, are read with the same `Choices`. Each
guess of a reader leaves a note with the table, for the user to see.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats
from missingdyn._util.netcdf import part, stored
from missingdyn._util.validation import declared
from missingdyn.options import ReadOptions
from missingdyn.readers.names import find_name

_MOST_NAMES = 10

_PLAIN_FIELDS = (
    *("source", "role", "index_column", "declared_step", "declared_start", "declared_missing"),
    *("time_source", "runs", "label", "series", "weekends", "sentinels"),
)

NO_STATE = "no_state"  # the attribute that says what such a column is instead
GUESSED = "guessed_missing"  # the attribute with the marks that were guessed in a column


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
class Table:
    """A dataset, and what the readers have found out about it.

    Attributes:
        source: The file that it came from.
        role: What messages call it, if it is not the history: "future".
        notes: What was guessed or left out.
        has_columns: Whether it was laid out in columns, of which the first may be the time.
        index_column: One that pandas or R wrote without a name.
        declared_step, declared_start, declared_missing: As the file's header or footer has them.
        time_source: What gave the time, once the dimension `time` has been found.
        runs: The column or dimension that tells trajectories apart, or "none".
        label: A column of labels, even if all rows have the same one.
        series: Its own label, if it was cut from a dimension of trajectories.
        weekends: As the option.
        doubt: Why a fit must refuse its rows, which may be several trajectories or variables.
        sentinels: "none" if no number may be taken for a missing value.
    """

    dataset: xr.Dataset
    source: str | None = None
    role: str | None = None
    notes: tuple[str, ...] = ()
    choices: Choices = Choices()
    has_columns: bool = False
    index_column: str | None = None
    declared_step: float | None = None
    declared_start: float | None = None
    declared_missing: Floats | None = None
    time_source: str | None = None
    runs: Any = None
    label: Any = None
    series: Any = None
    weekends: str | None = None
    doubt: str | None = None
    sentinels: str | None = None

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Table":
        """The inverse of `as_dataset`. Of another program's attributes, only two are heeded."""
        attrs = dataset.attrs
        notes = tuple(map(str, np.atleast_1d(attrs.get("notes", []))))
        if "time_source" not in attrs:
            return cls(dataset, attrs.get("source"), notes=notes)
        known: dict[str, Any] = {name: attrs.get(name) for name in _PLAIN_FIELDS}
        if "choices" in attrs:
            known["choices"] = netcdf.rebuild(json.loads(attrs["choices"]), {})
        return cls(dataset, notes=notes, has_columns=bool(attrs.get("table")), **known)

    def as_dataset(self) -> xr.Dataset:
        """With the fields as attributes that netCDF can hold, so that they last until a fit."""
        attrs = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        attrs = {name: value for name, value in attrs.items() if value is not None}
        choices = json.dumps(netcdf.flatten(self.choices, {}))
        attrs |= {"table": 1} if self.has_columns else {}
        return self.dataset.assign_attrs(attrs, notes=list(self.notes), choices=choices)

    @property
    def name(self) -> str:
        """What to call it at the start of a message."""
        if self.role:
            return f"The {self.role} {self.source or 'table'}"
        return str(self.source or "The data")

    @property
    def length(self) -> int:
        return self.dataset.sizes["time"]

    @property
    def variables(self) -> Mapping[Any, xr.Variable]:
        """Without the coordinates. A DataArray for each would take time as their number squared."""
        return self.dataset.data_vars.variables

    @property
    def has_times(self) -> bool:
        return "time" in self.dataset.coords

    @property
    def time(self) -> xr.DataArray:
        return self.dataset["time"]

    def holding(self, dataset: xr.Dataset) -> "Table":
        return replace(self, dataset=dataset)

    def rows(self, index: Any) -> "Table":
        return self.holding(self.dataset.isel(time=index))

    def noted(self, *notes: str) -> "Table":
        return replace(self, notes=self.notes + notes)

    def with_choices(self, **chosen: Any) -> "Table":
        return replace(self, choices=Choices(**chosen).completed_by(self.choices))


@dataclass(frozen=True)
class Reading(ReadOptions):
    """The user's options, and what is already known of the data.

    Attributes:
        usual: How the training data, or the record's other files, were read.
        variables: The names that a model looks for. None of them is a time or a label.
        named: Those that the user has named for a fit. None of them is a label.
        inputs: Those of either kind that are inputs, whose values are never guessed at.
        width: How many values a model expects at each time.
        knows_zone: Whether a model's clock will undo daylight saving in these times.
        role: What messages call the data, if they are not the history: "future".
    """

    usual: Choices = Choices()
    variables: tuple[str, ...] = ()
    named: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    width: int | None = None
    knows_zone: bool = False
    role: str | None = None

    @classmethod
    def of(cls, options: ReadOptions, **known: Any) -> "Reading":
        if isinstance(options, Reading):
            return replace(options, **known)
        return cls(**{name: getattr(options, name) for name in declared(ReadOptions)}, **known)

    def after(self, tables: Iterable[Table]) -> "Reading":
        """With whatever these have settled."""
        return replace(self, usual=self.usual.completed_by(choices_in(tables)))

    def is_input(self, column: Any) -> bool:
        return any(find_name(name, [column]) is not None for name in self.inputs)


def choices_in(tables: Iterable[Table]) -> Choices:
    """Where they differ, the first counts."""
    distinct = dict.fromkeys(table.choices for table in tables)
    return reduce(Choices.completed_by, distinct, Choices())


def quoted(names: Sequence[str]) -> str:
    """The first few of some names, for a note that holds for them all."""
    if len(names) > _MOST_NAMES:
        more = f" and {len(names) - _MOST_NAMES} more"
    else:
        more = ""
    return ", ".join(map(repr, names[:_MOST_NAMES])) + more
