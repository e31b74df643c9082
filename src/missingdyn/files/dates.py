"""Times written as text, as packed numbers such as 197901, or across several columns."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files.cells import CLOCK, DATE, DOTTED_CLOCK, NO_YEAR, PACKED_STAMP
from missingdyn.files.local_time import UTC, WALL, zoned
from missingdyn.support.errors import InputError, spelled

_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d),?"


_OFFSET = r"(?<=\d) ?([+-]\d\d:?\d\d)$"
_HOUR_24 = r"(?<=[ Tt])24:00(?!:(?!00))"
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
_CENTURY_PIVOT = 68  # as in POSIX, the year 69 is 1969 and the year 68 is 2068


class AmbiguousDates(InputError):
    """No date says whether the day or the month comes first."""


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


def full_year(year: np.ndarray | int) -> np.ndarray:
    return np.where(year >= 100, year, year + np.where(year > _CENTURY_PIVOT, 1900, 2000))


def parse(cells: np.ndarray, order: Order, where: str) -> xr.Variable:
    """The times, with NaT for a cell that is none.

    If their offsets from UTC vary, the attribute `WALL` has them as they were written. Their
    encoding has the order of day and month, if that mattered, and a note on any guess.
    """
    text = pd.Series(cells if cells.dtype.kind == "O" else cells.astype(str), dtype=object)
    sample = _sample(cells)
    for pattern, plain in _OTHER_SPELLINGS.items():
        if any(re.search(pattern, cell) for cell in sample):
            text = text.str.replace(pattern, plain, regex=True)
    settled = {}
    lacks_year = any(re.match(NO_YEAR, cell) for cell in sample)
    if lacks_year:
        text = text.str.replace(f"^{NO_YEAR}", rf"\1/\3/{_LEAP_YEAR} ", regex=True)
    if lacks_year or any(re.match(_YEAR_LAST, cell) for cell in sample):
        utc, settled["dates"] = _parse_year_last(text, order, where)
    else:
        utc = _parse_unambiguous(text)
    if lacks_year:
        utc = _in_successive_years(utc)
        settled["note"] = f"the year is missing, so took the dates to begin in {str(utc[0])[:4]}"
    times = _with_zone(utc, text, sample)
    times.encoding |= settled
    return times


def _with_zone(utc: np.ndarray, text: pd.Series, sample: list[str]) -> xr.Variable:
    """The parsed times, marked with the zone or the offsets that their text had."""
    if any(re.search(r"\d ?(z|utc|gmt)$", cell, re.IGNORECASE) for cell in sample):
        return zoned(utc, utc, UTC, "time")
    if not any(":" in cell and re.search(_OFFSET, cell) for cell in sample):
        return xr.Variable("time", utc)
    offsets = text.str.extract(_OFFSET)[0].fillna("+0000").str.replace(":", "")
    minutes = {o: int(o[0] + "1") * (60 * int(o[1:3]) + int(o[3:])) for o in offsets.unique()}
    local = utc + offsets.map(minutes).to_numpy().astype("timedelta64[m]")
    latest = offsets.iloc[int(pd.Series(utc).fillna(pd.Timestamp.min).argmax())]
    times = zoned(utc, local, f"{latest[:3]}:{latest[3:]}", "time")
    if len(minutes) > 1 and "time_zone" in times.attrs:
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


def _parse_year_last(text: pd.Series, order: Order, where: str) -> tuple[np.ndarray, str | None]:
    """Also returns the order, unless both give the same dates."""

    def reordered(day: int, month: int) -> np.ndarray:
        def year_first(match: re.Match[str]) -> str:
            if int(match[month]) > 12:
                return "invalid"
            year = int(match[3]) if len(match[3]) == 4 else full_year(int(match[3]))
            return f"{year:04}-{int(match[month]):02}-{int(match[day]):02}"

        return _parse_unambiguous(text.str.replace(_YEAR_LAST, year_first, regex=True))

    places = {"day-first": (1, 2), "month-first": (2, 1)}
    readings = {name: reordered(*places[name]) for name in places if order.given in (None, name)}
    failures = {name: np.isnat(times).sum() for name, times in readings.items()}
    best, *tied = [name for name in readings if failures[name] == min(failures.values())]
    if not tied:
        return readings[best], best
    if order.usual in readings:
        return readings[order.usual], order.usual
    differing = np.flatnonzero((readings[best] != readings[tied[0]]) & ~np.isnat(readings[best]))
    if len(differing):
        raise AmbiguousDates(
            f"{where}: the date {text[differing[0]]!r} can be read in two ways. "
            f"Give {spelled('dates', 'day-first')} or {spelled('dates', 'month-first')}."
        )
    return readings[best], None


def _parse_unambiguous(text: pd.Series) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        rest = text[times.isna()].astype(str)
        rest = rest[~rest.str.startswith("invalid")]
        if len(rest):
            ends_a_day = rest.str.contains(_HOUR_24)
            rest = rest.str.replace(_HOUR_24, "00:00", regex=True)
            others = pd.to_datetime(rest, format="mixed", utc=True, errors="coerce")
            others = others.mask(ends_a_day, others + pd.Timedelta(days=1))
            times = others if len(rest) == len(text) else times.fillna(others)
    return times.dt.tz_localize(None).to_numpy()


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
