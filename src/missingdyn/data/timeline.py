"""The times of a record's samples, in the data's own calendar, and the times that follow them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data import frequencies
from missingdyn.data.steps import BUSINESS_DAYS, MONTHS, SECONDS, Step, unit_of
from missingdyn.files.containers import EXACT_INTEGERS
from missingdyn.files.dates import in_a_unit_that_lasts
from missingdyn.files.local_time import UTC, on_the_wall
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.storage import described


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
        guessed = any(t.wall is not None and "time_zone" not in t.attrs for t in (self, other))
        if not guessed:
            return other.position - self.position[index]
        # Each file has undone daylight saving for itself, so only their walls can be compared.
        here = self.local(self.times)[index]
        there = other.local(other.times)
        nearest = np.abs(there - here).argmin()
        between = (there[nearest] - here) / np.timedelta64(1, "s") / self.step.size_in("seconds")
        return other.position - other.position[nearest] + between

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
            dates = frequencies.dates_after(starts[:, 0], leads, step.frequency)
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
