"""pysindy and a neural term on the problems of `problems.py`. Both are tuned on training runs.

Each takes the drift, and gives its forecasts of the test runs, or None if it cannot be applied.
"""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.completion.problems import Array, Problem
from missingdyn.dynamics.integrate import rk4

_SUBSTEPS = 4
_HIDDEN, _PIECES, _UPDATES = (16, 64), (5, 20), 3000

Rate = Callable[[Array, Array], Array]


def _inputs(problem: Problem) -> list[str]:
    return problem.options.get("inputs", [])


def _path(rate: Rate, start: Array, run: pd.DataFrame, inputs: list[str]) -> Array:
    """To each later row of the run, with the inputs at the middle of each step."""
    path, u = [start], run[inputs].to_numpy()
    with np.errstate(all="ignore"):
        for row, step in enumerate(np.diff(run["time"])):
            middle = (u[row] + u[row + 1]) / 2
            path.append(rk4(lambda x, u=middle: rate(x, u), path[-1], step / _SUBSTEPS, _SUBSTEPS))
    return np.array(path[1:])


def _forecasts(rate: Rate, problem: Problem) -> list[Array]:
    rests = [run[problem.given - 1 :] for run in problem.test]
    return [_path(rate, run[problem.x].to_numpy()[0], run, _inputs(problem)) for run in rests]


def _training_error(rate: Rate, problem: Problem, steps: int = 50) -> float:
    """Of forecasts through the first few training runs, which start anew every so many steps."""
    misses = []
    for run in problem.train[:4]:
        for first in range(0, min(len(run) - 1, 4 * steps), steps):
            part = run[first : first + steps + 1]
            x = part[problem.x].to_numpy()
            misses.append(
                (_path(rate, x[0], part, _inputs(problem)) - x[1:])
                / run[problem.x].std().to_numpy()
            )
    return float(np.nan_to_num(np.mean(np.concatenate(misses) ** 2), nan=np.inf))


def pysindy(problem: Problem) -> list[Array] | None:
    """It learns what the drift leaves at the first guesses. The drift's own rates are features too.

    Its degree, its threshold, and either its derivative or the weak form, are chosen by runs.
    """
    import pysindy as ps

    if problem.options.get("unobserved"):
        return None
    terms, guesses = len(problem.options["unknown"]), problem.options.get("parameters", {})

    def known(x: Array, u: Array) -> Array:
        return problem.drift(x, np.zeros((*x.shape[:-1], terms)), u, **guesses)

    def features_of(degree: int) -> Callable[[Array, Array], Array]:
        powers = ps.PolynomialLibrary(degree).fit(np.ones((2, len(problem.x)))).powers_

        def features(x: Array, u: Array) -> Array:
            columns = [np.prod(x[..., None, :] ** powers, axis=-1), x * np.abs(x)]
            return np.concatenate(columns + [known(x, u)] * bool(guesses), axis=-1)

        return features

    rates = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for degree, form in product((1, 2, 3), _forms(problem)):
            features = features_of(degree)
            rows = [_regression(ps, run, problem, features, known, form) for run in problem.train]
            library, target = (np.concatenate(each) for each in zip(*rows, strict=True))
            for threshold in (1e-3, 1e-2, 0.03, 0.1, 0.3):
                weights = ps.STLSQ(threshold, alpha=1e-6).fit(library, target).coef_
                rates.append(lambda x, u, f=features, w=weights: known(x, u) + f(x, u) @ w.T)
    return _forecasts(min(rates, key=lambda rate: _training_error(rate, problem)), problem)


def _forms(problem: Problem) -> list[Any]:
    """Those of `_regression`. pysindy fails if a domain of its weak form lacks two samples."""
    widest_gap = max(np.diff(run["time"]).max() / np.ptp(run["time"]) for run in problem.train)
    shares = [share for share in (0.1, 0.3, 0.6) if share > 2 * widest_gap]
    return ["plain", 5, 11, 21, *shares[:2]]


def _regression(
    ps: Any, run: pd.DataFrame, problem: Problem, features: Rate, known: Rate, form: Any
) -> tuple[Array, Array]:
    """`form` is plain, the window of a smoothed derivative, or the weak form's share of the run."""
    times, x, u = (
        run["time"].to_numpy(),
        run[problem.x].to_numpy(),
        run[_inputs(problem)].to_numpy(),
    )
    if isinstance(form, float):
        np.random.seed(0)  # noqa: NPY002, since pysindy places its domains by this generator
        library = ps.WeakPDELibrary(
            ps.IdentityLibrary(), spatiotemporal_grid=times, K=200, H_xt=form * np.ptp(times) / 2
        )
        columns = np.hstack([features(x, u), known(x, u)])
        integrals = np.asarray(library.fit([columns]).transform([columns])[0])
        change = np.asarray(
            library.convert_u_dot_integral(ps.AxesArray(x, {"ax_time": 0, "ax_coord": 1}))
        )
        return integrals[:, : -x.shape[1]], change - integrals[:, -x.shape[1] :]
    method = ps.FiniteDifference(order=2)
    if form != "plain" and form < len(times):
        method = ps.SmoothedFiniteDifference(smoother_kws={"window_length": form, "polyorder": 3})
    change = np.asarray(method(x, times))
    x = np.asarray(getattr(method, "smoothed_x_", x))
    return features(x, u), change - known(x, u)


def neural(problem: Problem) -> list[Array] | None:
    """A network for each unknown term, in the drift, trained through diffrax with the constants.

    Pieces of the runs have free starts. Their length and the network's width are chosen by runs.
    """
    from benchmarks.completion.network import trained

    if problem.options.get("unobserved"):
        return None
    rates = [trained(problem, *setting, _UPDATES) for setting in product(_HIDDEN, _PIECES)]
    return _forecasts(min(rates, key=lambda rate: _training_error(rate, problem)), problem)
