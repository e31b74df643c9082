"""What each job asks a cluster for.

A request for memory (MB) leaves half as much again as the benchmarks measure, and one for runtime
(minutes) thrice the time or more.
"""

from math import ceil, prod
from types import SimpleNamespace

from missingdyn._util.errors import MAX_TERMS
from missingdyn.study.grid import Point, TruthRun
from missingdyn.study.plan import Plan
from missingdyn.study.systems import is_file
from missingdyn.study.tracking import files_in

# A batch job runs one Snakemake, which starts a second, which starts the stage. Each takes 150 MB.
SNAKEMAKES_MB = 450
_INTERPRETER_MB = 500
_AUTOMATIC_TERMS = 1000
_GATHERING_SECONDS = 0.5  # for each point of a sweep
_SETTINGS_AS_VALUES = 10_000  # the room that a point's provenance takes
_OWN_STEP_SECONDS = 1e-4  # a guess at a loop in Python; a retry gets more
_BYTES_PER_VALUE = 4  # in a user's files; if they are compressed, a retry gets twice the memory
_FEWEST_OWN_VALUES = 4e7


def for_data(plan: Plan, run: TruthRun, role: str) -> dict[str, int]:
    """The memory and the minutes to request for one record, from its values and its steps."""
    system = plan.system(run.system)
    values = _record_values(plan, run, role)
    interval = system.climate.every if role == "climate" else system.dt
    if is_file(system.model):
        steps = values / (sum(plan.width(run)) + 1) * interval / system.dt
        return _request(3 * values * interval / system.dt, _OWN_STEP_SECONDS * steps)
    parameters = plan.system_job(run).get("parameters", {})
    step = min(parameters.get("step", 0.001), 0.064 * (run.eps or 1))
    seconds_per_value_and_step = {
        "l96": 3e-9 * parameters.get("J", 20),
        "tbh": 4e-10 * parameters.get("modes", 50) ** 2,
    }.get(system.model or "", 0)
    return _request(2 * values, values * (3e-7 + interval / step * seconds_per_value_and_step))


def for_fit(plan: Plan, point: Point) -> dict[str, int]:
    values = sum(_record_values(plan, run, "train") for run in plan.training_runs(point))
    terms, structured = _terms(plan, point)
    seconds = values * (1e-5 + (0 if structured else 6e-11 * terms**2))
    return _request(2.5 * values + 8 * terms**2, seconds)


def for_run(plan: Plan, point: Point) -> dict[str, int]:
    job = plan.run_job(point)
    saved = sum(plan.run_sizes(point).values())
    time = job["free"]["replicates"] * job["free"]["length"]
    time += sum(f["starts"] * f["members"] * f["lead"] for f in job["forecasts"].values())
    updates = time / point.tau * plan.width(point)[0]
    steps = job["free"]["length"] / point.tau
    seconds = updates * (3e-7 + 2e-10 * _terms(plan, point)[0]) + 3e-4 * steps
    return _request(_record_values(plan, point.tested_run, "test") + 1.5 * saved, seconds)


def for_diagnostics(plan: Plan, run: Point | TruthRun) -> dict[str, int]:
    if isinstance(run, TruthRun):
        return for_data(plan, run, "climate")
    values = float(max(plan.run_sizes(run).values()))
    return _request(2 * values, 1e-6 * values)


def for_sweep(plan: Plan, system: str) -> dict[str, int]:
    points = prod(map(len, plan.sweep_grid(system).axes.values()))
    starts = plan.system(system).forecasts["single"].starts
    return _request(points * (_SETTINGS_AS_VALUES + 4 * starts), _GATHERING_SECONDS * points)


def _request(values: float, seconds: float) -> dict[str, int]:
    return {"mem_mb": ceil(_INTERPRETER_MB + 8e-6 * values), "runtime": 2 + ceil(seconds / 60)}


def _record_values(plan: Plan, run: TruthRun, role: str) -> float:
    system = plan.system(run.system)
    if system.data:
        size = sum(file.stat().st_size for file in files_in(plan.user_data(run)))
        return max(_FEWEST_OWN_VALUES, size / _BYTES_PER_VALUE)
    if role == "climate":
        samples = system.climate.length * system.climate.truth_replicates / system.climate.every
    else:
        samples = plan.length(run, role) / system.dt
    return samples * (sum(plan.width(run)) + 1)


def _terms(plan: Plan, point: Point) -> tuple[float, bool]:
    """About how many terms the closure has, and whether their sums have a fast path."""
    closure = SimpleNamespace(**plan.fit_job(point)["settings"])
    if isinstance(point.m, str) or isinstance(point.n, str) or closure.basis == "auto":
        return _AUTOMATIC_TERMS, False
    taps = (point.m + point.n + 1) * (2 * (closure.neighbours or 0) + 1)
    if closure.basis == "pod":
        return taps, True
    return min(MAX_TERMS, ((closure.degree or 5) + 1) ** min(taps, 6)), taps <= 2
