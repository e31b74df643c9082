"""Fit a closure to time series."""

import shlex
from argparse import ArgumentParser, Namespace

from missingdyn.cli import arguments
from missingdyn.models.options import FIT_OPTIONS


def add_fit_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="tables, netCDF, HDF5, .mat, .npy and more")
    add(
        "--x",
        required=True,
        metavar="NAMES",
        help="variables to forecast; 1,2,... without a header",
    )
    add("--y", default="", metavar="NAMES", help="observed missing terms (default: recover them)")
    add("--dynamics", metavar="FILE.py", help=arguments.DYNAMICS)
    add("--seed", type=int, default=0, metavar="S", help="for the search's trial runs (default: 0)")
    add("--verbose", action="store_true", help="list the candidates that the search tried")
    add("-o", "--output", required=True, metavar="MODEL.nc", help="the model file to write")
    for title, group in FIT_OPTIONS.items():
        arguments.add_options(parser, title, group)


def run_fit(options: Namespace) -> None:
    """Fit a closure to time series.

    Example: missingdyn fit data.csv --x u,v --dynamics known.py -o model.nc
    """
    from missingdyn import api
    from missingdyn.cli.inspect import describe
    from missingdyn.data.options import RecordOptions
    from missingdyn.equations.options import EquationOptions
    from missingdyn.files.reading import datasets_of
    from missingdyn.learning.settings import Settings
    from missingdyn.support.storage import holds

    arguments.check_output(options.output, holds("model"), [*options.data, options.dynamics])
    datasets = datasets_of(options.data, arguments.reading_of(options))
    x, y = (arguments.names(text, datasets[0].variables) for text in (options.x, options.y))
    chosen = arguments.values_of(options, RecordOptions, EquationOptions, Settings)
    model = api.fit(datasets, x, y, dynamics=options.dynamics, seed=options.seed, **chosen)
    api.save(model, options.output)
    describe(model, options.verbose)
    known = ["--dynamics", options.dynamics] if options.dynamics else []
    rest = shlex.join([options.output, "LATER_DATA", "--steps", "20", *known, "-o", "scores"])
    print(f"Wrote {options.output}. Next, score it on data that it has not seen:")
    print(f"  missingdyn verify {rest}")
