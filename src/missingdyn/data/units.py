"""Whether two spellings are the same unit. Nothing is ever converted."""

import re

from missingdyn.data.layout import NO_UNITS, UNKNOWN_UNITS

_SPELLINGS = {
    "K": ("kelvin", "kelvins", "degk", "degreek", "degreesk"),
    "degC": ("°c", "degc", "celsius", "degreec", "degreesc", "degreecelsius", "degreescelsius"),
    "m": ("metre", "metres", "meter", "meters"),
    "m/s": ("ms-1", "ms**-1", "ms^-1"),
    "hPa": ("mb", "mbar", "millibar", "millibars"),
    "%": ("percent",),
    "seconds": ("s", "sec", "secs", "second", "seconds"),
    "minutes": ("min", "mins", "minute", "minutes"),
    "hours": ("h", "hr", "hrs", "hour", "hours"),
    "days": ("d", "day", "days"),
    "months": ("month", "months"),
    "years": ("yr", "yrs", "year", "years"),
}


def canonical(units: str) -> str:
    bare = re.sub(r"[\s_]", "", units)
    return next((unit for unit, others in _SPELLINGS.items() if bare.lower() in others), bare)


def same_units(first: str, second: str) -> bool:
    """Data that state no units are taken on trust."""
    unstated = {first.strip(), second.strip()} & {NO_UNITS, UNKNOWN_UNITS}
    return bool(unstated) or canonical(first) == canonical(second)
