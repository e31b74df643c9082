"""The linear Gaussian slow-fast system (Jiang and Harlim, section 3), sampled exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, psd_root
from missingdyn._util.errors import InputError
from missingdyn._util.jit import jit
from missingdyn.data.layout import Layout, Variable
from missingdyn.dynamics.integrate import Dynamics
from missingdyn.study.systems import BuiltInSystem


@dataclass(frozen=True)
class _ExactStep(Dynamics):
    """x becomes decay x + gain y + spread N(0, 1)."""

    decay: float = 0.0
    gain: float = 0.0
    spread: float = 0.0

    def flow(self, x: Floats, y: Floats, dt: float) -> Floats:
        return self.decay * x + self.gain * y

    def step(
        self, x: Floats, y: Floats, dt: float, rng: np.random.Generator | None, *_: Any, **__: Any
    ) -> Floats:
        moved = self.flow(x, y, dt)
        if rng is None:
            return moved
        return moved + self.spread * rng.standard_normal(x.shape)


@dataclass(frozen=True)
class LinearGaussian(BuiltInSystem):
    """A slow x and a fast y:

    dx = (a11 x + a12 y) dt + sigma_x dW
    dy = (a21 x + a22 y) dt / eps + sigma_y dV / sqrt(eps)
    """

    precision = np.float32  # its noise in one step is far larger than that rounding

    eps: float
    a11: float = -1.0
    a12: float = 1.0
    a21: float = -1.0
    a22: float = -1.0
    sigma_x: float = 2**0.5
    sigma_y: float = 2**0.5

    def __post_init__(self) -> None:
        self.require_positive("eps", "sigma_x", "sigma_y")
        if not (self.a11 < 0 and self.a22 < 0 and self.a11 * self.a22 > self.a12 * self.a21):
            raise InputError("The model is stable only if a11 < 0, a22 < 0 and a11 a22 > a12 a21.")

    @property
    def layout(self) -> Layout:
        return Layout((Variable("x", "slow variable"),), (Variable("y", "fast variable"),))

    @property
    def extras(self) -> dict[str, str]:
        return {"w": "response of dw = a11 w dt + sigma_x dW to the Brownian path that drives x"}

    @property
    def averaged_slope(self) -> float:
        """The mean of y per unit of frozen x."""
        return -self.a21 / self.a22

    def dynamics(self, dt: float) -> _ExactStep:
        decay = np.exp(self.a11 * dt)
        return _ExactStep(
            drift=lambda x, y: self.a11 * x + self.a12 * y,
            diffusion=lambda x, y: np.full_like(x, self.sigma_x),
            decay=decay,
            gain=self.a12 * (decay - 1) / self.a11,
            spread=self.sigma_x * np.sqrt((decay**2 - 1) / (2 * self.a11)),
        )

    def shared_noise(self, w: Floats, dt: float) -> Callable[[Ints], Floats]:
        """The increments of the truth's own Brownian path, from `w` sampled at `dt`."""
        increments = w[1:] - np.exp(self.a11 * dt) * w[:-1]
        return lambda times: increments[times][None, None]

    def transition(self, dt: float) -> tuple[Floats, Floats]:
        """The matrix that advances the mean of (x, y, w), and the stationary covariance."""
        from scipy.linalg import expm, solve_continuous_lyapunov

        fast = np.array([self.a21, self.a22, 0]) / self.eps
        drift = np.array([[self.a11, self.a12, 0], fast, [0, 0, self.a11]])
        b = np.array([[self.sigma_x, 0], [0, self.sigma_y / np.sqrt(self.eps)], [self.sigma_x, 0]])
        return expm(drift * dt), solve_continuous_lyapunov(drift, -b @ b.T)

    def sampler(self, dt: float, rng: np.random.Generator) -> Callable[[int], Floats]:
        matrix, covariance = self.transition(dt)
        root = psd_root(covariance - matrix @ covariance @ matrix.T)
        state = psd_root(covariance) @ rng.standard_normal(3)
        return lambda count: _iterate(state, matrix, rng.standard_normal((count, 3)) @ root)[
            :, None
        ]

    def exact_covariances(self, dt: float, lags: int) -> Floats:
        """E[(x, y)(t + k dt) x(t)] for k = 0 to `lags`, as (lag, 2)."""
        matrix, covariance = self.transition(dt)
        increments = np.zeros((lags + 1, 3))
        increments[0] = covariance[:, 0]
        return _iterate(np.zeros(3), matrix, increments)[:2].T

    def exact_weights(self, dt: float, m: int) -> Floats:
        """The weights of x at lags 0 to m in the conditional mean of y."""
        from scipy.linalg import solve_toeplitz

        return solve_toeplitz(*self.exact_covariances(dt, m).T)

    def closure_acv(self, weights: Floats, dt: float, lags: int) -> Floats:
        """The exact autocovariance of the closure with these weights, from its spectrum."""
        step = self.dynamics(dt)
        size = 1 << int(400 / dt + 8 * (lags + len(weights))).bit_length()
        polynomial = np.concatenate([[1.0], -step.gain * weights])
        polynomial[1] -= step.decay
        return np.fft.irfft(step.spread**2 / np.abs(np.fft.rfft(polynomial, size)) ** 2)[: lags + 1]


@jit
def _iterate(state: Floats, matrix: Floats, increments: Floats) -> Floats:
    out = np.empty((3, len(increments)))
    for t in range(len(increments)):
        x = state[0]
        y = state[1]
        w = state[2]
        for i in range(3):
            out[i, t] = state[i] = (
                matrix[i, 0] * x + matrix[i, 1] * y + matrix[i, 2] * w + increments[t, i]
            )
    return out
