"""Which of the settings that a user gave had no effect on a fit, and why."""

from numbers import Integral

import numpy as np

from missingdyn.closures.bases.protocol import BASIS_OPTIONS
from missingdyn.closures.closure import Closure
from missingdyn.data.record import Record
from missingdyn.learning.settings import Settings
from missingdyn.support.errors import spelled
from missingdyn.support.options import AUTO, declared


def unused_settings(settings: Settings, record: Record, closure: Closure) -> dict[str, str]:
    """Those that differ from their defaults, each with the reason."""
    reasons = _of_the_basis(settings, record) | _of_the_lags(settings, record)
    reasons |= _of_the_noise(settings, record, closure)
    unused = {}
    for name, (default, _) in declared(Settings).items():
        if name in reasons and not np.array_equal(getattr(settings, name), default):
            unused[name] = reasons[name]
    return unused


def _of_the_basis(settings: Settings, record: Record) -> dict[str, str]:
    reasons = {}
    if settings.basis != AUTO:
        for name in set(BASIS_OPTIONS) - set(settings.whole_basis.options):
            reasons[name] = f"the {settings.whole_basis.name} basis has no use for it"
    if settings.automatic and settings.basis in (AUTO, "hermite"):
        reasons["total_degree"] = "the search always limits the summed degree"
    if settings.basis == "fourier" and not (settings.degree or settings.automatic):
        reasons["neighbours"] = f"without a {spelled('degree')}, there are no local terms"
    if not (settings.automatic or settings.allows_for_noise):
        reasons["budget"] = "nothing is left to search for"
    if settings.basis == AUTO and not record.n_inputs:
        reasons["hidden"] = "without inputs, a network is tried only if it is asked for"
    return reasons


def _of_the_lags(settings: Settings, record: Record) -> dict[str, str]:
    reasons = {}
    if not record.n_inputs:
        reasons["input_lags"] = "there are no inputs"
    if record.sites == 1:
        reasons["pooled"] = "there is no grid"
    if not any(
        isinstance(lags, Integral) for lags in (settings.m, settings.n, settings.input_lags)
    ):
        reasons["sparse"] = f"it thins the lags up to a number given as {spelled('m')} or the like"
    if not isinstance(settings.m, Integral | str):
        reasons["first_lag"] = f"{spelled('m')} lists the lags"
    return reasons


def _of_the_noise(settings: Settings, record: Record, closure: Closure) -> dict[str, str]:
    reasons = {}
    reads_y = np.isin(closure.mean.embedding.channels, record.y_channels).any()
    if settings.noise in ("none", "white", "conditional") or (settings.noise == AUTO and reads_y):
        reasons["noise_steps"] = f"the noise has no memory; {spelled('noise', 'ar1')} gives it one"
    if settings.noise == "none":
        reasons["noisy"] = "there is no noise"
    return reasons
