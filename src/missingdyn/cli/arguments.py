"""Arguments that several commands share, and flags made from declared options."""

from argparse import Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from missingdyn.files.options import ReadOptions
from missingdyn.support import outputs
from missingdyn.support.errors import InputError, flag_of
from missingdyn.support.options import Either, Kind, ListOf, Named, Switch, declared

DYNAMICS = "Python file that defines drift or step, and optionally diffusion and features"


class _Merge(Action):
    """A flag that is given twice adds to what it was given first."""

    def __call__(self, parser: Any, namespace: Namespace, values: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest) or {}
        for name in earlier.keys() & values.keys():
            if earlier[name] != values[name]:
                parser.error(f"argument {flag}: {name!r} is given twice; say all of it at once")
        setattr(namespace, self.dest, earlier | values)


def add_options(parser: ArgumentParser, title: str, group: Any) -> None:
    """A flag for each option that the dataclass `group` declares."""
    add = parser.add_argument_group(title).add_argument
    for name, (default, option) in declared(group).items():
        kind = option.kind
        flag = option.flag or flag_of(name)
        common: dict[str, Any] = {"dest": name, "default": default, "help": option.help}
        if isinstance(kind, Switch) and default is True:
            common["help"] = f"do not {option.help}"
            add(flag, action="store_false", **common)
        elif isinstance(kind, Switch):
            add(flag, action=BooleanOptionalAction if default is None else "store_true", **common)
        elif isinstance(kind, Either) and isinstance(kind.kinds[0], Switch):  # the word is optional
            add(flag, nargs="?", const=True, type=parser_of(kind), metavar=kind.metavar, **common)
        elif isinstance(kind, Named):
            add(flag, action=_Merge, type=parser_of(kind), metavar=kind.metavar, **common)
        else:
            add(flag, type=parser_of(kind), metavar=kind.metavar, **common)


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


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that have a value, so that the others keep the function's defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def values_of(options: Namespace, *groups: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for group in groups for name in declared(group)}


def reading_of(options: Namespace) -> ReadOptions:
    return ReadOptions(**values_of(options, ReadOptions))


def names(text: str, known: Collection[Any]) -> list[str]:
    """Comma-separated; a name that holds a comma goes alone, or in double quotes."""
    if text in known:
        return [text]
    return ListOf(Kind()).parse(text)


def check_output(
    output: str | Path,
    is_ours: outputs.IsOurs,
    inputs: Iterable[str | None],
    suffixes: Collection[str] = (),
) -> None:
    """Fail before the work, not after it. An input may be a pattern."""
    from missingdyn.files.joining import files_named_by

    target = Path(output)
    if suffixes and target.suffix.lower() not in suffixes and not target.is_dir():
        raise InputError(
            f"The extension of {target} names no format that this command writes. End it in "
            f"{' or '.join(suffixes)}."
        )
    files = [file for path in filter(None, inputs) for file in files_named_by(path) or [path]]
    outputs.check(target, is_ours, files)


def parser_of(kind: Kind) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind.parse(text)
        except (ValueError, ArithmeticError):
            value = None
        if value is None or not kind.accepts(value):
            raise ArgumentTypeError(f"must be {kind.expected}, not {text!r}")
        return value

    return parse
