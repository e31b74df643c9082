"""Long-time statistics of runs (channel, site, replicate, time). NaN marks missing samples.

    ACF(lag) = mean of a(t) a(t + lag) / variance,   where the anomaly a is x less its mean

With the densities, cross-correlations and spectra, these are the statistics of section 4 of Jiang
and Harlim (arXiv:1905.08082). `ClimateReference` says whether runs agree with a record within its
sampling error, and `Climatology` is the forecast that knows only the time of year.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from missingdyn._util.arrays import (
    TINY,
    Floats,
    Ints,
    chunks,
    evenly,
    multiples,
    power_of_two_above,
)
from missingdyn._util.netcdf import described, part, stored
from missingdyn.data.record import Grid, Record, cycle_waves

_PDF_BINS = 60
_JOINT_BINS = 20
_REACH = 4.5  # standard deviations on each side of the mean that histograms cover

_VALUES_AT_ONCE = 2**20

BLOCKS = 16  # of the record, for its sampling error
# The gap in each statistic that no plot would show. Most are relative to the record's value.
_TOLERANCES = {
    "mean": 0.1,  # standard deviations
    "variance": 0.1,
    "autocorrelation": 0.05,
    "distribution": 0.05,  # of the time; less in the tails, where a share's spread is less
    "time at its ends": 0.01,
    "rate of transitions": 0.1,
    "spectrum": 0.1,
}
_STANDARD_ERRORS = 2.5  # that chance may add; more than two, since there are many statistics
_QUANTILES = np.array([0.01, 0.05, *np.linspace(0.1, 0.9, 9), 0.95, 0.99])
_BANDS = 12  # of wavenumbers, and of lags
_FAINT = 0.02  # of the mean band's variance; a fainter band counts as if it had this much more
# A run has grown if its last quarter has so many times the record's greatest variance.
_GROWN = 3.0
_STILL_GROWING = 1.5
_MEMORIES_IN_A_RUN = 5  # e-folding times of its autocorrelation, for it to show a climate

_MOST_VALUES = 20_000_000
_LEAST_VARIANCE = 0.05  # of its mean; a sum of harmonics could otherwise make it negative


def mean_of_known(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """The mean without NaN; quietly NaN where nothing is known."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=axis, where=known) / known.sum(axis=axis)


def covariance(anomalies: Floats, lags: int, shift: int = 0) -> Floats:
    """<a[k](t + lag) a[k + shift](t)>, averaged over sites k: (replicate, channel, lag)."""
    size = power_of_two_above(anomalies.shape[-1] + lags)
    out = []
    for run in np.moveaxis(anomalies, 2, 0):
        known = ~np.isnan(run).any(axis=1)
        spectrum = np.fft.rfft(np.where(known[:, None], run, 0.0), size)
        products = (spectrum * np.roll(spectrum, -shift, axis=1).conj()).mean(axis=1)
        pairs = np.fft.irfft(np.abs(np.fft.rfft(known, size)) ** 2)[:, : lags + 1].round()
        out.append(np.fft.irfft(products)[:, : lags + 1] / np.where(pairs > 0, pairs, np.nan))
    return np.stack(out)


def moments(runs: Floats) -> tuple[Floats, Floats]:
    """Each replicate's mean, and its variance about the mean of all: (replicate, channel)."""
    each = np.moveaxis(runs, 2, 0)
    means = np.stack([mean_of_known(run, (1, 2)) for run in each])
    centre = mean_of_known(means, 0)[:, None, None]
    return means, np.stack([mean_of_known((run - centre) ** 2, (1, 2)) for run in each])


def histogram(standard: Floats, bins: int) -> Floats:
    """The share of the samples (axis, sample) in each cell of a grid over ±`_REACH`."""
    standard = standard[:, ~np.isnan(standard).any(axis=0)]
    cell = np.floor((standard + _REACH) * (bins / (2 * _REACH)))
    inside = cell[:, ((cell >= 0) & (cell < bins)).all(axis=0)].astype(int)
    shape = (bins,) * len(standard)
    counts = np.bincount(np.ravel_multi_index(tuple(inside), shape), minlength=bins ** len(shape))
    return counts.reshape(shape) / (standard.shape[1] or np.nan)


def _centres(bins: int) -> Floats:
    return (np.arange(bins) + 0.5) * (2 * _REACH / bins) - _REACH


def joint(x: Floats, y: Floats, mean: Floats, spread: Floats) -> xr.DataArray:
    """The joint histogram of two channels, each (site, replicate, time), in standard units."""
    shares = [
        histogram(
            (np.stack([x[:, r], y[:, r]]).reshape(2, -1).T - mean).T / spread[:, None], _JOINT_BINS
        )
        for r in range(x.shape[1])
    ]
    values = described(("replicate", "x_bin", "y_bin"), shares, "joint distribution of x and y")
    return xr.DataArray(values, {"x_bin": _centres(_JOINT_BINS), "y_bin": _centres(_JOINT_BINS)})


def waves(run: Floats) -> tuple[Floats, Floats]:
    """Mean amplitude and variance of the ring's Fourier modes, from (channel, site, time)."""
    modes = np.fft.rfft(run, axis=1) / run.shape[1]
    anomalies = modes - mean_of_known(modes, 2)[..., None]
    return mean_of_known(np.abs(modes), 2), mean_of_known(np.abs(anomalies) ** 2, 2)


def climate(
    x: Floats, step: float, lags: int, mean: Floats, spread: Floats, ring: bool = False
) -> xr.Dataset:
    """The statistics of x. `mean` and `spread` are the truth's, and place the histogram's bins."""
    # Each cell has its own mean, or a fixed pattern would pass for memory.
    centre = mean_of_known(x, (2, 3))[..., None, None]
    replicates = [x[:, :, r : r + 1] for r in range(x.shape[2])]

    def covariances(shift: int) -> Floats:
        return np.concatenate([covariance(run - centre, lags, shift) for run in replicates])

    acv = covariances(0)
    width = 2 * _REACH / _PDF_BINS * spread
    variance = np.where(acv[..., :1] > 0, acv[..., :1], np.nan)
    pdf = [
        [
            histogram((v.reshape(1, -1) - m) / s, _PDF_BINS)
            for v, m, s in zip(run, mean, spread, strict=True)
        ]
        for run in replicates
    ]
    along = ("replicate", "variable")
    centres = mean[:, None] + spread[:, None] * _centres(_PDF_BINS)
    out = xr.Dataset(
        {
            "pdf": described((*along, "bin"), pdf / width[:, None], "probability density"),
            "acv": described((*along, "lag"), acv, "autocovariance"),
            "acf": described((*along, "lag"), acv / variance, "autocorrelation"),
            "bin_centre": described(("variable", "bin"), centres, "centre of the bin"),
        },
        {"lag": multiples(step, np.arange(lags + 1))},
    )
    if ring:
        ccf = covariances(1) / variance
        out["ccf"] = described((*along, "lag"), ccf, "cross-correlation with the next site")
        amplitude, power = zip(*(waves(run[:, :, 0]) for run in replicates), strict=True)
        along_waves = (*along, "wavenumber")
        out["wave_amplitude"] = described(along_waves, np.stack(amplitude), "mean wave amplitude")
        out["wave_variance"] = described(along_waves, np.stack(power), "wave variance")
    return out


def shells(grid: Grid) -> Ints:
    """The wavenumber of each mode, rounded, in waves across the longest axis."""
    along = []
    for size, periodic in zip(grid.shape, grid.periodic, strict=True):
        # A bounded axis has cosines, each with half a wave more than the last.
        if periodic:
            per_cell = np.fft.fftfreq(size)
        else:
            per_cell = np.arange(size) / (2 * size)
        along.append(per_cell * max(grid.shape))
    return np.sqrt(sum(k**2 for k in np.meshgrid(*along, indexing="ij"))).round().astype(int)


def spectrum(anomalies: Floats, grid: Grid) -> Floats:
    """(channel, shell), from (channel, site, time). The shells add up to the mean square.

    Times with a gap are left out.
    """
    from scipy import fft

    shell = shells(grid).ravel()
    known = np.flatnonzero(np.isfinite(anomalies).all(axis=(0, 1)))
    power = np.zeros((len(anomalies), len(shell)))
    for first, stop in chunks([(0, len(known))], 1 + _VALUES_AT_ONCE // grid.sites):
        modes = grid.as_field(np.moveaxis(anomalies[..., known[first:stop]], 2, 0))
        for axis, periodic in enumerate(grid.periodic, 2):
            modes = (fft.fft if periodic else fft.dct)(modes, axis=axis, norm="ortho")
        power += (np.abs(modes) ** 2).sum(axis=0).reshape(power.shape)
    by_shell = np.array([np.bincount(shell, of_channel) for of_channel in power])
    return by_shell / (grid.sites * (len(known) or np.nan))


class ClimateError(NamedTuple):
    """Gaps are in units of what is allowed, so at 1 a statistic just passes.

    Attributes:
        error: The largest gap; infinite if a run diverged.
        worst: The statistic that has it.
        distance: The typical gap, or that of the energy if it is larger. It ranks closures.
        grows: Whether the variance, at any scale, climbs beyond the record's.
        is_conclusive: Whether the runs are long enough to show that they keep the climate.
    """

    error: float
    worst: str = ""
    distance: float = np.inf
    grows: bool = False
    is_conclusive: bool = False


class ClimateReference:
    """The statistics of a record. States are (channel, site, replicate, time): x, and then y."""

    def __init__(self, states: Floats, nx: int, grid: Grid, lags: int) -> None:
        self.nx = nx
        self.grid = grid
        self.lags = np.unique(np.geomspace(1, max(1, lags), _BANDS).astype(int))
        self.mean = mean_of_known(states, (1, 2, 3))[:, None, None, None]
        variance = mean_of_known((states - self.mean) ** 2, (1, 2, 3))[:, None, None, None]
        self.scale = np.sqrt(np.where(variance > 0, variance, 1.0))
        self.pattern = mean_of_known(self._standard(states[:nx]), (2, 3))[..., None, None]
        x = self._standard(states)[:nx].reshape(nx, -1)
        self.quantiles = np.nanquantile(x, _QUANTILES, axis=1)[..., None, None, None]
        self.ends = np.nanquantile(x, [0, 1], axis=1)[..., None, None, None]
        self.record = self._statistics(states)
        # Where the mean wanders, as a price does, a longer run rightly spreads further.
        self.wanders = bool((np.nanvar(self.record["mean"][:, :nx], axis=0) > 0.5).any())

    @np.errstate(over="ignore")  # a statistic that the record never varies allows next to nothing
    def compared(self, runs: Floats) -> ClimateError:
        """How far the statistics of runs (channel, site, member, time) are from the record's."""
        statistics = self._statistics(in_blocks(runs, BLOCKS // runs.shape[2]))
        largest = {}
        gaps = {}
        for name, ours in statistics.items():
            (our_mean, our_error), (mean, error) = map(_estimate, (ours, self.record[name]))
            unit = self._unit(name, mean) * _TOLERANCES[name]
            gap = np.nan_to_num(np.abs(our_mean - mean))
            allowed = unit + _STANDARD_ERRORS * np.hypot(error, our_error)
            largest[name] = float((gap / allowed).max())
            # A run is not excused here for being erratic.
            gaps[name] = gap / (unit + _STANDARD_ERRORS * error)
        drift = self._drift(runs)
        largest["trend in energy"] = drift
        worst = max(largest, key=largest.__getitem__)
        # Damping can improve other statistics by draining energy, so the energy is a floor.
        energy = _root_mean_square(gaps["variance"][: self.nx])
        typical = float(np.mean([_root_mean_square(gap) for gap in gaps.values()]))
        distance = max(typical, energy, drift)
        is_conclusive = self._is_conclusive(runs, statistics["variance"])
        return ClimateError(largest[worst], worst, distance, self._grows(runs), is_conclusive)

    def _drift(self, runs: Floats) -> float:
        """The change in the variance of x from the first half of the runs to the second."""
        if self.wanders or runs.shape[-1] < BLOCKS:
            return 0.0
        squares = self._standard(runs[: self.nx]) ** 2
        halves = []
        for half in np.array_split(squares, 2, axis=-1):
            blocks = in_blocks(half, BLOCKS // 2 // runs.shape[2])
            halves.append(_estimate(mean_of_known(blocks, (1, 3)).T))
        (early, early_error), (late, late_error) = halves
        own_early, own_late = np.array_split(self.record["variance"][:, : self.nx], 2)
        own_change = np.nan_to_num(mean_of_known(own_late, 0) - mean_of_known(own_early, 0))
        chance = _STANDARD_ERRORS * np.hypot(early_error, late_error)
        allowed = _TOLERANCES["variance"] + np.abs(own_change) + chance
        return float(np.max(np.abs(late - early) / allowed))

    def _is_conclusive(self, runs: Floats, variances: Floats) -> bool:
        """Whether they forget their starts, and fix the variance about as well as the record does.

        They start from states of the record, so short runs of any closure share its statistics.
        """
        anomalies = self._standard(runs[: self.nx]) - self.pattern
        lagged = covariance(anomalies, runs.shape[-1] // _MEMORIES_IN_A_RUN).mean(axis=0)
        forgets = lagged.min(axis=1) <= lagged[:, 0] / np.e
        ours, theirs = (_estimate(v[:, : self.nx])[1] for v in (variances, self.record["variance"]))
        return bool((forgets & (ours <= theirs + _TOLERANCES["variance"])).all())

    def _standard(self, states: Floats) -> Floats:
        return (states - self.mean[: len(states)]) / self.scale[: len(states)]

    def _statistics(self, states: Floats) -> dict[str, Floats]:
        """Each is (replicate, value)."""
        standard = self._standard(states)
        x = standard[: self.nx]
        lagged = covariance(x, int(self.lags[-1]))
        known = np.maximum(np.isfinite(x).sum(axis=(1, 3)), 1)

        def share(holds: np.ndarray) -> Floats:
            return (holds.sum(axis=(1, 3)) / known).T

        low, high = self.ends
        found = {
            "mean": mean_of_known(standard, (1, 3)).T,
            "variance": mean_of_known(standard**2, (1, 3)).T,
            "autocorrelation": lagged[..., self.lags] / np.maximum(lagged[..., :1], TINY),
            "distribution": np.stack([share(x <= level) for level in self.quantiles], axis=1),
            "time at its ends": np.hstack([*map(share, (x < low, x == low, x == high, x > high))]),
            "rate of transitions": share(self._transitions(x)),
        }
        if self.grid.sites > 1:
            found["spectrum"] = self._bands(x)
        empty = np.isnan(x).all(axis=(0, 1, 3))
        return {name: each.reshape(len(each), -1)[~empty] for name, each in found.items()}

    def _transitions(self, x: Floats) -> np.ndarray:
        """Where x reaches the lowest or the highest quarter of its usual range from the other."""
        low = self.quantiles[0]
        high = self.quantiles[-1]
        quarter = (high - low) / 4
        side = np.select([x < low + quarter, x > high - quarter], [-1, 1]).astype(np.int8)
        seen = np.where(side != 0, np.arange(x.shape[-1]), 0)
        last_side = np.take_along_axis(side, np.maximum.accumulate(seen, axis=-1), axis=-1)
        return np.asarray(last_side[..., 1:] * last_side[..., :-1] < 0)

    def _bands(self, x: Floats) -> Floats:
        """(replicate, channel, band). Bands widen with the wavenumber."""
        power = np.array([spectrum(run, self.grid) for run in np.moveaxis(x, 2, 0)])
        edges = np.unique(np.geomspace(1, power.shape[-1], _BANDS + 1).astype(int))[:-1]
        return np.add.reduceat(power, edges, axis=-1)

    def _unit(self, name: str, of_record: Floats) -> Floats | float:
        if name == "distribution":
            return np.repeat(2 * np.sqrt(_QUANTILES * (1 - _QUANTILES)), self.nx)
        if name in ("spectrum", "rate of transitions"):
            return of_record + _FAINT * of_record.mean() + TINY
        return 1.0

    def _grows(self, runs: Floats) -> bool:
        """Whether the last quarter's variance, in all or in a band, is well beyond the record's."""
        if self.wanders or runs.shape[-1] < 4:
            return False
        quarters = np.array_split(self._standard(runs[: self.nx]), 4, axis=-1)
        ours = np.array([(quarter**2).mean(axis=(1, 2, 3)) for quarter in quarters])
        strongest = np.maximum(np.nanmax(self.record["variance"][:, : self.nx], axis=0), 1.0)
        if self.grid.sites > 1:
            bands = [self._bands(quarter).mean(axis=0).ravel() for quarter in quarters]
            theirs = self._unit("spectrum", np.nanmax(self.record["spectrum"], axis=0))
            ours = np.hstack([ours, bands])
            strongest = np.append(strongest, theirs)
        rising = (np.diff(ours, axis=0) > 0).all(axis=0)
        return bool((ours[-1] > np.where(rising, _STILL_GROWING, _GROWN) * strongest).any())


def in_blocks(states: Floats, count: int) -> Floats:
    """Cut each replicate of (channel, site, replicate, time) into so many."""
    count = int(np.clip(count, 1, states.shape[-1]))
    length = states.shape[-1] // count
    return states[..., : count * length].reshape(*states.shape[:2], -1, length)


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _estimate(replicates: Floats) -> tuple[Floats, Floats]:
    """The mean and its standard error."""
    mean = mean_of_known(replicates, 0)
    variance = np.nan_to_num(mean_of_known((replicates - mean) ** 2, 0))
    return mean, np.sqrt(variance / max(1, len(replicates) - 1))


@part("climatology")
@dataclass(frozen=True)
class Climatology:
    """Both are sums of a constant and of the waves of `periods`, for each value of x."""

    periods: tuple[float, ...] = stored("periods")
    dt: float = stored("dt")
    mean: Floats = stored("mean", "value", "wave")
    variance: Floats = stored("variance", "value", "wave")

    @classmethod
    def of(cls, record: Record) -> "Climatology":
        """Regress x, and then its squared anomaly, on a constant and the waves of the cycles."""
        pooled = record.geometry.wraps
        if pooled and not record.periods:
            mean, spread = (s[: record.nx].repeat(record.sites)[:, None] for s in record.statistics)
            return cls((), record.dt, mean, spread**2)
        times = evenly(np.flatnonzero(record.x_known), _MOST_VALUES // record.x[..., 0].size + 100)
        waves = _waves(record.periods, record.dt, record.time_of(times))
        solver = np.linalg.pinv(waves)

        def fitted(values: Floats) -> Floats:
            own = values @ solver
            if pooled:
                return own.mean(axis=1, keepdims=True).repeat(record.sites, axis=1)
            return own

        x = record.rules.centred(record.x[..., times], axis=2)
        mean = fitted(x)
        variance = fitted((x - mean @ waves) ** 2)
        return cls(
            record.periods, record.dt, *(a.reshape(-1, len(waves)) for a in (mean, variance))
        )

    def mean_at(self, clock: Floats) -> Floats:
        """(value, *clock.shape)."""
        return np.tensordot(self.mean, _waves(self.periods, self.dt, clock), 1)

    def spread_at(self, clock: Floats) -> Floats:
        variance = np.tensordot(self.variance, _waves(self.periods, self.dt, clock), 1)
        least = _LEAST_VARIANCE * np.abs(self.variance[:, 0])
        return np.sqrt(np.maximum(variance.T, least).T)


def _waves(periods: tuple[float, ...], dt: float, clock: Floats) -> Floats:
    return np.concatenate([np.ones((1, *clock.shape)), cycle_waves(periods, dt, clock)])
