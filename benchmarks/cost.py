"""The paper's best closure against its full model, in milliseconds for one time unit"""

import numpy as np

from benchmarks.measure import Work, isolated, show
from benchmarks.stages import plan_with
from missingdyn.learning.fixed import fit_closure
from missingdyn.learning.settings import Settings
from missingdyn.stepping.runner import run
from missingdyn.study.point import simulator
from missingdyn.support.arrays import evenly

_LENGTH = 10
_REGIMES = (
    ("linear", "memory", 1.3),
    ("l96", "memory", 0.5),
    ("l96", "markov", 1 / 128),
    ("tbh", "memory", None),
)


def main() -> None:
    sizes = {"full model": 0, "closure, alone": 1, "closure, each of 256": 256}
    show(
        [
            {"system": regime[0], "eps": regime[2] or ""}
            | {
                name: 1e3
                * isolated(_work, *regime, members, repeats=3).best
                / _LENGTH
                / (members or 1)
                for name, members in sizes.items()
            }
            for regime in _REGIMES
        ]
    )


def _work(name: str, closure: str, eps: float | None, members: int) -> Work:
    plan, rng = plan_with(), np.random.default_rng(0)
    job = plan.fit_job(plan.point(name, closure, eps))
    system, tau = simulator(job["system"]), job["tau"]
    steps = round(_LENGTH / tau)
    if not members:
        sample = system.sampler(tau, rng)
        return lambda: sample(steps).shape
    record = system.simulate(300, tau, 10, rng).record
    fitted = fit_closure(record, Settings(**job["settings"]))
    starts = evenly(record.starts(fitted.depth), members)
    return lambda: run(fitted, system.dynamics(tau), record, starts, steps, rng, every=10).diverged
