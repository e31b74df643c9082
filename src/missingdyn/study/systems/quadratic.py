"""A slow-fast system whose drift and diffusion are nonlinear in y, with a known averaged limit.

    dx = (1 - x - y^2) dt + sqrt((1 + y^2) / 4) dW
    dy = (coupling tanh(x) - y) dt / eps + sqrt(2 / eps) dV

For frozen x, y is N(coupling tanh(x), 1), so y^2 averages to 1 + (coupling tanh x)^2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.jit import jit
from missingdyn.data.layout import Layout, Variable
from missingdyn.dynamics.integrate import Dynamics
from missingdyn.study.systems import BuiltInSystem, substeps


@dataclass(frozen=True)
class QuadraticSlowFast(BuiltInSystem):
    """The system above, with a time-scale ratio and the strength of its coupling."""

    eps: float
    coupling: float = 0.7

    def __post_init__(self) -> None:
        self.require_positive("eps")

    @property
    def layout(self) -> Layout:
        return Layout((Variable("x", "slow variable"),), (Variable("y", "fast variable"),))

    def dynamics(self, dt: float) -> Dynamics:
        return Dynamics(
            lambda x, y: 1 - x - y**2,
            lambda x, y: np.sqrt(1 + y**2) / 2,
            averaged=True,
            curved=True,
        )

    def sampler(self, dt: float, rng: np.random.Generator) -> Callable[[int], Floats]:
        state = np.zeros(2)
        steps = substeps(dt, min(self.eps / 10, 0.005))
        coupling = float(self.coupling)
        eps = float(self.eps)
        return lambda count: _integrate(state, coupling, eps, dt / steps, steps, count, rng)[
            :, None
        ]


@jit
def _integrate(
    state: Floats,
    coupling: float,
    eps: float,
    h: float,
    steps: int,
    samples: int,
    rng: np.random.Generator,
) -> Floats:
    """Euler-Maruyama for x; for y the exact transition with x frozen."""
    x = state[0]
    y = state[1]
    decay = np.exp(-h / eps)
    out = np.empty((2, samples))
    for sample in range(samples):
        for _ in range(steps):
            centre = coupling * np.tanh(x)
            x += h * (1 - x - y * y) + np.sqrt(h * (1 + y * y)) / 2 * rng.standard_normal()
            y = centre + decay * (y - centre) + np.sqrt(1 - decay**2) * rng.standard_normal()
        out[0, sample] = x
        out[1, sample] = y
    state[0] = x
    state[1] = y
    return out
