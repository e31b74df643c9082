"""Time zones and daylight saving.

Samples less than a day apart are evenly spaced in UTC, so they are held in UTC with their zone
beside them. Daily and longer ones are evenly spaced on the calendar, so they keep their local date.
"""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.notes import noted, source_of
from missingdyn.support.errors import InputError, spelled

_HOUR = np.timedelta64(1, "h")
_SHORTEST_DAY = 23 * _HOUR
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
_LAST_HOUR_OF_CHANGE = 4  # clocks are moved in the night from Saturday to Sunday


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
    return xr.Variable(dim, utc, {} if (utc == local).all() else {"time_zone": zone})


def from_index(index: pd.DatetimeIndex, dim: str) -> xr.Variable:
    utc, local = (each.to_numpy() for each in (index.tz_convert(None), index.tz_localize(None)))
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    return zoned(utc, local, name or index.dropna()[-1].strftime("%z"), dim)


def with_even_clock(dataset: xr.Dataset, zone: str | None) -> xr.Dataset:
    """Undo daylight saving in times that name no zone."""
    time = dataset.coords.get("time") if "time" in dataset.coords else None
    if time is None or time.dtype.kind != "M" or time.size < 3:
        return dataset
    if "time_zone" in time.attrs:
        return dataset.assign_coords(time=time.assign_attrs(time_zone=zone)) if zone else dataset
    if zone is None:
        return _without_clock_changes(dataset)
    tz = zone_named(zone)
    try:
        index = pd.DatetimeIndex(time.values).tz_localize(tz, ambiguous="infer")
    except Exception as error:  # its type depends on the version of pandas
        raise InputError(
            f"{source_of(dataset)}: the times are not those of {zone} ({error}). "
            f"Give another {spelled('time_zone')}."
        ) from error
    return dataset.assign_coords(time=from_index(index, "time"))


def _without_clock_changes(dataset: xr.Dataset) -> xr.Dataset:
    times = dataset["time"].values
    steps = np.diff(times)
    usual = np.sort(steps)[len(steps) // 2]
    if np.isnat(usual) or abs(usual) > _HOUR:
        return dataset
    shifted, changes = times.copy(), []
    for at in np.flatnonzero(np.abs(steps - usual) == _HOUR) + 1:
        date = pd.Timestamp(times[at])
        on_sunday_night = date.day_of_week == 6 and date.hour <= _LAST_HOUR_OF_CHANGE
        if on_sunday_night and date.month in _MONTHS_OF_CHANGE:
            shifted[:at] += steps[at - 1] - usual  # the last rows keep their times
            changes.append(str(date.date()))
    if not changes:
        return dataset
    note = (
        f"took the jump of an hour on {', '.join(changes[:3])} for daylight saving; otherwise give "
        f"{spelled('time_zone', 'UTC')}"
    )
    return noted(dataset.assign_coords(time=shifted), note)
