"""Run a model freely, with noise, and write both x and the missing term."""

from argparse import ArgumentParser, Namespace

from missingdyn.cli import forecast


def add_simulate_arguments(parser: ArgumentParser) -> None:
    forecast.add_output(parser)


def run_simulate(options: Namespace) -> None:
    """Run a model freely, with noise, and write both x and the missing term.

    Example: missingdyn simulate model.nc data.csv --steps 10000 -o run.nc
    """
    from missingdyn import api

    forecast.run_and_write(api.simulate, options)
