"""What y or x must obey, whatever the regression and the noise give.

clipping to the training range    y ← clip(y, low, high), since a polynomial is wild beyond it
a restoring force                 y ← y + rate × (clip(x, low, high) − x)
bounds and angles                 x ← clip(x, low, high), or x modulo a full turn
conservation                      Σ y = 0 over the grid, or y is the divergence of a flux
"""

from dataclasses import dataclass

import numpy as np

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.c_source import CSource, block
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import Term
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.regression import Regression
from missingdyn.data.record import Angle, Grid, Record, Rules

_RANGE_C = """
static void keep_in_range(double *mean, const double *limits) {
    for (int i = 0; i < Y_VALUES; i++)
        mean[i] = clip(mean[i], limits[i / SITES], limits[NY + i / SITES]);
}
"""

_RESTORING_C = """
static void pull_back(double *mean, const double *x, const double *limits, double rate) {
    for (int i = 0; i < Y_VALUES; i++)
        mean[i] += rate * (clip(x[i], limits[i / SITES], limits[NX + i / SITES]) - x[i]);
}
"""

_ROUNDING = 1e-13  # of the range of x: a step that ends so near a limit was aimed at it

_BOUNDS_C = """
/* The y with which a step ends on a limit. `change` is the stepper's, if there is one. */
static double y_to_reach(double limit, int i, const double *x, const double *change) {
    return (limit - x[i]) / DT - (change ? change[i] : 0.0);
}

static void keep_in_bounds(double *y, const double *x, const double *change, const double *limits) {
    for (int i = 0; i < Y_VALUES; i++) {
        double least = y_to_reach(limits[i / SITES], i, x, change);
        y[i] = clip(y[i], least, y_to_reach(limits[NX + i / SITES], i, x, change));
    }
}
"""

C_DIVERGENCE = """
/* `next` has the site across the upper face of each site, or -1 at a wall. */
static void add_divergence(double *out, const double *flux, const int *next) {
    for (int site = 0; site < SITES; site++) {
        if (next[site] < 0) continue;
        out[site] += flux[site];
        out[next[site]] -= flux[site];
    }
}
"""

_CONSERVATION_C = """
static void remove_mean(double *values) {
    double total = 0.0;
    for (int site = 0; site < SITES; site++) total += values[site];
    for (int site = 0; site < SITES; site++) values[site] -= total / SITES;
}
"""


class Constraint:
    """A frozen dataclass, marked with `netcdf.part`. It overrides the steps at which it acts.

    Arrays are (channel, site, member), and `present` holds every channel at the time of y. In C,
    `mean`, `y` and `present` point to the same values.
    """

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        return mean

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        """`y` is the mean with any noise."""
        return y

    def on_state(self, x: Floats) -> Floats:
        """After each step. A user's own solver must do this itself."""
        return x

    def c_on_mean(self, c: CSource) -> str:
        return ""

    def c_on_draw(self, c: CSource) -> str:
        return ""

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        """Raise `Malformed` if the arrays, read from a file, do not fit these sizes."""


def clipped(values: Floats, limits: Floats) -> Floats:
    """`limits` is (side, channel)."""
    return np.minimum(np.maximum(values, limits[0, :, None, None]), limits[1, :, None, None])


@part("range")
@dataclass(frozen=True)
class Range(Constraint):
    """Clips the mean of each channel of y to its `limits`."""

    limits: Floats = stored("limits", "side", "y_channel")

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        return clipped(mean, self.limits)

    def c_on_mean(self, c: CSource) -> str:
        c.define(_RANGE_C)
        return c.call("keep_in_range", "mean", self.limits)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.limits.shape == (2, ny), "the range of y")


@part("fence")
@dataclass(frozen=True)
class Restoring(Constraint):
    """Only for a y that is added to the rate of change of x."""

    limits: Floats = stored("limits", "side", "x_channel")
    rate: float = stored("rate")

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        x = present[: len(mean)]
        return mean + self.rate * (clipped(x, self.limits) - x)

    def c_on_mean(self, c: CSource) -> str:
        c.define(_RESTORING_C)
        return c.call("pull_back", "mean", "present", self.limits, self.rate)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(self.limits.shape == (2, nx) and nx == ny, "the fence")
        require(isinstance(self.rate, float | int), "the fence")


@part("bounds")
@dataclass(frozen=True)
class Bounds(Constraint):
    """Unless x is `moved_by` a drift, y tells where the step ends, so y itself is limited too."""

    limits: Floats = stored("limits", "side", "x_channel")
    tolerance: Floats = stored("tolerance", "x_channel")
    moved_by: str = stored("moved_by")
    dt: float = stored("dt")

    @classmethod
    def of(cls, record: Record, looks_ahead: bool = False) -> "Bounds":
        assert record.rules.limits is not None
        tolerance = _ROUNDING * np.abs(record.bounds[:, : record.nx]).max(axis=0)
        moved_by = "drift" if looks_ahead else record.moved_by
        return cls(record.rules.limits, tolerance, moved_by, record.dt)

    @property
    def limits_y(self) -> bool:
        return self.moved_by != "drift"

    def room(self, present: Floats) -> Floats:
        """The least and the greatest y, (side, channel, site, member)."""
        nx = self.limits.shape[1]
        room = (self.limits[:, :, None, None] - present[:nx]) / self.dt
        # The solver's change of x comes after x and y.
        if self.moved_by == "stepper":
            return room - present[2 * nx : 3 * nx]
        return room

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        if not self.limits_y:
            return mean
        least, greatest = self.room(present)
        return np.minimum(np.maximum(mean, least), greatest)

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        return y if y is mean else self.on_mean(y, present)

    def on_state(self, x: Floats) -> Floats:
        low, high = self.limits[:, :, None, None]
        tolerance = self.tolerance[:, None, None]
        return np.where(x < low + tolerance, low, np.where(x > high - tolerance, high, x))

    def c_change(self) -> str:
        if self.moved_by == "stepper":
            return "present + 2 * Y_VALUES"
        return "NULL"

    def c_on_mean(self, c: CSource) -> str:
        return self._c_limited(c, "mean")

    def c_on_draw(self, c: CSource) -> str:
        return self._c_limited(c, "y")

    def _c_limited(self, c: CSource, values: str) -> str:
        if not self.limits_y:
            return ""
        c.define(_BOUNDS_C)
        return c.call("keep_in_bounds", values, "present", self.c_change(), self.limits)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        needed = {"drift": 0, "y": 2 * nx, "stepper": 3 * nx}[self.moved_by]
        require(self.limits.shape == (2, nx) and self.dt > 0 and channels >= needed, "the bounds")
        require(nx == ny or not self.limits_y, "the bounds")


@part("wrap")
@dataclass(frozen=True)
class Wrap(Constraint):
    """Takes whole turns off each of its angles."""

    angles: tuple[Angle, ...] = stored("angles")

    def on_state(self, x: Floats) -> Floats:
        x = x.copy()
        for angle in self.angles:
            x[angle.channel] = angle.wrapped(x[angle.channel])
        return x

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        Rules(angles=self.angles).check(nx, ny)


@part("flux term")
@dataclass(frozen=True)
class FluxTerm(Term):
    """`flux` gives what each site gains through its upper face along one axis of the grid."""

    flux: Regression = stored("flux")
    outputs: Ints = stored("outputs", "output", whole=True)
    grid: Grid = stored("grid")
    axis: int = stored("axis")

    @property
    def embedding(self) -> Embedding:  # type: ignore[override]
        return self.flux.embedding

    @property
    def description(self) -> str:
        kinds = dict.fromkeys(term.description for term in self.flux.terms if len(term.embedding))
        return f"the divergence of a flux that is {' and '.join(kinds)}"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        out[self.outputs] += self.grid.divergence(self.flux(history, now), self.axis)

    def c_code(self, c: CSource) -> str:
        c.define(C_DIVERGENCE)
        flux = c.own(len(self.outputs) * c.sites)
        across = c.table(self.grid.across[self.axis])
        statements = [block("", f"double *out = {flux};", self.flux.c_code(c))]
        for k, output in enumerate(self.outputs):
            own_out = f"out + {output} * SITES"
            own_flux = f"{flux} + {k} * SITES"
            statements.append(c.call("add_divergence", own_out, own_flux, across))
        return "\n".join(statements)

    def check(self) -> None:
        require(self.axis in range(len(self.grid.shape)), "the axis of a flux")
        # Whether the channels exist is checked for the whole embedding.
        channels = int(self.embedding.channels.max(initial=0)) + 1
        self.flux.check(len(self.outputs), channels, self.grid)


@part("zero sum")
@dataclass(frozen=True)
class ZeroSum(Constraint):
    """For a grid that wraps along every axis: the mean over the sites is taken off."""

    channels: Ints = stored("channels", "channel", whole=True)

    def on_mean(self, mean: Floats, present: Floats) -> Floats:
        mean = mean.copy()
        mean[self.channels] -= mean[self.channels].mean(axis=1, keepdims=True)
        return mean

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        return self.on_mean(y, present)

    def c_on_mean(self, c: CSource) -> str:
        return self._c_removed(c, "mean")

    def c_on_draw(self, c: CSource) -> str:
        return self._c_removed(c, "y")

    def _c_removed(self, c: CSource, values: str) -> str:
        c.define(_CONSERVATION_C)
        return "\n".join(f"remove_mean({values} + {k} * SITES);" for k in self.channels)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        require(((self.channels >= 0) & (self.channels < ny)).all(), "what is conserved")


@part("noise as a flux")
@dataclass(frozen=True)
class NoiseAsFlux(Constraint):
    """For a grid with edges, where the mean is a divergence already, and no global sum is wanted.

    Each site takes its noise from its upper neighbours, scaled so that y keeps that variance.
    """

    channels: Ints = stored("channels", "channel", whole=True)
    grid: Grid = stored("grid")

    @property
    def _share(self) -> float:
        """A site gains its own noise along each of n axes, and loses that of n others."""
        axes = len(self.grid.shape)
        return float(1 / np.sqrt(axes**2 + axes))

    def on_draw(self, y: Floats, mean: Floats, present: Floats) -> Floats:
        flux = self._share * (y - mean)[self.channels]
        y = y.copy()
        y[self.channels] = mean[self.channels]
        for axis in range(len(self.grid.shape)):
            y[self.channels] += self.grid.divergence(flux, axis)
        return y

    def c_on_draw(self, c: CSource) -> str:
        c.define(C_DIVERGENCE)
        flux = c.scratch(c.sites)
        faces = list(map(c.table, self.grid.across))
        statements = []
        for channel in self.channels:
            own = f"{channel} * SITES"
            statements.append(
                block(
                    "for (int site = 0; site < SITES; site++)",
                    f"{flux}[site] = {self._share} * (y[{own} + site] - mean[{own} + site]);",
                    f"y[{own} + site] = mean[{own} + site];",
                )
            )
            statements += [c.call("add_divergence", f"y + {own}", flux, each) for each in faces]
        return "\n".join(statements)

    def check(self, nx: int, ny: int, channels: int, grid: Grid) -> None:
        ZeroSum(self.channels).check(nx, ny, channels, grid)
        require(self.grid == grid, "the grid of a flux")
