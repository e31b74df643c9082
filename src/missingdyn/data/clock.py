"""A model's clock. The training data set it, and every later file is placed on it."""

from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data import frequencies
from missingdyn.data.steps import (
    BUSINESS_DAYS,
    EVEN,
    MONTHS,
    SECONDS,
    Step,
    seconds_since_first,
    unit_of,
)
from missingdyn.files import local_time
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.errors import spelled
from missingdyn.support.schema import part, require, stored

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
            counts = frequencies.counts_of(time.values, origin, str(step.frequency))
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
        if self.zone is None and zone not in (None, local_time.UTC):
            return (
                f"its times named no zone, while those of the data are in {zone}. Give times "
                f"without a zone, or fit again with {spelled('time_zone')}"
            )
        return None

    def doubt(self, dataset: xr.Dataset) -> str | None:
        """Why the place of the data on this clock may be wrong, with the remedy."""
        if "time" not in dataset.coords:
            return UNTIMED
        if "time_zone" not in dataset["time"].attrs and (
            self.shifts or local_time.WALL in dataset.coords
        ):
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
        wall = _seconds(local_time.wall_times(dataset)[-1])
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
    if local_time.WALL not in dataset.coords:
        return ()
    wall = local_time.wall_times(dataset)
    ahead = (wall - dataset["time"].values) / _SECOND
    changes = np.flatnonzero(np.diff(ahead, prepend=np.inf))
    return tuple((float(_seconds(wall[k])), float(ahead[k])) for k in changes)


def _since(origin: float, time: xr.Variable, unit: str) -> Floats:
    """The time from `origin` to each sample, both in `unit`."""
    values = time.values
    if values.dtype.kind in "iuf":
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
