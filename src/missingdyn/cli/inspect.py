"""Show what a data file or a model holds."""

import re
from argparse import ArgumentParser, Namespace
from math import isnan
from pathlib import Path
from typing import Any

from missingdyn.cli import arguments
from missingdyn.support.errors import InputError

_COLUMNS = ("variable", "size", "units", "missing", "min", "mean", "max", "std", "remark")


def add_inspect_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="data, or a model")
    arguments.add_reading(parser)


def run_inspect(options: Namespace) -> None:
    """Show what a data file or a model holds.

    Example: missingdyn inspect indices.nc
    """

    import pandas as pd

    from missingdyn import api
    from missingdyn.files.reading import read
    from missingdyn.support import storage

    if Path(options.file).is_file() and storage.kind_of(options.file) == "model":
        model = api.load(options.file)
        print(f"A model of {', '.join(model.x)}, with dt = {model.dt:g}.")
        describe(model, with_candidates=True)
        return
    dataset = read(options.file, arguments.reading_of(options))
    time_axis, notes, left_out = _time_axis(dataset)
    print(f"{options.file}: {dataset.sizes['time'] - left_out:,} samples.")
    for note in notes:
        print(f"Note: {note}.")
    print(time_axis)
    rows = [_row(str(name), v) for name, v in dataset.data_vars.items() if "time" in v.dims]
    columns = [name for name in _COLUMNS if any(name in row for row in rows)]
    cells = [[row.get(name, "") for name in columns] for row in rows]
    print(pd.DataFrame(cells, columns=columns).to_string(index=False) if rows else "No variables.")


def describe(model: Any, with_candidates: bool) -> None:
    if with_candidates and len(model.selection):
        print(f"{'horizon':>7} {'error':>9} {'climate':>7} {'terms':>5}  {'outcome':<26} candidate")
        for row in model.selection.itertuples():
            climate = "" if isnan(row.climate_error) else f"{row.climate_error:.2g}"
            numbers = f"{getattr(row, 'horizon', ''):7} {row.forecast_error:9.4g} {climate:>7}"
            print(f"{numbers} {row.terms:5}  {row.outcome:<26} {row.candidate}")
    print(model.summary)
    samples = f"{model.history} samples" if model.history > 1 else "sample"
    print(f"A forecast needs the last {samples}.")


def _time_axis(dataset: Any) -> tuple[str, list[str], int]:
    """A line on the first trajectory, all notes, and how many of its rows are no samples."""
    import numpy as np

    from missingdyn.data.placing import counted
    from missingdyn.files import trajectories
    from missingdyn.files.local_time import WALL
    from missingdyn.files.notes import notes_of

    parts = trajectories.split_dimension(dataset)
    each = trajectories.rows_of_each(parts[0])
    first = parts[0].isel(time=each[0])
    count = len(parts) * len(each)
    if "time" not in first.coords or first.sizes["time"] < 2:
        return "No time axis: give --dt to fit, or name one with --time.", notes_of(first), 0
    try:
        samples, counts, step = counted(first, None)
    except InputError as problem:
        return f"Time: {problem}", notes_of(first), 0
    ends = [
        f"{t:.12g}" if isinstance(t, float) and t % 1 else re.sub(r"\.0{6,}$", "", str(t))
        for t in samples.get(WALL, samples["time"]).values[[0, -1]]
    ]
    which = f" in the first of {count} trajectories" if count > 1 else ""
    span = f"{ends[0]} to {ends[1]}, step {step}, {(np.diff(counts) > 1).sum()} gaps"
    line = f"Time (from {dataset.attrs['time_source']!r}){which}: {span}."
    return line, notes_of(samples), len(each[0]) - len(counts)


def _row(name: str, variable: Any) -> dict[str, object]:
    """A variable's line in the table: its size, its statistics and any doubt."""
    import numpy as np

    from missingdyn.data.variables import words_of
    from missingdyn.files.bookkeeping import NO_STATE
    from missingdyn.files.notes import quoted
    from missingdyn.files.sentinels import doubtful

    size = variable.size // max(1, variable.sizes["time"])
    row = {"variable": name, "size": size, "units": variable.attrs.get("units", "")}
    if variable.dtype.kind in "OSU" and "problem" not in variable.attrs:
        words = sorted(set(words_of(variable.values.ravel()).tolist()) - {""})
        return row | {"remark": f"words, or levels of a category: {quoted(words)}"}
    if variable.dtype.kind not in "biuf":
        return row | {"remark": variable.attrs.get("problem", "not real numbers")}
    values = variable.values.astype(float)
    known = values[np.isfinite(values)]
    row["missing"] = values.size - known.size
    if not known.size:
        return row | {"remark": "all missing"}
    row |= {f.__name__: f"{f(known):.4g}" for f in (np.min, np.mean, np.max, np.std)}
    if NO_STATE in variable.attrs:
        return row | {"remark": variable.attrs[NO_STATE]}
    if known.min() == known.max():
        return row | {"remark": "constant"}
    mark = doubtful(values)
    return row | {"remark": "" if mark is None else f"is {mark:.7g} a missing value?"}
