"""What is done to a record before a closure sees it, and undone in what the closure gives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missingdyn.data import cycles, modes
from missingdyn.data.layout import Layout
from missingdyn.data.options import RecordOptions
from missingdyn.data.record import Record
from missingdyn.data.rules import Rules
from missingdyn.data.stacking import Series
from missingdyn.data.stated_rules import rules_of
from missingdyn.data.trend import Trend, fit_trend, trending
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.options import AUTO
from missingdyn.support.schema import part, stored

_FEWEST_CYCLES = 3  # with fewer in the record, a cycle cannot be told from chance
_DEGREES = {"linear": 1, "quadratic": 2}


@part("preparation")
@dataclass(frozen=True)
class Preparation:
    """The record is reduced to its patterns, loses its trend, and gains the waves of its cycles."""

    periods: tuple[float, ...] = stored("periods", default=())
    patterns: modes.Patterns | None = stored("patterns", default=None)
    trend: Trend | None = stored("trend", default=None)
    rules: Rules = stored("rules", default=Rules())

    def applied(self, record: Record, layout: Layout) -> tuple[Record, Layout]:
        if self.patterns:
            record = self.patterns.reduced(record)
            layout = self.reduced(layout)
        if self.trend:
            record = self.trend.removed_from(record)
        return replace(record, rules=self.rules).with_cycles(self.periods), layout

    def reduced(self, layout: Layout) -> Layout:
        if self.patterns:
            return replace(layout, x=(self.patterns.variable,))
        return layout

    @property
    def changes_values(self) -> bool:
        """Whether the closure's x is something else than the data's."""
        return bool(self.patterns or self.trend)

    def prepared(self, x: Floats, clock: Floats) -> Floats:
        """From the data's x, (value, member), to the closure's. It undoes `restored`."""
        if self.patterns:
            field, others = np.split(x, [len(self.patterns.mean)])
            x = np.concatenate([self.patterns.amplitudes(field), others])
        if self.trend:
            x = x - self.trend.at(clock)
        return x

    def restored_spread(self, spread: Floats) -> Floats:
        """From standard deviations of the closure's x, (value, ...), to those of the data's."""
        if self.patterns:
            return self.patterns.spread_of_field(spread[: len(self.patterns.shapes)])
        return spread

    def restored(self, x: Floats, clock: Floats) -> Floats:
        """From the closure's x, (value, ...), to the data's. `clock` broadcasts to the rest."""
        if self.trend:
            x = x + self.trend.at(clock)
        if self.patterns:
            count = len(self.patterns.shapes)
            return np.concatenate([self.patterns.field(x[:count]), x[count:]])
        return x


def prepare(
    series: Series, options: RecordOptions, searching: bool, has_functions: bool, y_joins_x: bool
) -> tuple[Preparation, list[str]]:
    """Also returns remarks for the user. Only a search can judge what `auto` offers.

    Without a drift or a stepper `y_joins_x`: it is forecast too, so it has a trend of its own.
    """
    rules = rules_of(series, options, y_joins_x)
    ruled = rules.limits is not None or bool(rules.angles)
    if ruled and (not isinstance(options.modes, str) or _trend_degree(options.trend, False)):
        raise InputError(
            f"{spelled('bounds')} and {spelled('angles')} hold for the data's own values, which "
            f"{spelled('trend')} and {spelled('modes')} replace. Leave out one or the other."
        )
    patterns = _patterns(series, options.modes, searching and not ruled, has_functions)
    record, layout = Preparation(patterns=patterns).applied(series.record, series.layout)
    if y_joins_x:
        record = replace(record, nx=record.nx + record.ny)
    periods = _periods(series, options.period, searching)
    remarks = []
    if patterns:
        remarks.append(
            f"The {len(patterns.mean):,} values were reduced to {len(patterns.shapes)} patterns; "
            f"{spelled('modes')} sets their number."
        )
    rising = [layout.channel_names[channel] for channel in trending(record)]
    rising = [] if ruled else rising
    degree = _trend_degree(options.trend, bool(rising))
    if degree:
        remarks.append("A trend was removed for the fit, and is restored in forecasts.")
    elif rising:
        remarks.append(
            f"Warning: {', '.join(rising[:3])} has a trend, which a closure cannot follow. Give "
            f"{spelled('trend', True)} to remove it for the fit and restore it in forecasts."
        )
    trend = fit_trend(record, degree, periods) if degree else None
    return Preparation(periods, patterns, trend, rules), remarks


def _trend_degree(option: Any, detected: bool) -> int:
    if option == AUTO:
        return 1 if detected else 0
    if isinstance(option, str):
        return _DEGREES.get(option, 0)
    return int(option)


def _patterns(
    series: Series, option: int | str, searching: bool, has_functions: bool
) -> modes.Patterns | None:
    record = series.record
    layout = series.layout
    structured = has_functions or layout.grid is not None
    if option == AUTO:
        wanted = searching and not structured and record.nx > modes.MOST_CHANNELS
        if wanted:
            return modes.fit_patterns(record, layout.x, None)
        return None
    if isinstance(option, str):
        return None
    if structured:
        raise InputError(
            f"{spelled('modes')} replaces the variables by amplitudes, on which neither dynamics "
            "nor a grid can act. Leave out one or the other."
        )
    return modes.fit_patterns(record, layout.x, option)


def _periods(series: Series, option: Any, searching: bool) -> tuple[float, ...]:
    dt = series.record.dt
    position = series.timeline.position
    if isinstance(option, str):
        offered = option == AUTO and searching and not series.misfits
        natural = series.clock.natural_periods() if offered else {}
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
