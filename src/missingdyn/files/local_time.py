"""Time zones and daylight saving.

Samples less than a day apart are evenly spaced in UTC, so they are held in UTC with their zone
beside them. Daily and longer ones are evenly spaced on the calendar, so they keep their local date.
Where the clocks changed in a zone that is not named, the coordinate `WALL` keeps the rows' times.
"""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.files.notes import noted, source_of
from missingdyn.support.errors import InputError, spelled

UTC = "UTC"
WALL = "local_time"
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
    return xr.Variable(dim, utc, {"time_zone": UTC if zone in ("+00:00", "+0000") else zone})


def from_index(index: pd.DatetimeIndex, dim: str) -> xr.Variable:
    utc, local = (each.to_numpy() for each in (index.tz_convert(None), index.tz_localize(None)))
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    return zoned(utc, local, name or index.dropna()[-1].strftime("%z"), dim)


def wall_times(dataset: xr.Dataset) -> np.ndarray:
    """What the clocks showed at each sample."""
    if WALL in dataset.coords:
        return dataset[WALL].values
    time = dataset["time"]
    return on_the_wall(time.values, time.attrs.get("time_zone", UTC))


def on_the_wall(utc: np.ndarray, zone: str) -> np.ndarray:
    if zone == UTC:
        return utc
    shown = pd.DatetimeIndex(utc.ravel(), tz="UTC").tz_convert(zone_named(zone)).tz_localize(None)
    return shown.to_numpy().reshape(utc.shape)


def has_dates(dataset: xr.Dataset) -> bool:
    """Of the ordinary calendar: no other has time zones."""
    return "time" in dataset.coords and dataset["time"].dtype.kind == "M"


def with_even_clock(dataset: xr.Dataset, zone: str | None) -> xr.Dataset:
    """Undo daylight saving in times that name no zone."""
    if not has_dates(dataset) or not dataset.sizes["time"]:
        return dataset
    time = dataset["time"]
    if zone is None:
        settled = "time_zone" in time.attrs or WALL in dataset.coords
        if settled or time.size < 3:
            return dataset
        return _without_clock_changes(dataset)
    if "time_zone" in time.attrs:
        even = time.variable.copy()
        even.attrs["time_zone"] = zone
    else:
        even = from_index(localised(dataset, zone), "time")
    return dataset.drop_vars(WALL, errors="ignore").assign_coords(time=even)


def localised(dataset: xr.Dataset, zone: str) -> pd.DatetimeIndex:
    """The data's times, which name no zone, read as those of this one."""
    tz = zone_named(zone)
    try:
        return pd.DatetimeIndex(wall_times(dataset)).tz_localize(tz, ambiguous="infer")
    except Exception as error:  # its type depends on the version of pandas
        raise InputError(
            f"{source_of(dataset)}: the times are not those of {zone} ({error}). "
            f"Read them with another {spelled('time_zone')}."
        ) from error


def _without_clock_changes(dataset: xr.Dataset) -> xr.Dataset:
    """Close the jumps of an hour that fall on a night when clocks change, and note that."""
    times = dataset["time"].values
    steps = np.diff(times)
    usual = np.sort(steps)[len(steps) // 2]
    if np.isnat(usual) or abs(usual) > _HOUR:
        return dataset
    shifted = times.copy()
    changes = []
    # Where the time turns back by more than an hour, another trajectory begins.
    backwards = steps if usual > np.timedelta64(0) else -steps
    firsts = np.append(0, np.flatnonzero(backwards < -_HOUR) + 1)
    for at in np.flatnonzero(np.abs(steps - usual) == _HOUR) + 1:
        date = pd.Timestamp(times[at])
        on_sunday_night = date.day_of_week == 6 and date.hour <= _LAST_HOUR_OF_CHANGE
        if on_sunday_night and date.month in _MONTHS_OF_CHANGE:
            first = firsts[firsts <= at][-1]
            shifted[first:at] += steps[at - 1] - usual  # the last rows keep their times
            changes.append(str(date.date()))
    if not changes:
        return dataset
    note = (
        f"took the jump of an hour on {', '.join(changes[:3])} for daylight saving; otherwise give "
        f"{spelled('time_zone', 'UTC')}"
    )
    return noted(dataset.assign_coords({"time": shifted, WALL: ("time", times)}), note)
