"""Numbers such as -999 that stand for a missing value without saying so.

A well-known code that comes again and again, far from all other values, can mean nothing else. A
round number, or a code that comes once, may be real, so a fit asks.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, runs_of
from missingdyn._util.errors import spelled
from missingdyn.readers.names import find_name
from missingdyn.readers.table import GUESSED, Choices, Reading, Table, quoted

# With more than seven nines, single precision would round a fraction to a power of ten.
_NINES = [10**whole - 10.0**-part for whole in range(2, 10) for part in range(max(1, 8 - whole))]
_OTHERS = [9.99, 9.999, 888, 8888, 7777, 32767, 32768, 65535, 2**31 - 1, 2**31]
_CODES = {float(np.float32(code)) for code in (*_NINES, *_OTHERS)}
_HUGE = 1e15  # no measurement is written so large beside ordinary ones
_FLOAT32 = 2e-6  # the relative rounding of a code that was stored in single precision
_SAMPLE = 100_000  # values that suffice to tell the range of the others
# A round number is no code by itself, so it must lie this many times the others' range away.
_FAR_FOR_ROUND = 2.0
_FAR_FOR_CODE = 0.5
_FEWEST_LEVELS = 10  # with fewer distinct values, the variable is a switch or a class
_LONG_STAY = 4  # samples in a row, on average, that suggest a setting and not a dropout
_LEAST_LONE_CODE = 999  # a steady 99.9 could be a humidity
_LARGE_SHARE = 0.25
_LEAST_CODE_OF_AN_INPUT = 9999  # a dose may well be 99 or 999
_NONE = ("none",)


def given_marks(missing: Any) -> tuple[float | str, ...]:
    """The numbers and the words in the option."""
    if isinstance(missing, str):
        missing = missing.split(",")
    marks: list[float | str] = []
    for mark in np.atleast_1d(np.array(missing, dtype=object)):
        try:
            marks.append(float(mark))
        except ValueError:
            marks.append(mark.strip())
    if [str(mark).lower() for mark in marks] == ["none"]:
        return _NONE
    return tuple(marks)


def marks_for(reading: Reading) -> tuple[list[float], list[str]] | None:
    """The numbers and the words that are known to mark a missing value; None if nothing does."""
    marks = given_marks(reading.missing)
    if marks == _NONE or (not marks and reading.usual.missing == _NONE):
        return None
    if reading.usual.missing != _NONE:
        marks += reading.usual.missing
    words = [mark for mark in marks if isinstance(mark, str)]
    return [mark for mark in marks if not isinstance(mark, str)], words


def masked(tables: Sequence[Table], reading: Reading) -> list[Table]:
    """Mask the known marks, and the numbers that are clearly sentinels in the record as a whole."""
    marks = marks_for(reading)
    if marks is None:
        return [replace(table, sentinels="none").with_choices(missing=_NONE) for table in tables]
    parts = [table.holding(table.dataset.copy()) for table in tables]
    holders: dict[Any, list[xr.Dataset]] = {}
    for part in parts:
        declared: Any = (
            [] if part.declared_missing is None else np.atleast_1d(part.declared_missing)
        )
        for name, variable in part.dataset.data_vars.variables.items():
            if (
                part.sentinels != "none"
                and variable.dtype.kind in "iuf"
                and "time" in variable.dims
            ):
                holders.setdefault(name, []).append(part.dataset)
                known = known_sentinels(reading.usual, str(name))
                _mask(part.dataset, name, [*marks[0], *declared, *known])
    guesses: dict[float, dict[str, int]] = {}
    for name, having in holders.items():
        values = _end_to_end(having, name)
        real = [mark for own, mark, _ in reading.usual.sentinels if own == str(name)]
        # A file may use a second code, such as -999 beside -9999.
        while (mark := _sure_code(values, real, reading.is_input(name))) is not None:
            guesses.setdefault(mark, {})[str(name)] = int((values == mark).sum())
            values = without(values, [mark])
            for dataset in having:
                _mask(dataset, name, [mark])
                if 0 < mark < _LEAST_CODE_OF_AN_INPUT:
                    dataset.variables[name].attrs[GUESSED] = f"{mark:.7g}"
    sentinels = tuple((name, mark, True) for mark, names in guesses.items() for name in names)
    first = parts[0].with_choices(missing=given_marks(reading.missing), sentinels=sentinels)
    notes = (
        f"took {mark:.7g} in {quoted(list(counts))} for a missing value ({sum(counts.values())} "
        f"times); if it is real, give {spelled('missing', 'none')}"
        for mark, counts in guesses.items()
    )
    return [first.noted(*notes), *parts[1:]]


def known_sentinels(choices: Choices, name: str) -> list[float]:
    """The numbers that were found to mark a missing value in one variable."""
    return [mark for own, mark, is_gap in choices.sentinels if is_gap and find_name(own, [name])]


def _mask(dataset: xr.Dataset, name: Any, marks: Sequence[float]) -> None:
    variable = dataset.variables[name]
    values = without(variable.values, marks)
    if values is not variable.values:
        dataset[name] = variable.copy(data=values)


def without(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    """With NaN for the marks; the same array if it has none of them."""
    for mark in marks:
        found = np.isclose(values, mark, rtol=_FLOAT32, atol=0)
        if found.any():
            values = np.where(found, np.nan, values)
    return values


def _end_to_end(datasets: Sequence[xr.Dataset], name: Any) -> np.ndarray:
    arrays = [dataset.variables[name].values for dataset in datasets]
    return arrays[0] if len(arrays) == 1 else np.concatenate([each.ravel() for each in arrays])


def _sure_code(values: np.ndarray, real: Sequence[float], is_input: bool) -> float | None:
    for mark in _outlying(values):
        may_be_a_dose = is_input and 0 < mark < _LEAST_CODE_OF_AN_INPUT
        if _is_code(mark) and mark not in real and not may_be_a_dose and (values == mark).sum() > 1:
            return mark
    return None


def doubtful(values: Floats, is_input: bool = False) -> float | None:
    """A number that is left in the data, though it may mark a missing value."""
    for mark in _outlying(values):
        found = (values == mark).ravel()
        is_real = found.sum() == 1 or (is_input and mark > 0) or _is_level(found, mark)
        if _is_code(mark) or not is_real:
            return mark
    return None


def _is_level(found: np.ndarray, mark: float) -> bool:
    """Whether it looks like the "on" of a switch, which lasts and is rarely negative."""
    lasts = found.sum() >= _LONG_STAY * len(runs_of(found))
    return bool(lasts and mark > 0) or bool(found.mean() > _LARGE_SHARE and (lasts or mark > 0))


def _is_code(value: float) -> bool:
    return abs(value) >= _HUGE or float(np.float32(abs(value))) in _CODES


def _is_round(value: float) -> bool:
    """At most two digits before the zeros, or one digit repeated. Zero is real far too often."""
    if value == 0 or value % 1:
        return False
    digits = str(int(abs(value)))
    return len(digits.rstrip("0")) <= 2 or len(set(digits)) == 1


def _outlying(values: np.ndarray) -> list[float]:
    """The extremes that are codes or round numbers, and lie far from all other values."""
    if not values.size:
        return []
    extremes = {float(f.reduce(values, axis=None)) for f in (np.fmin, np.fmax)}
    marks = [v for v in sorted(extremes) if isfinite(v) and (_is_code(v) or _is_round(v))]
    if not marks:
        return []
    finite = values[np.isfinite(values)].astype(float)
    found = []
    is_code = np.isin(np.abs(finite).clip(max=_HUGE).astype("f4"), list(_CODES))
    for mark in marks:
        others = finite[(finite != mark) & ~is_code]
        if not len(others) and _is_code(mark) and (mark < 0 or mark >= _LEAST_LONE_CODE):
            found.append(mark)  # the column holds nothing else
        elif len(others):
            sample = others[:: 1 + len(others) // _SAMPLE]
            gap = np.abs(others - mark).min()
            if _is_code(mark):
                low, high = np.quantile(sample, [0.02, 0.98])
                far = gap > max(_FAR_FOR_CODE * (high - low), 1e-3 * abs(mark))
            else:
                varied = len(np.unique(sample)) >= _FEWEST_LEVELS
                far = varied and gap > _FAR_FOR_ROUND * np.ptp(others)
            if far:
                found.append(mark)
    return found
