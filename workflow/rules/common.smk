import os
import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

from missingdyn._util.errors import InputError
from missingdyn.study import resources as requests
from missingdyn.study.check_config import checked_config
from missingdyn.study.check_grid import check_place
from missingdyn.study.config_files import merged, read_config
from missingdyn.study.deployment import conda_environment, make_python_safe_for_shells
from missingdyn.study.grid import VALUE, Point, TruthRun, changes_in, diagnostics_of
from missingdyn.study.plan import FIGURES, Plan
from missingdyn.study.provenance import made_by
from missingdyn.study.systems import is_file
from missingdyn.study.tracking import code_of, library_digests


@contextmanager
def refusing():
    """End with one line, which Snakemake would bury in a traceback. No job has started yet."""
    try:
        yield
    except InputError as error:
        print(f"missingdyn: {error}", file=sys.stderr, flush=True)
        os._exit(2)


IS_MODULE = not workflow.modifier.is_main_snakefile()
DEFAULTS = read_config(ROOT / "config" / "config.yaml")
SETTINGS = {key: value for key, value in config.items() if key != "frozen_code"}
if IS_MODULE:  # it skips `configfile:`, and is given only what is changed
    SETTINGS = merged(DEFAULTS, SETTINGS)
with refusing():
    plan = Plan(checked_config(SETTINGS))
    SWEPT = plan.swept_systems
config["made_by"] = made_by(SETTINGS)  # the report sees nothing but the config

make_python_safe_for_shells()
ENVIRONMENT = str(ROOT / "envs" / "environment.yaml")
if workflow.deployment_settings.deployment_method:
    ENVIRONMENT = str(conda_environment(ROOT))

# The wildcards `changes`, `options` and `tested` hold folders such as /F=8, and are mostly empty.
RUN = "{system}/eps={eps}{changes}"
FIT = f"{RUN}/tau={{tau}}/m={{m}}/n={{n}}/{{closure}}{{options}}"
POINT = f"{FIT}{{tested}}"
NUMBER = r"\d+(\.\d*[1-9])?(e-?\d+)?"
FORMATS = ("pdf", "png", "nc")
DRAWN = (*FIGURES, "fig7_comparison", "memory_convergence")
TARGETS = {name: expand(f"results/figures/{name}.{{end}}", end=FORMATS) for name in DRAWN}
TARGETS |= {
    "figures": [file for name in FIGURES for file in TARGETS[name]],
    "claims": [
        *expand("results/{name}", name=["claims.csv", "claims.md", "checks.csv", "agreement.md"]),
        *TARGETS["memory_convergence"],
    ],
    "comparison": ["results/comparison.csv", "results/comparison.md", *TARGETS["fig7_comparison"]],
    "summaries": [
        *expand("results/summaries/{name}.{end}", name=plan.added_systems, end=[*FORMATS, "csv"]),
        *expand("results/equations/{name}/fit.png", name=plan.systems_to_complete),
    ],
    "sweep": expand(
        "results/sweep/{name}{end}",
        name=SWEPT,
        end=[".nc", "_gain.pdf", "_gain.png", "_maps.pdf", "_maps.png"],
    ),
    "turbulence": expand("results/turbulence/{grid}/figure.png", grid=plan.config.turbulence.grids),
    "robustness": ["results/robustness.csv", "results/robustness.md"],
    "transfer": ["results/transfer.csv", "results/transfer.md", "results/figures/transfer.png"],
    "archive": ["results/archive.zip"],
}

# The parts of the package that several rules run. A change to one reruns them, and all that follows.
SIMULATION = ("_util", "data", "dynamics", "study/generate_data")
FITTING = ("closure", "model", "options", "scores/forecast", "scores/climate")
FITTING += ("study/own_simulator", "study/records", "study/fit_embedding")
LIBRARY = ("_util", "options", "readers", "data", "dynamics", "scores", "closure", "search")
LIBRARY += ("equations", "model", "api")
SCORES = ("scores/forecast", "scores/climate", "scores/intervals")
VERDICTS = ("study/evidence", "study/claims", "study/tables")
DRAWING = ("scores/draw", "study/evidence", "study/figures")


wildcard_constraints:
    system=rf"(?:{'|'.join(plan.config.systems)})(?:\.[1-9]\d*)?",
    eps=f"{NUMBER}|none",
    changes=rf"(/\w+={VALUE})*",
    options=rf"(/(?!tested_)\w+={VALUE})*",
    tested=rf"(/tested_\w+={VALUE})*",
    tau=NUMBER,
    m=r"-1|\d+|auto|listed",
    n=r"\d+|auto|listed",
    closure=r"[\w-]+",
    role="train|test|climate",


def default_files(wildcards):
    return [file for name in plan.config.targets for file in TARGETS[name]]


@cache
@refusing()
def checked(place):
    check_place(plan, place)
    return place


def run_at(wildcards):
    system, _, repeat = wildcards.system.partition(".")
    eps = None if wildcards.eps == "none" else float(wildcards.eps)
    return checked(TruthRun(system, eps, int(repeat or 0), changes_in(wildcards.changes)))


def point_at(wildcards):
    run = run_at(wildcards)
    m, n = (lags if lags.isalpha() else int(lags) for lags in (wildcards.m, wildcards.n))
    point = Point(run.system, run.eps, float(wildcards.tau), m, n, wildcards.closure, run.repeat)
    tested = changes_in(wildcards.get("tested", ""), "tested_")
    options = changes_in(wildcards.options)
    return checked(replace(point, changes=run.changes, options=options, tested=tested))


def settings(function):
    """For `params:`. Every file names the seed."""
    return refusing()(lambda wildcards: {"seed": plan.config.seed} | function(wildcards))


@cache
def code(*parts):
    """For `params:`, since Snakemake watches a rule's script, but not what that imports."""
    return code_of(parts, config.get("frozen_code") or library_digests())


def simulation_code(wildcards, *more):
    model = plan.system(run_at(wildcards).system).model
    if model is None:
        return code(*SIMULATION, "options", "readers", "study/user_data", *more)
    own = "study/own_simulator" if is_file(model) else f"study/systems/{model}"
    return code(*SIMULATION, "study/systems/__init__", own, *more)


def as_inputs(files):
    """Snakemake takes braces for a wildcard, so such a file has only its digest in `params:`."""
    # A workflow around this one would put its `prefix` before a relative path.
    paths = [str(file.absolute() if IS_MODULE else file) for file in files]
    return [path for path in paths if "{" not in path]


def sources_of(wildcards):
    """A user's data, or their simulator."""
    run = run_at(wildcards)
    return as_inputs(plan.user_data(run) or plan.user_code(run.system))


def drift_checks(runs, role):
    own = [run for run in runs if is_file(plan.system(run.system).model)]
    return [f"results/data/{run}/{role}_drift.txt" for run in own]


@refusing()
def evidence_for(name, repeat=0):
    """The files that a figure or a table reads, by key."""
    places = plan.needs(name).items()
    files = {key: diagnostics_of(checked(replace(place, repeat=repeat))) for key, place in places}
    if name in ("fig1_linear", "memory_convergence", "claims"):
        for size in ("small", "large"):
            run = TruthRun("linear", getattr(plan.config.paper, f"linear_{size}_eps"))
            files[f"linear_{size}/exact"] = f"results/diagnostics/{run}/exact.nc"
    if name == "claims":
        files["stated"] = "results/diagnostics/stated_setups.nc"
    return files


@refusing()
def summary_files(wildcards):
    places = plan.summary_needs(wildcards.system).items()
    # Snakemake keeps some names, such as `index`, for itself.
    return {f"of_{key}": diagnostics_of(checked(place)) for key, place in places}


@refusing()
def sweep_files(wildcards):
    points = [checked(point) for point in plan.sweep_points(wildcards.system)]
    return {
        "points": [diagnostics_of(point) for point in points],
        "truths": [diagnostics_of(point.tested_run) for point in points],
    }


def repeated_files(wildcards):
    repeats = range(plan.config.paper.repeats)
    return {f"repeat{k}": list(evidence_for("claims", k).values()) for k in repeats}


@refusing()
def transfer_files(wildcards):
    if not plan.config.transfer:
        raise InputError("The config has no section transfer. Add one.")
    return {key: diagnostics_of(checked(place)) for key, place in plan.transfer_needs().items()}


@refusing()
def equation_files(wildcards):
    run = TruthRun(wildcards.system, None)
    return as_inputs([*plan.user_data(run), *plan.user_code(run.system)])


def megabytes(first):
    """A request that doubles on each retry. `first` is a number, or a function of the wildcards."""

    def request(wildcards, attempt):
        own = first(wildcards)["mem_mb"] if callable(first) else first
        return requests.SNAKEMAKES_MB + own * 2 ** (attempt - 1)

    return request


def minutes(first):
    return lambda wildcards, attempt: attempt * (
        first(wildcards)["runtime"] if callable(first) else first
    )


def at_paper_scale():
    """Whether the settings behind the claims are the default ones, whatever the seed."""
    return plan.paper_settings() == Plan(checked_config(DEFAULTS)).paper_settings()


def sweeps_as_published():
    published = Plan(checked_config(merged(DEFAULTS, read_config(ROOT / "config" / "sweep.yaml"))))
    return plan.sweep_job("l96") == published.sweep_job("l96")


def print_agreement():
    agreement = Path("results/agreement.md")
    if agreement.exists() and "claims" in plan.config.targets and at_paper_scale():
        print(agreement.read_text("utf-8").splitlines()[0], file=sys.stderr)
