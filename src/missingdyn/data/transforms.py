"""What is done to a record before a closure sees it, and undone in what the closure gives.

A field may be reduced to the amplitudes of its leading EOFs, and lose a polynomial trend. The
options `bounds`, `angles` and `conserve` become rules, which the data must obey.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from missingdyn._util import netcdf
from missingdyn._util.arrays import TINY, Floats, chunks, evenly
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.netcdf import part, stored
from missingdyn.data.align import Series
from missingdyn.data.layout import NO_UNITS, UNKNOWN_UNITS, Axis, Layout, Variable
from missingdyn.data.record import Angle, Record, Rules, cycle_harmonics, cycle_waves, limits_of
from missingdyn.data.variables import names_in
from missingdyn.options import AUTO, RecordOptions
from missingdyn.readers.names import find_name

_UNSTATED = (NO_UNITS, f"{NO_UNITS} per unit time")

# A trend is worth a remark if it holds this share of the variance, at this many standard errors.
_LEAST_SHARE = 0.2
_LEAST_SIGNIFICANCE = 5.0
# Means of so many blocks are taken as independent, which allows for a long memory.
_BLOCKS = 10
_MOST_VALUES = 20_000_000

AMPLITUDE = "amplitude of each pattern"
# The search copes with about this many channels. It is also the most modes that auto keeps.
MOST_CHANNELS = 48
# Up to here, values that no few patterns describe are better closed as they are.
_MOST_UNREDUCED = 200
_MOST_SAMPLES = 3000  # for the patterns, whose cost grows with the square of this
_ENOUGH_VARIANCE = 0.999
_LEAST_MEMORY = 0.2  # the autocorrelation below which an amplitude is unforecastable noise
_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat")

_ROUNDING = 1e-3  # of a turn: π may have been written as 3.1416 or 3.142

_FEWEST_CYCLES = 3  # with fewer in the record, a cycle cannot be told from chance
_DEGREES = {"linear": 1, "quadratic": 2}


@part("trend")
@dataclass(frozen=True)
class Trend:
    """In the scaled time s = (t - middle) / length. It is zero in the middle of the record."""

    middle: float = stored("middle")
    length: float = stored("length")
    coefficients: Floats = stored("coefficients", "power", "value")

    def at(self, time: Floats) -> Floats:
        """(value, *time.shape)."""
        return np.asarray(polynomial.polyval((time - self.middle) / self.length, self.coefficients))

    def rate(self, time: Floats) -> Floats:
        slopes = polynomial.polyder(self.coefficients) / self.length
        return replace(self, coefficients=np.asarray(slopes)).at(time)

    def change(self, time: Floats, dt: float) -> Floats:
        """The mean rate over the step that begins at each time."""
        return (self.at(time + dt) - self.at(time)) / dt

    def removed_from(self, record: Record) -> Record:
        values = record.values.copy()
        shift = self.at(record.time_of(np.arange(record.length)))
        shift = shift.reshape(-1, record.sites, record.length)
        values[: len(shift)] -= shift
        return replace(record, values=values)


def fit_trend(record: Record, degree: int, periods: tuple[float, ...]) -> Trend:
    """The cycles are fitted beside it, since part of a cycle would pass for a trend."""
    times = evenly(np.flatnonzero(record.x_known), _MOST_VALUES // record.x[..., 0].size + 100)
    clock = record.time_of(times)
    middle = float(clock.mean())
    length = float(np.ptp(clock)) or 1.0
    powers = polynomial.polyvander((clock - middle) / length, degree)
    design = np.hstack([powers, cycle_waves(periods, record.dt, clock).T])
    solution = np.linalg.lstsq(design, record.x[..., times].reshape(-1, len(times)).T)[0]
    solution[0] = 0.0
    return Trend(middle, length, np.ascontiguousarray(solution[: degree + 1]))


def trending(record: Record) -> list[int]:
    """The channels of x whose mean over the sites rises or falls through the record."""
    times = np.flatnonzero(record.x_known)
    if len(times) < 3 * _BLOCKS:
        return []
    times = times[np.argsort(record.time_of(times), kind="stable")]
    series = record.x.mean(axis=1)
    means = np.array([series[:, block].mean(axis=1) for block in np.array_split(times, _BLOCKS)])
    place = np.arange(_BLOCKS) - (_BLOCKS - 1) / 2
    line = np.outer(place, place @ means / (place @ place))
    explained = line.var(axis=0)
    rest = (means - line).var(axis=0)
    significance = np.sqrt((_BLOCKS - 2) * explained / (rest + TINY))
    large = explained > _LEAST_SHARE * np.nanvar(record.x, axis=(1, 2)) + TINY
    return np.flatnonzero(large & (significance > _LEAST_SIGNIFICANCE)).tolist()


@part("patterns")
@dataclass(frozen=True)
class Patterns:
    """The rows of `shapes` are orthonormal. They describe `weights` times the anomaly."""

    mean: Floats = stored("mean", "value")
    weights: Floats = stored("weights", "value")
    shapes: Floats = stored("shapes", "mode", "value")
    leftover: Floats = stored("leftover", "value")  # the standard deviation that the modes miss

    @property
    def variable(self) -> Variable:
        axes = (Axis("mode", len(self.shapes)),)
        return Variable("amplitude", AMPLITUDE, axes=axes)

    def amplitudes(self, values: Floats) -> Floats:
        """From (value, time). A time with some cells missing is fitted to the rest, if most."""
        out = np.empty((len(self.shapes), values.shape[1]))
        for first, stop in chunks([(0, values.shape[1])], 256):
            anomaly = (values[:, first:stop] - self.mean[:, None]) * self.weights[:, None]
            out[:, first:stop] = self.shapes @ anomaly
            known = np.isfinite(anomaly)
            for k in np.flatnonzero(~known.all(axis=0) & (known.mean(axis=0) > 0.5)):
                cells = known[:, k]
                out[:, first + k] = np.linalg.lstsq(self.shapes[:, cells].T, anomaly[cells, k])[0]
        return out

    def field(self, amplitudes: Floats) -> Floats:
        """From (mode, ...) to (value, ...)."""
        field = np.tensordot((self.shapes / self.weights).T, amplitudes, 1)
        other_axes = tuple(range(1, field.ndim))
        field += np.expand_dims(self.mean, other_axes)
        return field

    def spread_of_field(self, spread: Floats) -> Floats:
        """From that of uncorrelated amplitudes, (mode, ...), with what the modes miss."""
        shares = ((self.shapes / self.weights) ** 2).T
        variance = np.tensordot(shares, spread**2, 1)
        other_axes = tuple(range(1, variance.ndim))
        return np.sqrt(variance + np.expand_dims(self.leftover, other_axes) ** 2)

    def reduced(self, record: Record) -> Record:
        parts = [self.amplitudes(record.x[:, 0])[:, None], record.values[record.nx :]]
        return replace(record, values=np.concatenate(parts), nx=len(self.shapes))


def fit_patterns(
    record: Record, variables: Sequence[Variable], count: int | None
) -> Patterns | None:
    """Without a count, keep the modes that have memory; None if those are too many to help."""
    from scipy.linalg import eigh

    x = record.x[:, 0]
    sample = x[:, evenly(np.flatnonzero(np.isfinite(x).mean(axis=0) > 0.5), _MOST_SAMPLES)]
    if count is not None and count > min(sample.shape):
        raise InputError(
            f"{spelled('modes', count)} is more than the {min(sample.shape)} that "
            f"{len(x)} values at {sample.shape[1]} times have. Lower it."
        )
    mean = np.nanmean(sample, axis=1)
    sample -= mean[:, None]
    np.nan_to_num(sample, copy=False)
    weights = _weights(variables, sample.var(axis=1))
    sample *= weights[:, None]
    wide = len(sample) > sample.shape[1]
    gram = sample.T @ sample if wide else sample @ sample.T
    most = count or min(MOST_CHANNELS + 1, len(gram))
    variances, vectors = eigh(gram, subset_by_index=(len(gram) - most, len(gram) - 1))
    shapes = np.linalg.qr(sample @ vectors[:, ::-1] if wide else vectors[:, ::-1])[0].T
    if count is None:
        amplitudes = Patterns(mean, weights, shapes, mean).amplitudes(x)
        count = _worth_keeping(amplitudes, variances[::-1] / np.trace(gram))
        if count > MOST_CHANNELS and len(x) <= _MOST_UNREDUCED:
            return None
        shapes = shapes[: min(count, MOST_CHANNELS)]
    sample -= shapes.T @ (shapes @ sample)
    return Patterns(mean, weights, np.ascontiguousarray(shapes), sample.std(axis=1) / weights)


def _worth_keeping(amplitudes: Floats, shares: Floats) -> int:
    power = np.nanmean(amplitudes**2, axis=1) + TINY
    # Two lags, since a wave of four steps has no correlation at the first.
    memory = [np.abs(np.nanmean(amplitudes[:, k:] * amplitudes[:, :-k], axis=1)) for k in (1, 2)]
    chance = 4 / np.sqrt(amplitudes.shape[1])
    remembers = np.flatnonzero(np.max(memory, axis=0) / power > max(_LEAST_MEMORY, chance))
    enough = int(np.searchsorted(np.cumsum(shares), _ENOUGH_VARIANCE)) + 1
    return min(int(remembers.max(initial=0)) + 1, enough)


def _weights(variables: Sequence[Variable], variances: Floats) -> Floats:
    """The root of each cell's area, scaled so that variables in different units count alike."""
    edges = np.cumsum([variable.size for variable in variables])[:-1]
    weights = []
    for variable, own in zip(variables, np.split(variances, edges), strict=True):
        area = _areas(variable)
        weights.append(np.sqrt(area / (np.mean(area * own) or 1.0)))
    return np.concatenate(weights)


def _areas(variable: Variable) -> Floats:
    area = np.ones(variable.shape)
    for position, axis in enumerate(variable.axes):
        is_latitude = axis.name.lower() in _LATITUDE_NAMES or "north" in (axis.units or "")
        if is_latitude and axis.labels and not isinstance(axis.labels[0], str):
            # A cell at a pole keeps a small area, so that its weight can be divided by.
            cosine = np.maximum(np.cos(np.radians(axis.labels)), 1e-3)
            area = np.moveaxis(np.moveaxis(area, position, -1) * cosine, -1, position)
    if variable.live is None:
        return area.ravel()
    return area.ravel()[list(variable.live)]


def rules_of(series: Series, options: RecordOptions, y_joins_x: bool) -> Rules:
    """The bounds, angles and conserved sums that the options name, by channel."""
    layout = series.layout
    record = series.record
    of_x = layout.x + layout.y if y_joins_x else layout.x
    sides = {name: tuple(each) for name, each in (options.bounds or {}).items()}
    bounds = _by_channel(sides, of_x, layout.sites, "bounds")
    turns = _by_channel(options.angles or {}, of_x, layout.sites, "angles")
    angles = [Angle(c, float(turn), _start(record.values[c], turn)) for c, turn in turns.items()]
    conserved: list[int] = []
    for name in names_in(options.conserve):
        # An observed y goes by its own name, or by that of the x at the same place.
        is_y = not y_joins_x and find_name(name, [v.name for v in layout.y]) is not None
        conserved += _channels(name, layout.y if is_y else of_x, layout.sites, "conserve")
    nx = sum(variable.size for variable in of_x) // layout.sites
    rules = Rules(limits_of(bounds, nx), tuple(angles), tuple(sorted(set(conserved))))
    if conserved and layout.grid is None:
        raise InputError(
            f"{spelled('conserve')} is about a sum over the sites of a grid. Give "
            f"{spelled('periodic', True)} or {spelled('grid')}, or leave it out."
        )
    if conserved and not y_joins_x and layout.y and max(conserved) >= layout.ny:
        raise InputError(f"Give {spelled('conserve')} the names of the observed missing terms.")
    ruled = [*bounds, *(angle.channel for angle in angles), *rules.conserved]
    if len(set(ruled)) < len(ruled):
        raise InputError(
            f"A variable can be in only one of {spelled('bounds')}, {spelled('angles')} and "
            f"{spelled('conserve')}. Leave it out of the others."
        )
    return rules


def within_bounds(series: Series, rules: Rules) -> Series:
    """Refuse a value beyond a bound. One that misses it only by rounding is put on it."""
    if rules.limits is None:
        return series
    low, high = rules.limits[:, :, None, None]
    values = series.record.values.copy()
    x = values[: len(low)]
    with np.errstate(over="ignore", invalid="ignore"):
        is_single = x.astype(np.float32) == x
        rounding = np.where(is_single, np.finfo(np.float32).eps, np.finfo(float).eps)
        for limit in (low, high):
            is_on_it = np.abs(x - limit) <= 2 * rounding * np.abs(x)
            np.copyto(x, limit, where=is_on_it)
    outside = np.argwhere(np.moveaxis((x < low) | (x > high), 2, 0))
    if len(outside):
        time, channel, site = outside[0]
        raise InputError(
            f"{series.layout.channel_names[channel]} is {x[channel, site, time]:g} at time "
            f"{series.time_text(time)}, outside its bounds of {low[channel].item():g} and "
            f"{high[channel].item():g}. Correct the data, or widen {spelled('bounds')} in the fit."
        )
    return replace(series, record=replace(series.record, values=values))


def _by_channel(
    given: Mapping[str, Any], variables: Sequence[Variable], sites: int, option: str
) -> dict[int, Any]:
    """Where each column is one site of a line, they share a channel, and so must agree."""
    found: dict[int, Any] = {}
    for name, value in given.items():
        for channel in _channels(name, variables, sites, option):
            if found.setdefault(channel, value) != value:
                raise InputError(
                    f"{spelled(option)} differs between {name!r} and another site of the grid, but "
                    "all sites obey one law. Give them the same, or leave out the grid."
                )
    return found


def _channels(name: str, variables: Sequence[Variable], sites: int, option: str) -> range:
    names = [variable.name for variable in variables]
    found = find_name(str(name), names)
    if found is None:
        raise InputError(
            f"{spelled(option)} names {name!r}, which is not forecast. Choose from "
            f"{', '.join(map(repr, names))}."
        )
    sizes = [variable.size for variable in variables[: names.index(found) + 1]]
    # Where each column is one site of a line, any of them names the whole line.
    return range(sum(sizes[:-1]) // sites, (sum(sizes) - 1) // sites + 1)


def _start(values: Floats, turn: float) -> float:
    """Where the data's own range begins: at 0, at minus half a turn, or else at their least."""
    least = np.nanmin(values)
    greatest = np.nanmax(values)
    for start in (0.0, -turn / 2):
        if least >= start - _ROUNDING * turn and greatest <= start + (1 + _ROUNDING) * turn:
            return start
    return float(least)


@part("preparation")
@dataclass(frozen=True)
class Preparation:
    """The record is reduced to its patterns, loses its trend, and gains the waves of its cycles."""

    periods: tuple[float, ...] = stored("periods", default=())
    patterns: Patterns | None = stored("patterns", default=None)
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

    Without a drift or a solver `y_joins_x`: it is forecast too, so it has a trend of its own.
    """
    rules = rules_of(series, options, y_joins_x)
    ruled = rules.limits is not None or bool(rules.angles)
    if ruled and (not isinstance(options.modes, str) or _trend_degree(options.trend, False)):
        raise InputError(
            f"{spelled('bounds')} and {spelled('angles')} hold for the data's own values, which "
            f"{spelled('trend')} and {spelled('modes')} replace. Leave out one or the other."
        )
    patterns = _patterns(series, options.modes, searching and not ruled, has_functions)
    record = Preparation(patterns=patterns).applied(series.record, series.layout)[0]
    if y_joins_x:
        record = replace(record, nx=record.nx + record.ny)
    periods = _periods(series, options.period, searching)
    remarks = []
    if patterns:
        remarks.append(
            f"The {len(patterns.mean):,} values were reduced to {len(patterns.shapes)} patterns; "
            f"{spelled('modes')} sets their number."
        )
    rising = [] if ruled else trending(record)
    degree = _trend_degree(options.trend, bool(rising))
    if degree:
        remarks.append("A trend was removed for the fit, and is restored in forecasts.")
    trend = fit_trend(record, degree, periods) if degree else None
    return Preparation(periods, patterns, trend, rules), remarks


def _trend_degree(option: Any, detected: bool) -> int:
    if option == AUTO:
        return 1 if detected else 0
    if isinstance(option, str):
        return _DEGREES.get(option, 0)
    return int(option or 0)


def _patterns(
    series: Series, option: int | str, searching: bool, has_functions: bool
) -> Patterns | None:
    record = series.record
    layout = series.layout
    structured = has_functions or layout.grid is not None
    if option == AUTO:
        wanted = searching and not structured and record.nx > MOST_CHANNELS
        if wanted:
            return fit_patterns(record, layout.x, None)
        return None
    if isinstance(option, str):
        return None
    if structured:
        raise InputError(
            f"{spelled('modes')} replaces the variables by amplitudes, on which neither dynamics "
            "nor a grid can act. Leave out one or the other."
        )
    return fit_patterns(record, layout.x, option)


def _periods(series: Series, option: Any, searching: bool) -> tuple[float, ...]:
    dt = series.record.dt
    position = series.timeline.position
    if isinstance(option, str):
        offered = option == AUTO and searching and not series.misfits
        natural = series.clock.natural_periods() if offered else {}
        seen = [
            steps * dt for steps in natural.values() if np.ptp(position) >= _FEWEST_CYCLES * steps
        ]
        return tuple(period for period in seen if cycle_harmonics([period], dt))
    periods = tuple(sorted({float(period) for period in np.atleast_1d(option)}, reverse=True))
    for period in periods:
        if not cycle_harmonics([period], dt):
            raise InputError(
                f"A period of {period:g} is too short for samples {dt:g} apart. Give "
                f"{spelled('period')} in the unit of that step, and more than two steps long."
            )
    return periods


def give_y_no_trend(fields: dict[str, Any], arrays: dict[Any, xr.Variable]) -> None:
    """Format 2 removed no trend from a y that joins x, and stored no columns for one."""
    trend = fields.get("preparation", {}).get("fields", {}).get("trend")
    if trend:
        data: Layout = netcdf.rebuild(fields["data"], arrays)
        name = trend["fields"]["coefficients"]["array"]
        values = data.ny * data.sites
        padded = np.pad(arrays[name].values, [(0, 0), (0, values)])
        arrays[name] = xr.Variable(arrays[name].dims, padded)


def forget_unstated_units(node: Any) -> None:
    """Up to format 3, a variable whose data stated no units was stored as a pure number."""
    if isinstance(node, list):
        for item in node:
            forget_unstated_units(item)
    elif isinstance(node, dict) and "fields" in node:
        fields = node["fields"]
        is_unstated = node["part"] == "variable" and fields["units"] in _UNSTATED
        if is_unstated and fields["long_name"] != AMPLITUDE:  # which is truly a pure number
            fields["units"] = UNKNOWN_UNITS
        forget_unstated_units(list(fields.values()))
