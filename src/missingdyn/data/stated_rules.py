"""From the options `bounds`, `angles` and `conserve` to rules, which the data must obey."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn.data.describing import names_in
from missingdyn.data.layout import Variable
from missingdyn.data.options import RecordOptions
from missingdyn.data.rules import Angle, Rules, limits_of
from missingdyn.data.stacking import Series
from missingdyn.files.names import find_name
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, spelled

_ROUNDING = 1e-3  # of a turn: π may have been written as 3.1416 or 3.142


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
