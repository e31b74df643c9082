"""Tabulate the automatic closure beside the paper's and the baselines."""

from missingdyn._util.atomic_write import write_csv, write_text
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import job
from missingdyn.study.tables import comparison

with job(snakemake) as settings:
    table, page = comparison(settings, Evidence.read(dict(snakemake.input.items())))
    write_csv(table, snakemake.output.table)
    write_text(page, snakemake.output.page)
