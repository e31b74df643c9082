"""What is done to a record before a closure sees it, and undone in what the closure gives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn.data import cycles, modes, trend
from missingdyn.data.layout import Layout
from missingdyn.data.options import RecordOptions
from missingdyn.data.record import Record
from missingdyn.data.series import Series
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.options import AUTO
from missingdyn.support.schema import part, stored

_FEWEST_CYCLES = 3  # with fewer in the record, a cycle cannot be told from chance
_DEGREES = {"linear": 1, "quadratic": 2}


@part("preparation")
@dataclass(frozen=True)
class Preparation:
    """`origin` is where the clock reads zero: at the first training sample if that has a date."""

    origin: float = stored("origin", default=0.0)
    periods: tuple[float, ...] = stored("periods", default=())
    patterns: modes.Patterns | None = stored("patterns", default=None)
    slow: trend.Trend | None = stored("trend", default=None)

    def applied(self, record: Record, layout: Layout) -> tuple[Record, Layout]:
        record = replace(record, clock=record.time_of(np.arange(record.length)) - self.origin)
        if self.patterns:
            record, layout = self.patterns.reduced(record), self.reduced(layout)
        if self.slow:
            record = self.slow.removed_from(record)
        return record.with_cycles(self.periods), layout

    def reduced(self, layout: Layout) -> Layout:
        return replace(layout, x=(self.patterns.variable,)) if self.patterns else layout

    def restored(self, x: Floats, clock: Floats) -> Floats:
        """From the closure's x, (value, ...), to the data's. `clock` broadcasts to the rest."""
        if self.slow:
            x = x + self.slow.at(clock)
        if self.patterns:
            count = len(self.patterns.shapes)
            return np.concatenate([self.patterns.field(x[:count]), x[count:]])
        return x


def prepare(
    series: Series, options: RecordOptions, searching: bool, has_dynamics: bool
) -> tuple[Preparation, list[str]]:
    """Also returns remarks for the user. Only a search can judge what `auto` offers."""
    record, layout, timeline = series.record, series.layout, series.timeline
    origin = float(timeline.position[0] * record.dt) if timeline.dated else 0.0
    patterns = _patterns(series, options.modes, searching, has_dynamics)
    preparation = Preparation(origin, (), patterns)
    record, layout = preparation.applied(record, layout)
    periods, remarks = _periods(series, options.period, searching), []
    if patterns:
        remarks.append(
            f"The {len(patterns.mean):,} values were reduced to {len(patterns.shapes)} patterns; "
            f"{spelled('modes')} sets their number."
        )
    rising = [layout.channel_names[channel] for channel in trend.trending(record)]
    degree = _trend_degree(options.trend, bool(rising))
    if degree:
        remarks.append("A trend was removed for the fit, and is restored in forecasts.")
    elif rising:
        remarks.append(
            f"Warning: {', '.join(rising[:3])} has a trend, which a closure cannot follow. Give "
            f"{spelled('trend', True)} to remove it for the fit and restore it in forecasts."
        )
    slow = trend.fit_trend(record, degree, periods) if degree else None
    return Preparation(origin, periods, patterns, slow), remarks


def _trend_degree(option: Any, detected: bool) -> int:
    if option == AUTO:
        return 1 if detected else 0
    if isinstance(option, str):
        return _DEGREES.get(option, 0)
    return int(option)


def _patterns(
    series: Series, option: int | str, searching: bool, has_dynamics: bool
) -> modes.Patterns | None:
    record, layout = series.record, series.layout
    structured = has_dynamics or layout.grid is not None
    if option == AUTO:
        wanted = searching and not structured and record.nx > modes.MOST_CHANNELS
        return modes.fit_patterns(record, layout.x, None) if wanted else None
    if isinstance(option, str):
        return None
    if structured:
        raise InputError(
            f"{spelled('modes')} replaces the variables by amplitudes, on which neither dynamics "
            "nor a grid can act. Leave out one or the other."
        )
    return modes.fit_patterns(record, layout.x, option)


def _periods(series: Series, option: Any, searching: bool) -> tuple[float, ...]:
    dt, position = series.record.dt, series.timeline.position
    if isinstance(option, str):
        natural = series.timeline.natural_periods() if option == AUTO and searching else {}
        seen = [
            steps * dt for steps in natural.values() if np.ptp(position) >= _FEWEST_CYCLES * steps
        ]
        return tuple(period for period in seen if cycles.harmonics([period], dt))
    periods = tuple(sorted({float(period) for period in np.atleast_1d(option)}, reverse=True))
    for period in periods:
        if not cycles.harmonics([period], dt):
            raise InputError(
                f"A period of {period:g} is too short for samples {dt:g} apart. Give "
                f"{spelled('period')} in the unit of that step, and more than two steps long."
            )
    return periods
