"""Automatic closures: the time to fit, on one core, and 10^5 time units of free running"""

from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.measure import show
from benchmarks.stages import plan_with, stages
from missingdyn._util.arrays import evenly
from missingdyn.closure.run import run
from missingdyn.model import file
from missingdyn.study.records import setup_of

_MEMBERS, _LENGTH = 40, 2500
_REGIMES = (("linear", 1.3), ("l96", 0.5), ("l96", 1 / 128), ("tbh", None))


def main() -> None:
    plan, rows = plan_with(), []
    for system, eps in _REGIMES:
        point = plan.point(system, "auto", eps)
        with TemporaryDirectory() as name:
            folder = Path(name)
            work = stages(plan, point, folder)
            work["train"]()
            began = perf_counter()
            work["fit"]()
            row = {"system": system, "eps": eps or "", "fit (s)": perf_counter() - began}
            closure = file.load(folder / "fit.nc")._closure.closure
            setup, _ = setup_of(plan.fit_job(point), [folder / "train.nc"])
        starts = evenly(setup.record.starts(closure.depth), _MEMBERS)
        steps, rng = round(_LENGTH / point.tau), np.random.default_rng(0)
        began = perf_counter()
        free = run(closure, setup.dynamics, setup.record, starts, steps, rng, every=steps)
        cost = 1e3 * (perf_counter() - began) / (_MEMBERS * _LENGTH)
        rows.append(row | {"ms per time unit": cost, "diverged": f"{free.diverged} of {_MEMBERS}"})
    show(rows)
