"""Options that the data suggest, for the summary of a fit."""

import numpy as np

from missingdyn.data.record import Record
from missingdyn.learning.measurement_noise import looks_noisy
from missingdyn.stepping.dynamics import Setup
from missingdyn.support.arrays import Floats, evenly
from missingdyn.support.errors import spelled
from missingdyn.support.options import AUTO

_FEWEST_JUMPS = 2
_FEWEST_LEVELS = 20  # with fewer levels, a variable that jumps is a switch
_CANCELS = 1e-3  # of the sum that independent values would have; it allows for single precision
_SAMPLES = 2000


def hints(setup: Setup, allows_for_noise: bool) -> list[str]:
    """Options that the record seems to call for, as sentences for the summary."""
    record = setup.record
    names = setup.layout.channel_names
    found = []
    angles = [angle.channel for angle in record.rules.angles]
    wrapping = [c for c in range(record.nx) if c not in angles and _wraps(record.x[c])]
    if wrapping:
        channel = wrapping[0]
        found.append(
            f"Warning: {names[channel]} jumps by nearly its whole range. If it is an angle, give "
            f"its full turn in {spelled('angles')}."
        )
    of_y = names[record.nx :] if setup.source == "observed" else names
    if conserved := [of_y[channel] for channel in _conserved(record)]:
        option = spelled("conserve", conserved if len(conserved) > 1 else conserved[0])
        found.append(
            f"The missing term sums to zero over the grid. {option} would make the closure's do "
            "so too."
        )
    if not (allows_for_noise or angles or wrapping) and (share := looks_noisy(record)):
        found.append(
            f"The data seem to hold measurement noise of {share:.0%} of their spread. "
            f"{spelled('observation_noise', AUTO)} allows for it."
        )
    return found


def _wraps(values: Floats) -> bool:
    """Whether steps of nearly the whole range outnumber those of a good half of it."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(values[:_FEWEST_LEVELS])) / (np.nanmax(values) - np.nanmin(values))
    nearly_whole = (steps > 0.8).sum()
    middling = ((steps > 0.4) & (steps < 0.6)).sum()
    is_rare = nearly_whole >= _FEWEST_JUMPS + 2 * middling and nearly_whole < steps.size / 4
    return bool(is_rare and len(np.unique(values[0, :_SAMPLES])) > _FEWEST_LEVELS)


def _conserved(record: Record) -> list[int]:
    """The channels of y whose sum over the grid vanishes, and which are not yet held to that."""
    if record.sites == 1:
        return []
    y = record.y[..., evenly(np.flatnonzero(record.complete), _SAMPLES)]
    cancels = np.abs(y.sum(axis=1)).mean(axis=1) < _CANCELS * np.sqrt(record.sites) * y.std(
        axis=(1, 2)
    )
    return [int(c) for c in np.flatnonzero(cancels) if c not in record.rules.conserved]
