"""The command line. It imports nothing heavy until a command runs."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from missingdyn import __version__
from missingdyn.errors import InputError
from missingdyn.progress import log

_DYNAMICS = (
    "Python file that defines drift(x, y), or drift(x) if the missing term is additive, and "
    "optionally diffusion; the last axis of x holds the --x values in order"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _lags(text: str) -> Any:
    try:
        return (
            text
            if text == "auto"
            else [int(k) for k in text.split(",") if k]
            if "," in text
            else int(text)
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a whole number, a list or auto, not {text!r}"
        ) from None


def _parser() -> _Parser:
    parser = _Parser(
        prog="missingdyn", description="Learn the missing part of a dynamical system from data."
    )
    parser.add_argument("--version", action="version", version=f"missingdyn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, example: str) -> Any:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"Example: missingdyn {name} {example}",
            allow_abbrev=False,
        )

    reproduce = command(
        "reproduce",
        "run the study of Jiang and Harlim's paper; other arguments go to Snakemake",
        "--preset quick --directory out --cores 2",
    )
    add = reproduce.add_argument
    add("--preset", choices=("paper", "quick", "sweep"), default="paper", help="default: paper")
    add("--directory", "-d", default=".", metavar="DIR", help="where results/ goes (default: here)")
    add(
        "--configfile",
        "--configfiles",
        nargs="+",
        default=[],
        metavar="FILE",
        help="settings that override the preset's",
    )
    add("--profile", help="a Snakemake profile, or slurm for the built-in one")

    inspect = command("inspect", "show what a data file or a model holds", "indices.nc")
    inspect.add_argument("file", metavar="FILE")

    fit = command(
        "fit", "fit a closure to time series", "data.csv --x u,v --dynamics known.py -o model.nc"
    )
    add = fit.add_argument
    add(
        "data",
        nargs="+",
        metavar="DATA",
        help="netCDF, HDF5, .mat, .npy, .npz or text; each is one trajectory",
    )
    add(
        "--x",
        required=True,
        metavar="NAMES",
        help="variables to forecast, comma-separated; 1,2,... if there is no header",
    )
    add(
        "--y",
        default="",
        metavar="NAMES",
        help="observed missing terms (default: recover them from x)",
    )
    add(
        "--dynamics",
        metavar="FILE.py",
        help=f"{_DYNAMICS} (default: learn the whole rate of change)",
    )
    add(
        "--periodic",
        action="store_true",
        help="the second dimension is a ring of sites that obey one law",
    )
    add(
        "--dt",
        type=float,
        metavar="T",
        help="time step, in the drift's unit (default: from the time axis)",
    )
    add(
        "-m",
        type=_lags,
        default="auto",
        metavar="N|auto",
        help="use x at lags 0 to N, or at a list such as 0,2,8 (default: auto)",
    )
    add(
        "-n",
        type=_lags,
        default="auto",
        metavar="N|auto",
        help="use y at lags 1 to N, or at a list (default: auto)",
    )
    add(
        "--basis",
        default="auto",
        metavar="pod|hermite|auto",
        help="pod is linear; polynomial and narma are baselines (default: auto)",
    )
    add("--degree", type=int, metavar="N", help="degree of the Hermite basis, up to 50")
    add(
        "--ridge",
        type=float,
        metavar="R",
        help="added to the covariance of the standardised features",
    )
    add("--rank", type=int, metavar="N", help="keep only N POD modes")
    add("--neighbours", type=int, metavar="N", help="sites on each side that the closure sees")
    add("--per-site", action="store_true", help="fit each site of a ring on its own")
    add(
        "--noise",
        default="auto",
        metavar="none|white|ar1|auto",
        help="residual noise (default: auto)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="S",
        help="for the automatic choice's trial runs (default: 0)",
    )
    add("-o", "--output", required=True, metavar="MODEL.nc", help="the model file to write")

    forecast = command(
        "forecast", "forecast with a model", "model.nc data.csv --steps 50 --members 9 -o out.nc"
    )
    verify = command(
        "verify",
        "score a model beside persistence, climatology and the closure without memory",
        "model.nc later.csv --steps 50 -o scores",
    )
    for each, members, output in ((forecast, 1, "OUT.nc"), (verify, 9, "DIR")):
        add = each.add_argument
        add("model", metavar="MODEL.nc")
        add("data", metavar="DATA")
        add("--steps", type=int, required=True, metavar="N", help="how many time steps to go ahead")
        add(
            "--members",
            type=int,
            default=members,
            metavar="M",
            help=f"ensemble size (default: {members})",
        )
        add("--seed", type=int, default=0, metavar="S", help="for the noise (default: 0)")
        add("--dynamics", metavar="FILE.py", help="the dynamics that the model was fitted with")
        add("-o", "--output", required=True, metavar=output, help="where to write")
    add = forecast.add_argument
    add(
        "--every",
        type=int,
        metavar="K",
        help="start from every K-th time with enough history (default: only the last)",
    )
    add(
        "--noise",
        action=argparse.BooleanOptionalAction,
        help="default: noise only if there are several members",
    )

    for each in (inspect, fit, forecast, verify):
        add = each.add_argument_group("for files that are ambiguous").add_argument
        add("--time", metavar="NAME", help="the variable or dimension that is time, or none")
        add(
            "--missing",
            default=(),
            metavar="VALUES",
            help="numbers that mark missing values, or none",
        )
        add("--decimal", metavar=".|,", help="the decimal mark")
        add("--dates", metavar="day-first|month-first", help="how to read 01/02/2024")
        add("--encoding", metavar="NAME", help="the code page, such as cp1251")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    handler = logging.StreamHandler(sys.stdout)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # a name need not fit the terminal's code page
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        parser = _parser()
        options, rest = parser.parse_known_args(arguments)
        if options.command == "reproduce":
            from missingdyn.reproduce import reproduce

            return reproduce(options, rest)
        if rest:
            parser.error(f"unrecognised arguments: {' '.join(rest)}")
        from missingdyn import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            getattr(commands, options.command)(options)
        return 0
    except InputError as error:
        print(f"missingdyn: {error}", file=sys.stderr)
    except MemoryError:
        print("missingdyn: Out of memory. Ask for less, or use a larger machine.", file=sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 2
