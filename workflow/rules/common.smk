import json
import os
import sys
from dataclasses import replace
from functools import cache

import yaml

from missingdyn.study import deployment, locks, warm
from missingdyn.study import resources as sizes
from missingdyn.study.plan import FIGURES
from missingdyn.study.point import Point, Run, diagnostics_of
from missingdyn.study.sources import content_of, digest, sources_of
from missingdyn.study.validation import validated
from missingdyn.support.errors import InputError

try:
    plan = validated(config)
except InputError as error:
    print(f"missingdyn: {error}", file=sys.stderr, flush=True)
    os._exit(2)  # Snakemake would bury the message in a traceback

# The earlier stages go first, so that short jobs are left to fill both cores at the end.
PRIORITIES = {"generate_data": 4, "fit_embedding": 3, "true_climate": 2, "run_closure": 1}
RUN = "{system}/eps={eps}"
POINT = "{system}/eps={eps}/tau={tau}/m={m}/n={n}/{closure}"
SCRIPTS = ROOT / "scripts"
# With conda or a container, a job uses the Python that it finds there.
DEPLOYED = bool(workflow.deployment_settings.deployment_method)
PYTHON = "python" if DEPLOYED else sys.executable
deployment.make_python_safe_for_shells()
ENVIRONMENT = str(
    deployment.conda_environment(ROOT) if DEPLOYED else ROOT / "envs/environment.yaml"
)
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
    "summaries": [
        *expand("results/summaries/{system}.png", system=plan.added_systems),
        *expand("results/equations/{system}/fit.png", system=plan.systems_to_complete),
    ],
    "sweep": expand("results/sweep/{system}_maps.png", system=plan.swept_systems),
    "turbulence": expand("results/turbulence/{grid}/figure.png", grid=plan.config.turbulence.grids),
    "robustness": ["results/robustness.csv"],
}

# The commands name these paths by variable, so that moving the checkout reruns nothing.
shell.prefix("set -euo pipefail; python={PYTHON:q}; scripts={SCRIPTS:q};")

if workflow.is_main_process:
    locks.clear_stale()
OTHERS_LOCKS = locks.present()


wildcard_constraints:
    system=rf"(?:{'|'.join(plan.config.systems)})(?:\.[1-9]\d*)?",
    eps=f"{NUMBER}|none",
    tau=NUMBER,
    m=r"-1|\d+|auto|listed",
    n=r"\d+|auto|listed",
    closure=r"[\w-]+",
    role="train|test|climate",


def command(script, with_inputs=True):
    """A shell command, since Snakemake's `script` fails if the path of Python has a space."""
    words = [
        f'"$python" -m missingdyn.study.launch "$scripts"/{script}.py',
        "--log {log:q} --settings {params.settings:q} --outputs {output:q}",
    ]
    if with_inputs:
        words.append("--inputs {input:q}")
    return " ".join(words)


def as_json(settings):
    return json.dumps(settings, default=str)


def start_run():
    locks.claim(locks.present() - OTHERS_LOCKS)
    if workflow.local_exec:
        # It spares a cluster's queue. Here it would only leave a timer running for every job.
        workflow.scheduler.job_rate_limiter = None
    if workflow.local_exec and not DEPLOYED:
        warm.start()


def run_at(wildcards):
    system, _, repeat = wildcards.system.partition(".")
    return Run(system, None if wildcards.eps == "none" else float(wildcards.eps), int(repeat or 0))


def point_at(wildcards):
    run = run_at(wildcards)
    m, n = (lags if lags.isalpha() else int(lags) for lags in (wildcards.m, wildcards.n))
    return Point(run.system, run.eps, float(wildcards.tau), m, n, wildcards.closure, run.repeat)


def code(script, wildcards):
    """Only what the job runs: its own system's file, and the search only if it searches."""
    system = plan.config.systems[run_at(wildcards).system]
    modules, unused = [], ["equations", "models.continuous"]
    if system.model:
        modules.append(f"study.systems.{system.model}")
        unused += ["stepping.set_up", "study.own_data"]
    if wildcards.get("closure") and not plan.searches(point_at(wildcards)):
        unused.append("learning.search")
    return digest(SCRIPTS / f"{script}.py", *modules, unused=tuple(unused))


def ocean_job(stage, wildcards):
    return plan.ocean_job(stage, int(wildcards.get("grid", 0)), wildcards.get("closure"))


def ocean_code(wildcards):
    """Only the learnt closure depends on more than the solver and its stages."""
    if wildcards.get("closure") == "learnt":
        return digest(SCRIPTS / "turbulence.py")
    return content_of(*sources_of("study.turbulence", "ocean", "rivals", "stages"))


def evidence_for(name, repeat=0):
    """The files that a figure or a table reads, by key."""
    places = plan.needs(name).items()
    files = {key: diagnostics_of(replace(place, repeat=repeat)) for key, place in places}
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


def repeated_evidence():
    return [evidence_for("claims", repeat) for repeat in range(plan.config.paper.repeats)]


def drawn_from(files):
    return {"seed": plan.config.seed, "from": files}


def growing(first):
    """A request of time that grows with each retry."""
    return lambda wildcards, attempt: first * attempt


def megabytes(first):
    """The same for memory, with that of the Snakemakes inside a batch job."""
    return lambda wildcards, attempt: sizes.SNAKEMAKES_MB + first * attempt


@cache
def requested(estimate, *place):
    return estimate(plan, *place)


def memory(estimate, place):
    """Twice as much on each retry."""

    def request(wildcards, attempt):
        own = requested(estimate, *place(wildcards))["mem_mb"]
        return sizes.SNAKEMAKES_MB + own * 2 ** (attempt - 1)

    return request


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
