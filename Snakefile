# generate-data -> fit-embedding -> run-closure -> diagnostics -> figures

from pathlib import Path

from snakemake.utils import min_version

from missingdyn.cli.reproduce import workflow_root

min_version("9.27")

IS_MAIN = workflow.modifier.is_main_snakefile()  # and not a module of another workflow
ROOT = Path(str(workflow.current_basedir)).resolve()
if not (ROOT / "scripts").is_dir():  # this file came from a URL, so use the package's own copy
    ROOT = workflow_root()

if IS_MAIN:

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
    input:
        [TARGETS[name] for name in plan.config.targets],


for target, files in TARGETS.items():

    rule:
        name:
            target
        input:
            files,


onstart:
    start_run()


onsuccess:
    print_agreement()
