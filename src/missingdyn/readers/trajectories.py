"""How tables map to trajectories: several in one table, or one that is split over several files.

Rows that share a time, or whose times go back, are replicates only if no column tells them apart.
"""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.dates import WALL
from missingdyn.readers.in_memory import ROW_NUMBER
from missingdyn.readers.names import find_name, is_label_name, is_run_name, stem
from missingdyn.readers.table import Reading, Table, choices_in

PLACE = "missingdyn place"  # a column that only counts the items of a list

_MEMBER_NAME = re.compile(r"(ens(emble)?_?)?(member)?s?|batch|trial", re.I)
_SHORTEST_RUN = 3
_UNIT_NAME = re.compile(
    r"(subj(ect)?|patient|person|animal|case|batch|exp(eriment)?|trial|well|flask|site|station)s?"
    r"(id|no|nr|number)?"
)
_REPLICATE_NAME = re.compile(
    r"(tech\w*)?(rep(eat|lica(te)?)?|well|dup(licate)?)s?(id|no|nr|number)?"
)
_QUANTITY_NAME = re.compile(
    r"var(iable)?|name|compound|analyte|species|param(eter)?|metric|channel|quantity|sensor|signal"
    r"|tag|key|measure\w*|type|units?|cmt|dvid|value|result|reading"
)
_MOST_TIMES = 0.8  # that each label must have, if the labels take turns from row to row

_LONGEST_STEP = 1.5  # times the usual one; months differ by less


def with_runs(table: Table, reading: Reading) -> Table:
    """Find the column or the dimension that tells its trajectories apart."""
    if str(reading.runs or table.runs or reading.usual.runs or "").lower() == "none":
        return replace(table, runs="none", doubt=None).with_choices(runs="none")
    dataset = table.dataset
    names = {*dataset.dims, *dataset.variables} - {"time"}
    named = {find_name(name, names) for name in (*reading.variables, *reading.named)}
    if table.runs in named - {None} and reading.runs is None:  # `read` could not know that
        dataset = dataset.reset_coords(table.runs)
        table = replace(
            table, dataset=dataset, runs=None, choices=replace(table.choices, runs=None)
        )
    ours = {"time", "line", PLACE, ROW_NUMBER, WALL, *str(table.time_source).split(" and ")}
    columns = [n for n, v in dataset.variables.items() if v.dims == ("time",)]
    columns = [name for name in columns if name not in ours and name not in named]
    usual = find_name(reading.usual.runs, names) if reading.usual.runs else None
    if table.runs is None and (label := _label_column(dataset, usual, columns)):
        table = replace(table, label=label)
    if reading.runs is not None:
        name = find_name(reading.runs, names)
        if name is None:
            raise InputError(
                f"{table.name} has no {reading.runs!r} to tell trajectories apart. Give the "
                f"name of a column or a dimension as {spelled('runs')}."
            )
        table = _marked(table, name)
    elif table.runs is None and usual is not None and _count(dataset, usual) > 1:
        table = _marked(table, usual)
    elif table.runs is None:
        table = _with_guessed_runs(table, columns)
    others = [
        name for name in _telling_apart(table, columns) if not _REPLICATE_NAME.fullmatch(stem(name))
    ]
    return replace(table, doubt=_doubt(table, others[0]) if others else None)


def _with_guessed_runs(table: Table, columns: list[Any]) -> Table:
    name = _run_dimension(table) or _run_column(table, columns)
    if name is None and not _telling_apart(table, columns):
        table, name = _with_restarts(table)
    if name is None:
        return table
    table = _marked(table, name)
    return table.noted(
        f"took {name!r} to part {_count(table.dataset, name)} trajectories; otherwise give "
        f"{spelled('runs', 'none')}"
    )


def _doubt(table: Table, name: Any) -> str:
    remedy = f"give {spelled('runs', name)}"
    if is_long_table(table) and table.runs != PLACE:
        remedy = f"join it with {table.runs!r} into one label, and name that as {spelled('runs')}"
    return (
        f"rows that share a time, or whose times go back, differ in {name!r}. If that labels "
        f"separate runs, {remedy}. If it names variables, pivot the table so that each has a "
        f"column. If the rows are replicates, give {spelled('runs', 'none')} or drop that column"
    )


def split_dimension(table: Table) -> list[Table]:
    """Trajectories along a dimension, each with its label."""
    if table.runs not in table.dataset.dims:
        return [table]
    return [
        replace(table, dataset=table.dataset.isel({table.runs: k}, drop=True), series=label)
        for k, label in enumerate(plain_labels(table.dataset[table.runs].values))
    ]


def is_long_table(table: Table) -> bool:
    return table.runs in table.dataset.coords and table.dataset[table.runs].dims == ("time",)


def rows_of_each(table: Table) -> list[Ints]:
    """The rows of each trajectory, in the order in which they first appear."""
    if not is_long_table(table):
        return [np.arange(table.length)]
    run = pd.factorize(table.dataset[table.runs].values, use_na_sentinel=False)[0]
    return np.split(np.argsort(run, kind="stable"), np.cumsum(np.bincount(run))[:-1])


def split_rows(table: Table) -> list[Table]:
    """A table for each trajectory."""
    if not is_long_table(table):
        return [table]
    return [table.rows(rows) for rows in rows_of_each(table)]


def labels_at(table: Table, rows: Ints, even_of_one: bool = False) -> list[Any]:
    """The label of the trajectory that each row belongs to, or None.

    With `even_of_one`, a column of labels counts even if it parts nothing.
    """
    if table.series is not None:
        return [table.series] * len(rows)
    name = table.runs if is_long_table(table) else None
    if name in (None, PLACE):
        name = table.label if even_of_one else None
    if name not in table.dataset.variables or not table.length:
        return [None] * len(rows)
    return plain_labels(table.dataset[name].values[rows])


def plain_labels(values: np.ndarray) -> list[Any]:
    """Whole numbers are integers again, though a table has held them as floats."""
    if values.dtype.kind in "Mm":
        return list(values)
    labels = values.tolist()
    return [int(k) if isinstance(k, float) and k.is_integer() else k for k in labels]


def _marked(table: Table, name: Any) -> Table:
    dataset = table.dataset
    if name not in dataset.dims:
        labels = dataset.variables[name]
        if labels.dims == ("time",):
            labels = labels.copy(data=_filled_down(labels.values))
        table = table.holding(dataset.assign_coords({name: labels}))
    table = replace(table, runs=name)
    return table if name == PLACE else table.with_choices(runs=str(name))


def _filled_down(labels: np.ndarray) -> np.ndarray:
    """A label may stand only in the first of its rows, as merged cells give it."""
    is_written = pd.notna(labels) & (labels != "")
    if is_written.all() or not is_written[0]:
        return labels
    return labels[np.maximum.accumulate(is_written * np.arange(len(labels)))]


def _codes(table: Table, name: Any) -> Ints:
    labels = _filled_down(table.dataset.variables[name].values)
    return np.asarray(pd.factorize(labels, use_na_sentinel=False)[0])


def _count(dataset: xr.Dataset, name: Any) -> int:
    return len(pd.unique(dataset[name].values.ravel()))


def _label_column(dataset: xr.Dataset, usual: Any, columns: list[Any]) -> Any:
    """One that has the same label in all the rows of a trajectory."""
    trajectory = dataset[PLACE].values if PLACE in dataset else np.zeros(dataset.sizes["time"])
    goes_on = np.diff(trajectory) == 0
    for name in columns:
        if name == usual or is_label_name(name):
            codes = pd.factorize(dataset[name].values)[0]
            if (codes >= 0).all() and not np.diff(codes)[goes_on].any():
                return name
    return None


def _run_dimension(table: Table) -> Any:
    has_third_axis = any(variable.ndim > 2 for variable in table.variables.values())
    for dim, size in table.dataset.sizes.items():
        if size > 1 and (is_run_name(dim) or (has_third_axis and _MEMBER_NAME.fullmatch(str(dim)))):
            return dim
    return None


def _clashes(table: Table) -> tuple[Ints, Ints]:
    """Pairs of rows of one trajectory that share a time, or between which the time turns back."""
    if not table.has_times or table.length < 2:
        return np.empty(0, int), np.empty(0, int)
    index = table.dataset.indexes["time"]
    if (index.is_monotonic_increasing or index.is_monotonic_decreasing) and index.is_unique:
        return np.empty(0, int), np.empty(0, int)
    run = _codes(table, table.runs) if is_long_table(table) else np.zeros(table.length, int)
    rank = pd.factorize(index, sort=True)[0]
    rows = np.flatnonzero(rank >= 0)
    as_written = rows[np.argsort(run[rows], kind="stable")]
    by_time = rows[np.lexsort((rank[rows], run[rows]))]
    steps = np.sign(np.diff(rank[as_written]))
    backwards = -1 if steps.sum() >= 0 else 1
    turns_back = steps == backwards
    repeats = np.diff(rank[by_time]) == 0
    first = np.append(as_written[:-1][turns_back], by_time[:-1][repeats])
    second = np.append(as_written[1:][turns_back], by_time[1:][repeats])
    is_within = run[first] == run[second]
    return first[is_within], second[is_within]


def _telling_apart(table: Table, columns: list[Any]) -> list[Any]:
    """The columns of labels in which such rows differ."""
    first, second = _clashes(table)
    found = []
    for name in columns if len(first) else ():
        codes = _codes(table, name)
        if (codes[first] != codes[second]).any() and _holds_labels(table, name, codes):
            found.append(name)
    return found


def _holds_labels(table: Table, name: Any, codes: Ints) -> bool:
    """Measurements and remarks do not come in blocks of rows, nor each at most of the times."""
    labels = table.dataset.variables[name].values
    are_fractions = labels.dtype.kind == "f" and np.isnan(labels).any() and (labels % 1 > 0).any()
    are_many = codes.max() >= table.length / 2 and _count(table.dataset, "time") > 1
    if are_many or are_fractions:
        return _is_run_name(name) and codes.max() < table.length - 1
    in_blocks = np.count_nonzero(np.diff(codes)) == codes.max()
    distinct = pd.Series(table.time.values).groupby(codes).nunique().to_numpy()
    are_words = labels.dtype.kind in "OSU" and (labels != "").all()
    takes_turns = (distinct >= _MOST_TIMES * _count(table.dataset, "time")).all()
    is_orderly = np.median(distinct) > 1 and (in_blocks or takes_turns or are_words)
    return bool(is_orderly) or _is_run_name(name)


def _is_run_name(name: Any) -> bool:
    return is_label_name(name) or bool(_UNIT_NAME.fullmatch(stem(name)))


def _run_column(table: Table, columns: list[Any]) -> Any:
    """One whose name says that it labels runs, or that can be nothing else."""
    if not len(_clashes(table)[0]):
        for name in filter(is_label_name, columns):
            codes = _codes(table, name)
            in_blocks = 0 < np.count_nonzero(np.diff(codes)) == codes.max()
            if in_blocks and np.bincount(codes).min() >= _SHORTEST_RUN:
                return name
        return None
    found = sorted(_telling_apart(table, columns), key=lambda name: not _is_run_name(name))
    values = [
        name for name, v in table.variables.items() if v.dtype.kind == "f" and name not in found
    ]
    for name in found:
        # With words beside one column of numbers, each word may name a variable.
        may_name_variables = table.dataset.variables[name].dtype.kind in "OSU" and len(values) < 2
        may_name_variables |= any(_QUANTITY_NAME.fullmatch(stem(each)) for each in (name, *values))
        parts_all = not len(_clashes(_marked(table, name))[0])
        # The levels of a switch follow one another, and share only the times at which it is thrown.
        is_switch = table.dataset.indexes["time"].is_monotonic_increasing
        is_switch &= np.count_nonzero(np.diff(_codes(table, name))) < table.length / 2
        if _is_run_name(name) or (parts_all and not may_name_variables and not is_switch):
            return name
    return None


def _with_restarts(table: Table) -> tuple[Table, str | None]:
    """Number the runs of a table whose time goes back, again and again, to about its start."""
    if not len(_clashes(table)[0]):
        return table, None
    rank = pd.factorize(table.time.values, sort=True)[0]
    firsts = np.flatnonzero(np.diff(rank, prepend=len(rank)) < 0)
    lengths = np.diff(firsts, append=len(rank))
    if len(firsts) < 2 or lengths.min() < _SHORTEST_RUN or rank[firsts].max() > rank.max() / 2:
        return table, None
    numbers = np.repeat(1 + np.arange(len(firsts)), lengths)
    return table.holding(table.dataset.assign_coords(trajectory=("time", numbers))), "trajectory"


def files_named_by(data: Any) -> list[str] | None:
    """Those that a pattern such as sst_*.nc matches; None for anything but a pattern."""
    if not isinstance(data, str | os.PathLike):
        return None
    pattern = os.path.expanduser(data)
    if os.path.exists(pattern) or glob.escape(pattern) == pattern:
        return None
    if not (found := sorted(glob.glob(pattern))):
        raise InputError(f"No file matches {pattern}. Check the path.")
    return found


def joined_if_consecutive(tables: list[Table]) -> list[Table]:
    """As one, if they come from files of one form, each of which goes on where another ends.

    A file may begin with rows that the one before has too.
    """
    if len(tables) < 2 or not all(map(_is_timed_file, tables)):
        return tables
    if any(map(is_long_table, tables)):
        return _long_tables_joined(tables)
    labels = {labels_at(table, np.zeros(1, int), even_of_one=True)[0] for table in tables}
    if len(set(map(_form, tables))) > 1 or len(labels) > 1:
        return tables
    parts = sorted(map(_earliest_first, tables), key=lambda each: each.time.values[0])
    new_rows = [parts[0]]
    for first, second in pairwise(parts):
        shared = int((second.time.values <= first.time.values[-1]).sum())
        is_later = first.time.values[0] < second.time.values[0]
        if not is_later or not (shared or _goes_on(first, second)):
            return tables
        if shared and not _rows(first, slice(-shared, None)).equals(_rows(second, slice(shared))):
            note = (
                f"its times overlap with those of {first.name}, but its values differ, so "
                "the files were taken for separate trajectories; if they are one record, remove "
                "the overlap from one"
            )
            return [each.noted(note) if each.name == second.name else each for each in tables]
        new_rows.append(second.rows(slice(shared, None)))
    whole = _end_to_end(new_rows)
    return tables if whole is None else [whole]


def _long_tables_joined(tables: list[Table]) -> list[Table]:
    """As one, unless a label has other values at the same time in two of them."""
    name = next(filter(is_long_table, tables)).runs
    if any(name not in table.dataset.variables for table in tables):
        return tables
    marked = [_marked(table, name) for table in tables]
    if len(set(map(_form, marked))) > 1:
        return tables
    whole = _end_to_end(sorted(marked, key=lambda each: each.time.values.min()))
    if whole is None:
        return tables
    keys = pd.MultiIndex.from_arrays([whole.dataset[name].values, whole.time.values])
    again = np.flatnonzero(keys.duplicated())
    key, _ = pd.factorize(keys)
    first_with_key = np.unique(key, return_index=True)[1]
    if not _rows(whole, again).equals(_rows(whole, first_with_key[key[again]])):
        return tables
    return [whole.rows(np.sort(first_with_key))]


def _end_to_end(parts: Sequence[Table]) -> Table | None:
    """None if their other axes differ, which is reported when they are compared."""
    datasets = [part.dataset.drop_vars(WALL, errors="ignore") for part in parts]
    try:
        whole = xr.concat(datasets, "time", "minimal", "minimal", "equals", join="exact")
    except ValueError:
        return None
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    source = f"{parts[0].name} to {parts[-1].name}"
    table = replace(parts[0], dataset=whole, source=source, notes=notes, choices=choices_in(parts))
    return table.noted(f"joined {len(parts)} files into one record")


def _is_timed_file(table: Table) -> bool:
    is_whole_file = table.source is not None and table.series is None
    return is_whole_file and table.has_times and table.length > 0 and not table.time.isnull().any()


def _form(table: Table) -> Any:
    time = table.time
    calendar = getattr(time.values[0], "calendar", None)
    variables = frozenset(
        (n, v.dims, str(v.attrs.get("units"))) for n, v in table.variables.items()
    )
    kind = "f" if time.dtype.kind in "iu" else time.dtype.kind
    return variables, kind, calendar, str(time.attrs.get("units")), time.attrs.get("time_zone")


def _earliest_first(table: Table) -> Table:
    if table.dataset.indexes["time"].is_monotonic_decreasing:
        return table.rows(slice(None, None, -1))
    return table


def _rows(table: Table, index: Any) -> xr.Dataset:
    """Their times and values, without the numbers of their lines."""
    return table.dataset.isel(time=index).reset_coords(drop=True)


def _goes_on(first: Table, second: Table) -> bool:
    """Whether no more than a step lies between them."""
    steps = np.diff(np.concatenate([first.time.values, second.time.values]))
    usual = np.sort(steps)[len(steps) // 2]
    return bool(steps[first.length - 1] < _LONGEST_STEP * usual)
