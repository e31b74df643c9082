"""Forecast with a model."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable
from typing import Any

from missingdyn.cli import arguments
from missingdyn.support.options import ListOf, Number

EXAMPLE = "model.nc data.csv --steps 50 --members 9 -o out.csv"
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_DIGITS = 12


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser)
    add = parser.add_argument
    add(
        "--every", type=int, metavar="K", help="start from every K-th time (default: only the last)"
    )
    add(
        "--quantiles",
        type=arguments.parser_of(ListOf(Number())),
        metavar="SHARES",
        help="write these quantiles, such as 0.05,0.5,0.95, of 100 members or of --members",
    )
    add("--noise", action=BooleanOptionalAction, help="default: noise only for several members")


def add_output(parser: ArgumentParser) -> None:
    purpose = "netCDF with every member, or CSV with their mean and quantiles"
    arguments.add_run(parser, "1", "OUT.nc|OUT.csv", purpose)


def run(options: Namespace) -> None:
    from missingdyn import api

    run_and_write(api.forecast, options, **arguments.given(options, "every", "noise", "quantiles"))


def run_and_write(function: Callable[..., Any], options: Namespace, **more: Any) -> None:
    from missingdyn import api
    from missingdyn.models.ensembles import as_table
    from missingdyn.support import storage
    from missingdyn.support.tables import write_csv

    inputs = [options.model, *options.data, options.dynamics, options.future]
    arguments.check_output(options.output, inputs, (".csv", *_NETCDF))
    model = api.load(options.model)
    data, future = (
        arguments.read_all(options.data, options, model),
        arguments.read(options.future, options),
    )
    more |= arguments.given(options, "members", "seed", "dynamics")
    result = function(model, data, options.steps, future=future, **more)
    if options.output.lower().endswith(".csv"):
        write_csv(as_table(result), options.output, _DIGITS)
    else:
        storage.write(result, options.output, "forecast", vars(options))
    dims = [dim for dim in ("series", "start", "member", "quantile", "lead") if dim in result.dims]
    print(f"Wrote {options.output} ({', '.join(f'{dim} {result.sizes[dim]:,}' for dim in dims)}).")
