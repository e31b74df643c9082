"""Describe the variables that a fit is to use: their names, dimensions, levels and grid."""

from collections.abc import Sequence
from math import prod

import numpy as np
import xarray as xr

from missingdyn.data.grid import Grid
from missingdyn.data.layout import Layout, Variable, with_distinct_keys
from missingdyn.data.options import RecordOptions
from missingdyn.data.variables import describe, describe_input, forecastable, why_no_state
from missingdyn.files.choices import choices_in
from missingdyn.files.names import find_name
from missingdyn.support.errors import InputError, spelled, warn_unused

_MOST_AXES = 3
_FEWEST_SITES = 3  # along each axis: a site and its two neighbours


def names_in(names: str | Sequence[str] | None) -> list[str]:
    return [str(name) for name in ([names] if np.isscalar(names) else names or ())]


def layout_of(
    datasets: Sequence[xr.Dataset],
    x: str | Sequence[str] | None,
    y: str | Sequence[str],
    options: RecordOptions,
) -> Layout:
    """As the first dataset has the variables. Without `x`, it is all that has no other use."""
    first = datasets[0]
    y_names = names_in(y)
    input_names = names_in(options.inputs)
    x_names = names_in(x)
    if x is None:
        available = forecastable(first)
        taken = {find_name(name, available) for name in y_names + input_names}
        x_names = [name for name in available if name not in taken]
    names = x_names + y_names + input_names
    if not x_names or len(set(names)) < len(names):
        raise InputError(f"Name at least one variable in {spelled('x')}, and no variable twice.")
    leading = describe(first, x_names[0])
    # On a grid, the cells of all variables are paired by the names of their dimensions.
    if options.periodic or options.grid is not None:
        axes = leading.axes
    else:
        axes = ()
    described = [leading, *(describe(first, name, axes) for name in x_names[1:] + y_names)]
    for name in input_names:
        described += describe_input(datasets, name, leading, axes)
    variables = with_distinct_keys(described)
    of_x = variables[: len(x_names)]
    others = variables[len(x_names) :]
    of_y = others[: len(y_names)]
    inputs = others[len(y_names) :]
    return Layout(of_x, of_y, _grid(of_x, of_y, inputs, options), inputs, choices_in(datasets))


def left_out_of(dataset: xr.Dataset, layout: Layout) -> list[str]:
    """The variables that are not fit to be x and have no other use, each with the reason."""
    reasons = why_no_state(dataset)
    used = {find_name(variable.name, reasons) for variable in layout.y + layout.inputs}
    return [f"{name} ({why})" for name, why in reasons.items() if why and name not in used]


def _grid(
    x: Sequence[Variable], y: Sequence[Variable], inputs: Sequence[Variable], options: RecordOptions
) -> Grid | None:
    """The grid that the options ask for, if the variables fit it; None if they ask for none."""
    if not options.periodic and options.grid is None:
        return None
    if options.periodic and options.grid is not None:
        warn_unused("periodic", f"{spelled('grid')} says which axes wrap")
    shape = x[0].shape or (len(x),)
    kinds = names_in(options.grid or "periodic")
    kinds = kinds * len(shape) if len(kinds) == 1 else kinds
    live = x[0].live
    if live is None:
        masked = ()
    else:
        masked = tuple(np.setdiff1d(range(prod(shape)), live).tolist())
    grid = Grid(shape, tuple(kind == "periodic" for kind in kinds), masked)
    asked = spelled("grid") if options.grid else spelled("periodic", True)
    if (
        len({variable.shape for variable in (*x, *y)}) > 1
        or any(variable.live != live for variable in (*x, *y, *inputs) if variable.axes)
        or len(shape) > _MOST_AXES
        or min(shape) < _FEWEST_SITES
        or sum(variable.size for variable in y) % grid.sites
        or any(variable.shape not in ((), shape) for variable in inputs)
    ):
        raise InputError(
            f"{asked} needs variables that share one mask, and up to {_MOST_AXES} dimensions "
            f"of at least {_FEWEST_SITES} sites; or one column for each site. Check the names, or "
            "leave it out."
        )
    if len(kinds) != len(shape):
        raise InputError(
            f"{asked} names {len(kinds)} axes, but the variables have {len(shape)} besides time. "
            "Give one word for each."
        )
    return grid
