"""Judge each claim on independent repeats of the study."""

from missingdyn._util.atomic_write import write_csv, write_text
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import job
from missingdyn.study.tables import robustness

with job(snakemake) as settings:
    keys = settings["keys"]
    repeats = (dict(zip(keys, files, strict=True)) for _, files in snakemake.input.items())
    table, page = robustness(settings, map(Evidence.read, repeats))
    write_csv(table, snakemake.output.table)
    write_text(page, snakemake.output.page)
