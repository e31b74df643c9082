"""Gaussian noise, correlated across variables and sites, and optionally in time and state.

    y − E[y | z] = scale(z) r,   r(t) = ar r(t−1) + e(t) + ma e(t−1)

The AR(1) case is that of Wilks, Q. J. R. Meteorol. Soc. 131 (2005) 389.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import prod
from typing import Self

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, psd_root
from missingdyn._util.c_source import CSource, block
from missingdyn._util.errors import MAX_MISSING_VALUES, InputError, spelled
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases.fourier import Convolution, cross_spectra, to_modes
from missingdyn.closure.closure import Moment, NoiseLaw
from missingdyn.closure.constraints import Bounds
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.noise import Scatter, regress
from missingdyn.closure.regression import Regression
from missingdyn.data.record import Grid

SCALE_RANGE = (0.1, 10.0)  # a regression could make the scale negative, or huge, far from the data
_MOVING_AVERAGE_WARM_UP = 20  # an unknown innovation fades by the factor ma at each step
# Dependence on the past or the state is kept if it is this large, and this many standard errors.
_LEAST_CORRELATION = 0.1
_LEAST_LOG_SCORE_GAIN = 0.01
_SIGNIFICANT = 3
_SAMPLES_PER_VALUE = 8  # so that the covariance across sites has full rank
_TIMES_FOR_A_SPECTRUM = 600  # they fix each wave's amplitude to a few percent
_LARGEST_CORRELATION = 0.9999  # at 1 the noise would grow without bound

_GAUSSIAN_C = """
/* With fewer sources than values, the noise is independent from site to site. */
static void draw_gaussian(double *residual, const double *white, double *carried, int sources,
                          const double *factor, const double *ar, const double *ma) {
    const int copies = Y_VALUES / sources;
    for (int i = 0; i < Y_VALUES; i++) {
        double innovation = 0.0;
        for (int k = 0; k < sources; k++)
            innovation += factor[i / copies * sources + k] * white[k * copies + i % copies];
        residual[i] = carried[i] + innovation;
        carried[i] = ar[i / SITES] * residual[i] + ma[i / SITES] * innovation;
    }
}
"""
_C_REMEMBER = """
static void remember_gaussian(const double *residual, double *carried, const double *ar,
                              const double *ma) {
    for (int i = 0; i < Y_VALUES; i++) {
        const int channel = i / SITES;
        const double innovation = residual[i] - carried[i];
        carried[i] = ar[channel] * residual[i] + ma[channel] * innovation;
    }
}
"""

_FAR = 6.0  # standard deviations, beyond which a bound cuts off nothing
_POINTS = 241

_CENSORED_C = """
/* How far a mean must move away from a bound `distance` off, by linear interpolation. */
static double shift(double distance, int count, const double *distances, const double *shifts) {
    int k = 1;
    if (!(distance < distances[count - 1])) return 0.0;
    while (distances[k] < distance) k++;
    return shifts[k - 1] + (shifts[k] - shifts[k - 1]) * fmax(distance - distances[k - 1], 0.0) /
                               (distances[k] - distances[k - 1]);
}
"""


@part("noise")
@dataclass(frozen=True)
class GaussianNoise(NoiseLaw):
    """The residual is scale(z) r, where r[t] = ar r[t-1] + e[t] + ma e[t-1] for each channel.

    The innovation e, flattened over channels and sites, is `factor` times white noise. A `factor`
    with only one row for each channel acts at each site independently. A `colour` first gives
    the white noise a spectrum, and its correlation between the channels.
    """

    factor: Floats = stored("factor", "value", "source")
    ar: Floats = stored("ar", "channel")
    ma: Floats = stored("ma", "channel")
    scale: Regression | None = stored("scale", default=None)
    colour: Convolution | None = stored("colour", default=None)

    @property
    def description(self) -> str:
        traits = {
            "correlated in space, wave by wave": self.colour,
            "correlated in time": self.warm_up,
            "scaled by the state": self.scale,
        }
        return " and ".join(trait for trait, has in traits.items() if has) or "white"

    @cached_property
    def warm_up(self) -> int:
        if self.ma.any():
            return _MOVING_AVERAGE_WARM_UP
        return 1 if self.ar.any() else 0

    @property
    def embedding(self) -> Embedding:
        if self.scale:
            return self.scale.embedding
        return Embedding.of([], [])

    def scaled(self, factor: float) -> Self:
        return replace(self, factor=self.factor * factor)

    def cut(self, reach: int) -> Self:
        if self.colour is None:
            return self
        return replace(self, colour=self.colour.cut(reach))

    def residual(self, white: Floats, moment: Moment) -> Floats:
        white = self.colour(white) if self.colour else white
        residual = innovation = self.innovation(white.reshape(-1, white.shape[-1]))
        if self.warm_up:
            residual = moment.carried + innovation
            self._carry(residual, innovation, moment.carried)
        return self.amplitude(moment) * residual

    def remember(self, residual: Floats, moment: Moment) -> None:
        unscaled = residual / self.amplitude(moment)
        self._carry(unscaled, unscaled - moment.carried, moment.carried)

    def innovation(self, white: Floats) -> Floats:
        """(channel, site, member) from (source, member)."""
        coloured = self.factor @ white.reshape(len(self.factor), -1)
        return coloured.reshape(len(self.ar), -1, white.shape[1])

    def spread(self, sites: int) -> Floats:
        """The standard deviation of r, (channel, site)."""
        of_innovation = np.linalg.norm(self.factor, axis=1).reshape(len(self.ar), -1)
        if self.colour:
            of_innovation = of_innovation * np.sqrt(self.colour.variance())
        gain = np.sqrt((1 + 2 * self.ar * self.ma + self.ma**2) / (1 - self.ar**2))
        return of_innovation * gain[:, None] * np.ones(sites)

    def c_residual(self, c: CSource) -> str:
        c.define(_GAUSSIAN_C)
        white = "white"
        statements = []
        if self.colour:
            white = c.own(len(self.ar) * c.sites)
            statements.append(f"memset({white}, 0, Y_VALUES * sizeof *s);")
            statements.append(self.colour.c_code(c, white, np.arange(len(self.ar)), "white"))
        drawn = c.call(
            "draw_gaussian",
            "residual",
            white,
            "carried",
            len(self.factor),
            self.factor,
            self.ar,
            self.ma,
        )
        statements.append(drawn)
        return "\n".join([*statements, self.c_amplitude(c, "residual", "*=")])

    def c_remember(self, c: CSource) -> str:
        if not self.warm_up:
            return ""
        c.define(_C_REMEMBER)
        remembered = c.call("remember_gaussian", "residual", "carried", self.ar, self.ma)
        return f"{self.c_amplitude(c, 'residual', '/=')}\n{remembered}"

    def check(self, ny: int, channels: int, grid: Grid) -> None:
        require(len(self.ar) == ny, "the channels of the noise")
        require(self.factor.shape in ((ny, ny), (ny * grid.sites,) * 2), "the noise's covariance")
        if self.colour:
            self.colour.check(ny, ny, grid)
        if self.scale:
            self.scale.check(ny, channels, grid)

    def amplitude(self, moment: Moment) -> Floats | float:
        if self.scale is None:
            return 1.0
        return np.clip(self.scale(moment.history, moment.now), *SCALE_RANGE)

    def _carry(self, residual: Floats, innovation: Floats, carried: Floats) -> None:
        """Keep the part of the next r that is already decided."""
        carried[:] = self.ar[:, None, None] * residual + self.ma[:, None, None] * innovation

    def c_amplitude(self, c: CSource, values: str, operator: str) -> str:
        if self.scale is None:
            return ""
        low, high = SCALE_RANGE
        return block(
            "",
            f"double *out = {c.own(len(self.ar) * c.sites)};",
            self.scale.c_code(c),
            "for (int i = 0; i < Y_VALUES; i++)",
            f"    {values}[i] {operator} clip(out[i], {low}, {high});",
        )


def fit_white(scatter: Scatter) -> GaussianNoise:
    return _fitted(scatter, persistent=False, if_shown=False)


def fit_persistent(scatter: Scatter) -> GaussianNoise:
    return _fitted(scatter, persistent=True, if_shown=False)


def fit_as_shown(scatter: Scatter) -> GaussianNoise:
    """It depends on its own past and on the state where the data show that."""
    if scatter.by_waves:  # one size and one memory would not suit all wavenumbers
        return fit_white(scatter)
    # Lags of y already carry the memory; an AR(1) on top of them inflates the variance.
    remembers = np.isin(scatter.closure.mean.embedding.channels, scatter.record.y_channels).any()
    return _fitted(scatter, persistent=not remembers, if_shown=True)


def _fitted(scatter: Scatter, persistent: bool, if_shown: bool) -> GaussianNoise:
    """Fit r(t) = ar r(t - 1) + e(t) + ma e(t - 1) to the residuals, with the covariance of e.

    Unless it is `persistent`, ar is 0. With `if_shown`, it gets that memory, and a spread that
    follows the state, only where the residuals show them.
    """
    record = scatter.record
    if record.ny > MAX_MISSING_VALUES:
        raise InputError(
            f"Noise is limited to {MAX_MISSING_VALUES} missing values at a site, and there are "
            f"{record.ny}. Give {spelled('noise', 'none')}, or {spelled('modes')}."
        )
    if scatter.moving_average is None:
        ma = np.zeros(record.ny)
    else:
        ma = scatter.moving_average
    spectral = scatter.by_waves
    grid = record.geometry
    behind = 1 if persistent else 0
    times = scatter.times(behind, _fewest_times(scatter))
    now = scatter.residuals(times)
    scale = None
    if if_shown:
        few = scatter.times(behind)  # the scale needs fewer times than a large covariance does
        if np.array_equal(few, times):
            residuals = now
        else:
            residuals = scatter.residuals(few)
        scale = _fit_scale(scatter, few, residuals)

    def unscaled(residuals: Floats, at: Ints) -> Floats:
        if scale:
            return residuals / np.clip(scale.at(record, at), *SCALE_RANGE)
        return residuals

    innovations = unscaled(now, times)
    ar = np.zeros(record.ny)
    if persistent and scatter.noise_steps:
        ar[:] = np.exp(-1 / scatter.noise_steps)
        innovations = innovations * np.sqrt(1 - ar**2)[:, None, None]  # keeps the variance
    elif persistent:
        before = unscaled(scatter.residuals(times - 1), times - 1)
        ar = np.where(ma == 0, _persistence(innovations, before, if_shown), 0.0)
        innovations = innovations - ar[:, None, None] * before
    innovations = innovations / np.sqrt(1 + ma**2)[:, None, None]
    innovations[scatter.quiet] = 0.0
    ar[scatter.quiet] = 0.0
    if spectral:
        return GaussianNoise(np.eye(record.ny), ar, ma, scale, _colour(innovations, grid))
    becomes_a_flux = record.rules.conserved and not grid.wraps
    if record.ny * record.sites > MAX_MISSING_VALUES or becomes_a_flux:
        innovations = innovations.reshape(record.ny, 1, -1)  # independent from site to site
    on_ring = scatter.pooled and record.geometry == Grid.ring(record.sites)
    return GaussianNoise(_covariance_factor(innovations, on_ring), ar, ma, scale)


def _fewest_times(scatter: Scatter) -> int:
    """Enough for the covariance across sites, if there is to be one."""
    values = scatter.record.sites * scatter.record.ny
    if scatter.by_waves:
        return _TIMES_FOR_A_SPECTRUM
    if values <= MAX_MISSING_VALUES:
        return _SAMPLES_PER_VALUE * values
    return 2


def _colour(innovations: Floats, grid: Grid) -> Convolution:
    """For each wavenumber, a root of the covariance of the channels."""
    spread = np.maximum(innovations.std(axis=(1, 2)), TINY)[:, None]
    modes = to_modes((innovations / spread[..., None]).swapaxes(1, 2), grid)
    along = prod(size for size, wraps in zip(grid.shape, grid.periodic, strict=True) if wraps)
    return Convolution.of(spread * psd_root(cross_spectra(modes) / (along * modes.shape[1])), grid)


def _persistence(now: Floats, before: Floats, if_shown: bool) -> Floats:
    """Each channel's autocorrelation at the first lag; `if_shown`, zero where it may be chance."""
    ar = (now * before).sum(axis=(1, 2)) / np.maximum((before**2).sum(axis=(1, 2)), TINY)
    clear = np.abs(ar) > max(_LEAST_CORRELATION, _SIGNIFICANT / np.sqrt(now.shape[2]))
    ar = np.clip(ar, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    return np.where(clear, ar, 0.0) if if_shown else ar


def _fit_scale(scatter: Scatter, times: Ints, residuals: Floats) -> Regression | None:
    """The residual's relative size as a function of z, if that holds up on unseen times."""
    record = scatter.record
    sets, features = scatter.small_basis(times)
    size = np.abs(residuals).reshape(record.ny, -1)
    size = (size + TINY) / (size.mean(axis=1, keepdims=True) + TINY)
    early = np.tile(np.arange(len(times)) < len(times) // 2, record.sites)
    if early.sum() < 10 * len(features):
        return None
    coefficients, intercept = regress(features[:, early], size[:, early])
    scale = np.clip(coefficients @ features[:, ~early] + intercept[:, None], *SCALE_RANGE)
    # The loss is minus the log density of a Laplace law, which a few outliers cannot sway.
    loss_at_scale_one = size[:, ~early]
    loss_at_fitted_scale = size[:, ~early] / scale + np.log(scale)
    gain = (loss_at_scale_one - loss_at_fitted_scale).mean(axis=0)
    if gain.mean() < max(_LEAST_LOG_SCORE_GAIN, _SIGNIFICANT * gain.std() / np.sqrt(len(gain))):
        return None
    return Regression.of(sets, *regress(features, size), np.arange(record.ny))


def _covariance_factor(innovations: Floats, on_ring: bool) -> Floats:
    """A square root of the covariance of innovations (channel, site, sample).

    On a ring, it is averaged over all turns.
    """
    channels, sites, samples = innovations.shape
    flat = innovations.reshape(channels * sites, samples)
    covariance = (flat @ flat.T / samples).reshape(channels, sites, channels, sites)
    if on_ring:
        site = np.arange(sites)
        by_distance = covariance[:, site[:, None], :, (site[:, None] + site) % sites].mean(axis=0)
        covariance = by_distance[(site - site[:, None]) % sites].transpose(2, 0, 3, 1)
    covariance = covariance.reshape(len(flat), len(flat))
    # Through the correlation matrix, so that variables of very different scales keep their noise.
    spread = np.sqrt(np.diag(covariance))
    safe = np.where(spread > 0, spread, 1.0)
    return spread[:, None] * psd_root(covariance / np.outer(safe, safe))


@cache
def _shifts() -> tuple[Floats, Floats]:
    """Distances d, and a − d at each."""
    from scipy.special import ndtr

    shifted = np.linspace(-_FAR, _FAR, _POINTS)
    distances = shifted * ndtr(shifted) + np.exp(-(shifted**2) / 2) / np.sqrt(2 * np.pi)
    return distances, np.append((shifted - distances)[:-1], 0.0)


@part("censored noise")
@dataclass(frozen=True)
class CensoredNoise(NoiseLaw):
    """The `inner` noise, shifted and cut off so that x keeps its bounds and y its mean.

    To cut it off would raise its mean. With the bound d standard deviations below the mean, the
    shifted mean a solves a Φ(a) + φ(a) = d.
    """

    inner: GaussianNoise = stored("inner")
    bounds: Bounds = stored("bounds")

    @property
    def description(self) -> str:
        return f"{self.inner.description}, and censored at the bounds"

    @property
    def embedding(self) -> Embedding:
        return self.inner.embedding

    @property
    def warm_up(self) -> int:
        return self.inner.warm_up

    def scaled(self, factor: float) -> Self:
        return replace(self, inner=self.inner.scaled(factor))

    def cut(self, reach: int) -> Self:
        return replace(self, inner=self.inner.cut(reach))

    def residual(self, white: Floats, moment: Moment) -> Floats:
        residual = self.inner.residual(white, moment)
        if not moment.noisy:
            return residual
        spread = self.inner.spread(white.shape[1])[..., None] * self.inner.amplitude(moment) + TINY
        low, high = self.bounds.room(moment.history[moment.now % len(moment.history)])
        with np.errstate(over="ignore"):
            distances = (moment.mean - low) / spread, (high - moment.mean) / spread
        from_below, from_above = (np.interp(each, *_shifts()) for each in distances)
        return residual + spread * (from_below - from_above)

    def remember(self, residual: Floats, moment: Moment) -> None:
        self.inner.remember(residual, moment)

    def c_residual(self, c: CSource) -> str:
        c.define(_CENSORED_C)
        spread = c.own(len(self.inner.ar) * c.sites)
        count = len(self.inner.ar) * c.sites
        limits = c.table(self.bounds.limits)
        curve = ", ".join(map(c.table, _shifts()))
        reach = f"i, present, {self.bounds.c_change()}"
        return "\n".join(
            [
                self.inner.c_residual(c),
                f"memcpy({spread}, {c.table(self.inner.spread(c.sites))}, {count} * sizeof *s);",
                self.inner.c_amplitude(c, spread, "*="),
                block(
                    "for (int i = 0; s[NOISY] && i < Y_VALUES; i++)",
                    f"double size = {spread}[i] + {TINY};",
                    f"double below = mean[i] - y_to_reach({limits}[i / SITES], {reach});",
                    f"double above = y_to_reach({limits}[NX + i / SITES], {reach}) - mean[i];",
                    f"residual[i] += size * shift(below / size, {_POINTS}, {curve});",
                    f"residual[i] -= size * shift(above / size, {_POINTS}, {curve});",
                ),
            ]
        )

    def c_remember(self, c: CSource) -> str:
        return self.inner.c_remember(c)

    def check(self, ny: int, channels: int, grid: Grid) -> None:
        require(isinstance(self.inner, GaussianNoise) and self.bounds.limits_y, "censored noise")
        self.inner.check(ny, channels, grid)
        self.bounds.check(ny, ny, channels, grid)
