"""What `inspect`, `fit`, `forecast` and `verify` do at the command line."""

import csv
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn import api, storage
from missingdyn.errors import InputError
from missingdyn.model import Model
from missingdyn.readers.sentinels import suspect
from missingdyn.tables import write_csv
from missingdyn.timeline import step_and_gaps

_SHOWN_CANDIDATES = 8


def inspect(options: Namespace) -> None:
    if storage.kind_of(options.file) == "model":
        model = api.load(options.file)
        print(f"A model of {', '.join(model.x)}, with dt = {model.dt:g}.")
        _describe(model, len(model.selection))
        return
    dataset = _read(options.file, options)
    print(f"{options.file}: {dataset.sizes['time']:,} samples.")
    for note in np.atleast_1d(dataset.attrs.get("notes", [])):
        print(f"Note: {note}.")
    print(_time_axis(dataset, options.file))
    rows = [_row(str(name), v) for name, v in dataset.data_vars.items() if "time" in v.dims]
    print(pd.DataFrame(rows).fillna("").to_string(index=False))


def fit(options: Namespace) -> None:
    _check_output(options.output, [*options.data, options.dynamics])
    datasets = [_read(path, options) for path in options.data]
    passed = ("dynamics", "periodic", "dt", "m", "n", "basis", "degree", "ridge", "rank")
    settings = {name: getattr(options, name) for name in (*passed, "neighbours", "noise", "seed")}
    x, y = (_names(text, datasets[0]) for text in (options.x, options.y))
    model = api.fit(datasets, x, y, pooled=not options.per_site, **settings)
    api.save(model, options.output)
    _describe(model, _SHOWN_CANDIDATES)
    print(f"Wrote {options.output}.")


def forecast(options: Namespace) -> None:
    _check_output(options.output, [options.model, options.data, options.dynamics])
    settings = {n: getattr(options, n) for n in ("every", "members", "noise", "seed", "dynamics")}
    model, data = api.load(options.model), _read(options.data, options)
    result = api.forecast(model, data, options.steps, **settings)
    storage.write(result, options.output, "forecast", vars(options))
    sizes = ", ".join(f"{dim} {result.sizes[dim]:,}" for dim in ("start", "member", "lead"))
    print(f"Wrote {options.output} ({sizes}).")


def verify(options: Namespace) -> None:
    from missingdyn.figures import verification as figures
    from missingdyn.figures.draw import save

    model, data, folder = (
        api.load(options.model),
        _read(options.data, options),
        Path(options.output),
    )
    _check_output(folder / "scores.nc", [options.model, options.data])
    _check_output(folder / "scores.csv", [options.data])
    settings = {name: getattr(options, name) for name in ("members", "seed", "dynamics")}
    scores = api.verify(model, data, options.steps, **settings)
    drawn = {
        "skill": figures.skill(scores),
        "uncertainty": figures.uncertainty(scores, _densities(model, data, options)),
    }
    storage.write(scores, folder / "scores.nc", "verification", vars(options))
    table = (
        scores.drop_dims("rank")
        .drop_vars("variable_units")
        .to_dataframe(["variable", "forecaster", "lead"])
    )
    write_csv(table.reset_index(), folder / "scores.csv")
    for name, figure in drawn.items():
        save(figure, [folder / f"{name}.{end}" for end in ("png", "pdf")], {})
    last = table.xs(options.steps, level="lead")[["rmse", "correlation", "crps"]]
    print(f"At lead {options.steps}, over {scores.attrs['starts']} starts:")
    print(last.to_string(float_format="{:.3g}".format, na_rep="-"))
    print(f"Wrote scores and figures to {folder}.")


def _read(path: str, options: Namespace) -> xr.Dataset:
    names = ("time", "missing", "decimal", "dates", "encoding")
    return api.read(path, **{name: getattr(options, name) for name in names})


def _names(text: str, dataset: xr.Dataset) -> list[str]:
    """Comma-separated; a name that holds a comma goes alone, or in double quotes."""
    if text in dataset.variables:
        return [text]
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def _check_output(output: storage.PathLike, inputs: Iterable[str | None]) -> None:
    """Fail before the work, not after it."""
    target = Path(output)
    if any(p and target.exists() and Path(p).exists() and target.samefile(p) for p in inputs):
        raise InputError(f"{target} is also an input, and would be lost. Give another -o.")
    storage.check_writable(target)


def _describe(model: Model, most: int) -> None:
    table = model.selection
    if len(table):
        shown = table[(table.index < most) | (table["outcome"] == "chosen")]
        print(f"{'error':>9} {'climate':>7} {'terms':>5}  {'outcome':<26} candidate")
        for row in shown.itertuples():
            climate = "" if np.isnan(row.climate_error) else f"{row.climate_error:.2g}"
            numbers = f"{row.forecast_error:9.4g} {climate:>7} {row.terms:5}"
            print(f"{numbers}  {row.outcome:<26} {row.candidate}")
        if len(shown) < len(table):
            print(f"... and {len(table) - len(shown)} more; `missingdyn inspect` lists them all.")
    needed = f"{model.history} samples" if model.history > 1 else "sample"
    print(f"{model.summary} A forecast needs the last {needed}.")


def _time_axis(dataset: xr.Dataset, path: str) -> str:
    if "time" not in dataset.coords or dataset.sizes["time"] < 2:
        return "No time axis: give --dt to fit, or name one with --time."
    try:
        step, gaps = step_and_gaps(
            dataset.sortby("time") if dataset.indexes["time"].is_monotonic_decreasing else dataset,
            path,
        )
    except InputError as problem:
        return f"Time: {problem}"
    first, last = (
        str(t).removesuffix(".000000000").removesuffix(".000000")
        for t in dataset["time"].values[[0, -1]]
    )
    source = dataset.attrs["time_source"]
    return f"Time (from {source!r}): {first} to {last}, step {step}, {len(gaps)} gaps."


def _row(name: str, variable: xr.DataArray) -> dict[str, object]:
    row: dict[str, object] = {
        "variable": name,
        "size": variable.size // max(1, variable.sizes["time"]),
    }
    row["units"] = variable.attrs.get("units", "")
    if variable.dtype.kind not in "biuf":
        return row | {"remark": variable.attrs.get("problem", "not real numbers")}
    values = variable.values.astype(float)
    known, mark = values[np.isfinite(values)], suspect(values)
    row["missing"] = values.size - known.size
    if not known.size:
        return row | {"remark": "all missing"}
    row |= {f.__name__: f"{f(known):.4g}" for f in (np.min, np.mean, np.max, np.std)}
    remark = (
        "constant"
        if known.min() == known.max()
        else ""
        if mark is None
        else f"is {mark:.7g} a missing value?"
    )
    return row | {"remark": remark}


def _densities(model: Model, data: xr.Dataset, options: Namespace) -> xr.DataArray | None:
    """p(y | z) for the first missing term, at four times near the end of the data."""
    fitted = model._fitted
    tail = data.isel(time=slice(-(model.history + 400), None))
    try:
        y = fitted.layout.channel_names[fitted.layout.nx]
        density = api.density(model, tail, y=y, dynamics=options.dynamics)
    except InputError:  # a model of the study has no law, and the tail may be all gaps
        return None
    density = density[:, 0] if density.ndim > 2 else density
    return density[:: -(-len(density) // 4)]
