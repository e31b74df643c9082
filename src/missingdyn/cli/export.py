"""Write a model's closure as C and Fortran source, for your own solver."""

import shlex
from argparse import ArgumentParser, Namespace


def add_export_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.nc", help="a file that fit wrote")
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write to")
    add("--name", default="closure", help="begins each file and function (default: closure)")
    add(
        "--stencil", type=int, metavar="WIDTH", help="cut a fourier closure to so many sites across"
    )


def run_export(options: Namespace) -> None:
    """Write a model's closure as C and Fortran source, for your own solver.

    Example: missingdyn export model.nc -o closure --name subgrid
    """
    from missingdyn import api

    files = api.export(
        api.load(options.model), options.output, options.name, stencil=options.stencil
    )
    print(f"Wrote {', '.join(file.name for file in files)} to {options.output}. To test them:")
    print(f"  make -C {shlex.quote(options.output)} check")
