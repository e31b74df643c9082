"""The ways in and out. Each fits a problem anew, and gives its forecast (member, lead, site)."""

import numpy as np
import pandas as pd
import xarray as xr

import missingdyn as md
from missingdyn._util.errors import flag_of
from missingdyn._util.validation import declared
from missingdyn.cli import main
from missingdyn.options import FIT_OPTIONS
from tests.combinations.problem import KNOWN, SITES, STEPS, TRAINING

CODE = -200.0  # marks the missing values in files; only the fit is told so


def run(problem, model, data, **options):
    options = {"members": problem.members} | problem.functions | options
    return md.forecast(model, data, STEPS, **options)


def as_files(data, folder, name, count):
    """Cut into parts that overlap by a row, and named so that the last sorts first."""
    edges = np.linspace(0, data.sizes["time"], count + 1).astype(int)
    for k in range(count):
        part = data.isel(time=slice(max(edges[k] - 1, 0), edges[k + 1]))
        part.fillna(CODE).to_netcdf(folder / f"{name}_{count - k}.nc")
    return str(folder / f"{name}_*.nc")


def through_files(problem, folder, count):
    data = problem.data
    training = as_files(data.isel(time=TRAINING), folder, "training", count)
    model = problem.fit(training, missing=CODE)
    return run(problem, model, as_files(data, folder, "later", count))["a"].values[0]


def one_file(problem, folder):
    return through_files(problem, folder, 1)


def several_files(problem, folder):
    return through_files(problem, folder, 3)


def table(problem, folder):
    """A column for each site. The later table has its columns the other way round."""
    data = problem.data
    columns = {v: [f"{v}{site}" for site in range(SITES)] for v in "ab"}
    frame = pd.DataFrame({"time": data["time"].values, "u": data["u"].values})
    for name, own in columns.items():
        frame[own] = data[name].values
    options = problem.options
    for name in options.keys() & {"bounds", "angles"}:
        options[name] = dict.fromkeys(columns["a"], options[name]["a"])
    if "conserve" in options:
        options["conserve"] = columns["a"]
    y = columns["b"] if "y" in problem.combination else ()
    model = md.fit(frame[TRAINING], columns["a"], y, **problem.functions, **options)
    result = run(problem, model, frame[frame.columns[::-1]])
    return np.stack([result[name].values[0] for name in columns["a"]], axis=-1)


def transposed(problem, folder):
    """In the fit b has its dimensions the other way round; later a has, and the sites too."""
    data = problem.data.assign_coords(site=["p", "q", "r"])
    model = problem.fit(data.assign(b=data["b"].T).isel(time=TRAINING))
    later = data.assign(a=data["a"].T).isel(site=[2, 0, 1])
    return run(problem, model, later)["a"].values[0]


def shuffled_series(problem, folder):
    """Beside another series, with their futures in the opposite order. It has one member."""
    data = problem.data
    other = data.assign(a=data["a"].roll(site=1), u=-data["u"])
    both = xr.concat([other, data], pd.Index(["other", "own"], name="run"))
    future = both[["u"]].isel(time=slice(KNOWN, None), run=[1, 0])
    options = {"future": future} if "inputs" in problem.combination else {}
    result = run(problem, problem.fit(), both.isel(time=slice(KNOWN)), members=1, **options)
    return result["a"].sel(series="own").values[0]


def flags_for(options):
    known = {name: each for group in FIT_OPTIONS.values() for name, each in declared(group).items()}
    for name, value in options.items():
        flag = known[name].flag or flag_of(name)
        if isinstance(value, bool):
            yield flag if value or known[name].default else flag.replace("--", "--no-")
        else:
            yield f"{flag}={as_text(value)}"


def as_text(value):
    if isinstance(value, dict):
        ((name, item),) = value.items()
        return f"{name}={item[0]}:" if isinstance(item, tuple) else f"{name}={item}"
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def by_commands(problem, folder, output, members):
    problem.data.isel(time=TRAINING).to_netcdf(folder / "training.nc")
    problem.data.to_netcdf(folder / "later.nc")
    known = []
    if any(problem.functions.values()):
        (folder / "known.py").write_text(problem.as_source())
        known = ["--dynamics", folder / "known.py"]
    y = ["--y", "b"] if "y" in problem.combination else []
    model = folder / "fitted.nc"
    fit = ["fit", folder / "training.nc", "--x", "a", *y, *flags_for(problem.options), "-o", model]
    forecast = ["forecast", model, folder / "later.nc", "--steps", STEPS, "--members", members]
    for command in (fit, [*forecast, "-o", output]):
        assert main([str(word) for word in (*command, *known)]) == 0


def command_line(problem, folder):
    by_commands(problem, folder, folder / "forecast.nc", problem.members)
    return xr.load_dataset(folder / "forecast.nc")["a"].values[0]


def csv(problem, folder):
    """It has one member, since a table sums up several."""
    by_commands(problem, folder, folder / "forecast.csv", 1)
    return pd.read_csv(folder / "forecast.csv").filter(like="a[").to_numpy()[None]


ROUTES = {
    route.__name__.replace("_", " "): route
    for route in (one_file, several_files, table, transposed, shuffled_series, command_line, csv)
}
