"""
Ocean eddies in pyqg-jax
========================

On 32 × 32 cells, a two-layer ocean has its energy at the wrong scales. We learn what is missing
from a run on 64 × 64 cells, and put it into pyqg-jax's own time loop.
"""

from functools import partial

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from pyqg_jax.qg_model import QGModel
from pyqg_jax.steppers import AB3Stepper, SteppedModel

import missingdyn as md

HALF_DAY, SUBSTEPS, YEAR = 43200.0, 6, 730  # seconds; steps in a half day; half days
fine, coarse = (SteppedModel(QGModel(nx=n), AB3Stepper(HALF_DAY / SUBSTEPS)) for n in (64, 32))


@partial(jax.jit, static_argnums=0)
def half_a_day(ocean, state):
    return jax.lax.fori_loop(0, SUBSTEPS, lambda _, now: ocean.step_model(now), state)


def started(ocean, q):
    blank = ocean.model.create_initial_state(jax.random.key(0))
    return ocean.initialize_stepper_state(blank.update(q=q.astype("float32")))


def run(ocean, q, steps, term=None):
    """pyqg-jax's loop. The closure adds its term after each half day."""
    state, path = started(ocean, q), [q]
    for _ in range(steps):
        state = half_a_day(ocean, state)
        if term:
            missing = term(path[-1].ravel()).reshape(q.shape).astype("float32")
            state = state.update(state=state.state.update(q=state.state.q + HALF_DAY * missing))
        path.append(np.asarray(state.state.q))
    return np.array(path)


def coarsened(q):
    waves = np.fft.rfft2(q)[..., np.r_[:16, -16:0], :17] / 4
    return np.fft.irfft2(waves * np.asarray(coarse.model.filtr))


noise = 1e-6 * np.random.default_rng(0).standard_normal((2, 64, 64))
truth = coarsened(run(fine, noise, 8 * YEAR)[4 * YEAR :])
past, later = truth[: 2 * YEAR], truth[2 * YEAR :]

# %%
# The known dynamics are half a day of the coarse model, for many flattened states at once.


@jax.jit
@jax.vmap
def stepped(q):
    return half_a_day(coarse, started(coarse, q)).state.q


def step(x, dt):
    return np.asarray(stepped(x.reshape(-1, 2, 32, 32))).reshape(x.shape)


dims = ("time", "y", "x")
data = xr.Dataset({"upper": (dims, past[:, 0]), "lower": (dims, past[:, 1])})
model = md.fit(data, dynamics=step, dt=HALF_DAY, periodic=True, basis="fourier", m=0, n=0)
print(model.summary)

term = md.online(model, data, noise=True)
runs = {
    "64 × 64, later years": later,
    "32 × 32": run(coarse, past[-1], 3 * YEAR)[YEAR:],
    "32 × 32 with the closure": run(coarse, past[-1], 3 * YEAR, term)[YEAR:],
}

# %%
# The spectra are of the upper layer's kinetic energy, in shells of wavenumbers.


def spectrum(path):
    def velocities(q):
        return coarse.model.get_full_state(started(coarse, q).state)

    full = jax.vmap(velocities)(path[::10])
    energy = sum(np.abs(np.fft.fft2(each[:, 0])) ** 2 for each in (full.u, full.v)).mean(axis=0)
    k = np.fft.fftfreq(32, 1 / 32)
    shells = np.hypot(k, k[:, None]).round().astype(int)
    return np.bincount(shells.ravel(), energy.ravel())[1:14] / (2 * 32**4)


figure = Figure((5.5, 3.4), layout="constrained")
axes = figure.subplots()
for (name, path), style in zip(runs.items(), ("k-", "C0:", "C1--"), strict=True):
    axes.semilogy(np.arange(1, 14), spectrum(path), style, label=name)
axes.set(xlabel="waves across the domain", ylabel="kinetic energy (m² s⁻²)")
axes.legend()
