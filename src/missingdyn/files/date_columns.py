"""Find the columns of numbers that together make an even clock, such as a year, a day and HHMM."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from missingdyn.files import dates
from missingdyn.files.names import stem

# Each part of a date: how it is spelled, and its least and greatest value.
_PARTS = {
    "year": (r"y(ea)?rs?|yy(yy)?", 0, 9999),
    "month": (r"mo?n?th|mon?|mm", 1, 12),
    "day": (r"da?y|dd", 1, 31),
    "day_of_year": (r"doy|dayofyear|[jy]day|julian(day)?", 1, 366),
    "hour": (r"h(ou)?r|hh", 0, 24),
    "minute": (r"min(ute)?|mn|mm", 0, 59),
    "second": (r"sec(ond)?|ss", 0, 60),
    "hhmm": (r"hh?mm|hourminute|hrmn", 0, 2400),
}
_DAYS = (("month", "day"), ("day_of_year",))
_TIMES_OF_DAY = ((), ("hour",), ("hour", "minute"), ("hour", "minute", "second"), ("hhmm",))
_READINGS = [("month",), *(day + time for day, time in product(_DAYS, _TIMES_OF_DAY))]
_LIKELY_YEARS = (1000, 2500)
_MOST_COLUMNS = 7  # after the year
_ROWS = 3000  # on which a reading is tried
_ROUNDING = 0.01  # of a decimal hour or day
_LATE_IN_THE_YEAR = 300
_EVEN = 0.9  # the share of the steps that must be equal; the rest may be gaps
Numbers = Mapping[Any, np.ndarray]


def date_parts(columns: Numbers) -> dict[str, Any]:
    """The column for each part, or nothing.

    Names settle what they can. Beyond that, the reading wins whose steps are most even, and then
    the one that accounts for most of the columns near it.
    """
    head = {name: values[:_ROWS] for name, values in columns.items() if values.dtype.kind in "iuf"}
    named = _by_name(head)
    if named and _evenness(_times(head, named)) > _EVEN:
        return named
    best = named
    merit = (_EVEN, 0, 0)
    for parts, nearby in _readings(head, named):
        times = _times(head, parts)
        if (evenness := _evenness(times)) >= merit[0]:
            fields = _fields_of(times)
            explained = sum(any(_same(head[name], each) for each in fields) for name in nearby)
            if (evenness, explained, -len(parts)) > merit:
                best = parts
                merit = (evenness, explained, -len(parts))
    return best


def times_from(columns: Numbers, parts: Mapping[str, Any]) -> np.ndarray:
    found = {part: columns[name] for part, name in parts.items()}
    if "hhmm" in found:
        found["hour"], found["minute"] = np.divmod(found.pop("hhmm"), 100)
    return dates.from_parts(found)


def follows(values: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column only repeats a part of the dates, such as the month or decimal hour."""
    if values.dtype.kind not in "iuf" or times.dtype.kind != "M":
        return False
    values = values[:_ROWS]
    varies = bool((values != values[:1]).any())  # a constant could match by chance
    return varies and any(_same(values, field) for field in _fields_of(times[:_ROWS]))


def _fields_of(times: np.ndarray) -> list[Any]:
    index = pd.DatetimeIndex(times)
    hours = (index - index.normalize()) / pd.Timedelta(hours=1)
    fields = [index.year, index.month, index.day, index.day_of_year, index.hour, index.minute]
    fields += [index.second, hours, 100 * index.hour + index.minute, index.day_of_year + hours / 24]
    return [field.to_numpy() for field in fields]


def _same(values: np.ndarray, field: np.ndarray) -> bool:
    return bool((np.abs(values - field) < _ROUNDING).all())


def _fits(values: np.ndarray, part: str) -> bool:
    _, least, greatest = _PARTS[part]
    values = values[np.isfinite(values)]
    whole = part == "second" or (values % 1 == 0).all()
    minutes = part != "hhmm" or (values % 100 < 60).all()
    return bool(
        len(values) and whole and minutes and least <= values.min() <= values.max() <= greatest
    )


def _by_name(columns: Numbers) -> dict[str, Any]:
    """The longest reading for which every part has a column of its name."""
    found: dict[str, Any] = {}
    for part, (spelling, *_) in _PARTS.items():
        free = (name for name in columns if name not in found.values())
        names = [n for n in free if re.fullmatch(spelling, stem(n)) and _fits(columns[n], part)]
        found |= {part: names[0]} if names else {}
    whole = [("year", *reading) for reading in _READINGS if {"year", *reading} <= found.keys()]
    return {part: found[part] for part in max(whole, key=len, default=())}


def _readings(
    columns: Numbers, named: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """Every way in which the whole numbers after a year could be the rest of a date, in order."""
    names = list(columns)
    for place, year in enumerate(names[:_MOST_COLUMNS]):
        values = columns[year]
        repeats = (values[1:] == values[:-1]).any()
        likely = _LIKELY_YEARS[0] <= values.min() and values.max() <= _LIKELY_YEARS[1]
        if year != named.get("year") and not (repeats and likely and _fits(values, "year")):
            continue
        nearby = names[place + 1 : place + 1 + _MOST_COLUMNS]
        for reading in _READINGS:
            for chosen in combinations(nearby, len(reading)):
                parts = dict(zip(reading, chosen, strict=True))
                agrees = all(parts.get(part, name) == name for part, name in named.items())
                if "day_of_year" in parts and not _may_be_day_of_year(parts, columns, values):
                    continue
                if agrees and all(_fits(columns[name], part) for part, name in parts.items()):
                    yield {"year": year} | parts, nearby


def _may_be_day_of_year(parts: Mapping[str, Any], columns: Numbers, years: np.ndarray) -> bool:
    """A week or a quarter would pass for one. So it needs the name, or to last to a year's end."""
    name = parts["day_of_year"]
    if not str(name).isdigit():
        return bool(re.fullmatch(_PARTS["day_of_year"][0] + "|" + _PARTS["day"][0], stem(name)))
    return bool(np.ptp(years) == 0 or columns[name].max() > _LATE_IN_THE_YEAR)


def _times(columns: Numbers, parts: Mapping[str, Any]) -> np.ndarray:
    """Months, if that is all that the parts tell, since those are then the even steps."""
    times = times_from(columns, parts)
    if parts.keys() == {"year", "month"}:
        return times.astype("datetime64[M]")
    return times


def _evenness(times: np.ndarray) -> float:
    """The share of the steps that are the usual one. Stamps once a month count as even too."""
    if len(times) < 2 or np.isnat(times).any():
        return 0.0
    shares = []
    for steps in (np.diff(times), np.diff(times.astype("datetime64[M]"))):
        usual = np.sort(steps)[len(steps) // 2]
        shares.append(float(np.mean(steps == usual)) if usual.astype(int) else 0.0)
    return max(shares)
