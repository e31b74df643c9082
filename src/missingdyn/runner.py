"""The one runner: advance any closure on any system, an ensemble at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.arrays import Floats, Ints
from missingdyn.closure import Closure
from missingdyn.compiled import kernel
from missingdyn.dynamics import Dynamics
from missingdyn.limits import check_values
from missingdyn.progress import track
from missingdyn.record import Layout, Record, chunks, labelled
from missingdyn.simd import LANES, padded
from missingdyn.storage import described

NEVER = -1
_RING_BYTES = 2**23
_STATE_VALUES = 4000

# From the times at which a step begins to the increments, (channel, site, member), that it adds.
Forcing = Callable[[Ints], Floats]


@dataclass(frozen=True)
class Run:
    """States are (channel, site, start, member, saved step), and NaN once a member has diverged."""

    x: Floats
    y: Floats | None
    diverged_at: Ints  # (start, member): the step, or NEVER

    @property
    def diverged(self) -> int:
        return int((self.diverged_at != NEVER).sum())

    def repeated(self, members: int) -> "Run":
        """The ensemble of a run that has nothing random in it."""
        y = None if self.y is None else self.y.repeat(members, 3)
        return Run(self.x.repeat(members, 3), y, self.diverged_at.repeat(members, 1))

    def labelled(self, layout: Layout, x_steps: Ints, y_steps: Ints | None = None) -> xr.Dataset:
        """Label the saved steps; y gets a `y_lead` of its own if it was saved at other ones."""
        dims = ("start", "member", "lead")
        dataset = labelled(layout.x, self.x, dims)
        dataset.coords["lead"], dataset.coords["member"] = x_steps, np.arange(self.x.shape[3])
        if self.y is not None:
            own = "lead" if np.array_equal(x_steps, y_steps) else "y_lead"  # type: ignore[arg-type]
            dataset.update(
                labelled(layout.y, self.y, (*dims[:2], own)).assign_coords({own: y_steps})
            )
        long_name = f"step at which the member diverged, or {NEVER}"
        return dataset.assign_coords(diverged_at=described(dims[:2], self.diverged_at, long_name))


def run(
    closure: Closure,
    dynamics: Dynamics,
    record: Record,
    starts: Ints,
    steps: int,
    rng: np.random.Generator,
    *,
    members: int = 1,
    every: int = 1,
    y_every: int | None = None,
    noise: bool = True,
    perturbation: float = 0.0,
    forcing: Forcing | None = None,
    label: str | None = None,
) -> Run:
    """Run from the history at each start, saving x at `every`-th and y at `y_every`-th steps.

    Nothing after a start is read. `noise` switches on the residual noise and the diffusion, and
    `forcing` replaces the diffusion by a given path.
    """
    total, saved = len(starts) * members, steps // every + 1
    each = record.sites * (saved * record.nx + (steps // y_every + 1 if y_every else 0) * record.ny)
    check_values(total * each, "The forecast", "Lower --steps or --members, or raise --every.")
    if members > 1 and not (perturbation or (noise and (closure.noise or dynamics.diffusion))):
        options: dict[str, Any] = {"every": every, "y_every": y_every, "forcing": forcing}
        return run(closure, dynamics, record, starts, steps, rng, noise=False, **options).repeated(
            members
        )
    x = np.full((record.nx, record.sites, total, saved), np.nan)
    y = np.full((record.ny, record.sites, total, steps // y_every + 1), np.nan) if y_every else None
    diverged_at = np.full(total, NEVER)
    state_size = record.values[..., 0].size
    fitting = min(_RING_BYTES // (8 * (closure.depth + 1)), _STATE_VALUES) // state_size
    size = LANES * (fitting // LANES | 1)  # an odd multiple spreads the rows over the cache
    batches = list(chunks([(0, total)], size))
    for first, stop in track(batches, label if len(batches) > 1 else None):
        count = stop - first
        times = starts[np.resize(np.arange(first, stop), padded(count)) // members]
        ensemble = _Ensemble(closure, dynamics, record, times, rng, noise, forcing)
        if perturbation:
            ensemble.perturb(perturbation)
        with np.errstate(all="ignore"):
            for step in track(range(steps + 1), label if len(batches) == 1 else None):
                if step % every == 0:
                    x[:, :, first:stop, step // every] = ensemble.x[..., :count]
                if step < steps or y is not None:
                    held = ensemble.advance(step)
                if y is not None and y_every and step % y_every == 0:
                    y[:, :, first:stop, step // y_every] = held[..., :count]
                if step % 256 == 0 and (ensemble.diverged_at[:count] != NEVER).all():
                    break
        diverged_at[first:stop] = ensemble.diverged_at[:count]
    diverged_at[diverged_at > steps] = NEVER
    for member in np.flatnonzero(diverged_at != NEVER):
        x[:, :, member, -(-diverged_at[member] // every) :] = np.nan
        if y is not None and y_every:
            y[:, :, member, -(-diverged_at[member] // y_every) :] = np.nan
    shape = (record.sites, len(starts), members, -1)
    return Run(
        x.reshape(record.nx, *shape),
        None if y is None else y.reshape(record.ny, *shape),
        diverged_at.reshape(len(starts), members),
    )


class _Ensemble:
    """A batch of members and their ring buffer of history, (time, channel, site, member)."""

    def __init__(
        self,
        closure: Closure,
        dynamics: Dynamics,
        record: Record,
        times: Ints,
        rng: np.random.Generator,
        noisy: bool,
        forcing: Forcing | None,
    ) -> None:
        self.closure, self.dynamics, self.times, self.forcing = closure, dynamics, times, forcing
        self.rng, self.noisy, self.nx, self.dt = rng, noisy, record.nx, record.dt
        self.history, self.now = record.histories(times, closure.depth), closure.depth
        self.history[self.now, self.nx :] = 0.0  # y at the start is for the closure to predict
        self.diverged_at = np.full(len(times), NEVER)
        self.has_memory = closure.warm_up > 0
        self.carried = np.zeros((record.ny, record.sites, len(times)))
        for past in range(self.now - closure.warm_up, self.now):
            assert closure.noise is not None
            residual = self.history[past, self.nx :] - closure.guarded(
                closure.mean(self.history, past)
            )
            residual /= closure.noise.amplitude(self.history, past)
            self.carried = closure.noise.carried(residual, residual - self.carried)

    @property
    def x(self) -> Floats:
        return self.history[self.now % len(self.history), : self.nx]

    def perturb(self, spread: float) -> None:
        # The whole history moves with the start: a jump would look like a huge velocity.
        self.history[:, : self.nx] += spread * self.rng.standard_normal(self.x.shape)

    def advance(self, step: int) -> Floats:
        """Take one step, and return the y that was held over it."""
        closure, history, now = self.closure, self.history, self.now
        y = mean = closure.guarded(closure.mean(history, now))
        if closure.noise and (self.noisy or self.has_memory):
            r = innovation = closure.noise.draw(self.rng, len(self.times)) * self.noisy
            if self.has_memory:
                r = self.carried + innovation
                self.carried = closure.noise.carried(r, innovation)
            y = mean + closure.noise.amplitude(history, now) * r
        rng = self.rng if self.noisy and self.forcing is None else None
        if closure.law and self.dynamics.averaged:
            atoms = mean + closure.law.atoms[:, :, None, None]
            weights = closure.law.weights(closure.law.probabilities(history, now))
            pair = None if y is mean else np.stack([y, 2 * mean - y])
            x = self.dynamics.averaged_step(self.x, atoms, weights, pair, self.dt, rng)
        elif closure.midpoint:
            last = history[(now - 1) % len(history), self.nx :]
            x = self.dynamics.step(self.x, 1.5 * y - 0.5 * last, self.dt, rng)
        else:
            x = self.dynamics.step(self.x, y, self.dt, rng)
        if self.forcing:
            x += self.forcing(self.times + step)
        _commit(
            history, now, np.ascontiguousarray(x), y, closure.x_range, self.diverged_at, step + 1
        )
        self.now += 1
        return y


@kernel
def _commit(
    history: Any, now: int, x: Any, y: Any, limits: Any, diverged_at: Any, step: int
) -> None:
    """Store a step. Members that left the limits are marked, and parked to stay finite."""
    nx, sites, members = x.shape
    held, ahead = history[now % len(history)], history[(now + 1) % len(history)]
    for c in range(len(y)):
        for s in range(sites):
            for i in range(members):
                held[nx + c, s, i] = y[c, s, i]
    escaped = 0
    for c in range(nx):
        low, high = limits[0, c], limits[1, c]
        for s in range(sites):
            for i in range(members):
                ahead[c, s, i] = x[c, s, i]
                escaped += not ((x[c, s, i] > low) & (x[c, s, i] < high))
    for i in range(members if escaped else 0):
        inside = True
        for c in range(nx):
            for s in range(sites):
                inside &= limits[0, c] < x[c, s, i] < limits[1, c]
        if not inside:
            if diverged_at[i] == NEVER:
                diverged_at[i] = step
            for c in range(history.shape[1]):
                history[:, c, :, i] = (limits[0, c] + limits[1, c]) / 2 if c < nx else 0.0
