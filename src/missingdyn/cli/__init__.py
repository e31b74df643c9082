"""The arguments and the exit status. Nothing heavy is imported until a command runs.

The work is in `commands` and `reproduce`.
"""

import logging
import os
import signal
import sys
import threading
import warnings
from argparse import Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from importlib import import_module
from inspect import getdoc
from typing import Any, NoReturn

from missingdyn._util.errors import InputError, called_from, flag_of
from missingdyn._util.parallel import log
from missingdyn._util.validation import (
    COMMAND_LINE,
    Items,
    Name,
    NotNegative,
    Switch,
    alternatives,
    declared,
    validated,
    wording,
)
from missingdyn._util.version import __version__
from missingdyn.options import FIT_OPTIONS, ReadOptions

DYNAMICS = "Python file that defines drift or step, and optionally diffusion and features"

_BAD_INPUT = 2  # the exit status
_SIGNALLED = 128  # a shell adds the signal's number to this, for the exit status


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which then unwinds as Ctrl-C does, and so leaves no process or scratch file."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


class _Parser(ArgumentParser):
    """Reports a wrong argument as any other bad input is reported."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Merge(Action):
    """A flag that is given twice adds to what it was given first."""

    def __call__(self, parser: Any, namespace: Namespace, values: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest) or {}
        for name in earlier.keys() & values.keys():
            if earlier[name] != values[name]:
                parser.error(f"argument {flag}: {name!r} is given twice; say all of it at once")
        setattr(namespace, self.dest, earlier | values)


def parser_of(kind: Any) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return validated("it", text, kind, COMMAND_LINE)
        except InputError as error:
            raise ArgumentTypeError(str(error).removesuffix(".")) from None

    return parse


def add_options(parser: ArgumentParser, title: str, group: Any) -> None:
    """A flag for each option that the dataclass `group` declares."""
    add = parser.add_argument_group(title).add_argument
    for name, option in declared(group).items():
        flag = option.flag or flag_of(name)
        metavar = option.metavar or wording(option.kind).metavar
        common: dict[str, Any] = {"dest": name, "default": option.default, "help": option.help}
        with_value: dict[str, Any] = common | {"type": parser_of(option.kind), "metavar": metavar}
        first, *others = alternatives(option.kind)
        if first == Switch and others:  # the word is optional
            add(flag, nargs="?", const=True, **with_value)
        elif first == Switch and option.default is True:
            common["help"] = f"do not {option.help}"
            add(flag, action="store_false", **common)
        elif first == Switch and option.default is None:
            add(flag, action=BooleanOptionalAction, **common)
        elif first == Switch:
            add(flag, action="store_true", **common)
        elif metavar.startswith("NAME="):
            add(flag, action=_Merge, **with_value)
        else:
            add(flag, **with_value)


def add_reading(parser: ArgumentParser) -> None:
    add_options(parser, "For files that are ambiguous", ReadOptions)


def add_run(
    parser: ArgumentParser,
    members: str,
    output: str,
    purpose: str,
    several: bool = False,
    needs_steps: bool = True,
) -> None:
    """For the commands that run a model."""
    add = parser.add_argument
    add("model", metavar="MODEL.nc", help="a file that fit wrote")
    add("data", metavar="DATA", nargs="+", help="the data to start from: one series or several")
    ahead = "how many time steps to go ahead"
    if several:
        ahead += "; without it, one run through all the data is scored"
    add("--steps", type=int, required=needs_steps and not several, metavar="N", help=ahead)
    add("--members", type=int, metavar="M", help=f"ensemble size (default: {members})")
    add("--seed", type=int, default=0, metavar="S", help="for the noise (default: 0)")
    add("--dynamics", metavar="FILE.py", help="the dynamics that the model was fitted with")
    add("-o", "--output", required=True, metavar=output, help=purpose)
    if not several:
        add("--future", metavar="FILE", help="a second file with the inputs after the start")
    add_reading(parser)


def add_output(parser: ArgumentParser, needs_steps: bool = True) -> None:
    purpose = "netCDF with every member, or CSV with their mean and quantiles"
    add_run(parser, "1", "OUT.nc|OUT.csv", purpose, needs_steps=needs_steps)


def add_inspect_arguments(parser: ArgumentParser) -> None:
    """Show what a data file or a model holds.

    Example: missingdyn inspect indices.nc
    """
    parser.add_argument("file", metavar="FILE", help="data, or a model")
    add_reading(parser)


def add_fit_arguments(parser: ArgumentParser) -> None:
    """Fit a closure to time series.

    Example: missingdyn fit data.csv --x u,v --dynamics known.py -o model.nc
    """
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="tables, netCDF, HDF5, .mat, .npy and more")
    add(
        "--x",
        required=True,
        metavar="NAMES",
        help="variables to forecast; 1,2,... without a header",
    )
    add("--y", default="", metavar="NAMES", help="observed missing terms (default: recover them)")
    add("--dynamics", metavar="FILE.py", help=DYNAMICS)
    add("--seed", type=int, default=0, metavar="S", help="for the search's trial runs (default: 0)")
    add("--verbose", action="store_true", help="list the candidates that the search tried")
    add("-o", "--output", required=True, metavar="MODEL.nc", help="the model file to write")
    for title, group in FIT_OPTIONS.items():
        add_options(parser, title, group)


def add_forecast_arguments(parser: ArgumentParser) -> None:
    """Forecast with a model.

    Example: missingdyn forecast model.nc data.csv --steps 50 --members 9 -o out.csv
    """
    add_output(parser, needs_steps=False)
    add = parser.add_argument
    add(
        "--at",
        type=parser_of(Items[Name]),
        metavar="TIMES",
        help="for completed equations, the times to forecast, in place of --steps",
    )
    add(
        "--every", type=int, metavar="K", help="start from every K-th time (default: only the last)"
    )
    add(
        "--quantiles",
        type=parser_of(Items[NotNegative]),
        metavar="SHARES",
        help="write these quantiles, such as 0.05,0.5,0.95, of 100 members or of --members",
    )
    add("--noise", action=BooleanOptionalAction, help="default: noise only for several members")


def add_simulate_arguments(parser: ArgumentParser) -> None:
    """Run a model freely, with noise, and write both x and the missing term.

    Example: missingdyn simulate model.nc data.csv --steps 10000 -o run.nc
    """
    add_output(parser)


def add_verify_arguments(parser: ArgumentParser) -> None:
    """Score a model beside persistence, climatology and the closure without memory.

    Example: missingdyn verify model.nc later.csv --steps 50 -o scores
    """
    add_run(
        parser,
        "9, or up to 100 in one long run",
        "DIR",
        "the folder for the scores and figures",
        several=True,
    )


def add_plot_arguments(parser: ArgumentParser) -> None:
    """Draw a forecast, the scores of verify, a closure's memory, or equations with their runs.

    Example: missingdyn plot forecast.nc -o forecast.png
    """
    parser.add_argument("file", metavar="FILE", help="a netCDF file that missingdyn wrote")
    parser.add_argument("data", metavar="DATA", nargs="*", help="runs to draw equations with")
    parser.add_argument("--dynamics", metavar="FILE.py", help="those of the equations")
    parser.add_argument(
        "-o", "--output", required=True, metavar="PICTURE", help=".png, .pdf or .svg"
    )


def add_export_arguments(parser: ArgumentParser) -> None:
    """Write a model's closure as C and Fortran source, for your own solver.

    Example: missingdyn export model.nc -o closure --name subgrid
    """
    add = parser.add_argument
    add("model", metavar="MODEL.nc", help="a file that fit wrote")
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write to")
    add("--name", default="closure", help="begins each file and function (default: closure)")
    add(
        "--stencil", type=int, metavar="WIDTH", help="cut a fourier closure to so many sites across"
    )


def add_reproduce_arguments(parser: ArgumentParser) -> None:
    """Run the study of Jiang and Harlim's paper; other arguments go to Snakemake.

    Example: missingdyn reproduce --preset quick --directory out --cores 2
    """
    add = parser.add_argument
    add("--preset", choices=("paper", "quick", "sweep"), default="paper", help="default: paper")
    add("--directory", "-d", default=".", metavar="DIR", help="where results/ goes (default: here)")
    purpose = "settings that override the preset's"
    add("--configfile", nargs="+", default=[], metavar="FILE", help=purpose)
    add("--profile", help="a Snakemake profile, or slurm for the built-in one")


# The docstring of each is the command's help.
_COMMANDS = {
    "inspect": add_inspect_arguments,
    "fit": add_fit_arguments,
    "forecast": add_forecast_arguments,
    "simulate": add_simulate_arguments,
    "verify": add_verify_arguments,
    "plot": add_plot_arguments,
    "export": add_export_arguments,
    "reproduce": add_reproduce_arguments,
}


def parser() -> ArgumentParser:
    description = "Learn the missing part of a dynamical system from data."
    whole = _Parser(prog="missingdyn", description=description)
    whole.add_argument("--version", action="version", version=f"missingdyn {__version__}")
    commands = whole.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add_arguments in _COMMANDS.items():
        purpose, _, example = (getdoc(add_arguments) or "").partition("\n\n")
        own = commands.add_parser(
            name, help=purpose, description=purpose, epilog=example, allow_abbrev=False
        )
        add_arguments(own)
    return whole


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Bad input gives one line, and no traceback."""
    handler = logging.StreamHandler(sys.stdout)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # a name need not fit the terminal's code page
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with called_from("command line"), warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            return _run(arguments)
    except InputError as error:
        print(f"missingdyn: {error}", file=sys.stderr)
    except MemoryError:
        print("missingdyn: Out of memory. Ask for less, or use a larger machine.", file=sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + signal.SIGPIPE
    except _Terminated:
        return _SIGNALLED + signal.SIGTERM
    except KeyboardInterrupt:
        return _SIGNALLED + signal.SIGINT
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return _BAD_INPUT


def _run(arguments: Sequence[str] | None) -> int:
    whole = parser()
    options, rest = whole.parse_known_args(arguments)
    if options.command == "reproduce":
        options.for_snakemake = rest
    elif rest:
        whole.error(f"unrecognised arguments: {' '.join(rest)}")
    module = "reproduce" if options.command == "reproduce" else "commands"
    run = getattr(import_module(f"{__name__}.{module}"), f"run_{options.command}")
    if threading.current_thread() is not threading.main_thread():  # only that may take signals
        return run(options) or 0
    usual = signal.signal(signal.SIGTERM, _terminate)
    try:
        return run(options) or 0
    finally:
        signal.signal(signal.SIGTERM, usual)
