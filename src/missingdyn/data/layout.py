"""How named variables map to the channels and sites of a record. Units are never converted."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats
from missingdyn._util.netcdf import described, part, stored
from missingdyn.data.record import Grid
from missingdyn.readers.table import Choices

NO_UNITS = "1"
UNKNOWN_UNITS = ""
_OUR_NAMES = (
    *("start", "member", "lead", "y_lead", "time", "replicate"),
    *("diverged_at", "valid_time", "local_time", "start_time"),
)

_SPELLINGS = {
    "K": ("kelvin", "kelvins", "degk", "degreek", "degreesk"),
    "degC": ("°c", "degc", "celsius", "degreec", "degreesc", "degreecelsius", "degreescelsius"),
    "m": ("metre", "metres", "meter", "meters"),
    "m/s": ("ms-1", "ms**-1", "ms^-1"),
    "hPa": ("mb", "mbar", "millibar", "millibars"),
    "%": ("percent",),
    "seconds": ("s", "sec", "secs", "second", "seconds"),
    "minutes": ("min", "mins", "minute", "minutes"),
    "hours": ("h", "hr", "hrs", "hour", "hours"),
    "days": ("d", "day", "days"),
    "months": ("month", "months"),
    "years": ("yr", "yrs", "year", "years"),
}


@part("axis")
@dataclass(frozen=True)
class Axis:
    """A dimension of a variable other than time."""

    name: str = stored("name")
    size: int = stored("size")
    labels: Sequence[Any] | None = stored("labels", default=None)
    units: str | None = stored("units", default=None)

    @property
    def key(self) -> str:
        if self.name in _OUR_NAMES:
            return f"{self.name}_"
        return self.name


@part("variable")
@dataclass(frozen=True)
class Variable:
    """A named quantity. `live` lists the cells that hold data, if some are masked.

    One that stands for a `level` of a category is 1 at that level, and 0 at the other `levels`.
    """

    name: str = stored("name")
    long_name: str = stored("long_name")
    units: str = stored("units", default=NO_UNITS)
    axes: tuple[Axis, ...] = stored("axes", default=())
    live: Sequence[int] | None = stored("live", default=None)
    alias: str | None = stored("alias", default=None)
    levels: tuple[str, ...] | None = stored("levels", default=None)
    level: str | None = stored("level", default=None)

    @property
    def label(self) -> str:
        if self.level is None:
            return self.name
        return f"{self.name}={self.level}"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        """How many numbers it has at each time."""
        if self.live is None:
            return prod(self.shape)
        return len(self.live)

    @property
    def key(self) -> str:
        """The name in datasets, where netCDF's rules and our own dimensions limit the choice."""
        if self.alias:
            return self.alias
        key = re.sub(r"[/\x00-\x1f]|^[^\w]", "_", unicodedata.normalize("NFC", self.name.strip()))
        taken = key in _OUR_NAMES or key in (axis.name for axis in self.axes)
        return f"{key}_" if taken else key

    def unpacked(self, values: Floats) -> Floats:
        """From (..., value) to (..., *shape), with NaN in the masked cells."""
        if self.live is not None:
            cells = np.full((*values.shape[:-1], prod(self.shape)), np.nan)
            cells[..., list(self.live)] = values
            values = cells
        return values.reshape((*values.shape[:-1], *self.shape))


def with_distinct_keys(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    """Names such as +ions and -ions would share the key _ions. They become _+ions and _-ions."""
    counts = Counter(variable.key for variable in variables)
    taken = set(counts)
    result = []
    for variable in variables:
        if counts[variable.key] > 1 and variable.key != variable.name:
            alias = "_" + re.sub(r"[/\x00-\x1f]", "_", variable.name.strip())
            alias = unicodedata.normalize("NFC", alias)
            while alias in taken:
                alias += "_"
            taken.add(alias)
            variable = replace(variable, alias=alias)
        result.append(variable)
    return tuple(result)


def first_values(variables: Sequence[Variable]) -> list[int]:
    """Where each variable begins among the values of them all."""
    return list(accumulate((variable.size for variable in variables[:-1]), initial=0))


@part("layout")
@dataclass(frozen=True)
class Layout:
    """On a grid each variable is one channel with many sites, or each is one site of a line.

    Otherwise there is one site, and each of a variable's values is a channel. `choices` say
    how the data were read.
    """

    x: tuple[Variable, ...] = stored("x")
    y: tuple[Variable, ...] = stored("y")
    grid: Grid | None = stored("grid", default=None)
    inputs: tuple[Variable, ...] = stored("inputs", default=())
    choices: Choices = stored("choices", default=Choices())

    @property
    def sites(self) -> int:
        return self.grid.sites if self.grid else 1

    @property
    def nx(self) -> int:
        return sum(variable.size for variable in self.x) // self.sites

    @property
    def ny(self) -> int:
        return sum(variable.size for variable in self.y) // self.sites

    @property
    def channel_names(self) -> list[str]:
        """Of x and then y."""
        return self._value_names(self.x + self.y)[:: self.sites]

    @property
    def input_names(self) -> list[str]:
        """One for each channel. On a grid, an input with one value acts at every site."""
        if self.grid:
            return [v.label for v in self.inputs]
        return self._value_names(self.inputs)

    def _value_names(self, variables: Sequence[Variable]) -> list[str]:
        return [
            f"{v.name}[{k}]" if v.axes and not self.grid else v.label
            for v in variables
            for k in range(v.size)
        ]

    def check(self) -> None:
        self.choices.check()
        variables = self.x + self.y + self.inputs
        sizes = [size for variable in variables for size in variable.shape]
        sizes += self.grid.shape if self.grid else ()
        netcdf.require(all(type(size) is int and 0 < size < 2**31 for size in sizes), "a size")
        for variable in variables:
            netcdf.require(isinstance(variable.name, str), "a name")
            cells = range(prod(variable.shape))
            netcdf.require(all(cell in cells for cell in variable.live or ()), "a mask")
            for axis in variable.axes:
                netcdf.require(axis.labels is None or len(axis.labels) == axis.size, "labels")
        if self.grid:
            cells = range(prod(self.grid.shape))
            masked = self.grid.masked
            netcdf.require(len(set(masked)) == len(masked) < len(cells), "a mask")
            netcdf.require(all(type(cell) is int and cell in cells for cell in masked), "a mask")
            netcdf.require(len(self.grid.periodic) == len(self.grid.shape), "the axes of a grid")
        whole = all(sum(v.size for v in group) % self.sites == 0 for group in (self.x, self.y))
        netcdf.require(whole and self.nx > 0, "the number of sites")

    def to_json(self) -> str:
        return json.dumps(netcdf.flatten(self, {}))

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        node = json.loads(text)
        if "part" in node:
            return netcdf.rebuild(node, {})
        return cls.from_format_1(node)

    @classmethod
    def from_format_1(cls, node: dict[str, Any]) -> "Layout":
        """Then a variable had at most one dimension, and the only grid was a ring."""

        def variable(old: dict[str, Any]) -> Variable:
            axes: tuple[Axis, ...]
            if old["dim"]:
                axes = (Axis(old["dim"], old["size"], old["labels"] and tuple(old["labels"])),)
            else:
                axes = ()
            return Variable(old["name"], old["long_name"], old["units"], axes)

        both = with_distinct_keys([variable(old) for old in (*node["x"], *node["y"])])
        x = both[: len(node["x"])]
        y = both[len(node["x"]) :]
        sites = x[0].size if x[0].axes else len(x)
        return cls(x, y, Grid.ring(sites) if node["periodic"] else None)


def labelled(variables: Sequence[Variable], values: Floats, dims: Sequence[str]) -> xr.Dataset:
    """Split (channel, site, *dims) into one variable each, on `dims` and then its own."""
    flat = values.reshape(-1, *values.shape[2:])
    arrays = {}
    coordinates = {}
    first = 0
    for v in variables:
        own = v.unpacked(np.moveaxis(flat[first : first + v.size], 0, -1))
        first += v.size
        arrays[v.key] = described((*dims, *(a.key for a in v.axes)), own, v.long_name, v.units)
        for axis in v.axes:
            labels = list(axis.labels or range(axis.size))
            units = axis.units or (NO_UNITS if np.asarray(labels).dtype.kind == "i" else "")
            coordinates[axis.key] = described(axis.key, labels, axis.name, units)
    return xr.Dataset(arrays, coordinates)


def making_room_for(dim: str, dataset: xr.Dataset) -> xr.Dataset:
    """A variable or an axis that has the name of a new dimension gets an underscore."""
    if dim not in dataset.variables:
        return dataset
    other = f"{dim}_"
    while other in dataset.variables:
        other += "_"
    return dataset.rename({dim: other})


def unlabelled(dataset: xr.Dataset, variables: Sequence[Variable], sites: int) -> Floats:
    """The inverse of `labelled`. From a file opened lazily, it reads one value at a time."""
    rows = []
    for v in variables:
        array = dataset[v.key].variable
        dims = [axis.key for axis in v.axes]
        for cell in v.live or range(v.size):
            rows.append(array.isel(dict(zip(dims, np.unravel_index(cell, v.shape), strict=True))))
    flat = np.empty((len(rows), *rows[0].shape))
    for index, row in enumerate(rows):
        flat[index] = row.values
    return flat.reshape(-1, sites, *flat.shape[1:])


def canonical(units: str) -> str:
    bare = re.sub(r"[\s_]", "", units)
    return next((unit for unit, others in _SPELLINGS.items() if bare.lower() in others), bare)


def same_units(first: str, second: str) -> bool:
    """Data that state no units are taken on trust."""
    unstated = {first.strip(), second.strip()} & {NO_UNITS, UNKNOWN_UNITS}
    return bool(unstated) or canonical(first) == canonical(second)
