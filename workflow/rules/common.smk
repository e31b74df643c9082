import json
import os
import shlex
import sys
from dataclasses import replace
from functools import cache

import yaml
from snakemake.utils import update_config

from missingdyn.study import launch
from missingdyn.study import resources as sizes
from missingdyn.study.plan import FIGURES
from missingdyn.study.grid import VALUE, Point, TruthRun, changes_in, diagnostics_of
from missingdyn.study.provenance import made_by
from missingdyn.study.systems import is_file
from missingdyn.study.tracking import content_of, digest, source_of_module
from missingdyn.study.check_config import checked_plan
from missingdyn._util.errors import InputError


def default_config():
    return yaml.safe_load((ROOT / "config" / "config.yaml").read_text("utf-8"))


# A workflow that takes this one as a module gives only the settings that it changes.
SETTINGS = default_config()
update_config(SETTINGS, config)
try:
    plan = checked_plan(SETTINGS)
except InputError as error:
    print(f"missingdyn: {error}", file=sys.stderr, flush=True)
    os._exit(2)  # Snakemake would bury the message in a traceback
if IS_MAIN:
    config["made_by"] = made_by(SETTINGS)  # the report sees nothing but the config

# The wildcards `changes`, `options` and `tested` hold folders such as /F=8, and are mostly empty.
RUN = "{system}/eps={eps}{changes}"
FIT = f"{RUN}/tau={{tau}}/m={{m}}/n={{n}}/{{closure}}{{options}}"
POINT = f"{FIT}{{tested}}"
SCRIPTS = ROOT / "scripts"
# With conda or a container, a job uses the Python that it finds there.
DEPLOYED = bool(workflow.deployment_settings.deployment_method)
PYTHON = "python" if DEPLOYED else sys.executable
launch.make_python_safe_for_shells()
ENVIRONMENT = str(launch.conda_environment(ROOT) if DEPLOYED else ROOT / "envs/environment.yaml")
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
    "transfer": ["results/transfer.csv"],
    "archive": ["results/archive.zip"],
}
DRAWN = (*FIGURES, "fig7_comparison", "memory_convergence")

PYTHON_WORD, SCRIPTS_WORD = shlex.quote(PYTHON), shlex.quote(str(SCRIPTS))
if IS_MAIN:
    # The commands name these paths by variable, so that moving the checkout reruns nothing. A
    # module cannot, since the shell's prefix belongs to the workflow around it.
    shell.prefix("set -euo pipefail; python={PYTHON:q}; scripts={SCRIPTS:q};")
    PYTHON_WORD, SCRIPTS_WORD = '"$python"', '"$scripts"'

if workflow.is_main_process:
    launch.clear_stale()
OTHERS_LOCKS = launch.present()


wildcard_constraints:
    system=rf"(?:{'|'.join(plan.config.systems)})(?:\.[1-9]\d*)?",
    eps=f"{NUMBER}|none",
    changes=rf"(/(?!tau=)\w+={VALUE})*",
    options=rf"(/(?!tested_)\w+={VALUE})*",
    tested=rf"(/tested_\w+={VALUE})*",
    tau=NUMBER,
    m=r"-1|\d+|auto|listed",
    n=r"\d+|auto|listed",
    closure=r"[\w-]+",
    role="train|test|climate",


def command(script, with_inputs=True):
    """A shell command, since Snakemake's `script` fails if the path of Python has a space."""
    words = [
        f"{PYTHON_WORD} -m missingdyn.study.launch {SCRIPTS_WORD}/{script}.py",
        "--log {log:q} --settings {params.settings:q} --outputs {output:q}",
    ]
    if with_inputs:
        words.append("--inputs {input:q}")
    return " ".join(words)


def as_json(settings):
    return json.dumps({"seed": plan.config.seed} | settings, default=str)


def start_run():
    launch.claim(launch.present() - OTHERS_LOCKS)
    if workflow.local_exec:
        # It spares a cluster's queue. Here it would only leave a timer running for every job.
        workflow.scheduler.job_rate_limiter = None
    if workflow.local_exec and not DEPLOYED:
        launch.start_fork_server()


def run_at(wildcards):
    system, _, repeat = wildcards.system.partition(".")
    eps = None if wildcards.eps == "none" else float(wildcards.eps)
    return TruthRun(system, eps, int(repeat or 0), changes_in(wildcards.changes))


def point_at(wildcards):
    run = run_at(wildcards)
    m, n = (lags if lags.isalpha() else int(lags) for lags in (wildcards.m, wildcards.n))
    point = Point(run.system, run.eps, float(wildcards.tau), m, n, wildcards.closure, run.repeat)
    tested = changes_in(wildcards.get("tested", ""), "tested_")
    return replace(point, changes=run.changes, options=changes_in(wildcards.options), tested=tested)


def code(script, wildcards):
    """Only what the job runs: its own system's file, and the search only if it searches."""
    system = plan.config.systems[run_at(wildcards).system]
    modules = []
    unused = ["equations", "api", "model.plot", "model.export", "model.fitted_equations"]
    unused += ["model.apply_closure", "model.apply_equations", "model.verify", "scores.draw"]
    if system.model:
        unused += ["study.user_data", "readers.sources"]
    if system.model and not is_file(system.model):
        modules.append(f"study.systems.{system.model}")
        unused.append("closure.missing_term")
    if wildcards.get("closure") and not plan.searches(point_at(wildcards)):
        unused.append("search")
    return digest(SCRIPTS / f"{script}.py", *modules, unused=tuple(unused))


def priority_of(stage):
    """The figures come first, then the verdicts, and then the rest.

    Within each, the earlier stages go first, so that short jobs are left to fill the cores.
    """
    stages = ("diagnostics", "run_closure", "true_climate", "fit_embedding", "generate_data")

    def priority(wildcards):
        place = point_at(wildcards) if wildcards.get("closure") else run_at(wildcards)
        is_search = isinstance(place, Point) and stage == "fit_embedding" and plan.searches(place)
        rank = len(stages) if is_search else stages.index(stage)  # the longest jobs of all
        return rank + 10 * sum(place in places for places in places_of_the_paper())

    return priority


PAPER_PRIORITY = 30  # of the jobs that draw its figures and judge its claims


@cache
def places_of_the_paper():
    """Those that the six figures need, and those that the verdicts need."""
    figures = {place for name in FIGURES for place in plan.needs(name).values()}
    verdicts = set(plan.needs("claims").values())
    return [
        places | {place.run for place in places if isinstance(place, Point)}
        for places in (figures, verdicts)
    ]


def ocean_job(stage, wildcards):
    return plan.ocean_job(stage, int(wildcards.get("grid", 0)), wildcards.get("closure"))


def ocean_code(wildcards):
    """Only the learnt closure depends on more than the solver and its stages."""
    if wildcards.get("closure") == "learnt":
        return digest(SCRIPTS / "turbulence.py")
    return content_of(source_of_module("study.ocean"))


def evidence_for(name, repeat=0):
    """The files that a figure or a table reads, by key."""
    places = plan.needs(name).items()
    files = {key: diagnostics_of(replace(place, repeat=repeat)) for key, place in places}
    if name in ("fig1_linear", "memory_convergence", "claims"):
        for size in ("small", "large"):
            run = TruthRun("linear", getattr(plan.config.paper, f"linear_{size}_eps"))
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


def transfer_files(wildcards):
    if not plan.config.transfer:
        raise InputError("The config has no section transfer. Add one.")
    return {key: diagnostics_of(place) for key, place in plan.transfer_needs().items()}


def keyed(files):
    """The setting that tells a script which input is which."""
    return {"keys": list(files)}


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
    return plan.paper_settings() == checked_plan(default_config()).paper_settings()


def print_agreement():
    agreement = Path("results/agreement.md")
    if agreement.exists() and "claims" in plan.config.targets and at_paper_scale():
        print(agreement.read_text("utf-8").splitlines()[0], file=sys.stderr)
