"""The command line, with one module for each command. Nothing heavy is imported until one runs."""

import argparse
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from inspect import getdoc
from typing import NoReturn

from missingdyn._util.errors import InputError, called_from
from missingdyn._util.parallel import log
from missingdyn._util.version import __version__
from missingdyn.cli.commands import (
    add_export_arguments,
    add_fit_arguments,
    add_forecast_arguments,
    add_inspect_arguments,
    add_plot_arguments,
    add_simulate_arguments,
    add_verify_arguments,
    run_export,
    run_fit,
    run_forecast,
    run_inspect,
    run_plot,
    run_simulate,
    run_verify,
)
from missingdyn.cli.reproduce import add_reproduce_arguments, run_reproduce

# For each command, the function that adds its arguments and the one that runs it. The docstring of
# the latter is its help.
_COMMANDS: dict[str, tuple[Callable[..., None], Callable[..., int | None]]] = {
    "inspect": (add_inspect_arguments, run_inspect),
    "fit": (add_fit_arguments, run_fit),
    "forecast": (add_forecast_arguments, run_forecast),
    "simulate": (add_simulate_arguments, run_simulate),
    "verify": (add_verify_arguments, run_verify),
    "plot": (add_plot_arguments, run_plot),
    "export": (add_export_arguments, run_export),
    "reproduce": (add_reproduce_arguments, run_reproduce),
}
_BAD_INPUT = 2  # the exit status
_SIGNALLED = 128  # a shell adds the signal's number to this, for the exit status


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which then unwinds as Ctrl-C does, and so leaves no process or scratch file."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument as any other bad input is reported."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parser() -> argparse.ArgumentParser:
    description = "Learn the missing part of a dynamical system from data."
    whole = _Parser(prog="missingdyn", description=description)
    whole.add_argument("--version", action="version", version=f"missingdyn {__version__}")
    commands = whole.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (add_arguments, run) in _COMMANDS.items():
        purpose, _, example = (getdoc(run) or "").partition("\n\n")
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
    _, run = _COMMANDS[options.command]
    if threading.current_thread() is not threading.main_thread():  # only that may take signals
        return run(options) or 0
    usual = signal.signal(signal.SIGTERM, _terminate)
    try:
        return run(options) or 0
    finally:
        signal.signal(signal.SIGTERM, usual)
