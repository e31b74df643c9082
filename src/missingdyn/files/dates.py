"""Times written as text, as packed numbers such as 197901, or across several columns."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files.cells import CLOCK, DATE, DOTTED_CLOCK
from missingdyn.files.local_time import UTC, WALL, zoned
from missingdyn.support.errors import InputError, spelled

_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d),?"


_OFFSET = r"(?<=\d) ?([+-]\d\d:?\d\d)$"
_SAMPLED_CELLS = 50
_CENTURY_PIVOT = 68  # as in POSIX, the year 69 is 1969 and the year 68 is 2068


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


def parse(cells: np.ndarray, order: str | None, where: str) -> xr.Variable:
    """The times, with NaT for a cell that is none.

    If their offsets from UTC vary, the attribute `WALL` has them as they were written.
    """
    text = pd.Series(cells if cells.dtype.kind == "O" else cells.astype(str), dtype=object)
    sample = _sample(cells)
    if any(re.search(rf"[ Tt_]{DOTTED_CLOCK}$", cell) for cell in sample):
        text = text.str.replace(rf"[ Tt_]{DOTTED_CLOCK}$", _with_colons, regex=True)
    if any(re.match(_YEAR_LAST, cell) for cell in sample):
        utc = _parse_year_last(text, order, where)
    else:
        utc = _parse_unambiguous(text)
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


def _with_colons(match: re.Match[str]) -> str:
    return " " + match[0][1:].replace(".", ":")


def _parse_year_last(text: pd.Series, order: str | None, where: str) -> np.ndarray:
    def reordered(day: int, month: int) -> np.ndarray:
        def year_first(match: re.Match[str]) -> str:
            if int(match[month]) > 12:
                return "invalid"
            year = int(match[3]) if len(match[3]) == 4 else full_year(int(match[3]))
            return f"{year:04}-{int(match[month]):02}-{int(match[day]):02}"

        return _parse_unambiguous(text.str.replace(_YEAR_LAST, year_first, regex=True))

    places = {"day-first": (1, 2), "month-first": (2, 1)}
    readings = [reordered(*places[name]) for name in places if order in (None, name)]
    best, *other = sorted(readings, key=lambda times: np.isnat(times).sum())
    if other and np.isnat(best).sum() == np.isnat(other[0]).sum():
        differing = np.flatnonzero((best != other[0]) & ~np.isnat(best))
        if len(differing):
            raise InputError(
                f"{where}: the date {text[differing[0]]!r} can be read in two ways. "
                f"Give {spelled('dates', 'day-first')} or {spelled('dates', 'month-first')}."
            )
    return best


def _parse_unambiguous(text: pd.Series) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        rest = text[times.isna()]
        rest = rest[~rest.astype(str).str.startswith("invalid")]
        if len(rest):
            others = pd.to_datetime(rest, format="mixed", utc=True, errors="coerce")
            times = others if len(rest) == len(text) else times.fillna(others)
    return times.dt.tz_localize(None).to_numpy()


def time_of_day(values: np.ndarray) -> np.ndarray:
    """From a column of hours, of hours and minutes as 18.30, or of both as 1830."""
    if np.nanmax(values) > 24:
        values = values / 100
    hundredths = np.round(values % 1 * 100, 6)
    are_minutes = np.nanmax(hundredths) < 60 and set(np.unique(hundredths)) - {0, 25, 50}
    seconds = 3600 * np.floor(values) + 60 * hundredths if are_minutes else 3600 * values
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
