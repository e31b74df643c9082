"""Kernel ridge, an echo state network and NVAR, each tuned on the end of the training record.

The libraries build the models. The closed loop is written here, so that all starts run at once.
"""

import warnings
from collections.abc import Callable, Iterator
from math import comb
from typing import Any

import numpy as np

from benchmarks.skill.flows import LONGEST, VALID_ERROR, Forecaster, valid_steps
from benchmarks.skill.tuning import Axis, Tuned, tuned

# From a series and starts to the forecasts at steps 1, 2 and so on, each (start, variable).
Stepping = Callable[[np.ndarray, np.ndarray], Iterator[np.ndarray]]
_VALIDATION_STARTS = 24
_WASH_OUT = 100
_MOST_NVAR_TERMS = 1000
_LAGS = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112)
_RIDGES = tuple(float(f"1e{power}") for power in range(-24, 5, 2))
# A kernel matrix has ones on its diagonal, to which no smaller ridge can be added.
_KERNEL_RIDGES = tuple(float(f"1e{power}") for power in range(-15, 3))


def _forecaster(stepping: Stepping, give_up: bool) -> Forecaster:
    """With `give_up`, it stops once no start is valid any more, which changes no valid time."""

    def forecast(series: np.ndarray, starts: np.ndarray, steps: int) -> np.ndarray:
        out, lost = np.full((len(starts), steps, series.shape[1]), np.nan), starts < 0
        with np.errstate(all="ignore"):
            for step, x in zip(range(steps), stepping(series, starts), strict=False):
                out[:, step] = x
                error = np.sqrt(((x - series[starts + step + 1]) ** 2).mean(axis=1))
                lost |= ~(error < 1.5 * VALID_ERROR)  # the margin allows for observation noise
                if give_up and lost.all():
                    break
        return out

    return forecast


def _scorer(fit: Callable[..., Stepping], train: np.ndarray) -> Callable[..., Any]:
    """A setting scores its valid steps on the last fifth, when fitted to the rest."""
    cut = len(train) * 4 // 5
    steps = min(LONGEST, (len(train) - cut) // 2)
    starts = np.linspace(cut, len(train) - steps - 1, _VALIDATION_STARTS).astype(int)

    def score(**setting: Any) -> tuple[float, float]:
        forecast = _forecaster(fit(train[:cut], **setting), True)(train, starts, steps)
        last_error = np.abs(forecast[:, -1] - train[starts + steps]).mean()
        return valid_steps(forecast, train, starts), -np.nan_to_num(last_error, nan=np.inf)

    return score


def _delays(series: np.ndarray, times: np.ndarray, lags: int) -> np.ndarray:
    return series[times[:, None] - np.arange(lags)].reshape(len(times), -1)


def _delay_stepping(increment: Callable[[np.ndarray], np.ndarray], lags: int) -> Stepping:
    def stepping(series: np.ndarray, starts: np.ndarray) -> Iterator[np.ndarray]:
        z, width = _delays(series, starts, lags), series.shape[1]
        while True:
            x = np.nan_to_num(z[:, :width] + increment(z)).clip(-1e3, 1e3)
            z = np.hstack([x, z[:, :-width]])
            yield x

    return stepping


def _kernel_ridge(train: np.ndarray, lags: int, width: float, alpha: float) -> Stepping:
    from sklearn.kernel_ridge import KernelRidge

    times = np.arange(lags - 1, len(train) - 1)
    z = _delays(train, times, lags)
    gamma = 0.5 / (width**2 * z.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = KernelRidge(alpha=alpha, kernel="rbf", gamma=gamma)
        model.fit(z, train[times + 1] - train[times])
    squares = (z**2).sum(axis=1)

    def increment(at: np.ndarray) -> np.ndarray:
        distances = (at**2).sum(axis=1)[:, None] + squares - 2 * at @ z.T
        return np.exp(-gamma * distances) @ model.dual_coef_

    return _delay_stepping(increment, lags)


def kernel_ridge(train: np.ndarray, give_up: bool = True) -> tuple[Forecaster, Tuned]:
    """The grid is searched on half of the record, as the cost is cubic; then alpha on all."""
    on_half = tuned(
        _scorer(_kernel_ridge, train[len(train) // 2 :]),
        lags=Axis(_LAGS, (5, 10, 20) if train.shape[1] == 1 else (1, 3, 7)),
        width=Axis((0.05, 0.1, 0.2, 0.5, 1.2, 3.0, 7.0, 16.0, 40.0), (0.5, 1.2)),
        alpha=Axis(_KERNEL_RIDGES, (1e-10, 1e-6, 1e-3)),
    )
    on_all = tuned(
        lambda alpha: _scorer(_kernel_ridge, train)(**on_half.setting | {"alpha": alpha}),
        alpha=Axis(_KERNEL_RIDGES, [on_half.setting["alpha"]]),
    )
    at_limit = [name for name in on_half.at_limit if name != "alpha"] + on_all.at_limit
    best = Tuned(on_half.setting | on_all.setting, at_limit)
    return _forecaster(_kernel_ridge(train, **best.setting), give_up), best


def _read_out(features: np.ndarray, targets: np.ndarray) -> Callable[[float], np.ndarray]:
    """Ridge weights for any ridge, from one SVD. It keeps more digits than the normal equations."""
    both = np.linalg.qr(np.hstack([features, targets]), "r")
    count = features.shape[1]
    left, values, right = np.linalg.svd(both[:count, :count], full_matrices=False)
    projected = left.T @ both[:count, count:]
    return lambda ridge: right.T @ ((values / (values**2 + ridge))[:, None] * projected)


def echo_state(train: np.ndarray, give_up: bool = True) -> tuple[Forecaster, Tuned]:
    from reservoirpy.mat_gen import uniform
    from reservoirpy.nodes import Reservoir

    built: dict[Any, Any] = {}

    def fit(data: np.ndarray, radius: float, scaling: float, leak: float, ridge: float) -> Stepping:
        key = (len(data), radius, scaling, leak)
        if key not in built:
            options = {"Win": uniform, "bias": uniform, "input_connectivity": 1.0, "seed": 0}
            node = Reservoir(500, leak, radius, scaling, rc_connectivity=0.02, **options)
            states = np.hstack([node.run(train), np.ones((len(train), 1))])
            solve = _read_out(states[_WASH_OUT : len(data) - 1], data[_WASH_OUT + 1 :])
            built[key] = node, states, solve
        node, states, solve = built[key]
        weights = solve(ridge)

        def stepping(series: np.ndarray, starts: np.ndarray) -> Iterator[np.ndarray]:
            driven = states[:, :-1] if series is train else node.run(series)
            state = driven[starts].T
            while True:
                x = weights[:-1].T @ state + weights[-1][:, None]
                pushed = np.tanh(node.W @ state + node.Win @ x + np.reshape(node.bias, (-1, 1)))
                state = (1 - leak) * state + leak * pushed
                yield x.T

        return stepping

    best = tuned(
        _scorer(fit, train),
        radius=Axis((0.05, 0.2, 0.5, 0.95, 1.25, 1.6, 2.2), (0.5, 0.95)),
        scaling=Axis((0.007, 0.02, 0.07, 0.2, 0.7, 2.0, 6.0), (0.2, 0.7)),
        leak=Axis((0.06, 0.12, 0.25, 0.5, 1.0), (1.0,)),
        ridge=Axis(_RIDGES, (1e-14, 1e-10, 1e-6, 1e-2)),
    )
    return _forecaster(fit(train, **best.setting), give_up), best


def nvar(train: np.ndarray, give_up: bool = True) -> tuple[Forecaster, Tuned]:
    """reservoirpy's node holds one order of monomials, so lower orders come from a constant."""
    from reservoirpy.nodes import NVAR

    solvers: dict[Any, Any] = {}

    def fit(data: np.ndarray, lags: int, order: int, ridge: float) -> Stepping:
        node = NVAR(1, order)
        node.initialize(np.zeros((1, lags * data.shape[1] + 1)))

        def features(z: np.ndarray) -> np.ndarray:
            return np.hstack([z, np.ones((len(z), 1))])[:, node._monomial_idx].prod(axis=2)

        times, key = np.arange(lags - 1, len(data) - 1), (len(data), lags, order)
        if key not in solvers:
            increments = data[times + 1] - data[times]
            solvers[key] = _read_out(features(_delays(data, times, lags)), increments)
        weights = solvers[key](ridge)
        return _delay_stepping(lambda z: features(z) @ weights, lags)

    def affordable(lags: int, order: int, **_: float) -> bool:
        return comb(lags * train.shape[1] + order, order) <= _MOST_NVAR_TERMS

    best = tuned(
        _scorer(fit, train),
        affordable,
        lags=Axis(_LAGS, (1, 2, 3, 7, 14)),
        order=Axis(range(1, 13), (2, 3, 5)),
        ridge=Axis(_RIDGES, (1e-12, 1e-6, 1e-2)),
    )
    return _forecaster(fit(train, **best.setting), give_up), best


RIVALS = {"kernel ridge": kernel_ridge, "echo state": echo_state, "NVAR": nvar}
LIBRARIES = {"kernel ridge": "scikit-learn", "echo state": "reservoirpy", "NVAR": "reservoirpy"}
