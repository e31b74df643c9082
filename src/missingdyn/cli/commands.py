"""What each command but `reproduce` does with its arguments, and what it prints."""

import re
import shlex
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Sequence
from math import ceil, isnan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import missingdyn as md
from missingdyn._util import atomic_write, netcdf
from missingdyn._util.atomic_write import begins_with, write_csv
from missingdyn._util.errors import FunctionError, InputError
from missingdyn._util.netcdf import holds
from missingdyn._util.validation import cells_in, declared
from missingdyn.api.store import figure_of
from missingdyn.data.align import counted
from missingdyn.data.time_step import UnevenTimes, typical_step
from missingdyn.data.variables import reading_for, words_of
from missingdyn.model.forecast import LABEL_COLUMNS, as_frame, future_tables, history_tables
from missingdyn.options import EquationOptions, ReadOptions, RecordOptions, Settings
from missingdyn.readers import trajectories
from missingdyn.readers.dates import WALL
from missingdyn.readers.missing_values import doubtful
from missingdyn.readers.sources import read_record, read_tables
from missingdyn.readers.table import NO_STATE, Table, quoted
from missingdyn.readers.trajectories import files_named_by, rows_of_each

_COLUMNS = ("variable", "size", "units", "missing", "min", "mean", "max", "std", "remark")

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_DIGITS = 12
_MOST_GAPS = 0.25  # of the intervals; with more, the times are uneven by design
_OUR_HEADER = "(series,)?start,lead,valid_time,"

_FIGURES = ("run", "skill", "uncertainty")
_IS_OUR_TABLE = atomic_write.begins_with("variable,forecaster,lead,|(series,)?variable,rmse,nse,")
_DENSITIES = 4  # that are drawn
_DENSITY_SPAN = 400  # the last samples, from which they are picked


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that have a value, so that the others keep the function's defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def values_of(options: Namespace, *groups: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for group in groups for name in declared(group)}


def reading_of(options: Namespace) -> ReadOptions:
    return ReadOptions(**values_of(options, ReadOptions))


def names(text: str, known: Collection[Any]) -> list[str]:
    """Comma-separated; a name that holds a comma goes alone, or in double quotes."""
    if text in known:
        return [text]
    return cells_in(text)


def check_output(
    output: str | Path,
    is_ours: atomic_write.IsOurs,
    inputs: Iterable[str | None],
    suffixes: Collection[str] = (),
) -> None:
    """Fail before the work, not after it. An input may be a pattern."""
    target = Path(output)
    if suffixes and target.suffix.lower() not in suffixes and not target.is_dir():
        raise InputError(
            f"The extension of {target} names no format that this command writes. End it in "
            f"{' or '.join(suffixes)}."
        )
    files = [file for path in filter(None, inputs) for file in files_named_by(path) or [path]]
    atomic_write.check(target, is_ours, files)


def run_inspect(options: Namespace) -> None:
    if Path(options.file).is_file() and netcdf.kind_of(options.file) == "model":
        model = md.load(options.file)
        print(f"A model of {', '.join(model.x)}, with dt = {model.dt:g}.")
        describe(model, with_candidates=True)
        return
    table = read_record(options.file, reading_of(options))
    time_axis, notes, left_out = _time_axis(table)
    print(f"{options.file}: {table.length - left_out:,} samples.")
    for note in notes:
        print(f"Note: {note}.")
    print(time_axis)
    rows = [_row(str(name), v) for name, v in table.variables.items() if "time" in v.dims]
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


def _time_axis(table: Table) -> tuple[str, Sequence[str], int]:
    """A line on the first trajectory, all notes, and how many of its rows are no samples."""
    parts = trajectories.split_dimension(table)
    each = trajectories.rows_of_each(parts[0])
    first = parts[0].rows(each[0]).noted(*filter(None, [table.doubt]))
    count = len(parts) * len(each)
    if not first.has_times or first.length < 2:
        return "No time axis: give --dt to fit, or name one with --time.", first.notes, 0
    which = f" in the first of {count} trajectories" if count > 1 else ""
    line = f"Time (from {table.time_source!r}){which}"
    try:
        samples, counts, step = counted(first, None)
    except UnevenTimes:
        return f"{line}: {_uneven(first)}", first.notes, 0
    except InputError as problem:
        return f"Time: {problem}", first.notes, 0
    gaps = (np.diff(counts) > 1).sum()
    if gaps > _MOST_GAPS * len(counts):
        return f"{line}: {_uneven(first)}", first.notes, 0
    span = f"{_span(samples)}, step {step}, {gaps} gaps"
    return f"{line}: {span}.", samples.notes, len(each[0]) - len(counts)


def _span(table: Table) -> str:
    times = np.sort(table.dataset.get(WALL, table.time).values)[[0, -1]]
    ends = (f"{t:.12g}" if isinstance(t, float) and t % 1 else str(t) for t in times)
    return " to ".join(re.sub(r"\.0{6,}$", "", end) for end in ends)


def _uneven(table: Table) -> str:
    times = table.time.values
    distinct = np.unique(times)
    facts = [f"uneven or repeated, {_span(table)}", f"{len(distinct):,} distinct times"]
    facts.append(f"typically {typical_step(table.time)} apart")
    if repeats := len(times) - len(distinct):
        facts.append(f"{repeats:,} rows that share an earlier one's time")
    if backwards := int((times[1:] < times[:-1]).sum()):
        facts.append(f"{backwards:,} steps back")
    return (
        f"{', '.join(facts)}. Equations are fitted to such times as they are, and to replicates. "
        "A closure needs one row at each of evenly spaced times."
    )


def _row(name: str, variable: Any) -> dict[str, object]:
    """A variable's line in the table: its size, its statistics and any doubt."""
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


def run_fit(options: Namespace) -> None:
    check_output(options.output, holds("model"), [*options.data, options.dynamics])
    # A name may hold a comma, which only the data can tell.
    x, y = ([text, *cells_in(text)] for text in (options.x, options.y))
    tables = read_tables(options.data, reading_for(reading_of(options), x, y, options.inputs))
    x, y = (names(text, tables[0].dataset.variables) for text in (options.x, options.y))
    chosen = values_of(options, RecordOptions, EquationOptions, Settings)
    model = md.fit(tables, x, y, dynamics=options.dynamics, seed=options.seed, **chosen)
    md.save(model, options.output)
    describe(model, options.verbose)
    known = ["--dynamics", options.dynamics] if options.dynamics else []
    rest = shlex.join([options.output, "LATER_DATA", "--steps", "20", *known, "-o", "scores"])
    print(f"Wrote {options.output}. Next, score it on data that it has not seen:")
    print(f"  missingdyn verify {rest}")


def run_forecast(options: Namespace) -> None:
    run_and_write(md.forecast, options, **given(options, "at", "every", "noise", "quantiles"))


def run_and_write(function: Callable[..., Any], options: Namespace, **more: Any) -> None:
    """Call `forecast` or `simulate`, once the output is known to be safe to write."""
    inputs = [options.model, *options.data, options.dynamics, options.future]
    is_table = options.output.lower().endswith(".csv")
    if is_table:
        is_ours = begins_with(_OUR_HEADER)
    else:
        is_ours = netcdf.holds("forecast")
    check_output(options.output, is_ours, inputs, (".csv", *_NETCDF))
    model = md.load(options.model)
    reading = reading_of(options)
    data = history_tables(model._content, options.data, reading)
    future = options.future and future_tables(model._content, options.future, data, reading)
    more |= given(options, "members", "seed", "dynamics")
    result = function(model, data, options.steps, future=future, **more)
    if is_table:
        write_csv(as_frame(result), options.output, _DIGITS, LABEL_COLUMNS, is_ours)
    else:
        netcdf.write(result, options.output, "forecast", vars(options))
    dims = [dim for dim in ("series", "start", "member", "quantile", "lead") if dim in result.dims]
    print(f"Wrote {options.output} ({', '.join(f'{dim} {result.sizes[dim]:,}' for dim in dims)}).")


def run_simulate(options: Namespace) -> None:
    run_and_write(md.simulate, options)


def run_verify(options: Namespace) -> None:
    from missingdyn.scores import draw

    model = md.load(options.model)
    folder = Path(options.output)
    inputs = [options.model, *options.data, options.dynamics]
    is_our_scores = netcdf.holds("verification")
    check_output(folder / "scores.nc", is_our_scores, inputs)
    check_output(folder / "scores.csv", _IS_OUR_TABLE, inputs)
    data = history_tables(model._content, options.data, reading_of(options))
    settings = given(options, "members", "seed", "dynamics")
    scores = md.verify(model, data, options.steps, **settings)
    if options.steps is None:
        figures = {"run": draw.long_run(scores)}
        table = shown = (
            scores[["rmse", "nse", "kge", "coverage"]].reset_coords(drop=True).to_dataframe()
        )
        heading = f"In one run of {scores.sizes['time']:,} steps:"
        verdict = ""
        if scores.attrs["diverged"]:
            verdict = f"{scores.attrs['diverged']} runs diverged."
    else:
        densities = _densities(model, data[-1], options.dynamics)
        figures = {
            "skill": draw.skill(scores),
            "uncertainty": draw.uncertainty(scores, densities),
        }
        flat = scores.drop_dims(["rank", "series"], errors="ignore").drop_vars("variable_units")
        table = flat.to_dataframe(["variable", "forecaster", "lead"])
        shown = table.xs(options.steps, level="lead")[["rmse", "correlation", "crps"]]
        heading = f"At lead {options.steps}, over {scores.attrs['starts']} starts:"
        verdict = scores.attrs["spread"]
    _write(folder, scores, table.reset_index(), figures, vars(options))
    lines = heading, shown.to_string(float_format="{:.3g}".format, na_rep="-"), verdict
    print("\n".join(filter(None, lines)))
    print(f"Wrote scores and figures to {folder}.")


def _write(
    folder: Path, scores: Any, table: Any, figures: dict[str, Any], provenance: dict[str, Any]
) -> None:
    """The scores and their figures, in place of all that an earlier run left."""
    from missingdyn.scores import draw

    with atomic_write.all_or_nothing():
        netcdf.write(scores, folder / "scores.nc", "verification", provenance)
        write_csv(table, folder / "scores.csv", labels=["series"], is_ours=_IS_OUR_TABLE)
        for name in _FIGURES:
            paths = [folder / f"{name}.png", folder / f"{name}.pdf"]
            if name in figures:
                draw.save(figures[name], paths, {})
            else:
                for path in paths:
                    atomic_write.remove(path, draw.is_our_picture)


def _densities(model: Any, data: Any, dynamics: str | None) -> Any:
    """p(y | z) for the first missing term, at a few times near the end of the data."""
    if not isinstance(model, md.ClosureModel):
        return None
    layout = model._content.layout
    needed = model.history + _DENSITY_SPAN // layout.sites + _DENSITIES
    tail = data.rows(rows_of_each(data)[-1][-needed:])
    try:
        density = md.density(model, tail, y=layout.channel_names[layout.nx], dynamics=dynamics)
    except FunctionError:
        raise
    except InputError:  # the tail may be all gaps
        return None
    density = density[:, 0] if density.ndim > 2 else density
    if len(density):
        return density[:: ceil(len(density) / _DENSITIES)]
    return None


def run_plot(options: Namespace) -> None:
    from missingdyn.scores import draw

    suffixes = (".png", ".pdf", ".svg")
    check_output(options.output, draw.is_our_picture, [options.file, *options.data], suffixes)
    figure = figure_of(options.file, options.data or None, options.dynamics)
    draw.save(figure, [options.output], {})
    print(f"Wrote {options.output}.")


def run_export(options: Namespace) -> None:
    files = md.export(md.load(options.model), options.output, options.name, stencil=options.stencil)
    print(f"Wrote {', '.join(file.name for file in files)} to {options.output}. To test them:")
    print(f"  make -C {shlex.quote(options.output)} check")
