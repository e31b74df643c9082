"""A model's clock, which the training data set, and the timeline of any record on it.

The timeline keeps the times in the data's own calendar, and gives those that follow them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from math import isfinite
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.netcdf import described, part, require, stored
from missingdyn.data.time_step import (
    BUSINESS_DAYS,
    EVEN,
    MONTHS,
    SECONDS,
    Step,
    counts_of,
    dates_after,
    seconds_since_first,
    unit_of,
)
from missingdyn.readers.dates import UTC, WALL, in_a_unit_that_lasts, on_the_wall, wall_times
from missingdyn.readers.in_memory import EXACT_INTEGERS

STANDARD = "standard"
UNKNOWN = "unknown"  # formats 1 and 2 stored neither the calendar nor the zone
UNTIMED = (
    "the data have no times, so each trajectory is taken to begin at time 0, as the training data "
    "did. If one begins later, give it a time axis"
)
_CALENDARS = {
    "gregorian": STANDARD,
    "proleptic_gregorian": STANDARD,
    "365_day": "noleap",
    "366_day": "all_leap",
}
_DAYS_IN_A_YEAR = {"noleap": 365, "all_leap": 366, "360_day": 360}
_GREGORIAN_YEAR = 365.2425
_EPOCH = np.datetime64("1970-01-01")
_SECOND = np.timedelta64(1, "s")


@part("clock")
@dataclass(frozen=True)
class Clock:
    """It ticks once a step, from the first training sample. A *position* counts those ticks.

    Attributes:
        dt: The length of a step in the drift's unit of time.
        step: The same in the data's unit; None if the training data had no times.
        origin: The time of position 0 in the step's unit. Dates count from 1970.
        slack: How many steps the training times strayed from the ticks; None if that is not known.
        calendar: None if the times are numbers.
        epoch: What numbers count from, if their units said so.
        zone: The time zone. With one, `origin` is in UTC.
        shifts: Where the training data showed daylight saving. Each pair is a time on the wall,
            and how far the wall was ahead of this clock from then on, both in seconds.
    """

    dt: float = stored("dt")
    step: Step | None = stored("step", default=None)
    origin: float = stored("origin", default=0.0)
    slack: float | None = stored("slack", default=None)
    calendar: str | None = stored("calendar", default=None)
    epoch: str | None = stored("epoch", default=None)
    zone: str | None = stored("zone", default=None)
    shifts: tuple[tuple[float, float], ...] = stored("shifts", default=())

    @classmethod
    def set_by(cls, dataset: xr.Dataset, counts: Ints, step: Step | None, dt: float) -> "Clock":
        """The clock of a trajectory whose samples lie `counts` steps after its first."""
        if step is None:
            return cls(dt, slack=0.0)
        time = dataset["time"].variable
        origin = float(_since(0.0, time[:1], step.unit)[0])
        slack = float(np.abs(_since(origin, time, step.unit) / step.size - counts).max())
        slack = 0.0 if step.counts_by_frequency else slack
        zone = time.attrs.get("time_zone")
        shifts = _shifts_in(dataset)
        return cls(dt, step, origin, slack, calendar_of(time), _epoch_of(time), zone, shifts)

    @property
    def tick(self) -> Step:
        """The step that later times must have."""
        return self.step or Step(self.dt)

    @property
    def origin_time(self) -> float:
        """The origin in the unit of `dt`."""
        return self.origin / self.tick.size * self.dt

    @property
    def zero(self) -> float:
        """The time at which it reads 0: the origin for dates, while numbers read as they are."""
        return self.origin_time if self.calendar else 0.0

    def readings(self, positions: Floats) -> Floats:
        """The time t that cycles, a trend and the drift see."""
        return (self.origin_time - self.zero) + positions * self.dt

    def positions(self, dataset: xr.Dataset, counts: Ints, step: Step) -> Floats:
        """Each sample is placed by its own time, so it lands alike in a short file and a long one.

        A time that misses a tick by no more than rounding or jitter is taken to be on it.
        """
        exact = self.exact_positions(dataset, step)
        return self.snapped(exact, np.abs(np.diff(exact) - np.diff(counts)).max(initial=0.0))

    def exact_positions(self, dataset: xr.Dataset, step: Step) -> Floats:
        time = dataset["time"].variable
        if step.counts_by_frequency:
            origin = _EPOCH + round(self.origin * SECONDS[step.unit]) * _SECOND
            counts = counts_of(time.values, origin, str(step.frequency))
            if counts is not None:
                return counts.astype(float)
        elapsed = _since(self.origin, time, step.unit)
        if step.unit in SECONDS:
            elapsed += self._daylight_saving(dataset) / SECONDS[step.unit]
        return elapsed / step.size

    def snapped(self, exact: Floats, stray: float) -> Floats:
        """`stray` is how many steps the times miss their own even places by."""
        if self.slack is None:
            return exact
        on_a_tick = np.abs(exact - exact.round()) <= EVEN + self.slack + stray
        return np.where(on_a_tick, exact.round(), exact)

    def misfit(self, dataset: xr.Dataset) -> str | None:
        """Why the data cannot be placed on this clock, with the remedy; None if they can."""
        time = dataset["time"].variable if "time" in dataset.coords else None
        if time is None and self.step is None:
            return None
        if time is None or bool(calendar_of(time)) != bool(self.calendar):
            kind = "dates" if self.calendar else "times as numbers"
            return f"it was fitted to data with {kind}. Give data with the same kind of time axis"
        if self.calendar == UNKNOWN:
            return None
        calendar = calendar_of(time)
        epoch = _epoch_of(time)
        zone = time.attrs.get("time_zone")
        if calendar != self.calendar and self.tick.unit not in MONTHS:
            return (
                f"its calendar is {self.calendar}, while that of the data is {calendar}. Convert "
                "the data, as xarray's convert_calendar does"
            )
        if epoch and self.epoch and epoch != self.epoch:
            return (
                f"its times count from {self.epoch}, while those of the data count from {epoch}. "
                "Convert the data"
            )
        if self.zone and zone is None and time.dtype.kind == "M":
            return (
                f"its times are those of {self.zone}, whose clocks do not show those of the data. "
                f"Read the data with their own {spelled('time_zone')}"
            )
        if self.zone is None and zone not in (None, UTC):
            return (
                f"its times named no zone, while those of the data are in {zone}. Give times "
                f"without a zone, or fit again with {spelled('time_zone')}"
            )
        return None

    def doubt(self, dataset: xr.Dataset) -> str | None:
        """Why the place of the data on this clock may be wrong, with the remedy."""
        if "time" not in dataset.coords:
            return UNTIMED
        if "time_zone" not in dataset["time"].attrs and self.shifts:
            return (
                "the clocks changed for daylight saving in a zone that is not known, so the time "
                f"may be an hour off. Fit with {spelled('time_zone')}"
            )
        return None

    def natural_periods(self) -> dict[str, float]:
        """The year and the day, in steps, where the times tell them."""
        step = self.tick
        if not self.calendar and step.unit != "months":
            return {}
        if step.unit in MONTHS:
            return {"year": 1 / step.size_in("years")}
        if step.counts_by_frequency and step.unit != "days":  # its hours leave out the nights
            return {}
        if step.unit == BUSINESS_DAYS:
            return {"year": _GREGORIAN_YEAR * 5 / 7}
        day = 1 / step.size_in("days")
        return {"year": _DAYS_IN_A_YEAR.get(str(self.calendar), _GREGORIAN_YEAR) * day, "day": day}

    def slowed(self, stride: int) -> "Clock":
        """The clock of every `stride`-th sample."""
        step = self.step and replace(self.step, size=self.step.size * stride)
        return replace(self, dt=self.dt * stride, step=step)

    def check(self) -> None:
        numbers = [self.dt, self.tick.size, self.origin, self.slack or 0.0]
        numbers += [wall + ahead for wall, ahead in self.shifts]
        require(all(map(isfinite, numbers)) and min(self.dt, self.tick.size) > 0, "the clock")
        words = (self.tick.unit, self.calendar, self.epoch, self.zone, self.tick.frequency)
        require(all(isinstance(word, str | None) for word in words), "the clock")

    def _daylight_saving(self, dataset: xr.Dataset) -> float:
        """The seconds that bring the last of some times without a zone onto this clock."""
        time = dataset["time"]
        if time.dtype.kind != "M" or "time_zone" in time.attrs:
            return 0.0
        wall = _seconds(wall_times(dataset)[-1])
        ahead = self.shifts[0][1] if self.shifts else 0.0
        for since, shift in self.shifts:
            if since <= wall:
                ahead = shift
        return float(wall - ahead - _seconds(time.values[-1]))


def calendar_of(time: xr.Variable) -> str | None:
    if time.dtype.kind == "M":
        return STANDARD
    name = getattr(time.values[0], "calendar", None)
    return name and _CALENDARS.get(name, name)


def _epoch_of(time: xr.Variable) -> str | None:
    return str(time.attrs.get("units", "")).partition(" since ")[2].strip() or None


def _seconds(dates: Any) -> Any:
    return (dates - _EPOCH) / _SECOND


def _shifts_in(dataset: xr.Dataset) -> tuple[tuple[float, float], ...]:
    if WALL not in dataset.coords:
        return ()
    wall = wall_times(dataset)
    ahead = (wall - dataset["time"].values) / _SECOND
    changes = np.flatnonzero(np.diff(ahead, prepend=np.inf))
    return tuple((float(_seconds(wall[k])), float(ahead[k])) for k in changes)


def _since(origin: float, time: xr.Variable, unit: str) -> Floats:
    """The time from `origin` to each sample, both in `unit`."""
    values = time.values
    if values.dtype.kind in "iuf":
        own = Step(1, unit_of(time))
        if not own.matches(Step(own.size_in(unit), unit)):
            raise InputError(
                f"Some times are in {own.unit}, and others in {unit}. Convert them to one unit."
            )
        return values.astype(float) * Step(1, unit_of(time)).size_in(unit) - origin
    if unit == BUSINESS_DAYS and values.dtype.kind == "M":
        return np.busday_count(_EPOCH, values.astype("datetime64[D]")).astype(float) - origin
    if unit in MONTHS and values.dtype.kind != "m":
        dates = xr.DataArray(values).dt
        return (12 * (dates.year.values - 1970) + dates.month.values - 1) / MONTHS[unit] - origin
    first = values[0]
    if values.dtype.kind == "O":
        start = (first - type(first)(1970, 1, 1, calendar=first.calendar)).total_seconds()
    else:
        start = _seconds(first) if values.dtype.kind == "M" else first / _SECOND
    # From the first sample on, so that no digits are spent on the distance from 1970.
    length = SECONDS.get(unit, 1.0)
    return (start / length - origin) + seconds_since_first(values) / length


@dataclass(frozen=True)
class Timeline:
    """One entry for each sample of a record.

    Attributes:
        times: Evenly spaced, so in UTC if there is a zone. Without any, they count dt from 0.
        position: On the model's clock, in steps.
        step: None if the data have no times.
        attrs: Those of the time axis.
        wall: What the clocks showed, if the data tell that and no named zone does.
        as_written: Whether the data named no zone, so that outputs show times on the wall too.
    """

    times: np.ndarray
    position: Floats
    step: Step | None
    attrs: dict[str, Any]
    wall: np.ndarray | None = None
    as_written: bool = True

    @classmethod
    def of(
        cls, dataset: xr.Dataset, position: Floats, step: Step | None, as_written: bool
    ) -> "Timeline":
        time = dataset["time"]
        wall = dataset[WALL].values if WALL in dataset.coords else None
        return cls(time.values, position, step, dict(time.attrs), wall, as_written)

    @classmethod
    def joined(
        cls, parts: Sequence["Timeline"], readings: Callable[[Floats], Floats]
    ) -> "Timeline":
        """End to end. If their times are of different kinds, the clock's `readings` stand in."""
        if len(parts) == 1:
            return parts[0]
        first = parts[0]
        position = np.concatenate([part.position for part in parts])
        kinds = {
            (part.times.dtype.kind in "iuf" or part.times.dtype.kind, part.step) for part in parts
        }
        if len(kinds) > 1:
            return cls(readings(position), position, None, {})
        times = np.concatenate([part.times for part in parts])
        if any(part.zone != first.zone for part in parts):
            return cls(times, position, first.step, {"time_zone": UTC}, as_written=False)
        shifted = any(part.wall is not None for part in parts)
        if shifted:
            wall = np.concatenate([part.local(part.times) for part in parts])
        else:
            wall = None
        return replace(first, times=times, position=position, wall=wall)

    def at(self, index: Ints | slice) -> "Timeline":
        wall = None if self.wall is None else self.wall[index]
        return replace(self, times=self.times[index], position=self.position[index], wall=wall)

    def labels(self, times: np.ndarray, dims: Any) -> xr.Variable:
        """Some of `times`, or later ones, in the form in which the user gave them."""
        if times.dtype.kind in "iuf":
            # Units that could not be decoded on the way in would stop xarray opening the output.
            units, _, epoch = str(self.attrs.get("units", "")).partition(" since ")
            labels = described(dims, times, "time", units)
            labels.attrs |= {"epoch": epoch} if epoch else {}
            return labels
        if self.as_written:
            return xr.Variable(dims, self.local(times))
        return xr.Variable(dims, times, {"time_zone": self.zone} if self.zone else {})

    @property
    def zone(self) -> str | None:
        """The zone whose clocks differ from `times`, if there is one."""
        zone = self.attrs.get("time_zone", UTC)
        if zone == UTC and self.wall is None:
            return None
        return zone

    def local(self, times: np.ndarray) -> np.ndarray:
        """What the clocks show at these times."""
        if self.wall is None:
            return on_the_wall(times, self.attrs.get("time_zone", UTC))
        order = np.argsort(self.times, kind="stable")
        sample = np.maximum(np.searchsorted(self.times[order], times, "right") - 1, 0)
        return times + (self.wall - self.times)[order[sample]]

    def steps_to(self, other: "Timeline", index: int) -> Floats:
        """From one of these samples to each of the other's, which otherwise follow it."""
        if not (self.step and other.step):
            return 1 + other.position - other.position[0]
        return other.position - self.position[index]

    def after(self, index: Ints, leads: Ints, dt: float) -> np.ndarray:
        """The time at each lead from each sample, (sample, lead)."""
        starts = self.times[index][:, None]
        step = self.step or Step(dt)
        if starts.dtype.kind in "iuf":
            size = step.size_in(unit_of(xr.Variable((), 0, self.attrs)))
            is_long = starts.dtype.kind != "f" and np.abs(starts).max() >= EXACT_INTEGERS
            return starts + leads * (round(size) if is_long else size)
        if starts.dtype.kind == "O":
            if step.unit in MONTHS:
                months = leads * round(step.size * MONTHS[step.unit])
                return np.array([[_later_month(each, k) for k in months] for each in starts[:, 0]])
            seconds = leads * step.size * SECONDS.get(step.unit, 1.0)
            return starts + np.array([timedelta(seconds=s) for s in seconds])
        return self._dates_after(index, leads, step)

    def _dates_after(self, index: Ints, leads: Ints, step: Step) -> np.ndarray:
        """In the unit of the data's own dates, unless the last one lies beyond what that holds."""
        own = self.times[index][:, None]
        starts = in_a_unit_that_lasts(own)
        if step.frequency:
            dates = dates_after(starts[:, 0], leads, step.frequency)
        elif step.unit in MONTHS:
            dates = self._months_after(index, starts, leads * round(step.size * MONTHS[step.unit]))
        elif step.unit == BUSINESS_DAYS:
            days = starts.astype("datetime64[D]")
            dates = starts + (np.busday_offset(days, leads) - days)
        else:
            dates = _seconds_after(starts, leads * step.size * SECONDS.get(step.unit, 1.0))
        if starts.dtype == own.dtype:
            return dates
        latest = dates.max().astype(f"{dates.dtype.char}8[s]").astype(float)
        if latest * 1e9 < 2**63:
            return dates.astype(own.dtype)
        return dates

    def _months_after(self, index: Ints, starts: np.ndarray, months: Ints) -> np.ndarray:
        month = starts.astype("datetime64[M]")
        day = starts.astype("datetime64[D]")
        last_days = (month + months + 1).astype("datetime64[D]") - 1
        days = np.minimum((month + months).astype("datetime64[D]") + (day - month), last_days)
        is_month_end = (self.times.astype("datetime64[D]") + 1).astype("datetime64[M]") > self.times
        # The 30th of June ends its month by chance, unless the sample before did too.
        keeps_to_ends = is_month_end[index] & is_month_end[np.maximum(index - 1, 0)]
        return np.where(keeps_to_ends[:, None], last_days, days) + (starts - day)


def _seconds_after(starts: np.ndarray, seconds: Floats) -> np.ndarray:
    needs_nanoseconds = (seconds[:2] * 1e6 % 1 > 1e-3).any() or "[ns]" in starts.dtype.name
    if needs_nanoseconds:
        unit, per_second = ("ns", 1e9)
    else:
        unit, per_second = ("us", 1e6)
    latest = starts.max().astype(f"{starts.dtype.char}8[s]").astype(float) + seconds.max()
    if latest * per_second >= 2**63:
        raise InputError(
            f"The last date lies beyond those that NumPy holds in {unit}. Lower "
            f"{spelled('steps')}, or give the times as numbers."
        )
    return starts + np.round(seconds * per_second).astype(f"timedelta64[{unit}]")


def _later_month(date: Any, months: int) -> Any:
    year, month = divmod(12 * date.year + date.month - 1 + int(months), 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(date.day, first.daysinmonth))


def clock_of_format_2(fields: dict[str, Any], dt: float) -> Any:
    """Take out the fields of a clock that format 2 had, and join them."""
    step = fields.pop("step", None)
    dated = fields.pop("dated", False)
    if "preparation" in fields:
        origin = fields["preparation"]["fields"].pop("origin", 0.0)
    else:
        origin = 0.0
    size = step["fields"]["size"] if step else dt
    clock = {"dt": dt, "step": step, "origin": origin / dt * size}
    return {"part": "clock", "fields": clock | {"calendar": UNKNOWN if dated else None}}
