"""Dates as people write them: as text, as packed numbers such as 197901, or in several columns.

Samples less than a day apart are evenly spaced in UTC, so they are held in UTC with their zone
beside them. Daily and longer ones are evenly spaced on the calendar, so they keep their local date.
Where stamps have several offsets from UTC, the coordinate `WALL` keeps the rows' own times.
"""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from itertools import combinations, product
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.names import CLOCK, DATE, DOTTED_CLOCK, NO_YEAR, PACKED_STAMP, stem
from missingdyn.readers.table import Table

UTC = "UTC"
WALL = "local_time"
_HOUR = np.timedelta64(1, "h")
_SHORTEST_DAY = 23 * _HOUR
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
_LAST_HOUR_OF_CHANGE = 4  # clocks are moved in the night from Saturday to Sunday

_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)")
_ORDERS = {"day-first": (3, 2, 1), "month-first": (3, 1, 2), "year-first": (1, 2, 3)}
PLAIN_ISO = r"\d{4}-\d\d(-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?)?)?"
_BEFORE_THE_CLOCK = re.compile(r",?[ Tt]+(?=\d\d?:\d\d)")
_HALF_A_CENTURY = 50


_LEAP_YEAR = 2000
_HALF_A_YEAR = 183
# Ways to write the time of day that pandas does not know, each with the plain one.
_OTHER_SPELLINGS: dict[str, Any] = {
    rf"^(?!.{{10}}[ T]\d\d:){PACKED_STAMP}$": lambda found: "{} {}:{}:{}".format(
        *found.groups("00")
    ),
    r"(?<=[-/.]\d\d)[_:@|-](?=\d\d?:\d\d)|(?<=[-/.]\d{4})[_:@|-](?=\d\d?:\d\d)": " ",
    rf"[ Tt_]{DOTTED_CLOCK}$": lambda found: " " + found[0][1:].replace(".", ":"),
}
_SAMPLED_CELLS = 50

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
_ANY_PART = re.compile("|".join(spelling for spelling, *_ in _PARTS.values()))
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


def zone_named(name: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC)?([+-])(\d\d):?(\d\d)", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return timezone(size if offset[1] == "+" else -size)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"{name!r} is not a time zone. Give one such as Europe/Paris.") from error


def zoned(utc: np.ndarray, local: np.ndarray, zone: str, dim: str) -> xr.Variable:
    """Times that came with a zone, in the form that makes them evenly spaced."""
    if len(utc) > 1 and np.median(np.abs(np.diff(utc))) >= _SHORTEST_DAY:
        on_the_clock = len(np.unique(local - local.astype("datetime64[D]"))) == 1
        if on_the_clock:
            return xr.Variable(dim, local)
    return xr.Variable(dim, utc, {"time_zone": UTC if zone in ("+00:00", "+0000") else zone})


def from_index(index: pd.DatetimeIndex, dim: str) -> xr.Variable:
    utc, local = (each.to_numpy() for each in (index.tz_convert(None), index.tz_localize(None)))
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    return zoned(utc, local, name or index.dropna()[-1].strftime("%z"), dim)


def wall_times(dataset: xr.Dataset) -> np.ndarray:
    """What the clocks showed at each sample."""
    if WALL in dataset.coords:
        return dataset[WALL].values
    time = dataset["time"]
    return on_the_wall(time.values, time.attrs.get("time_zone", UTC))


def on_the_wall(utc: np.ndarray, zone: str) -> np.ndarray:
    if zone == UTC:
        return utc
    shown = pd.DatetimeIndex(utc.ravel(), tz="UTC").tz_convert(zone_named(zone)).tz_localize(None)
    return shown.to_numpy().reshape(utc.shape)


def has_dates(dataset: xr.Dataset) -> bool:
    """Of the ordinary calendar: no other has time zones."""
    return "time" in dataset.coords and dataset["time"].dtype.kind == "M"


def with_even_clock(table: Table, zone: str | None) -> Table:
    """Undo the daylight saving of the zone, in times that name none themselves."""
    dataset = table.dataset
    if not has_dates(dataset) or not table.length:
        return table
    time = table.time
    if zone is None:
        settled = "time_zone" in time.attrs or WALL in dataset.coords
        if not settled and time.size > 2:
            _check_clock_changes(table)
        return table
    if "time_zone" in time.attrs:
        even = time.variable.copy()
        even.attrs["time_zone"] = zone
    else:
        even = from_index(localised(table, zone), "time")
    return with_times(table, even)


def with_times(table: Table, times: Any) -> Table:
    """In place of its own, and of any that it kept as they were written."""
    return table.holding(table.dataset.drop_vars(WALL, errors="ignore").assign_coords(time=times))


def localised(table: Table, zone: str) -> pd.DatetimeIndex:
    """The data's times, which name no zone, read as those of this one."""
    tz = zone_named(zone)
    try:
        return pd.DatetimeIndex(wall_times(table.dataset)).tz_localize(tz, ambiguous="infer")
    except Exception as error:  # its type depends on the version of pandas
        raise InputError(
            f"{table.name}: the times are not those of {zone} ({error}). "
            f"Read them with another {spelled('time_zone')}."
        ) from error


def _check_clock_changes(table: Table) -> None:
    """A jump of an hour on a night when clocks change is daylight saving, or lost samples."""
    times = table.time.values
    steps = np.diff(times)
    usual = np.sort(steps)[len(steps) // 2]
    if np.isnat(usual) or not usual or abs(usual) > _HOUR:
        return
    for date in pd.DatetimeIndex(times[1:][np.abs(steps - usual) == _HOUR]):
        on_sunday_night = date.day_of_week == 6 and date.hour <= _LAST_HOUR_OF_CHANGE
        if on_sunday_night and date.month in _MONTHS_OF_CHANGE:
            raise InputError(
                f"{table.name}: the times jump by an hour at {date}, which may be daylight saving. "
                f"Give their zone, such as {spelled('time_zone', 'Europe/Paris')}, or "
                f"{spelled('time_zone', 'UTC')} if the clock never changes."
            )


class AmbiguousDates(InputError):
    """No date says whether the day, the month or the year comes first."""


class Order(NamedTuple):
    """Of day and month: as the user has `given` it, and the `usual` one, which settles a tie."""

    given: str | None
    usual: str | None


def _sample(values: np.ndarray) -> list[str]:
    if values.ndim != 1 or values.dtype.kind not in "OSU":
        return []
    return values[:: 1 + len(values) // _SAMPLED_CELLS].astype(str).tolist()


def _mostly(values: np.ndarray, pattern: str | re.Pattern[str]) -> bool:
    sample = _sample(values)
    return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in sample) > len(sample)


def are_dates(values: np.ndarray) -> bool:
    return _mostly(values, DATE) and not are_clock_times(values)


def are_clock_times(values: np.ndarray) -> bool:
    """18.05.20 could be a date, but a column of dates has no month 00, and none above 12."""
    if _mostly(values, DOTTED_CLOCK):
        middles = [
            cell.split(".")[1] for cell in _sample(values) if re.fullmatch(DOTTED_CLOCK, cell)
        ]
        return any(not 1 <= int(middle) <= 12 for middle in middles)
    return _mostly(values, re.compile(CLOCK, re.IGNORECASE))


def full_year(years: np.ndarray) -> np.ndarray:
    """Two digits stand for 1950 to 2049, unless that tears the record apart."""
    full = np.where(years >= 100, years, years + np.where(years < _HALF_A_CENTURY, 2000, 1900))
    if (years < 100).any() and (np.diff(np.unique(full)) > _HALF_A_CENTURY).any():
        raise InputError("The century of the years is not clear. Write them with four digits.")
    return full


def parse(cells: np.ndarray, order: Order, where: str) -> xr.Variable:
    """The times, with NaT for a cell that is none.

    If their offsets from UTC vary, the attribute `WALL` has them as they were written. Their
    encoding has the order of day and month, if that mattered, and a note on any guess.
    """
    text = pd.Series(cells if cells.dtype.kind == "O" else cells.astype(str), dtype=object)
    sample = _sample(cells)
    if all(re.fullmatch(PLAIN_ISO, cell) for cell in sample):
        with suppress(ValueError):  # it is the quickest, but some cell may be otherwise
            return xr.Variable("time", pd.to_datetime(text, format="ISO8601").to_numpy())
    for pattern, plain in _OTHER_SPELLINGS.items():
        if any(re.search(pattern, cell) for cell in sample):
            text = text.str.replace(pattern, plain, regex=True)
    lacks_year = any(re.match(NO_YEAR, cell) for cell in sample)
    if lacks_year:
        text = text.str.replace(f"^{NO_YEAR}", rf"\1/\3/{_LEAP_YEAR} ", regex=True)
    halves = [_BEFORE_THE_CLOCK.split(str(cell), 1) for cell in text.tolist()]
    clocks, zones = durations([half[1] if len(half) > 1 else "0:00" for half in halves])
    local, chosen = _in_order([half[0] for half in halves], clocks, order, where)
    settled = {"dates": chosen}
    if lacks_year:
        local = _in_successive_years(local)
        settled["note"] = f"the year is missing, so took the dates to begin in {str(local[0])[:4]}"
    times = _with_zone(local, zones)
    times.encoding |= settled
    return times


def durations(cells: Sequence[str], from_minutes: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The time since midnight or since a start, and any offset from UTC as text such as +0100.

    Two fields are hours and minutes, unless they are `from_minutes` or end in a fraction.
    """
    codes, distinct = pd.factorize(np.array(cells, dtype=object), use_na_sentinel=False)
    groups = pd.Series(distinct, dtype=object).str.extract(f"^{CLOCK}$", flags=re.IGNORECASE)
    days, first, second, third = (groups[k].astype(float) for k in range(4))
    fraction = groups[4].fillna("0").str.replace(",", ".").astype(float)
    first = first.where(groups[5].isna(), first % 12 + 12 * groups[5].isin(["p", "P"]))
    seconds = 3600 * first + 60 * second + third.fillna(0)
    has_hours = third.notna() | (groups[4].isna() & (not from_minutes))
    seconds = seconds.where(has_hours, seconds / 60).where((second < 60) & ~(third > 60))
    unit, digits = ("ns", 1e9) if (groups[4].fillna("").str.len() > 7).any() else ("us", 1e6)
    ticks = np.round(digits * (86400 * days.fillna(0) + seconds + fraction).to_numpy())
    zones = groups[6].fillna("").str.replace(r"(?i)z|utc|gmt", "+00", regex=True)
    zones = zones.str.replace(":", "").map(lambda zone: zone and zone.ljust(5, "0"))
    return ticks.astype(f"timedelta64[{unit}]")[codes], zones.to_numpy(object)[codes]


def _with_zone(local: np.ndarray, offsets: np.ndarray) -> xr.Variable:
    if not offsets.any():
        return xr.Variable("time", local)
    codes, distinct = pd.factorize(offsets)
    minutes = [int(o[0] + "1") * (60 * int(o[1:3]) + int(o[3:])) if o else 0 for o in distinct]
    utc = local - np.array(minutes, "timedelta64[m]")[codes]
    latest = offsets[int(pd.Series(utc).argmax())] or "+0000"
    times = zoned(utc, local, f"{latest[:3]}:{latest[3:]}", "time")
    if len(set(minutes)) > 1 and "time_zone" in times.attrs:
        times.attrs[WALL] = local
    return times


def _in_successive_years(times: np.ndarray) -> np.ndarray:
    """From dates that were all read as those of a leap year. A long step back is a new year."""
    midnights = times - np.timedelta64(1, "s")  # 24:00 belongs to the day that it ends
    dates = pd.DatetimeIndex(np.where(midnights < np.datetime64(f"{_LEAP_YEAR}"), times, midnights))
    years = np.cumsum(np.diff(times, prepend=times[0]) < -np.timedelta64(_HALF_A_YEAR, "D"))
    is_leap_day = (dates.month == 2) & (dates.day == 29) & (dates.hour < 23)
    if is_leap_day.any():
        first = _LEAP_YEAR - years[is_leap_day][0]
    else:
        first = _LEAP_YEAR + 1
    months = dates.to_numpy().astype("datetime64[M]")
    return (months + 12 * (first - _LEAP_YEAR + years)).astype(times.dtype) + (times - months)


def _in_order(
    days: Sequence[str], clocks: np.ndarray, order: Order, where: str
) -> tuple[np.ndarray, str | None]:
    """The times by the best reading of the days. Also returns its name, if the others differ."""
    codes, distinct = pd.factorize(np.array(days, dtype=object))
    numeric = [_YEAR_LAST.fullmatch(day) for day in distinct]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        others = [None if found else day for found, day in zip(numeric, distinct, strict=True)]
        written = pd.to_datetime(others, format="mixed", errors="coerce").to_numpy("datetime64[s]")
    if not any(numeric):
        return written[codes] + clocks, None
    fields = np.array([[0, *found.groups()] if found else [0] * 4 for found in numeric], int)
    is_numeric = np.array(list(map(bool, numeric)))
    names = [order.given] if order.given else list(_ORDERS)[: 3 if fields[:, 3].max() < 100 else 2]
    readings = {}
    for name in names:
        year, month, day = fields[is_numeric].T[list(_ORDERS[name])]
        dates = written.copy()
        dates[is_numeric] = from_parts({"year": year, "month": month, "day": day})
        readings[name] = dates[codes] + clocks
    best, *tied = _likeliest(readings)
    if order.usual in (best, *tied):
        return readings[order.usual], order.usual
    for other in tied:
        for row in np.flatnonzero((readings[best] != readings[other]) & ~np.isnat(readings[best])):
            raise AmbiguousDates(
                f"{where}: the date {days[int(row)]!r} can be read in two ways. "
                f"Give {spelled('dates', best)} or {spelled('dates', other)}."
            )
    return readings[best], None if tied else best


def _likeliest(readings: Mapping[str, np.ndarray]) -> list[str]:
    """Those with the fewest invalid dates. Days pass for years, so their steps must tell."""
    failures = {name: np.isnat(times).sum() for name, times in readings.items()}
    valid = [name for name in readings if failures[name] == min(failures.values())]
    if len(valid) == 1 or valid[-1] != "year-first":
        return valid

    def jumps(name: str) -> int:
        steps = np.diff(readings[name]) / _HOUR
        steps = steps[np.abs(steps) > 0]
        return int((np.abs(steps / np.median(steps) - 1) > 0.5).sum()) if len(steps) else 0

    fewest = min(map(jumps, valid[:-1]))
    if jumps(valid[-1]) == fewest:
        return valid
    return valid[-1:] if jumps(valid[-1]) < fewest else valid[:-1]


def time_of_day(values: np.ndarray) -> np.ndarray:
    """From a column of hours, of hours and minutes as 18.30, or of both as 1830."""
    if np.nanmax(values) > 24:
        values = values / 100
    hundredths = np.round(values % 1 * 100, 6)
    are_minutes = np.nanmax(hundredths) < 60 and set(np.unique(hundredths)) - {0, 25, 50}
    if are_minutes:
        seconds = 3600 * np.floor(values) + 60 * hundredths
    else:
        seconds = 3600 * values
    return np.round(seconds).astype("timedelta64[s]")


def are_years(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool(1000 < values.min() < 3000)


def from_decimal_years(values: np.ndarray) -> np.ndarray | None:
    """Months, if the numbers are years whose fractions follow the months' unequal lengths."""
    if not are_years(values) or len(values) < 12:
        return None
    steps = 12 * np.abs(np.diff(values))
    strays = np.abs(steps - np.round(steps))
    if np.round(np.median(steps)) != 1 or not 0.03 < strays.max() < 0.12:
        return None
    return months_of(values)


def months_of(values: np.ndarray) -> np.ndarray:
    """The months that some decimal years stand for, by their beginnings or their middles."""
    phase = np.angle(np.exp(2j * np.pi * (12 * values - 0.25)).mean()) / (2 * np.pi) + 0.25
    months = np.round(12 * (values - 1970) - phase).astype(int)
    return months.astype("datetime64[M]").astype("datetime64[s]")


def from_parts(parts: Mapping[str, np.ndarray]) -> np.ndarray:
    """From columns `year`, `month` and, if there, `day`, `hour`, `minute` and `second`."""
    parts = {"day": 1, **parts, "year": full_year(parts["year"])}  # type: ignore[dict-item]
    if "day_of_year" in parts:
        days = pd.to_timedelta(parts.pop("day_of_year") - 1, "D").to_numpy()
        return from_parts({**parts, "month": np.ones(len(days))}) + days
    return pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy()


def unpacked(values: np.ndarray) -> np.ndarray | None:
    """The dates, if every number is of the form YYYYMM, YYYYMMDD or YYYYMMDDhh[mm[ss]]."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values[0]):
        return None
    digits = len(str(int(values[0])))
    pattern = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(
        digits
    )
    if pattern is None or not 1500 <= int(str(int(values[0]))[:4]) <= 2500:
        return None
    if (values % 1 != 0).any():
        return None
    times = pd.to_datetime(values.astype(np.int64).astype(str), format=pattern, errors="coerce")
    return None if times.isna().any() else times.to_numpy()


def from_absolute(values: np.ndarray, units: str) -> np.ndarray | None:
    """The dates, for units such as "day as %Y%m%d.%f": a packed date and a share of the next."""
    found = re.fullmatch(r"(day|month|year)s? as ((?:%[Ymd])+)(?:\.%f)?", units.strip())
    if not found or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    whole, share = np.divmod(values.astype(float), 1)
    first = pd.to_datetime(whole.astype(np.int64).astype(str), format=found[2], errors="coerce")
    if first.isna().any():
        return None
    begins = first.to_numpy().astype(f"datetime64[{found[1][0].upper()}]")
    seconds = ((begins + 1).astype("datetime64[s]") - begins).astype(float)
    return begins.astype("datetime64[s]") + np.round(share * seconds).astype("timedelta64[s]")


def in_a_unit_that_lasts(times: np.ndarray) -> np.ndarray:
    """Nanoseconds wrap round after 292 years, so dates that do not need them get microseconds."""
    if times.dtype not in (np.dtype("datetime64[ns]"), np.dtype("timedelta64[ns]")):
        return times
    coarser = times.astype(f"{times.dtype.char}8[us]")
    if ((coarser == times) | np.isnat(times)).all():
        return coarser
    return times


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
            fields = fields_of(times)
            explained = sum(any(is_same(head[name], each) for each in fields) for name in nearby)
            if (evenness, explained, -len(parts)) > merit:
                best = parts
                merit = (evenness, explained, -len(parts))
    return best


def times_from(columns: Numbers, parts: Mapping[str, Any]) -> np.ndarray:
    found = {part: columns[name] for part, name in parts.items()}
    if "hhmm" in found:
        found["hour"], found["minute"] = np.divmod(found.pop("hhmm"), 100)
    return from_parts(found)


def fields_of(times: np.ndarray) -> list[Any]:
    index = pd.DatetimeIndex(times)
    hours = (index - index.normalize()) / pd.Timedelta(hours=1)
    fields = [index.year, index.month, index.day, index.day_of_year, index.hour, index.minute]
    fields += [index.second, hours, 100 * index.hour + index.minute, index.day_of_year + hours / 24]
    return [field.to_numpy() for field in fields]


def is_same(values: np.ndarray, field: np.ndarray) -> bool:
    return abs(values[0] - field[0]) < _ROUNDING and bool((abs(values - field) < _ROUNDING).all())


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
    columns = {name: columns[name] for name in columns if _ANY_PART.fullmatch(stem(name))}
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
