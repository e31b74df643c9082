"""The study's stages at one grid point, called without Snakemake."""

from functools import partial
from pathlib import Path
from typing import Any

import yaml
from snakemake.utils import update_config

from benchmarks.measure import Work
from missingdyn.cli.reproduce import workflow_root
from missingdyn.study import diagnostics, fit_embedding, generate_data, run_closure
from missingdyn.study.check_config import checked_plan
from missingdyn.study.grid import Point, TruthRun
from missingdyn.study.plan import Plan


def plan_with(**changes: Any) -> Plan:
    config = yaml.safe_load((workflow_root() / "config" / "config.yaml").read_text("utf-8"))
    update_config(config, changes)
    return checked_plan(config)


def _true_climate(job: dict[str, Any], output: Path) -> None:
    values, layout, _ = generate_data.climate_runs(job["data"])
    diagnostics.diagnose_truth(job, values, layout, output)


def stages(plan: Plan, point: Point, folder: Path) -> dict[str, Work]:
    """In order. Each writes the file NAME.nc; `run` also writes free.nc."""
    truth = TruthRun(point.system, point.eps)

    def stage(function: Any, job: dict[str, Any], *names: str) -> Work:
        return partial(function, job, *(folder / f"{name}.nc" for name in names))

    roles = ("train", "test")
    return {
        role: stage(generate_data.generate_data, plan.data_job(truth, role), role) for role in roles
    } | {
        "truth": stage(_true_climate, plan.diagnostics_job(truth), "truth"),
        "fit": stage(fit_embedding.fit_embedding, plan.fit_job(point), "train", "fit"),
        "run": stage(run_closure.run_closure, plan.run_job(point), "fit", "test", "run", "free"),
        "diagnose": stage(
            diagnostics.diagnose_closure,
            plan.diagnostics_job(point),
            "run",
            "free",
            "truth",
            "diagnose",
        ),
    }
