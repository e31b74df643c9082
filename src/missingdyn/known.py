"""A user's own dynamics: load them, check them, and find the y that they leave unexplained."""

import inspect
import os
import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn.arrays import Floats
from missingdyn.dynamics import Dynamics, Field, Setup, probes
from missingdyn.errors import InputError
from missingdyn.record import Layout, Record, chunks

_MOST_SUBSTEPS = 256
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Known:
    """`drift(x)` or `drift(x, y)`, and optionally `diffusion`, as the user wrote them."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any] | None = None


def load_known(source: Any) -> Known | None:
    """From a Python file, a drift function, a (drift, diffusion) pair, or an object with both."""
    if source is None or isinstance(source, Known):
        return source
    if isinstance(source, str | os.PathLike):
        names = _run(Path(source))
        drift, diffusion = names.get("drift"), names.get("diffusion")
    elif isinstance(source, tuple) and len(source) == 2:
        drift, diffusion = source
    else:
        drift, diffusion = getattr(source, "drift", source), getattr(source, "diffusion", None)
    if not callable(drift) or not (diffusion is None or callable(diffusion)):
        raise InputError(
            f"{source} gives no drift function, or a diffusion that is not one. "
            "Define drift(x, y), or drift(x) if the missing term is additive."
        )
    return Known(drift, diffusion)


def set_up(
    record: Record, layout: Layout, known: Known | None, like: Dynamics | None = None
) -> Setup:
    """`like` holds what was decided at the fit, so that later data cannot change it."""
    if known is None:
        record, layout = (
            replace(record, nx=len(record.values)),
            replace(layout, x=layout.x + layout.y),
        )
        rates = np.diff(record.values, axis=2, append=np.nan) / record.dt
        return _with_y(record, layout, rates, Dynamics(), "increment")
    additive, observed = not _takes_y(known.drift), record.ny > 0
    if not additive and not observed:
        raise InputError(
            "drift(x, y) needs observations of y. Name them with --y or, if the missing term is "
            "additive, define drift(x) without it."
        )
    if additive and observed and record.ny != record.nx:
        raise InputError(
            f"drift(x) takes y to be added to it, but x has {record.nx * record.sites} values and "
            f"y has {record.ny * record.sites}. Define drift(x, y)."
        )
    x, y = probes(record)
    drift = _checked(known.drift, "drift", x, y)
    dynamics = Dynamics((lambda x, y: drift(x, y) + y) if additive else drift)
    # A recovered y includes the kicks of the diffusion, so the closure's noise stands for both.
    if known.diffusion and observed:
        dynamics = replace(dynamics, diffusion=_checked(known.diffusion, "diffusion", x, y))
    if like is None:
        like = Dynamics(substeps=_substeps(dynamics, record), averaged=_needs_law(dynamics, x, y))
    dynamics = replace(dynamics, substeps=like.substeps, averaged=like.averaged)
    if observed:
        return Setup(record, layout, dynamics, "observed")
    return _with_y(record, layout, _recover(record, dynamics), dynamics, "recovered")


def _run(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"The dynamics file {path} does not exist. Check the path.")
    sys.path.insert(0, str(path.resolve().parent))  # for modules that lie beside it
    try:
        return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} failed to load: {type(error).__name__}: {error}. Fix it."
        ) from error
    finally:
        sys.path.pop(0)


def _takes_y(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (
        positional[1].default is inspect.Parameter.empty or positional[1].name == "y"
    )


def _checked(function: Callable[..., Any], name: str, x: Floats, y: Floats) -> Field:
    """Try the function on real states, and wrap it to take (x, y) and to fail with one message."""
    count = 1 + _takes_y(function)
    hint = "The last axis of x holds the variables, and leading axes are the ensemble."

    def call(x: Floats, y: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):  # copies, in case the function writes to its arguments
                return np.asarray(function(*[a.copy("K") for a in (x, y)[:count]]), dtype=float)
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__}: {error}, for x of shape {x.shape}. {hint}"
            ) from error

    sample, values = call(x, y), x.shape[1]
    if (
        name == "diffusion"
        and sample.shape[:1] != x.shape[:1]
        and sample.shape[:1] in ((), (values,))
    ):
        own = sample.shape or (values,)  # the same number, diagonal or matrix for every member
        return lambda x, y: np.broadcast_to(call(x, y), (len(x), *own))
    if sample.shape[:2] != x.shape or sample.ndim > 2 + (name == "diffusion"):
        raise InputError(
            f"{name} returned shape {sample.shape} and must match x, {x.shape}. {hint}"
        )
    if not np.isfinite(sample).all():
        raise InputError(
            f"{name} is NaN or infinite at states in the data. Check it and the units."
        )
    if not np.allclose(call(x[3:8], y[3:8]), sample[3:8], 1e-5, 1e-5 * np.abs(sample).max()):
        raise InputError(f"{name} mixes ensemble members, as np.roll does without axis=-1. {hint}")
    return call


def _needs_law(dynamics: Dynamics, x: Floats, y: Floats) -> bool:
    assert dynamics.drift is not None
    other = np.roll(y, 7, axis=0)
    ends = dynamics.drift(x, y), dynamics.drift(x, other)
    bend = dynamics.drift(x, (y + other) / 2) - (ends[0] + ends[1]) / 2
    if (np.abs(bend) > 1e-6 * np.abs(ends[0]).max(axis=0)).any():
        return True
    return dynamics.diffusion is not None and not np.allclose(
        dynamics.diffusion(x, y), dynamics.diffusion(x, other), 1e-9, 0
    )


@np.errstate(all="ignore")
def _substeps(dynamics: Dynamics, record: Record) -> int:
    """The fewest RK4 steps for which doubling them changes a step by under a thousandth."""
    x, y = (rows.T.reshape(-1, record.sites, len(rows)) for rows in probes(record))
    steps, coarse = 1, dynamics.flow(x, y, record.dt)
    while steps <= _MOST_SUBSTEPS:
        fine = replace(dynamics, substeps=2 * steps).flow(x, y, record.dt)
        size = np.abs(fine - x).mean(axis=(1, 2)) + 1e-10 * np.abs(x).max(axis=(1, 2))
        if (
            np.isfinite(fine).all()
            and (np.abs(fine - coarse).mean(axis=(1, 2)) <= 1e-3 * size).all()
        ):
            return steps
        steps, coarse = 2 * steps, fine
    raise InputError(
        f"The drift cannot be integrated over a step of {record.dt:g}. Check that the drift and "
        "the data use the same unit of time; --dt sets the step in the drift's unit."
    )


def _recover(record: Record, dynamics: Dynamics) -> Floats:
    """The constant forcing that carries x from each sample exactly to the next."""
    y = np.full_like(record.values, np.nan)
    pairs = np.flatnonzero(record.complete[:-1] & record.complete[1:])
    for first, stop in chunks([(0, len(pairs))], 1 + 2**16 // y[..., 0].size):
        times = pairs[first:stop]
        y[..., times] = 0.0
        # Each time stops on its own, so that its y depends on no other sample.
        for _ in range(_MOST_ITERATIONS):
            now, then = record.values[..., times], record.values[..., times + 1]
            with np.errstate(all="ignore"):
                miss = then - dynamics.flow(now, y[..., times], record.dt)
            y[..., times] += miss / record.dt
            size = np.abs(now) + np.abs(then) + np.abs(y[..., times]) * record.dt
            allowed = 1e-10 * size + 1e-14 * size.max(axis=(0, 1))
            times = times[~(np.abs(miss) <= allowed).all(axis=(0, 1))]
            if not len(times):
                break
        else:
            raise InputError(
                f"The missing term cannot be recovered at sample {times[0]}: the step is too long "
                "for this drift. Check --dt, sample more finely, or give --y."
            )
    return y


def _with_y(record: Record, layout: Layout, y: Floats, dynamics: Dynamics, source: str) -> Setup:
    variables = tuple(
        replace(
            v,
            name=f"{v.name}_missing",
            long_name=f"missing part of the rate of change of {v.name}",
            units=f"{v.units} per unit time",
        )
        for v in layout.x
    )
    whole = replace(record, values=np.concatenate([record.values, y]))
    return Setup(whole, replace(layout, y=variables), dynamics, source)
