"""The step of a time axis and its gaps. Times that are truly uneven are refused.

Steps may differ in length if they follow a calendar frequency of pandas, such as business hours.
"""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.netcdf import part, stored
from missingdyn.data.layout import canonical
from missingdyn.readers.table import Table

_NOT_INFERRED = ("SMS", "SME")  # pandas can make these, but not tell them
_PLAIN = ("MS", "ME", "QS", "QE", "YS", "YE")  # they are counted without pandas
_SAMPLE = 200
_STEPS_IN_A_MEAN = 384  # whole cycles of leap years, at one or two steps a month
_FEWEST = 6  # dates; fewer would suit several frequencies

SECONDS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
MONTHS = {"years": 12, "months": 1}
BUSINESS_DAYS = "business days"
EVEN = 0.01  # of a step: stamps this close to their places need no remark
_JITTER = 0.15  # of a step: stamps further from their places are not an even series
_LONG_GAP = 10  # steps; after so long a pause a logger may resume at any phase
_SAME_STEP = 2e-3  # the relative difference that float32 times can leave between equal steps
_SHORTEST_MONTH = 27 * SECONDS["days"]
_MEAN_MONTH = 30.44 * SECONDS["days"]
_FEWEST_WEEKENDS = 2  # one missing weekend could be an outage


def offset_of(frequency: str) -> Any:
    """Pandas's names leave out the opening hours, so ours go on as in "bh 08:00-16:00"."""
    name, *hours = frequency.split()
    if not hours:
        return to_offset(name)
    start, end = zip(*(each.split("-") for each in hours), strict=True)
    return pd.offsets.BusinessHour(to_offset(name).n, start=start, end=end)


def frequency_of(times: np.ndarray, stated: str | None) -> str | None:
    """One that the first dates follow exactly, unless those are equally far apart."""
    head = times[:_SAMPLE]
    if times.dtype.kind != "M" or len(head) < _FEWEST or len(np.unique(np.diff(head))) == 1:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        offered = filter(None, (stated, pd.infer_freq(pd.DatetimeIndex(head)), *_NOT_INFERRED))
    for name in offered:
        if name == "B" or offset_of(name).rule_code.partition("-")[0] in _PLAIN:
            return None
        if np.array_equal(pd.date_range(head[0], periods=len(head), freq=offset_of(name)), head):
            if counts_of(times, times[0], name) is not None:
                return name
            return None
    return None


def counts_of(times: np.ndarray, origin: np.datetime64, frequency: str) -> Ints | None:
    """How many steps each date is after the origin; None if any falls between two steps."""
    first = min(origin, times.min())
    last = max(origin, times.max())
    ticks = pd.date_range(first, last, freq=offset_of(frequency))
    places = ticks.get_indexer(pd.DatetimeIndex(np.append(times, origin)))
    if (places < 0).any():
        return None
    return places[:-1] - places[-1]


def dates_after(starts: np.ndarray, leads: Ints, frequency: str) -> np.ndarray:
    """(start, lead)."""
    ticks = pd.date_range(starts.min(), starts.max(), freq=offset_of(frequency))
    ticks = pd.date_range(
        ticks[0], periods=len(ticks) + leads.max(), freq=offset_of(frequency), unit="us"
    )
    return ticks.to_numpy()[ticks.searchsorted(starts)[:, None] + leads]


def usual_seconds(first: np.datetime64, frequency: str) -> float:
    """The length of most steps or, if there is no such, their mean over some years."""
    ticks = pd.date_range(first, periods=_STEPS_IN_A_MEAN + 1, freq=offset_of(frequency)).to_numpy()
    steps: Floats = np.diff(ticks) / np.timedelta64(1, "s")
    return float(np.median(steps) if np.mean(steps == np.median(steps)) > 0.8 else steps.mean())


@part("step")
@dataclass(frozen=True)
class Step:
    """The time between samples. Dates give `unit` as years, months, days, and so on to seconds.

    A `frequency` of pandas says where the dates fall, if their steps differ in length.
    """

    size: float = stored("size")
    unit: str = stored("unit", default="")
    frequency: str | None = stored("frequency", default=None)

    @property
    def counts_by_frequency(self) -> bool:
        """Steps of whole months are counted as months, on whichever day they fall."""
        return self.frequency is not None and self.unit not in MONTHS

    def __str__(self) -> str:
        plural = self.unit in (*SECONDS, *MONTHS, BUSINESS_DAYS)
        if self.size == 1 and plural:
            unit = self.unit.removesuffix("s")
        else:
            unit = self.unit
        return f"{self.size:g} {unit}".strip()

    def size_in(self, unit: str) -> float:
        """A unit that cannot be converted is taken to be this one."""
        for lengths in (SECONDS, MONTHS):
            if self.unit in lengths and unit in lengths:
                return self.size * lengths[self.unit] / lengths[unit]
        return self.size

    def matches(self, other: "Step", error: float = 0.0) -> bool:
        """A step without a unit is taken to be in the other's. `error` is a share of the step."""
        units = {self.unit, other.unit} - {""}
        if len(units) > 1 and not (units <= SECONDS.keys() or units <= MONTHS.keys()):
            return False
        return abs(other.size_in(self.unit) / self.size - 1) <= _SAME_STEP + error


class Spacing(NamedTuple):
    """The step of a time axis, and how many steps each sample lies after the first."""

    step: Step
    counts: Ints  # of steps from the first sample to each
    notes: list[str]

    @property
    def gaps(self) -> Ints:
        """The index of each sample that follows a gap."""
        return np.flatnonzero(np.diff(self.counts) > 1) + 1


class _Numbers(NamedTuple):
    """Times as plain numbers in some unit, which were rounded to `resolution`."""

    values: Floats
    unit: str
    resolution: float = 0.0  # the rounding that their storage allows


def spacing_of(table: Table, usual: Step | None = None, slack: float = 0.0) -> Spacing:
    """The times must rise. Their step is the `usual` one if they cannot be told from that.

    `slack` is how many steps a time may stray, beyond what these times show themselves.
    """
    check_known(table)
    times = table.time.values
    frequency = usual.frequency if usual else None
    if usual is None and table.weekends != "gaps" and (times[1:] > times[:-1]).all():
        frequency = frequency_of(times, table.time.attrs.get("frequency"))
    if frequency is None or times.dtype.kind != "M":
        return _by_length(table, usual, slack)
    counts = counts_of(times, times[0], frequency)
    if counts is None:
        return _by_length(table, usual and replace(usual, frequency=None), slack)
    _check_rising(table, np.diff(counts).astype(float))
    seconds = usual_seconds(times[0], frequency)
    months = round(seconds / _MEAN_MONTH)
    step = _named(seconds, "seconds", table.time)
    if seconds > _SHORTEST_MONTH:
        step = _named(months, "months", table.time)
    if usual is None and seconds < _SHORTEST_MONTH and re.match(r"\d*[BCbc]", frequency):
        _check_weekends(table)
    note = f"took the dates to have pandas's frequency {frequency}"
    return Spacing(usual or replace(step, frequency=frequency), counts, [note])


def _by_length(table: Table, usual: Step | None, slack: float) -> Spacing:
    """Take the typical difference of the times as the step, and count the steps to each row.

    A difference may stray from a whole number of steps by rounding or a little jitter.
    """
    time = table.time
    numbers = _as_numbers(time, table.weekends, usual)
    steps = np.diff(numbers.values)
    _check_rising(table, steps)
    size = _typical(steps)
    likely = usual.size_in(numbers.unit) if usual else size
    printed = _printed_resolution(numbers.values, likely)
    resolution = max(numbers.resolution, printed, 2 * slack * size)
    multiples = np.round(steps / size)
    strays = np.abs(steps - multiples * size)
    strays[multiples >= _LONG_GAP] = 0.0
    allowed = min(max(EVEN * size, 1.1 * resolution), 0.35 * size)
    uneven = (multiples < 1) | (strays > allowed)
    counts = np.append(0, np.cumsum(multiples, dtype=np.int64))
    notes = []
    if uneven.any():
        resolution = 2 * _jitter(numbers.values, counts, size)
        if (multiples < 1).any() or resolution > 2 * _JITTER * size:
            at = int(np.argmax(np.where(multiples < 1, np.inf, strays).round(9))) + 1
            what = (
                f"the times are uneven; {time.values[at]} follows {time.values[at - 1]} by "
                f"{steps[at - 1] / size:.3g} steps of {_named(size, numbers.unit, time)}"
            )
            remedy = f"Resample to an even step, or fit equations with {spelled('unknown')}"
            raise UnevenTimes(_refusal(table, at, what, remedy))
        notes.append(
            f"took the times as even, though they stray by up to {resolution / 2 / size:.0%} "
            "of a step; resample the data if that matters"
        )
    if numbers.unit == BUSINESS_DAYS and usual is None:
        _check_weekends(table)
    stretches = 1 + int((multiples > 1).sum())
    error = max(max(resolution, strays.max()) * stretches / (multiples == 1).sum(), 1e-9 * size)
    measured = _named(size, numbers.unit, time)
    if usual and measured.matches(usual, error / size):
        return Spacing(Step(usual.size, usual.unit or measured.unit), counts, notes)
    return Spacing(_named(_roundest(size, error), numbers.unit, time), counts, notes)


def _check_weekends(table: Table) -> None:
    """A market stands still over a weekend, and a process goes on. An index may say which."""
    if table.weekends is None and "frequency" not in table.time.attrs:
        raise InputError(
            f"{table.name} has no weekends. Give {spelled('weekends', 'skip')} if time stands "
            f"still from Friday to Monday, or {spelled('weekends', 'gaps')} if not."
        )


def typical_step(time: xr.DataArray) -> Step:
    """The median interval of times that may be uneven, to three digits."""
    are_numbers = time.dtype.kind in "iuf"
    if are_numbers:
        numbers = time.values.astype(float)
    else:
        numbers = seconds_since_first(time.values)
    intervals = np.diff(np.unique(numbers))
    size = float(np.median(intervals)) if len(intervals) else 1.0
    step = _named(size, unit_of(time.variable) if are_numbers else "seconds", time)
    return replace(step, size=float(f"{step.size:.3g}"))


class UnevenTimes(InputError):
    """They are valid, but a closure cannot take them."""


def _refusal(table: Table, index: int, what: str, remedy: str) -> str:
    lines = table.dataset.coords.get("line")
    place = f"index {index}" if lines is None else f"line {lines.values[index]}"
    return (
        f"{table.name}, {place}: {what}. {remedy}. Only if the times are wrong, and the rows "
        f"evenly spaced, give {spelled('time', 'none')} and {spelled('dt')}."
    )


def check_known(table: Table) -> None:
    times = table.time.values
    unknown = ~np.isfinite(times) if times.dtype.kind == "f" else pd.isna(times)
    if unknown.any():
        what = "the time is missing or not a valid date"
        raise InputError(_refusal(table, int(unknown.argmax()), what, "Correct it"))


def _check_rising(table: Table, steps: Floats) -> None:
    if (steps <= 0).any():
        at = int(np.argmax(steps <= 0)) + 1
        times = table.time.values
        if steps[at - 1] == 0:
            fault = "is duplicated"
        else:
            fault = f"comes after {times[at - 1]}"
        remedy = (
            f"Name the column that tells trajectories apart with {spelled('runs')}, or fit "
            "equations, which take replicates and rows in any order"
        )
        raise UnevenTimes(_refusal(table, at, f"the time {times[at]} {fault}", remedy))


def _typical(steps: Floats) -> float:
    """The mean of the steps that skip no sample. A quarter of them must be of that kind."""
    usual = np.sort(steps)[(len(steps) - 1) // 4]
    return float(steps[np.abs(steps - usual) < 0.4 * usual].mean())


def _printed_resolution(numbers: Floats, size: float) -> float:
    """The last digit of times that were rounded for print, such as 0.333, 0.667 and 1.000."""
    head = numbers[:10_000]
    places = (p for p in range(8) if np.allclose(head, head.round(p), 0, 10.0 ** (-p - 4)))
    digit = 10.0 ** -next(places, 300)
    step_needs_more_digits = abs(size / digit - round(size / digit)) > 0.02
    if digit < _JITTER * size and step_needs_more_digits:
        return digit
    return 0.0


def _jitter(numbers: Floats, counts: Ints, size: float) -> float:
    """How far the stamps stray from even ones. A change of rate adds up, and so shows here."""
    pauses = np.flatnonzero(np.diff(counts) >= _LONG_GAP) + 1
    stretches = np.split(numbers - counts * size, pauses)
    return max(float(np.ptp(offsets)) / 2 for offsets in stretches)


def _roundest(size: float, error: float) -> float:
    """The step with the fewest digits that is within the error, such as 0.25, or 1 / 12."""
    for digits in range(1, 17):
        decimal = float(f"{size:.{digits}g}")
        per_unit = float(f"{1 / size:.{digits}g}")
        if abs(decimal - size) <= error:
            return decimal
        if per_unit.is_integer() and abs(1 / per_unit - size) <= error:
            return 1 / per_unit
    return size


def _named(size: float, unit: str, time: xr.DataArray) -> Step:
    if unit == "months" and size % 12 == 0:
        return Step(size / 12, "years")
    if unit != "seconds" or time.dtype.kind in "iuf":  # numbers stay in the file's own unit
        return Step(size, unit)
    unit = next((name for name, length in SECONDS.items() if size >= 0.999 * length), "seconds")
    return Step(size / SECONDS[unit], unit)


def _as_numbers(time: xr.DataArray, weekends: str | None, usual: Step | None) -> _Numbers:
    """A few dates can pass for months or for business days, so the `usual` step settles that."""
    values = time.values
    expected = usual.unit if usual else ""
    if values.dtype.kind in "iuf":
        return _plain_numbers(time)
    try:
        seconds = seconds_since_first(values)
        if values.dtype.kind == "m":
            return _Numbers(seconds, "seconds")
        far_apart = np.median(np.diff(seconds)) > _SHORTEST_MONTH
        if far_apart and expected not in SECONDS and np.ptp(time.dt.day.values) <= 3:
            return _Numbers(12.0 * time.dt.year.values + time.dt.month.values, "months")
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"The times are neither numbers nor dates. Name them with {spelled('time')}."
        ) from error
    if weekends is None and expected:
        weekends = "skip" if expected == BUSINESS_DAYS else "gaps"
    if weekends != "gaps" and _are_business_days(values, seconds, weekends == "skip"):
        days = values.astype("datetime64[D]")
        return _Numbers(np.busday_count(days[0], days).astype(float), BUSINESS_DAYS)
    epoch = re.search(r"since\s+(\d+)", str(time.encoding.get("units")))
    if epoch and time.encoding.get("dtype") == np.float32:
        years = np.abs(time.dt.year.values - int(epoch[1])).max() + 1
        return _Numbers(seconds, "seconds", np.finfo("f4").eps * years * 366 * SECONDS["days"])
    return _Numbers(seconds, "seconds")


def seconds_since_first(times: np.ndarray) -> Floats:
    """Of dates in any calendar, or of durations."""
    elapsed = times - times[0]
    if elapsed.dtype.kind == "O":
        elapsed = elapsed.astype("timedelta64[us]")
    return np.asarray(elapsed / np.timedelta64(1, "s"))


def _plain_numbers(time: xr.DataArray) -> _Numbers:
    numbers = time.values.astype(float, copy=False)
    single = time.dtype.kind == "f" and (numbers == numbers.astype(np.float32)).all()
    largest = np.abs(numbers).max()
    resolution = float(np.spacing(np.float32(largest) if single else largest))
    return _Numbers(numbers, unit_of(time.variable), resolution)


def unit_of(time: xr.Variable) -> str:
    """Of times that are numbers; empty if they state none."""
    unit = canonical(str(time.attrs.get("units", "")).split(" since ")[0])
    return unit if re.search(r"[^\W\d]", unit) else ""


def _are_business_days(values: np.ndarray, seconds: Floats, expected: bool) -> bool:
    if values.dtype.kind != "M" or (seconds % SECONDS["days"]).any():
        return False
    days = np.diff(seconds) / SECONDS["days"]
    weekdays_only = bool(np.is_busday(values.astype("datetime64[D]")).all())
    shown = np.median(days) == 1 and (days >= 3).sum() >= _FEWEST_WEEKENDS
    return weekdays_only and (expected or bool(shown))
