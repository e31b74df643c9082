"""Match the names of variables as people mean them, and tell those of times and counters."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

# From the likeliest name of the time to the least.
TIME_NAMES = (
    *("time", "times", "datetime", "timestamp", "validtime", "date", "dates", "t", "tt", "tspan"),
    *("zeit", "datum", "temps", "tiempo", "fecha", "epoch", "elapsed", "yyyymm", "yyyymmdd"),
    *("year", "years", "month", "months", "day", "days", "hour", "hours", "second", "seconds"),
    *("step", "steps", "timestep", "sample"),
)
_OF_THE_MACHINE = re.compile(r"(wall|cpu|world|real|exec\w*)[\W_]*(clock|time)", re.IGNORECASE)
_COUNTERS = re.compile(
    r"i|n|no|index|unnamed0|frame|cycle|record|row|scan|seq\w*|iter\w*|counter|\w*number|\w*id"
)


def stem(name: object) -> str:
    """Lower case, without a group, a unit in brackets, or separators."""
    bare = re.sub(r"[(\[].*", "", str(name)).split("/")[-1].strip().lower()
    bare = re.sub(r"^(time|t)[_ ](?!step).*|.*[_ -](time)$|^(timestamp).*", r"\1\2\3", bare)
    return re.sub(r"[\W_]", "", bare)


def is_time_name(name: object) -> bool:
    return stem(name) in TIME_NAMES


def is_wall_time(name: object) -> bool:
    """Of how long a simulation took to run."""
    return bool(_OF_THE_MACHINE.search(str(name)))


def is_counter_name(name: object) -> bool:
    return bool(_COUNTERS.fullmatch(stem(name)))


def find_name(wanted: str, names: Iterable[Any]) -> Any | None:
    """The name itself, or else the only one that differs just in case, spacing, group or unit."""

    def folded(name: object) -> str:
        return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())

    names = list(names)
    for matches in (
        lambda name: str(name) == wanted,
        lambda name: folded(name) == folded(wanted),
        lambda name: folded(name).endswith("/" + folded(wanted)),
        lambda name: re.sub(r" ?[(\[].*[)\]]$", "", folded(name)) == folded(wanted),
    ):
        found = list(filter(matches, names))
        if len(found) == 1:
            return found[0]
    return None
