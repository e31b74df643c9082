"""Copy the results that are committed into results/reference."""

import shutil
from pathlib import Path

from missingdyn._util.atomic_write import all_or_nothing, atomic, made_by_the_workflow
from missingdyn._util.errors import InputError
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    if not settings["comparable"]:
        raise InputError("The reference holds the paper's scale only. Use --preset sweep alone.")
    with all_or_nothing():
        for source in map(Path, snakemake.input):
            with atomic(Path("results/reference") / source.name, made_by_the_workflow) as scratch:
                shutil.copyfile(source, scratch)
