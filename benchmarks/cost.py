"""The paper's best closure against its full model, in milliseconds for one time unit"""

import numpy as np

import missingdyn as md
from benchmarks.measure import Work, isolated, show
from benchmarks.peers import peak_rate
from benchmarks.stages import plan_with
from missingdyn._util.arrays import evenly
from missingdyn.closure.fit import fit_fixed
from missingdyn.closure.run import run
from missingdyn.options import Settings
from missingdyn.study.systems import simulator
from tests.two_scale import CUBE

_MEMBERS, _STEPS_PER_UNIT = 256, 100
_EPS, _ENSEMBLE, _RUNS, _SAMPLES = 0.001, 1000, 10, 200
# The last entry counts the operations in one step: two for each coefficient, and RK4 on the ring.
_REGIMES = (
    ("linear", "memory", 1.3, 2 * 501),
    ("l96", "memory", 0.5, 18 * (2 * 51**2 + 36)),
    ("l96", "markov", 1 / 128, 18 * (2 * 51 + 36)),
    ("tbh", "memory", None, 2 * 4 * 400),
)


def main() -> None:
    rows, peak = [], peak_rate()
    for system, closure, eps, operations in _REGIMES:
        seconds = {
            members: isolated(_work, system, closure, eps, members, repeats=3).best
            / (_length(members) * max(members, 1))
            for members in (0, 1, _MEMBERS)
        }
        rows.append(
            {
                "system": system,
                "eps": eps or "",
                "full model": 1e3 * seconds[0],
                "closure, alone": 1e3 * seconds[1],
                "times cheaper": seconds[0] / seconds[1],
                "its share of the core's peak": _STEPS_PER_UNIT * operations / seconds[1] / peak,
                f"closure, each of {_MEMBERS}": 1e3 * seconds[_MEMBERS],
            }
        )
    show(rows)
    two_scales()


def two_scales() -> None:
    """An ensemble of a closure that averages y³, against its full model in NumPy."""
    full, closed = (isolated(_cube, kind, repeats=3).best for kind in ("full", "closed"))
    show([{"members": _ENSEMBLE, "full (s)": full, "closed (s)": closed, "ratio": full / closed}])


def _cube(kind: str) -> Work:
    if kind == "full":
        return lambda: CUBE.paths(_EPS, _ENSEMBLE, _SAMPLES, spinup=0).shape
    data = CUBE.datasets(_EPS, _RUNS, 10 * _SAMPLES)
    model = md.fit(data, "x", "y", dynamics=CUBE.dynamics, cores=1)
    return lambda: md.simulate(model, data[0], _SAMPLES, members=_ENSEMBLE).sizes


def _length(members: int) -> int:
    """In time units. A single run is long, so that setting it up does not count."""
    return 10 if members > 1 else 500


def _work(name: str, closure: str, eps: float | None, members: int) -> Work:
    plan, rng = plan_with(), np.random.default_rng(0)
    job = plan.fit_job(plan.point(name, closure, eps))
    system, tau = simulator(job["system"]), job["tau"]
    steps = round(_length(members) / tau)
    if not members:
        sample = system.sampler(tau, rng)
        return lambda: sample(steps).shape
    record = system.simulate(300, tau, 10, rng).record
    fitted = fit_fixed(record, Settings(**job["settings"]))
    starts = evenly(record.starts(fitted.depth), members)
    return lambda: run(fitted, system.dynamics(tau), record, starts, steps, rng, every=10).diverged
