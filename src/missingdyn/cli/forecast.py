"""Forecast with a model."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable
from typing import Any

from missingdyn.cli import arguments
from missingdyn.support.options import Kind, ListOf, Number
from missingdyn.support.outputs import begins_with

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_DIGITS = 12
_OUR_HEADER = "(series,)?start,lead,valid_time,"


def add_forecast_arguments(parser: ArgumentParser) -> None:
    add_output(parser, needs_steps=False)
    add = parser.add_argument
    add(
        "--at",
        type=arguments.parser_of(ListOf(Kind())),
        metavar="TIMES",
        help="for completed equations, the times to forecast, in place of --steps",
    )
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


def add_output(parser: ArgumentParser, needs_steps: bool = True) -> None:
    purpose = "netCDF with every member, or CSV with their mean and quantiles"
    arguments.add_run(parser, "1", "OUT.nc|OUT.csv", purpose, needs_steps=needs_steps)


def run_forecast(options: Namespace) -> None:
    """Forecast with a model.

    Example: missingdyn forecast model.nc data.csv --steps 50 --members 9 -o out.csv
    """
    from missingdyn import api

    run_and_write(
        api.forecast, options, **arguments.given(options, "at", "every", "noise", "quantiles")
    )


def run_and_write(function: Callable[..., Any], options: Namespace, **more: Any) -> None:
    """Call `forecast` or `simulate`, once the output is known to be safe to write."""
    from missingdyn import api
    from missingdyn.models import later_data
    from missingdyn.models.ensembles import LABEL_COLUMNS, as_table
    from missingdyn.models.model import whole_content_of
    from missingdyn.support import storage
    from missingdyn.support.tables import write_csv

    inputs = [options.model, *options.data, options.dynamics, options.future]
    is_table = options.output.lower().endswith(".csv")
    if is_table:
        is_ours = begins_with(_OUR_HEADER)
    else:
        is_ours = storage.holds("forecast")
    arguments.check_output(options.output, is_ours, inputs, (".csv", *_NETCDF))
    model = api.load(options.model)
    layout = whole_content_of(model).data
    reading = arguments.reading_of(options)
    data = later_data.history_datasets(layout, options.data, reading)
    future = options.future and later_data.future_datasets(layout, options.future, data, reading)
    more |= arguments.given(options, "members", "seed", "dynamics")
    result = function(model, data, options.steps, future=future, **more)
    if is_table:
        write_csv(as_table(result), options.output, _DIGITS, LABEL_COLUMNS, is_ours)
    else:
        storage.write(result, options.output, "forecast", vars(options))
    dims = [dim for dim in ("series", "start", "member", "quantile", "lead") if dim in result.dims]
    print(f"Wrote {options.output} ({', '.join(f'{dim} {result.sizes[dim]:,}' for dim in dims)}).")
