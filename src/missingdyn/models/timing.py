"""Whether a model depends on the time, and so needs its data to be on its clock."""

import warnings

import numpy as np

from missingdyn.data.clock import UNTIMED
from missingdyn.data.stacking import Series
from missingdyn.stepping.dynamics import Dynamics, Probes, results
from missingdyn.support.errors import InputError


def reads_time(dynamics: Dynamics, states: Probes, dt: float) -> bool:
    """Whether the user's functions use t. One written for SciPy takes it, needed or not."""
    if not dynamics.forced:
        return False
    at_other_times = states._replace(drive=states.drive._replace(time=states.drive.time[::-1]))
    with np.errstate(all="ignore"):
        usual, changed = (results(dynamics, each, dt) for each in (states, at_other_times))
    return not np.array_equal(usual, changed)


def check_training_clock(series: Series, time_matters: bool) -> None:
    sets_the_clock = series.doubts == [UNTIMED]  # as a lone trajectory without times does
    if time_matters and not sets_the_clock:
        require_clock(series)


def require_clock(series: Series) -> None:
    """Refuse data that cannot be placed on the clock, and warn of those that may be misplaced."""
    if series.misfits:
        raise InputError(f"The model depends on the time, and {series.misfits[0]}.")
    for doubt in series.doubts[:1]:
        warnings.warn(f"The model depends on the time, but {doubt}.", stacklevel=4)
