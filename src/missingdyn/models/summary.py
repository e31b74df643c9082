"""What `fit` prints: the form of the closure, then remarks such as its skill, then any warnings."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from missingdyn.closures.embedding import Embedding
from missingdyn.data import cycles
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.dynamics import INCREMENT

_MOST_NAMES = 6


def summary_of(fitted: Fitted, remarks: Iterable[str]) -> str:
    noise = fitted.closure.noise
    if noise:
        of_noise = f"The residual noise is {noise.description}."
    else:
        of_noise = "There is no residual noise."
    in_order = sorted(remarks, key=lambda remark: remark.startswith("Warning"))
    return "\n".join([*_forms(fitted), of_noise, *in_order])


def _forms(fitted: Fitted) -> list[str]:
    """One line for each variable, or for several in a row that have the same form."""
    layout = fitted.layout
    names = _plain_names(fitted)
    forms = []
    for output in range(layout.ny):
        terms = [t for t in fitted.closure.mean.terms if output in t.outputs and len(t.embedding)]
        parts = [f"{term.description} of {_read(term.embedding, names)}" for term in terms]
        forms.append(", plus ".join(dict.fromkeys(parts)) or "a constant")
    subjects = names[layout.nx : layout.nx + layout.ny]
    what = "The mean of"
    if not fitted.data.y or fitted.source == INCREMENT:
        subjects = names[: layout.nx]
        if fitted.source == INCREMENT:
            what = "The rate of change of"
        else:
            what = "The missing term of"
    groups = groupby(zip(forms, subjects, strict=True), key=lambda pair: pair[0])
    return [f"{what} {_listed([name for _, name in pairs])} is {form}." for form, pairs in groups]


def _plain_names(fitted: Fitted) -> list[str]:
    """All the waves of one cycle share a name."""
    periods = fitted.preparation.periods
    names = fitted.channel_names
    of_waves = [period for period, _ in cycles.harmonics(periods, fitted.dt) for _ in range(2)]
    for wave, period in zip(cycles.names(periods, fitted.dt), of_waves, strict=True):
        names = [f"the phase of the period {period:.6g}" if n == wave else n for n in names]
    return names


def _read(z: Embedding, names: Sequence[str]) -> str:
    """Such as "u and v at lags 0 to 3, and rain at lag 0"."""
    by_lags: dict[str, list[str]] = {}
    for channel in np.unique(z.channels):
        own = z.only(z.channels == channel)
        reach = int(own.distances.max())
        if reach:
            where = f" within {reach} site{'s' if reach > 1 else ''}"
        else:
            where = ""
        by_lags.setdefault(_lags(np.unique(own.lags).tolist()) + where, []).append(names[channel])
    return ", and ".join(f"{_listed(group)} at {lags}" for lags, group in by_lags.items())


def _lags(lags: list[int]) -> str:
    if len(lags) < 3:
        return f"lag{'s' if len(lags) > 1 else ''} {' and '.join(map(str, lags))}"
    if len(lags) == lags[-1] - lags[0] + 1:
        return f"lags {lags[0]} to {lags[-1]}"
    return f"{len(lags)} lags from {lags[0]} to {lags[-1]}"


def _listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMES:
        return f"{names[0]}, {names[1]} and {len(names) - 2} more"
    *others, last = names
    if others:
        return f"{', '.join(others)} and {last}"
    return last
