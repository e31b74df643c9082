"""Fit how a drift that is nonlinear in y is averaged over the conditional law.

The share κ of the fluctuation d = a(x, y) − E[a | z] that reaches x follows from the record's
increments, by Green and Kubo's formula for sums over many steps:

    κ² Var Σ d = Var Σ (Δx / Δt − E[a | z]) − the part that the known diffusion explains
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from missingdyn._util.arrays import (
    TINY,
    Floats,
    Span,
    evenly,
    runs_of,
    thinned,
    times_in,
)
from missingdyn._util.errors import FunctionError, InputError, spelled
from missingdyn.closure.averaging import Averaging
from missingdyn.closure.bases.pod import Pod, pod_modes
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.expectations import batches
from missingdyn.closure.fit_law import fit_law, likeliest_law
from missingdyn.closure.noise import Scatter
from missingdyn.closure.regression import Regression
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import (
    Dynamics,
    as_matrices,
    from_rows,
    probes,
    to_rows,
)
from missingdyn.options import HOLD

_SAMPLES = 100_000  # they fix κ to about 1 %
_FIELDS = 64  # that stand for the joint law of the sites
_WINDOW = 20  # steps of a sum; a y that is slower than that has κ = 1 with any window
_FORGOTTEN = 0.05  # an autocorrelation
_NEGLIGIBLE = 1e-10  # of the largest variance
_LEAST_EVIDENCE = 2.0  # in the log of the marginal likelihood, for a correction
_ONE_SAMPLE = 0.9  # of the variance; if one sample holds more, the drift has no mean to speak of
_ENOUGH_TO_TELL = 2000  # samples; among fewer, one can hold that much by chance


def with_law(
    closure: Closure, record: Record, dynamics: Dynamics, spans: Sequence[Span] | None = None
) -> Closure:
    """With its law and, if the drift needs that, its averaging. The noise must be there already.

    With `spans`, only those are used, and the plainest law will do.
    """
    scatter = Scatter(record, closure, spans)
    # A drift that is linear in y needs only the law's mean square, for the diffusion.
    if spans is not None or (dynamics.averaged and not dynamics.curved):
        law = fit_law(scatter, dynamics.curved, scatter.times())
    else:
        law = likeliest_law(scatter, dynamics.curved)
    closure = replace(closure, law=law, averaging=None)
    if not dynamics.curved:
        return closure
    return replace(closure, averaging=fit_averaging(replace(scatter, closure=closure), dynamics))


class _Drifts(NamedTuple):
    """At some times of a record, (channel, site, time). A NaN parts each stretch from the next.

    Attributes:
        state: The channels that stand for x.
        rate: Δx / Δt over the step from each time.
        mean, true, drawn: The drift averaged over the law, at the record's y, and at a draw.
        diffusion: E[b bᵀ] between the channels of a site, (channel, channel, site, time).
    """

    state: Floats
    rate: Floats
    mean: Floats
    true: Floats
    drawn: Floats
    diffusion: Floats


def fit_averaging(scatter: Scatter, dynamics: Dynamics) -> Averaging:
    """κ, and the corrections with which the closure's mean rate is that of the record.

    Where y is fast, its samples fix the mean drift far less well than the increments of x do. They
    also show a false dependence on x, since a large x has only just been pushed there.
    """
    if scatter.closure.stepper != HOLD:
        raise InputError(
            f"The {scatter.closure.stepper} stepper changes the spread of y, and so the mean of a "
            f"drift that is nonlinear in it. Leave out {spelled('stepper')}."
        )
    record = scatter.record
    limits = _domain(record, dynamics)
    averaging = replace(Averaging.plain(record), limits=limits, fields=_fields(scatter))
    found = _drifts(replace(scatter.closure, averaging=averaging), scatter, dynamics)
    fluctuation = found.true - found.mean
    _check_finite_variance(fluctuation)
    if record.sites > 1:
        averaging = replace(averaging, offsets=np.nanmean(fluctuation, axis=2))
    mean = found.mean + averaging.offsets[..., None]
    fluctuation = _over_steps(found.true - mean)
    stretches = [stop - first for first, stop in runs_of(np.isfinite(fluctuation[0, 0]))]
    if not stretches:
        raise InputError("A drift that is nonlinear in y needs unbroken samples. Give more data.")
    window = min(_WINDOW, int(np.median(np.repeat(stretches, stretches))))
    # Directions in which y never moves x, as those of a conserved sum, are left as they are.
    root, inverse_root = _roots(_long_run_covariance(fluctuation, fluctuation, window))
    unexplained = np.tensordot(root @ inverse_root, found.rate - _over_steps(mean), 1)
    lag = _memory_of(fluctuation)
    state = _State.of(record, found.state, lag, _is_a_flux(fluctuation))
    quiet = state.regressed(unexplained, window)
    rest = unexplained - np.tensordot(quiet, state.features, 1)
    diffusion = np.nanmean(found.diffusion, axis=(2, 3)) / record.dt
    share = _share(rest, fluctuation, diffusion, window, lag)
    noisy = state.regressed(unexplained - np.tensordot(share, found.drawn - mean, 1), window)
    both = np.vstack([quiet, noisy])
    corrections = Regression.of([state.basis], both[:, 1:], both[:, 0], np.arange(len(both)))
    return replace(averaging, share=share, corrections=corrections, lead=_lead(scatter))


def _lead(scatter: Scatter) -> float:
    """Half the autocorrelation of y over a step, which leaves the least error in x."""
    if not scatter.closure.remembers_y:
        return 0.0
    y = scatter.record.y
    times = scatter.times(behind=2)
    one, two = (((y[..., times] - y[..., times - lag]) ** 2).mean(axis=(1, 2)) for lag in (1, 2))
    # The ratio is 1 more than that autocorrelation, whatever slower part y may have beside.
    return float(np.nan_to_num((two / (one + TINY) - 1).min()).clip(0, 1) / 2)


@np.errstate(all="ignore")
def _domain(record: Record, dynamics: Dynamics) -> Floats:
    """Limits of y at the record's own, on each side beyond which a function gives no number."""
    states = probes(record)
    frozen = dynamics.frozen(states.drive, record.dt)
    seen = record.bounds[:, record.y_channels]
    limits = np.outer([-np.inf, np.inf], np.ones(record.ny))
    for side, channel in np.ndindex(seen.shape):
        y = from_rows(states.y, record.sites).copy()
        y[channel] = 2 * seen[side, channel] - seen[1 - side, channel]
        try:
            values = [f(states.x, to_rows(y)) for f in (frozen.drift, frozen.diffusion) if f]
        except FunctionError:  # it may refuse such a y
            values = [np.full(1, np.nan)]
        if not all(np.isfinite(each).all() for each in values):
            limits[side, channel] = seen[side, channel]
    return limits


def _fields(scatter: Scatter) -> Floats | None:
    """(field, channel, site), with the mean 0 and the variance 1 at each site."""
    if scatter.record.sites == 1:
        return None
    fields = np.moveaxis(scatter.residuals(evenly(scatter.times(), _FIELDS)), 2, 0)
    return np.ascontiguousarray((fields - fields.mean(axis=0)) / (fields.std(axis=0) + TINY))


@np.errstate(all="ignore")
def _drifts(closure: Closure, scatter: Scatter, dynamics: Dynamics) -> _Drifts:
    """The closure is set on the record's own history at each time."""
    record = scatter.record
    sites = record.sites
    spans = thinned(scatter.usable(closure.depth), 1 + _SAMPLES // sites)
    times = times_in(spans)
    parts = []
    for batch in batches(closure, dynamics, record, times, noisy=True):
        drift = batch.dynamics.drift
        assert drift is not None and closure.averaging is not None
        law = batch.law()
        x = to_rows(batch.memory.x)
        values = record.y[..., batch.times], closure.averaging.clipped(batch.held)
        rates = [from_rows(drift(x, to_rows(y)), sites) for y in values]
        square = as_matrices(batch.covariance(law)).reshape(len(x), *2 * (record.nx, sites))
        arrays = batch.drift(law), *rates, np.einsum("misjs->ijsm", square)
        parts.append([each[..., : batch.size] for each in arrays])
    found = [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]
    if not all(np.isfinite(each).all() for each in found):
        raise InputError(
            "The drift or the diffusion gives NaN or infinity for some y within the record's "
            "range, so it cannot be averaged over y. Correct it, or give that term of it as y."
        )
    after = record.x[..., np.minimum(times + 1, record.length - 1)]
    rate = record.rules.difference(after, record.x[..., times]) / record.dt
    found = [record.values[record.state_channels][..., times], rate, *found]
    breaks = np.flatnonzero(np.diff(times) > 1) + 1
    return _Drifts(*(np.insert(each, breaks, np.nan, axis=-1) for each in found))


def _check_finite_variance(fluctuation: Floats) -> None:
    squares = np.nan_to_num(fluctuation.reshape(len(fluctuation), -1)) ** 2
    has_outlier = squares.max(axis=1) > _ONE_SAMPLE * squares.sum(axis=1) + TINY
    if squares.shape[1] > _ENOUGH_TO_TELL and has_outlier.any():
        raise InputError(
            "One sample holds nearly all the variance of the drift, so its mean over y is not "
            "known. Remove any outlier of y, or give the term that the drift makes of it as y."
        )


def _over_steps(values: Floats) -> Floats:
    """The mean over the step from each time, by the trapezoidal rule."""
    return values + np.diff(values, axis=-1, append=np.nan) / 2


def _long_run_covariance(first: Floats, second: Floats, window: int) -> Floats:
    """Between the channels of their sums over a window, for each step of it."""
    sums = [sliding_window_view(each, window, axis=2).sum(axis=3) for each in (first, second)]
    is_known = np.isfinite(sums[0]).all(axis=0) & np.isfinite(sums[1]).all(axis=0)
    return sums[0][:, is_known] @ sums[1][:, is_known].T / (window * max(1, is_known.sum()))


def _roots(covariance: Floats) -> tuple[Floats, Floats]:
    """R with R Rᵀ = covariance, and its inverse, in the directions that have any variance."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > _NEGLIGIBLE * spread.max(), spread, np.inf)
    variances, directions = pod_modes(covariance / np.outer(spread, spread), _NEGLIGIBLE)
    root = np.nan_to_num(spread, posinf=0.0)[:, None] * directions * np.sqrt(variances)
    return root, (directions / np.sqrt(variances)).T / spread


def _share(rest: Floats, fluctuation: Floats, diffusion: Floats, window: int, lag: int) -> Floats:
    """κ, from what E[a | z] leaves of Δx / Δt. `lag` is the memory of the fluctuation."""
    root, whitening = _roots(_long_run_covariance(fluctuation, fluctuation, window))
    squares = _long_run_covariance(rest, rest, window) - diffusion
    if np.trace(whitening @ (squares + diffusion) @ whitening.T) > len(whitening) / 2:
        # Their covariance then gives the same with less sampling error, and needs a shorter sum.
        window = min(window, lag)
        root, whitening = _roots(_long_run_covariance(fluctuation, fluctuation, window))
        squares = _long_run_covariance(rest, fluctuation, window)
    values, vectors = np.linalg.eigh(whitening @ (squares + squares.T) @ whitening.T / 2)
    return root @ (vectors * np.sqrt(values.clip(0, 1))) @ vectors.T @ whitening


def _memory_of(fluctuation: Floats) -> int:
    """The steps after which it says nothing more of itself, and one to spare."""
    power = np.nanmean(fluctuation**2, axis=(1, 2)) + TINY
    for lag in range(2, min(2 * _WINDOW, fluctuation.shape[2] // 2)):
        products = np.nan_to_num(fluctuation[..., lag:] * fluctuation[..., :-lag])
        if (np.abs(products.mean(axis=(1, 2))) < _FORGOTTEN * power).all():
            return lag + 1
    return 2 * _WINDOW


def _is_a_flux(fluctuation: Floats) -> bool:
    """Whether it sums to zero over the sites, which a correction at each site would spoil."""
    total = np.nansum(fluctuation.sum(axis=1) ** 2, axis=1)
    return bool((total < _NEGLIGIBLE * np.nansum(fluctuation**2, axis=(1, 2))).any())


class _State(NamedTuple):
    """1 and standardised x, (feature, site, time), and the same at an earlier time, whitened."""

    basis: Pod
    features: Floats
    earlier: Floats

    @classmethod
    def of(cls, record: Record, x: Floats, lag: int, is_idle: bool) -> "_State":
        basis = Pod.of(Embedding.around(record, record.state_channels, [0]), record)
        standard = basis.features(x.reshape(len(x), -1)).reshape(x.shape)
        features = np.concatenate([np.ones_like(x[:1]), standard])
        whitening = _roots(_long_run_covariance(features, features, 1))[1]
        earlier = np.roll(np.tensordot(whitening, features, 1), lag, axis=2)
        return cls(basis, features, earlier * (not is_idle))

    def regressed(self, rates: Floats, window: int) -> Floats:
        """Coefficients (channel, feature), with the earlier x as an instrumental variable.

        The present x has felt the same fast y as the rate has, so least squares would be biased.
        The coefficients get the Gaussian prior that makes the data likeliest, which may be zero.
        """
        products = (rates[:, None] * self.earlier).mean(axis=2).reshape(-1, 1, rates.shape[2])
        count = np.isfinite(products[0]).sum()
        variances = np.diag(_long_run_covariance(products, products, window)) / max(1, count)
        errors = np.sqrt(variances.reshape(len(rates), -1).mean(axis=1, keepdims=True))
        means = np.nansum(products, axis=2).reshape(len(rates), -1) / max(1, count)
        design = _long_run_covariance(self.earlier, self.features, 1)
        left, sizes, right = np.linalg.svd(design, full_matrices=False)
        scores = (means / (errors + TINY)) @ left
        spreads = 1 + np.outer(np.geomspace(0.1, 1e8, 40), sizes**2)
        squares = (scores**2).sum(axis=0)
        evidence = (squares * (1 - 1 / spreads) - (errors > 0).sum() * np.log(spreads)).sum(1) / 2
        if evidence.max() < _LEAST_EVIDENCE:
            return np.zeros((len(rates), len(self.features)))
        gains = (1 - 1 / spreads[evidence.argmax()]) / (sizes + TINY)
        return errors * (scores * gains) @ right
