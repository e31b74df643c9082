"""Fit the noise law that the settings ask for."""

from collections.abc import Sequence
from dataclasses import replace

from missingdyn.closures.closure import Closure
from missingdyn.closures.constraints.bounds import Bounds
from missingdyn.closures.noises import NOISES
from missingdyn.closures.noises.censored import CensoredNoise
from missingdyn.closures.noises.gaussian import GaussianNoise, fit_as_shown
from missingdyn.closures.scatter import Scatter
from missingdyn.data.record import Record
from missingdyn.learning.settings import Settings
from missingdyn.support.arrays import Floats, Span
from missingdyn.support.options import AUTO


def with_noise(
    closure: Closure,
    record: Record,
    settings: Settings,
    moving_average: Floats | None = None,
    spans: Sequence[Span] | None = None,
    by_waves: bool = False,
) -> Closure:
    """`by_waves` asks for a covariance for each wavenumber, if the grid wraps."""
    if settings.noise == "none":
        return closure
    scatter = Scatter(
        record,
        closure,
        spans,
        moving_average,
        settings.pooled,
        settings.noisy,
        settings.noise_steps,
        by_waves,
    )
    fit = fit_as_shown if settings.noise == AUTO else NOISES[settings.noise]
    noise = fit(scatter)
    for bounds in closure.constraints:
        if isinstance(bounds, Bounds) and bounds.limits_y and isinstance(noise, GaussianNoise):
            noise = CensoredNoise(noise, bounds)
    return replace(closure, noise=noise)
