"""The study's stages at one grid point, called without Snakemake."""

from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.measure import Work
from missingdyn._util import netcdf
from missingdyn.model import file
from missingdyn.study.check_config import checked_config
from missingdyn.study.config_files import merged, read_config, workflow_root
from missingdyn.study.diagnostics import diagnostics, true_climate
from missingdyn.study.fit_embedding import fitted_model
from missingdyn.study.generate_data import climate_runs, simulated_record
from missingdyn.study.grid import Point
from missingdyn.study.plan import Plan
from missingdyn.study.records import setup_of
from missingdyn.study.run_closure import forecasts_of, free_run_of, setup_for


def plan_with(**changes: Any) -> Plan:
    config = read_config(workflow_root() / "config" / "config.yaml")
    return Plan(checked_config(merged(config, changes)))


def _generate(job: dict[str, Any], record: Path) -> None:
    netcdf.write(simulated_record(job), record, "trajectory", job)


def _true_climate(job: dict[str, Any], output: Path) -> None:
    runs, layout, _ = climate_runs(job["data"])
    netcdf.write(true_climate(job, runs, layout), output, "diagnostics", job)


def _fit(job: dict[str, Any], train: Path, model: Path) -> None:
    file.save(fitted_model(job, *setup_of(job, [train]), cores=1), model, job)


def _run(job: dict[str, Any], model: Path, test: Path, forecasts: Path, free: Path) -> None:
    closure = file.load(model)._closure
    setup = setup_for(job, closure, test)
    netcdf.write(forecasts_of(job, closure, setup, test), forecasts, "forecast", job)
    netcdf.write(free_run_of(job, closure, setup), free, "free run", job)


def _diagnose(job: dict[str, Any], forecasts: Path, free: Path, truth: Path, output: Path) -> None:
    with netcdf.opened(forecasts, "forecast") as ahead, netcdf.opened(free, "free run") as runs:
        scores = diagnostics(job, ahead, runs, netcdf.read(truth, "diagnostics"))
    netcdf.write(scores, output, "diagnostics", job)


def stages(plan: Plan, point: Point, folder: Path) -> dict[str, Work]:
    """In order. Each writes the file NAME.nc; `run` also writes free.nc."""

    def stage(function: Any, job: dict[str, Any], *names: str) -> Work:
        return partial(function, job, *(folder / f"{name}.nc" for name in names))

    scored = "run", "free", "truth", "diagnose"
    return {
        "train": stage(_generate, plan.data_job(point.run, "train"), "train"),
        "test": stage(_generate, plan.data_job(point.run, "test"), "test"),
        "truth": stage(_true_climate, plan.diagnostics_job(point.run), "truth"),
        "fit": stage(_fit, plan.fit_job(point), "train", "fit"),
        "run": stage(_run, plan.run_job(point), "fit", "test", "run", "free"),
        "diagnose": stage(_diagnose, plan.diagnostics_job(point), *scored),
    }
