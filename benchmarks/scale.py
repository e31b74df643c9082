"""Each stage at the usual size and at ten times that"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.measure import Work, isolated, show
from benchmarks.stages import plan_with, stages
from missingdyn.study.grid import TruthRun
from missingdyn.study.resources import for_data, for_diagnostics, for_fit, for_run

_ALL = ("train", "test", "truth", "fit", "run", "diagnose")
_STARTS = {name: {"starts": 10_000} for name in ("single", "perturbed", "ensemble")}
# The system, eps, its usual and its large settings, and the stages that these change.
_CASES: dict[str, tuple[str, float, Any, Any, tuple[str, ...]]] = {
    "10^7 samples": ("linear", 1.3, {"train": 10**4}, {"train": 10**5}, ("train", "fit")),
    "10,000 starts": ("l96", 0.5, {}, {"forecasts": _STARTS}, ("run", "diagnose")),
    "K = 180": ("l96", 0.5, {}, {"parameters": {"K": 180}}, _ALL),
}


def main() -> None:
    rows = []
    for case, (system, eps, usual, large, changed) in _CASES.items():
        small, big = (_measured(system, eps, settings, changed[-1]) for settings in (usual, large))
        rows += [
            {"case": case, "stage": stage}
            | {f"usual {key}": value for key, value in small[stage].items()}
            | big[stage]
            for stage in changed
        ]
    show(rows)


def _as_it_is(work: Work) -> Work:
    return work


def _measured(system: str, eps: float, settings: Any, last: str) -> dict[str, dict[str, Any]]:
    plan = plan_with(systems={system: settings})
    point, truth, found = plan.point(system, "memory", eps), TruthRun(system, eps), {}
    requests = {role: for_data(plan, truth, role) for role in _ALL[:2]} | {
        "truth": for_diagnostics(plan, truth),
        "fit": for_fit(plan, point),
        "run": for_run(plan, point),
        "diagnose": for_diagnostics(plan, point),
    }
    with TemporaryDirectory() as folder:
        for stage, work in stages(plan, point, Path(folder)).items():
            timing = isolated(_as_it_is, work, repeats=0)
            asked = "{runtime} min, {mem_mb} MB".format(**requests[stage])
            found[stage] = {"s": timing.best, "MB": timing.megabytes, "request": asked}
            if stage == last:
                break
    return found
