import os
import sys
from functools import cache

import yaml

from missingdyn.errors import InputError
from missingdyn.study import resources as sizes
from missingdyn.study.plan import FIGURES
from missingdyn.study.point import Point, Run
from missingdyn.study.sources import digest
from missingdyn.study.validation import validated

try:
    plan = validated(config)
except InputError as error:
    print(f"missingdyn: {error}", file=sys.stderr, flush=True)
    os._exit(2)  # Snakemake would bury the message in a traceback

RUN = "{system}/eps={eps}"
POINT = "{system}/eps={eps}/tau={tau}/m={m}/n={n}/{closure}"
ENVIRONMENT = str(ROOT / "envs" / "environment.yaml")
REFERENCE = ROOT / "results" / "reference"
NUMBER = r"\d+(\.\d*[1-9])?(e-\d+)?"
FORMATS = ("pdf", "png", "nc")
TARGETS = {
    "figures": expand("results/figures/{name}.{end}", name=FIGURES, end=FORMATS),
    "claims": [
        "results/claims.csv",
        "results/agreement.md",
        "results/figures/memory_convergence.png",
    ],
    "comparison": ["results/comparison.csv", "results/figures/fig7_comparison.png"],
    "summaries": expand("results/summaries/{system}.png", system=plan.added_systems),
    "sweep": expand("results/sweep/{system}_maps.png", system=plan.swept_systems),
}


wildcard_constraints:
    system="|".join(plan.config.systems),
    eps=f"{NUMBER}|none",
    tau=NUMBER,
    m=r"-1|\d+|auto",
    n=r"\d+|auto",
    closure=r"[\w-]+",
    role="train|test|climate",


def run_at(wildcards):
    return Run(wildcards.system, None if wildcards.eps == "none" else float(wildcards.eps))


def point_at(wildcards):
    m, n = (lags if lags == "auto" else int(lags) for lags in (wildcards.m, wildcards.n))
    return Point(
        wildcards.system, run_at(wildcards).eps, float(wildcards.tau), m, n, wildcards.closure
    )


def own_data(wildcards):
    """A user's files are inputs, so that an edit reruns what it affects."""
    source = plan.config.systems[wildcards.system].data
    return source.files if source else []


def own_dynamics(wildcards):
    source = plan.config.systems[wildcards.system].data
    return source.dynamics if source and source.dynamics else []


def code(stage, wildcards):
    """Only what the job runs: its own system's file, and the automatic choice only if it makes one."""
    system = plan.config.systems[wildcards.system]
    if system.model:
        modules, unused = [f"systems.{system.model}"], ["known"]
    else:
        modules, unused = [], []
    closure = system.closures.get(wildcards.get("closure"))
    if closure and "auto" not in (wildcards.m, wildcards.n, closure.basis):
        unused.append("selection")
    return digest(stage, *modules, unused=tuple(unused))


def diagnostics_of(place):
    if isinstance(place, Run):
        return f"results/diagnostics/{place}/truth.nc"
    return f"results/diagnostics/{place}/diagnostics.nc"


def evidence_for(name):
    """The files that a figure or a table reads, by key."""
    files = {key: diagnostics_of(place) for key, place in plan.needs(name).items()}
    if name in ("fig1_linear", "memory_convergence", "claims"):
        for size in ("small", "large"):
            run = Run("linear", getattr(plan.config.paper, f"linear_{size}_eps"))
            files[f"linear_{size}/exact"] = f"results/diagnostics/{run}/exact.nc"
    if name == "claims":
        files["stated"] = "results/diagnostics/stated_setups.nc"
    return files


def summary_files(wildcards):
    return {
        key: diagnostics_of(place) for key, place in plan.summary_needs(wildcards.system).items()
    }


def drawing_modules(name):
    own = {"fig7_comparison": "figures.comparison", "memory_convergence": "study.claims"}
    return "figures.paper", own.get(name, "figures.paper")


@cache
def requested(estimate, *place):
    return estimate(plan, *place)


def memory(estimate, place):
    """Twice as much on each retry."""
    return lambda wildcards, attempt: requested(estimate, *place(wildcards))["mem_mb"] * 2 ** (
        attempt - 1
    )


def minutes(estimate, place):
    return lambda wildcards, attempt: requested(estimate, *place(wildcards))["runtime"] * attempt


def at_role(wildcards):
    return run_at(wildcards), wildcards.role


def at_run(wildcards):
    return (run_at(wildcards),)


def at_point(wildcards):
    return (point_at(wildcards),)


def at_paper_scale():
    """Whether the settings behind the claims are the default ones, whatever the seed."""
    default = validated(yaml.safe_load((ROOT / "config" / "config.yaml").read_text("utf-8")))

    def essentials(settings):
        whole = settings.model_dump(include={"paper", "criteria"})
        return whole, [
            settings.systems[n].model_dump(exclude={"sweep"}) for n in default.config.systems
        ]

    return essentials(plan.config) == essentials(default.config)


def print_agreement():
    agreement = Path("results/agreement.md")
    if agreement.exists() and "claims" in plan.config.targets and at_paper_scale():
        print(agreement.read_text("utf-8").splitlines()[0], file=sys.stderr)
