# generate-data -> fit-embedding -> run-closure -> diagnostics -> figures

from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

ROOT = Path(workflow.basedir)


configfile: ROOT / "config" / "config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/generate_data.smk"
include: "workflow/rules/fit_embedding.smk"
include: "workflow/rules/run_closure.smk"
include: "workflow/rules/diagnostics.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/claims.smk"
include: "workflow/rules/sweep.smk"
include: "workflow/rules/turbulence.smk"
include: "workflow/rules/equations.smk"


rule all:
    default_target: True
    input:
        [TARGETS[name] for name in plan.config.targets],


rule figures:
    input:
        TARGETS["figures"],


rule claims:
    input:
        TARGETS["claims"],


rule comparison:
    input:
        TARGETS["comparison"],


rule summaries:
    input:
        TARGETS["summaries"],


rule sweep:
    input:
        TARGETS["sweep"],


rule robustness:
    input:
        TARGETS["robustness"],


rule turbulence:
    input:
        TARGETS["turbulence"],


onstart:
    start_run()


onsuccess:
    print_agreement()
