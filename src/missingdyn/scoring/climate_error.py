"""Whether long runs behave as a record does, within what its own sampling error allows."""

from typing import NamedTuple

import numpy as np

from missingdyn.data.grid import Grid
from missingdyn.scoring.climate import covariance, mean_of_known
from missingdyn.scoring.spectra import spectrum
from missingdyn.support.arrays import TINY, Floats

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


class ClimateError(NamedTuple):
    """Gaps are in units of what is allowed, so at 1 a statistic just passes.

    Attributes:
        error: The largest gap; infinite if a run diverged.
        worst: The statistic that has it.
        distance: The typical gap, by which closures can be ranked.
        grows: Whether the variance, at any scale, climbs beyond the record's.
    """

    error: float
    worst: str = ""
    distance: float = np.inf
    grows: bool = False


class Yardstick:
    """The statistics of a record. States are (channel, site, replicate, time): x, and then y."""

    def __init__(self, states: Floats, nx: int, grid: Grid, lags: int) -> None:
        self.nx = nx
        self.grid = grid
        self.lags = np.unique(np.geomspace(1, max(1, lags), _BANDS).astype(int))
        self.mean = mean_of_known(states, (1, 2, 3))[:, None, None, None]
        variance = mean_of_known((states - self.mean) ** 2, (1, 2, 3))[:, None, None, None]
        self.scale = np.sqrt(np.where(variance > 0, variance, 1.0))
        x = self._standard(states)[:nx].reshape(nx, -1)
        self.quantiles = np.nanquantile(x, _QUANTILES, axis=1)[..., None, None, None]
        self.ends = np.nanquantile(x, [0, 1], axis=1)[..., None, None, None]
        self.record = self._statistics(states)
        # Where the mean wanders, as a price does, a longer run rightly spreads further.
        self.wanders = bool((np.nanvar(self.record["mean"][:, :nx], axis=0) > 0.5).any())

    @np.errstate(over="ignore")  # a statistic that the record never varies allows next to nothing
    def compared(self, runs: Floats) -> ClimateError:
        """How far the statistics of runs (channel, site, member, time) are from the record's."""
        largest = {}
        typical = []
        for name, ours in self._statistics(in_blocks(runs, BLOCKS // runs.shape[2])).items():
            (our_mean, our_error), (mean, error) = map(_estimate, (ours, self.record[name]))
            unit = self._unit(name, mean) * _TOLERANCES[name]
            gap = np.nan_to_num(np.abs(our_mean - mean))
            allowed = unit + _STANDARD_ERRORS * np.hypot(error, our_error)
            largest[name] = float((gap / allowed).max())
            # A run is not excused here for being erratic.
            typical.append(np.sqrt(np.mean((gap / (unit + _STANDARD_ERRORS * error)) ** 2)))
        worst = max(largest, key=largest.__getitem__)
        return ClimateError(largest[worst], worst, float(np.mean(typical)), self._grows(runs))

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


def _estimate(replicates: Floats) -> tuple[Floats, Floats]:
    """The mean and its standard error."""
    mean = mean_of_known(replicates, 0)
    variance = np.nan_to_num(mean_of_known((replicates - mean) ** 2, 0))
    return mean, np.sqrt(variance / max(1, len(replicates) - 1))
