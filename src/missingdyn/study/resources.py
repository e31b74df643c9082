"""Memory (MB) and runtime (minutes) to request, from a job's size.

The rates are about three times those in docs/performance.md, for slower nodes.
"""

from math import ceil

from missingdyn.study.plan import Plan
from missingdyn.study.point import Point, Run

_INTERPRETER_MB = 450
_SECONDS_PER_UPDATE = {"l96": 1e-5 / 360, "tbh": 1e-5 / 50}


def _request(values: float, seconds: float) -> dict[str, int]:
    return {"mem_mb": ceil(_INTERPRETER_MB + 8e-6 * values), "runtime": 2 + ceil(seconds / 60)}


def _record_values(plan: Plan, run: Point | Run, role: str) -> float:
    system = plan.config.systems[run.system]
    length, step = (
        (getattr(system, role), system.dt)
        if role != "climate"
        else (
            system.climate.length * system.climate.truth_replicates,
            system.climate.every,
        )
    )
    return (1e6 if system.data else length / step) * (sum(plan.width(run)) + 1)


def for_data(plan: Plan, run: Run, role: str) -> dict[str, int]:
    system, values = plan.config.systems[run.system], _record_values(plan, run, role)
    interval = system.climate.every if role == "climate" else system.dt
    step = min(system.parameters.get("step", 0.001), 0.064 * (run.eps or 1))
    work = {
        "l96": system.parameters.get("J", 20) / 2,
        "tbh": system.parameters.get("modes", 50) ** 2 / 350,
    }
    model = system.model or ""
    updates = values * interval / step * work.get(model, 0) * _SECONDS_PER_UPDATE.get(model, 0)
    return _request(2.5 * values, updates + 3e-7 * values)


def _terms(plan: Plan, point: Point) -> float:
    closure = plan.config.systems[point.system].closures[point.closure]
    if isinstance(point.m, str) or isinstance(point.n, str) or closure.basis == "auto":
        return 1000
    taps = (point.m + point.n + 1) * (2 * (closure.neighbours or 0) + 1)
    return (
        taps if closure.basis == "pod" else min(6000, ((closure.degree or 5) + 1) ** min(taps, 6))
    )


def for_fit(plan: Plan, point: Point) -> dict[str, int]:
    values, terms = _record_values(plan, point, "train"), _terms(plan, point)
    return _request(2.5 * values + 8 * terms**2, values * (1e-6 + 6e-8 * terms))


def for_run(plan: Plan, point: Point) -> dict[str, int]:
    job, saved = plan.run_job(point), sum(plan.run_sizes(point).values())
    time = job["free"]["replicates"] * job["free"]["length"]
    time += sum(f["starts"] * f["members"] * f["lead"] for f in job["forecasts"].values())
    updates = time / point.tau * plan.width(point)[0]
    seconds = (
        updates * (1e-7 + 5e-10 * _terms(plan, point)) + 3e-4 * job["free"]["length"] / point.tau
    )
    return _request(_record_values(plan, point, "test") + 2.5 * saved, seconds)


def for_diagnostics(plan: Plan, run: Point | Run) -> dict[str, int]:
    if isinstance(run, Point):
        values = float(max(plan.run_sizes(run).values()))
    else:
        values = _record_values(plan, run, "climate")
    return _request(2 * values, 1e-6 * values)
