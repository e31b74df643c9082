"""The times that one column, or a few together, stand for."""

from typing import Any

import numpy as np
import xarray as xr

from missingdyn.files import date_columns, dates
from missingdyn.files.names import unit_in
from missingdyn.support.errors import InputError, spelled

_CENTURIES = 200  # years; the distance between such dates nearly overflows in nanoseconds
Columns = dict[Any, xr.Variable]


def times_in_columns(
    columns: Columns,
    names: list[Any],
    parts: tuple[str, ...] | None,
    order: dates.Order,
    where: str,
) -> xr.Variable:
    """The times that these columns spell: as dates in text or in digits, in parts, or as numbers.

    `parts` says what each column holds, such as the year or the month. `where` is for errors.
    """
    first = columns[names[0]]
    values = first.values
    is_text = values.dtype.kind in "SU" or isinstance(values[0], str | bytes)
    absolute = dates.from_absolute(values, str(first.attrs.get("units")))
    if absolute is not None:
        return xr.Variable("time", absolute)
    packed = None if is_text else dates.unpacked(values)
    if is_text and dates.are_clock_times(values):
        return _past_midnight(
            dates.parse(np.char.add("1970-01-01 ", values.astype(str)), order, where)
        )
    if is_text and not dates.are_dates(values):
        problem = first.attrs.get("problem", f"it holds text. Name another with {spelled('time')}.")
        raise InputError(f"{where}: {names[0]!r} cannot be the time; {problem}")
    if is_text or packed is not None:
        return _from_date([columns[name].values for name in names], packed, order, where)
    if parts:
        numbers = {name: columns[name].values for name in names}
        return xr.Variable(
            "time", date_columns.times_from(numbers, dict(zip(parts, names, strict=True)))
        )
    if (months := dates.from_decimal_years(values)) is not None:
        return xr.Variable("time", months)
    unit = unit_in(names[0])
    attrs = ({"units": unit} if unit and values.dtype.kind in "iuf" else {}) | first.attrs
    if (
        values.dtype.kind == "M"
        and np.ptp(values.astype("datetime64[Y]").astype(float)) > _CENTURIES
    ):
        values = dates.in_a_unit_that_lasts(values)
    return xr.Variable("time", values, attrs, dict(first.encoding))


def _from_date(
    columns: list[np.ndarray], packed: np.ndarray | None, order: dates.Order, where: str
) -> xr.Variable:
    date, *clock = columns
    if clock and clock[0].dtype.kind in "OSU":
        if packed is None:
            days = date.astype(str)
        else:
            days = np.datetime_as_string(packed, "D")
        days = np.char.replace(days, "T00:00:00", "")  # as a spreadsheet gives a date
        return dates.parse(np.char.add(np.char.add(days, " "), clock[0].astype(str)), order, where)
    if packed is None:
        times = dates.parse(date, order, where)
    else:
        times = xr.Variable("time", packed)
    if clock:
        return times.copy(data=times.values + dates.time_of_day(clock[0]))
    return times


def _past_midnight(times: xr.Variable) -> xr.Variable:
    """Times of day without a date go on into the next day where they fall by most of one."""
    wraps = np.diff(times.values) < -np.timedelta64(12, "h")
    days = np.concatenate([[0], np.cumsum(wraps)]).astype("timedelta64[D]")
    return times.copy(data=times.values + days)
