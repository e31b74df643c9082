"""Average a drift that is nonlinear in y, or a diffusion that depends on it, over p(y | z).

    dx = [ā + κ (a(x, y) − ā)] dt + E[b bᵀ | z]^½ dW,   ā = E[a(x, Y) | z],   y drawn from p(y | z)

With κ = 0, or without noise, this is equation 3 of Jiang and Harlim (arXiv:1905.08082). That is the
limit of separated scales. A y that is slower than the samples acts in full, with κ = 1. Between
those, a draw that is held for a whole step would move x too far, so only a share of it acts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.constraints import clipped
from missingdyn.closure.regression import Regression
from missingdyn.data.record import Grid, Record
from missingdyn.dynamics.integrate import Field, Quadrature, to_rows

WIDTH = 0.25  # of the kernels of a density, as a share of the law's spread


@part("law")
@dataclass(frozen=True)
class DiscreteLaw:
    """The conditional law of y: atoms whose probabilities depend on z.

    Attributes:
        centred: Whether the atoms are values of y less its conditional mean, or else of y itself.
        width: Of the Gaussian that a density puts on each atom, as a share of the law's spread.
    """

    probabilities: Regression = stored("probabilities")
    atoms: Floats = stored("atoms", "atom", "channel")
    centred: bool = stored("centred", default=True)
    width: float | None = stored("width", default=None)

    @property
    def kernel_width(self) -> float:
        """With several channels, the same number of atoms is spread more thinly."""
        return self.width or WIDTH * min(2, self.atoms.shape[1])

    def weights(self, raw: Floats) -> Floats:
        """Make the regression's values, (atom, ...), a probability distribution."""
        positive = np.maximum(raw, 0.0)
        return positive / positive.sum(axis=0)

    def about(self, mean: Floats) -> Floats:
        """The values of y, (atom, channel, site, member)."""
        return self.atoms[:, :, None, None] + (mean if self.centred else np.zeros_like(mean))

    def at(self, history: Floats, now: int, mean: Floats) -> Quadrature:
        """That of each site by itself."""
        return Quadrature(self.about(mean), self.weights(self.probabilities(history, now)))


@part("averaging")
@dataclass(frozen=True)
class Averaging:
    """All that a drift which is nonlinear in y needs beside the law. See `fit_averaging`.

    Attributes:
        share: κ, a matrix on the channels of x.
        limits: Of y, beyond which the user's functions are not defined.
        fields: Standardised residuals of the whole grid at some times, which join the sites.
        offsets: What the mean of the drift over those few fields lacks.
        corrections: What the record's increments add to the drift; without noise, then with it.
        lead: In steps. A slow y that is held from the start of a step lags by half of it, which
            weakens the damping of oscillations. So its effect is extrapolated by this much.
    """

    share: Floats = stored("share", "x_channel", "other_channel")
    limits: Floats = stored("limits", "side", "y_channel")
    offsets: Floats = stored("offsets", "x_channel", "site")
    corrections: Regression = stored("corrections")
    fields: Floats | None = stored("fields", "field", "y_channel", "site", default=None)
    lead: float = stored("lead", default=0.0)

    @classmethod
    def plain(cls, record: Record) -> "Averaging":
        """With no limit and no correction."""
        nx = record.nx
        limits = np.outer([-np.inf, np.inf], np.ones(record.ny))
        nothing = Regression.of([], np.empty((2 * nx, 0)), np.zeros(2 * nx), np.arange(2 * nx))
        return cls(np.eye(nx), limits, np.zeros((nx, record.sites)), nothing)

    def joint(self, marginal: Quadrature) -> Quadrature:
        """The law of all sites together. Each keeps its own mean and variance."""
        nodes, weights = marginal
        if self.fields is not None:
            mean, spread = marginal.moments()
            nodes = mean + spread * self.fields[..., None]
            weights = np.full((len(nodes), 1, 1), 1 / len(nodes))
        return Quadrature(self.clipped(nodes), weights)

    def clipped(self, y: Floats) -> Floats:
        return clipped(y, self.limits) if np.isfinite(self.limits).any() else y

    def correction(self, history: Floats, now: int, is_drawn: bool) -> Floats:
        without_noise, with_noise = np.split(self.corrections(history, now), 2)
        return with_noise if is_drawn else without_noise

    def shared(self, fluctuation: Floats) -> Floats:
        """κ times it, for rows (member, value)."""
        by_channel = fluctuation.reshape(len(fluctuation), *self.offsets.shape)
        return np.einsum("ij,mjs->mis", self.share, by_channel).reshape(fluctuation.shape)

    def rate_near(
        self, drift: Field, law: Quadrature, draws: list[Floats], correction: Floats, rows: Floats
    ) -> Callable[[Floats], Floats]:
        """dx/dt for x near these rows. `draws` has y if there is noise, then the y before it.

        The whole law is summed once. Within a step, two of its values tell how ā changes with x.
        """
        mean, spread = law.moments()
        values = [mean - spread, mean + spread, *draws]
        held = to_rows(self.clipped(np.concatenate(values, axis=-1)))

        def drifts(at: Floats) -> Floats:
            return drift(np.tile(at, (len(values), 1)), held).reshape(len(values), *at.shape)

        mean_drift = law.mean_of(drift, rows) + self.offsets.ravel()
        rest = mean_drift - drifts(rows)[:2].mean(axis=0)

        def rate(at: Floats) -> Floats:
            lower, upper, *drawn = drifts(at)
            average = (lower + upper) / 2 + rest
            if drawn:
                average += self.shared(drawn[0] - average) + self.lead * (drawn[0] - drawn[-1])
            return average + to_rows(correction)

        return rate

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.share.shape == (nx, nx) and self.limits.shape == (2, ny), "the averaging")
        require(self.offsets.shape == (nx, grid.sites), "the averaging")
        self.corrections.check(2 * nx, channels, grid)
