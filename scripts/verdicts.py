"""Judge each of the paper's claims."""

from missingdyn._util.atomic_write import write_csv, write_text
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import job
from missingdyn.study.tables import verdicts

with job(snakemake) as settings:
    claims, checks, page = verdicts(settings, Evidence.read(dict(snakemake.input.items())))
    write_csv(claims, snakemake.output.claims)
    write_csv(checks, snakemake.output.checks)
    write_text(page, snakemake.output.page)
