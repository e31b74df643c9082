"""Times written as text, as packed numbers such as 197901, or across several columns."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from missingdyn.errors import InputError
from missingdyn.readers.cells import CLOCK, DATE

_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d),?"


def _mostly(values: np.ndarray, pattern: re.Pattern[str]) -> bool:
    if values.ndim != 1 or values.dtype.kind not in "OSU":
        return False
    sample = values[:: 1 + len(values) // 50].astype(str)
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample)


def are_dates(values: np.ndarray) -> bool:
    return _mostly(values, DATE)


def are_clock_times(values: np.ndarray) -> bool:
    return _mostly(values, re.compile(CLOCK, re.IGNORECASE))


def parse(cells: np.ndarray, order: str | None, where: str) -> np.ndarray:
    """UTC times; NaT for a cell that is none."""
    text = pd.Series(cells.astype(str))
    if not text.str.match(_YEAR_LAST).any():
        return _parse_unambiguous(text)

    def year_first(match: re.Match[str], day: int) -> str:
        year = int(match[3]) + (0 if len(match[3]) == 4 else 1900 if int(match[3]) > 68 else 2000)
        month = int(match[3 - day])
        return f"{year:04}-{month:02}-{int(match[day]):02}" if month <= 12 else "invalid"

    readings = {
        name: _parse_unambiguous(
            text.str.replace(_YEAR_LAST, lambda m, day=day: year_first(m, day), regex=True)
        )
        for name, day in (("day-first", 1), ("month-first", 2))
        if order in (None, name)
    }
    best, *other = sorted(readings.values(), key=lambda times: np.isnat(times).sum())
    if other and np.isnat(best).sum() == np.isnat(other[0]).sum():
        differing = np.flatnonzero((best != other[0]) & ~np.isnat(best))
        if len(differing):
            raise InputError(
                f"{where}: the date {text[differing[0]]!r} can be read in two ways. "
                "Give --dates day-first or --dates month-first."
            )
    return best


def _parse_unambiguous(text: pd.Series) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        rest = times.isna() & ~text.str.startswith("invalid")
        if rest.any():
            times[rest] = pd.to_datetime(text[rest], format="mixed", utc=True, errors="coerce")
    return times.dt.tz_localize(None).to_numpy()


def from_parts(parts: Mapping[str, np.ndarray]) -> np.ndarray:
    """From columns `year`, `month` and, if there, `day`, `hour`, `minute` and `second`."""
    return pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce").to_numpy()


def unpacked(values: np.ndarray) -> np.ndarray | None:
    """The dates, if every number is of the form YYYYMM, YYYYMMDD or YYYYMMDDhh[mm]."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or (values % 1).any():
        return None
    digits = len(str(int(values[0])))
    pattern = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}.get(digits)
    if pattern is None or not 1500 <= int(str(int(values[0]))[:4]) <= 2500:
        return None
    times = pd.to_datetime(values.astype(np.int64).astype(str), format=pattern, errors="coerce")
    return None if times.isna().any() else times.to_numpy()
