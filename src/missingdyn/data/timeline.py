"""The times of a record's samples, in the data's own calendar, and the times that follow them."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.local_time import zone_named
from missingdyn.data.steps import BUSINESS_DAYS, MONTHS, SECONDS, Step
from missingdyn.support.arrays import Floats, Ints

_DAYS_IN_A_YEAR = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}
_GREGORIAN_YEAR = 365.2425
_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True)
class Timeline:
    """`position` counts steps from a fixed epoch, so that it means the same in every file.

    `step` is None if the data have no times; then `times` counts from 0 in the unit of dt.
    """

    times: np.ndarray
    position: Floats
    step: Step | None
    attrs: dict[str, Any]

    @property
    def dated(self) -> bool:
        return self.times.dtype.kind in "MO"

    def labels(self, times: np.ndarray, dims: Any) -> xr.Variable:
        attrs = {"time_zone": self.attrs["time_zone"]} if "time_zone" in self.attrs else {}
        if times.dtype.kind in "iuf":
            # Units that could not be decoded on the way in would stop xarray opening the output.
            units, _, epoch = str(self.attrs.get("units", "1")).partition(" since ")
            attrs |= {"units": units} | ({"epoch": epoch} if epoch else {})
        return xr.Variable(dims, times, attrs)

    def after(self, index: Ints, leads: Ints, dt: float) -> np.ndarray:
        """The time at each lead from each sample, (sample, lead)."""
        starts, step = self.times[index][:, None], self.step or Step(dt)
        if starts.dtype.kind in "iuf":
            months = step.unit == "years" and str(self.attrs.get("units")).startswith("month")
            return starts + leads * step.size * (MONTHS["years"] if months else 1)
        if step.unit in MONTHS:
            return self._months_after(starts, leads * round(step.size * MONTHS[step.unit]))
        if step.unit == BUSINESS_DAYS:
            days = starts.astype("datetime64[D]")
            return starts + (np.busday_offset(days, leads) - days)
        seconds = leads * step.size * SECONDS.get(step.unit, 1.0)
        if starts.dtype.kind == "O":
            return starts + np.array([timedelta(seconds=s) for s in seconds])
        unit, per_second = ("ns", 1e9) if (seconds * 1e6 % 1 > 1e-3).any() else ("us", 1e6)
        return starts + np.round(seconds * per_second).astype(f"timedelta64[{unit}]")

    def local(self, times: np.ndarray) -> np.ndarray | None:
        """What the clocks of the data's zone show at these UTC times; None without a zone."""
        if "time_zone" not in self.attrs:
            return None
        utc = pd.DatetimeIndex(times.ravel(), tz="UTC")
        shown = utc.tz_convert(zone_named(self.attrs["time_zone"])).tz_localize(None)
        return shown.to_numpy().reshape(times.shape)

    def natural_periods(self) -> dict[str, float]:
        """The year and the day, in steps, where the times tell them."""
        step = self.step
        if step is None or not (self.dated or step.unit == "months"):
            return {}
        if step.unit in MONTHS:
            return {"year": MONTHS["years"] / (step.size * MONTHS[step.unit])}
        if step.unit == BUSINESS_DAYS:
            return {"year": _GREGORIAN_YEAR * 5 / 7}
        day = SECONDS["days"] / (step.size * SECONDS[step.unit])
        year = _DAYS_IN_A_YEAR.get(getattr(self.times[0], "calendar", ""), _GREGORIAN_YEAR)
        return {"year": year * day, "day": day}

    def _months_after(self, starts: np.ndarray, months: Ints) -> np.ndarray:
        if starts.dtype.kind == "O":
            return np.array([[_later_month(start, k) for k in months] for start in starts[:, 0]])
        month, day = starts.astype("datetime64[M]"), starts.astype("datetime64[D]")
        last_days = (month + months + 1).astype("datetime64[D]") - 1
        days = np.minimum((month + months).astype("datetime64[D]") + (day - month), last_days)
        is_month_end = (self.times.astype("datetime64[D]") + 1).astype("datetime64[M]") > self.times
        return (last_days if is_month_end.all() else days) + (starts - day)


def _later_month(date: Any, months: int) -> Any:
    year, month = divmod(12 * date.year + date.month - 1 + int(months), 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(date.day, first.daysinmonth))


def position_of(time: Any, step: Step, attrs: dict[str, Any]) -> float:
    """How many steps one time lies after the epoch."""
    if isinstance(time, np.datetime64):
        if step.unit == BUSINESS_DAYS:
            return float(np.busday_count(_EPOCH, time.astype("datetime64[D]")))
        months = time.astype("datetime64[M]").astype(float)
        seconds = (time - _EPOCH) / np.timedelta64(1, "s")
    elif isinstance(time, np.timedelta64):
        months, seconds = 0.0, time / np.timedelta64(1, "s")
    elif hasattr(time, "calendar"):
        months = 12 * (time.year - 1970) + time.month - 1
        seconds = (time - type(time)(1970, 1, 1, calendar=time.calendar)).total_seconds()
    else:
        in_months = step.unit == "years" and str(attrs.get("units")).startswith("month")
        return float(time) / step.size / (MONTHS["years"] if in_months else 1)
    if step.unit in MONTHS:
        return float(months / (step.size * MONTHS[step.unit]))
    return float(seconds / (step.size * SECONDS.get(step.unit, 1.0)))
