"""Run a model freely, with noise, and write both x and the missing term."""

from argparse import ArgumentParser, Namespace

from missingdyn.cli import forecast

EXAMPLE = "model.nc data.csv --steps 10000 -o run.nc"


def add_arguments(parser: ArgumentParser) -> None:
    forecast.add_output(parser)


def run(options: Namespace) -> None:
    from missingdyn import api

    forecast.run_and_write(api.simulate, options)
