"""The step of a time axis and its gaps. Times that are truly uneven are refused."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.arrays import Floats, Ints
from missingdyn.errors import InputError

_SECONDS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_TOLERANCE = 0.01  # of a step


@dataclass(frozen=True)
class Step:
    """The time between samples. Dates give `unit` as years, months, days, and so on to seconds."""

    size: float
    unit: str = ""

    def __str__(self) -> str:
        return (
            f"{self.size:g} {self.unit.removesuffix('s') if self.size == 1 else self.unit}".strip()
        )

    def matches(self, other: "Step") -> bool:
        same_unit = self.unit == other.unit or not (self.unit and other.unit)
        return same_unit and abs(self.size - other.size) <= 2e-3 * self.size


def step_and_gaps(dataset: xr.Dataset, where: str) -> tuple[Step, Ints]:
    """The step, and the index of each sample that follows a gap."""
    time = dataset["time"]

    def refuse(index: int, what: str, remedy: str) -> InputError:
        place = (
            f"line {dataset['line'].values[index]}"
            if "line" in dataset.coords
            else f"index {index}"
        )
        return InputError(
            f"{where}, {place}: {what}. {remedy}; or, if the rows are evenly spaced whatever their "
            "times say, give --time none and --dt."
        )

    endless = np.isinf(time.values) if time.dtype.kind == "f" else False
    unknown = np.flatnonzero(pd.isna(time.values) | endless)
    if len(unknown):
        raise refuse(unknown[0], "the time is missing or not a valid date", "Correct it")
    numbers, unit, resolution = _as_numbers(time)
    steps, labels = np.diff(numbers), time.values
    if (steps <= 0).any():
        at = int(np.argmax(steps <= 0)) + 1
        fault = "is duplicated" if steps[at - 1] == 0 else f"comes after {labels[at - 1]}"
        raise refuse(at, f"the time {labels[at]} {fault}", "Sort the rows and drop repeats")
    middle = np.sort(steps)[(len(steps) - 1) // 2]
    single = steps[np.abs(steps - middle) < 0.4 * middle]
    size = float(single.mean())
    printed = _last_digit(numbers)
    if printed < 0.15 * size and abs(size / printed - round(size / printed)) > 0.02:
        resolution = max(resolution, printed)  # the step itself cannot be written in so few digits
    multiples = np.round(steps / size)
    allowed = min(max(_TOLERANCE * size, 1.1 * resolution), 0.35 * size)
    uneven = (multiples < 1) | ((np.abs(steps - multiples * size) > allowed) & (multiples < 10))
    if uneven.any():
        at = int(np.argmax(uneven)) + 1
        what = (
            f"the times are uneven; {labels[at]} follows {labels[at - 1]} by "
            f"{steps[at - 1] / middle:.3g} steps of {_named(float(middle), unit)}"
        )
        raise refuse(at, what, "Resample to an even step")
    gaps = np.flatnonzero(multiples > 1) + 1
    error = max(resolution * (len(gaps) + 1) / len(single), 1e-9 * size)
    rounded = (float(f"{size:.{digits}g}") for digits in range(1, 18))
    return _named(next(r for r in rounded if abs(r - size) <= error), unit), gaps


def _named(size: float, unit: str) -> Step:
    if unit == "months" and size % 12 == 0:
        return Step(size / 12, "years")
    if unit != "seconds":
        return Step(size, unit)
    unit = next((name for name, length in _SECONDS.items() if size >= 0.999 * length), "seconds")
    return Step(size / _SECONDS[unit], unit)


def _last_digit(numbers: Floats) -> float:
    places = (p for p in range(8) if np.allclose(numbers, numbers.round(p), 0, 10.0 ** (-p - 4)))
    return 10.0 ** -next(places, 300)


def _as_numbers(time: xr.DataArray) -> tuple[Floats, str, float]:
    """The times as numbers, their unit, and the rounding that their storage allows."""
    values = time.values
    if values.dtype.kind in "iuf":
        numbers = values.astype(float)
        single = values.dtype.kind == "f" and (numbers == numbers.astype(np.float32)).all()
        largest = np.abs(numbers).max()
        resolution = float(np.spacing(np.float32(largest) if single else largest))
        monthly = str(time.attrs.get("units", "")).lower().startswith("month")
        return numbers, "months" if monthly else "", resolution
    try:
        seconds = pd.to_timedelta(values - values[0]).total_seconds().to_numpy()
        if values.dtype.kind == "m":
            return seconds, "seconds", 0.0
        year, month, day = (getattr(time.dt, p).values for p in ("year", "month", "day"))
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            "The times are neither numbers nor dates. Name them with --time."
        ) from error
    if np.ptp(day) <= 3 and np.median(np.diff(seconds)) > 27 * _SECONDS["days"]:
        return 12.0 * year + month, "months", 0.0
    epoch = re.search(r"since\s+(\d+)", str(time.encoding.get("units")))
    if epoch and time.encoding.get("dtype") == np.float32:
        years = np.abs(year - int(epoch[1])).max() + 1
        return seconds, "seconds", 2.0**-23 * years * 366 * _SECONDS["days"]
    return seconds, "seconds", 0.0
