"""The one runner: advance any closure on any system, an ensemble at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats, Ints, chunks, next_odd
from missingdyn._util.errors import check_values, listed, spelled
from missingdyn._util.jit import padded
from missingdyn._util.netcdf import described
from missingdyn._util.parallel import track
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import with_signals
from missingdyn.closure.ensemble import NEVER, Ensemble, Forcing, Memory
from missingdyn.data.layout import Layout, labelled
from missingdyn.data.record import Record, Rules
from missingdyn.dynamics.integrate import Dynamics

# A batch's history should fit in the last cache of a processor, and its state in the first.
_RING_VALUES = 2**20
_STATE_VALUES = 4000
# Python functions are cheaper in a few large calls, so then the cache gives way.
_INTERPRETED_VALUES = 8000
_LARGEST_RING = 2**24
_STEPS_BETWEEN_CHECKS = 64  # for whether any member is left

_DRAWS = (16, 1024)  # the fewest and the most, whose mean errs by 3 % of their spread
_DRAWN_VALUES = 2_000_000  # between those limits


@dataclass(frozen=True)
class Run:
    """States are (channel, site, start, member, saved step), and NaN once a member has diverged."""

    x: Floats
    y: Floats | None
    diverged_at: Ints  # (start, member): the step, or NEVER

    @property
    def diverged(self) -> int:
        return int((self.diverged_at != NEVER).sum())

    @classmethod
    def joined(cls, runs: Sequence["Run"], order: Ints) -> "Run":
        """Their starts end to end, and then in this order."""
        if len(runs) == 1:
            return runs[0]
        x = np.concatenate([each.x for each in runs], 2)[:, :, order]
        of_y = [each.y for each in runs if each.y is not None]
        y = np.concatenate(of_y, 2)[:, :, order] if of_y else None
        return cls(x, y, np.concatenate([each.diverged_at for each in runs])[order])

    def repeated(self, members: int) -> "Run":
        """The ensemble of a run that has nothing random in it."""
        y = None if self.y is None else self.y.repeat(members, 3)
        return Run(self.x.repeat(members, 3), y, self.diverged_at.repeat(members, 1))

    def means(self, count: int, closure: Closure, rules: Rules) -> "Run":
        """Of each `count` members in a row. A mean has diverged once one of its members has."""
        x, y = (
            a if a is None else a.reshape(*a.shape[:3], -1, count, a.shape[4])
            for a in (self.x, self.y)
        )
        assert x is not None
        mean = rules.centred(x, axis=4).mean(axis=4)
        mean = closure.on_state(mean.reshape(*mean.shape[:2], -1)).reshape(mean.shape)
        steps = np.ma.masked_equal(self.diverged_at, NEVER).reshape(
            len(self.diverged_at), -1, count
        )
        return Run(mean, None if y is None else y.mean(axis=4), steps.min(axis=2).filled(NEVER))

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
    histories: Floats | None = None,
    draws: int | None = None,
    compiled: bool = True,
    label: str | None = None,
) -> Run:
    """Run from the history at each start, saving x at `every`-th and y at `y_every`-th steps.

    Nothing after a start is read but the inputs. `noise` switches on the residual noise and the
    diffusion, and `forcing` replaces the diffusion by a given path. `histories` replace the
    record's, one for each member of each start.

    Through a drift that is nonlinear in y, noise moves the mean of x. A run without noise is then
    the mean of so many `draws` with it.
    """
    record = with_signals(record, closure.signals)
    total = len(starts) * members
    _check_size(record, total, steps, every, y_every)
    if not noise and dynamics.curved and closure.noise and closure.averaging:
        values = total * (steps // every + 1) * record.values[..., 0].size
        count = draws or int(np.clip(_DRAWN_VALUES // values, *_DRAWS))
        shared: dict[str, Any] = {
            "every": every,
            "y_every": y_every,
            "forcing": forcing,
            "label": label,
        }
        shared["histories"] = None if histories is None else histories.repeat(count, axis=3)
        found = run(
            closure, dynamics, record, starts, steps, rng, members=members * count, **shared
        )
        return found.means(count, closure, record.rules)
    has_noise = noise and (closure.noise is not None or dynamics.diffusion is not None)
    if members > 1 and not has_noise and not perturbation and histories is None:
        single = run(
            closure,
            dynamics,
            record,
            starts,
            steps,
            rng,
            every=every,
            y_every=y_every,
            noise=False,
            forcing=forcing,
        )
        return single.repeated(members)
    saved = _Saved(record, total, steps, every, y_every)
    # The law of averaged dynamics has kernels of its own.
    batch_for = padded if dynamics.averaged else closure.batch_for
    batches = list(chunks([(0, total)], _batch_size(closure, dynamics, record)))
    for first, stop in track(batches, label if len(batches) > 1 else None):
        index = np.resize(np.arange(first, stop), batch_for(stop - first))
        times = starts[index // members]
        if histories is None:
            past = record.histories(times, closure.depth)
        else:
            past = histories.take(index, 3)
        ensemble = Ensemble(Memory(closure, past, rng, noise), dynamics, record, times, forcing)
        ensemble.count = stop - first
        if perturbation:
            ensemble.perturb(perturbation)
        worth_it = compiled and total == 1 and dynamics.repays_compiling(steps)
        if not (worth_it and _run_compiled(ensemble, saved)):
            _run_batch(ensemble, saved, slice(first, stop), label if len(batches) == 1 else None)
        saved.diverged_at[first:stop] = ensemble.diverged_at[: stop - first]
    return saved.finished(len(starts), members)


class _Saved:
    """The states that a run keeps, (channel, site, member, saved step)."""

    def __init__(
        self, record: Record, total: int, steps: int, every: int, y_every: int | None
    ) -> None:
        self.steps = steps
        self.every = every
        self.y_every = y_every or 0
        self.x = np.full((record.nx, record.sites, total, steps // every + 1), np.nan)
        y_count = steps // y_every + 1 if y_every else 0
        self.y = np.full((record.ny, record.sites, total, y_count), np.nan)
        self.diverged_at = np.full(total, NEVER)

    def finished(self, starts: int, members: int) -> Run:
        self.diverged_at[self.diverged_at > self.steps] = NEVER  # the step that gave the last y
        for member in np.flatnonzero(self.diverged_at != NEVER):
            self.x[:, :, member, ceil(self.diverged_at[member] / self.every) :] = np.nan
            if self.y_every:
                self.y[:, :, member, ceil(self.diverged_at[member] / self.y_every) :] = np.nan
        x, y = (a.reshape(*a.shape[:2], starts, members, a.shape[3]) for a in (self.x, self.y))
        return Run(x, y if self.y_every else None, self.diverged_at.reshape(starts, members))


@np.errstate(all="ignore")
def _run_batch(ensemble: Ensemble, saved: _Saved, members: slice, label: str | None) -> None:
    count = members.stop - members.start
    for step in track(range(saved.steps + 1), label):
        if step % saved.every == 0:
            saved.x[:, :, members, step // saved.every] = ensemble.memory.x[..., :count]
        if step == saved.steps and not saved.y_every:
            break
        y = ensemble.advance()
        if saved.y_every and step % saved.y_every == 0:
            saved.y[:, :, members, step // saved.y_every] = y[..., :count]
        if step % _STEPS_BETWEEN_CHECKS == 0 and (ensemble.diverged_at[:count] != NEVER).all():
            break


def _run_compiled(ensemble: Ensemble, saved: _Saved) -> bool:
    """Run the first member alone. Returns False if the compiled loop cannot do that."""
    from missingdyn.closure.compiled_loop import loop_for

    loop = loop_for(ensemble)
    if loop is None:
        return False
    memory = ensemble.memory
    parts = (saved.x, slice(memory.nx), saved.every), (saved.y, memory.y_channels, saved.y_every)
    for first, states in loop.stretches(saved.steps + 1):
        for out, channels, every in parts:
            if every:
                place = ceil(first / every)
                kept = states[place * every - first :: every, channels]
                out[:, :, 0, place : place + len(kept)] = kept.transpose(1, 2, 0)
    return True


def _check_size(record: Record, total: int, steps: int, every: int, y_every: int | None) -> None:
    values = record.nx * (steps // every + 1)
    if y_every:
        values += record.ny * (steps // y_every + 1)
    remedy = f"Lower {listed('steps', 'members')}, or raise {spelled('every')}."
    check_values(total * record.sites * values, "The forecast", remedy)


def _batch_size(closure: Closure, dynamics: Dynamics, record: Record) -> int:
    fitting = min(_RING_VALUES // (closure.depth + 1), _STATE_VALUES) // record.values[..., 0].size
    if dynamics.interpreted:
        in_memory = _LARGEST_RING // ((closure.depth + 1) * record.values[..., 0].size)
        fitting = max(fitting, min(in_memory, _INTERPRETED_VALUES // record.x[..., 0].size))
    vector = padded(1)
    return vector * next_odd(fitting // vector)  # an odd multiple spreads the rows over the cache
