"""The partial differential equations of the benchmarks, and what a modeller knows of them."""

from collections.abc import Callable

import numpy as np

Step = Callable[..., np.ndarray]
MODES = 5
_MODE_LENGTH = 2 * np.pi / np.sqrt(0.085)  # as in Lu, Lin and Chorin, arXiv:1509.09279
_WAVENUMBERS = 2 * np.pi / _MODE_LENGTH * np.arange(1, MODES + 1)


def kuramoto(length: float, points: int, h: float, second: float = 1.0) -> Step:
    """A step of u_t + u u_x + second u_xx + u_xxxx = 0, by Cox and Matthews's ETDRK4."""
    q = 2 * np.pi * np.fft.rfftfreq(points, length / points)
    linear = h * (second * q**2 - q**4)
    # Means over a circle around each value avoid the cancellation near zero.
    z = linear[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    formulas = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
        (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
    )
    half, first, middle, last = (h * formula.mean(axis=1).real for formula in formulas)
    decay = np.exp(linear / 2)

    def advection(v: np.ndarray) -> np.ndarray:
        return -0.5j * q * np.fft.rfft(np.fft.irfft(v) ** 2)

    def step(x: np.ndarray, dt: float) -> np.ndarray:
        v = np.fft.rfft(x)
        for _ in range(round(dt / h)):
            at_v = advection(v)
            at_a = advection(a := decay * v + half * at_v)
            at_b = advection(decay * v + half * at_a)
            at_c = advection(decay * a + half * (2 * at_b - at_v))
            v = decay**2 * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        return np.fft.irfft(v)

    return step


def path_of(step: Step, start: np.ndarray, dt: float, samples: int, spin_up: int) -> np.ndarray:
    path = [start]
    for _ in range(spin_up + samples):
        path.append(step(path[-1], dt))
    return np.array(path[-samples:])


def random_field(points: int, seed: int) -> np.ndarray:
    field = 0.1 * np.random.default_rng(seed).standard_normal(points)
    return field - field.mean()


def five_mode_path(samples: int, seed: int) -> np.ndarray:
    """The real and then the imaginary parts of modes 1 to 5, every 0.1."""
    fields = path_of(kuramoto(_MODE_LENGTH, 64, 0.1), random_field(64, seed), 0.1, samples, 2000)
    return _parts(np.fft.rfft(fields, norm="forward")[:, 1 : MODES + 1])


def _parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], axis=-1)


def _modes(x: np.ndarray) -> list[np.ndarray]:
    """Indexed by wavenumber, from 0."""
    return [0 * x[..., 0], *np.moveaxis(x[..., :MODES] + 1j * x[..., MODES:], -1, 0)]


def galerkin(x: np.ndarray) -> np.ndarray:
    u, rates = _modes(x), []
    for k, q in enumerate(_WAVENUMBERS, 1):
        square = sum(u[j] * u[k - j] for j in range(1, k))
        square += 2 * sum(u[j] * u[j - k].conj() for j in range(k + 1, MODES + 1))
        rates.append((q**2 - q**4) * u[k] - 0.5j * q * square)
    return _parts(np.stack(rates, axis=-1))


def inertial_features(x: np.ndarray) -> np.ndarray:
    """Products with the next five modes, which are estimated from the first five."""
    u, kept = _modes(x), range(1, MODES + 1)
    u += [1j * sum(u[k] * u[MODES + j - k] for k in range(j, MODES + 1)) for j in kept]
    products = [u[j + MODES] * u[j + MODES - k].conj() for j in kept for k in kept]
    return _parts(np.stack(products, axis=-1))


def laplacian(field: np.ndarray) -> np.ndarray:
    neighbours = (np.roll(field, shift, axis) for shift in (1, -1) for axis in (-1, -2))
    return sum(neighbours) - 4 * field


def activator_rate(u: np.ndarray) -> np.ndarray:
    """FitzHugh and Nagumo's activator, without its inhibitor."""
    return laplacian(u) + u * (1 - u * u / 3)


def reaction_rate(state: np.ndarray) -> np.ndarray:
    u, v = state
    return np.stack([activator_rate(u) - v, 0.3 * laplacian(v) + 0.2 * (u - 0.5 * v + 0.1)])
