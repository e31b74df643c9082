"""Describe the variables of a fit, and take them out of later tables.

A variable has a name, units and dimensions, or else the levels of a category. Later data are
refused unless they match.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError, spelled, warn_unused
from missingdyn.data.layout import (
    UNKNOWN_UNITS,
    Axis,
    Layout,
    Variable,
    same_units,
    with_distinct_keys,
)
from missingdyn.data.record import Grid
from missingdyn.options import ReadOptions, RecordOptions
from missingdyn.readers.dates import WALL
from missingdyn.readers.in_memory import CATEGORICAL, EXACT_INTEGERS, ROW_NUMBER
from missingdyn.readers.missing_values import doubtful
from missingdyn.readers.names import MISSING, find_name
from missingdyn.readers.table import GUESSED, NO_STATE, Reading, Table, choices_in

_MOST_LISTED = _MOST_LEVELS = 40
_LABEL_ROUNDING = 1e-6  # labels may have been stored in single precision

_MOST_AXES = 3
_FEWEST_SITES = 3  # along each axis: a site and its two neighbours


def forecastable(table: Table) -> list[str]:
    """The variables that are x unless the user names some."""
    return [name for name, reason in why_no_state(table).items() if reason is None]


def why_no_state(table: Table) -> dict[str, str | None]:
    """For each variable along time, what it is if it is not fit to be x."""
    of_time = str(table.time_source).split(" and ")
    reasons: dict[str, str | None] = {}
    for name, variable in table.variables.items():
        is_empty = bool(variable.isnull().all())
        # An empty column without a name is left by a comma at each line's end.
        if (
            "time" in variable.dims
            and name not in of_time
            and not (is_empty and str(name).isdigit())
        ):
            reasons[str(name)] = "all missing" if is_empty else variable.attrs.get(NO_STATE)
            if variable.dtype.kind in "SU" or (
                CATEGORICAL in variable.attrs and variable.dtype == object
            ):
                reasons[str(name)] = "text"
    return reasons


def describe_input(
    tables: Sequence[Table], name: str, x: Variable, axes: Sequence[Axis]
) -> list[Variable]:
    """A category becomes one variable for each level but the first: 1 at that level, else 0.

    Its levels are those that come up where `x` is known, since a fit learns nothing of others.
    """
    array = _found(tables[0], name)
    is_text = array.dtype.kind in "SU" or array.attrs.get(NO_STATE) == "text"
    is_text = is_text or (array.dtype == object and "problem" not in array.attrs)
    if array.ndim > 1 or not (is_text or CATEGORICAL in array.attrs):
        return [describe(tables[0], name, axes)]
    seen: set[str] = set()
    for table in tables:
        has_x = np.isfinite(values_of(table, x, "the first file")).any(axis=0)
        seen.update(words_of(_found(table, name).values)[has_x].tolist())
    levels = tuple(sorted(seen - {""}))
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"{tables[0].name}: the input {name!r} has {len(levels):,} different words, "
            f"and a category may have from 1 to {_MOST_LEVELS}. Group them, or leave it out."
        )
    plain = Variable(name, name, levels=levels)
    return [replace(plain, level=level) for level in levels[1:] or levels]


def words_of(values: np.ndarray, levels: Sequence[str] = ()) -> np.ndarray:
    """The level at each time, as text with every digit; empty where it is missing."""
    codes, distinct = pd.factorize(values)
    return np.array([*(_word(value, levels) for value in distinct), ""])[codes]


def _word(value: Any, levels: Sequence[str]) -> str:
    word = (value.decode() if isinstance(value, bytes) else str(value)).strip()
    if word in levels:
        return word
    if word.lower() in MISSING - {"none"}:
        return ""
    if isinstance(value, float | np.floating):
        word = word.removesuffix(".0")
    # A level may have been written in another way: 07 or 7.0 for 7, or to six digits by format 3.
    same = [level for level in levels if _is_same_number(level, word)]
    return same[0] if len(same) == 1 else word


def _is_same_number(level: str, word: str) -> bool:
    switches = {"true": "1", "false": "0"}
    try:
        known, given = (float(switches.get(text.lower(), text)) for text in (level, word))
    except ValueError:
        return False
    return (known == given and abs(known) < EXACT_INTEGERS) or level == f"{given:g}"


def indicator(
    values: np.ndarray, expected: Variable, where: str, owner: str, unused_rows: Any = False
) -> Floats:
    """1 at the variable's level of a category, 0 at the others, and NaN where it is missing."""
    levels = expected.levels or ()
    words = words_of(values, levels)
    is_known = np.isin(words, levels)
    unseen = words[~(is_known | (words == "") | unused_rows)]
    if len(unseen):
        raise InputError(
            f"{where}: {expected.name!r} has the level {str(unseen[0])!r}, which {owner} has not "
            f"seen. Use one of {', '.join(map(repr, levels))}, or refit."
        )
    return np.where(is_known, words == expected.level, np.nan)


def describe(table: Table, name: str, like: Sequence[Axis] = ()) -> Variable:
    """The dimensions that it shares with `like` come in the same order."""
    array = _array(table, name, like)
    axes = tuple(_axis(array, dim) for dim in array.dims if dim != "time")
    values = array.values.reshape(-1, array.sizes["time"])
    if not np.isfinite(values).any():
        raise InputError(f"{table.name}: every value of {name!r} is missing. Leave it out.")
    long_name = array.attrs.get("long_name", name)
    units = array.attrs.get("units", UNKNOWN_UNITS)
    return Variable(name, str(long_name), str(units), axes, _live_cells(values))


def _live_cells(values: Floats) -> tuple[int, ...] | None:
    """A cell that is missing at most of the times when others are known is land, or ice."""
    known = np.isfinite(values).sum(axis=1)
    alive = 2 * known >= known.max()
    if alive.all():
        return None
    return tuple(np.flatnonzero(alive).tolist())


def values_of(
    table: Table,
    expected: Variable,
    owner: str,
    same_mask: bool = False,
    unused_rows: Any = False,
    is_input: bool = False,
) -> Floats:
    """(value, time), with dimensions and labels in the order that `owner` has them."""
    name = expected.name
    if expected.levels:
        return indicator(_found(table, name).values, expected, table.name, owner, unused_rows)[None]
    array = _array(table, name, expected.axes)
    units = str(array.attrs.get("units", UNKNOWN_UNITS))
    if not same_units(units, expected.units):
        raise InputError(
            f"{table.name}: {name!r} is in {units}, but {owner} has it in {expected.units}. "
            "Convert the data."
        )
    if array.shape[:-1] != expected.shape:
        raise InputError(
            f"{table.name}: {name!r} has {_counted(array.shape[:-1])} values at each time, but "
            f"{owner} has {_counted(expected.shape)}. Give matching data."
        )
    values = array.values.astype(float, copy=False)
    for position, axis in enumerate(expected.axes):
        labels = _axis(array, array.dims[position]).labels
        if labels is not None and axis.labels is not None:
            values = _in_order(values, position, labels, axis, f"{table.name}: {name!r}", owner)
    values = values.reshape(-1, values.shape[-1])
    if same_mask and np.isfinite(values).any() and _live_cells(values) != expected.live:
        raise InputError(
            f"{table.name}: the masked cells of {name!r} are not those that {owner} has. Give "
            "data on the same grid, with missing values on its land and nowhere else."
        )
    if expected.live is not None:
        values = values[list(expected.live)]
    _check_marks(table, array, values, is_input)
    return values


def _counted(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "1"


def _found(table: Table, name: str) -> xr.DataArray:
    ours = ("time", "line", ROW_NUMBER, WALL)
    along = [n for n, v in table.dataset.variables.items() if "time" in v.dims and n not in ours]
    found = find_name(name, along)
    if found is None:
        others = [repr(str(n)) for n in along if n != table.runs][:_MOST_LISTED]
        remedy = f"Choose from {', '.join(others)}." if others else "Add it."
        raise InputError(f"{table.name} has no variable {name!r} along time. {remedy}")
    return table.dataset[found]


def _array(table: Table, name: str, like: Sequence[Axis]) -> xr.DataArray:
    """With time last, and without dimensions of length one.

    A dimension that has the name of one in `like` takes its place. The others keep their order.
    """
    array = _found(table, name)
    if array.dtype.kind not in "biuf":
        problem = array.attrs.get("problem") or (
            f"it is {array.dtype}. Give real numbers; split complex values into two variables."
        )
        if array.attrs.get(NO_STATE) == "text":
            problem = f"it holds words, which can only be a category in {spelled('inputs')}."
        raise InputError(f"{table.name}: cannot use {name!r}; {problem}")
    if array.ndim == 1:
        return array
    array = array.squeeze([dim for dim in array.dims if dim != "time" and array.sizes[dim] == 1])
    dims = [dim for dim in array.dims if dim != "time"]
    wanted = [axis.name for axis in like]
    if len(dims) == len(wanted):
        others = iter([dim for dim in dims if dim not in wanted])
        dims = [dim if dim in dims else next(others) for dim in wanted]
    return array.transpose(*dims, "time")


def _axis(array: xr.DataArray, dim: Any) -> Axis:
    if dim not in array.coords or array[dim].dtype.kind not in "iufUSO":
        return Axis(str(dim), array.sizes[dim])
    labels = array[dim].values
    labels = labels if labels.dtype.kind in "iuf" else labels.astype(str)
    units = array[dim].attrs.get("units")
    return Axis(str(dim), len(labels), tuple(labels.tolist()), units and str(units))


def _in_order(values: Floats, position: int, labels: Any, axis: Axis, what: str, owner: str) -> Any:
    """The values with their axis at `position` in the order of `axis`, matched by label."""
    given = np.array(labels)
    wanted = np.array(axis.labels)
    ours = np.argsort(given, kind="stable")
    theirs = np.argsort(wanted, kind="stable")
    if given.dtype.kind == "U" or wanted.dtype.kind == "U":
        same = given[ours].astype(str) == wanted[theirs].astype(str)
    elif given.dtype.kind in "iu" and wanted.dtype.kind in "iu":
        same = given[ours] == wanted[theirs]
    else:
        same = np.isclose(given[ours], wanted[theirs], _LABEL_ROUNDING, 0, equal_nan=True)
    if not same.all():
        at = int(np.argmin(same))
        raise InputError(
            f"{what} has other labels along {axis.name!r}: {given[ours[at]]} where {owner} has "
            f"{wanted[theirs[at]]}. Give matching data."
        )
    order = ours[np.argsort(theirs)]
    if (order == np.arange(len(order))).all():
        return values
    return values.take(order, position)


def _check_marks(table: Table, array: xr.DataArray, values: Floats, is_input: bool) -> None:
    """Refuse what may or may not mark a missing value. That of an input would be made up."""
    if is_input and (guessed := array.attrs.get(GUESSED)):
        raise InputError(
            f"{table.name}: the input {array.name!r} holds {guessed}. Write its value or, if it "
            f"marks a missing one, give {spelled('missing', guessed)}."
        )
    mark = None if table.sentinels == "none" else doubtful(values, is_input)
    if mark is not None:
        advice = spelled("missing", float(f"{mark:.7g}") if mark % 1 or mark > 1e9 else int(mark))
        raise InputError(
            f"{table.name}: {array.name!r} holds {mark:.7g}, far from its other values. If "
            f"that marks a missing value give {advice}; if it is real, "
            f"{spelled('missing', 'none')}."
        )


def names_in(names: str | Sequence[str] | None) -> list[str]:
    return [str(name) for name in ([names] if np.isscalar(names) else names or ())]


def reading_for(options: ReadOptions, x: Any, y: Any, inputs: Any) -> Reading:
    """For a fit of these variables."""
    named = (*names_in(x), *names_in(y), *names_in(inputs))
    return Reading.of(options, named=named, inputs=tuple(names_in(inputs)))


def layout_of(
    tables: Sequence[Table],
    x: str | Sequence[str] | None,
    y: str | Sequence[str],
    options: RecordOptions,
) -> Layout:
    """As the first table has the variables. Without `x`, it is all that has no other use."""
    first = tables[0]
    y_names = names_in(y)
    input_names = names_in(options.inputs)
    x_names = names_in(x)
    if x is None:
        available = forecastable(first)
        taken = {find_name(name, available) for name in y_names + input_names}
        x_names = [name for name in available if name not in taken]
    names = x_names + y_names + input_names
    if not x_names or len(set(names)) < len(names):
        raise InputError(f"Name at least one variable in {spelled('x')}, and no variable twice.")
    leading = describe(first, x_names[0])
    # On a grid, the cells of all variables are paired by the names of their dimensions.
    axes = leading.axes if options.periodic or options.grid is not None else ()
    described = [leading, *(describe(first, name, axes) for name in x_names[1:] + y_names)]
    for name in input_names:
        described += describe_input(tables, name, leading, axes)
    variables = with_distinct_keys(described)
    of_x = variables[: len(x_names)]
    others = variables[len(x_names) :]
    of_y = others[: len(y_names)]
    inputs = others[len(y_names) :]
    return Layout(of_x, of_y, _grid(of_x, of_y, inputs, options), inputs, choices_in(tables))


def left_out_of(table: Table, layout: Layout) -> list[str]:
    """The variables that are not fit to be x and have no other use, each with the reason."""
    reasons = why_no_state(table)
    used = {find_name(variable.name, reasons) for variable in layout.y + layout.inputs}
    return [f"{name} ({why})" for name, why in reasons.items() if why and name not in used]


def _grid(
    x: Sequence[Variable], y: Sequence[Variable], inputs: Sequence[Variable], options: RecordOptions
) -> Grid | None:
    """The grid that the options ask for, if the variables fit it; None if they ask for none."""
    if not options.periodic and options.grid is None:
        return None
    if options.periodic and options.grid is not None:
        warn_unused("periodic", f"{spelled('grid')} says which axes wrap")
    shape = x[0].shape or (len(x),)
    kinds = names_in(options.grid or "periodic")
    kinds = kinds * len(shape) if len(kinds) == 1 else kinds
    live = x[0].live
    masked = () if live is None else tuple(np.setdiff1d(range(prod(shape)), live).tolist())
    grid = Grid(shape, tuple(kind == "periodic" for kind in kinds), masked)
    asked = spelled("grid") if options.grid else spelled("periodic", True)
    if (
        len({variable.shape for variable in (*x, *y)}) > 1
        or any(variable.live != live for variable in (*x, *y, *inputs) if variable.axes)
        or len(shape) > _MOST_AXES
        or min(shape) < _FEWEST_SITES
        or sum(variable.size for variable in y) % grid.sites
        or any(variable.shape not in ((), shape) for variable in inputs)
    ):
        raise InputError(
            f"{asked} needs variables that share one mask, and up to {_MOST_AXES} dimensions "
            f"of at least {_FEWEST_SITES} sites; or one column for each site. Check the names, or "
            "leave it out."
        )
    if len(kinds) != len(shape):
        raise InputError(
            f"{asked} names {len(kinds)} axes, but the variables have {len(shape)} besides time. "
            "Give one word for each."
        )
    return grid
