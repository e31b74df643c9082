"""The inputs of each comparison, and our side of it."""

import numpy as np

from benchmarks.measure import Work
from missingdyn._util.arrays import Floats
from missingdyn.closure.closure import Closure
from missingdyn.closure.fit import fit_fixed
from missingdyn.closure.run import run
from missingdyn.data.record import Record
from missingdyn.options import Settings
from missingdyn.study.systems import l96, linear, tbh

LORENZ, BURGERS = l96.Lorenz96(eps=0.5), tbh.BurgersHopf()
STEP, SAMPLES, STEPS_PER_SAMPLE = 0.001, 5000, 10
RIDGE, LAGS, FORECAST_STEPS = 1e-6, 500, 500
CHECKED = np.arange(1000, 2000)  # the times at which two fits are compared
STARTS = np.arange(1, 1001) * 90
CHECKED_STEP = 20  # before chaos has amplified rounding


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)


def lorenz_start() -> tuple[Floats, Floats]:
    return _rng().standard_normal(LORENZ.K), _rng().standard_normal((LORENZ.K, LORENZ.J))


def burgers_start() -> Floats:
    return BURGERS.initial_state(_rng())


def lorenz_record(sites: int) -> Record:
    return Record(LORENZ.simulate(1000, 0.01, 10, _rng()).record.values[:, :sites].copy(), 1, 0.01)


def linear_record(length: float = 10_000) -> Record:
    return linear.LinearGaussian(eps=1.3).simulate(length, 0.01, 0, _rng()).record


def hermite_closure(record: Record) -> Closure:
    return fit_fixed(record, Settings(0, 1, "hermite", 50, ridge=RIDGE, pooled=False, noise="none"))


def lorenz() -> Work:
    return lambda: LORENZ.advance(*lorenz_start(), STEP, STEPS_PER_SAMPLE, SAMPLES)[
        0, :, CHECKED_STEP
    ]


def burgers() -> Work:
    start, sampling = burgers_start(), (STEP, STEPS_PER_SAMPLE, SAMPLES)
    return lambda: BURGERS.advance(start.copy(), *sampling, hold=False)[:2, CHECKED_STEP]


def hermite_fit() -> Work:
    record = lorenz_record(1)
    return lambda: hermite_closure(record).mean.at(record, CHECKED).ravel()


def lag_fit() -> Work:
    record, settings = linear_record(), Settings(LAGS, 0, "pod", ridge=0, noise="none")
    return lambda: fit_fixed(record, settings).mean.at(record, CHECKED).ravel()


def forecast(closure: Closure) -> Work:
    record = lorenz_record(LORENZ.K)
    arguments = closure, LORENZ.dynamics(0.01), record, STARTS, FORECAST_STEPS, _rng()
    return lambda: run(*arguments, every=CHECKED_STEP).x[0, :, :, 0, 1]
