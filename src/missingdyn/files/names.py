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
    r"i|n|no|index|unnamed0|seq\w*|iter\w*|counter|\w*number|\w*id"
    r"|(frame|cycle|record|row|scan)(no|nr)?|(step|sample|point)(no|nr)"
)
_RUN_NAME = re.compile(r"(run|traj(ectory|ectories)?|reali[sz]ation|replica(te)?|episode)s?", re.I)
_SERIES_NAME = re.compile(r"((unique|series|item|station)_?)?id|series", re.I)
PLAIN_UNIT = (
    r"(?i:(sec|second|min|minute|hour|day|volt|amp|ampere|watt|meter|metre)s?)"
    r"|[kcmµunpfhM]?(m|s|g|Pa|V|A|W|Hz|N|J|bar)|K|C|F|h|hr|yr|mo|dy|mn|ft|mi|nmi|kts?|pp[mb]|psu|rad"
)
_UNIT_AFTER_NAME = re.compile(rf" ?[(\[](.+)[)\]]$|(?<=.) ?/ ?({PLAIN_UNIT})$")


def stem(name: object) -> str:
    """Lower case, without a group, a unit or separators."""
    bare = re.sub(r"[(\[].*", "", str(name))
    # What follows a slash is the name within a group, unless it is the unit of a time.
    head = without_unit(bare)
    if head.lower() in TIME_NAMES or head.lower().endswith("time"):
        bare = head
    bare = bare.split("/")[-1].strip().lower()
    bare = re.sub(r"^(time|t)[_ ](?!step).*|.*[_ -](time)$|^(timestamp).*", r"\1\2\3", bare)
    return re.sub(r"[\W_]", "", bare)


def unit_in(name: object) -> str | None:
    """One that follows the name, in brackets or after a slash: time (s), or time/s."""
    found = _UNIT_AFTER_NAME.search(str(name).strip())
    return found and (found[1] or found[2])


def without_unit(name: str) -> str:
    return _UNIT_AFTER_NAME.sub("", name.strip())


def is_time_name(name: object) -> bool:
    return stem(name) in TIME_NAMES


def is_wall_time(name: object) -> bool:
    """Of how long a simulation took to run."""
    return bool(_OF_THE_MACHINE.search(str(name)))


def is_counter_name(name: object) -> bool:
    return bool(_COUNTERS.fullmatch(stem(name)))


def is_run_name(name: object) -> bool:
    return bool(_RUN_NAME.fullmatch(re.sub(r"[_ ]?(id|no|number)$", "", str(name), flags=re.I)))


def is_label_name(name: object) -> bool:
    """Of a column that says which run or series a row belongs to."""
    return is_run_name(name) or bool(_SERIES_NAME.fullmatch(str(name)))


def find_name(wanted: str, names: Iterable[Any]) -> Any | None:
    """The name itself, or else the only one that differs just in case, spacing, group or unit."""

    def folded(name: object) -> str:
        return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())

    names = list(names)
    for matches in (
        lambda name: str(name) == wanted,
        lambda name: folded(name) == folded(wanted),
        lambda name: folded(name).endswith("/" + folded(wanted)),
        lambda name: folded(without_unit(str(name))) == folded(wanted),
    ):
        found = list(filter(matches, names))
        if len(found) == 1:
            return found[0]
    return None
