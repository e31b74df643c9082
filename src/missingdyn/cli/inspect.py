"""Show what a data file or a model holds."""

from argparse import ArgumentParser, Namespace
from math import isnan
from typing import Any

from missingdyn.cli import arguments
from missingdyn.support.errors import InputError

EXAMPLE = "indices.nc"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="data, or a model")
    arguments.add_reading(parser)


def run(options: Namespace) -> None:
    from pathlib import Path

    import pandas as pd

    from missingdyn import api
    from missingdyn.files.notes import notes_of
    from missingdyn.support import storage

    if Path(options.file).is_file() and storage.kind_of(options.file) == "model":
        model = api.load(options.file)
        print(f"A model of {', '.join(model.x)}, with dt = {model.dt:g}.")
        describe(model, with_candidates=True)
        return
    dataset = arguments.read(options.file, options)
    print(f"{options.file}: {dataset.sizes['time']:,} samples.")
    time_axis, notes = _time_axis(dataset)
    for note in notes_of(dataset) + notes:
        print(f"Note: {note}.")
    print(time_axis)
    rows = [_row(str(name), v) for name, v in dataset.data_vars.items() if "time" in v.dims]
    print(pd.DataFrame(rows).fillna("").to_string(index=False))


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


def _time_axis(dataset: Any) -> tuple[str, list[str]]:
    from missingdyn.data.placing import in_time_order
    from missingdyn.data.steps import spacing_of
    from missingdyn.files import trajectories
    from missingdyn.files.local_time import WALL

    first, *others = trajectories.split(dataset)
    if "time" not in first.coords or first.sizes["time"] < 2:
        return "No time axis: give --dt to fit, or name one with --time.", []
    first, notes = in_time_order(first)
    try:
        spacing = spacing_of(first)
    except InputError as problem:
        return f"Time: {problem}", notes
    ends = [
        str(t).removesuffix(".000000000").removesuffix(".000000")
        for t in first.get(WALL, first["time"]).values[[0, -1]]
    ]
    which = f" in the first of {len(others) + 1} trajectories" if others else ""
    span = f"{ends[0]} to {ends[1]}, step {spacing.step}, {len(spacing.gaps)} gaps"
    return f"Time (from {dataset.attrs['time_source']!r}){which}: {span}.", notes + spacing.notes


def _row(name: str, variable: Any) -> dict[str, object]:
    import numpy as np

    from missingdyn.files.bookkeeping import NO_STATE
    from missingdyn.files.sentinels import doubtful

    size = variable.size // max(1, variable.sizes["time"])
    row = {"variable": name, "size": size, "units": variable.attrs.get("units", "")}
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
