"""Whether a user's `drift` is the rate at which their `simulate` moves x.

Over one step, x moves by about the drift at some point between the two samples, and by noise:

    Δx / dt = a + θ Δa + noise,   with θ between 0 and 1

A regression on what is known as the step begins takes the noise out. What then remains must be
small beside Δa, which bounds the error of the rule above.
"""

import numpy as np

from missingdyn._util.arrays import Floats, evenly
from missingdyn._util.errors import InputError
from missingdyn.dynamics.integrate import Setup, to_rows

_MOST_SAMPLES = 10_000
_NEGLIGIBLE = 0.02  # of the drift's size
_OF_THE_CHANGE = 0.5  # slow and fast parts of a have different θ, which leaves up to this much
_STANDARD_ERRORS = 4.0


def checked_drift(setup: Setup, file: str) -> str:
    """A line for each variable with its disagreement, or an error if one is beyond doubt."""
    record = setup.record
    times = evenly(np.arange(1, record.length - 1), _MOST_SAMPLES)
    x_before, x, x_after = (to_rows(record.x[..., times + k]) for k in (-1, 0, 1))
    before, drift, after = (_drift_at(setup, times + k) for k in (-1, 0, 1))
    residuals = (x_after - x) / record.dt - drift
    last_residuals = (x - x_before) / record.dt - before  # they show a term that the drift lacks
    known = [np.ones((len(x), 1)), x, to_rows(record.y[..., times]), drift, last_residuals]
    basis = np.linalg.qr(np.hstack(known))[0]

    def predictable(values: Floats) -> Floats:
        return basis @ (basis.T @ values)

    lines = []
    for index, name in enumerate(setup.layout.channel_names[: record.nx]):
        residual = residuals[:, index]
        change = after[:, index] - drift[:, index]
        expected_change = predictable(change)
        theta = np.clip(np.linalg.lstsq(expected_change[:, None], residual)[0], 0, 1)
        left = residual - theta * change
        gap = _rms(predictable(left))
        chance = (np.sqrt(basis.shape[1]) + _STANDARD_ERRORS) / np.sqrt(len(x))
        allowed = _NEGLIGIBLE * _rms(drift[:, index]) + _OF_THE_CHANGE * _rms(expected_change)
        allowed += chance * _rms(left)
        lines.append(f"The rate of {name} is off by {gap:.2g}; its sampling allows {allowed:.2g}.")
        if gap > allowed:
            raise InputError(
                f"In {file}, drift disagrees with simulate. {lines[-1]} Give both the same "
                "equation, parameters and unit of time. If they have those, lower dt."
            )
    return "\n".join(lines) + "\n"


def _drift_at(setup: Setup, times: np.ndarray) -> Floats:
    record = setup.record
    drift = setup.dynamics.at_times(record, times).drift
    assert drift is not None
    return drift(to_rows(record.x[..., times]), to_rows(record.y[..., times]))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
