"""The known part of a system, and how it advances x over one step while y is held."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from missingdyn.arrays import Floats
from missingdyn.errors import InputError
from missingdyn.matrices import psd_root
from missingdyn.record import Layout, Record, evenly

Field = Callable[[Floats, Floats], Floats]
_PROBES = 61


def rk4(drift: Callable[[Floats], Floats], x: Floats, dt: float, steps: int = 1) -> Floats:
    for _ in range(steps):
        k1 = drift(x)
        k2 = drift(x + dt / 2 * k1)
        k3 = drift(x + dt / 2 * k2)
        x = x + dt / 6 * (k1 + 2 * (k2 + k3) + drift(x + dt * k3))
    return x


def to_rows(state: Floats) -> Floats:
    """From (channel, site, member) to the (member, value) that drift functions take."""
    return state.reshape(-1, state.shape[-1]).T


@dataclass(frozen=True)
class Dynamics:
    """dx = drift(x, y) dt + diffusion(x, y) dW, with the values on the last axis.

    `diffusion` returns (member, value, source), or (member, value) for a diagonal matrix. Without
    a drift, dx/dt is y itself. `averaged` says that the mean of y is not enough: the drift is
    nonlinear in y, or the diffusion depends on it.
    """

    drift: Field | None = None
    diffusion: Field | None = None
    substeps: int = 1
    averaged: bool = False

    def flow(self, x: Floats, y: Floats, dt: float) -> Floats:
        """One step without noise. States here are (channel, site, member)."""
        drift, held = self.drift, to_rows(y)
        if drift is None:
            return x + dt * y
        rows = rk4(lambda at: drift(at, held), to_rows(x), dt / self.substeps, self.substeps)
        return rows.T.reshape(x.shape)

    def step(self, x: Floats, y: Floats, dt: float, rng: np.random.Generator | None) -> Floats:
        """One step, with the diffusion if there is a random stream."""
        if self.diffusion is None or rng is None:
            return self.flow(x, y, dt)
        return self.averaged_step(x, y[None], np.ones((1, 1, x.shape[-1])), None, dt, rng)

    def averaged_step(
        self,
        x: Floats,
        atoms: Floats,
        weights: Floats,
        pair: Floats | None,
        dt: float,
        rng: np.random.Generator | None,
    ) -> Floats:
        """One step under E[a] and the root of E[b b^T], for y = `atoms` with `weights`.

        `atoms` is (atom, channel, site, member) and `weights` (atom, site, member). A `pair` of
        values mean ± residual adds half the difference of their drifts, which averages to zero.
        """
        assert self.drift is not None
        drift, members, count = self.drift, x.shape[-1], len(atoms)
        shares = np.tile(weights, (1, len(x), 1)).transpose(0, 2, 1)  # (atom, member, value)
        signed = shares
        if pair is not None:
            atoms = np.concatenate([atoms, pair])
            signed = np.concatenate(
                [shares, np.full_like(shares[:1], 0.5), np.full_like(shares[:1], -0.5)]
            )
        held = (
            atoms.reshape(len(atoms), -1, members)
            .transpose(0, 2, 1)
            .reshape(len(atoms) * members, -1)
        )

        def mean_drift(at: Floats) -> Floats:
            each = drift(np.tile(at, (len(atoms), 1)), held)
            return (signed * each.reshape(signed.shape)).sum(axis=0)

        rows, h = to_rows(x), dt / self.substeps
        for _ in range(self.substeps):
            if self.diffusion is None or rng is None:
                rows = rk4(mean_drift, rows, h)
                continue
            b = self.diffusion(np.tile(rows, (count, 1)), held[: count * members])
            kick = np.sqrt(h) * _kick(b.reshape(count, members, *b.shape[1:]), shares, rng)
            # The Itô kick enters as a steady force, which makes additive noise second order.
            rows = rk4(lambda at, force=kick / h: mean_drift(at) + force, rows, h)  # type: ignore[misc]
        return rows.T.reshape(x.shape)


@dataclass(frozen=True)
class Setup:
    """A record with its y, and the dynamics that take that y.

    `source` says where y came from: it is "observed", "recovered" from x and an additive drift,
    or the whole "increment" of x per unit time.
    """

    record: Record
    layout: Layout
    dynamics: Dynamics
    source: str


def probes(record: Record) -> tuple[Floats, Floats]:
    """Some states of the record as rows (member, value); y is zero if it is not observed."""
    if not record.complete.any():
        raise InputError("No time has all the variables. Leave out those with the most gaps.")
    count = _PROBES + (record.nx * record.sites == _PROBES)  # never square: shapes stay distinct
    states = record.values[..., np.resize(evenly(np.flatnonzero(record.complete), count), count)]
    x = to_rows(states[: record.nx])
    return x, to_rows(states[record.nx :]) if record.ny else np.zeros_like(x)


def _kick(b: Floats, shares: Floats, rng: np.random.Generator) -> Floats:
    """A Gaussian draw whose covariance is the weighted mean of b b^T over the atoms."""
    white = rng.standard_normal(shares.shape[1:])
    if b.ndim == 3:
        return np.sqrt((shares * b**2).sum(axis=0)) * white
    weighted = b * np.sqrt(shares)[..., None]
    covariance = np.nan_to_num(np.einsum("amis,amjs->mij", weighted, weighted))
    return np.einsum("mij,mj->mi", psd_root(covariance), white)
