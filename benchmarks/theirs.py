"""The same work in JAX, scikit-learn and statsmodels, all in float64."""

from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.hermite_e import hermevander

from benchmarks import ours
from benchmarks.measure import Work
from missingdyn.dynamics.integrate import rk4

_DEGREE = 50


def _jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _sampled(
    step: Callable[[Any], Any], keep: Callable[[Any], Any], steps: int, samples: int
) -> Any:
    """A compiled function from a state to what is kept of it after every `steps` steps."""
    jax = _jax()

    def interval(state: Any, _: None) -> Any:
        state = jax.lax.scan(lambda s, _: (step(s), None), state, length=steps)[0]
        return state, keep(state)

    return jax.jit(lambda state: jax.lax.scan(interval, state, length=samples)[1])


def _slow_rate(x: Any, b: Any) -> Any:
    roll = _jax().numpy.roll
    return roll(x, 1, 0) * (roll(x, -1, 0) - roll(x, 2, 0)) - x + ours.LORENZ.F + b


def lorenz() -> Work:
    jnp, model = _jax().numpy, ours.LORENZ

    def rate(state: Any) -> Any:
        x, y = state[: model.K], state[model.K :]
        fast = (
            jnp.roll(y, -1) * (jnp.roll(y, 1) - jnp.roll(y, -2)) - y + model.hy * x.repeat(model.J)
        )
        slow = _slow_rate(x, model.hx * y.reshape(model.K, model.J).mean(axis=1))
        return jnp.concatenate([slow, fast / model.eps])

    sampling = ours.STEPS_PER_SAMPLE, ours.SAMPLES
    simulate = _sampled(lambda s: rk4(rate, s, ours.STEP), lambda s: s[: model.K], *sampling)
    return lambda: np.asarray(simulate(np.append(*ours.lorenz_start())))[ours.CHECKED_STEP]


def burgers() -> Work:
    fft, modes = _jax().numpy.fft, ours.BURGERS.modes
    points = 160  # the first fast length that is free of aliasing

    def rate(u: Any) -> Any:
        square = fft.rfft(fft.irfft(u, points) ** 2)[: modes + 1]
        return -0.5j * points * np.arange(modes + 1) * square

    sampling, (real, imaginary) = (ours.STEPS_PER_SAMPLE, ours.SAMPLES), ours.burgers_start()
    simulate = _sampled(lambda u: rk4(rate, u, ours.STEP), lambda u: u[1:2], *sampling)
    start = np.append(0, real + 1j * imaginary)
    return lambda: np.array(simulate(start))[ours.CHECKED_STEP].view(float)


def hermite_fit() -> Work:
    from sklearn.linear_model import Ridge

    x, b = ours.lorenz_record(1).values[:, 0]
    norms = np.sqrt([float(factorial(k)) for k in range(_DEGREE + 1)])

    def fit() -> Any:
        z = np.stack([x[1:], b[:-1]])
        z = np.linalg.solve(np.linalg.cholesky(np.cov(z, bias=True)), z - z.mean(axis=1)[:, None])
        first, second = (np.ascontiguousarray(table) for table in hermevander(z, _DEGREE) / norms)
        features = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        checked = features[ours.CHECKED - 1]
        return Ridge(ours.RIDGE * len(first), copy_X=False).fit(features, b[1:]).predict(checked)

    return fit


def _lag_fit(solve: Callable[[Any, Any, Any], Any], length: float) -> Work:
    x, y = ours.linear_record(length).values[:, 0]
    windows = sliding_window_view(x, ours.LAGS + 1)
    return lambda: solve(windows, y[ours.LAGS :], windows[ours.CHECKED - ours.LAGS])


def lag_fit_sklearn(length: float = 10_000) -> Work:
    from sklearn.linear_model import Ridge

    # Ridge with no penalty solves by Cholesky, much faster than LinearRegression's SVD.
    return _lag_fit(lambda z, y, at: Ridge(0, copy_X=False).fit(z.copy(), y).predict(at), length)


def lag_fit_statsmodels(length: float = 10_000) -> Work:
    from statsmodels.api import OLS

    def solve(z: Any, y: Any, at: Any) -> Any:
        z, at = (np.insert(rows, 0, 1.0, axis=1) for rows in (z, at))
        return OLS(y, z, hasconst=True).fit(method="qr").predict(at)

    return _lag_fit(solve, length)


def forecast(closure: Any) -> Work:
    jax, (constant, term) = _jax(), closure.mean.terms
    jnp, (x, b) = jax.numpy, ours.lorenz_record(ours.LORENZ.K).values

    def hermite(z: Any) -> Any:
        def following(pair: Any, k: Any) -> Any:
            return (pair[1], (z * pair[1] - jnp.sqrt(k) * pair[0]) / jnp.sqrt(k + 1)), pair[1]

        return jax.lax.scan(following, (0 * z, 1 + 0 * z), np.arange(_DEGREE + 1.0))[1]

    def step(state: Any) -> Any:
        z = jnp.einsum("sat,tsm->asm", term.whitening, state) + term.offset.T[..., None]
        first, second = map(hermite, z.clip(*term.box.T[..., None]))
        inner = jnp.einsum("sij,jsm->ism", term.coefficients[:, 0], second)
        held = ((first * inner).sum(axis=0) + constant.offset).clip(
            *closure.constraints[0].limits.ravel()
        )
        return jnp.stack([rk4(lambda at: _slow_rate(at, held), state[0], 0.01), held])

    sampling = ours.CHECKED_STEP, ours.FORECAST_STEPS // ours.CHECKED_STEP
    advance = _sampled(step, lambda state: state[0], *sampling)
    return lambda: np.asarray(advance(np.stack([x[:, ours.STARTS], b[:, ours.STARTS - 1]])))[0]
