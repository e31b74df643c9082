"""The two-layer Lorenz-96 model (Jiang and Harlim, section 4.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError
from missingdyn._util.jit import LANES, fma, jit, load, padded, splat, store
from missingdyn.data.layout import Axis, Layout, Variable
from missingdyn.data.record import Grid
from missingdyn.dynamics.integrate import Dynamics
from missingdyn.study.systems import BUILT_IN_STEPS, BuiltInSystem, compiler, substeps

_LONGEST_SLOW_STEP = 0.025


@dataclass(frozen=True)
class _SlowLayer(Dynamics):
    """The equation of X, with B held over the step."""

    worth_compiling = BUILT_IN_STEPS
    forcing: float = 0.0

    def flow(self, x: Floats, y: Floats, dt: float) -> Floats:
        push = np.ascontiguousarray(y[0]) + self.forcing
        return _slow_flow(np.ascontiguousarray(x[0]), push, dt / self.substeps, self.substeps)[None]


@dataclass(frozen=True)
class Lorenz96(BuiltInSystem):
    """The RK4 step is the smaller of `step` and `step_per_eps` times eps."""

    eps: float
    K: int = 18
    J: int = 20
    F: float = 10.0
    hx: float = -1.0
    hy: float = 1.0
    step: float = 0.001
    step_per_eps: float = 0.064

    def __post_init__(self) -> None:
        self.require_positive("eps", "step", "step_per_eps")
        if self.K < 4 or self.J < 2:
            raise InputError("K must be at least 4 and J at least 2.")

    @property
    def layout(self) -> Layout:
        x = Variable("X", "slow variable", axes=(Axis("site", self.K),))
        b = Variable("B", "forcing by the fast variables", axes=(Axis("site", self.K),))
        return Layout((x,), (b,), Grid.ring(self.K))

    def dynamics(self, dt: float) -> Dynamics:
        def drift(x: Floats, b: Floats) -> Floats:
            return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + self.F + b

        steps = substeps(dt, _LONGEST_SLOW_STEP)
        compiled = compiler(_slow_rate, self.F)
        return _SlowLayer(drift, substeps=steps, compiler=compiled, forcing=self.F)

    def advance(self, x: Floats, y: Floats, step: float, steps: int, samples: int) -> Floats:
        """Advance X (K) and Y (K, J) in place; return (X, B) after every `steps` steps."""
        parameters = map(float, (self.F, self.hx, self.hy, self.eps))
        return _integrate(x, y, *parameters, step, steps, samples)

    def sampler(self, dt: float, rng: np.random.Generator) -> Callable[[int], Floats]:
        x = rng.standard_normal(self.K)
        y = 0.1 * rng.standard_normal((self.K, self.J))
        steps = substeps(dt, min(self.step, self.step_per_eps * self.eps))
        return lambda count: self.advance(x, y, dt / steps, steps, count)


def _slow_rate(x: Floats, b: Floats, out: Floats, parameters: Floats) -> None:
    far = x[-2]
    left = x[-1]
    here = x[0]
    last = len(x) - 1
    for k in range(len(x)):
        right = x[k + 1] if k < last else x[0]
        out[k] = left * (right - far) - here + parameters[0] + b[k]
        far = left
        left = here
        here = right


@jit
def _integrate(
    x: Floats,
    y: Floats,
    F: float,
    hx: float,
    hy: float,
    eps: float,
    h: float,
    steps: int,
    samples: int,
) -> Floats:
    """RK4 on both layers, as `Lorenz96.advance` describes. Returns (X or B, site, sample)."""
    K, J = y.shape
    # Row 0 is X and row 2 + j is Y[:, j], so vectors run along the sites. Rows 1, J + 2 and J + 3,
    # and two columns before and one after the sites, repeat the cyclic neighbours.
    first = LANES
    arrays = np.zeros((4, J + 4, padded(K) + 2 * LANES))
    state = arrays[0]
    total = arrays[1]
    for k in range(K):
        state[0, first + k] = x[k]
        for j in range(J):
            state[2 + j, first + k] = y[k, j]
    out = np.empty((2, K, samples))
    for sample in range(samples):
        for _ in range(steps):
            for stage in range(4):
                # Stages read the state, then two scratch arrays in turn; the last writes the state.
                source = 0 if stage == 0 else 2 + stage % 2
                target = 0 if stage == 3 else 3 - stage % 2
                ahead = h if stage == 2 else h / 2
                weight = h / 3 if stage == 1 or stage == 2 else h / 6
                so_far = 0 if stage == 0 else 1
                _wrap(arrays, source, K, J)
                for k in range(first, first + K, LANES):
                    slow = load(arrays, (source, 0, k))
                    fast_sum = splat(0.0)
                    pull = splat(hy) * slow
                    before = load(arrays, (source, 1, k))
                    here = load(arrays, (source, 2, k))
                    after = load(arrays, (source, 3, k))
                    for row in range(2, J + 2):
                        beyond = load(arrays, (source, row + 2, k))
                        rate = fma(after, before - beyond, pull - here)
                        summed = fma(splat(weight / eps), rate, load(arrays, (so_far, row, k)))
                        if stage < 3:
                            store(total, (row, k), summed)
                            summed = fma(splat(ahead / eps), rate, load(state, (row, k)))
                        store(arrays, (target, row, k), summed)
                        fast_sum = fast_sum + here
                        before = here
                        here = after
                        after = beyond
                    shear = load(arrays, (source, 0, k + 1)) - load(arrays, (source, 0, k - 2))
                    push = fma(splat(hx / J), fast_sum, splat(F) - slow)
                    rate = fma(load(arrays, (source, 0, k - 1)), shear, push)
                    summed = fma(splat(weight), rate, load(arrays, (so_far, 0, k)))
                    if stage < 3:
                        store(total, (0, k), summed)
                        summed = fma(splat(ahead), rate, load(state, (0, k)))
                    store(arrays, (target, 0, k), summed)
        for k in range(K):
            fast = 0.0
            for row in range(2, J + 2):
                fast += state[row, first + k]
            out[0, k, sample] = state[0, first + k]
            out[1, k, sample] = hx / J * fast
    for k in range(K):
        x[k] = state[0, first + k]
        for j in range(J):
            y[k, j] = state[2 + j, first + k]
    return out


@jit
def _wrap(arrays: Floats, a: int, K: int, J: int) -> None:
    """Copy the cyclic neighbours into the spare rows and columns of array `a`."""
    first = LANES
    last = LANES + K - 1
    for k in range(first, last + 1, LANES):
        store(arrays, (a, 1, k), load(arrays, (a, J + 1, k - 1)))
        store(arrays, (a, J + 2, k), load(arrays, (a, 2, k + 1)))
        store(arrays, (a, J + 3, k), load(arrays, (a, 3, k + 1)))
    arrays[a, 1, first] = arrays[a, J + 1, last]
    arrays[a, J + 2, last], arrays[a, J + 3, last] = arrays[a, 2, first], arrays[a, 3, first]
    arrays[a, 0, first - 2], arrays[a, 0, first - 1] = arrays[a, 0, last - 1], arrays[a, 0, last]
    arrays[a, 0, last + 1] = arrays[a, 0, first]


@jit
def _slow_flow(start: Floats, push: Floats, h: float, steps: int) -> Floats:
    """RK4 steps of the slow variables. `push` is the forcing plus the closure, held fixed."""
    K, members = start.shape
    x = start.copy()
    total = np.empty_like(start)
    source = start.copy()
    target = np.empty_like(start)
    for _ in range(steps):
        for stage in range(4):
            ahead = h if stage == 2 else h / 2
            weight = h / 3 if stage == 1 or stage == 2 else h / 6
            for k in range(K):
                far = source[k - 2]
                left = source[k - 1]
                here = source[k]
                right = source[(k + 1) % K]
                so_far = x[k] if stage == 0 else total[k]
                for i in range(members):
                    advection = left[i] * (right[i] - far[i])  # X[k-1] (X[k+1] - X[k-2])
                    rate = advection - here[i] + push[k, i]
                    total[k, i] = so_far[i] + weight * rate
                    target[k, i] = x[k, i] + ahead * rate
            source, target = target, source
        for k in range(K):
            for i in range(members):
                x[k, i] = source[k, i] = total[k, i]
    return x
