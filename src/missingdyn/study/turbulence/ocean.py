"""Two quasi-geostrophic layers on a periodic square, with the parameters of pyqg's eddy regime.

The state is the potential vorticity q of each layer, (..., layer, y, x), in SI units.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import fft

from missingdyn.stepping.dynamics import rk4
from missingdyn.support.arrays import Floats

HOUR = 3600.0
YEAR = 365 * 86400.0
LENGTH = 1e6
DEPTHS = np.array([0.2, 0.8])  # as shares of the whole
_DEFORMATION_RADIUS = 15e3
_BETA = 1.5e-11
_DRAG = 5.787e-7
_UPPER_FLOW = 0.025
# The first is a wavenumber times the spacing.
_FILTER_FROM = 0.65 * np.pi  # a wavenumber times the spacing
_FILTER_STRENGTH = 23.6
_COARSE_STEP = 6 * HOUR
Modes = Any


class Ocean:
    """The spectral solver of both layers, on a grid of one size."""

    def __init__(self, size: int, precision: type = np.float64) -> None:
        self.size = size
        self.spacing = LENGTH / size
        whole = np.result_type(precision, np.complex64)
        kx = 2 * np.pi * fft.rfftfreq(size, self.spacing)
        ky = 2 * np.pi * fft.fftfreq(size, self.spacing)[:, None]
        self.d_dx = (1j * kx).astype(whole)
        self.d_dy = (1j * ky).astype(whole)
        self.squares = (kx**2 + ky**2).astype(precision)
        beyond = np.maximum(np.sqrt(kx**2 + ky**2) * self.spacing - _FILTER_FROM, 0.0)
        self.filter = np.exp(-_FILTER_STRENGTH * beyond**4).astype(precision)
        upper, lower = DEPTHS[::-1] / _DEFORMATION_RADIUS**2  # the coupling of each to the other
        squares = kx**2 + ky**2
        determinant = np.where(squares > 0, squares * (squares + upper + lower), np.inf)
        rows = [[squares + lower, upper + 0 * squares], [lower + 0 * squares, squares + upper]]
        self._inverse = (-np.array(rows) / determinant).astype(precision)
        gradients = _BETA + _UPPER_FLOW * np.array([upper, -lower])[:, None, None]
        drag = np.array([0.0, _DRAG])[:, None, None] * squares
        self._on_psi = (drag - 1j * kx * gradients).astype(whole)
        self._flow: Floats = np.array([_UPPER_FLOW, 0.0], precision)[:, None, None]

    def modes(self, field: Floats) -> Modes:
        return fft.rfft2(field)

    def field(self, modes: Modes) -> Floats:
        return np.asarray(fft.irfft2(modes, (self.size, self.size)))

    def stream_function(self, q: Modes) -> Modes:
        return self._inverse[:, 0] * q[..., :1, :, :] + self._inverse[:, 1] * q[..., 1:, :, :]

    def rate(self, q: Modes) -> Modes:
        psi = self.stream_function(q)
        vorticity = self.field(q)
        u = self._flow - self.field(self.d_dy * psi)
        v = self.field(self.d_dx * psi)
        fluxes = self.d_dx * self.modes(u * vorticity) + self.d_dy * self.modes(v * vorticity)
        return self._on_psi * psi - fluxes

    def stepped(self, q: Modes, dt: float, extra: Callable[[Modes], Modes] | None = None) -> Modes:
        """Filtered RK4 steps of up to six hours. An `extra` rate is held over each."""
        count = int(np.ceil(dt / _COARSE_STEP))
        for _ in range(count):
            held = extra(q) if extra else 0.0
            q = self.filter * rk4(lambda at, held=held: self.rate(at) + held, q, dt / count)  # type: ignore[misc]
        return q

    def step(self, x: Floats, dt: float) -> Floats:
        """The known dynamics, for flattened states."""
        q = self.modes(x.reshape(*x.shape[:-1], 2, self.size, self.size))
        return self.field(self.stepped(q, dt)).reshape(x.shape)

    def hours(self, q: Modes) -> Iterator[Modes]:
        """The state after each hour, by the filtered three-step rule of Bashforth and Adams."""
        q = q.astype(self._on_psi.dtype)
        last = before = self.rate(q)
        while True:
            now = self.rate(q)
            q = self.filter * (q + HOUR / 12 * (23 * now - 16 * last + 5 * before))
            last, before = now, last
            yield q

    def resized(self, q: Modes) -> Modes:
        """From a grid of another size: the waves that both grids resolve are kept."""
        half = min(self.size, q.shape[-2]) // 2
        out = np.zeros((*q.shape[:-2], self.size, self.size // 2 + 1), q.dtype)
        cell_ratio = (self.size / q.shape[-2]) ** 2  # an FFT's values grow with the number of cells
        positive_waves = slice(half)
        negative_waves = slice(1 - half, None)
        for rows in (positive_waves, negative_waves):
            out[..., rows, :half] = q[..., rows, :half] * cell_ratio
        return out

    def energy_spectrum(self, q: Modes) -> Floats:
        """The kinetic energy in each shell of wavenumbers, (..., layer, shell)."""
        energy = self.squares * np.abs(self.stream_function(q)) ** 2 / self.size**4
        energy[..., 0] /= 2  # each other column also stands for its mirror image
        shell = np.round(np.sqrt(self.squares) * LENGTH / (2 * np.pi)).astype(int).ravel()
        return energy.reshape(*energy.shape[:-2], -1) @ np.eye(shell.max() + 1)[shell]
