"""Numbers such as -999 that stand for a missing value without saying so."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from missingdyn.arrays import Floats
from missingdyn.errors import InputError

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(5)]
_USUAL = np.array([*_NINES, 9.99, 9.999, 888, 8888, 7777, 32767, 32768, 65535, 2**31 - 1, 2**31])


def declare(dataset: xr.Dataset, missing: Sequence[float] | float | str) -> xr.Dataset:
    """Mask the given numbers. With "none", vouch that no number is a sentinel."""
    if isinstance(missing, str) and missing.lower() == "none":
        return dataset.assign_attrs(sentinels="none")
    try:
        listed = missing.split(",") if isinstance(missing, str) else missing
        marks = np.atleast_1d(np.array(listed, dtype=float))
    except ValueError as error:
        raise InputError(f"missing must be numbers or 'none', not {missing!r}.") from error
    for name, variable in dataset.data_vars.items() if len(marks) else ():
        if variable.dtype.kind in "iuf":
            values = variable.values.astype(float)
            for mark in marks:
                values[np.isclose(values, mark, rtol=2e-6, atol=0)] = np.nan
            dataset = dataset.assign({name: variable.copy(data=values)})
    return dataset


def suspect(values: Floats) -> float | None:
    """An extreme value that looks like a sentinel and lies far from all the others."""
    finite = values[np.isfinite(values)]
    extremes = [float(finite.min()), float(finite.max())] if len(finite) else []
    marks = [v for v in extremes if abs(v) >= 1e15 or np.isclose(abs(v), _USUAL, 2e-7, 0).any()]
    for value in marks:
        # Files may use two, such as -999 and -9999, or -999 and 999.
        others = finite[
            (finite != value) & ~np.isin(np.abs(finite).astype("f4"), _USUAL.astype("f4"))
        ]
        if len(others):
            gap = np.abs(others - value).min()
            low, high = np.quantile(others, [0.02, 0.98])
            if gap > max(0.5 * (high - low), 1e-3 * abs(value)):
                return value
    return None
