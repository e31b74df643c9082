"""The truncated Burgers-Hopf model (Jiang and Harlim, section 4.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn._util.jit import LANES, fma, jit, load, splat, store
from missingdyn.data.layout import Layout, Variable
from missingdyn.dynamics.integrate import Dynamics
from missingdyn.study.systems import BUILT_IN_STEPS, BuiltInSystem, compiler, substeps

# In a block of wavenumbers k0 + lane, the share of the pair (p, k - p) for p = k0 / 2 + row:
# whole if p is the larger of the two, half if they are equal, and none otherwise.
_SHARES = (np.sign(2 * np.arange(LANES // 2)[:, None] - np.arange(LANES)) + 1) / 2


def _drift(x: Floats, y: Floats) -> Floats:
    """-i conj(u1) u2 + F, in real and imaginary parts."""
    re = x[..., 0] * y[..., 1] - x[..., 1] * y[..., 0] + y[..., 2]
    im = y[..., 3] - x[..., 0] * y[..., 0] - x[..., 1] * y[..., 1]
    return np.stack([re, im], axis=-1)


def hamiltonian(u: Floats) -> float:
    """The mean of u^3 / 6 over the circle, from the parts of the modes, (2, mode)."""
    field = np.fft.irfft(np.append(0, u[0] + 1j * u[1]), 4 * u.shape[1], norm="forward")
    return float(np.mean(field**3) / 6)


def _rate(x: Floats, y: Floats, out: Floats, _: Any) -> None:
    out[0] = x[0] * y[1] - x[1] * y[0] + y[2]
    out[1] = y[3] - x[0] * y[0] - x[1] * y[1]


class _FirstMode(Dynamics):
    """du¹/dt = -i conj(u¹) u² + F, with u² and F held over the step."""

    worth_compiling = BUILT_IN_STEPS

    def flow(self, x: Floats, y: Floats, dt: float) -> Floats:
        return _first_mode_flow(np.ascontiguousarray(x), np.ascontiguousarray(y), dt)


@dataclass(frozen=True)
class BurgersHopf(BuiltInSystem):
    """The energy, the sum of |u_k|^2 over k = 1 to `modes`, is held at modes / beta."""

    modes: int = 50
    beta: float = 10.0
    step: float = 0.001

    def __post_init__(self) -> None:
        self.require_positive("beta", "step")
        if self.modes < 3:
            raise InputError("modes must be at least 3.")

    @property
    def layout(self) -> Layout:
        def parts(name: str, long_name: str) -> tuple[Variable, ...]:
            real = Variable(f"{name}_re", f"real part of {long_name}")
            return real, Variable(f"{name}_im", f"imaginary part of {long_name}")

        missing = parts("u2", "the second mode") + parts("F", "the forcing by higher modes")
        return Layout(parts("u1", "the first mode"), missing)

    @property
    def extras(self) -> dict[str, str]:
        return {
            "energy_change": "relative change of energy since the last sample, before projection"
        }

    def dynamics(self, dt: float) -> Dynamics:
        return _FirstMode(_drift, compiler=compiler(_rate))

    def initial_state(self, rng: np.random.Generator) -> Floats:
        """Real and imaginary parts of u_1 to u_modes, on the energy shell with Hamiltonian zero.

        The model conserves both, and runs that differ in either have different climates.
        """
        a, b = rng.standard_normal((2, 2, self.modes))
        # The Hamiltonian of a + s b is a cubic in s, so it has a real root.
        nodes = np.arange(-1.0, 3.0)
        roots = np.roots(np.polyfit(nodes, [hamiltonian(a + s * b) for s in nodes], 3))
        u = a + roots[np.argmin(np.abs(roots.imag))].real * b
        return u * np.sqrt(self.modes / self.beta / (u**2).sum())

    def advance(
        self, u: Floats, step: float, steps: int, samples: int, hold: bool = True
    ) -> Floats:
        """Advance u in place; return (u1, u2, F, energy change) after every `steps` steps."""
        return _integrate(u, step, steps, samples, self.modes / self.beta, hold, _SHARES)

    def sampler(self, dt: float, rng: np.random.Generator) -> Callable[[int], Floats]:
        u = self.initial_state(rng)
        steps = substeps(dt, self.step)
        return lambda count: self.advance(u, dt / steps, steps, count)[:, None]


@jit
def _integrate(
    u: Floats, h: float, steps: int, samples: int, energy: float, hold: bool, shares: Floats
) -> Floats:
    """RK4 on all modes. With `hold`, each sample is scaled back to the given energy."""
    modes = u.shape[1]
    # The place of k = 0 in `wide`, which holds u_k for both signs of k.
    zero = (modes // LANES + 1) * LANES
    state = np.zeros((2, zero))
    total = np.zeros((2, zero))
    sums = np.zeros((2, zero))
    wide = np.zeros((2, 2 * zero))
    wavenumber = np.zeros(zero)
    for k in range(1, modes + 1):
        wavenumber[k] = k
        for part in range(2):
            state[part, k] = wide[part, zero + k] = u[part, k - 1]
    out = np.empty((7, samples))
    for sample in range(samples):
        for _ in range(steps):
            for stage in range(4):
                ahead = splat(h if stage == 2 else h / 2)
                weight = splat(h / 3 if stage == 1 or stage == 2 else h / 6)
                _convolve(wide, zero, modes, shares, sums)
                for k in range(0, zero, LANES):
                    for part in range(2):  # du/dt = -i k sums
                        sign = splat(1.0 if part == 0 else -1.0)
                        rate = sign * load(wavenumber, k) * load(sums, (1 - part, k))
                        start = load(state, (part, k))
                        summed = fma(weight, rate, start if stage == 0 else load(total, (part, k)))
                        store(total, (part, k), summed)
                        if stage == 3:
                            store(state, (part, k), summed)
                        store(
                            wide,
                            (part, zero + k),
                            summed if stage == 3 else fma(ahead, rate, start),
                        )
        reached = force_re = force_im = 0.0
        for k in range(1, modes + 1):
            reached += state[0, k] ** 2 + state[1, k] ** 2
        factor = np.sqrt(energy / reached) if hold else 1.0
        for k in range(1, modes + 1):
            for part in range(2):
                u[part, k - 1] = wide[part, zero + k] = state[part, k] = factor * state[part, k]
        for k in range(2, modes):  # F = -i sum of conj(u_k) u_(k+1)
            force_re += state[0, k] * state[1, k + 1] - state[1, k] * state[0, k + 1]
            force_im -= state[0, k] * state[0, k + 1] + state[1, k] * state[1, k + 1]
        for part in range(2):
            out[part, sample] = state[part, 1]
            out[2 + part, sample] = state[part, 2]
        out[4, sample] = force_re
        out[5, sample] = force_im
        out[6, sample] = reached / energy - 1
    return out


@jit
def _convolve(wide: Floats, zero: int, modes: int, shares: Floats, sums: Floats) -> None:
    """Half the sum of u_p u_q over p + q = k, taking each pair once, for eight k at a time."""
    for k in range(1, modes + 1):
        wide[0, np.uint64(zero - k)] = wide[0, np.uint64(zero + k)]
        wide[1, np.uint64(zero - k)] = -wide[1, np.uint64(zero + k)]
    for k in range(0, zero, LANES):
        rr = ii = ri = ir = splat(0.0)
        for p in range(k // 2, modes + 1):
            re = load(wide, (0, zero + k - p))
            im = load(wide, (1, zero + k - p))
            if p - k // 2 < LANES // 2:
                share = load(shares, (p - k // 2, 0))
                re = re * share
                im = im * share
            a = splat(wide[0, np.uint64(zero + p)])
            b = splat(wide[1, np.uint64(zero + p)])
            rr = fma(a, re, rr)
            ii = fma(b, im, ii)
            ri = fma(a, im, ri)
            ir = fma(b, re, ir)
        store(sums, (0, k), rr - ii)
        store(sums, (1, k), ri + ir)


@jit
def _first_mode_flow(x: Floats, y: Floats, h: float) -> Floats:
    """One RK4 step of u¹ for each member, with u² and F held."""
    out = np.empty_like(x)
    for i in range(x.shape[2]):
        u = complex(x[0, 0, i], x[1, 0, i])
        twist = -1j * complex(y[0, 0, i], y[1, 0, i])
        force = complex(y[2, 0, i], y[3, 0, i])
        k1 = twist * u.conjugate() + force
        k2 = twist * (u + h / 2 * k1).conjugate() + force
        k3 = twist * (u + h / 2 * k2).conjugate() + force
        u += h / 6 * (k1 + 2 * (k2 + k3) + twist * (u + h * k3).conjugate() + force)
        out[0, 0, i] = u.real
        out[1, 0, i] = u.imag
    return out
